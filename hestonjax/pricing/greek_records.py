"""What ``greeks`` returns."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from hestonjax.models.parameters import assets_of, has_leverage
from hestonjax.pricing.estimate import Estimate
from hestonjax.simulation.guards import lacks_noise
from hestonjax.support.records import pytree_by_name


@pytree_by_name
class Greeks(tuple):
    """What ``greeks`` gives: a named tuple of ``Estimate``. After the fields below, it has one
    called ``d_<name>`` for each further parameter of the model.

    A derivative is for a change of 1 in its parameter, so divide ``d_rate`` by 100 for a change of
    one point. All the pieces of a ``Piecewise`` move together.

    Attributes:
        price: The present value.
        d_spot: Delta.
        d_v0: In today's variance. Multiply by 2 sqrt(v0) for a vega in today's volatility.
        d_kappa: In the rate of reversion.
        d_theta: In the long-run variance. It is not the time decay.
        d_sigma: In the volatility of the variance.
        d_rho: In the correlation.
        d_rate: In the interest rate.
        d_dividend: In the dividend yield.
        time_decay: The change a year as time passes, so that all future dates draw nearer.
        d2_spot: Gamma.
        d_spot_d_v0: Vanna in today's variance.

    Examples:
        >>> delta = hj.greeks(key, model, hj.European(strike=100.0, maturity=1.0), 100_000).d_spot
    """

    price: Estimate
    d_spot: Estimate
    d_v0: Estimate
    d_kappa: Estimate
    d_theta: Estimate
    d_sigma: Estimate
    d_rho: Estimate
    d_rate: Estimate
    d_dividend: Estimate
    time_decay: Estimate
    d2_spot: Estimate | None
    d_spot_d_v0: Estimate | None

    _fields = (
        *("price", "d_spot", "d_v0", "d_kappa", "d_theta", "d_sigma", "d_rho", "d_rate"),
        *("d_dividend", "time_decay", "d2_spot", "d_spot_d_v0"),
    )

    def __new__(
        cls,
        price: Any,
        d_spot: Any,
        d_v0: Any,
        d_kappa: Any,
        d_theta: Any,
        d_sigma: Any,
        d_rho: Any,
        d_rate: Any,
        d_dividend: Any,
        time_decay: Any,
        d2_spot: Any = None,
        d_spot_d_v0: Any = None,
        **others: Any,
    ) -> Self:
        given = locals()
        fields = {name: given[name] for name in Greeks._fields} | others
        record = super().__new__(cls, fields.values())
        vars(record).update(fields, _fields=tuple(fields))
        return record

    def __getnewargs_ex__(self) -> tuple[tuple, dict[str, Any]]:
        return (), self._asdict()

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={x!r}" for name, x in self._asdict().items())
        return f"{type(self).__name__}({fields})"

    def _asdict(self) -> dict[str, Any]:
        return dict(zip(self._fields, self, strict=True))

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)


@pytree_by_name
class BatesGreeks(Greeks):
    """The ``Greeks`` under a ``Bates``, which has three more parameters.

    Attributes:
        d_intensity: In the mean number of jumps a year.
        d_jump_mean: In the mean of a jump's log.
        d_jump_std: In its standard deviation.

    Examples:
        >>> jumping = hj.Bates(**vars(model), intensity=0.5, jump_mean=-0.1, jump_std=0.15)
        >>> found = hj.greeks(key, jumping, hj.European(strike=100.0, maturity=1.0), 100_000)
        >>> bool(found.d_intensity.value > 0)
        True
    """

    d_intensity: Estimate
    d_jump_mean: Estimate
    d_jump_std: Estimate


@pytree_by_name
class BasketGreeks(Greeks):
    """The ``Greeks`` of a product on a ``Basket``.

    All but ``price``, ``d_rate`` and ``time_decay`` have a first axis of assets. ``d2_spot`` and
    ``d_spot_d_v0`` are each asset's own gamma and vanna.

    Attributes:
        d_weights: In each weight.
        d_correlation: With two first axes. Entry (i, j) moves the correlations (i, j) and (j, i)
            together, and the diagonal is 0.
        d_intensity: In each asset's intensity, and 0 for one without jumps. It is None if no asset
            has any.
        d_jump_mean: Likewise.
        d_jump_std: Likewise.

    Examples:
        >>> pair = hj.Basket(assets=[model, model], correlation=0.6)
        >>> found = hj.greeks(key, pair, hj.European(strike=200.0, maturity=0.25), 1000)
        >>> found.d_spot.value.shape, found.d_correlation.value.shape
        ((2,), (2, 2))
    """

    d_weights: Estimate
    d_correlation: Estimate
    d_intensity: Estimate | None = None
    d_jump_mean: Estimate | None = None
    d_jump_std: Estimate | None = None


def unless_noiseless(model: Any, d_sigma: Estimate) -> Estimate:
    """NaN where sigma is 0, which only a leverage allows. Any axis of assets is the last."""
    if not has_leverage(model):
        return d_sigma
    lacks = jnp.array([lacks_noise(x) for x in assets_of(model)])
    lacks = lacks if hasattr(model, "assets") else lacks[0]
    return jax.tree.map(lambda x: jnp.where(jnp.broadcast_to(lacks, x.shape), jnp.nan, x), d_sigma)
