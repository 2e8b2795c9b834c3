"""``price``: the Monte Carlo estimate."""

from collections.abc import Sequence
from typing import overload

from jax import Array

from hestonjax.models.heston import Heston
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.requests import admit_products
from hestonjax.pricing.run import PRICE
from hestonjax.pricing.tolerance import answer_within
from hestonjax.products.product import Product
from hestonjax.schemes.step import Scheme
from hestonjax.simulation.blocks import Devices
from hestonjax.simulation.request import DEFAULT_SCHEME
from hestonjax.support.annotations import Sampling
from hestonjax.support.placement import follows_arguments


@overload
def price(
    key: Array,
    model: Heston,
    product: Product,
    n_paths: float,
    scheme: Scheme = ...,
    sampling: Sampling = ...,
    devices: Devices = ...,
    *,
    tolerance: float | None = ...,
) -> Estimate: ...


@overload
def price(
    key: Array,
    model: Heston,
    product: Sequence[Product],
    n_paths: float,
    scheme: Scheme = ...,
    sampling: Sampling = ...,
    devices: Devices = ...,
    *,
    tolerance: float | None = ...,
) -> list[Estimate]: ...


@follows_arguments
def price(
    key: Array,
    model: Heston,
    product: Product | Sequence[Product],
    n_paths: float,
    scheme: Scheme = DEFAULT_SCHEME,
    sampling: Sampling = "pseudo",
    devices: Devices = None,
    *,
    tolerance: float | None = None,
) -> Estimate | list[Estimate]:
    """The present value as an ``Estimate``, shaped like the product's strikes and maturities.

    A list of products is priced on one set of paths and gives a list of estimates. ``sampling``
    is ``"pseudo"``, ``"antithetic"`` or ``"sobol"``. ``devices`` is a list of JAX devices, or a
    count of them, to share the paths among; it does not change the result beyond rounding.

    With a ``tolerance``, it takes only as many paths as bring every ``stderr`` within that amount.
    ``n_paths`` is then the most to take, and it warns if those are too few.

    Memory does not grow with ``n_paths``, in reverse mode either. The value can be differentiated
    once in everything, and most products again in spot, rho, rates and their own terms.
    """
    admitted = admit_products(key, model, product, n_paths, scheme, devices, sampling)
    estimates = [quantities[0] for quantities in answer_within(tolerance, PRICE, admitted)]
    return estimates[0] if isinstance(product, Product) else estimates
