"""Bond prices under the short rate of Cox, Ingersoll and Ross, with exact discount factors."""

import jax
import jax.numpy as jnp

import hestonjax as hj

rate = hj.SquareRoot(start=0.04, inflow=0.02, kappa=0.5, sigma=1.0)
years = jnp.array([1.0, 5.0, 10.0])

paths = hj.simulate_square_root(jax.random.key(0), rate, years, 200_000)
discounts = jnp.exp(-paths.integral)
errors = discounts.std(axis=0) / len(discounts) ** 0.5
print("The closed form gives 0.79949 for ten years.")
for time, value, error in zip(years, discounts.mean(axis=0), errors, strict=True):
    print(f"{time:4.0f} years: {value:.5f} +- {error:.5f}")
