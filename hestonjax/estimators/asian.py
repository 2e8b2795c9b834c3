"""Averages, with the geometric one as a control for the arithmetic (Kemna and Vorst 1990)."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.controls import Control, Known, forward_control, parity
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.gaussian import Lognormal, black, log_level, standardize
from hestonjax.estimators.market import Market
from hestonjax.fourier.geometric import GeometricAverage, geometric_average, seasoned_level
from hestonjax.products.asian import AsianContract, Seasoning
from hestonjax.sampling.normal import normal_cdf
from hestonjax.support.elementary import mean_decay, safe_ratio, safe_sqrt
from hestonjax.support.records import pytree

# A far better control costs a Fourier integral for each fixing, and each runs over all the fixings.
_MOST_FIXINGS_FOR_THE_EVENT = 6


class _Running(NamedTuple):
    """The first leg's noise scales every later fixing, so it is left out and integrated over."""

    log_return: Array
    total: Array
    log_total: Array
    first_variance: Array


@pytree
class GeometricAsian(Estimator[AsianContract]):
    """The log of the average is Gaussian given the variance path."""

    def start(self, market: Market, path: PathState) -> Lognormal:
        return Lognormal(path.zeros, path.zeros)

    def observe(self, market: Market, state: Lognormal, path: PathState, index: Array) -> Lognormal:
        to_come = self.contract.n_dates - index.astype(self.dates.dtype)
        return state.plus(path.leg, to_come / self.contract.count)

    def samples(self, market: Market, state: Lognormal, records: None) -> tuple[Array, ...]:
        terms = self.contract
        level = seasoned_level(market.spot, terms.past, terms.count)
        return _put_and_forward(terms.strike, level, state)

    def known(self, market: Market) -> Known:
        terms = self.contract
        mean = average_without_dividends(market, terms.past).mean
        variance = _log_variance(market) * (terms.n_dates / terms.count) ** 2
        spread = market.tails.spread(exposure=_exposure(market, variance))
        control = forward_control(terms.is_call, mean, terms.strike, variance, spread, market.tails)
        rare = market.rare_option(mean, terms.strike, variance)
        return Known(parity(terms.is_call, mean, terms.strike), (control,), rare=rare)


@pytree
class ArithmeticAsian(Estimator[AsianContract]):
    inverts_a_transform = True

    @property
    def date_capacity(self) -> int | None:
        return super().date_capacity if len(self.dates) > _MOST_FIXINGS_FOR_THE_EVENT else None

    @property
    def shared_capacity(self) -> int:
        return self._size_class

    def _unseasoned(self, past: Seasoning) -> tuple["ArithmeticAsian", Array | float]:
        """The option is a share of one on the fixings to come, at another strike."""
        terms = self.contract
        strike = (terms.count * terms.strike - past.total) / terms.n_dates
        fresh = ArithmeticAsian(replace(terms, strike=strike, past=None))
        return fresh, terms.n_dates / terms.count

    def start(self, market: Market, path: PathState) -> _Running:
        return _Running(*[path.zeros] * 4)

    def observe(self, market: Market, state: _Running, path: PathState, index: Array) -> _Running:
        leg, first = path.leg, index == (self.dates[0] == 0).astype(index.dtype)
        log_return = state.log_return + leg.drift + jnp.where(first, 0, leg.noise)
        return _Running(
            log_return,
            state.total + jnp.where(self.dates[index] > 0, jnp.exp(log_return), 0),
            state.log_total + log_return,
            jnp.where(first, leg.noise_variance, state.first_variance),
        )

    def samples(self, market: Market, state: _Running, records: None) -> tuple[Array, ...]:
        terms = self.contract
        if terms.past is not None:
            fresh, share = self._unseasoned(terms.past)
            return tuple(share * x for x in fresh.samples(market, state, records))
        count, starts_today = terms.n_dates, self.dates[0] == 0
        today = jnp.where(starts_today, market.spot / count, 0)
        later = Lognormal(jnp.log(jnp.maximum(state.total, 1e-18) / count), state.first_variance)
        put, forward = _put_and_forward(terms.strike - today, market.spot, later)
        exposure = 1 - starts_today.astype(today.dtype) / count
        geometric = Lognormal(state.log_total / count, exposure**2 * state.first_variance)
        geometric_put, geometric_forward = _put_and_forward(terms.strike, market.spot, geometric)
        if len(self.dates) > _MOST_FIXINGS_FOR_THE_EVENT:
            return put, geometric_put, forward + today - geometric_forward
        # The gap between the averages where the geometric put pays, over the first leg's noise.
        law, first_variance = geometric.against(terms.strike), later.against(terms.strike).variance
        room = log_level(terms.strike, market.spot)[..., None] - law.mean

        def chance(tilt: Array | float) -> Array:
            return normal_cdf(standardize(room - tilt, law.variance + _blur(market)))

        arithmetic = today * chance(0.0) + forward * chance(exposure * first_variance)
        return put, geometric_put, arithmetic - geometric_forward * chance(law.variance)

    def known(self, market: Market) -> Known:
        terms = self.contract
        if terms.past is not None:
            fresh, share = self._unseasoned(terms.past)
            known = fresh.known(market)
            return known.with_amounts([share * amount for amount in known.amounts])
        geometric, tails = average_without_dividends(market, None), market.tails
        exposure = _exposure(market, _log_variance(market))
        forward = market.forwards.mean(where=market.timeline.is_real(market.positions))
        trust = tails.trust(tails.spread(exposure=safe_sqrt(exposure), whole=True))
        guess, is_call = self._guess(market, forward), 1.0 * terms.is_call
        if len(self.dates) > _MOST_FIXINGS_FOR_THE_EVENT:
            put = geometric.option(terms.strike, False)
            gap = Control(forward - geometric.mean, jnp.minimum(guess, trust), 0.0, trust, is_call)
        else:
            put, mean = geometric.put_and_gap(
                terms.strike, market.forwards, market.positions, _blur(market)
            )
            gap = Control(mean, trust, 0.0, trust, is_call * guess)
        controls = (Control(put, -1.0, -2.0, 0.0, -guess * is_call), gap)
        offset = parity(terms.is_call, forward, terms.strike)
        # In the money, the controls leave only the paths whose averages straddle the strike.
        depth = (1 - 2 * is_call) * log_level(terms.strike, forward)
        is_deep = normal_cdf(2 * standardize(depth, market.mean_integrals[-1]) - 1)
        gaps = (1.4 * (forward - geometric.mean), _unevenness(market) * (forward - geometric.mean))
        usual, large = (jnp.minimum(x, jnp.maximum(terms.strike, 0) / 2) for x in gaps)
        rare = jnp.maximum(jnp.abs(is_call - guess) * usual, is_deep * large)
        return Known(offset, controls, (guess + 0.5) * forward, rare)

    def _guess(self, market: Market, forward: Array) -> Array:
        """About the chance that the put pays on the paths where the two averages differ most.

        Leverage makes those the falling ones. The constants are a rough fit to regressions on
        simulated paths, for rho from -0.9 to 0.6.
        """
        leverage = -market.tails.rho_sigma[-1] * mean_decay(market.tails.kappa[-1] / 2)
        gap = 0.6 * log_level(self.contract.strike, forward) + 1.8 * leverage
        return normal_cdf(standardize(gap, market.mean_integrals[-1]) - 0.9)


def average_without_dividends(market: Market, past: Seasoning | None) -> GeometricAverage:
    return geometric_average(market.spot, market.v0, market.timeline, market.positions, past)


def _exposure(market: Market, variance: Array) -> Array:
    """The share of the spot's noise that has this variance."""
    return safe_sqrt(safe_ratio(variance, market.mean_integrals[-1]))


def _log_variance(market: Market) -> Array:
    """The variance of the geometric average's log. A leg counts by the share of fixings to come."""
    count = (market.last + 1).astype(market.spot.dtype)
    shares = 1 - np.arange(len(market.positions), dtype=count.dtype) / count
    return (shares**2 * jnp.diff(market.mean_integrals, prepend=0.0)).sum()


def _unevenness(market: Market) -> Array:
    """About E[I^2] / E[I]^2 for the integrated variance I, which the averages' gap follows."""
    tails = market.tails
    unpulled = safe_ratio(tails.sigma_squared[-1] * tails.time[-1], 3 * market.mean_integrals[-1])
    return 1 + unpulled * mean_decay(tails.kappa[-1])


def _blur(market: Market) -> Array:
    """Keeps the control smooth where the spot has no noise of its own."""
    return _log_variance(market) / 400 + 1e-10


def _put_and_forward(strike: Array, spot: Array, law: Lognormal) -> tuple[Array, Array]:
    return black(False, strike, spot, law), spot * jnp.exp(law.against(strike).log_growth)
