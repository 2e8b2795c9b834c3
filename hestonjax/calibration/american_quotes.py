"""From American prices to the European ones with the same Black-Scholes volatilities.

An expiry's carry is the one at which those obey put-call parity, so that calls and puts near the
money have the same volatility.
"""

from typing import Any

import numpy as np

from hestonjax.calibration.american_formula import Puts, european_prices
from hestonjax.calibration.chain import Chain, filled
from hestonjax.calibration.forwards import with_curves
from hestonjax.calibration.notes import Routine
from hestonjax.calibration.parity import Pairs, implied_rates, pairs_of

_NEAR_THE_MONEY = 16
_MOST_TURNS, _SETTLED = 10, 2e-5
_LOWEST_RATE, _LEAST_SHORTFALL = -0.03, 0.01
_FEWEST_WITNESSES = 3
_LARGE_PREMIUM = 0.12


def as_european(chain: Chain, spot: float | None, notes: list[str]) -> tuple[Chain, float | None]:
    """With the prices of its American quotes changed, and with its curves."""
    rough, level = with_curves(chain, spot, True, [])
    if level is None:
        return rough, None
    has_forwards = rough.rate is not None and rough.dividend is not None
    if not has_forwards or (chain.rate is not None and chain.dividend is not None):
        settled = rough.with_zero_rates()
    elif any(x is not None for x in (chain.rate, chain.discount, chain.dividend)):
        settled = _with_carry(chain, rough, level, False)
        if chain.rate is None and chain.discount is None:
            chain = chain._replace(rate=settled.rate)
            notes.append(Routine("the rates are the carry of the forwards plus the dividend"))
    else:
        settled = _with_carry(chain, rough, level, True)
        chain = chain._replace(rate=settled.rate)
        notes.append(
            "American prices do not tell the interest rate, so it is assumed to be "
            f"{filled(chain.rate)[0]:.2%}, the carry of the forwards or else 0. The forwards "
            "hardly depend on that, but every discount does; pass rate"
        )
    converted = _converted(chain, settled, level)
    forwards = level * np.exp(_carry_of(settled) * np.unique(chain.maturity))
    near = _near_the_money(chain, forwards, 2)
    near = near[(chain.maturity[near] > 0.1) & (filled(chain.price)[near] > 0)]
    is_large = ~(filled(converted.price)[near] > (1 - _LARGE_PREMIUM) * filled(chain.price)[near])
    if is_large.any():
        notes.append(
            f"early exercise is over {_LARGE_PREMIUM:.0%} of a price at the money, first at "
            f"{chain.maturity[near][is_large].min():.3g} years, so volatilities there may be "
            "off by several tenths of a point"
        )
    return with_curves(converted, spot, True, notes)


def _with_carry(chain: Chain, rough: Chain, spot: float, assumes_a_rate: bool) -> Chain:
    """A fixed point for each expiry, by the secant method on its quotes near the money."""
    times, expiry = np.unique(chain.maturity, return_inverse=True)

    def curves(carry: np.ndarray) -> Chain:
        rate = filled(rough.rate)
        if assumes_a_rate:
            rate = np.full(len(expiry), max(_typical(carry, times), 0.0))
        elif chain.dividend is not None and chain.rate is None and chain.discount is None:
            rate = carry[expiry] + chain.dividend
        return chain._replace(rate=rate, dividend=rate - carry[expiry])

    carry = _carry_of(rough)
    near = _near_the_money(chain, spot * np.exp(carry * times), _NEAR_THE_MONEY)
    few, before = chain.at(near)._replace(bid=None, ask=None), (carry, 0 * carry)
    for turn in range(_MOST_TURNS):
        guess = curves(carry).at(near)
        converted = _converted(few, guess, spot)._replace(rate=guess.rate, dividend=None)
        found = with_curves(converted, spot, True, [])[0]
        miss = 0 * carry if found.dividend is None else _carry_of(found) - carry
        run = carry - before[0]
        slope = np.divide(
            before[1] - miss, run, out=np.ones_like(run), where=(run != 0) & (turn > 0)
        )
        before, carry = (carry, miss), carry + miss / np.clip(slope, 0.25, 1)
        if np.abs(miss * times).max() < _SETTLED:
            break
    return curves(carry)


def _carry_of(chain: Chain) -> np.ndarray:
    return chain.medians(filled(chain.rate) - filled(chain.dividend))


def _typical(carry: np.ndarray, times: np.ndarray) -> float:
    """Short expiries say little."""
    return float(np.average(carry, weights=times**2))


def _near_the_money(chain: Chain, forwards: np.ndarray, count: int) -> np.ndarray:
    """The places of so many quotes of every expiry. Those with a call and a put come first."""
    places = []
    for at, pairs, forward in zip(chain.expiries(), pairs_of(chain), forwards, strict=True):
        strikes = chain.strike[at]
        order = np.lexsort((np.abs(strikes - forward), ~np.isin(strikes, pairs.strike)))
        places.append(at[order[:count]])
    return np.concatenate(places)


def _converted(chain: Chain, curves: Chain, spot: float) -> Chain:
    """A price that has no volatility becomes NaN, and such a bid next to nothing."""
    is_call, is_american = filled(chain.is_call), filled(chain.is_american)
    interest, dividend = (filled(x) * chain.maturity for x in (curves.rate, curves.dividend))
    puts = Puts(
        np.where(is_call, 1, -1) * np.log(chain.strike / spot),
        np.where(is_call, dividend, interest) * is_american,
        np.where(is_call, interest, dividend) * is_american,
    )
    names = [name for name in ("price", "bid", "ask") if getattr(chain, name) is not None]
    every = np.tile(np.arange(len(is_call)), len(names))
    prices = np.concatenate([getattr(chain, name) for name in names])
    puts, units = puts.at(every), np.where(is_call, spot, chain.strike)[every]
    found = units * european_prices(puts, prices / units)
    changed = dict(zip(names, np.split(found, len(names)), strict=True))
    if chain.bid is not None:
        changed["bid"] = np.where(np.isnan(changed["bid"]), 1e-12 * chain.bid, changed["bid"])
    return chain._replace(**changed)


def shows_early_exercise(chain: Chain, spot: float | None) -> bool | None:
    """Whether its prices are American, or None if they do not tell.

    Deep in the money, parity would take a European option below its intrinsic value. An American
    one sits on that value.
    """
    if chain.price is None or chain.is_call is None:
        return None
    if (spot := spot or with_curves(chain, spot, True, [])[1]) is None:
        return None
    heights = np.concatenate([_heights(pairs, spot) for pairs in pairs_of(chain)])
    below, sitting = (heights < -0.5).sum(), (np.abs(heights) <= 0.5).sum()
    if max(below, sitting) >= max(_FEWEST_WITNESSES, len(heights) / 4):
        return bool(sitting > 1.5 * below)
    return _is_better_explained(chain, spot) or None


def _heights(pairs: Pairs, spot: float) -> np.ndarray:
    """The time values of the options for which a European's would be negative, over its size."""
    if len(pairs.strike) < 3:
        return np.zeros(0)
    depth = pairs.strike - spot
    near = np.argsort(np.abs(depth))[:3]
    carried = np.median((pairs.gap + depth)[near])
    sign = np.sign(carried)  # Puts gain by exercise if the carry is positive, and otherwise calls.
    own, other = (pairs.call - pairs.gap, pairs.call)[:: 1 if sign > 0 else -1]
    beyond = np.abs(depth - np.median(depth[near]))
    # The most time value that a European could have, at any plausible rate.
    most = other - abs(carried) - _LOWEST_RATE * pairs.maturity * beyond
    is_witness = (sign * depth > 0) & (most < -pairs.spread - 5e-4 * spot)
    return (own - sign * depth)[is_witness] / -most[is_witness]


def _is_better_explained(chain: Chain, spot: float) -> bool:
    """Early exercise steepens parity's line, as a lower rate would. A known rate shows that."""
    known: Any = with_curves(chain._replace(price=None, forward=None), spot, True, [])[0].rate

    def shortfall(quotes: Chain) -> tuple[float, float]:
        """Of the line's rate, and its error."""
        slopes = implied_rates(pairs_of(quotes), sound_only=False)
        usable = np.isfinite(slopes.value) & (slopes.error > 0)
        weights = np.where(usable, slopes.error, np.inf) ** -2.0
        total = weights.sum() or np.nan
        return np.nansum(weights * (chain.medians(known) - slopes.value)) / total, total**-0.5

    if known is None:
        return False
    before, error = shortfall(chain)
    if not before > max(_LEAST_SHORTFALL, 4 * error):
        return False
    american = chain._replace(is_american=np.ones(len(chain.row), bool))
    return bool(abs(shortfall(as_european(american, spot, [])[0])[0]) < before / 3)
