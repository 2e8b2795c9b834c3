"""The plain payoff, with what makes it right where it jumps, or grows into a heavy tail."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.differences import Crossing, Shift, across_jumps
from hestonjax.dynamics.component import Property
from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.controls import Known
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.market import Market
from hestonjax.estimators.own.growth import HEAVY_TAIL, Growth, growth_of, holdings
from hestonjax.estimators.own.scales import Scales, places_of, scales_of, step_along
from hestonjax.estimators.own.trial_paths import Fields, Payoff, mean_path
from hestonjax.estimators.plain import Plain
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.models.dividends import are_paid_by
from hestonjax.products.product import Continuity, Contract
from hestonjax.products.traced import TracedContract
from hestonjax.support.checks import nan_unless
from hestonjax.support.loops import entry
from hestonjax.support.records import STATIC, pytree

# A difference of two differences needs far more room than one of two slopes.
_WIDER_BUMPS, _WIDEST_ROOM = 40, 10.0
# The bias is a third of what a second width shows. It is more if a jump is too near for both.
_BIAS_FACTOR = 1.5


class Seen(NamedTuple):
    """By asset, at a date: the fields, what the spot lacks of a known mean, such as any cash
    dividends so far grown at the carry, and, if that is known, whether the spot has jumped."""

    fields: Fields
    dividends: Array | None
    has_jumped: Array | None


class State(NamedTuple):
    """The plain estimator's account, and the gain so far on the holdings. ``squares`` sums
    the squares of any jumps, where differences need to know of them."""

    account: Any
    seen: Seen | None
    gain: Array | None
    squares: Array | None


@pytree
@dataclass(frozen=True)
class OwnPayoff(Estimator[TracedContract]):
    """The gains on ``shares`` of each spot are taken off the payoff: see ``growth``."""

    differentiates: bool = field(default=False, metadata=STATIC)
    growth: Growth | None = None
    scales: Scales | None = None
    shares: Array | None = None

    def for_derivatives(self) -> Self:
        return replace(self, differentiates=True)

    @property
    def is_differenced(self) -> bool:
        return self.contract.continuity is Continuity.DISCONTINUOUS

    @property
    def _crosses(self) -> bool:
        return self.differentiates and self.is_differenced

    @property
    def keeps_records(self) -> bool:
        return self._crosses or self.contract.reads_whole_path

    @property
    def date_capacity(self) -> int | None:
        return None if self.keeps_records else super().date_capacity

    @property
    def shared_capacity(self) -> int | None:
        return None if self.contract.reads_whole_path else self._size_class

    @property
    def smoothness(self) -> Smoothness:
        if self.is_differenced:
            return Smoothness.ACROSS_JUMPS
        is_smooth = self.contract.continuity is Continuity.SMOOTH
        is_smooth &= Property.ONE_ASSET | Property.NO_CASH in self.has
        return Smoothness.SMOOTH if is_smooth else Smoothness.DIFFERENCED

    def prepared(self, market: Any) -> Self:
        payoff, assets = Payoff.of(lax.stop_gradient(self.contract), market), market.assets
        scales = None
        if self.differentiates and self.smoothness is not Smoothness.SMOOTH:
            scales = scales_of(payoff, assets, self._crossing(payoff).later_places)
        return replace(self, growth=growth_of(payoff, market), scales=scales)

    def objections(self) -> dict[str, Any]:
        return {HEAVY_TAIL: self._growth.is_refused}

    def opened(self, market: Any) -> Self:
        def shares() -> Array:
            payoff = Payoff.of(self.contract, market)
            found = self._growth.hedged * holdings(payoff, mean_path(payoff, market.assets))
            return found.astype(self.dates.dtype)

        shape = (*market.assets.forwards.T.shape, *self.contract.operations.shape)
        none = jnp.zeros(shape, self.dates.dtype)
        return replace(self, shares=lax.cond(self._growth.hedged > 0, shares, lambda: none))

    def known(self, market: Any) -> Known:
        return Known(bias_factor=_BIAS_FACTOR if self._crosses else None)

    def record(self, state: State) -> Seen | None:
        """A difference loops over the dates of each path, for which the assets are best last."""
        return jax.tree.map(jnp.transpose, state.seen) if self._crosses else state.seen

    def samples(self, market: Any, state: State, records: Any) -> tuple[Array, ...]:
        if not self.keeps_records:
            found = [*self._walker.samples(market, state.account, None)]
            gain = state.gain
        else:
            found = self._of_whole_paths(Payoff.of(self.contract, market), records)

            def of_all_dates() -> Array:
                seen = jax.tree.map(lambda x: x.mT, records) if self._crosses else records
                return self._gain(self.shares, market.assets.forwards.T, seen)

            gain = lax.cond(self._growth.hedged > 0, of_all_dates, lambda: jnp.zeros_like(found[0]))
        return nan_unless(~self._growth.is_refused, (found[0] - gain, *found[1:]))

    @property
    def widest_room(self) -> float:
        return _WIDEST_ROOM if self.is_differenced else 1.0

    def spot_scale(self, market: Market) -> Array:
        return super().spot_scale(market) if self.scales is None else self.asset_scales(market)[0]

    def asset_scales(self, market: Any) -> Array:
        assert self.scales is not None
        return self.scales.bump * (_WIDER_BUMPS * self.scales.share if self._crosses else 1)

    @property
    def _growth(self) -> Growth:
        assert self.growth is not None
        return self.growth

    @property
    def _walker(self) -> Any:
        """The plain estimator. Where the paths are recorded, it has nothing to pay."""
        return Plain(Contract(dates=self.dates) if self.keeps_records else self.contract)

    def start(self, market: Market, path: PathState) -> State:
        account, squares = self._walker.start(market, path), None
        if self._crosses and path.leg.jump_squares is not None:
            squares = path.zeros
        if self.keeps_records:
            return State(account, self._seen(market, path, 0, squares), None, squares)
        return State(account, None, jnp.zeros_like(account.paid), squares)

    def after_step(self, path: PathState, move: Any, index: Array) -> PathState:
        """A payoff may jump where a dividend takes a spot to 0, and no difference reaches that far.

        So the paths on either side of that edge are weighted by their flow across it, with a kernel
        whose bias is of second order in its width. One asset's own noise gives it exact weights.
        """
        if (Property.ONE_ASSET | Property.NO_CASH) & self.has or not self._crosses:
            return path
        drop, spots = move.by_asset(move.terms.drop), path.spots
        assert self.scales is not None
        is_due = drop.is_due & (drop.amount > 0) & are_paid_by(move.terms.time, self.dates[-1])
        meets = is_due & (spots > 0) & (path.integral > 0)
        distance = jnp.log(jnp.where(meets, spots, 1) / jnp.where(is_due, drop.amount, 1))
        still, integral = lax.stop_gradient((distance, jnp.where(meets, path.integral, 1)))
        width = 2 * self.scales.share * jnp.sqrt(jnp.minimum(integral, 1))
        place = jnp.abs(still) / width
        kernel = jnp.where(meets & (place < 1), jnp.sign(still) * (4 - 6 * place) / width, 0)
        return replace(path, leg=path.leg.weighted((kernel * (distance - still)).sum(axis=0)))

    def observe(self, market: Market, state: State, path: PathState, index: Array) -> State:
        squares = None if state.squares is None else state.squares + path.leg.jump_squares
        account = self._walker.observe(market, state.account, path, index)
        state, seen = (
            state._replace(account=account, squares=squares),
            self._seen(market, path, index, squares),
        )
        if self.keeps_records:
            return state._replace(seen=seen)

        def with_this_date(gain: Array) -> Array:
            now = entry((self.shares, market.assets.forwards.T), index)
            return gain + self._gain(*jax.tree.map(lambda x: x[None], (*now, seen)))

        is_hedged = self._growth.hedged > 0
        return state._replace(gain=lax.cond(is_hedged, with_this_date, lambda x: x, state.gain))

    def _gain(self, shares: Any, forwards: Array, seen: Seen) -> Array:
        """With the dividends that it has paid, a spot's mean is its forward."""
        excess = seen.fields.spot - forwards[..., None]
        excess = excess if seen.dividends is None else excess + seen.dividends
        if forwards.size == 1:
            return shares[0, 0][..., None] * excess.reshape(*[1] * (shares.ndim - 2), -1)
        return jnp.tensordot(shares, excess, ((0, 1), (0, 1)), precision="highest")

    def _crossing(self, payoff: Payoff) -> Crossing:
        jumps, kinks = (places_of(payoff, x) for x in self.contract.roughness)
        return Crossing(jumps, tuple(sorted({*jumps, *kinks})) if jumps else (), step_along)

    def _of_whole_paths(self, payoff: Payoff, records: Seen) -> list[Array]:
        if not self._crosses:
            return [jax.vmap(payoff.worth, -1, -1)(records.fields)]
        structure, crossing = jax.tree.structure((records.fields, payoff)), self._crossing(payoff)

        def worth(leaves: list, shift: Shift | None) -> Array:
            if shift is not None:
                of_fields = {at: x for at, x in shift.along.items() if at < payoff.n_fields}
                others = {at: x for at, x in shift.along.items() if at not in of_fields}
                leaves, shift = Shift(others, shift.by).applied(leaves), Shift(of_fields, shift.by)
            fields, moved = jax.tree.unflatten(structure, leaves)
            return moved.worth(fields, shift)

        def one_path(fields: Fields, has_jumped: Array | None) -> tuple[Array, Array]:
            inputs = jax.tree.leaves((fields, payoff))
            return across_jumps(worth, crossing, inputs, (self.scales, has_jumped))

        return [*jax.vmap(one_path, 1, -1)(records.fields, records.has_jumped)]

    def _seen(self, market: Market, path: PathState, index: Any, squares: Array | None) -> Seen:
        fields = Payoff.of(self.contract, market).fields(path, index)
        growth = (market.assets.forwards[:, index] / market.assets.spot)[:, None]
        dividends = None if path.deflated is None else growth * jnp.atleast_2d(path.deflated)
        if path.log_offset is not None:
            gap = fields.spot * jnp.atleast_2d(jnp.expm1(path.log_offset))
            dividends = gap if dividends is None else dividends + gap
        has_jumped = None if squares is None else (squares > 0).astype(squares.dtype)[None]
        return Seen(fields, dividends, has_jumped)
