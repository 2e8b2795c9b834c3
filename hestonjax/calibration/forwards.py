"""Settles the spot and the rate curves: what is given wins, and parity supplies the rest."""

from typing import Any

import numpy as np

from hestonjax.calibration.chain import Chain, filled
from hestonjax.calibration.neighbours import without_odd_rates, without_stale_forwards
from hestonjax.calibration.notes import Routine
from hestonjax.calibration.parity import (
    Measured,
    implied_forwards,
    implied_rates,
    pairs_of,
    rounding_of,
)
from hestonjax.models.dividends import Payments, are_paid_by

# Parity contradicts what is given if it is this many errors away, and this far beyond them.
_ERRORS, _IN_FORWARD, _IN_RATE = 4.0, 2e-3, 0.01
_LARGEST_CARRY, _LARGEST_DIVIDEND = 0.1, 0.03
_ROUGH = 0.005  # Of a forward's error, as a share.
_PLAUSIBLE = {"rate": (-0.01, 0.25), "dividend": (-0.02, 0.2)}


def with_curves(
    chain: Chain, spot: float | None, american: bool, notes: list[str], cash: Payments | None = None
) -> tuple[Chain, float | None]:
    """Fills in what the quotes determine of ``rate`` and ``dividend``. The rest stays None.

    The yield that is found includes any ``cash``, which explains a forward that would seem odd.
    """
    found, spot = _with_curves(chain, spot, american, cash, notes)
    given = {"rate": chain.has_a_rate}
    for name, (low, high) in _PLAUSIBLE.items():
        if given.get(name, chain.dividend is not None) or getattr(found, name) is None:
            continue
        times, values = np.unique(chain.maturity), found.medians(getattr(found, name))
        if name == "dividend" and spot is not None:
            values = values - _as_yield(cash, spot, times)
        # Over a short time, a spot that is a little stale or one cash dividend makes any yield.
        slack = np.where(times < 0.1, 2.5, 1) * _IN_FORWARD
        excess = np.maximum((low - values) / slack, (values - high) / _LARGEST_DIVIDEND) * times
        if excess.max() > 1:
            at, label = excess.argmax(), name.replace("dividend", "dividend yield")
            notes.append(
                f"the quotes imply a {label} of {values[at]:.2%} at {times[at]:.3g} years, which "
                "is implausible; check the spot, pass rate, or pass exercise if they are American"
            )
    return found, spot


def with_cash_as_yield(chain: Chain, spot: float | None, cash: Payments | None) -> Chain:
    """With the worth of the cash dividends in its yield, unless parity is to supply that."""
    if cash is None:
        return chain
    rough, spot = with_curves(chain._replace(dividend=None), spot, False, [])
    if spot is not None and are_paid_by(cash.times, chain.maturity.max()) @ cash.amounts >= spot:
        raise ValueError(f"cash_dividends are worth more than the spot {spot:g}")
    if spot is None or (chain.dividend is None and rough.dividend is not None):
        return chain
    rate, own = filled(rough.with_zero_rates().rate), filled(chain.with_zero_rates().dividend)
    times = np.minimum(cash.times, chain.maturity[:, None])
    paid = cash.amounts * are_paid_by(cash.times, chain.maturity[:, None])
    left = 1 - (paid * np.exp((own - rate)[:, None] * times)).sum(axis=1) / spot
    return chain._replace(dividend=own - np.log(np.maximum(left, 1e-9)) / chain.maturity)


def _as_yield(cash: Payments | None, spot: float, times: np.ndarray) -> Any:
    """Roughly the yield to each time that the cash dividends make up."""
    if cash is None:
        return 0 * times
    paid = are_paid_by(cash.times, times[:, None]) @ cash.amounts
    return -np.log(np.maximum(1 - paid / spot, 0.01)) / times


def _with_curves(
    chain: Chain, spot: float | None, american: bool, cash: Payments | None, notes: list[str]
) -> tuple[Chain, float | None]:
    times, expiry = np.unique(chain.maturity, return_inverse=True)
    pairs = pairs_of(chain)
    # Early exercise bends the line, which spoils its slope far more than its root.
    slopes = Measured(np.nan * times, np.nan * times) if american else implied_rates(pairs)
    slopes = without_odd_rates(slopes)
    rate: Any = chain.rate
    if rate is None and chain.discount is not None:
        rate = _filled(times, -np.log(chain.medians(chain.discount)) / times)[expiry]
    if rate is not None:
        _compare("rate", times, chain.medians(rate), slopes, _IN_RATE + _IN_FORWARD / times, notes)
    working = _filled(times, slopes.value) if rate is None else chain.medians(rate)
    parity = forwards = implied_forwards(pairs, working)
    drops = np.exp(times * _as_yield(cash if spot else None, spot or 1, times))
    is_needed = rate is None or chain.dividend is None
    if from_parity := is_needed and chain.forward is None:
        counts = np.array([len(own.strike) for own in pairs])
        smooth = without_stale_forwards(times, Measured(*(drops * parity)), counts, spot, notes)
        forwards = Measured(np.where(np.isnan(smooth.value), np.nan, parity.value), parity.error)
    if chain.forward is not None:
        stated = chain.medians(chain.forward)
        _compare("forward", times, stated, parity, _IN_FORWARD * stated, notes)
        error = np.where(np.isnan(stated), parity.error, rounding_of(chain.forward))
        forwards = Measured(np.where(np.isnan(stated), parity.value, stated), error)
    known = ~np.isnan(forwards.value)
    if not known.any():
        return chain._replace(rate=rate), spot
    if from_parity:
        notes.append(Routine("the forwards come from put-call parity"))
    if from_parity and (doubts := np.nan_to_num(forwards.error / forwards.value)).max() > _ROUGH:
        notes.append(
            f"the forward at {times[doubts.argmax()]:.3g} years is known only to "
            f"{doubts.max():.1%}; check for stale quotes, or pass rate and pass dividend"
        )
    if is_needed and not known.all():
        notes.append(Routine(f"{(~known).sum()} of the forwards come from neighbouring expiries"))
    dividends = 0 * times if chain.dividend is None else chain.medians(chain.dividend)
    if spot is None:
        carry = None if chain.dividend is None else (working - dividends)[known][0]
        spot = spot_from(times[known], forwards.value[known], working[known][0], carry)
        notes.append(f"no spot is given, so it is taken from the first forwards as {spot:.6g}")

    first, soonest = forwards.value[known][0], times[known][0]
    is_far = abs(np.log(first * drops[known][0] / spot)) > _IN_FORWARD + _LARGEST_CARRY * soonest
    if is_far and soonest < 0.1:
        notes.append(
            f"the spot {spot:.6g} is far from the forward {first:.6g} at {soonest:.3g} years, so "
            "it may be stale; the model keeps both, with an odd carry until then"
        )
    expected = spot * np.exp(((0 if rate is None else working) - dividends) * times)
    if rate is not None and chain.dividend is not None:
        _compare("forward", times, expected, forwards, _IN_FORWARD * expected, notes)
        return chain._replace(rate=rate), spot
    # Where the rates that are not given are 0 as far as the quotes can tell, they stay so.
    off = np.abs(forwards.value - expected) > 2 * np.minimum(forwards.error, _IN_FORWARD * expected)
    off |= american
    if not (off.any() or (rate is None and (np.abs(slopes.value) > 3 * slopes.error).any())):
        zero = np.zeros(len(expiry))
        if rate is None and np.isnan(slopes.value).all():
            notes.append("the quotes do not tell the rate, so it is taken as 0; pass rate")
        else:
            notes.append(
                Routine("the quotes agree with 0 for a rate or dividend that is not given")
            )
        dividend = zero if chain.dividend is None else chain.dividend
        return chain._replace(rate=zero if rate is None else rate, dividend=dividend), spot

    carry = (_carry(times, np.log(drops * forwards.value / spot)) - np.log(drops) / times)[expiry]
    if rate is None and chain.dividend is None and not np.isnan(slopes.value).all():
        rate = working[expiry]
        notes.append(Routine("the rates come from the slope of put-call parity"))
    if rate is not None:
        return chain._replace(rate=rate, dividend=rate - carry), spot
    if chain.dividend is None:
        notes.append(
            "the quotes give the forwards but no discount, so the dividend is taken as 0; "
            "pass rate to divide the carry between the two"
        )
    return chain._replace(rate=carry + dividends[expiry], dividend=dividends[expiry]), spot


def spot_from(times: np.ndarray, forwards: np.ndarray, rate: float, carry: float | None) -> float:
    """The first forward, less its carry. That is the later forwards' if it is not given."""
    later = times > times[0] + 0.05
    if carry is None:
        carries = np.log(forwards[later] / forwards[0]) / (times[later] - times[0])
        carry = float(np.median(carries[:3])) if later.any() else rate
    return float(forwards[0] * np.exp(-carry * times[0]))


def _filled(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    known = ~np.isnan(values)
    return np.interp(times, times[known], values[known]) if known.any() else 0 * times


def _carry(times: np.ndarray, growth: np.ndarray) -> np.ndarray:
    """The log forward is linear between those that are known, and keeps its last mean slope."""
    known = ~np.isnan(growth)
    reach = np.minimum(times, times[known][-1])
    return np.interp(reach, [0, *times[known]], [0, *growth[known]]) / reach


def _compare(
    name: str, times: np.ndarray, given: np.ndarray, found: Measured, slack: Any, notes: list[str]
) -> None:
    excess = np.nan_to_num(np.abs(found.value - given) / (_ERRORS * found.error + slack))
    if excess.max() > 1:
        at = excess.argmax()
        notes.append(
            f"the {name} from what is given contradicts put-call parity or the file's forwards "
            f"at {(excess > 1).sum()} of {len(times)} maturities: {given[at]:.6g} against "
            f"{found.value[at]:.6g} at {times[at]:.3g} years. What is given is used"
        )
