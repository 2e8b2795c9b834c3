"""``fourier_price``: prices without simulation, for the products that have a transform."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.refusal import void_derivative
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.dynamics.component import Property
from hestonjax.dynamics.registry import dynamics_of
from hestonjax.fourier.forward_start import forward_start
from hestonjax.fourier.geometric import geometric_average
from hestonjax.fourier.inversion import (
    Integral,
    digital_from,
    elementwise,
    integrate,
    log_strike_of,
    vanilla_from,
)
from hestonjax.fourier.rates import RateLaw
from hestonjax.fourier.smiles import integrate_sorted
from hestonjax.fourier.squared_returns import mean_squared_returns
from hestonjax.fourier.transform import LogReturn, log_return_to
from hestonjax.fourier.vix import vix_values
from hestonjax.models.forward_variance import check_has_a_vix
from hestonjax.models.heston import Heston, Model, checked_model
from hestonjax.models.parameters import parts_of, values_of, with_fields
from hestonjax.models.rate_curves import curves_of
from hestonjax.models.timeline import discount_to, integral_to, timeline_to
from hestonjax.products.asian import Asian, AsianContract
from hestonjax.products.european import (
    DigitalContract,
    ForwardStartContract,
    OneDateContract,
)
from hestonjax.products.live import contract_of
from hestonjax.products.product import Contract, Product, listed
from hestonjax.products.variance import VarianceContract
from hestonjax.products.vix import OnTheVix, VixContract
from hestonjax.simulation.not_finite import check_finite
from hestonjax.support.checks import Checks, nan_unless, peek
from hestonjax.support.placement import follows_arguments
from hestonjax.support.records import Static

_FEWEST_TO_SHARE = 4
_LANES_A_STRIKE = 128
_NO_TRANSFORM = (
    "fourier_price has no transform for a {} that is correlated with the spot, since that brings "
    "in the root of the variance: use price"
)


@overload
def fourier_price(model: Heston, product: Product) -> Array: ...


@overload
def fourier_price(model: Heston, product: Sequence[Product]) -> list[Array]: ...


@follows_arguments
def fourier_price(model: Heston, product: Product | Sequence[Product]) -> Array | list[Array]:
    """Price a product by its Fourier transform, with no simulation and no noise.

    The value can be differentiated twice in everything, on the edge of the domain too. Only
    a derivative that would correlate a short rate or a quanto with the spot is NaN.

    Args:
        model: A ``Heston`` or ``Bates``, with no cash dividends and no leverage. Any short rate
            or quanto must have a correlation or a volatility of 0.
        product: A ``European``, ``Digital``, ``ForwardStart``, geometric ``Asian``,
            ``VarianceSwap``, ``VixFuture`` or ``VixOption``, or a list of them. The last two
            allow cash dividends, and any short rate or quanto.

    Returns:
        The present value as an array, shaped like the product's strikes and maturities. A list of
        products gives a list.

    Raises:
        ValueError: If an argument is out of range. A traced one gives NaN instead. Also for any
            other model or product.

    Examples:
        >>> model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
        >>> print(f"{hj.fourier_price(model, hj.European(strike=100.0, maturity=1.0)):.2f}")
        7.62
    """
    if isinstance(product, list | tuple):
        return [fourier_price(model, item) for item in product]
    checks = Checks()
    model = checked_model(model, checks)
    if isinstance(product, OnTheVix):
        model = _as_the_vix_sees_it(model)
    if model.leverage is not None:
        raise ValueError("fourier_price has no transform for a model with a leverage: use price")
    model = _without_coupling(model, checks)
    if not _has_a_transform(model):
        raise ValueError(f"fourier_price has no transform for a {type(model).__name__}: use price")
    if model.cash_dividends is not None:
        raise ValueError(
            "fourier_price has no transform for a stock that pays cash_dividends: use price, or "
            "give the model a dividend yield in their place"
        )
    (product,) = listed(product)
    contract = contract_of(product, checks)
    if _pricer(contract) is None:
        name = "arithmetic Asian" if isinstance(product, Asian) else type(product).__name__
        raise ValueError(
            "product must be a European, Digital, ForwardStart, geometric Asian, VarianceSwap, "
            f"VixFuture or VixOption for fourier_price, got {name}: use price"
        )
    prices = call_kernel(Kernel(_fourier_price), (model, contract, checks.valid))
    check_finite("the price", prices, model, contract.dates)
    return prices


def has_fourier_price(model: Any, product: Product) -> bool:
    if not isinstance(model, Heston) or model.leverage is not None:
        return False
    model = checked_model(model, Checks())
    if isinstance(product, OnTheVix):
        model = _as_the_vix_sees_it(model)
    if model.cash_dividends is not None:
        return False
    is_free = not any(np.any(_coupling_of(x)) for x in parts_of(model).values())
    return (
        is_free and _has_a_transform(model) and _pricer(contract_of(product, Checks())) is not None
    )


def _has_a_transform(model: Model) -> bool:
    return Property.FOURIER in dynamics_of(replace(model, short_rate=None, quanto=None)).properties


def _as_the_vix_sees_it(model: Model) -> Model:
    """These parts leave the variance's law as it is. Only today's discounts matter."""
    check_has_a_vix(model)
    rate = model.rate if model.quanto is None else model.quanto.rate
    return replace(model, rate=rate, cash_dividends=None, short_rate=None, quanto=None)


def _coupling_of(part: Any) -> Any:
    return peek(part.correlation) * peek(values_of(part.volatility))


def _without_coupling(model: Model, checks: Checks) -> Model:
    """A correlation brings in sqrt(v), for which no transform is known."""
    for name, part in parts_of(model).items():
        checks.require(_coupling_of(part) == 0, partial(_NO_TRANSFORM.format, name))
        moves = (peek(values_of(part.volatility)) > 0).any(), peek(part.correlation) != 0
        pairs = zip(("correlation", "volatility"), moves, strict=True)
        voided = {f"{name}_{x}": void_derivative(getattr(part, x), where) for x, where in pairs}
        model = with_fields(model, voided)
    return model


def _pricer(contract: Contract) -> Callable[[Model, Any], Array] | None:
    match contract:
        case VixContract():
            return _on_the_vix
        case OneDateContract():
            return _at_maturity
        case ForwardStartContract():
            return _forward_start
        case AsianContract(is_geometric=True):
            return _geometric_asian
        case VarianceContract(is_call=None):
            return _variance_swap
    return None


def _fourier_price(argument: tuple[Model, Contract, Array]) -> Array:
    model, contract, valid = argument
    pricer = _pricer(contract)
    assert pricer is not None
    value = pricer(model, contract)
    if (terms := contract.settlement) is not None:
        discount, last = partial(discount_to, model), contract.dates[..., -1]
        delay = terms.held * discount(last + terms.lags[-1]) / discount(last)
        value, delay, owed = jnp.broadcast_arrays(value, delay, terms.owed.worth(discount))
        value = value * delay + owed
    # So that their derivatives, which are NaN, are not dropped as 0.
    for part in parts_of(model).values():
        value += 0 * (part.correlation + values_of(part.volatility).sum())
    return nan_unless(valid, value)


def _at_maturity(model: Model, contract: OneDateContract) -> Array:
    strike, maturity = jnp.broadcast_arrays(contract.strike, contract.maturity)
    growth = integral_to(model.rate, maturity) - integral_to(model.dividend, maturity)
    if model.short_rate is not None and contract.settlement is not None:
        curves = curves_of(model)
        growth -= curves.covariance(maturity) * curves.duration(_lag_of(contract))
    options = _Options(
        with_fields(model, dict.fromkeys(("spot", "rate", "dividend", "quanto"))),
        maturity.ravel(),
        model.spot * jnp.exp(growth).ravel(),
        strike.ravel(),
        contract.is_call,
        Static(isinstance(contract, DigitalContract)),
    )
    if contract.strike.size < _FEWEST_TO_SHARE:
        values = _one_by_one(options)
    else:
        values = call_kernel(_TOGETHER, options, strike.size * _LANES_A_STRIKE, inner=True)
    return discount_to(model, maturity) * values.reshape(strike.shape)


class _Options(NamedTuple):
    """Undiscounted."""

    model: Heston
    maturity: Array
    forward: Array
    strike: Array
    is_call: Array
    are_digital: Static

    def values(self, integral: Integral) -> Array:
        return (digital_from if self.are_digital.value else vanilla_from)(integral, *self[2:5])

    def law_at(self, maturity: Array) -> LogReturn:
        return log_return_to(self.model, maturity)


def _one_by_one(options: _Options) -> Array:
    def one(maturity: Array, log_strike: Array) -> Integral:
        return integrate(options.law_at(maturity), jnp.zeros_like(maturity), log_strike)

    log_strike = log_strike_of(options.forward, options.strike)
    return options.values(elementwise(one, options.maturity, log_strike))


def _together(options: _Options) -> Array:
    log_strike = log_strike_of(options.forward, options.strike)
    order = jnp.lexsort(lax.stop_gradient((log_strike, options.maturity)))
    found = integrate_sorted(
        options.law_at,
        options.maturity[order],
        log_strike[order],
        len(order),
        options.are_digital.value,
    )
    back = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
    return options.values(jax.tree.map(lambda field: field[back], found))


_TOGETHER = Kernel(
    _together,
    forward_first=True,
    drivers=lambda options: options,
    fallback=Kernel(_one_by_one),
    elementwise=lambda options: options[1:4],
)


def _forward_start(model: Model, contract: ForwardStartContract) -> Array:
    timeline = timeline_to(model, contract.dates)
    terms = contract.moneyness, contract.is_call, _rates_at(model, contract)
    value = forward_start(model.spot, model.v0, timeline, *terms)
    return timeline.discount[-1] * value


def _geometric_asian(model: Model, contract: AsianContract) -> Array:
    timeline = timeline_to(model, contract.dates)
    spot, v0 = jnp.asarray(model.spot), jnp.asarray(model.v0)
    average = geometric_average(spot, v0, timeline, timeline.positions[0], contract.past)
    if (rates := _rates_at(model, contract)) is not None:
        weights = jnp.ones_like(contract.dates) / contract.count
        log_mean, variance = rates.of_a_sum(weights, 0 * weights)
        law = average.law._replace(of_rates=variance)
        average = average._replace(law=law, mean=average.mean * jnp.exp(log_mean))
    return timeline.discount[-1] * average.option(contract.strike, contract.is_call)


def _variance_swap(model: Model, contract: VarianceContract) -> Array:
    timeline, v0 = timeline_to(model, contract.dates), jnp.asarray(model.v0)
    contract = contract.seen_from(model.spot)
    if not contract.is_discrete:
        total = timeline.mean_integral(v0)[-1]
    else:
        gap = 0.0 if contract.past is None else contract.past.gap
        total = mean_squared_returns(
            v0, timeline, timeline.positions[0], gap, _rates_at(model, contract)
        )
    return timeline.discount[-1] * contract.payoff(total)


def _on_the_vix(model: Model, contract: VixContract) -> Array:
    def at_one_maturity(own: VixContract) -> Array:
        if own.is_future:
            return vix_values(model, own.maturity, None, own.is_call).reshape(own.strike.shape)
        values = vix_values(model, own.maturity, own.strike, own.is_call)
        return discount_to(model, own.maturity) * values

    if (members := contract.members()) is None:
        return at_one_maturity(contract)
    return members[1](lax.map(jax.checkpoint(at_one_maturity, prevent_cse=False), members[0]))


def _lag_of(contract: Contract) -> Any:
    return 0.0 if contract.settlement is None else contract.settlement.lags[-1]


def _rates_at(model: Model, contract: Contract) -> RateLaw | None:
    return RateLaw.of(model, contract.dates, _lag_of(contract))
