"""Trains a hedging policy on fresh exact paths, and compares it with the Black-Scholes delta.

The variance rises as the spot falls, so the best hedge of a call holds less than its delta. It
needs optax.
"""

import jax
import jax.numpy as jnp
import optax
from jax.scipy.stats import norm

import hestonjax as hj

model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.6, rho=-0.8)
STRIKE, MATURITY, STEPS, LANES, UPDATES = 100.0, 0.5, 20, 2048, 200


def holding(weights, state):
    """With all weights 0, this is the Black-Scholes delta at today's variance."""
    left = MATURITY - state.time
    deviation = jnp.sqrt((state.variance + 1e-4) * left)
    score = jnp.clip(jnp.log(state.spot / STRIKE) / deviation + deviation / 2, -6, 6)
    features = jnp.stack([jnp.ones_like(score), score, left / deviation / 10, left * score])
    return norm.cdf(score + weights @ features)


def risk(weights, key):
    """The standard deviation of the hedged call's profit."""

    def rebalance(state, key):
        later = hj.step(key, model, state, MATURITY / STEPS)
        return later, holding(weights, state) * (later.spot - state.spot)

    start = hj.State(time=0.0, spot=jnp.full(LANES, model.spot), variance=model.v0)
    end, gains = jax.lax.scan(rebalance, start, jax.random.split(key, STEPS))
    return jnp.std(gains.sum(axis=0) - jnp.maximum(end.spot - STRIKE, 0))


optimizer, risk_and_gradient = optax.adam(0.02), jax.jit(jax.value_and_grad(risk))
test_key, *keys = jax.random.split(jax.random.key(0), UPDATES + 1)
weights = delta_hedge = jnp.zeros(4)
memory = optimizer.init(weights)
for key in keys:
    change, memory = optimizer.update(risk_and_gradient(weights, key)[1], memory)
    weights = optax.apply_updates(weights, change)

before, after = (risk_and_gradient(each, test_key)[0] for each in (delta_hedge, weights))
print(f"Deviation of the profit: {before:.3f} with the delta hedge, {after:.3f} with the policy")
assert after < 0.9 * before
