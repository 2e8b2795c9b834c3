"""Several correlated assets, and the level that products read as their spot."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
from jax import Array

from hestonjax.models.basket_rates import check_rate_correlations, check_shared_rates
from hestonjax.models.correlation import Spectrum, checked_correlation, spectrum_of
from hestonjax.models.heston import Heston, Model, checked_model
from hestonjax.models.rate_curves import packed_curves
from hestonjax.support.annotations import Numbers
from hestonjax.support.checks import (
    POSITIVE,
    Checks,
    as_floats,
    is_known,
    namespace,
    one_of,
    whole_number,
)
from hestonjax.support.records import MATRIX, STATIC, WHOLE, pytree

Combine = Literal["sum", "worst", "best"]
MOST_ASSETS = 128
SHARED_PARAMETERS = ("rate", "quanto_rate", "short_rate_reversion", "short_rate_volatility")
"""Each moves for all the assets at once."""
_MOST_STEPS_PER_YEAR = 100_000
_WEIGHT = POSITIVE._replace(
    description="finite and > 0 (for a spread or an exchange, write a PathPayoff)"
)


@pytree
@dataclass(frozen=True, kw_only=True)
class Basket:
    """Several correlated assets. A product reads the basket's *level* as its spot.

    Each asset has its exact law at any date. Their dependence is built up over short steps.

    Args:
        assets: From 1 to 128 models, each a ``Heston`` or ``Bates``. They must pay at one rate,
            which is that of any ``quanto``, and any ``short_rate`` must be the same but for its
            correlation. Their jumps are independent.
        correlation: The correlation of the spots' Brownian motions: a matrix, or one number for
            every pair. It may be singular. Returns are less correlated than this, since each
            variance moves in its own way: ``matched_basket`` starts from theirs.
        variance_correlation: The correlation of the parts of the variances' Brownian motions that
            are independent of the spots, in the same forms. With both correlations at 1, copies of
            an asset without jumps move as one.
        weights: A positive number for each asset, or one for all. They stay fixed when a spot
            moves. Use 1 / spot for a level that measures performance.
        combine: The level is the ``"sum"``, the ``"worst"`` or the ``"best"`` of weight times spot.
        steps_per_year: The assets are correlated over steps no longer than 1 / steps_per_year.
            ``price`` and ``greeks`` take shorter ones where the model needs them to keep the bias
            below the standard error.

    Examples:
        >>> stock = hj.Heston(spot=50.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
        >>> pair = hj.Basket(assets=[stock, stock], correlation=0.6, weights=[1, 3])
        >>> float(pair.spot)
        200.0
    """

    assets: Sequence[Heston] = field(metadata=WHOLE)
    correlation: Any = field(metadata=MATRIX)
    variance_correlation: Any = field(default=0.0, metadata=MATRIX)
    weights: Numbers = 1.0
    combine: Combine = field(default="sum", metadata=STATIC)
    steps_per_year: int = field(default=16, metadata=STATIC)

    def __post_init__(self) -> None:
        if isinstance(self.assets, list):
            vars(self)["assets"] = tuple(self.assets)

    @property
    def spot(self) -> Array:
        """Today's level."""
        spots = as_floats("spot", [asset.spot for asset in self.assets])
        return combined(self.combine, as_floats("weights", self.weights) * spots)


@pytree
@dataclass(frozen=True, kw_only=True)
class CheckedBasket(Basket):
    """A basket after its checks. It has a weight for each asset, and whole matrices.

    A variance correlation that is known to be 0 is None, as are the last two spectra.
    """

    assets: tuple[Model, ...] = field(metadata=WHOLE)
    weights: Array
    spectrum: Spectrum = field(metadata=WHOLE)
    variance_spectrum: Spectrum | None = field(metadata=WHOLE)
    product_spectrum: Spectrum | None = field(metadata=WHOLE)
    """That of the two matrices' elementwise product."""

    @property
    def is_singular(self) -> Any:
        """True if either matrix is, so that the spots have no Gaussian shift in common."""
        if self.variance_spectrum is None:
            return self.spectrum.is_singular
        return self.spectrum.is_singular | self.variance_spectrum.is_singular

    def _packed_curves(self) -> Array:
        return packed_curves(self)

    def stacked(self, name: str) -> Array:
        """A parameter that cannot change in time, along a first axis of assets."""
        values = [getattr(asset, name) for asset in self.assets]
        return namespace(*values).stack(values)

    def level(self, spots: Array) -> Array:
        """The basket's level, from spots along a first axis."""
        return combined(self.combine, self.weighted(spots))

    def weighted(self, spots: Array) -> Array:
        return self.weights.reshape(-1, *[1] * (spots.ndim - 1)) * spots


def combined(combine: Combine, parts: Array) -> Array:
    return getattr(parts, {"sum": "sum", "worst": "min", "best": "max"}[combine])(axis=0)


def checked_model_or_basket(model: Any, checks: Checks, of_variance: Checks | None = None) -> Any:
    if isinstance(model, Basket):
        return _checked_basket(model, checks, of_variance)
    return checked_model(model, checks, of_variance)


def _checked_basket(basket: Any, checks: Checks, of_variance: Checks | None) -> CheckedBasket:
    given = basket.assets
    if not isinstance(given, tuple) or not all(isinstance(asset, Heston) for asset in given):
        raise ValueError(f"assets must be a list of Heston or Bates models, got {given!r}")
    if any(hasattr(asset, "hurst") for asset in given):
        raise ValueError(
            "a Basket joins its assets through Heston's variances, which have no memory, so no "
            "asset may have a hurst"
        )
    if not 1 <= len(given) <= MOST_ASSETS:
        raise ValueError(f"a Basket takes from 1 to {MOST_ASSETS} assets, got {len(given)}")
    one_of("combine", basket.combine, get_args(Combine))

    def checked_asset(number: int) -> Model:
        try:
            return checked_model(given[number], checks, of_variance)
        except ValueError as error:
            raise ValueError(f"assets[{number}]: {error}") from None

    assets = tuple(map(checked_asset, range(len(given))))
    check_shared_rates(assets, checks)
    weights = checks.number("weights", basket.weights, _WEIGHT)
    if weights.shape not in ((), (len(assets),)):
        raise ValueError(
            f"weights must be one number, or one for each of {len(assets)} assets, got shape "
            f"{weights.shape}"
        )
    correlation, spectrum = checked_correlation(
        "correlation", basket.correlation, len(assets), checks
    )
    variance_correlation, variance_spectrum = _checked_variance_correlation(basket, checks)
    checked = CheckedBasket(
        assets=assets,
        correlation=correlation,
        variance_correlation=variance_correlation,
        weights=namespace(weights).broadcast_to(weights, (len(assets),)),
        combine=basket.combine,
        steps_per_year=whole_number(
            "steps_per_year", basket.steps_per_year, 1, _MOST_STEPS_PER_YEAR
        ),
        spectrum=spectrum,
        variance_spectrum=variance_spectrum,
        product_spectrum=variance_spectrum and spectrum_of(correlation * variance_correlation),
    )
    check_rate_correlations(checked, checks)
    return checked


def _checked_variance_correlation(basket: Basket, checks: Checks) -> tuple[Any, Spectrum | None]:
    given, count = basket.variance_correlation, len(basket.assets)
    is_default = type(given) is float and not given
    if is_default or (given is None and isinstance(basket, CheckedBasket)):
        return None, None
    matrix, spectrum = checked_correlation("variance_correlation", given, count, checks)
    if is_known(matrix) and np.array_equal(matrix, np.eye(count)):
        return None, None
    return matrix, spectrum
