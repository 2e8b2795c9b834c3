"""Sample the parameters' posterior from a price history, by BlackJAX's Hamiltonian Monte Carlo.

It needs ``pip install blackjax``. The chain is short, to end within a minute or two.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import hestonjax as hj

jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)
truth = hj.Heston(spot=100.0, v0=0.04, kappa=6.0, theta=0.04, sigma=0.5, rho=-0.7, rate=0.05)
prices = np.asarray(hj.simulate(key, truth, np.arange(501) / 252, 1).spot[0])


def parameters(point):
    """The sampler moves freely in the logs, and in the inverse tanh of rho."""
    kappa, theta, sigma = jnp.exp(point[:3])
    return {"kappa": kappa, "theta": theta, "sigma": sigma, "rho": jnp.tanh(point[3])}


PRIOR_MEAN, PRIOR_STD = jnp.array([1.5, -3.0, -0.7, -0.5]), jnp.array([0.7, 1.0, 0.7, 0.5])


def log_posterior(point):
    model = hj.Heston(spot=100.0, v0=0.04, **parameters(point))
    likelihood = hj.log_likelihood(model, prices, drift=0.05)
    # Under jit, a model that the grid cannot resolve gives NaN. Such a proposal is rejected.
    likelihood = jnp.where(jnp.isnan(likelihood), -jnp.inf, likelihood)
    return likelihood + norm.logpdf(point, PRIOR_MEAN, PRIOR_STD).sum()


scales = jnp.array([0.35, 0.2, 0.2, 0.25])  # About the posterior's; blackjax can also adapt them.
sampler = blackjax.hmc(log_posterior, 0.5, inverse_mass_matrix=scales**2, num_integration_steps=3)


def advance(state, key):
    state, info = sampler.step(key, state)
    return state, (state.position, info.acceptance_rate)


_, (points, accepted) = jax.lax.scan(advance, sampler.init(PRIOR_MEAN), jax.random.split(key, 50))
print(f"acceptance rate {accepted.mean():.2f}")
for name, draws in jax.vmap(parameters)(points[10:]).items():
    print(
        f"{name}: {draws.mean():.3f} +- {draws.std():.3f}, and the truth is {getattr(truth, name)}"
    )
