"""Turns an estimate that is not a number into an error that names the cause."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from hestonjax.models.parameters import assets_of, has_leverage
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.run import prepared
from hestonjax.pricing.stacks import settings_of
from hestonjax.products.traced import TracedContract
from hestonjax.simulation.guards import lacks_noise
from hestonjax.simulation.not_finite import UNKNOWN_CAUSE, cause_in_the_model
from hestonjax.simulation.request import Request
from hestonjax.support.checks import is_known, peek_tree

# With fewer paths there may be no standard error.
_FEWEST_FOR_AN_ERROR = 4
_OF_A_PAYOFF = (
    "the payoff or its derivative is NaN or infinite on some path: look for a division by 0, or "
    "a log or a root of 0 or less, even in the branch that a jnp.where drops"
)


def check_estimates(results: list[list[Estimate]], request: Request) -> None:
    """``results`` has the quantities of each of the request's products. Traced ones pass."""
    results = peek_tree(results)
    if not all(map(is_known, jax.tree.leaves(results))):
        return
    for number, quantities in enumerate(results):
        failed = [not _is_sound(x, int(request.last_path) + 1) for x in quantities]
        if failed[0] or (any(failed) and not _lacks_a_derivative(request.model)):
            what = "the price" if failed[0] else "a derivative"
            which = f" of the product at index {number}" * (len(results) > 1)
            raise ValueError(f"{what}{which} is not finite, since {_cause(request, number)}")


def _is_sound(found: Estimate, n_paths: int) -> bool:
    value, stderr = map(np.asarray, found)
    return np.isfinite(value).all() and (
        n_paths < _FEWEST_FOR_AN_ERROR or not np.isnan(stderr).any()
    )


def _lacks_a_derivative(model: Any) -> bool:
    """Pure local volatility has none in sigma, and is documented to give NaN for it."""
    return has_leverage(model) and any(lacks_noise(x) for x in assets_of(peek_tree(model)))


def _cause(request: Request, number: int) -> str:
    request = peek_tree(request)
    item = request.items[number]
    is_users = isinstance(settings_of(item).contract, TracedContract)
    horizon = float(np.max(item.dates))
    if cause := cause_in_the_model(request.model, horizon, request.scheme):
        return cause
    if not is_users:
        return UNKNOWN_CAUSE
    (ready,) = jax.jit(prepared)(replace(request, items=(item,))).items
    return next((why for why, holds in ready.objections().items() if holds), _OF_A_PAYOFF)
