"""Chooses the number of paths that a standard error needs.

A run that stops when its own error looks small is biased, since a mean and its error move together.
So a pilot on other paths chooses the number (Stein 1945), with a margin that is seldom too small.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from hestonjax.execution.compiling import is_immediate
from hestonjax.pricing.driver import drive
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.requests import Admitted, answer, as_holdings, on_the_host
from hestonjax.pricing.run import PRICE, Run
from hestonjax.pricing.splitting import by_books
from hestonjax.pricing.stacks import Holding, settings_of
from hestonjax.pricing.sums import Sums
from hestonjax.products.traced import TracedContract
from hestonjax.simulation.request import Request
from hestonjax.support.checks import is_known, peek_tree

_Result = TypeVar("_Result")

_FIRST_PILOT, _GROWTH = 4096, 4
_PILOT_KEY = 0x7F4A7C15
# With fewer paths than these behind a variance, a rarer and larger payoff may be unseen.
_FEWEST_CARRIERS = 30
# A variance is then known to about a tenth, and a larger pilot would save little.
_AMPLE_CARRIERS = 300
# The variance of 32 means is known as well as one that rests on so many paths.
_REPLICATE_CARRIERS, _ORDER_MARGIN = 16, 0.25
_TRACED = (
    "tolerance decides how many paths to run from their results, which jit, vmap, scan and a mesh "
    "do not allow: choose n_paths, or call it outside them"
)


class Pilot(NamedTuple):
    """The largest error of a price, its carriers, and whether a rare payoff could be unseen."""

    worst: float
    carriers: float = _REPLICATE_CARRIERS
    may_lack_a_payoff: bool = False


def answer_within(tolerance: float | None, run: Run, admitted: Admitted) -> list[list[Estimate]]:
    """``answer``, on about the fewest paths that bring every price's error within ``tolerance``."""
    if tolerance is None:
        return answer(run, admitted)
    known = peek_tree(admitted.request)
    if not (is_known(tolerance) and is_immediate(jax.tree.leaves(known))):
        raise ValueError(_TRACED)

    def pilot(n_paths: int) -> Pilot:
        own = run if run.has_stages(known) else PRICE
        return _pilot(own, for_a_pilot(known).with_paths(n_paths), tolerance)

    def in_full(n_paths: int) -> tuple[list[list[Estimate]], float]:
        results = answer(run, admitted._replace(request=admitted.request.with_paths(n_paths)))
        return results, _largest(peek_tree([quantities[0].stderr for quantities in results]))

    return within(tolerance, known, pilot, in_full, stacklevel=5)


def within(
    tolerance: float,
    request: Request,
    pilot: Callable[[int], Pilot],
    in_full: Callable[[int], tuple[_Result, float]],
    stacklevel: int = 4,
) -> _Result:
    """Both functions take a number of paths. The second gives a result and its largest error."""
    tolerance, most = _checked(tolerance), int(request.last_path) + 1
    n_paths = _chosen_by_a_pilot(pilot, request, tolerance)
    while True:
        n_paths = min(_rounded(n_paths, request.has_replicates), most)
        result, worst = in_full(n_paths)
        if not worst > tolerance or n_paths == most:
            break
        n_paths *= 1.25 * (worst / tolerance) ** 2
    if not worst <= tolerance:
        warnings.warn(
            f"the standard error is {worst:.3g} after {n_paths:,} paths, which misses the "
            f"tolerance of {tolerance:g}: raise n_paths, which is the most to use",
            stacklevel=stacklevel,
        )
    return result


def for_a_pilot(request: Request) -> Request:
    """The request on other paths, and on one device."""
    request = on_the_host(replace(request, layout=request.layout._replace(mesh=None)))
    return replace(request, words=request.words ^ np.uint32(_PILOT_KEY))


def _checked(tolerance: Any) -> float:
    value = np.asarray(tolerance)
    if value.ndim or value.dtype.kind not in "fiu" or not 0 < value < math.inf:
        raise ValueError(f"tolerance must be one finite number above 0, got {tolerance!r}")
    return float(value)


def _chosen_by_a_pilot(pilot: Callable[[int], Pilot], request: Request, tolerance: float) -> float:
    """The pilot grows until its variance can be trusted, up to a quarter of the most paths."""
    most, size = int(request.last_path) + 1, _FIRST_PILOT
    needed, errors = float(most), list[float]()
    while size <= most // _GROWTH:
        worst, carriers, may_lack_a_payoff = pilot(size)
        if not math.isfinite(worst):
            return size
        needed, errors = float(most), [*errors, worst]
        if not may_lack_a_payoff:
            # The error of replicates is known less well than that of independent paths.
            known_from = (
                _REPLICATE_CARRIERS if request.has_replicates else np.clip(carriers, 1, 1000)
            )
            excess = (1 + 3 / math.sqrt(known_from)) * (worst / tolerance) ** 2
            needed = size * max(excess, 1) ** (
                1 / (_order(errors) if request.has_replicates else 1)
            )
            is_ample = carriers >= _AMPLE_CARRIERS and not request.has_replicates
            if needed <= _GROWTH**2 * size or is_ample:
                break
        size *= _GROWTH
    return needed


def _order(errors: list[float]) -> float:
    """The power of the number of paths at which the pilots' variance has fallen, less a margin."""
    if len(errors) < 2 or not errors[-1] > 0 < errors[0]:
        return 1.0
    seen = 2 * math.log(errors[0] / errors[-1], _GROWTH) / (len(errors) - 1)
    return float(np.clip(seen - _ORDER_MARGIN / (len(errors) - 1), 1, 2))


def _pilot(run: Run, request: Request, tolerance: float) -> Pilot:
    noisiest: list[tuple[float, float]] = []
    doubts = []

    def run_book(book: Request) -> list[Estimate]:
        estimates, sums, counts = drive(run, book)
        for holding, own, found in zip(book.items, sums(), estimates, strict=True):
            carriers = _carriers(own, np.asarray(counts))
            noisiest.extend(zip(np.ravel(found.stderr[0]), carriers.flat, strict=True))
            matters = 3 * _rare_payoff(holding, book) / float(book.n_paths) > tolerance
            doubts.append(matters and (carriers < _FEWEST_CARRIERS).any())
        return estimates

    errors = [x.stderr[0] for x in by_books(run_book, as_holdings(request)[0])]
    return Pilot(_largest(errors), max(noisiest, default=(0, 0))[1], any(doubts))


def _rare_payoff(holding: Holding, book: Request) -> float:
    """About the most that one path could pay. A run lacks three such one time in twenty."""
    is_users = isinstance(settings_of(holding).contract, TracedContract)
    return math.inf if is_users else max(float(book.model.spot), 1.0)


def _carriers(sums: Sums, counts: np.ndarray) -> np.ndarray:
    """How many paths each price's variance in effect rests on, from its spread over the columns.

    That is n / (kurtosis - 1), or the number of paying paths of a rare digital.
    """
    first, second = (np.asarray(x, float)[0] for x in (sums.first[0], sums.second[0, 0]))
    mean = first.sum(axis=-1, keepdims=True) / counts.sum()
    squares = second - 2 * mean * first + counts * mean**2
    total, spread = squares.sum(axis=-1), counts.size * squares.var(axis=-1, ddof=1)
    # A variance that is only rounding has no carriers.
    is_real = total > 1e-4 * second.sum(axis=-1)
    return np.where(is_real, total**2, 0) / np.maximum(spread, 1e-300)


def _rounded(n_paths: float, has_replicates: bool) -> int:
    whole = math.ceil(min(n_paths, 2.0**32) / 1024) * 1024
    return 2 ** (whole - 1).bit_length() if has_replicates else whole


def _largest(errors: list) -> float:
    return float(np.max([np.max(x, initial=0) for x in errors]))
