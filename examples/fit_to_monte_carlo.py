"""Fits a model to the prices of path-dependent options, by L-BFGS through the simulation.

Under SmoothInversion the prices at one key are a smooth function of the parameters, and jax.grad
is its slope. So an ordinary optimiser converges as it would on a formula.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import hestonjax as hj

jax.config.update("jax_enable_x64", True)

TRUTH = {"v0": 0.03, "theta": 0.07, "sigma": 0.5, "rho": -0.6}
START = {"v0": 0.06, "theta": 0.04, "sigma": 0.25, "rho": -0.1}
BOUNDS = {"v0": (0.005, 1), "theta": (0.005, 1), "sigma": (0.05, 2), "rho": (-0.95, 0.95)}
UNITS = np.array([0.02, 0.02, 0.2, 0.2])  # The optimiser wants unknowns of like effect.

key, dates = jax.random.key(0), np.array([0.25, 1.0, 2.0])
products = [
    hj.Asian(strike=[80.0, 100.0, 125.0], fixings=dates),
    *(hj.VarianceOption(strike=[0.0, 0.06], dates=[t], monitoring="continuous") for t in (0.25, 2)),
]


def prices(point):
    model = hj.Heston(
        spot=100, kappa=1.5, rate=0.02, **dict(zip(TRUTH, point * UNITS, strict=True))
    )
    estimates = hj.price(key, model, products, 4096, hj.SmoothInversion())
    return jnp.hstack([estimate.value for estimate in estimates])


@jax.jit
def loss_and_gradient(point, targets):
    def loss(point):
        found = prices(point)
        return jnp.sum(jnp.log(found / targets) ** 2), found

    return jax.value_and_grad(loss, has_aux=True)(point)


def objective(point):
    (loss, _), gradient = loss_and_gradient(point, targets)
    return float(loss), np.asarray(gradient)


truth, start, bounds = (np.array([*x.values()]).T / UNITS for x in (TRUTH, START, BOUNDS))
(_, targets), _ = loss_and_gradient(truth, np.ones(7))
options = {"ftol": 0, "gtol": 1e-10}
fit = optimize.minimize(
    objective, start, jac=True, method="L-BFGS-B", bounds=bounds.T, options=options
)

print(f"{fit.nfev} evaluations\n         start      fitted    true")
for name, value in zip(TRUTH, fit.x * UNITS, strict=True):
    print(f"{name:>6} {START[name]:7.3f} {value:11.8f} {TRUTH[name]:7.3f}")
assert np.abs((fit.x - truth) * UNITS).max() < 1e-6 and fit.nfev < 60
