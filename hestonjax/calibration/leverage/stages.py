"""What the fit knows of each expiry before it draws a path."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from hestonjax.calibration.leverage.ensemble import Stretch, stretches_of
from hestonjax.calibration.leverage.repricing import ANCHORS, Pricer
from hestonjax.calibration.leverage.smiles import Smile
from hestonjax.models.heston import checked_model
from hestonjax.models.leverage import Leverage
from hestonjax.models.timeline import build_timeline
from hestonjax.pricing.fourier import fourier_price
from hestonjax.products.european import European
from hestonjax.support.checks import Checks
from hestonjax.support.loops import padded

_FEWEST_STEPS = 16
_STRIKES_A_CALL = 64


class Stage(NamedTuple):
    """One expiry. ``level`` is the log of the constant L that would about fit it at the money."""

    stretch: Stretch
    times: np.ndarray
    log_forwards: np.ndarray
    pricer: Pricer
    knots: np.ndarray
    level: float


def _times(smiles: list[Smile], steps_per_year: int) -> np.ndarray:
    """Equal steps from each expiry to the next."""
    parts = []
    for start, end in itertools.pairwise([0, *(smile.maturity for smile in smiles)]):
        longest = min(end / _FEWEST_STEPS, max(end, 1) / steps_per_year)
        parts.append(np.linspace(start, end, math.ceil((end - start) / longest - 1e-3) or 1, False))
    return np.concatenate(parts)


def _puts(model: Any, strikes: np.ndarray, maturity: float) -> np.ndarray:
    """Every call has one shape, so that no count of quotes compiles again."""
    rows = padded(strikes, len(strikes) + -len(strikes) % _STRIKES_A_CALL)
    puts = [
        European(strike=x, maturity=maturity, kind="put") for x in rows.reshape(-1, _STRIKES_A_CALL)
    ]
    return np.concatenate(fourier_price(model, puts), dtype=float)[: len(strikes)]


def stages_of(model: Any, smiles: list[Smile], steps_per_year: int) -> Iterator[Stage]:
    dates: Any = np.array([smile.maturity for smile in smiles], model.spot.dtype)
    times = np.unique(_times(smiles, steps_per_year).astype(dates.dtype))
    unit = Leverage(times=times, spots=[1.0], values=[1.0])
    timeline = build_timeline(checked_model(replace(model, leverage=unit), Checks()), [dates])
    twin = replace(model, spot=1.0, rate=0.0, dividend=0.0, cash_dividends=None, short_rate=None)
    growths = np.exp(
        np.cumsum((timeline.rate - timeline.dividend) * timeline.steps.dt, dtype=float)
    )
    own_times = np.split(times, np.searchsorted(times, dates[:-1]))
    stretches = stretches_of(timeline, model.spot)
    for smile, stretch, own, at in zip(
        smiles, stretches, own_times, timeline.positions[0], strict=True
    ):
        *puts, at_the_money = _puts(twin, np.append(smile.strikes, 1), smile.maturity)
        if not at_the_money > 1e-6 * smile.deviation:
            raise ValueError("the model has no variance for a leverage to scale: raise v0 or theta")
        scale = smile.forward / float(model.spot)
        pricer = Pricer(smile, np.exp(smile.grid(ANCHORS)), np.array(puts), growths[at], scale)
        starts = own[0] + np.cumsum(np.append(0, stretch.timeline.steps.dt[:-1]))
        log_forwards = stretch.log_forwards[abs(starts[None] - own[:, None]).argmin(axis=1)]
        deviation = 2 * ndtri((1 + min(at_the_money, 1 - 1e-6)) / 2)
        yield Stage(
            stretch, own, log_forwards, pricer, smile.grid(), math.log(smile.deviation / deviation)
        )
