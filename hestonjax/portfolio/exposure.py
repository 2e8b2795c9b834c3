"""``exposure``: what a netted list of trades will be worth, path by path."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.autodiff.refusal import refuse_derivative, refuse_use_of_derivative
from hestonjax.estimators.own.trial_paths import Fields
from hestonjax.models.basket import Basket, checked_model_or_basket
from hestonjax.models.heston import Heston
from hestonjax.models.memory import SPEEDS
from hestonjax.models.parameters import assets_of
from hestonjax.models.rate_curves import curves_of
from hestonjax.models.rough import hurst_of
from hestonjax.models.timeline import discount_to
from hestonjax.portfolio.batch import Batch, check_plain_call, last_dates
from hestonjax.portfolio.by_differences import with_differences
from hestonjax.portfolio.future_values import FutureValues
from hestonjax.portfolio.profile import Exposure
from hestonjax.portfolio.rough_paths import remembered_paths
from hestonjax.portfolio.trades import Trade, checked_trades, naming
from hestonjax.products.product import SAME_DATE, Product
from hestonjax.sampling.uniforms import PATH_NUMBERS
from hestonjax.schemes.smooth_inversion import SmoothInversion
from hestonjax.simulation.blocks import NARROW_BLOCK
from hestonjax.simulation.request import DEFAULT_SCHEME
from hestonjax.simulation.whole_paths import Schedule, check_output_size, simulate
from hestonjax.support import progress
from hestonjax.support.annotations import Times
from hestonjax.support.checks import Checks, is_known, peek_tree, whole_number
from hestonjax.support.loops import size_class
from hestonjax.support.placement import follows_arguments

_MOST_VALUES_AT_A_TIME, _MOST_LANES, _FEWEST_LANES = 2**23, 8192, 64
_SHARE_OF_THE_FITS = 0.8
_DIFFERENTIABLE = ("expected", "expected_negative", "discounted", "discounts")
_BY_PATH = (
    "exposure has derivatives in its means and in cva. Values on single paths jump "
    "at a decision or a barrier: difference those at a fixed key"
)
_OF_THE_TIMES = "exposure has no derivative in its times"


@follows_arguments
def exposure(
    key: Array,
    model: Heston | Basket,
    products: Product | Sequence[Product] | Sequence[Trade],
    times: Times,
    n_paths: float,
) -> Exposure:
    """The value of a netted list of trades at later times, on each path.

    Each trade's value is a regression on its own state and the market's, which is fitted on other
    paths. Decisions and knock-outs are followed along each path. It cannot be under ``jit`` or
    ``vmap``. ``jax.grad`` works through the means, at the cost of two more runs for each number.

    Args:
        key: A JAX key. The same key gives the same result.
        model: A ``Heston``, ``Bates`` or ``Basket``.
        products: One product, a list of them, or a list of ``Trade``, which have quantities. Each
            must have one price, and be one that ``Cancellable`` takes.
        times: In years, increasing. They may start at 0, and run past any trade's end.
        n_paths: They are independent. Their number does not change the regressions.

    Returns:
        An ``Exposure``.

    Raises:
        ValueError: Where ``price`` does, or if the result would take more than 8 GiB.

    Examples:
        >>> call = hj.European(strike=100.0, maturity=1.0)
        >>> profile = hj.exposure(key, model, [call], [0.25, 0.5, 1.0], 8192)
        >>> profile.values.shape, profile.expected.round().tolist()
        ((8192, 3), [8.0, 8.0, 0.0])
    """
    trades = _as_trades(products)
    terms = [(x.product, x.quantity) for x in trades]
    check_plain_call(*peek_tree((key, model, terms, times)))
    n_assets = len(assets_of(checked_model_or_basket(peek_tree(model), Checks())))
    times = Checks().increasing("times", peek_tree(refuse_derivative(times, _OF_THE_TIMES)))
    n_paths = whole_number("n_paths", n_paths, 2, PATH_NUMBERS)
    check_output_size(n_paths, len(times), times.dtype.itemsize * (n_assets + 1))

    def listed(terms: Any) -> list[Trade]:
        return [Trade(x.name, *pair) for x, pair in zip(trades, terms, strict=True)]

    def run(inputs: Any, scheme: Any) -> Exposure:
        models = inputs[0], known[0]
        return _exposure(key, models, listed(inputs[1]), np.asarray(times), n_paths, scheme)

    def means(found: Exposure) -> dict[str, Array]:
        return {name: getattr(found, name) for name in _DIFFERENTIABLE}

    inputs, known = (model, terms), peek_tree((model, terms))
    found = run(known, DEFAULT_SCHEME)
    if all(map(is_known, jax.tree.leaves(inputs))):
        return found
    life = max(float(np.median(last_dates(known[0], listed(known[1])))), 1 / 365)
    moved = with_differences(lambda x: means(run(x, SmoothInversion())), means(found), inputs, life)
    values = refuse_use_of_derivative(found.values + 0 * moved["expected"][None], _BY_PATH, True)
    return dataclasses.replace(found, **moved, values=values)


def _as_trades(products: Any) -> Sequence[Trade]:
    listed = products if isinstance(products, list | tuple) else [products]
    return checked_trades([Trade("", x) if isinstance(x, Product) else x for x in listed])


def check_exposure(
    key: Array, model: Any, trades: Sequence[Trade], times: Any, guide: Any = None
) -> tuple[Batch, list[FutureValues]]:
    """Each distinct trade, ready to be fitted. Nothing runs yet."""
    batch, found = Batch.of(key, model, trades, NARROW_BLOCK), []
    checked = np.asarray(Checks().increasing("times", times))
    for at, request in enumerate(batch.requests):
        with naming(trades[batch.places.index(at)].name or None):
            found.append(FutureValues.of(request, checked, guide or model))
    return batch, found


def _exposure(
    key: Array, models: tuple, trades: Sequence[Trade], times: Any, n_paths: int, scheme: Any
) -> Exposure:
    """Under the first of the ``models``. The second decides the steps of a rough variance."""
    model, is_rough = models[0], hurst_of(models[0]) is not None
    batch, untrained = check_exposure(key, model, trades, times, models[1])
    quantities = np.bincount(batch.places, [float(x.quantity) for x in trades])
    every = np.unique(np.concatenate([times, *(x.dates for x in untrained)]))
    every = every[every <= times[-1] + SAME_DATE]
    rows = len(SPEEDS) if is_rough else len(assets_of(model))
    most = _MOST_VALUES_AT_A_TIME // (size_class(len(every), 64, 4) * rows)
    lanes = min(_MOST_LANES, size_class(most // 2, _FEWEST_LANES, 2))
    firsts, at = range(0, n_paths, lanes), np.searchsorted(every, times)

    def drawn(first: int) -> tuple[Any, np.ndarray | None]:
        if not is_rough:
            return jax.device_get(simulate(key, model, every, lanes, scheme, first)), None
        schedule = Schedule(every, True, any(x.items[0].reads_vix for x in batch.requests))
        return remembered_paths(key, models, schedule, lanes, scheme, first)

    with progress.in_parts() as tell:
        fitted, blocks = [], []
        for own in untrained:
            fitted.append(own.trained())
            tell(_SHARE_OF_THE_FITS * len(fitted) / len(untrained))
        for first in firsts:
            paths, memory = drawn(first)
            stored = every, _fields_in(paths, batch.model), memory
            total = sum(n * x.on(*stored) for n, x in zip(quantities, fitted, strict=True))
            blocks.append((np.transpose(total), *(x[:, at] for x in paths[1:])))
            tell(1 - (1 - _SHARE_OF_THE_FITS) * (1 - len(blocks) / len(firsts)))
    values, *market = (np.concatenate(x)[:n_paths] for x in zip(*blocks, strict=True))
    if not np.isfinite(values).all():
        raise ValueError("a value is not finite: price each trade alone to find the cause")
    paths = paths._make(map(jnp.asarray, (times, *market)))
    return Exposure.of(values.astype(times.dtype), paths, discount_to(batch.model, times))


def _fields_in(paths: Any, model: Any) -> Fields:
    """By date, asset and path."""
    found = [paths.spot, paths.variance, paths.integrated_variance]
    if hasattr(paths, "short_rate"):
        curves, times = curves_of(model), paths.times[None]
        ratios = paths.discount / np.asarray(curves.discount(times))
        found.append(
            np.dstack([paths.short_rate - np.asarray(curves.forward(times)), np.log(ratios)])
        )
    turned: Any = [np.moveaxis(np.atleast_3d(x), 0, -1) for x in found]
    return Fields(*turned)
