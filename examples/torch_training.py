"""Trains a PyTorch network on new exact paths for each batch, passed with no copy by DLPack.

The network reads a quarter's daily returns, and estimates the volatility at its end, which cannot
be observed. It needs PyTorch, which hestonjax does not install.
"""

import jax
import jax.numpy as jnp
import numpy as np
import torch

import hestonjax as hj

DAYS, BATCH, STEPS = 63, 1024, 400
MODEL = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.5, rho=-0.7)
TIMES = 1 + np.arange(DAYS + 1) / 252  # The first year, in one step, spreads out the variance.


@jax.jit
def draw(key):
    paths = hj.simulate(key, MODEL, TIMES, BATCH)
    return jnp.diff(jnp.log(paths.spot)) * 252**0.5, jnp.sqrt(paths.variance[:, -1])


def batch(number):
    """The tensors share JAX's memory, on its device. Do not change them in place."""
    return [torch.from_dlpack(x) for x in draw(jax.random.fold_in(jax.random.key(0), number))]


def estimate(returns):
    return network(torch.cat([returns, returns.abs()], dim=1))[:, 0]


torch.manual_seed(0)
test_returns, truth = batch(STEPS)
layers = torch.nn.Linear(2 * DAYS, 32), torch.nn.ReLU(), torch.nn.Linear(32, 1)
network = torch.nn.Sequential(*layers).to(truth.device)
optimiser = torch.optim.Adam(network.parameters(), lr=3e-3)
for number in range(STEPS):
    returns, volatility = batch(number)
    optimiser.zero_grad()
    torch.nn.functional.mse_loss(estimate(returns), volatility).backward()
    optimiser.step()

with torch.no_grad():
    guesses = {"network": estimate(test_returns), "last 21 days": test_returns[:, -21:].std(dim=1)}
for name, guess in guesses.items():
    print(f"{name:>12}: error {100 * (guess - truth).square().mean().sqrt():.1f} volatility points")
