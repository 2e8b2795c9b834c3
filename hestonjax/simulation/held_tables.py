"""The tables that a run holds for its steps.

A step reads two tables at its own beta, which follows from kappa dt. Summing them over beta costs
more the more widely its paths are spread. Most schedules have few lengths of step, so a run sums
them once for each of its commonest.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from hestonjax.execution.compiling import lowered, programs_for
from hestonjax.models.timeline import Step
from hestonjax.sampling.cell_layout import unpacked
from hestonjax.sampling.surface import Held, Surface, Tables, beta_of, is_same_beta
from hestonjax.sampling.tilted import at_one_tilt
from hestonjax.schemes.step import Scheme, surfaces_of
from hestonjax.simulation.blocks import NARROW_BLOCK, Layout
from hestonjax.support.checks import namespace
from hestonjax.support.elementary import is_double
from hestonjax.support.placement import default_device

_SLOTS = 4
NO_BETAS = np.full(_SLOTS, np.nan)
# A beta is worth its sums if so many lanes read it.
FEWEST_READS = 4096
# In a program of the caller's they add a second of compiling, which only a long schedule repays.
_FEWEST_TRACED_STEPS = 32


def common_betas(steps: Step, n_paths: Any) -> tuple[Any, Any]:
    """The betas whose tables are worth summing in advance, and then NaN.

    Also the share of the steps that have one of the commonest.
    """
    xp, moving = namespace(*steps, n_paths), steps.dt > 0
    betas, count = beta_of(steps.kappa * steps.dt / 2), moving.sum(dtype=np.int32)
    # These quantiles meet any value that a quarter of the steps have.
    places = (2 * np.arange(_SLOTS, dtype=np.int32) + 1) * count // (2 * _SLOTS)
    picks = xp.sort(xp.where(moving, betas, 2))[places]
    is_new = xp.concatenate([np.ones(1, bool), ~is_same_beta(picks[1:], picks[:-1])])
    uses = (is_same_beta(picks[:, None], betas[None]) & moving[None]).sum(axis=1) * is_new
    worthy = xp.where(uses * n_paths >= FEWEST_READS, picks, np.nan)
    return xp.sort(worthy), uses.sum() / xp.maximum(count, 1)


def for_a_traced_run(scheme: Scheme, steps: Step, layout: Layout, n_paths: Any) -> Tables | None:
    double = is_double(steps.dt)
    is_long = len(steps.dt) >= _FEWEST_TRACED_STEPS and layout.size >= NARROW_BLOCK
    is_long &= steps.dt.ndim == 1  # Each asset of a basket has betas of its own.
    if not (layout.holds_tables and is_long and surfaces_of(scheme, double)):
        return None
    betas, _ = common_betas(lax.stop_gradient(steps), n_paths)
    return {x.name: x.contracted(Held(), betas) for x in at_one_tilt(double)}


def for_the_host(scheme: Scheme, dtype: Any, betas: np.ndarray | None) -> Tables:
    """Every program that we call ourselves shares these arrays."""
    device, surfaces = default_device(), surfaces_of(scheme, dtype == np.float64)
    tables = {x.name: _on_device(x, dtype, device) for x in surfaces}
    if betas is not None and tables:
        tables |= _contracted(betas.astype(dtype).tobytes(), dtype, device)
    return tables


@functools.cache
def _on_device(surface: Surface, dtype: Any, _: jax.Device) -> Held:
    return Held(jax.device_put(unpacked(surface.name, dtype)[:3]))


@functools.lru_cache(8)
def _contracted(betas: bytes, dtype: Any, device: jax.Device) -> Tables:
    surfaces = tuple(at_one_tilt(dtype == np.float64))
    helds = [_on_device(x, dtype, device) for x in surfaces]
    (program,), leaves = programs_for(_build, surfaces, (helds, np.frombuffer(betas, dtype)))
    sums = zip(surfaces, helds, program(leaves), strict=True)
    return {x.name: Held(held.cells, *own) for x, held, own in sums}


def _build(surfaces: tuple[Surface, ...], types: Any) -> Iterator[jax.stages.Lowered]:
    def contract(argument: tuple[list[Held], Array]) -> list[tuple]:
        helds, betas = argument
        return [x.contracted(held, betas)[1:] for x, held in zip(surfaces, helds, strict=True)]

    yield lowered(contract, types)
