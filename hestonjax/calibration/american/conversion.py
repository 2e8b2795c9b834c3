"""Takes the worth of early exercise out of American prices."""

import numpy as np

from hestonjax.calibration.american.expiries import spread_out
from hestonjax.calibration.american.lattice import FINE, ROUGH, Payouts, values
from hestonjax.calibration.american.search import Finding, Search
from hestonjax.calibration.chain import Chain, filled
from hestonjax.calibration.forwards import with_cash_as_yield, with_curves
from hestonjax.calibration.notes import Routine
from hestonjax.models.dividends import Payments

_MOST_NODES = 40
_LARGE_PREMIUM, _ROUGH_FORWARD, _LARGEST_RATE_ERROR = 0.12, 0.003, 0.015


def as_european(
    chain: Chain, spot: float | None, cash: Payments | None, notes: list[str]
) -> tuple[Chain, float | None, Payments | None]:
    """With the prices of its American quotes changed, and with its curves. Also the spot, and the
    cash dividends that were given or inferred."""
    rough, level = with_curves(chain, spot, True, [], cash)
    if level is None:
        return rough, None, cash
    with_cash_as_yield(chain, level, cash)  # It checks their size.
    search = Search.of(chain, rough, level, cash)
    payouts = _payouts(search, chain.has_a_rate, notes) if search.expiries else search.given.known
    if search.expiries and not chain.has_a_rate:
        times, expiry = np.unique(chain.maturity, return_inverse=True)
        interest = np.array([payouts.until(time).interest[0, -1] for time in times])
        chain = chain._replace(rate=(interest / times)[expiry])
    converted = with_cash_as_yield(_converted(chain, payouts, level, notes), level, cash)
    if cash is None and len(paid := np.flatnonzero(payouts.amounts[0] > 0)[::-1]):
        cash = Payments(times=payouts.times[0, paid], amounts=payouts.amounts[0, paid])
        each = map("{:.3g} on day {:.0f}".format, cash.amounts, 365 * cash.times)
        notes.append(
            f"the prices show cash dividends of about {', '.join(each)}; pass cash_dividends if "
            "you know them"
        )
    return *with_curves(converted, spot, True, notes, cash), cash


def _payouts(search: Search, has_a_rate: bool, notes: list[str]) -> Payouts:
    if search.given.finds_rates:
        notes.append(Routine("the rates are the carry of the forwards plus the dividends"))
    if not search.given.finds_cash:
        known = search.given.known
        return search.run().payouts._replace(times=known.times, amounts=known.amounts)
    found = search.run() if has_a_rate else _with_rate_found(search, notes)
    errors = 2 * np.sqrt(np.cumsum([x.errors[0] ** 2 * x.counts.any() for x in found.trials]))
    if (is_rough := errors > _ROUGH_FORWARD).any():
        notes.append(
            "the prices hardly show the dates of the dividends, so the forwards from "
            f"{found.payouts.ends[is_rough][0]:.3g} years are known only to "
            f"{min(errors[-1], 1):.1%}; pass cash_dividends"
        )
    return found.payouts


def _with_rate_found(search: Search, notes: list[str]) -> Finding:
    found, rate, error = search.with_best_rate()
    if error > _LARGEST_RATE_ERROR:
        raise ValueError(
            "these American prices do not tell the interest rate, on which the worth of early "
            "exercise depends; pass rate"
        )
    notes.append(
        f"no rate is given, and early exercise shows one of {rate:.2%}, to about "
        f"{max(2 * error, 0.005):.1%}; pass rate if you know it"
    )
    return found


def _converted(chain: Chain, payouts: Payouts, spot: float, notes: list[str]) -> Chain:
    """A bid, an ask and their middle all lose one premium. A price on its intrinsic value has no
    volatility, and becomes NaN."""
    price, is_call = filled(chain.price), filled(chain.is_call)
    premium, costly = np.zeros(len(price)), []
    intrinsic = np.maximum(np.where(is_call, 1, -1) * (spot - chain.strike), 0)
    has_time_value = price > intrinsic * (1 + 1e-9)
    for at in chain.expiries():
        if len(at := at[filled(chain.is_american)[at]]) and has_time_value[at].any():
            own = chain.at(at)._replace(price=np.where(has_time_value[at], price[at], np.nan))
            premium[at] = _premiums(own, payouts.until(own.maturity[0]), spot)
            middle = at[np.argsort(np.abs(own.strike - spot))[:2]]
            is_large = (premium[middle] > _LARGE_PREMIUM * price[middle]) & ~is_call[middle]
            costly += [own.maturity[0]] * bool(own.maturity[0] > 0.1 and is_large.any())
    if costly:
        notes.append(
            f"early exercise is over {_LARGE_PREMIUM:.0%} of a price at the money, first at "
            f"{costly[0]:.3g} years, so volatilities there may be off by several tenths of a point"
        )
    is_lost = ~has_time_value & (premium > 1e-4 * spot)
    chain = chain._replace(price=np.where(is_lost, np.nan, price - premium))
    if chain.bid is None or chain.ask is None:
        return chain
    return chain._replace(
        bid=np.maximum(chain.bid - premium, 1e-12 * chain.bid), ask=chain.ask - premium
    )


def _premiums(smile: Chain, payouts: Payouts, spot: float) -> np.ndarray:
    """For one expiry, in order of strike. Both kinds have the volatility that is quoted there."""
    price, is_call = filled(smile.price), filled(smile.is_call)
    every = np.unique(smile.strike)
    nodes = every[spread_out(len(every), _MOST_NODES)]
    quoted = np.full((2, len(every)), np.nan)
    quoted[1 - is_call, np.searchsorted(every, smile.strike)] = price
    quoted = quoted[:, np.searchsorted(every, nodes)]
    # Of two prices the one out of the money is matched, and the greatest time values give a start.
    by_put = np.isnan(quoted[0]) | (quoted[1] < quoted[0])
    target = np.where(by_put, *quoted[::-1])
    time_values = price - np.maximum(np.where(is_call, 1, -1) * (spot - smile.strike), 0)
    start = 2.5 * np.nanquantile(time_values, 0.9) / spot / np.sqrt(smile.maturity[0])
    volatility, is_known = np.full(len(nodes), np.clip(start, 0.05, 3)), ~np.isnan(target)
    for grid in (ROUGH, ROUGH, ROUGH, ROUGH, FINE):
        found = values(spot, payouts.at([0, 0]), nodes, np.outer([1, 1.03], volatility), grid)
        model, higher = np.where(by_put, *found.american[::-1])
        # In the log, a price far out of the money is nearly linear in the volatility.
        floor = 1e-5 * spot
        gap, slope = (
            np.log((np.maximum(x, 0) + floor) / (np.maximum(model, 0) + floor))
            for x in (target, higher)
        )
        steps = np.clip(gap / np.maximum(slope, 1e-4), -13, 17)
        steps = np.interp(nodes, nodes[is_known], steps[is_known]) if is_known.any() else 0 * nodes
        volatility = volatility * (1 + 0.03 * steps)
    low, high = (found.american - found.european).swapaxes(0, 1)
    call, put = (
        np.interp(smile.strike, nodes, x) for x in low + np.clip(steps, -5, 5) * (high - low)
    )
    return np.maximum(np.where(is_call, call, put), 0)
