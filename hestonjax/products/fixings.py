"""What a contract may read of a path."""

from dataclasses import dataclass
from typing import NamedTuple

from jax import Array

from hestonjax.support.records import pytree


class Paths(NamedTuple):
    """Spot, variance and integrated variance (from time 0), each of shape (n_paths, n_times)."""

    times: Array
    spot: Array
    variance: Array
    integrated_variance: Array


@pytree
@dataclass(frozen=True)
class Fixing:
    """One path at one date, as the rule of a ``Cashflows`` sees it. Every field is a scalar.

    ``index`` counts the dates from 0, and ``time`` is the date in years. ``spot`` and ``variance``
    are those at that date, and ``integrated_variance`` runs from time 0.
    """

    index: Array
    time: Array
    spot: Array
    variance: Array
    integrated_variance: Array


@dataclass(frozen=True)
class Period(Fixing):
    """With two changes since the date before, which only our own contracts read.

    ``log_return`` has any cash dividends added back, and neither counts once the spot is 0.
    ``quadratic_variation`` has the right law alone, but under jumps not together with the spot.
    """

    log_return: Array
    quadratic_variation: Array
