"""What a heavy tail leaves unknown where the spot's drift is random.

An estimator bounds a call by selling the spot, times the factor that gives that a known mean. Under
a short rate or a quanto the factor is not 1, so a share of the tail stays in the samples.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.estimators.hedge import is_an_option
from hestonjax.estimators.market import Market
from hestonjax.estimators.tails import HONEST_LACK, lacking
from hestonjax.models.parameters import values_of
from hestonjax.models.rate_curves import short_rate_of
from hestonjax.models.timeline import mean_path
from hestonjax.products.asian import AsianContract
from hestonjax.products.european import ForwardStartContract
from hestonjax.products.rates import Curves
from hestonjax.sampling.uniforms import PATH_NUMBERS
from hestonjax.support.checks import Checks, namespace, peek_tree, whole_number
from hestonjax.support.elementary import safe_ratio, safe_sqrt

# The integral of sqrt(v) varies by about this share of itself.
_SPREAD = 0.2
_FEWEST_PATHS, _MARGIN = 4096, 2.0


def unhedged_shares(market: Any, at_every_date: Any) -> Array:
    """By asset, up to 1: about how far that factor is from 1 on the paths where the spot soars."""
    market = lax.stop_gradient(market)

    def of_one(own: Market) -> Array:
        tails, (terms, dt) = (
            own.tails.at(own.last),
            (own.timeline.others or {}, own.timeline.steps.dt),
        )
        reversion = jnp.maximum(tails.kappa - tails.rho_sigma, -20)
        variance = mean_path(tails.v0, tails.inflow, reversion)[1] * safe_ratio(
            tails.time, dt.sum()
        )
        share = 0 * variance
        if "usual_quanto_yield" in terms:
            usual = (terms["usual_quanto_yield"] * dt).sum()
            slope = (terms["quanto_correlation"] * terms["quanto_volatility"] * dt).sum()
            share = abs(slope * safe_sqrt(variance) - usual) + _SPREAD * abs(usual)
        if (bonds := market.bonds) is not None and bonds.horizon is not None:
            curves, times = Curves(*bonds.curves), jnp.cumsum(dt)[own.positions]
            spreads = curves.duration(bonds.horizon - times) * safe_sqrt(curves.variance(times))
            tilt = abs(terms["short_rate_correlation"][0]) * safe_sqrt(variance * times)
            each = spreads * (_SPREAD + tilt)
            share += jnp.where(at_every_date, each.max() / 2, each[-1])
        return jnp.minimum(share, 1)

    return jax.vmap(of_one)(market.assets)


def unhedged_worth(contract: Any, market: Any) -> Array:
    """About the most that the run lacks of an option's price, as a worth at its last date."""
    inner = getattr(contract, "inner", None)
    while inner is not None:
        contract, inner = inner.contract, getattr(inner.contract, "inner", None)
    option = getattr(contract, "option", None)
    is_capped = getattr(contract, "upper", None) is not None and not contract.knocks_in
    if is_capped or not (option or is_an_option(contract)):
        return jnp.zeros((), contract.dates.dtype)
    assets = lax.stop_gradient(market.assets)
    lacks = jax.vmap(lambda x: lacking(x.tails.at(x.last), 1.0))(assets)
    shares = unhedged_shares(market, isinstance(contract, AsianContract) or option is not None)
    each = jnp.maximum(lacks - HONEST_LACK, 0) * shares * market.weighted(assets.forwards[:, -1])
    total = lax.stop_gradient(each.min() if market.combine == "worst" else each.sum())
    is_call = option[1] if option else contract.is_call
    return total * (is_call | isinstance(contract, ForwardStartContract))


def check_bonds_in_reach(model: Any, dates: Array, n_paths: Any, checks: Checks) -> None:
    """An early payment buys bonds of the last date. A run must see the tail of their price."""
    if (rates := short_rate_of(model)) is None or dates.shape[-1] == 1:
        return
    reversion, volatility, dates = peek_tree((rates.reversion, values_of(rates.volatility), dates))
    xp = namespace(reversion, volatility, dates)

    def duration(rate: Any, years: Any) -> Any:
        x = xp.where(abs(rate * years) < 1e-4, 1e-4, xp.maximum(rate * years, -40))
        return -years * xp.expm1(-x) / x

    spread = duration(reversion, dates[-1] - dates) * xp.sqrt(duration(2 * reversion, dates))
    spread = (spread * xp.max(volatility)).max()
    n_paths = whole_number("n_paths", n_paths, 1, PATH_NUMBERS)
    most = float(np.sqrt(2 * np.log(max(n_paths, _FEWEST_PATHS))) - _MARGIN)
    checks.require(
        spread <= most,
        lambda: (
            f"under this short_rate the log of a bond's price has a deviation of {spread:.3g} at "
            f"one of the dates, and {n_paths:,} paths serve up to {most:.3g}: check that its "
            "volatility is a fraction such as 0.01, or raise its reversion"
        ),
    )
