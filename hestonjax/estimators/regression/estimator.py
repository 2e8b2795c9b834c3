"""Prices a contract with rights by a fitted rule, on paths that the rule has not seen."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.component import Property
from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.controls import Control, Known
from hestonjax.estimators.estimator import Estimator
from hestonjax.estimators.market import Market
from hestonjax.estimators.own.estimator import OwnPayoff
from hestonjax.estimators.own.growth import growth_of
from hestonjax.estimators.own.scales import scales_of
from hestonjax.estimators.own.trial_paths import Fields, Payoff
from hestonjax.estimators.regression.following import (
    Drifts,
    Standing,
    first_state,
    gains_of,
    standing_of,
    stepped,
)
from hestonjax.estimators.regression.rule import BEST, COARSER, POORER, Rule
from hestonjax.estimators.regression.training import Effort, fit_rule
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.estimators.tails import heaviness_by_asset
from hestonjax.products.decisions import HOLDER
from hestonjax.products.traced import TracedContract
from hestonjax.support.checks import nan_unless
from hestonjax.support.records import STATIC, WHOLE, pytree

# What extrapolating an American leaves, as a share of what it adds.
_LEFT_BY_EXTRAPOLATION = 0.2
# Each bumped spot reads the rule anew, and wide blocks of that would not stay in cache.
_VALUES_OF_A_RULE = 128


class _Party(NamedTuple):
    """One way to decide: where the contract is open, what it has paid, and the hedge's gains."""

    is_open: Array
    paid: Array
    gains: Array


class _State(NamedTuple):
    """The ``holdings`` were taken at the ``last`` stop. ``recorded`` serves differences."""

    of_contract: list[Array]
    parties: list[_Party]
    last: Standing
    holdings: Array
    recorded: Any


@pytree
@dataclass(frozen=True)
class Regressed(OwnPayoff):
    """The best rule is taken to lack a third of what it gains on the poorer one, as it would if the
    loss went with the square of the knots' spacing, and inversely with the paths.

    Derivatives keep each path's decisions, which is right to first order where the party is
    indifferent. But a jump in the payoff changes later decisions by a step, so a difference across
    one applies the rule again.
    """

    rule: Rule | None = None
    drifts: Drifts | None = field(default=None, metadata=WHOLE)
    hedges_variance: bool = field(default=True, metadata=STATIC)

    trains = True

    @property
    def smoothness(self) -> Smoothness:
        return Smoothness.FITTED_RULE

    @property
    def size(self) -> int:
        return self.contract.size + _VALUES_OF_A_RULE

    def for_run(self, n_paths: int, sampling: str, is_exact: bool, has_jumps: bool) -> Self:
        # A rough variance's hedge has a mean of 0 under the steps themselves.
        return replace(self, hedges_variance=is_exact or Property.NO_MEMORY not in self.has)

    def prepared(self, market: Any) -> Self:
        inner, growth = self._terms.inner and self._terms.inner.contract, None
        payoff = Payoff.of(lax.stop_gradient(self.contract), market)
        if isinstance(inner, TracedContract) and not getattr(inner, "shows_its_end", False):
            growth = growth_of(payoff, market)  # The rule's own hedge takes the holdings.
        if not self._crosses:
            return replace(self, growth=growth)
        scales = scales_of(payoff, market.assets, self._crossing(payoff).later_places)
        return replace(self, growth=growth, scales=scales)

    def trained(self, market: Market, request: Any) -> Self:
        terms = request.model, request.words, request.n_paths / 2, Effort()
        return replace(self, rule=fit_rule(self._terms, market, *terms))

    def objections(self) -> dict[str, Any]:
        return {} if self.growth is None else super().objections()

    def opened(self, market: Any) -> Self:
        return replace(self, drifts=Drifts.of(market))

    def asset_scales(self, market: Any) -> Array:
        return (OwnPayoff if self._crosses else Estimator).asset_scales(self, market)

    def known(self, market: Any) -> Known:
        """A hedge that meets a heavy tail must be held whole."""
        heaviness = heaviness_by_asset(market.assets.tails).max()
        control = Control(0.0, -1.0, (heaviness - 3) / 2, -heaviness, 0.0)
        return Known(
            controls=(control,), bias_factor=1.0, floor=self._floor(lax.stop_gradient(market))
        )

    def start(self, market: Any, path: PathState) -> _State:  # type: ignore[override]
        zeros, state = path.zeros, first_state(self._terms, path.zeros)
        payoff, index = Payoff.of(self.contract, market), jnp.int32(0)
        last = standing_of(payoff, state, path, index)
        parties = [_Party(zeros == 0, zeros, zeros)] * len(self._kinds)
        recorded = super().start(market, path) if self._crosses else None
        return _State(
            state, parties, last, jnp.zeros((2, *last.point.spots.shape), zeros.dtype), recorded
        )

    def observe(self, market: Any, state: _State, path: PathState, index: Array) -> _State:  # type: ignore[override]
        payoff, rule = Payoff.of(self.contract, market), self._rule
        of_contract, amount = stepped(payoff, state.of_contract, payoff.fields(path, index), index)
        recorded = state.recorded and super().observe(market, state.recorded, path, index)
        marks = jax.tree.map(lambda x: jnp.asarray(x)[index], self._terms.marks)

        def at_a_stop() -> tuple:
            here = standing_of(payoff, of_contract, path, index)
            point, stop = lax.stop_gradient(here.point), rule.at(self._terms, index)
            assert self.drifts is not None
            gains = gains_of(state.holdings, state.last.surprises(here, self.drifts))
            gains = gains[0] + gains[1] if self.hedges_variance else gains[0]

            def after(party: _Party, kind: int, value: Array) -> _Party:
                ends = party.is_open & of_contract[0] & stop.ends(marks.role, amount, value)
                ends &= ~marks.is_fine if kind == COARSER else True
                paid = party.paid + jnp.where(ends, amount, 0)
                return _Party(party.is_open & ~ends, paid, party.gains + party.is_open * gains)

            parties = map(after, state.parties, self._kinds, rule.values(stop, point, self._kinds))
            # Any hedge has gains of mean 0. That of the unbumped spots serves every bump at once.
            growths = jnp.exp(lax.stop_gradient(jnp.atleast_2d(path.log_return)))
            holdings = rule.holdings(stop, point._replace(spots=rule.start[:, None] * growths))
            return list(parties), here, of_contract[0][None, None] * holdings

        def between_stops() -> tuple:
            parties = [x._replace(paid=x.paid + x.is_open * amount) for x in state.parties]
            return parties, state.last, state.holdings

        only_stops = self._terms.inner is None
        found = at_a_stop() if only_stops else lax.cond(marks.is_stop, at_a_stop, between_stops)
        return _State._make([of_contract, *found, recorded])

    def record(self, state: _State) -> Any:  # type: ignore[override]
        return super().record(state.recorded)

    def samples(self, market: Any, state: _State, records: Any) -> tuple[Array, ...]:  # type: ignore[override]
        best, *others = state.parties
        paid, gains = best.paid, best.gains
        bias, *added = (paid - gains - x.paid + x.gains for x in others)
        bias /= 3
        for coarser in others[1:]:
            paid, gains = 2 * paid - coarser.paid, 2 * gains - coarser.gains
            bias += _LEFT_BY_EXTRAPOLATION * added[0]
        if self._crosses:
            payoff = Payoff.of(self.contract, market)._replace(rule=self.rule)
            crossed, its_bias = self._of_whole_paths(payoff, records)
            paid = lax.stop_gradient(paid - crossed) + crossed
            bias = lax.stop_gradient(bias) + its_bias
        return nan_unless(self.growth is None or ~self.growth.is_refused, (paid, gains, bias))

    def _floor(self, market: Any) -> Array | None:
        """What the holder of a Bermudan or American can have today."""
        contract, assets = lax.stop_gradient(self._terms), market.assets
        if contract.inner is not None:
            return None
        fields = Fields(assets.spot[:, None], assets.v0[:, None], 0 * assets.v0[:, None])
        first = jnp.argmax(jnp.asarray(contract.marks.role) == HOLDER).astype(jnp.int32)
        state = first_state(contract, fields.spot[0])
        offer = stepped(Payoff.of(contract, market), state, fields, first)[1][0]
        return jnp.maximum(offer * self.discount(market) * (contract.dates[first] == 0), 0)

    @property
    def _kinds(self) -> tuple[int, ...]:
        return (BEST, POORER, COARSER)[: 2 + self._terms.is_american]

    @property
    def _terms(self) -> Any:
        return self.contract

    @property
    def _rule(self) -> Rule:
        assert self.rule is not None, "a run trains its estimators"
        return self.rule
