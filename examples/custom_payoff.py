"""Greeks of two trades written in JAX: a cliquet, and a target redemption note."""

import jax
import jax.numpy as jnp

import hestonjax as hj


def cliquet(path: hj.Paths) -> jax.Array:
    """Capped quarterly returns, floored at zero. It is continuous in the path."""
    returns = path.spot[1:] / path.spot[:-1] - 1
    return 100 * jnp.maximum(jnp.minimum(returns, 0.05).sum(), 0)


def target_note(left: jax.Array, fixing: hj.Fixing, strike: float) -> tuple[jax.Array, jax.Array]:
    """Pays gains over the strike up to a target, and then ends early, so it jumps."""
    coupon = jnp.clip(fixing.spot - strike, 0, left)
    ends = (left > 0) & ((coupon == left) | (fixing.index == 3))
    return left - coupon, coupon + 100 * ends


model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7, rate=0.03)
book = [
    hj.PathPayoff(cliquet, dates=[0, 0.25, 0.5, 0.75, 1]),
    hj.Cashflows(target_note, [0.25, 0.5, 0.75, 1], start=10.0, params=100.0),
]


def prices(model: hj.Heston) -> list[jax.Array]:
    return [estimate.value for estimate in hj.price(jax.random.key(0), model, book, 500_000)]


for name, gradient in zip(("cliquet", "note"), jax.jacfwd(prices)(model), strict=True):
    print(f"{name:>8}: delta {gradient.spot:.4f}, vega in v0 {gradient.v0:.3f}")
