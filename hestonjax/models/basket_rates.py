"""Checks that a basket's assets have one rate, and that it can be correlated with them all."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hestonjax.models.heston import Model
from hestonjax.models.parameters import Curve, values_of
from hestonjax.support.checks import Checks, namespace, peek

_ROUNDINGS = 8
_ONE_RATE = "give them one, and move each one's dividend by as much to keep its forward"
_ONE_CURRENCY = "an asset pays at the rate of its quanto, or at its own if it has none"
_ONE_FACTOR = "only its correlation may differ"


def check_shared_rates(assets: Sequence[Model], checks: Checks) -> None:
    rates = [(x.quanto or x).rate for x in assets]
    advice = _ONE_CURRENCY if any(x.quanto for x in assets) else _ONE_RATE
    _check_equal("rate", rates, advice, checks)
    parts = [x.short_rate for x in assets]
    if any(parts) and not all(parts):
        raise ValueError(
            f"the assets must share one short_rate, but assets[{parts.index(None)}] has none: "
            "give it the others', with a correlation of its own"
        )
    for name in ("reversion", "volatility") if any(parts) else ():
        _check_equal(f"short_rate.{name}", [getattr(x, name) for x in parts], _ONE_FACTOR, checks)


def check_rate_correlations(basket: Any, checks: Checks) -> None:
    """The rate's motion has no correlation with any variance's. That fixes those with the U too."""
    if basket.assets[0].short_rate is None:
        return
    pairs = [
        (peek(x.short_rate.correlation), peek(values_of(x.rho)).ravel()) for x in basket.assets
    ]
    spectra = jax.tree.map(peek, (basket.spectrum, basket.variance_spectrum))
    xp = namespace(*jax.tree.leaves((pairs, spectra)))
    correlations = xp.stack([x for x, _ in pairs])
    rho = xp.stack([x[abs(x).argmax()] for _, x in pairs])
    checks.require(
        ~(basket.is_singular & (correlations != 0).any()),
        lambda: (
            "a short rate can be correlated with a basket only if neither of its matrices is "
            "singular: shrink them towards the identity"
        ),
    )

    def explained(spectrum: Any, loadings: Any) -> Any:
        if spectrum is None:
            return (loadings**2).sum()
        turned = (spectrum.vectors * loadings[:, None]).sum(axis=0)
        return (turned**2 / xp.where(spectrum.values > 0, spectrum.values, 1)).sum()

    of_variances = correlations * rho / xp.sqrt(xp.maximum(1 - rho**2, 1e-12))
    total = sum(map(explained, spectra, (correlations, of_variances)))
    checks.require(
        total <= 1 + 1e-6,
        lambda: (
            "the short rate cannot have these correlations with the spots and none with their "
            f"variances: together they would explain {total:.3g} times its variance. Lower "
            "short_rate.correlation, or raise the basket's correlation or variance_correlation"
        ),
    )


def _check_equal(name: str, parameters: list, advice: str, checks: Checks) -> None:
    """They are compared with the first on each piece of either."""

    def check(number: int) -> None:
        pair = jax.tree.map(peek, (parameters[0], parameters[number]))
        xp = namespace(*jax.tree.leaves(pair))
        times = xp.concatenate(
            [np.zeros(1, np.float32), *(x.ends for x in pair if isinstance(x, Curve))]
        )

        def just_after(own: Any) -> Any:
            if not isinstance(own, Curve):
                return xp.broadcast_to(own, times.shape)
            return xp.asarray(own.values)[(times[:, None] >= own.ends[None, :-1]).sum(axis=1)]

        ours, theirs = map(just_after, pair)
        gaps = abs(ours - theirs)
        checks.require(
            gaps <= _ROUNDINGS * float(np.finfo(ours.dtype).eps) * abs(ours),
            lambda: (
                f"the assets must share one {name}, but assets[0] has {ours[gaps.argmax()]:.9g} "
                f"and assets[{number}] has {theirs[gaps.argmax()]:.9g} from time "
                f"{times[gaps.argmax()]:g}: {advice}"
            ),
        )

    for number in range(1, len(parameters)):
        check(number)
