"""Rough Heston (El Euch and Rosenbaum 2019), with or without jumps."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from hestonjax.models.bates import JUMP_PARAMETERS, Bates
from hestonjax.models.heston import Heston
from hestonjax.models.parameters import parameter
from hestonjax.support.annotations import Scalar
from hestonjax.support.checks import HURST
from hestonjax.support.records import pytree


@pytree
@dataclass(frozen=True, kw_only=True)
class RoughHeston(Heston):
    """A ``Heston`` whose variance is rough, and remembers its past. With a = hurst + 1/2,

        v(t) = v0 + int (t - s)^(a - 1) [kappa (theta - v) ds + sigma sqrt(v) dW] / Gamma(a).

    It takes all of that model's arguments too, but no quanto, and only a short rate with a
    correlation of 0. It cannot join a ``Basket``.

    Args:
        hurst: Above 0 and at most 0.5, which gives Heston's model. The lower it is, the steeper
            is the skew of short options.

    Examples:
        >>> rough = hj.RoughHeston(
        ...     spot=100.0, v0=0.04, kappa=0.3, theta=0.04, sigma=0.4, rho=-0.7, hurst=0.1
        ... )
    """

    hurst: Scalar = parameter(HURST, may_change=False)


@pytree
@dataclass(frozen=True, kw_only=True)
class RoughBates(RoughHeston, Bates):
    """A ``RoughHeston`` whose spot also jumps. It takes the arguments of that and of ``Bates``.

    Examples:
        >>> jumps = {"intensity": 0.5, "jump_mean": -0.1, "jump_std": 0.15}
        >>> both = hj.RoughBates(**vars(model), hurst=0.1, **jumps)
    """


def class_with(names: Collection[str]) -> type[Heston]:
    """The simplest class of model that has all these parameters."""
    if any(name in names for name in JUMP_PARAMETERS):
        return RoughBates if "hurst" in names else Bates
    return RoughHeston if "hurst" in names else Heston


def hurst_of(model: Any) -> Any:
    """None unless the model is rough. A run may have cut its own into pieces of one value."""
    hurst = getattr(model, "hurst", None)
    return hurst.values[0] if hasattr(hurst, "ends") else hurst  # type: ignore[union-attr]
