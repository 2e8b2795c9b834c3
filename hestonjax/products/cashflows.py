"""A user's own trade, with payments on several dates."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from hestonjax.autodiff.discontinuities import Margins, with_margins
from hestonjax.autodiff.indexing import check_schedules
from hestonjax.autodiff.tangents import usual_promotion
from hestonjax.products.asking import asked, with_what_it_asks
from hestonjax.products.fixings import AskedBasketFixing, AskedFixing, BasketFixing, Fixing, Period
from hestonjax.products.product import Past, Resumed
from hestonjax.products.traced import (
    OwnProduct,
    TracedContract,
    as_payment,
    roughness_of,
    shown,
    takes,
    traced,
    type_of_field,
)
from hestonjax.support.annotations import Times
from hestonjax.support.checks import Checks, check_fixed_shape, is_known
from hestonjax.support.loops import padded, scan_first, size_class, skipping
from hestonjax.support.meshes import gathered, plain_type
from hestonjax.support.records import STATIC, WHOLE, YEARS, pytree

_FEWEST_FOLDED = 2048  # Past dates are padded, so that one small program serves most trades.
# By whether it is on a basket, and whether it asks for further fields.
_RECORDS: dict[tuple[bool, bool], type[Fixing]] = {
    (False, False): Fixing,
    (True, False): BasketFixing,
    (False, True): AskedFixing,
    (True, True): AskedBasketFixing,
}


@pytree
@dataclass(frozen=True)
class Cashflows(OwnProduct):
    """Your own trade, which may pay at any of its dates.

    Each payment is discounted from its own date. The rule is traced at each call, as the function
    of a ``PathPayoff`` is.

    Args:
        rule: A JAX function ``rule(state, fixing, params)`` for one path at one date, where
            ``fixing`` is a ``Fixing``. It returns the next state and the payment, which may be an
            array.
        dates: In years, increasing. One at 0 reads today's spot.
        start: The first state: any pytree of numbers.
        params: Any pytree, which the rule gets at every date.
        discontinuous: Whether the payoff jumps. By default its operations tell. False promises
            that it is continuous though it compares or rounds, which makes derivatives cheaper.
            True declares a jump that they hide, such as one in a callback.
        past_fixings: The spot at each date that is before today, and so below 0. On a basket, a
            row of spots for each. The rule sees those dates too, and must not read the variance.
        payment_lag: The years from a date to its payment: one for all the dates, or one for each.

    Examples:
        >>> def cliquet(last_spot, fixing, cap):
        ...     return fixing.spot, jnp.clip(fixing.spot / last_spot - 1, 0, cap)
        >>> trade = hj.Cashflows(cliquet, [0.5, 1.0], start=100.0, params=0.05)
    """

    rule: Callable[[Any, Fixing, Any], tuple[Any, Any]] = field(metadata=STATIC)
    dates: Times = field(metadata=YEARS)
    start: Any = field(default=None, metadata=WHOLE)
    params: Any = field(default=None, metadata=WHOLE)
    discontinuous: bool | None = field(default=None, metadata=STATIC)

    def _contract_on(self, checks: Checks, model: Any, past: Past | None) -> "CashflowContract":
        if not takes(self.rule, 3):
            raise ValueError(
                f"rule must be a function of (state, fixing, params), got {self.rule!r}"
            )
        dates = self._dates(checks, "dates", self.dates)
        return with_what_it_asks(functools.partial(self._traced, dates, model))

    def _traced(self, dates: Array, model: Any, further: tuple[str, ...]) -> "CashflowContract":
        first = [_as_array(leaf) for leaf in jax.tree.leaves(self.start)]
        is_basket = hasattr(model, "assets")
        record = _RECORDS[is_basket, bool(further)]
        names = (*_RECORDS[is_basket, False].__dataclass_fields__, *further)
        scalar = ShapeDtypeStruct((), dates.dtype)
        fixing = [type_of_field(name, scalar, model) for name in names]
        types = list(map(plain_type, first))
        # A start of 0 may serve for a float, or for an array. One leaf may widen another in turn.
        for _ in range(len(first) + 2):
            with usual_promotion():
                operations, captured = traced(
                    functools.partial(self._one_date, record, names), *fixing, *types
                )
            before, types = types, operations.result_types[1:]
            if types == before:
                break
        else:
            raise ValueError(
                "the state must keep its shape, but the rule makes it grow at each date"
            )
        check_schedules(operations, captured, len(dates))
        return CashflowContract(
            dates=dates,
            operations=operations,
            captured=captured,
            fields=names,
            roughness=roughness_of(self.discontinuous, operations, names),
            first=first,
            first_index=np.int32(0),
        )

    def _one_date(self, record: type[Fixing], names: tuple, *leaves: Array) -> list[Array]:
        """From a fixing's fields and the state's leaves, to the payment and the next leaves."""
        fixing, old = record(**dict(zip(names, leaves, strict=False))), leaves[len(names) :]
        structure: Any = jax.tree.structure(self.start)
        # The index is traced, so it could not pick from a NumPy array.
        params = jax.tree.map(lambda x: jnp.asarray(x) if _is_numeric(x) else x, self.params)
        result = self.rule(jax.tree.unflatten(structure, old), fixing, params)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise ValueError(f"rule must return a pair (state, payment), got {shown(result)}")
        state, payment = result
        if structure != jax.tree.structure(state):
            raise ValueError(
                f"rule must return (state, payment), with a state built like start. It returned "
                f"the state {shown(state)}, and start is {shown(self.start)}"
            )
        named = zip(old, jax.tree.leaves_with_path(state), strict=True)
        new = [_widened(f"state{jax.tree_util.keystr(path)}", x, y) for x, (path, y) in named]
        return [as_payment(payment, fixing.spot.dtype), *new]


@pytree
@dataclass(frozen=True, kw_only=True)
class CashflowContract(TracedContract):
    """Its state is the leaves of the user's."""

    first: list[Array] = field(metadata=WHOLE)
    first_index: Any
    """The index that the rule sees at the first date, which is above 0 after a past."""
    shows_its_end: bool = field(default=False, metadata=STATIC)
    """True if the state's first leaf says whether it is still running."""

    def is_running(self, state: list[Array]) -> Any:
        return state[0] if self.shows_its_end else True

    @property
    def payment_shape(self) -> tuple[int, ...]:
        return self.operations.shape

    @property
    def size(self) -> int:
        return len(self.dates) + sum(math.prod(x.shape) for x in self.operations.result_types) - 1

    def start(self) -> list[Array]:
        pairs = zip(self.first, self.operations.result_types[1:], strict=True)
        return [_fitted(x, like.shape, like.dtype) for x, like in pairs]

    def observe(self, state: list[Array], fixing: Period) -> tuple[list[Array], Array]:
        return self.step(state, vars(fixing))

    def step(self, state: list[Array], fixing: dict[str, Any]) -> tuple[list[Array], Array]:
        payment, *state = self.operations(self.captured, *self._arguments(fixing), *state)
        return state, payment

    def _arguments(self, fixing: dict[str, Any]) -> list[Array]:
        fixing = fixing | {"index": fixing["index"] + self.first_index}
        return asked(fixing, self.fields)  # It may be inside a contract that has yet to ask.

    def resumed(self, past: Past) -> Resumed:
        count = len(past.levels)
        size = size_class(count, _FEWEST_FOLDED, 8)
        fixings = jax.tree.map(lambda x: padded(x, size), self.fields_in(past))
        state, payments = _folded(replace(self, dates=self.dates[:1]), fixings, np.int32(count))
        state, payments = jax.tree.map(
            lambda x: np.asarray(x) if _is_plain(x) else x, (state, payments)
        )
        rest = self.later(past, first=state, first_index=np.int32(count))
        return Resumed(rest, payments[:count], state)

    def inputs(self) -> list:
        return [*super().inputs(), *self.first]

    def worth(self, read: Callable[[Any, Array], tuple[dict, Array]], dated: Any) -> Array:
        """The sum of one path's payments, each times its worth at the last date.

        From a date's entry in ``dated`` and its index, ``read`` gives the fields that the market
        gives a fixing, and that worth.
        """

        def pay(both: tuple[list, Array], date: tuple) -> tuple[tuple, None]:
            entry, time, index = date
            fields, carry = read(entry, index)
            state, payment = self.step(both[0], fields | {"time": time, "index": index})
            return (state, both[1] + carry * payment), None

        start = self.start(), jnp.zeros(self.payment_shape, self.dates.dtype)
        indices = np.arange(len(self.dates), dtype=np.int32)
        return scan_first(self.n_real, pay, start, (dated, self.dates, indices))[0][1]

    def margins(self, path: dict[str, Array]) -> Margins:
        def note(state: list, fixing: list) -> tuple[list, Margins]:
            (_, *state), margins = with_margins(self.operations, self.captured, *fixing, *state)
            return state, margins

        return scan_first(self.n_real, note, self.start(), self._fixings(path))[1]

    def _fixings(self, path: dict[str, Any]) -> list[Array]:
        count = len(path["times"])
        every = path | {"time": path["times"], "index": np.arange(count, dtype=np.int32)}
        if self.reads_rates:
            every["curves"] = jnp.broadcast_to(path["curves"], (count, *path["curves"].shape))
        return self._arguments(every)


@jax.jit
def _folded(contract: CashflowContract, fixings: dict, count: Array) -> tuple[list[Array], Array]:
    """The state after the first so many fixings, and each one's payment."""

    def step(state: list[Array], fixing: dict) -> tuple[list[Array], Array]:
        return contract.step(state, fixing["of"])

    numbers = np.arange(len(fixings["index"]), dtype=np.int32)
    live = skipping(lambda x: x["number"] >= count, step)
    return lax.scan(live, contract.start(), {"of": fixings, "number": numbers})


def _is_plain(leaf: Array) -> bool:
    """True if NumPy can hold it. A state may have a key."""
    return is_known(leaf) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended)


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biuf"


def _as_array(leaf: Any) -> Any:
    if isinstance(leaf, Array):
        check_fixed_shape("start", leaf.shape)
        return gathered(leaf)
    if not _is_numeric(array := np.asarray(leaf)):
        raise ValueError(f"start must hold only numbers and arrays of them, got {leaf!r}")
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))


def _widened(name: str, old: Array, new: Any) -> Array:
    """``new``, with a shape and a type that hold ``old`` too."""
    try:
        dtype = jnp.result_type(old, new)
        shape = jnp.broadcast_shapes(old.shape, jnp.shape(new))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must keep its shape and type from date to date, but the rule turns "
            f"{shown(old)} into {shown(new)}"
        ) from None
    return _fitted(new, shape, dtype)


def _fitted(value: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    array = jnp.broadcast_to(value, shape)
    return array if array.dtype == dtype else array.astype(dtype)  # A key cannot be cast.
