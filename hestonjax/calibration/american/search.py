"""The dividends through all the expiries of an American chain, and the rate if that is unknown."""

from typing import NamedTuple

import numpy as np

from hestonjax.calibration.american.expiries import Expiry, spread_out
from hestonjax.calibration.american.intervals import (
    DOUBT_IN_YIELD,
    LEAST_DIVIDEND,
    Given,
    Interval,
    Trials,
)
from hestonjax.calibration.american.lattice import Payouts
from hestonjax.calibration.chain import Chain, filled
from hestonjax.calibration.parity import pairs_of
from hestonjax.models.dividends import Payments


class Finding(NamedTuple):
    """One scenario through all the expiries, and the best trial of each."""

    payouts: Payouts
    trials: list[Trials]

    @property
    def residuals(self) -> np.ndarray:
        """Those of the trials, and of a belief: no yield is below 0, or is paid beside cash."""
        ends, yields = self.payouts.ends, self.payouts.yields[0]
        odd = yields if self.payouts.amounts.any() else np.minimum(yields, 0)
        odd = odd / (DOUBT_IN_YIELD * ends + LEAST_DIVIDEND / 2) / len(ends) ** 0.5
        return np.concatenate([*(x.residuals[0] for x in self.trials), odd])


class Search(NamedTuple):
    """The expiries that have American calls and puts, in order, and what is known of the stock."""

    given: Given
    expiries: list[Expiry]

    @classmethod
    def of(cls, chain: Chain, rough: Chain, spot: float, cash: Payments | None) -> "Search":
        """``rough`` has the curves that the prices would give if they were European.

        Where the rate and the yield are both given, no expiry is left to search.
        """
        ends, curves = np.unique(chain.maturity), rough.with_zero_rates()
        own = curves if chain.forward is not None and cash is None else chain.with_zero_rates()
        interest, yields = (
            ends * chain.medians(filled(x))[None] for x in (curves.rate, own.dividend)
        )
        paid = np.array([cash.times, cash.amounts])[:, None] if cash else np.zeros((2, 1, 0))
        is_paid_known = chain.dividend is not None or cash is not None
        known = Payouts(ends, interest, yields, *paid)
        given = Given(spot, known, is_paid_known and not chain.has_a_rate, not is_paid_known)
        if chain.has_a_rate and chain.dividend is not None:
            return cls(given, [])
        pairs = pairs_of(chain.at(filled(chain.is_american)))
        return cls(given, [Expiry.of(x, spot) for x in pairs if len(x.strike)])

    def run(self, earlier: Finding | None = None) -> Finding:
        """An ``earlier`` finding gives each expiry its number of dividends, and a start."""
        past, trials = self.given.known._replace(ends=np.zeros(0)), list[Trials]()
        for number, expiry in enumerate(self.expiries):
            smile = trials[-1].volatilities if trials else None
            interval = Interval(self.given, expiry.after(smile), past)
            own = interval.polished(earlier.trials[number], 2) if earlier else interval.best()
            trials.append(own)
            past = interval.payouts(own.counts, own.points)
        return Finding(past, trials)

    def at_rate(self, rate: float) -> "Search":
        known = self.given.known._replace(interest=rate * self.given.known.ends[None])
        return self._replace(given=self.given._replace(known=known))

    def with_best_rate(self) -> tuple[Finding, float, float]:
        """Also the one rate for all expiries, and its error.

        Over a long time, a wrong rate and wrong dividends can hide each other. So the early
        expiries go first, from the rate at which the forward grows until a dividend.
        """
        rate = max(np.log(x.forward / self.given.spot) / (x.maturity + 0.02) for x in self.expiries)
        early = [x for x in self.expiries if x.maturity < 0.55]
        if 1 < len(early) < len(self.expiries):
            few = [early[at] for at in spread_out(len(early), 6)]
            rate = self._replace(expiries=few)._improved(rate)[1]
        return self._improved(rate)

    def _improved(self, rate: float) -> tuple[Finding, float, float]:
        """The rate by Gauss and Newton's method, with the dividends found anew at each turn."""
        for _ in range(5):
            found = self.at_rate(rate).run()
            before, after = (self.at_rate(rate + x).run(found).residuals for x in (-0.002, 0.002))
            slopes = (after - before) / 0.004
            information = slopes @ slopes + 1
            step = np.clip(-slopes @ (before + after) / 2 / information, -0.03, 0.03)
            rate = np.clip(rate + step, -0.05, 0.6)
            if abs(step) < 0.0015:
                break
        return self.at_rate(rate).run(found), rate, information**-0.5
