"""One trade's value at some later times, on paths that it shares with other trades."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.estimators.bonds import carry, horizon_in
from hestonjax.estimators.own.trial_paths import Fields, Payoff
from hestonjax.estimators.regression.estimator import Regressed
from hestonjax.estimators.regression.following import first_state, point_of, stepped
from hestonjax.estimators.regression.rule import BEST, Rule
from hestonjax.estimators.regression.training import MOST_PATHS, Effort, fit_rule
from hestonjax.models.rate_curves import packed_curves
from hestonjax.models.rough import hurst_of
from hestonjax.models.timeline import discount_to
from hestonjax.portfolio.rough_paths import with_steps_of
from hestonjax.pricing.requests import as_holdings, on_the_host
from hestonjax.pricing.run import book_of
from hestonjax.products.decisions import Stops, with_stops
from hestonjax.products.product import SAME_DATE
from hestonjax.products.rates import Curves
from hestonjax.products.settlement import SAME_TIME
from hestonjax.simulation.request import Request
from hestonjax.support.loops import entry, padded, scan_first, size_class

_EFFORT = Effort(knots=(17, 17), spread=0.0)
# The hedge that quietens a fit moves only at stops, so a trade has at least about so many.
_FEWEST_STOPS = 16


class _Fitted(NamedTuple):
    """``discount`` turns a worth at the last date into money today."""

    payoff: Payoff
    rule: Rule
    discount: Array


@dataclass(frozen=True)
class FutureValues:
    """``dates`` are those of the contract with its stops, and ``looks`` the places among them of
    the ``times`` that are not after its end."""

    request: Request
    times: np.ndarray
    dates: np.ndarray
    looks: np.ndarray
    fitted: _Fitted | None = None

    @classmethod
    def of(cls, request: Request, times: np.ndarray, guide: Any) -> "FutureValues":
        """A rough variance takes the steps of the model ``guide``."""
        (item,) = request.items
        end = np.asarray(item.contract.dates).max()
        wanted = times[times <= end + SAME_DATE]
        even = end * np.arange(1, _FEWEST_STOPS, dtype=times.dtype) / _FEWEST_STOPS
        gaps = abs(even[:, None] - np.append(wanted, 0)[None]).min(axis=1)
        every = np.append(np.minimum(wanted, end), even[gaps > end / _FEWEST_STOPS / 2])
        every = np.sort(np.append(every, end)).astype(times.dtype)
        stops: Any = Stops(every, np.zeros(len(every), np.int32), 0 * every)  # type: ignore[arg-type]
        contract = with_stops(item.contract, stops, request.model)
        dates = np.asarray(contract.dates)
        is_near = contract.marks.is_stop[None] & (dates[None] <= wanted[:, None] + SAME_DATE)
        looks = len(dates) - 1 - is_near[:, ::-1].argmax(axis=1)
        own = Regressed(contract.padded(size_class(len(dates), 64, 4)), has=item.has)
        request = on_the_host(as_holdings(replace(request, items=(own,)))[0])
        is_rough = hurst_of(guide) is not None
        request = with_steps_of(guide, request) if is_rough else request.with_further_steps()
        return cls(request, times, dates, looks)

    def trained(self) -> Self:
        return replace(self, fitted=call_kernel(Kernel(_fit), self.request))

    def on(self, every: np.ndarray, fields: Fields, memory: np.ndarray | None) -> np.ndarray:
        """By time and path, in money of then. The ``fields`` are by date, asset and path, at
        ``every`` date, which must hold its own up to the last time. So is any ``memory``."""
        assert self.fitted is not None
        contract: Any = self.fitted.payoff.contract
        count, model = np.searchsorted(self.dates, every[-1], "right"), self.request.model
        places = padded(np.searchsorted(every, self.dates[:count]), len(contract.dates))
        own = jax.tree.map(lambda x: x[places], (fields, memory))
        found = call_kernel(Kernel(_followed), (self.fitted, own, np.int32(count)))
        found, discount = np.asarray(found)[:count], np.asarray(self.fitted.discount)
        terms = contract.settlement
        paid_at = self.dates[:count] + (0 if terms is None else np.asarray(terms.lags)[:count])
        times = self.times[:, None]
        is_owed = (self.dates[None, :count] <= times + SAME_DATE) & (paid_at > times + SAME_DATE)
        parts = [(is_owed, paid_at, discount * found[:, 0])]
        if terms is not None:
            owed = jax.device_get(terms.owed)
            worths = owed.amounts * np.asarray(discount_to(model, owed.times))
            parts.append((owed.times[None] > times + SAME_TIME, owed.times, worths[:, None]))
        rates = (
            None if fields.rates is None else fields.rates[np.searchsorted(every, self.times), 0]
        )
        today = np.zeros((len(times), found.shape[-1]), found.dtype)
        for at, time in enumerate(self.times):
            due = [(x[is_due[at]], worths[is_due[at]]) for is_due, x, worths in parts]
            if at < len(self.looks):
                due.append((self._horizon[None], discount * found[self.looks[at], 1:]))
            for later, worths in due:
                bonds = 1 if rates is None else _bond_ratios(model, time, later, rates[at])
                today[at] += (worths * bonds).sum(axis=0)
        return today / np.asarray(discount_to(model, self.times))[:, None]

    @property
    def _horizon(self) -> np.ndarray:
        assert self.fitted is not None
        horizon = horizon_in(self.fitted.payoff)
        return self.dates[-1] if horizon is None else np.asarray(horizon)


def _bond_ratios(model: Any, time: Any, maturities: np.ndarray, departures: Any) -> Any:
    """By maturity and path: a bond's price at the ``time``, over its forward price."""
    if not len(maturities):
        return 1
    tenors = padded(maturities - time, size_class(len(maturities), 4, 4))
    return np.asarray(_ratios(packed_curves(model), time, tenors, departures))[: len(maturities)]


@jax.jit
def _ratios(curves: Array, time: Array, tenors: Array, departures: Array) -> Array:
    return jnp.exp(Curves(*curves).log_bond(time[None, None], tenors[:, None], departures[None]))


def _fit(request: Request) -> _Fitted:
    (estimator,), (market,) = request.items, book_of(request).markets
    terms = request.model, request.words, jnp.float32(MOST_PATHS), _EFFORT
    rule = fit_rule(estimator.contract, market, *terms)
    return _Fitted(Payoff.of(estimator.contract, market), rule, estimator.discount(market))


def _followed(argument: tuple[_Fitted, tuple[Fields, Any], Array]) -> Array:
    """For the first so many dates: what each path is paid there, carried along today's curve, and
    at a stop what is to come."""
    (payoff, rule, _), by_date, count = argument
    contract: Any = payoff.contract
    zeros = jnp.zeros_like(by_date[0].spot[0, 0])

    def advance(so_far: tuple, date: tuple) -> tuple[tuple, Array]:
        (state, is_open), ((stored, memory), index) = so_far, date
        fields = payoff.completed(stored, memory, index)
        (state, amount), mark = stepped(payoff, state, fields, index), entry(contract.marks, index)

        def at_a_stop() -> tuple[Array, Array, Array]:
            stop = rule.at(contract, index)
            (value,) = rule.values(stop, point_of(payoff, state, fields), (BEST,))
            ends = is_open & state[0] & stop.ends(mark.role, amount, value)
            later = jnp.where(is_open & state[0] & ~ends, stop.bounded(value), 0)
            return is_open & ~ends, jnp.where(ends, amount, 0), later

        is_open, paid, later = lax.cond(
            mark.is_stop, at_a_stop, lambda: (is_open, is_open * amount, zeros)
        )
        paid *= payoff.carries[index] / carry(payoff, index, fields.rates)
        return (state, is_open), jnp.stack([paid, later])

    start = first_state(contract, zeros), zeros == 0
    indices = np.arange(len(contract.dates), dtype=np.int32)
    return scan_first(count, advance, start, (by_date, indices))[1]
