"""What a contract may read of a path."""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from hestonjax.products.asking import VIX_FIELD, asked
from hestonjax.products.rates import ShowsRates
from hestonjax.support.records import pytree


class Paths(NamedTuple):
    """What ``simulate`` gives. A ``PathPayoff`` sees one path, so its arrays lack the first axis.

    Like a ``Fixing``, that path also has ``short_rate``, ``discount``, ``bond(tenor=)`` and
    ``vix``.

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


class RatePaths(NamedTuple):
    """What ``simulate`` gives under a ``short_rate``: the fields of ``Paths``, and two more.

    Attributes:
        short_rate: Of shape (n_paths, n_times), in the paying currency.
        discount: Likewise: exp(-its integral from time 0), by which to multiply a payment.

    Examples:
        >>> rates = hj.HullWhite(reversion=0.05, volatility=0.01)
        >>> paths = hj.simulate(key, hj.Heston(**vars(model) | {"short_rate": rates}), [1.0], 1000)
        >>> value = (paths.discount * jnp.maximum(paths.spot - 100, 0)).mean()
    """

    times: Array
    spot: Array
    variance: Array
    integrated_variance: Array
    short_rate: Array
    discount: Array


class BasketRatePaths(NamedTuple):
    """What ``simulate`` gives for a basket under a ``short_rate``: ``BasketPaths``, and two more.

    Attributes:
        short_rate: Of shape (n_paths, n_times), in the paying currency.
        discount: Likewise: exp(-its integral from time 0), by which to multiply a payment.

    Examples:
        >>> hj.BasketRatePaths._fields[-3:]
        ('integrated_variance', 'short_rate', 'discount')
    """

    times: Array
    level: Array
    spot: Array
    variance: Array
    integrated_variance: Array
    short_rate: Array
    discount: Array


class ShowsVix:
    """The VIX of a fixing or of a path, whose ``VIX_FIELD`` is set once a payoff asks."""

    @property
    def vix(self) -> Array:
        """The VIX at each date, in points: 20 stands for a volatility of 20%."""
        return asked(vars(self), [VIX_FIELD])[0]


class OnePath(ShowsRates, ShowsVix, Paths):
    """As a ``PathPayoff`` sees it."""


class OneBasketPath(ShowsRates, ShowsVix, BasketPaths):
    """Likewise."""


@pytree
@dataclass(frozen=True)
class Fixing(ShowsRates, ShowsVix):
    """One path at one date, as the rule of a ``Cashflows`` sees it. Every field is a scalar.

    Under any model it also has the ``short_rate``, the ``discount`` from time 0 along the path, and
    ``bond(tenor=)``, the price of 1 that is paid so many years later. Its ``vix`` is in
    points, as for a ``VixFuture``.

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


@pytree
@dataclass(frozen=True)
class AskedFixing(Fixing):
    """With the further fields for which a rule has asked."""

    curves: Array | None = None
    departures: Array | None = None
    vix_points: Array | None = None


@pytree
@dataclass(frozen=True)
class AskedBasketFixing(BasketFixing):
    """Likewise."""

    curves: Array | None = None
    departures: Array | None = None
    vix_points: Array | None = None


@dataclass(frozen=True)
class Period(Fixing):
    """With two changes since the date before, which only our own contracts read.

    ``log_return`` has any cash dividends added back, and neither counts once the spot is 0.
    ``quadratic_variation`` has the right law alone, but under jumps not together with the spot.
    It shows the ``vix`` to a contract that ``reads_vix``.
    """

    log_return: Array
    quadratic_variation: Array
