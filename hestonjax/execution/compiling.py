"""Compiles a program once, and finds it again in memory or on disk."""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from hestonjax.execution import cache, digests, memory_maps, workers
from hestonjax.support import progress
from hestonjax.support.checks import is_known
from hestonjax.support.jax_internals import is_staging
from hestonjax.support.placement import default_device, lacks_complex128
from hestonjax.support.real_pairs import in_real_pairs


class Brief(NamedTuple):
    """A program that runs for so short a time that compiling it soon matters more."""

    program: jax.stages.Lowered


Build = Callable[[Any, Any], Iterable[jax.stages.Lowered | Brief]]
"""Takes a setting and the types of an argument. It lowers some programs, one after another."""

_FEWEST_IN_MEMORY, _MOST_IN_MEMORY = 8, 256


def is_immediate(values: Iterable) -> bool:
    """Whether we can run a program on these now, on the default device."""
    device = default_device()
    for x in values:
        if isinstance(x, np.ndarray | np.generic) or not isinstance(x, jax.Array):
            continue
        if not is_known(x) or (x.committed and x.sharding.device_set != {device}):
            return False
    return jax.sharding.get_abstract_mesh().empty and not is_staging()


def programs_for(build: Build, setting: Any, argument: Any) -> tuple[list, list]:
    """The compiled programs, and the leaves of ``argument``."""
    leaves, structure = jax.tree.flatten(argument)
    types = tuple(map(_type_of, leaves))
    key = build, setting, structure, types, default_device()
    return _recent(digests.settings(), *key), leaves


def lowered(
    function: Callable[..., Any], argument: Any, *others: Any, **options: Any
) -> jax.stages.Lowered:
    """``function(argument, *others)`` on these types. The program takes the argument's leaves."""
    types, structure = jax.tree.flatten(argument)

    def program(leaves: Sequence, *others: Any) -> Any:
        return function(jax.tree.unflatten(structure, leaves), *others)

    return jax.jit(in_real_pairs(program) if lacks_complex128() else program, **options).lower(
        types, *others
    )


def _type_of(x: Any) -> tuple:
    return getattr(x, "shape", ()), x.dtype if hasattr(x, "dtype") else np.result_type(x)


def forget_programs() -> None:
    """Those in memory. The disk keeps its own."""
    _recent.cache_clear()
    _programs.cache_clear()


@functools.lru_cache(_FEWEST_IN_MEMORY)
def _recent(*key: Any) -> list:
    """These stay however short of maps the process is, which may not be our doing."""
    return _programs(*key)


@functools.lru_cache(_MOST_IN_MEMORY)
def _programs(_jax_settings: tuple, *key: Any) -> list:
    if memory_maps.share_in_use() > 1 / 2:  # One product's Greeks take over a thousand.
        _programs.cache_clear()
    path = cache.path_for(key)
    if path is None or (programs := cache.load(path)) is None:
        with progress.compiling():
            programs = _compile(*key[:4])
        if path is not None:
            cache.store(path, programs)
    return programs


def _compile(build: Build, setting: Hashable, structure: Any, types: tuple) -> list:
    """Each program compiles while the next is traced."""
    canonical = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
    argument = structure.unflatten(jax.ShapeDtypeStruct(x, canonical(dtype)) for x, dtype in types)
    with jax.numpy_dtype_promotion("standard"):
        futures = [workers.in_the_background(_compiler(x)) for x in build(setting, argument)]
    return [future.result() for future in futures]


def _compiler(program: jax.stages.Lowered | Brief) -> Callable[[], jax.stages.Compiled]:
    # XLA stops at 256 bits, where AVX-512 takes a quarter off a step.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if isinstance(program, Brief):
        program, options = program.program, {"xla_backend_optimization_level": 1}
        if jax.__version_info__ < (0, 11):  # Later ones lack this older, sooner code generator.
            options["xla_cpu_use_fusion_emitters"] = False
    is_cpu = default_device().platform == "cpu"
    return functools.partial(program.compile, options if is_cpu else None)
