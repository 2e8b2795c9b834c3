"""Digitals, barriers and autocallables on a basket, smoothed over the assets' common shift.

As for one asset, the shift is drawn conditional on survival, and the path is weighted by that
chance (Glasserman and Staum 2001). A dividend at a date bends the level as a function of the shift.
So each level of the contract becomes a threshold for the shift, path by path.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.basket import Assets
from hestonjax.estimators.basket.estimator import BasketEstimator, Hedge
from hestonjax.estimators.basket.market import BasketMarket
from hestonjax.estimators.controls import Known
from hestonjax.estimators.corridor import with_rebate
from hestonjax.estimators.estimator import Terms, over_paths
from hestonjax.estimators.gaussian import FAR, Lognormal, across_paths, standardize
from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.estimators.survival import Masses, draw_inside, masses
from hestonjax.models.basket import CheckedBasket, combined
from hestonjax.products.autocallable import AutocallableContract
from hestonjax.products.barrier import CorridorContract
from hestonjax.products.european import DigitalContract
from hestonjax.products.product import sign_of
from hestonjax.sampling.normal import normal_cdf, normal_uniform
from hestonjax.support.elementary import safe_ratio
from hestonjax.support.records import pytree


class _Outlook(NamedTuple):
    """The level at a date, as a function of y = exp(shift). It is the least of the lines ``slopes``
    y - ``falls`` for a worst-of and otherwise the greatest, but never below 0."""

    slopes: Array
    falls: Array
    law: Lognormal
    uniform: Array
    """The one that would give the shift that was drawn."""

    @classmethod
    def of(cls, basket: CheckedBasket, assets: Assets) -> "_Outlook":
        zeros = jnp.zeros_like(assets.shift)
        slopes = basket.weighted(assets.with_shift(zeros).before_fall)
        if assets.cash is None:
            lines = combined(basket.combine, slopes)[None], zeros[None]
        else:
            lines = slopes, jnp.broadcast_to(basket.weighted(assets.cash.due), slopes.shape)
            lines = _partial_sums(*lines) if basket.combine == "sum" else lines
        uniform = normal_uniform(standardize(assets.shift, assets.shift_variance))
        return cls(*lines, Lognormal(zeros, assets.shift_variance), uniform)

    @classmethod
    def empty(cls, market: BasketMarket, zeros: Array) -> "_Outlook":
        count = 1 if market.assets.timeline.falls is None else len(market.basket.assets)
        lines = jnp.zeros((count, len(zeros)), zeros.dtype)
        return cls(lines, lines, Lognormal(zeros, zeros), zeros)

    def shift_to(self, level: Array, basket: CheckedBasket) -> Array:
        """The shift above which the basket is above this ``level``, which may be an array."""
        slopes, falls = (jnp.expand_dims(x, range(level.ndim)) for x in self[:2])
        needed = level[..., None, None] + falls
        is_finite = (slopes > 0) & (needed > 0)
        logs = jnp.log(jnp.where(is_finite, needed, 1) / jnp.where(is_finite, slopes, 1))
        logs = jnp.where(is_finite, logs, jnp.where(slopes > 0, -FAR, FAR))
        return logs.max(axis=-2) if basket.combine == "worst" else logs.min(axis=-2)

    def below(self, level: Array, basket: CheckedBasket) -> Masses:
        """Inside means strictly below. Even an absorbed level is not below 0."""
        return masses(-2 * FAR, jnp.where(level > 0, self.shift_to(level, basket), -FAR), self.law)

    def draw(self, chances: Masses) -> Array:
        return draw_inside(self.law, chances, self.uniform)

    def level_at(self, shift: Array, basket: CheckedBasket) -> Array:
        lines = self.slopes * jnp.exp(shift)[None] - self.falls
        level = lines.min(axis=0) if basket.combine == "worst" else lines.max(axis=0)
        return jnp.where(level > 0, level, 0)


def _partial_sums(slopes: Array, falls: Array) -> tuple[Array, Array]:
    """A line for each asset: the sum of all that can pay their dividends if it can pay its own."""
    need = jnp.where(slopes > 0, safe_ratio(falls, slopes), jnp.inf)
    can_pay = need[None] <= need[:, None]
    return tuple(jnp.where(can_pay, x[None], 0).sum(axis=1) for x in (slopes, falls))  # type: ignore[return-value]


class _Smoothed(BasketEstimator[Terms]):
    smoothness = Smoothness.DIFFERENCED_JUMP

    def bump_scales(self, market: BasketMarket) -> Array:
        """Near a level that is watched, a price bends on the scale of the first leg."""
        first = jax.vmap(Market.first_deviation)(market.assets)
        return jnp.minimum(super().bump_scales(market), 2 * first)

    def rare_delta(self, market: BasketMarket, bumps: Array) -> tuple[Array, Array]:
        if Hedge.serves(self.contract):
            return super().rare_delta(market, bumps)
        width = market.assets.spot * jax.vmap(Market.smoothing_deviation)(market.assets)
        return safe_ratio(jnp.ones_like(width), width), jnp.maximum(width, bumps)

    def known(self, market: Any) -> Known:
        return Known(magnitude=1.0, rare=market.rare_unit())


@pytree
class DigitalOnBasket(_Smoothed[DigitalContract]):
    date_capacity = None

    def start(self, market: Any, zeros: Array) -> _Outlook:
        return _Outlook.empty(market, zeros)

    def observe(self, market: Any, state: _Outlook, view: Any, index: Array) -> _Outlook:
        return _Outlook.of(market.basket, view.free)

    def samples(self, market: Any, state: _Outlook, records: None) -> tuple[Array, ...]:
        terms = self.contract
        variance = state.law.against(terms.strike).variance
        z = standardize(state.shift_to(terms.strike, market.basket), variance)
        return (normal_cdf(-sign_of(terms.is_call) * z),)


class _Survivor(NamedTuple):
    """``knocks`` sums the worth at the last date of 1 paid at the knock, by its chance. Beside its
    own level it has the one that was not steered, and the totals of the ``Hedge``."""

    shift: Array
    weight: Array
    knocks: Array
    level: Array
    free_level: Array
    totals: Array


@pytree
class CorridorOnBasket(_Smoothed[CorridorContract]):
    """A knock-in is the option less its knock-out."""

    has_own_paths = True

    def start(self, market: Any, zeros: Array) -> _Survivor:
        each = jnp.zeros((len(market.basket.assets), len(zeros)), zeros.dtype)
        return _Survivor(zeros, zeros + 1, zeros, zeros, zeros, each)

    def observe(self, market: Any, state: _Survivor, view: Any, index: Array) -> _Survivor:
        terms, basket = self.contract, market.basket
        outlook = _Outlook.of(basket, view.own)
        low, high = (
            far + 0 * state.shift if level is None else outlook.shift_to(level, basket)
            for level, far in ((terms.lower, -2 * FAR), (terms.upper, 2 * FAR))
        )
        shift = outlook.draw(chances := masses(low, high, outlook.law))
        return _Survivor(
            shift,
            state.weight * chances.inside,
            state.knocks + state.weight * (1 - chances.inside) * market.carries[index],
            outlook.level_at(shift, basket),
            basket.level(view.free.spots),
            market.totals(view.free, index),
        )

    def steered(self, state: _Survivor, assets: Assets) -> Assets:
        return assets.with_shift(state.shift)

    def samples(self, market: Any, state: _Survivor, records: None) -> tuple[Array, ...]:
        terms = self.contract
        paid = over_paths(lambda x: x[0] * terms.without_barriers(x[1]))(
            (state.weight, state.level)
        )
        if terms.knocks_in:
            paid = over_paths(terms.without_barriers)(state.free_level) - paid
        paid = with_rebate(terms, paid, state.knocks, state.weight)
        return Hedge(terms, market).samples(paid, state.totals) if Hedge.serves(terms) else (paid,)

    def known(self, market: Any) -> Known:
        is_option = Hedge.serves(self.contract)
        return Hedge(self.contract, market).known() if is_option else super().known(market)


class _Alive(NamedTuple):
    """A path drawn so as not to be called, its chance, and its chance and outlook a date before."""

    shift: Array
    weight: Array
    paid: Array
    last_weight: Array
    outlook: _Outlook


@pytree
class AutocallableOnBasket(_Smoothed[AutocallableContract]):
    has_own_paths = True

    def start(self, market: Any, zeros: Array) -> _Alive:
        return _Alive(zeros, zeros + 1, zeros, zeros + 1, _Outlook.empty(market, zeros))

    def observe(self, market: Any, state: _Alive, view: Any, index: Array) -> _Alive:
        outlook = _Outlook.of(market.basket, view.own)
        chances = outlook.below(self.contract.trigger[index], market.basket)
        amount = self.contract.redemption(index) * market.carries[index]
        paid = state.paid + state.weight * (1 - chances.inside) * amount
        return _Alive(
            outlook.draw(chances), state.weight * chances.inside, paid, state.weight, outlook
        )

    def steered(self, state: _Alive, assets: Assets) -> Assets:
        return assets.with_shift(state.shift)

    def samples(self, market: Any, state: _Alive, records: None) -> tuple[Array, ...]:
        terms, outlook = self.contract, state.outlook
        is_lower = terms.protection < terms.trigger[-1]
        chances = outlook.below(
            jnp.where(is_lower, terms.protection, terms.trigger[-1]), market.basket
        )
        exposed = state.last_weight * chances.inside
        level = outlook.level_at(outlook.draw(chances), market.basket)
        strike, shares = across_paths(terms.strike, exposed * level)
        return (
            across_paths(terms.strike, state.paid + state.weight - exposed)[1] + shares / strike,
        )
