"""What a contract may read of a path."""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from hestonjax.support.records import pytree


class Paths(NamedTuple):
    """What ``simulate`` gives. A ``PathPayoff`` sees one path, so its arrays lack the first axis.

    Attributes:
        times: In years, of shape (n_times,).
        spot: Of shape (n_paths, n_times).
        variance: Likewise.
        integrated_variance: Likewise: the integral of the variance from time 0.

    Examples:
        >>> last_spots = hj.simulate(key, model, [0.5, 1.0], 1000).spot[:, -1]
    """

    times: Array
    spot: Array
    variance: Array
    integrated_variance: Array


class BasketPaths(NamedTuple):
    """The paths of a ``Basket``, as ``simulate`` gives them.

    A ``PathPayoff`` sees one path, so its arrays lack the first axis.

    Attributes:
        times: In years, of shape (n_times,).
        level: The basket's level, of shape (n_paths, n_times).
        spot: Each asset's, of shape (n_paths, n_times, n_assets).
        variance: Likewise.
        integrated_variance: Likewise, from time 0.

    Examples:
        >>> pair = hj.Basket(assets=[model, model], correlation=0.6)
        >>> hj.simulate(key, pair, [0.5], 100).spot.shape
        (100, 1, 2)
    """

    times: Array
    level: Array
    spot: Array
    variance: Array
    integrated_variance: Array


@pytree
@dataclass(frozen=True)
class Fixing:
    """One path at one date, as the rule of a ``Cashflows`` sees it. Every field is a scalar.

    Attributes:
        index: The date's place, from 0.
        time: The date in years.
        spot: At that date.
        variance: Likewise.
        integrated_variance: The integral of the variance from time 0.

    Examples:
        >>> fees = hj.Cashflows(lambda state, fixing, _: (state, 0.01 * fixing.spot), [1.0, 2.0])
    """

    index: Array
    time: Array
    spot: Array
    variance: Array
    integrated_variance: Array


@pytree
@dataclass(frozen=True)
class BasketFixing(Fixing):
    """One path of a ``Basket`` at one date, as the rule of a ``Cashflows`` sees it.

    Its ``spot``, ``variance`` and ``integrated_variance`` have a value for each asset.

    Attributes:
        level: The basket's level.

    Examples:
        >>> def gap(state, fixing, _):
        ...     return state, fixing.spot.max() - fixing.level
        >>> trade = hj.Cashflows(gap, [1.0, 2.0])
    """

    level: Array


@dataclass(frozen=True)
class Period(Fixing):
    """With two changes since the date before, which only our own contracts read.

    ``log_return`` has any cash dividends added back, and neither counts once the spot is 0.
    ``quadratic_variation`` has the right law alone, but under jumps not together with the spot.
    """

    log_return: Array
    quadratic_variation: Array
