"""The one gate to simulation: it checks, guards and plans a request."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.models.basket import Basket, checked_model_or_basket
from hestonjax.models.further_steps import (
    MOST_CUTS,
    coupled_need,
    has_own_steps,
    needs_further_steps,
    with_further_steps,
)
from hestonjax.models.heston import Heston, Model
from hestonjax.models.leverage import extended
from hestonjax.models.parameters import (
    breakpoints,
    has_leverage,
    values_of,
    variance_part,
    with_each_asset,
)
from hestonjax.models.rough import hurst_of
from hestonjax.models.timeline import build_timeline
from hestonjax.sampling import sobol
from hestonjax.sampling.strata import StratifiedStream
from hestonjax.sampling.uniforms import PATH_NUMBERS, Stream, fold_key
from hestonjax.schemes.driven_inversion import DrivenInversion
from hestonjax.schemes.joint_step import MOST_SUBSTEPS
from hestonjax.schemes.step import Scheme, check_limits, has_limits, is_continuous, reproduces_bumps
from hestonjax.schemes.tilted_inversion import TiltedInversion
from hestonjax.simulation.blocks import Devices, Layout, plan
from hestonjax.simulation.guards import Guards, guard_raw_paths, horizon_of
from hestonjax.simulation.rough_steps import rough_need
from hestonjax.simulation.samplings import USUAL_GAIN, WITH_REPLICATES, chosen_sampling, slots_of
from hestonjax.simulation.vix_steps import with_vix_need
from hestonjax.support.checks import (
    Checks,
    is_known,
    key_words,
    namespace,
    nan_unless,
    peek,
    whole_number,
)
from hestonjax.support.loops import padded, size_class
from hestonjax.support.records import STATIC, WHOLE, Static, pytree

DEFAULT_SCHEME = TiltedInversion()
_MOST_TERMS = 2**20
_HIGH_GAIN = 32  # How many independent paths one along a bridge is worth, for a smooth payoff.
_VIX_GAIN = 4  # Likewise, over the many steps before a rough VIX.
_CUTS_A_DATE = 4


class Scheduled(Protocol):
    """Whatever asks for paths at some dates."""

    @property
    def dates(self) -> Array: ...

    @property
    def own_dates(self) -> Array:
        """Those at which every run of it stops. Its ``dates`` may be a finer grid."""

    @property
    def spans(self) -> Array:
        """By date, the years up to it over which a rough variance's law must be right."""

    def with_dates(self, dates: Array) -> Self: ...

    @property
    def size(self) -> int:
        """How many values a path holds for it while in flight."""


_Item = TypeVar("_Item", bound=Scheduled)


@pytree
@dataclass(frozen=True)
class Request(Generic[_Item]):
    """All that a kernel needs. ``valid`` is the outcome of the checks on traced values."""

    words: Any
    model: Any
    """A checked model of one asset, or a checked basket."""
    items: tuple[_Item, ...]
    first_path: Array
    last_path: Array
    """Counted from ``first_path``."""
    sobol_directions: Any
    valid: Array
    scheme: Scheme = field(metadata=STATIC)
    sampling: str = field(metadata=STATIC)
    layout: Layout = field(metadata=STATIC)
    directions: Any = field(default=None, metadata=WHOLE)
    """Any changes of the model along which a run takes derivatives."""
    step_bias: Any = None
    """Once it has any further steps: the bias that those leave, in standard errors."""

    @property
    def n_paths(self) -> Array:
        """The number of paths as a float, since 2^32 does not fit the type of a path number."""
        return self.last_path.astype(float) + 1

    def dates(self) -> list[Array]:
        return [item.dates for item in self.items]

    def drivers(self) -> Any:
        """All that the variance paths depend on."""
        model = self.model if has_own_steps(self.model) else variance_part(self.model)
        return self.words, self.first_path, model, self.dates()

    @property
    def has_replicates(self) -> bool:
        """True if only whole replicates are independent, and not the paths within them."""
        return self.sampling in WITH_REPLICATES

    @property
    def gain(self) -> int:
        """About how many independent paths each of its own is worth."""
        return USUAL_GAIN if self.has_replicates else 1

    def stream(self, paths: Array) -> Stream:
        key = fold_key(self.words)
        if self.sampling == "bridge":
            is_smooth = reproduces_bumps(self.scheme)
            return StratifiedStream(key, paths, ignores_times=is_smooth)
        if self.sampling == "sobol":
            return sobol.SobolStream(key, paths, directions=self.sobol_directions)
        return Stream(key, paths, antithetic=self.sampling == "antithetic")

    def with_paths(self, n_paths: int) -> Self:
        last_path: Any = np.uint32(n_paths - 1)
        return replace(self, last_path=last_path, layout=self.layout.for_paths(n_paths))

    def with_sobol_points(self, n_paths: int) -> Self:
        """If it asks for them: enough for so many paths."""
        if self.sampling != "sobol":
            return self
        n_steps, slots = count_steps(self.model, self.dates()), slots_of(self.scheme, self.model)
        found = sobol.directions(n_steps, slots, min(n_paths, PATH_NUMBERS))
        return replace(self, sobol_directions=found)

    def with_padded_items(self, items: tuple) -> Self:
        """The request with these items. Its Sobol points stay those of its real dates."""
        n_steps = count_steps(self.model, [item.dates for item in items])
        found = None if self.sobol_directions is None else padded(self.sobol_directions, n_steps)
        return replace(self, items=items, sobol_directions=found)

    def with_further_steps(self, worth: float | None = None) -> Self:
        """With any that its model needs, for its own paths or for so many independent ones."""
        if not needs_further_steps(self.model):
            return self
        if hurst_of(self.model) is not None:
            schedules, spans = self.dates(), [x.spans for x in self.items]
            size = (worth, None) if worth else (self.n_paths, self.has_replicates)
            need = rough_need(self.model, schedules, spans, *size)
            if of_vix := [x.dates for x in self.items if getattr(x, "reads_vix", False)]:
                gain = _VIX_GAIN if self.has_replicates else 1
                need = with_vix_need(need, self.model, of_vix, worth or self.n_paths * gain)
            most = size_class(_CUTS_A_DATE * max(x.shape[-1] for x in schedules), MOST_CUTS, 2)
        else:
            schedules, most = [x.own_dates for x in self.items], MOST_CUTS
            gain = _HIGH_GAIN if self.has_replicates else 1
            need = coupled_need(self.model, worth or self.n_paths * gain)
        model, bias = with_further_steps(self.model, schedules, need, most)
        cut = replace(self, model=model, step_bias=bias)
        return cut.void_unless(within_limits(self.scheme, model, self.dates()))

    def void_unless(self, can_run: Any) -> Self:
        """Where a scheme's loops might not end, v0 becomes NaN, which ends them at once.

        Other checks stay out of v0, or a batch of strikes would become a batch of models.
        """
        if can_run is True:
            return self
        model = with_each_asset(self.model, lambda x: replace(x, v0=nan_unless(can_run, x.v0)))
        return replace(self, model=model, valid=self.valid & can_run)


def admit(
    key: Array,
    given: Heston | Basket,
    checked_items: Callable[[Checks, Any], Sequence[_Item]],
    n_paths: float,
    scheme: Scheme,
    devices: Devices,
    sampling: str | None = "pseudo",
    first_path: Any = 0,
    differentiates: bool = False,
    stored: bool = False,
) -> tuple[Request[_Item], Guards]:
    """The kernel may be one that itself ``differentiates``, or one whose paths are ``stored``."""
    checks, of_variance = Checks(), Checks()
    words, model = key_words(key), checked_model_or_basket(given, checks, of_variance)
    items = checked_items(checks, model)
    schedules = [item.dates for item in items]
    if has_leverage(model):
        model = _with_later_readings(model, horizon_of(schedules), checks)
    n_paths = whole_number("n_paths", n_paths, 1, PATH_NUMBERS)
    first_path = _checked_first_path(first_path, PATH_NUMBERS - n_paths, checks)
    scheme = checked_scheme(scheme, model)
    can_run = of_variance.valid & within_limits(scheme, model, schedules)
    sampling = chosen_sampling(sampling, scheme, model, n_paths, count_steps(model, schedules))
    _check_whole_sets(first_path, sampling, checks)
    terms = sum(item.size for item in items)
    if terms > _MOST_TERMS:
        raise ValueError(f"the limit is {_MOST_TERMS} strikes and dates a call, got {terms}")
    guards = Guards(model, scheme)
    for refusal in guards.refusals() if differentiates else ():
        if refusal.stops_greeks:
            checks.require(~refusal.applies, refusal.message.format)

    model = guards.on_model(schedules)
    schedules = list(map(guards.on_dates, schedules))
    if stored:
        model, schedules[0] = guard_raw_paths(model, schedules[0])
    last_path: Any = np.uint32(n_paths - 1)
    request = Request(
        words,
        model,
        tuple(item.with_dates(dates) for item, dates in zip(items, schedules, strict=True)),
        first_path,
        last_path,
        None,
        checks.valid,
        scheme,
        sampling,
        plan(n_paths, devices, stored and sampling not in WITH_REPLICATES),
    )
    return request.void_unless(can_run), guards


def _with_later_readings(model: Any, horizon: Any, checks: Checks) -> Any:
    return with_each_asset(
        model, lambda x: replace(x, leverage=x.leverage and extended(x.leverage, horizon, checks))
    )


def checked_scheme(scheme: Any, model: Any) -> Scheme:
    """For a basket, the default means the smooth step."""
    if isinstance(scheme, type) or not isinstance(scheme, Scheme):
        raise ValueError(f"scheme must be a scheme such as TiltedInversion(), got {scheme!r}")
    if hurst_of(model) is not None and not isinstance(scheme, TiltedInversion):
        raise ValueError(
            "a rough variance takes exact steps whose inflow differs by path, so scheme must be "
            f"the default or SmoothInversion(), got {scheme!r}"
        )
    if not isinstance(model, Basket):
        return scheme
    if not isinstance(scheme, TiltedInversion):
        raise ValueError(
            "a Basket correlates its assets through the uniforms of the smooth step, so scheme "
            f"must be the default or SmoothInversion(), got {scheme!r}: set its steps_per_year"
        )
    return DrivenInversion(follows_the_controls=is_continuous(scheme))


def within_limits(scheme: Scheme, model: Model, schedules: list[Array]) -> Any:
    """Known values that are past the scheme's limits raise."""
    if isinstance(model, Basket):
        return _has_few_substeps(model, schedules)
    if not has_limits(scheme):
        return True
    argument = jax.tree.map(peek, (Static(scheme), variance_part(model), schedules))
    if all(map(is_known, jax.tree.leaves(argument))):
        return _within_limits(argument)
    return call_kernel(Kernel(_within_limits), lax.stop_gradient(argument), inner=True)


def _has_few_substeps(basket: Basket, schedules: list[Array]) -> Any:
    checks = Checks()
    for dates in schedules:
        checks.require(
            peek(dates) * basket.steps_per_year <= MOST_SUBSTEPS,
            lambda: f"a Basket takes at most {MOST_SUBSTEPS} steps: lower its steps_per_year",
        )
    return checks.valid


def _within_limits(argument: tuple[Static, Model, list[Array]]) -> Any:
    scheme, model, schedules = argument
    checks, xp = Checks(), namespace(*jax.tree.leaves(argument))
    level = xp.maximum(model.v0, xp.max(values_of(model.theta)))
    check_limits(scheme.value, checks, build_timeline(model, schedules).steps, level)
    return checks.valid


def _checked_first_path(first_path: Any, highest: int, checks: Checks) -> Any:
    if is_known(first_path):
        name = f"first_path (there are {PATH_NUMBERS} path numbers)"
        return np.uint32(whole_number(name, first_path, 0, highest))
    if first_path.ndim or not jnp.issubdtype(first_path.dtype, jnp.integer):
        raise ValueError(f"first_path must be a scalar integer, got {first_path!r}")
    highest = min(highest, jnp.iinfo(first_path.dtype).max)
    checks.require((first_path >= 0) & (first_path <= first_path.dtype.type(highest)), str)
    return first_path.astype(jnp.uint32)


def _check_whole_sets(first_path: Any, sampling: str, checks: Checks) -> None:
    if sampling in WITH_REPLICATES:
        checks.require(
            first_path % sobol.REPLICATES == 0,
            lambda: f"with Sobol points first_path must be a multiple of {sobol.REPLICATES}",
        )


def count_steps(model: Model, schedules: Sequence[Array]) -> int:
    return sum(times.size for times in (*schedules, *breakpoints(model)))
