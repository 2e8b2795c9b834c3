"""``fourier_price``: prices without simulation, for the products that have a transform."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, overload

import jax.numpy as jnp
from jax import Array

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.fourier.forward_start import forward_start
from hestonjax.fourier.geometric import geometric_average
from hestonjax.fourier.inversion import digital, elementwise, vanilla
from hestonjax.fourier.squared_returns import mean_squared_returns
from hestonjax.fourier.transform import LogReturn
from hestonjax.models.heston import Heston
from hestonjax.models.timeline import Timeline, build_timeline
from hestonjax.products.asian import Asian
from hestonjax.products.european import Digital, European, ForwardStart
from hestonjax.products.product import Product, listed
from hestonjax.products.variance import VarianceSwap
from hestonjax.simulation.request import admit_without_paths
from hestonjax.support.annotations import Checked
from hestonjax.support.checks import Checks, nan_unless


@overload
def fourier_price(model: Heston, product: Product) -> Array: ...


@overload
def fourier_price(model: Heston, product: Sequence[Product]) -> list[Array]: ...


def fourier_price(model: Heston, product: Product | Sequence[Product]) -> Array | list[Array]:
    """The present value as an array, or a list of them for a list of products.

    The product is a ``European``, ``Digital``, ``ForwardStart``, geometric ``Asian`` or
    ``VarianceSwap``. The first two may have an array of maturities, which broadcasts with the
    strikes. The value can be differentiated twice in everything, on the domain's boundary too.
    """
    if isinstance(product, list | tuple):
        return [fourier_price(model, item) for item in product]
    return call_kernel(Kernel(_fourier_price), admit_without_paths(model, product, _checked))


def has_fourier_price(product: Any) -> bool:
    if isinstance(product, Asian):
        return product.average == "geometric"
    return type(product) in _PRICERS


def _checked(product: Any, checks: Checks) -> Product:
    (product,) = listed(product)
    if not has_fourier_price(product):
        name = "arithmetic Asian" if isinstance(product, Asian) else type(product).__name__
        raise ValueError(
            "product must be a European, Digital, ForwardStart, geometric Asian or VarianceSwap "
            f"for fourier_price, got {name}: use price"
        )
    return product._checked(checks)


def _fourier_price(argument: tuple[Heston, Product, Array]) -> Array:
    model, product, valid = argument
    return nan_unless(valid, _PRICERS[type(product)](model, product))


def _at_maturity(model: Checked, product: Checked) -> Array:
    def one(strike: Array, maturity: Array) -> Array:
        timeline = _timeline(model, maturity[None])
        forward = model.spot * jnp.exp(timeline.log_growth[-1])
        # Changes of rate would only cut the transform into more steps.
        steps = _timeline(replace(model, rate=0.0, dividend=0.0), maturity[None]).steps
        ones = jnp.ones_like(steps.dt)
        law = LogReturn(jnp.asarray(model.v0), steps, ones, jnp.zeros_like(ones))
        if isinstance(product, Digital):
            return timeline.discount[-1] * digital(law, forward, strike, product.kind)
        zero = jnp.zeros_like(forward)
        return timeline.discount[-1] * vanilla(law, zero, forward, strike, product.kind)

    return elementwise(one, product.strike, product.maturity)


def _forward_start(model: Checked, product: Checked) -> Array:
    timeline = _timeline(model, product._dates)
    value = forward_start(model.spot, model.v0, timeline, product.moneyness, product.kind)
    return timeline.discount[-1] * value


def _geometric_asian(model: Heston, product: Checked) -> Array:
    timeline = _timeline(model, product.fixings)
    spot, v0 = jnp.asarray(model.spot), jnp.asarray(model.v0)
    average = geometric_average(spot, v0, timeline, timeline.positions[0])
    return timeline.discount[-1] * average.option(product.strike, product.kind)


def _variance_swap(model: Heston, product: Checked) -> Array:
    timeline, v0 = _timeline(model, product.dates), jnp.asarray(model.v0)
    if product.monitoring == "continuous":
        total = timeline.mean_integral(v0)[-1]
    else:
        total = mean_squared_returns(v0, timeline, timeline.positions[0])
    return timeline.discount[-1] * (total / product.dates[-1] - product.strike)


def _timeline(model: Heston, dates: Array) -> Timeline:
    """The first step follows its date even at 0, so that a maturity of 0 has a derivative."""
    timeline = build_timeline(model, [dates])
    dt = timeline.steps.dt
    first = jnp.where(dates[-1] == 0, dates[0], dt[0])
    return timeline._replace(steps=timeline.steps._replace(dt=dt.at[0].set(first)))


_PRICERS: dict[type, Callable[[Heston, Any], Array]] = {
    European: _at_maturity,
    Digital: _at_maturity,
    ForwardStart: _forward_start,
    Asian: _geometric_asian,
    VarianceSwap: _variance_swap,
}
