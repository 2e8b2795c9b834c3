"""Which derivatives of an estimator's samples are right, and the refusal of the others."""

from enum import Enum, auto
from typing import Any

import jax

from hestonjax.autodiff.refusal import (
    refuse_derivative,
    refuse_use_of_derivative,
)
from hestonjax.support.checks import Checks, is_known

_KINKED = "second derivatives of this product would miss its kink: use hessian"
_FIXED_RULE = "second derivatives would miss how the rule of exercise moves: difference the first"
_NOT_SMOOTH = (
    "at |rho| = 1, or with a singular correlation or variance_correlation in a Basket, the spot "
    "has no noise of its own to smooth this payoff, so this derivative would be wrong: move the "
    "correlations inside (-1, 1)"
)
_UNSMOOTHED = (
    "this payoff jumps, and this model's spot has no Gaussian noise to smooth it, so its "
    "derivatives would be wrong: difference prices at a fixed key"
)


class Smoothness(Enum):
    """How many derivatives of a product's samples are right."""

    SMOOTH = auto()
    """Any number."""
    SMOOTHED_KINK = auto()
    """Any number, thanks to the spot's own noise. At |rho| = 1 there is none, and one is right."""
    SMOOTHED_JUMP = auto()
    """Any number, thanks to that noise, but none at |rho| = 1."""
    KINK = auto()
    """One."""
    DIFFERENCED = auto()
    """One. ``greeks`` takes its second ones from differences in the spot."""
    DIFFERENCED_JUMP = auto()
    """One, with second ones from differences, but none at |rho| = 1."""
    FITTED_RULE = auto()
    """One, which holds a rule of exercise fixed. ``greeks`` takes differences as well."""
    ACROSS_JUMPS = auto()
    """Any number, by differences along each path. ``greeks`` takes differences in the spot."""
    JUMP = auto()
    """None."""

    @property
    def needs_bumps(self) -> bool:
        """True if ``greeks`` takes gamma and vanna from differences in the spot."""
        differenced = Smoothness.DIFFERENCED, Smoothness.DIFFERENCED_JUMP, Smoothness.ACROSS_JUMPS
        return self in (*differenced, Smoothness.FITTED_RULE)

    @property
    def needs_noise(self) -> bool:
        """True if even first derivatives are right only thanks to the spot's own noise."""
        return self in (Smoothness.SMOOTHED_JUMP, Smoothness.DIFFERENCED_JUMP)


def check_first_derivatives(smoothness: Smoothness, fully_correlated: Any, checks: Checks) -> None:
    """For a function that takes them itself."""
    if smoothness is Smoothness.JUMP:
        raise ValueError(_UNSMOOTHED)
    if smoothness.needs_noise:
        checks.require(~fully_correlated, _NOT_SMOOTH.format)


def guard_result(result: Any, smoothness: Smoothness, fully_correlated: Any, taken: int) -> Any:
    """``result`` is the price, or is itself a derivative of order ``taken``."""
    if all(map(is_known, jax.tree.leaves(result))):
        return result
    is_kinked = smoothness in (Smoothness.KINK, Smoothness.DIFFERENCED, Smoothness.DIFFERENCED_JUMP)
    jumps = smoothness.needs_noise
    for message, applies, order in (
        (_UNSMOOTHED, smoothness is Smoothness.JUMP, 1),
        (_KINKED, is_kinked, 2),
        (_FIXED_RULE, smoothness is Smoothness.FITTED_RULE, 2),
        (_NOT_SMOOTH, smoothness is not Smoothness.SMOOTH and fully_correlated, 1 if jumps else 2),
    ):
        if taken:
            result = refuse_use_of_derivative(result, message, applies)
        else:
            result = refuse_derivative(result, message, applies, order)
    return result
