"""A book: some estimators that share one set of paths, with all that needs no paths."""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.component import Property
from hestonjax.estimators.ahead import Ahead
from hestonjax.estimators.basket_market import BasketMarket
from hestonjax.estimators.bonds import with_bonds
from hestonjax.estimators.controls import Known
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.market import Market
from hestonjax.estimators.unhedged import unhedged_worth
from hestonjax.models.basket import CheckedBasket
from hestonjax.models.basket_steps import steps_per_year_for
from hestonjax.models.basket_timeline import timeline_of
from hestonjax.models.forward_variance import mean_today, vix_square
from hestonjax.models.heston import Model
from hestonjax.models.rate_curves import short_rate_of
from hestonjax.models.rough import hurst_of
from hestonjax.models.timeline import Timeline, discount_to
from hestonjax.pricing.stacks import Holding, each, is_lone, settings_of
from hestonjax.products.vix import VixContract
from hestonjax.simulation.request import Request
from hestonjax.support.records import Static


class Book(NamedTuple):
    """Estimators with everything about them that does not depend on the paths."""

    holdings: tuple[Holding, ...]
    markets: tuple[Market, ...]
    timeline: Timeline
    model: Any
    is_bumped: Static = Static(False)
    """True if bumps have moved the markets' spots away from the model's."""


def open_book(
    model: Model | CheckedBasket, holdings: tuple[Holding, ...], request: Request
) -> Book:
    """The ``request`` gives only the size of the run."""
    n_paths = request.n_paths

    def market(estimator: Estimator) -> Any:
        if isinstance(model, CheckedBasket):
            return BasketMarket.of(model, estimator.dates, estimator.n_real, n_paths)
        return Market.of(
            model, estimator.dates, estimator.n_real, estimator.sees_breakpoints, n_paths
        )

    n_real = settings_of(holdings[0]).n_real if is_lone(holdings) else None  # No other has room.
    schedules = [holding.dates for holding in holdings]
    timeline, found = timeline_of(model, schedules, n_real), {}
    if isinstance(model, CheckedBasket):
        times = jnp.cumsum(timeline.steps.dt[:, 0])
        substeps = steps_per_year_for(*lax.stop_gradient((model, times, n_paths)), request.gain)
        timeline = timeline._replace(substeps=substeps.astype(times.dtype))
        if any(settings_of(holding).fixes_normals for holding in holdings):
            timeline = timeline._replace(ends_at_a_dividend=None)  # It steers all assets at once.
    else:
        found = _markets_together(model, holdings, n_paths)
    markets = (found[at] if at in found else each(h, market) for at, h in enumerate(holdings))
    markets = (_with_payments(model, *pair) for pair in zip(holdings, markets, strict=True))
    return Book(holdings, tuple(markets), timeline, model)


def _with_payments(model: Any, holding: Holding, market: Any) -> Any:
    """The market with any lags, any bonds, and any means of the variance to come."""

    def of_one(estimator: Any, market: Any) -> Any:
        if terms := estimator.contract.settlement:
            market = market.with_lags(terms.lags, partial(discount_to, model))
        if estimator.contract.reads_vix:
            market = market._replace(vix=vix_square(model, estimator.dates))
        if isinstance(estimator.contract, VixContract):
            mean = mean_today(model, estimator.dates[0], market.vix.at(0))
            market = market._replace(mean_vix_square=mean)
        if is_summarised:
            market = market._replace(ahead=Ahead.of(market))
        return with_bonds(market, model, estimator)

    contract = settings_of(holding).contract
    is_summarised = settings_of(holding).trains and hurst_of(model) is not None
    asks = contract.reads_rates or contract.reads_vix or is_summarised
    is_plain = not (contract.settlement or asks or short_rate_of(model))
    return market if is_plain else each(holding, of_one, market)


def _markets_together(model: Model, holdings: tuple, n_paths: Array) -> dict[int, Market]:
    """The holdings' markets by place. One padded batch compiles far sooner than each apart."""
    plain = {
        at: h
        for at, h in enumerate(holdings)
        if isinstance(h, Estimator) and not h.sees_breakpoints
    }
    if len(plain) < 2:
        return {}
    longest = max(len(h.dates) for h in plain.values())
    schedules = jnp.stack(
        [jnp.pad(h.dates, (0, longest - len(h.dates)), "edge") for h in plain.values()]
    )
    every = jax.vmap(lambda dates: Market.of(model, dates, None, False, n_paths))(schedules)
    return {
        at: jax.tree.map(itemgetter(row), every).up_to(len(h.dates), h.n_real is None)
        for row, (at, h) in enumerate(plain.items())
    }


def discounted_known(book: Book) -> tuple[list[list[Array]], list[Known]]:
    """Each holding's discounted amounts, and then the rest of what is known without paths."""

    def parts(estimator: Estimator, market: Market) -> tuple[list[Array], Known]:
        known = estimator.known(market)
        if (jumps := market.tails.jumps) is not None:
            known = known._replace(jumps=jumps.number[-1] * market.tails.n_paths)
        if Property.FIXED_CARRY not in estimator.has:
            lacked = unhedged_worth(estimator.contract, market) * market.tails.n_paths
            known = known._replace(rare=known.rare + lacked)
        amounts = [estimator.discount(market) * amount for amount in known.amounts]
        if terms := estimator.contract.settlement:
            owed = terms.owed.worth(partial(discount_to, book.model))
            amounts[0] = jnp.add(*jnp.broadcast_arrays(amounts[0], owed))
        return amounts, known

    both = [each(h, parts, market) for h, market in zip(book.holdings, book.markets, strict=True)]
    return [amounts for amounts, _ in both], [known for _, known in both]
