"""What a stock pays between two expiries, fitted to the American quotes of the later one.

A call and a put of one strike have one volatility. The amount that is paid shows at every strike,
and its date in the calls in the money, which are exercised just before it.
"""

from typing import NamedTuple

import numpy as np

from hestonjax.calibration.american.expiries import Expiry, robust_weights
from hestonjax.calibration.american.lattice import FINE, ROUGH, Grid, Payouts, values

LEAST_DIVIDEND = 4e-4  # Of the spot.
_DATES_TRIED, _A_DAY = 6, 1 / 365
# What is paid between two expiries, as shares of the spot and in years: a yield in all, each cash
# dividend, the date of the last, how much larger that one is, and the time between them.
_YIELD, _CASH, _DATE, _RAISE, _PERIOD = range(5)
_PERIODS = (0.5, 0.25)
# In units of the misfit. Cash has a cost, and more for each way in which it is unlike the last
# dividend. It has a bonus if the payment is sudden, or the stock has paid cash before.
_ANY_CASH, _ODDITY, _SUDDEN, _HABIT = 2.0, 4.0, 3.0, 9.0
DOUBT_IN_YIELD, _DOUBT_IN_SIZE, _DOUBT_IN_PERIOD = 0.004, 0.15, 8 * _A_DAY


class Given(NamedTuple):
    """``known`` has any cash dividends that are given, and the one curve that is: the interest, or
    else the yield if ``finds_rates``. What is found goes to the other."""

    spot: float
    known: Payouts
    finds_rates: bool
    finds_cash: bool


class Trials(NamedTuple):
    """Scenarios for the time since the last expiry, each with so many dividends.

    ``residuals`` are in units of the noise, and end with those of our prior beliefs. ``errors``
    are the standard errors of all that is paid, and so of the forward.
    """

    counts: np.ndarray
    points: np.ndarray
    volatilities: np.ndarray
    residuals: np.ndarray
    errors: np.ndarray

    def at(self, chosen: np.ndarray | list) -> "Trials":
        return Trials(*(field[chosen] for field in self))

    @property
    def paid(self) -> np.ndarray:
        """All that each trial pays, as a share of the spot."""
        cash = self.points[:, _CASH] * (self.counts + self.points[:, _RAISE])
        return self.points[:, _YIELD] + cash

    @property
    def misfits(self) -> np.ndarray:
        return (self.residuals**2).sum(axis=-1)


class Interval(NamedTuple):
    """From the end of the ``past`` to the next expiry."""

    given: Given
    expiry: Expiry
    past: Payouts

    @property
    def start(self) -> float:
        return self.past.ends[-1] if len(self.past.ends) else 0.0

    @property
    def span(self) -> float:
        return self.expiry.maturity - self.start

    @property
    def usual_yield(self) -> float:
        """The yield over this interval that the past suggests. A short past says little."""
        return self.past.yields[0, -1] / (self.start + 0.05) * self.span if self.start else 0.0

    def best(self) -> Trials:
        """The one trial that fits best: a yield that is even in time, or else cash."""
        expiry, point = self.expiry, np.array([[0, 0, self.expiry.maturity, 0, self.span]])
        volatilities = np.full((1, len(expiry.strikes)), expiry.volatility)
        even = Trials(np.zeros(1, int), point, volatilities, point, np.zeros(1))
        even = self.polished(self.polished(even, 3, ROUGH), 1)
        extra = even.points[0, _YIELD] - self.usual_yield
        least = max(LEAST_DIVIDEND, 2 * even.errors[0])
        is_plain = extra < least and even.misfits[0] < 2 * len(expiry.strikes)
        if not self.given.finds_cash or is_plain or len(expiry.strikes) < 3:
            return even
        cash = self.polished(self._best_of_each_period(even, max(extra, least)), 4)
        is_sudden = extra > 2 * abs(self.usual_yield) + 0.005 * self.span
        has_paid = extra > least and self.past.amounts.any()
        bonus = max(_SUDDEN * is_sudden, _HABIT * has_paid) if self.start else 0
        costs = cash.misfits + self._oddities(cash) + _ANY_CASH - bonus
        costs[cash.points[:, _CASH] * cash.counts < np.maximum(least, 2 * cash.errors)] = np.inf
        best = cash.at([costs.argmin()]) if costs.min() < even.misfits[0] else even
        # Other dates may fit about as well, with another forward.
        gaps = np.abs(cash.paid - best.paid)[costs < min(costs.min(), even.misfits[0]) + 2]
        return best._replace(errors=np.maximum(best.errors, gaps.max(initial=0) / 2))

    def _best_of_each_period(self, even: Trials, amount: float) -> Trials:
        """One dividend, or several every half year or quarter, with the last on a grid of dates."""
        periods = np.array([self.span, *(x for x in _PERIODS if x + 7 * _A_DAY < self.span)])
        waits = np.outer(periods, np.linspace(0.02, 0.98, _DATES_TRIED)).ravel()
        every = periods.repeat(_DATES_TRIED)
        usual = self.expiry.maturity - self._usual_dates(self.expiry.maturity - waits)
        is_near = (
            (np.abs(usual - waits) < every / _DATES_TRIED / 1.5) & (usual > 0) & (usual < every)
        )
        waits = np.where(is_near, usual, waits)
        counts = np.ceil((self.span - waits) / every).astype(int)
        terms = self.usual_yield, amount / counts, self.expiry.maturity - waits, 0, every
        points = np.column_stack(np.broadcast_arrays(*terms))
        trials = even.at([0] * len(counts))._replace(counts=counts, points=points)
        trials = self.polished(trials, 2, ROUGH, [_CASH])
        order = np.argsort(trials.misfits + self._oddities(trials))
        best = order[np.unique(counts[order] + 1j * every[order] * (counts[order] > 1), True)[1]]
        return trials.at(np.union1d(best, order[:2]))

    @property
    def _last_paid(self) -> tuple[float, float]:
        """The date of the last dividend and its share of the spot, or NaN if there was none."""
        paid = np.flatnonzero(self.past.amounts[0] > 0)
        if not (self.start and len(paid)):
            return np.nan, np.nan
        return self.past.times[0, paid[0]], self.past.amounts[0, paid[0]] / self.given.spot

    def _usual_dates(self, dates: np.ndarray) -> np.ndarray:
        """The nearest dates that are whole quarters after the last dividend."""
        last = self._last_paid[0]
        return last + np.maximum(np.round(4 * (dates - last)), 1) / 4

    def _oddities(self, trials: Trials) -> np.ndarray:
        """A cost for dividends whose date or size is unlike that of the one before them."""
        if np.isnan(self._last_paid[0]):
            return 0.5 * (trials.counts - 1)
        return _ODDITY * np.isinf(self._priors(trials)[1][:, [_CASH, _DATE]]).sum(axis=1)

    def payouts(self, counts: np.ndarray, points: np.ndarray) -> Payouts:
        """The past, followed by each scenario. Its dividends come latest first."""
        given, past, count = self.given, self.past, len(points)
        ends = np.append(past.ends, self.expiry.maturity)
        known = given.known.until(ends[-1])
        curves = [known.integral(x, ends[None]).repeat(count, 0) for x in known[1:3]]
        own, sign = (past.interest, -1) if given.finds_rates else (past.yields, 1)
        before = np.tile(np.append(0, own[0, : len(past.ends)]), (count, 1))
        found = np.column_stack([before[:, 1:], before[:, -1] + sign * points[:, _YIELD]])
        interest, yields = (found, curves[1]) if given.finds_rates else (curves[0], found)
        back = np.arange(counts.max())
        dates = np.clip(
            points[:, [_DATE]] - back * points[:, [_PERIOD]], self.start + 1e-6, ends[-1]
        )
        shares = (back < counts[:, None]) * (1 + (back == 0) * points[:, [_RAISE]])
        cash = given.spot * np.maximum(points[:, [_CASH]] * shares, 0)
        paid = (past if self.start else known) if given.finds_cash else known
        times, amounts = (x[:, paid.amounts[0] > 0].repeat(count, 0) for x in paid[3:])
        return Payouts(
            ends, interest, yields, np.hstack([dates, times]), np.hstack([cash, amounts])
        )

    def polished(
        self, trials: Trials, turns: int, grid: Grid = FINE, free: list | None = None
    ) -> Trials:
        """The trials after some steps of Gauss and Newton's method in the ``free`` terms."""
        free = free or [*range((1, 3, 5)[min(trials.counts.max(), 2)])]
        reaches = np.array([0.2, 0.2, self.span / _DATES_TRIED, 0.3, 0.05])
        for _ in range(turns):
            # The scenarios are the point, one for each free term, and a higher volatility.
            nudges = np.tile(
                [2e-4, 2e-4, min(2 * _A_DAY, self.span / 20), 0.02, 2 * _A_DAY],
                (len(trials.counts), 1),
            )
            nudges[trials.points[:, _DATE] > self.start + self.span / 2, _DATE] *= -1
            shifts = np.vstack([np.zeros(5), np.eye(5)[free], np.zeros(5)])
            points = (trials.points + shifts[:, None] * nudges).reshape(-1, 5)
            volatilities = np.tile(trials.volatilities, (len(shifts), 1, 1))
            volatilities[-1] *= 1.03
            misses = self._misses(np.tile(trials.counts, len(shifts)), points, volatilities, ROUGH)
            miss = misses[:, 0]
            if grid is not ROUGH:
                miss = self._misses(trials.counts, trials.points, volatilities[:1], grid)[:, 0]
            slopes = (misses[:, 1:-1] - misses[:, :1]) / nudges.T[free, :, None]
            vegas = np.maximum(misses[:, -1] - misses[:, 0], 3e-6 * self.given.spot) / 0.03
            # What no volatility can explain is the part of the two misses across their vegas.
            across = np.stack([vegas[1], -vegas[0]]) / np.hypot(*vegas) / self.expiry.noise
            residuals = (across * miss).sum(axis=0)
            weights = robust_weights(residuals)
            beliefs, doubts = self._priors(trials)
            jacobian = np.einsum("ktn,kftn->tnf", across * weights, slopes)
            jacobian = np.concatenate([jacobian, np.eye(5)[:, free] / doubts[..., None]], axis=1)
            residuals = np.hstack([residuals * weights, (trials.points - beliefs) / doubts])
            inverse = np.linalg.inv(jacobian.mT @ jacobian + np.diag(reaches[free] ** -2))
            step = -(inverse @ jacobian.mT @ residuals[..., None])[..., 0]
            step /= np.maximum(np.abs(step / reaches[free]).max(axis=1, keepdims=True), 1)
            points = trials.points.copy()
            points[:, free] += step
            points[:, _DATE] = np.clip(points[:, _DATE], self.start + 1e-6, self.expiry.maturity)
            terms = np.broadcast_arrays(1, trials.counts, 0, points[:, _CASH], 0)
            errors = np.sqrt(np.einsum("ft,tfg,gt->t", (x := np.array(terms)[free]), inverse, x))
            errors *= np.sqrt(np.maximum(np.median(residuals[:, :-5] ** 2, axis=1), 1))
            step = (points - trials.points)[:, free]
            miss = miss + np.einsum("kftn,tf->ktn", slopes, step)
            growth = np.clip(1 - (vegas * miss).sum(axis=0) / (vegas**2).sum(axis=0), 0.6, 1.5)
            residuals += (jacobian @ step[..., None])[..., 0]
            trials = Trials(trials.counts, points, trials.volatilities * growth, residuals, errors)
        return trials

    def _priors(self, trials: Trials) -> tuple[np.ndarray, np.ndarray]:
        """What each term is expected to be, and the doubt in that."""
        beliefs, doubts = trials.points.copy(), np.full(trials.points.shape, np.inf)
        is_cash, period = trials.counts > 0, np.where(trials.points[:, _PERIOD] > 0.375, 0.5, 0.25)
        beliefs[:, _YIELD] = is_cash * self.usual_yield
        beliefs[:, _RAISE], beliefs[:, _PERIOD] = 0, period
        known = 1 + 4 * min(self.start, 0.5)  # The past has shown the yield.
        doubts[:, _YIELD] = np.where(is_cash, DOUBT_IN_YIELD * self.span / known, np.inf)
        doubts[:, _RAISE] = np.where(trials.counts > 1, _DOUBT_IN_SIZE, 1e-6)
        doubts[trials.counts > 1, _PERIOD] = _DOUBT_IN_PERIOD
        size = self._last_paid[1]
        is_usual = is_cash & (np.abs(trials.points[:, _CASH] / size - 1) < 2 * _DOUBT_IN_SIZE)
        beliefs[is_usual, _CASH], doubts[is_usual, _CASH] = size, _DOUBT_IN_SIZE * size
        usual = self._usual_dates(trials.points[:, _DATE])
        is_usual = is_cash & (np.abs(usual - trials.points[:, _DATE]) < 2 * _DOUBT_IN_PERIOD)
        beliefs[is_usual, _DATE], doubts[is_usual, _DATE] = usual[is_usual], _DOUBT_IN_PERIOD
        return beliefs, doubts

    def _misses(
        self, counts: np.ndarray, points: np.ndarray, volatilities: np.ndarray, grid: Grid
    ) -> np.ndarray:
        """The model's prices less the quotes, by (kind, scenario, trial, strike)."""
        flat, payouts = volatilities.reshape(len(points), -1), self.payouts(counts, points)
        found = values(self.given.spot, payouts, self.expiry.strikes, flat, grid)
        return (found.american - self.expiry.prices[:, None]).reshape(2, *volatilities.shape)
