"""What the contracts that users write have in common."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.autodiff.closures import Captured, Operations, split
from hestonjax.autodiff.discontinuities import Margins, Roughness, roughness
from hestonjax.products.asking import RATE_FIELDS, SUBJECTS, VIX_FIELD
from hestonjax.products.product import Continuity, Contract, Past, Product
from hestonjax.products.rates import Curves
from hestonjax.support.checks import Checks, check_fixed_shape
from hestonjax.support.meshes import gathered
from hestonjax.support.records import STATIC, WHOLE

_BY_ASSET = ("spot", "variance", "integrated_variance")
_RANDOM = (*_BY_ASSET, "level", "departures", VIX_FIELD)
_UNKNOWN = (
    "this payoff reads {}, which past_fixings cannot show: give it only the dates to come, and put "
    "what it needs of the past in its start or params"
)
_UNKNOWN_SPOTS = "this payoff reads each asset, so past_fixings need a row of spots for each date"
_TRACED = (
    "A payoff's inputs are traced by JAX: use jnp.where in place of if, jax.numpy in place of "
    "NumPy, and jnp.array in place of a list that you index."
)


@dataclass(frozen=True, kw_only=True)
class TracedContract(Contract):
    """The first result of its ``operations`` is what is paid. Their first arguments are the
    ``fields`` of a path or a fixing."""

    operations: Operations = field(metadata=STATIC)
    captured: Captured = field(metadata=WHOLE)
    fields: tuple[str, ...] = field(metadata=STATIC)
    roughness: Roughness = field(metadata=STATIC)

    @property
    def continuity(self) -> Continuity:
        if self.roughness.jumps_with:
            return Continuity.DISCONTINUOUS
        return Continuity.CONTINUOUS if self.roughness.bends_with else Continuity.SMOOTH

    @property
    def reads_rates(self) -> bool:
        return RATE_FIELDS[0] in self.fields

    @property
    def reads_vix(self) -> bool:
        return VIX_FIELD in self.fields

    def inputs(self) -> list:
        """Of the operations, in order. A field of the path is given by its name."""
        return [*self.captured.constants, *self.fields]

    def margins(self, path: dict[str, Array]) -> Margins:
        """The ``path`` has each of its ``fields`` by name, over all the dates."""
        raise NotImplementedError

    def fields_in(self, past: Past) -> dict[str, Array]:
        """What the ``past`` shows of each field. One that it lacks must not be read, and is 0."""
        jaxpr, count = self.operations.jaxpr, len(past.levels)
        read = set(map(id, [*jaxpr.outvars, *(x for eqn in jaxpr.eqns for x in eqn.invars)]))
        times, index = self.dates[:count], np.arange(count, dtype=np.int32)
        known: dict[str, Any] = {"time": times, "times": times, "index": index}
        known |= {"level": past.levels, "spot": past.spots}
        for name, variable in zip(self.fields, jaxpr.invars, strict=False):
            if known.get(name) is None and id(variable) in read:
                what = SUBJECTS.get(name, name)
                raise ValueError(_UNKNOWN_SPOTS if name == "spot" else _UNKNOWN.format(what))
            if known.get(name) is None:
                shape = variable.aval.shape[self.reads_whole_path :]
                known[name] = np.zeros((count, *shape), times.dtype)
        return {name: known[name] for name in self.fields}


class OwnProduct(Product):
    """One that the user wrote."""

    def _contract(self, checks: Checks) -> Contract:
        return self._contract_on(checks, None, None)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        state["declared"] = state.pop("discontinuous")
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of 0.3.0 has no ``declared``. Its False was the default, and no promise."""
        state["discontinuous"] = state.pop("declared", state.get("discontinuous") or None)
        vars(self).update(state)


def traced(function: Callable[..., Any], *types: Any) -> tuple[Operations, Captured]:
    try:
        operations, captured = split(function, *types)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        error.add_note(_TRACED)
        raise
    for array in jax.tree.leaves(captured):
        check_fixed_shape("an array that a payoff reads", array.shape)
    return operations, jax.tree.map(gathered, captured)


def takes(function: Any, count: int) -> bool:
    """True if it can be called with so many arguments."""
    try:
        inspect.signature(function, follow_wrapped=False).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # It has no signature to read.
        pass
    return True


def type_of_field(name: str, like: Any, model: Any) -> jax.ShapeDtypeStruct:
    """Of a path or a fixing, where one asset's would be ``like`` this."""
    shape = like.shape
    if name == "curves":
        shape = (len(Curves._fields), 1) if model is None else model._packed_curves().shape
    elif name == "departures":
        shape += (2,)
    elif name in _BY_ASSET and hasattr(model, "assets"):
        shape += (len(model.assets),)
    return jax.ShapeDtypeStruct(shape, np.int32 if name == "index" else like.dtype)


def roughness_of(discontinuous: Any, operations: Operations, fields: Sequence[str]) -> Roughness:
    """As it is found, or as the user declares it. Arguments after the ``fields`` are a state."""
    if not isinstance(discontinuous, bool | np.bool_ | None):
        raise ValueError(f"discontinuous must be True, False or None, got {discontinuous!r}")
    jaxpr = operations.jaxpr
    places = enumerate(fields, len(jaxpr.constvars))
    random = tuple(at for at, name in places if name in _RANDOM)
    found = roughness(operations, random, len(jaxpr.invars) - len(fields))
    if discontinuous is None or (discontinuous and found.jumps_with):
        return found
    if discontinuous:
        return found._replace(jumps_with=random)
    return Roughness((), tuple(sorted({*found.jumps_with, *found.bends_with})))


def as_payment(value: Any, dtype: Any) -> Array:
    """A list or tuple of amounts counts as an array."""
    try:
        payment = jnp.asarray(value)
    except (TypeError, ValueError):
        payment = None
    if payment is None or jnp.iscomplexobj(payment):
        raise ValueError(f"a payment must be a real number or an array of them, got {shown(value)}")
    return payment.astype(dtype)


def shown(tree: Any) -> str:
    """With the type and shape of each array, in place of a tracer."""
    described = jax.tree.map(
        lambda x: jax.typeof(x).str_short() if isinstance(x, Array) else x, tree
    )
    return repr(described)
