"""Runs several estimators along one set of paths, and gives each path's discounted payoffs."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.leg import Leg, Move
from hestonjax.dynamics.registry import dynamics_of
from hestonjax.estimators.basket.market import BasketMarket
from hestonjax.estimators.controls import Known
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.market import Market
from hestonjax.models.basket import CheckedBasket
from hestonjax.models.basket_timeline import basket_timeline
from hestonjax.models.dividends import dividends_of
from hestonjax.models.heston import Model
from hestonjax.models.timeline import Timeline, build_timeline
from hestonjax.pricing.basket_book import basket_samples
from hestonjax.pricing.folds import AnyFold, fold_of
from hestonjax.pricing.probes import with_probes
from hestonjax.pricing.stacks import Holding, changed, each, is_lone, settings_of
from hestonjax.sampling.uniforms import Stream
from hestonjax.schemes.step import Scheme, Transition
from hestonjax.simulation.walk import scan_steps, walk


class Book(NamedTuple):
    """Estimators with everything about them that does not depend on the paths."""

    holdings: tuple[Holding, ...]
    markets: tuple[Market, ...]
    timeline: Timeline
    model: Any
    spot: Array | None
    """That of all the markets, unless bumps have moved them apart."""


def open_book(model: Model | CheckedBasket, holdings: tuple[Holding, ...], n_paths: Array) -> Book:
    def market(estimator: Estimator) -> Any:
        if isinstance(model, CheckedBasket):
            return BasketMarket.of(model, estimator.dates, estimator.n_real, n_paths)
        return Market.of(
            model, estimator.dates, estimator.n_real, estimator.sees_breakpoints, n_paths
        )

    n_real = settings_of(holdings[0]).n_real if is_lone(holdings) else None  # No other has room.
    schedules = [holding.dates for holding in holdings]
    if isinstance(model, CheckedBasket):
        timeline, found = basket_timeline(model, schedules, n_real), {}
    else:
        timeline = build_timeline(model, schedules, n_real=n_real)
        found = _markets_together(model, holdings, n_paths)
    markets = (found[at] if at in found else each(h, market) for at, h in enumerate(holdings))
    return Book(
        holdings,
        tuple(markets),
        timeline,
        model,
        None if isinstance(model, CheckedBasket) else model.spot,
    )


def _markets_together(model: Model, holdings: tuple, n_paths: Array) -> dict[int, Market]:
    """By their places. One batch, padded to one length, compiles far sooner than each apart."""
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
    """Each holding's amounts, and then the rest."""

    def parts(estimator: Estimator, market: Market) -> tuple[list[Array], Known]:
        known = estimator.known(market)
        if (jumps := market.tails.jumps) is not None:
            known = known._replace(jumps=jumps.number[-1] * market.tails.n_paths)
        return [market.discount * amount for amount in known.amounts], known

    both = [each(h, parts, market) for h, market in zip(book.holdings, book.markets, strict=True)]
    return [amounts for amounts, _ in both], [known for _, known in both]


def discounted_samples(book: Book, scheme: Scheme, stream: Stream) -> list[tuple[Array, ...]]:
    """For each holding."""
    opened = (changed(h, _opened, m) for h, m in zip(book.holdings, book.markets, strict=True))
    book = book._replace(holdings=tuple(opened))
    if isinstance(book.model, CheckedBasket):
        return basket_samples(book.model, book.timeline, book.holdings, book.markets, stream)
    timeline, reads_spot = book.timeline, dynamics_of(book.model).reads_spot
    paths = _Paths(book, scheme, stream if timeline.jumps is None else with_probes(stream))
    first: Any = book.holdings[0]
    is_alone = is_lone(book.holdings) and len(first.parts) == 1
    if is_alone and len(timeline.steps.dt) == fold_of(first, book.markets[0], reads_spot).n_legs:
        run: Callable[[AnyFold, Array], tuple[Any, Any]] = paths.at_every_step
    elif is_alone:
        run = paths.between_dates
    elif reads_spot and not _have_one_spot(book):
        # An estimator may steer the spot, so only the variance is shared.
        run = partial(paths.between_dates, transitions=paths.transitions())
    else:
        run = partial(paths.from_totals, totals=paths.totals())

    def of_part(estimator: Estimator, market: Market, positions: Array) -> tuple[Array, ...]:
        fold = fold_of(estimator, market, reads_spot)
        if fold.sees_breakpoints:
            changes = jnp.minimum(timeline.changes, positions[-1])
            positions = jnp.sort(jnp.concatenate([positions, changes]))
        return fold.samples(*run(fold, positions))

    def samples(estimator: Estimator, market: Market, positions: Array) -> tuple[Array, ...]:
        parts = zip(*(of_part(part, market, positions) for part in estimator.parts), strict=True)
        found = [sum(others, first) for first, *others in parts]
        if len(estimator.parts) > 1 and (timeline.jumps or market.timeline.falls):
            found[-1] /= len(estimator.parts)  # The likelihood ratio less 1.
        return tuple(found)

    holdings = zip(book.holdings, book.markets, timeline.positions, strict=True)
    return [each(holding, samples, market, positions) for holding, market, positions in holdings]


def _opened(estimator: Estimator, market: Market) -> Estimator:
    return estimator.opened(market)


def _have_one_spot(book: Book) -> bool:
    """Whether nothing moves it before the end, as for a surface of Europeans."""
    estimators = list(map(settings_of, book.holdings))
    is_one_leg = all(x.dates.shape[-1] == 1 and not x.sees_breakpoints for x in estimators)
    return is_one_leg and book.spot is not None and dividends_of(book.model) is None


class _Paths(NamedTuple):
    """The ways to fold a block of paths. ``positions`` has the step that ends each of the legs."""

    book: Book
    scheme: Scheme
    stream: Stream

    def at_every_step(self, fold: AnyFold, positions: Array) -> tuple[Any, Any]:
        def observe(carry: Any, leg: Leg, _: Move, index: Array) -> tuple[Any, Any]:
            return fold.observe(carry, leg, index)

        return self._walk(observe, fold.spot, fold.start(self._empty.drift))

    def between_dates(
        self, fold: AnyFold, positions: Array, transitions: Transition | None = None
    ) -> tuple[Any, Any]:
        def spot(both: tuple[Leg, Any]) -> Array:
            return fold.spot(both[1]) * jnp.exp(both[0].log_return)

        def advance(both: tuple[Leg, Any], leg: Leg, move: Move, position: Array) -> tuple:
            since, carry = self._joined(both[0], leg, move), both[1]
            index = jnp.minimum((positions < position).sum(dtype=jnp.int32), len(positions) - 1)
            later, record = fold.observe(carry, since, index)
            if_a_date = partial(lax.select, positions[index] == position)
            return jax.tree.map(if_a_date, (self._empty, later), (since, carry)), record

        start = self._empty, fold.start(self._empty.drift)
        (_, carry), records = self._walk(advance, spot, start, transitions)
        return carry, jax.tree.map(lambda field: field[positions], records)

    def from_totals(self, fold: AnyFold, positions: Array, totals: Leg) -> tuple[Any, Any]:
        """Each estimator reads its own dates alone, so the work is linear in the book."""
        legs = jax.tree.map(lambda field: field[positions], totals).between()
        inputs = (legs, jnp.arange(len(positions), dtype=jnp.int32))
        start = fold.start(self._empty.drift)
        return scan_steps(lambda carry, at: fold.observe(carry, *at), start, inputs)

    def totals(self) -> Leg:
        """From time 0 to the end of each step."""

        def add(total: Leg, leg: Leg, move: Move, _: Array) -> tuple[Leg, Leg]:
            return (self._joined(total, leg, move),) * 2

        today: Any = self.book.spot
        return self._walk(add, lambda x: today * jnp.exp(x.log_return), self._empty)[1]

    def transitions(self) -> Transition:
        given = self.scheme, self.stream, self.book.timeline, self.book.model.v0
        return walk(*given, lambda _, move, __: (None, move.transition), None)[1]

    @property
    def _empty(self) -> Leg:
        timeline = self.book.timeline
        zeros = jnp.zeros(self.stream.paths.shape, timeline.rate.dtype)
        return Leg.empty(zeros, timeline.jumps is not None)

    def _joined(self, earlier: Leg, leg: Leg, move: Move) -> Leg:
        if dynamics_of(self.book.model).reads_spot:
            earlier = earlier.settled(move.may_read_spot)
        return earlier.then(leg, move.step.dt > 0)

    def _walk(
        self, observe: Callable, spot: Callable[[Any], Array], start: Any, transitions: Any = None
    ) -> tuple[Any, Any]:
        """Scans ``observe(state, leg, move, position)``. ``spot`` reads a state."""
        model, timeline = self.book.model, self.book.timeline

        def advance(both: tuple, move: Move, position: Array) -> tuple[tuple, Any]:
            state, held = both
            move = move.holding(held, lambda: spot(state))
            leg = dynamics_of(model).next_leg(model, move, lambda: spot(state))
            state, record = observe(state, leg, move, position)
            return (state, move.leverage), record

        first = start, timeline.readings and self._empty.drift + 1
        given = self.scheme, self.stream, timeline, model.v0
        (state, _), records = walk(*given, advance, first, transitions)
        return state, records
