"""``price``: the Monte Carlo estimate."""

from collections.abc import Sequence
from typing import overload

from jax import Array

from hestonjax.models.basket import Basket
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
    model: Heston | Basket,
    product: Product,
    n_paths: float,
    scheme: Scheme = ...,
    sampling: Sampling | None = ...,
    devices: Devices = ...,
    *,
    tolerance: float | None = ...,
) -> Estimate: ...


@overload
def price(
    key: Array,
    model: Heston | Basket,
    product: Sequence[Product],
    n_paths: float,
    scheme: Scheme = ...,
    sampling: Sampling | None = ...,
    devices: Devices = ...,
    *,
    tolerance: float | None = ...,
) -> list[Estimate]: ...


@follows_arguments
def price(
    key: Array,
    model: Heston | Basket,
    product: Product | Sequence[Product],
    n_paths: float,
    scheme: Scheme = DEFAULT_SCHEME,
    sampling: Sampling | None = None,
    devices: Devices = None,
    *,
    tolerance: float | None = None,
) -> Estimate | list[Estimate]:
    """Price a product by simulation.

    Memory does not grow with the number of paths. First derivatives work in every input. For most
    products, second derivatives work in the spot, rho, the rates and terms such as the strike.

    Args:
        key: A JAX key, such as ``jax.random.key(0)``. The same key gives the same result.
        model: A ``Heston``, ``Bates`` or ``Basket``.
        product: Such as a ``European``. A list of products shares one set of paths, except that
            each continuous barrier has its own, as has each product that needs a regression.
        n_paths: Up to 2^32. The standard error falls like 1 / sqrt(n_paths) or faster. Powers of 2
            do best.
        scheme: How the variance is drawn. The default is exact.
        sampling: None chooses the quietest that serves the request. That is ``"bridge"``, for Sobol
            points along a Brownian bridge, unless the scheme or a tiny run rules it out. Or give
            ``"pseudo"`` for the independent paths of ``simulate``, ``"antithetic"`` for mirrored
            pairs, or ``"sobol"`` for Sobol points in the order of the steps.
        devices: A list of JAX devices, or a count of them, to share the paths among. It changes
            nothing beyond rounding. On one CPU you need none.
        tolerance: The largest standard error that you accept, in the price's units. ``n_paths`` is
            then the most to take, and a warning says if those are too few.

    Returns:
        The present value as an ``Estimate``, shaped like the product's strikes and maturities. A
        list of products gives a list.

    Raises:
        ValueError: If the model cannot price this product, or an argument is out of range. Inside
            ``jax.jit`` or ``jax.vmap``, where a value is not yet known, a bad one gives NaN.

    Examples:
        >>> model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
        >>> call = hj.European(strike=100.0, maturity=1.0)
        >>> value, stderr = hj.price(jax.random.key(0), model, call, 100_000)
        >>> print(f"{value:.1f}")
        7.6
    """
    admitted = admit_products(key, model, product, n_paths, scheme, devices, sampling)
    estimates = [quantities[0] for quantities in answer_within(tolerance, PRICE, admitted)]
    return estimates[0] if isinstance(product, Product) else estimates
