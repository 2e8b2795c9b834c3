"""Checks what parity gives each expiry against its neighbours."""

import numpy as np

from hestonjax.calibration.parity import Measured, robust_slope

# A forward is firm if so many pairs agree on it, to this share.
_FEWEST_PAIRS, _AGREEMENT = 3, 1e-3
# How far a log forward may be from its neighbours' line: at once, and for each year from them.
_SLACK, _SLACK_A_YEAR = 0.005, 0.01
_ODD_RATE = 0.05


def without_odd_rates(rates: Measured) -> Measured:
    """A few stale pairs may happen to lie on one line."""
    known = rates.value[~np.isnan(rates.value)]
    if len(known) < 3:
        return rates
    middle = np.median(known)
    is_odd = np.abs(rates.value - middle) > max(_ODD_RATE, middle)
    return rates._replace(value=np.where(is_odd, np.nan, rates.value))


def without_stale_forwards(
    times: np.ndarray, forwards: Measured, counts: np.ndarray, spot: float | None, notes: list[str]
) -> Measured:
    """NaN for one that is not firm, if its neighbours contradict it or know it better.

    ``counts`` has the number of pairs behind each.
    """
    logs, errors = np.log(forwards.value), forwards.error / forwards.value
    is_firm = (counts >= _FEWEST_PAIRS) & (errors < _AGREEMENT)
    anchors = np.append(spot is not None, is_firm)
    every = np.append(0, times), np.append(np.log(spot or np.nan), logs)
    if anchors.sum() < 2:
        anchors = _on_one_line(*every)
    expected, slack = np.transpose([_expected(*every, anchors, at + 1) for at in range(len(times))])
    off = np.abs(logs - expected) / slack
    is_stale = ~anchors[1:] & ((off > 1) | ((errors > slack / 4) & (counts >= _FEWEST_PAIRS)))
    if is_stale.any():
        at = np.where(is_stale, off, -1).argmax()
        spoilt = ", ".join(f"{time:.3g}" for time in times[is_stale])
        notes.append(
            f"stale quotes spoil put-call parity at {spoilt} years, so the neighbouring expiries "
            f"give the forward: about {np.exp(expected[at]):.6g} in place of "
            f"{forwards.value[at]:.6g} at {times[at]:.3g} years"
        )
    if (is_odd := anchors[1:] & (off > 3)).any():
        at = np.where(is_odd, off, -1).argmax()
        notes.append(
            f"the forward {forwards.value[at]:.6g} at {times[at]:.3g} years is far from the "
            f"{np.exp(expected[at]):.6g} that its neighbours suggest, but is kept; "
            "check for stale quotes"
        )
    return Measured(np.where(is_stale, np.nan, forwards.value), forwards.error)


def _expected(
    times: np.ndarray, logs: np.ndarray, anchors: np.ndarray, at: int
) -> tuple[float, float]:
    """The log forward that the other anchors give, and its slack. NaN if they are too few."""
    others = anchors & (np.arange(len(times)) != at)
    if others.sum() < 2:
        return np.nan, np.nan
    time, times, logs = times[at], times[others], logs[others]
    span, beyond = times[-1] - times[0], time - np.clip(time, times[0], times[-1])
    expected = np.interp(time, times, logs) + beyond * (logs[-1] - logs[0]) / span
    distance = np.abs(times - time).min()
    return expected, _SLACK * (1 + abs(beyond) / span / 2) + _SLACK_A_YEAR * distance


def _on_one_line(times: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Where none is firm, the majority decides."""
    known = ~np.isnan(logs)
    if known.sum() < 4:
        return known
    levels = logs - robust_slope(times[known][:200], logs[known][:200]) * times
    return np.abs(levels - np.nanmedian(levels)) < _SLACK + _SLACK_A_YEAR * times
