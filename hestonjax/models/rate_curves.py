"""The rates of the currency that a model pays in, for one asset or for a basket."""

from typing import Any

import jax
import numpy as np
from jax import Array

from hestonjax.models.parameters import Curve, assets_of, values_of
from hestonjax.products.rates import Curves
from hestonjax.support.checks import namespace


def short_rate_of(model: Any) -> Any:
    """A basket's assets all have one, or none has."""
    return getattr(assets_of(model)[0], "short_rate", None)


def quantos_of(model: Any) -> list[Any]:
    return [x.quanto for x in assets_of(model) if getattr(x, "quanto", None) is not None]


def paying_rates(model: Any) -> list[Any]:
    """They are all equal. By their mean, each has an equal share of a derivative."""
    return [x.rate for x in quantos_of(model) or assets_of(model)]


def packed_curves(model: Any) -> Array:
    """The rows of a checked model's ``Curves``."""
    rates, parts = paying_rates(model), [x.short_rate for x in assets_of(model) if x.short_rate]
    volatilities, reversions = [x.volatility for x in parts], [x.reversion for x in parts]
    xp = namespace(*jax.tree.leaves((rates, volatilities, reversions)))
    zero = np.zeros(1, values_of(rates[0]).dtype)

    def changes(parameters: list, power: int) -> list[Array]:
        times = [xp.append(zero, x.ends[:-1]) if isinstance(x, Curve) else zero for x in parameters]
        steps = [xp.diff(xp.ravel(values_of(x)) ** power, prepend=zero) for x in parameters]
        return [xp.concatenate(times), xp.concatenate(steps) / len(parameters)]

    rows = [*changes(rates, 1), *changes(volatilities or [zero], 2)]
    size = max(map(len, rows))
    reversion = xp.broadcast_to(sum(reversions, zero) / max(len(parts), 1), (size,))
    return xp.stack([*(xp.pad(x, (0, size - len(x))) for x in rows), reversion])


def curves_of(model: Any) -> Curves:
    return Curves(*packed_curves(model))
