"""The one gate to simulation: it checks, guards and plans a request."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Protocol, Self, TypeVar, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.models.bates import Bates
from hestonjax.models.heston import Heston, checked_model
from hestonjax.models.parameters import (
    breakpoints,
    curves,
    range_of,
    values_of,
    variance_parameters,
)
from hestonjax.models.timeline import build_timeline
from hestonjax.sampling import sobol
from hestonjax.sampling.uniforms import JUMP_SLOTS, PATH_NUMBERS
from hestonjax.schemes.step import Scheme
from hestonjax.schemes.tilted_inversion import TiltedInversion
from hestonjax.simulation.blocks import Devices, Layout, plan_estimate, plan_stored
from hestonjax.simulation.guards import boundary_refusals, guard_dates, guard_model, guard_raw_paths
from hestonjax.support.annotations import Sampling
from hestonjax.support.checks import (
    Checks,
    is_known,
    key_words,
    namespace,
    nan_unless,
    one_of,
    peek,
    whole_number,
)
from hestonjax.support.records import STATIC, pytree

DEFAULT_SCHEME = TiltedInversion()
SAMPLINGS = get_args(Sampling)
_MOST_TERMS = 2**20


class Contract(Protocol):
    """Whatever asks for paths at some dates."""

    def _checked(self, checks: Checks) -> Self: ...

    @property
    def _dates(self) -> Array: ...

    def _with_dates(self, dates: Array) -> Self: ...

    @property
    def _size(self) -> int:
        """How many values a path holds for it while in flight."""


_Contract = TypeVar("_Contract", bound=Contract)


@pytree
@dataclass(frozen=True)
class Request(Generic[_Contract]):
    """All that a kernel needs. ``valid`` is the outcome of the checks on traced values."""

    words: Array
    model: Heston
    contracts: tuple[_Contract, ...]
    first_path: Array
    last_path: Array
    """Counted from ``first_path``."""
    sobol_numbers: Array | np.ndarray | None
    valid: Array
    scheme: Scheme = field(metadata=STATIC)
    sampling: str = field(metadata=STATIC)
    layout: Layout = field(metadata=STATIC)

    @property
    def n_paths(self) -> Array:
        """As a float, since 2^32 does not fit the type of a path number."""
        return self.last_path.astype(float) + 1

    def dates(self) -> list[Array]:
        return [contract._dates for contract in self.contracts]

    def drivers(self) -> Any:
        """All that the variance paths depend on."""
        model = self.model
        variance = [getattr(model, name) for name in variance_parameters(model)]
        return (
            self.words,
            self.first_path,
            variance,
            [c.ends for c in curves(model).values()],
            self.dates(),
        )

    def defused(self) -> Self:
        """For the kernel: if a scheme's loops might not end, v0 is NaN, which ends them at once.

        The other checks stay out of it, or a batch of strikes would become a batch of models.
        """
        checks, model = Checks(), self.model
        check_limits(self.scheme, model, self.dates(), checks)
        for name in variance_parameters(model):
            checks.number(name, jnp.asarray(values_of(getattr(model, name))), range_of(model, name))
        model = replace(model, v0=nan_unless(checks.valid, model.v0))
        return replace(self, model=model, valid=self.valid & checks.valid)


def admit(
    key: Array,
    model: Heston,
    contracts: Sequence[_Contract],
    n_paths: float,
    scheme: Scheme,
    devices: Devices,
    sampling: str = "pseudo",
    first_path: Any = 0,
    differentiates: bool = False,
    stored: bool = False,
) -> Request[_Contract]:
    """The kernel may be one that itself ``differentiates``, or one whose paths are ``stored``."""
    checks = Checks()
    words, model = key_words(key), checked_model(model, checks)
    contracts = [contract._checked(checks) for contract in contracts]
    schedules = [contract._dates for contract in contracts]
    n_paths = whole_number("n_paths", n_paths, 1, PATH_NUMBERS)
    first_path = _checked_first_path(first_path, PATH_NUMBERS - n_paths, checks)
    check_scheme_type(scheme)
    # Traced values meet the limits in the kernel. The spot has no part in them.
    seen = jax.tree.map(peek, (replace(model, spot=1), schedules))
    if namespace(*jax.tree.leaves(seen)) is np:
        check_limits(scheme, seen[0], seen[1], checks)
    n_steps = sum(times.size for times in (*schedules, *breakpoints(model)))
    numbers = _sobol_numbers(sampling, scheme, n_paths, n_steps, isinstance(model, Bates))
    terms = sum(contract._size for contract in contracts)
    if terms > _MOST_TERMS:
        raise ValueError(f"the limit is {_MOST_TERMS} strikes and dates a call, got {terms}")
    for refusal in boundary_refusals(model, scheme) if differentiates else ():
        checks.require(~refusal.applies, refusal.message.format)

    guarded = tuple(c._with_dates(guard_dates(model, c._dates)) for c in contracts)
    layout = (plan_stored if stored else plan_estimate)(n_paths, devices)
    last_path: Any = np.uint32(n_paths - 1)
    model = guard_model(model, schedules, scheme)
    if stored:
        model, dates = guard_raw_paths(model, guarded[0]._dates)
        guarded = (guarded[0]._with_dates(dates),)
    return Request(
        words,
        model,
        guarded,
        first_path,
        last_path,
        numbers,
        checks.valid,
        scheme,
        sampling,
        layout,
    )


def admit_without_paths(
    model: Heston, contract: _Contract, check: Callable[[_Contract, Checks], _Contract]
) -> tuple[Heston, _Contract, Any]:
    """The model, the contract, and whether they are valid. A transform needs no guard or plan."""
    checks = Checks()
    model, contract = checked_model(model, checks), check(contract, checks)
    return model, contract, checks.valid


def check_scheme_type(scheme: Any) -> None:
    if isinstance(scheme, type) or not isinstance(scheme, Scheme):
        raise ValueError(f"scheme must be a scheme such as TiltedInversion(), got {scheme!r}")


def check_limits(scheme: Scheme, model: Heston, schedules: list[Array], checks: Checks) -> None:
    steps = build_timeline(model, schedules).steps
    xp = namespace(*steps, model.v0)
    scheme._check(checks, steps, xp.maximum(xp.max(model.v0), xp.max(values_of(model.theta))))


def _checked_first_path(first_path: Any, highest: int, checks: Checks) -> Any:
    if is_known(first_path):
        name = f"first_path (there are {PATH_NUMBERS} path numbers)"
        return np.uint32(whole_number(name, first_path, 0, highest))
    if first_path.ndim or not jnp.issubdtype(first_path.dtype, jnp.integer):
        raise ValueError(f"first_path must be a scalar integer, got {first_path!r}")
    highest = min(highest, jnp.iinfo(first_path.dtype).max)
    checks.require((first_path >= 0) & (first_path <= first_path.dtype.type(highest)), str)
    return first_path.astype(jnp.uint32)


def _sobol_numbers(
    sampling: str, scheme: Scheme, n_paths: int, n_steps: int, jumps: bool
) -> np.ndarray | None:
    """After checking any kind of sampling."""
    one_of("sampling", sampling, SAMPLINGS)
    if sampling == "antithetic" and n_paths % 2:
        raise ValueError(f"n_paths must be even for antithetic sampling, got {n_paths}")
    if sampling != "sobol":
        return None
    if not isinstance(scheme, TiltedInversion):
        raise ValueError(
            "sampling='sobol' needs a fixed number of uniforms a step, so scheme must be "
            f"TiltedInversion() or SmoothInversion(), got {scheme!r}"
        )
    if n_paths < sobol.REPLICATES:
        raise ValueError(
            f"n_paths must be at least {sobol.REPLICATES} for Sobol replicates, got {n_paths}"
        )
    slots = scheme._slots + JUMP_SLOTS * jumps
    if n_steps > (most := sobol.DIMENSIONS // slots):
        raise ValueError(
            f"sampling='sobol' has {sobol.DIMENSIONS} dimensions, so the limit is "
            f"{most} dates, got {n_steps}: use sampling='pseudo'"
        )
    return sobol.direction_numbers(n_steps * slots, n_paths)
