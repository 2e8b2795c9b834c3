"""Measures the u-error of the shipped look-ups, as JAX runs them, against mpmath."""

from typing import Any

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np

from hestonjax.sampling import quantiles, slopes
from hestonjax.sampling.surface import score
from hestonjax.sampling.tilted import P_FAMILY, X_FAMILY, moments
from hestonjax.sampling.v_family import bessel_moments, look_up_v
from tablegen import contour, poisson_gamma
from tablegen.incomplete_gamma import gamma_lower
from tablegen.law import Law
from tablegen.surfaces import SURFACES, exact_mean, exact_u, signed_tail
from tablegen.v_family import law_of

# The shift is no quantile: its bound is on the relative error, weighted as derivatives weight it.
BOUNDS = dict.fromkeys(SURFACES, 1e-10) | {"shift": 1e-3, "tilted_v": 1e-8}
_POINTS_PER_TILT = 10


def measure(name: str, points: int, seed: int, double: bool = True) -> float:
    """The largest error at random points over the whole domain."""
    generator = np.random.default_rng(seed)
    errors = []
    with jax.enable_x64(double), mp.workdps(50):
        for _ in range(points // _POINTS_PER_TILT):
            size, uniform, b = _random_points(generator, np.float64 if double else np.float32)
            errors += _ERRORS[name](size, uniform, b)
    return float(np.max(np.abs(np.array(errors, float))))


def _random_points(generator: np.random.Generator, dtype: Any) -> tuple[Any, Any, Any]:
    """Half lie where the surfaces bend most; the others reach past the tables' ends."""
    count = _POINTS_PER_TILT
    anywhere = generator.random(count) < 0.5
    size = 10 ** np.where(
        anywhere, generator.uniform(-14, 14, count), generator.uniform(-4, 2, count)
    )
    t = np.where(anywhere, generator.uniform(-5.9, 5.9, count), generator.uniform(-2.5, 3.5, count))
    b = generator.choice(
        [0, generator.uniform(0, 8), 10 ** generator.uniform(-3, 5)], p=[0.2, 0.4, 0.4]
    )
    return size.astype(dtype), signed_tail(t).astype(dtype), dtype(b)


def _rows(*columns: Any) -> Any:
    return zip(*(map(mp.mpf, np.asarray(column, float)) for column in columns), strict=True)


def _poisson(mean: Any, uniform: Any, b: Any) -> list:
    """On the continuous root, since a count shows an error only next to its thresholds."""
    offset = jax.jit(quantiles.poisson_offset)(mean, uniform)
    return [
        # A root below 1 gives the count 0, which is right while u is at most F(0).
        1 - gamma_lower(m + d, m) - exact_u(u) if m + d >= 1 else max(exact_u(u) - mp.exp(-m), 0)
        for m, d, u in _rows(mean, offset, uniform)
    ]


def _gamma(shape: Any, uniform: Any, b: Any) -> list:
    """On the log of the value, which underflows at tiny shapes."""
    rows = _rows(shape, *jax.jit(quantiles.gamma_in_logs)(shape, uniform), uniform)
    return [gamma_lower(a, scale * mp.exp(log)) - exact_u(u) for a, scale, log, u in rows]


def _tilted(is_x: bool) -> Any:
    family = X_FAMILY if is_x else P_FAMILY
    look_up = jax.jit(lambda shape, b, u: family.quantile(shape, b, score(u)))

    def errors(size: Any, uniform: Any, b: Any) -> list:
        """Large shapes are measured on the deviation, which keeps its digits."""
        shape = (size / np.hypot(b, np.pi)).astype(size.dtype)
        found = []
        for a, value, deviation, u in _rows(shape, *look_up(shape, b, uniform), uniform):
            law = Law(0, a, float(b)) if is_x else Law(a, 0, float(b))
            mean = exact_mean(law)
            y = mean + deviation if abs(deviation) < mean / 2 else value
            found.append(contour.distribution(law, y, 15).lower - exact_u(u))
        return found

    return errors


def _shift(size: Any, uniform: Any, b: Any) -> list:
    # Past these sizes the float64 reference is the less accurate of the two.
    size = np.clip(size, 1e-11, 1e6)
    s = np.sqrt(np.log1p(SURFACES["shift"].pivot / size.astype(float)))
    tilt = min(float(b), 12.0)
    exact = SURFACES["shift"].evaluate(size.astype(float), s, uniform.astype(float), tilt, False)
    shape, at = jnp.asarray(size / np.hypot(tilt, np.pi), size.dtype), jnp.asarray(tilt, size.dtype)
    found = jax.jit(slopes.relative_shift)(shape, at, score(uniform))[0]
    relative = np.log(np.asarray(found, float)) - s * exact.value
    return list(np.where(np.abs(uniform) > 1e-6, relative * np.exp(-2 * tilt), 0))


def _poisson_gamma(mean: Any, uniform: Any, b: Any) -> list:
    """Half of the uniforms are moved to where the variable is above 0."""
    upper = np.where(uniform > 0, uniform, 1 + uniform) * -np.expm1(-mean)
    uniform = np.where((np.arange(len(mean)) % 2 > 0) & (upper < 0.5), upper, uniform)
    found = []
    for lam, value, deviation, u in _rows(
        mean, *jax.jit(quantiles.poisson_gamma_quantile)(mean, uniform), uniform
    ):
        if value == 0:
            found.append(max(exact_u(u) - mp.exp(-lam), 0))
            continue
        law = poisson_gamma.distribution(
            lam, lam + deviation if abs(deviation) < lam / 2 else value
        )
        found.append(1 + mp.expm1(-lam) * law.upper - exact_u(u))
    return found


@jax.jit
def _look_up_v(m: Any, z: Any, b: Any, uniform: Any) -> Any:
    count, variance = bessel_moments(z * z, jnp.maximum(z, 1))
    b = jnp.full_like(m, b)
    return look_up_v(m, (count.value, variance), b, moments(b), score(uniform))[0]


def _tilted_v(size: Any, uniform: Any, b: Any) -> list:
    """A third of the points lie near z = 1, where the family has its faint feature."""
    tilt = np.clip(float(b), 1e-3, 30)
    near = np.sinh(tilt) / tilt * size.astype(float) ** 0.2
    a = np.where(np.arange(len(size)) % 3 == 0, near, 100 * size).clip(max=1e14 / (1 + b))
    laws = [law_of(mp.mpf(float(each)), mp.mpf(float(b)), mp)._replace(b=float(b)) for each in a]
    m, z = (np.array([float(getattr(law, name)) for law in laws], size.dtype) for name in "xz")
    found = []
    for law, (value, deviation, u) in zip(
        laws, _rows(*_look_up_v(m, z, b, uniform), uniform), strict=True
    ):
        count = 2 * mp.hyp0f1(1, law.z**2 / 4) / mp.hyp0f1(2, law.z**2 / 4)
        mean = exact_mean(Law(count, law.x, law.b))
        y = mean + deviation if abs(deviation) < mean / 2 else value
        found.append(contour.distribution(law, y, 20).lower - exact_u(u))
    return found


_ERRORS = {
    "poisson_gamma": _poisson_gamma,
    "tilted_v": _tilted_v,
    "poisson": _poisson,
    "gamma": _gamma,
    "tilted_p": _tilted(is_x=False),
    "tilted_x": _tilted(is_x=True),
    "shift": _shift,
}
