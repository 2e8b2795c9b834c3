"""``simulate_square_root``, and the change of measure between two values of kappa."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.refusal import refuse_derivative
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.models.parameters import checked_parameters
from hestonjax.models.square_root import AsVariance, Process, SquareRoot
from hestonjax.schemes.step import Scheme, is_continuous
from hestonjax.simulation.blocks import Devices
from hestonjax.simulation.request import DEFAULT_SCHEME
from hestonjax.simulation.whole_paths import simulate
from hestonjax.support.annotations import Scalar, Times
from hestonjax.support.checks import Checks, as_floats, is_known, namespace, nan_unless, peek
from hestonjax.support.placement import follows_arguments

# The derivative rule's table of the shift ends at b = 8.
_MOST_GROWTH_WITH_A_DERIVATIVE = 16
_TOO_STEEP = (
    "where -kappa dt is above 16 this scheme has no derivative: add times, or use SmoothInversion"
)


class SquareRootPaths(NamedTuple):
    """What ``simulate_square_root`` gives.

    Attributes:
        times: In years, of shape (n_times,).
        value: The process, of shape (n_paths, n_times).
        integral: Its integral from time 0, likewise.

    Examples:
        >>> short_rate = hj.SquareRoot(start=0.03, inflow=0.02, kappa=0.5, sigma=0.1)
        >>> times, rates, integrals = hj.simulate_square_root(key, short_rate, [1.0], 1000)
    """

    times: Array
    value: Array
    integral: Array


@follows_arguments
def simulate_square_root(
    key: Array,
    process: SquareRoot,
    times: Times,
    n_paths: float,
    scheme: Scheme = DEFAULT_SCHEME,
    first_path: Scalar = 0,
    devices: Devices = None,
) -> SquareRootPaths:
    """Draw exact paths of a square-root process, such as the variance or a short rate.

    Args:
        key: A JAX key, such as ``jax.random.key(0)``. The same key gives the same result.
        process: A ``SquareRoot``.
        times: In years, increasing. They may start at 0.
        n_paths: How many to draw.
        scheme: How the variance is drawn. The default is exact.
        first_path: The number of the first path. Jobs with one key and different ranges of numbers
            give parts of one run.
        devices: A list of JAX devices, or a count of them, to share the paths among. It changes
            nothing beyond rounding. On one CPU you need none.

    Returns:
        ``SquareRootPaths``. For a short rate, exp(-integral) is the discount factor.

    Raises:
        ValueError: If an argument is out of range. A traced one gives NaN instead.

    Examples:
        >>> short_rate = hj.SquareRoot(start=0.03, inflow=0.02, kappa=0.5, sigma=0.1)
        >>> paths = hj.simulate_square_root(jax.random.key(0), short_rate, [1.0], 1000)
        >>> print(f"{jnp.exp(-paths.integral).mean():.2f}")
        0.97
    """
    checks = Checks()
    checked, times = _checked("process", process, checks), checks.increasing("times", times)
    start, inflow, kappa, sigma, at = map(peek, (*jax.tree.leaves(checked), times))
    xp = namespace(start, inflow, kappa, sigma, at)
    growth, level = xp.maximum(-kappa, 0) * at[-1], start + (inflow + sigma**2) * at[-1]
    most = math.log(np.finfo(at.dtype).max) / 2 - 5
    checks.require(
        growth + xp.log(xp.maximum(level, 1)) <= most,
        lambda: (
            f"kappa = {kappa:g} makes the process grow by exp({growth:.3g}) up to time {at[-1]:g}, "
            f"which would overflow {at.dtype}: the limit is about exp({most:.0f})"
        ),
    )
    if not is_continuous(scheme):
        steep = -kappa * xp.diff(xp.pad(at, (1, 0))).max() > _MOST_GROWTH_WITH_A_DERIVATIVE
        checked, times = refuse_derivative((checked, times), _TOO_STEEP, steep)
    # The mean level at the end is below this, and a scheme's work follows it.
    horizon = xp.minimum(at[-1], 1 / xp.maximum(xp.abs(kappa), 1e-9))
    typical = (start + inflow * horizon) * xp.exp(xp.minimum(growth, most))
    model = AsVariance(
        spot=1.0,
        v0=checked.start if is_known(checks.valid) else nan_unless(checks.valid, checked.start),
        kappa=checked.kappa,
        theta=typical if is_known(typical) else jax.lax.stop_gradient(typical),
        inflow=checked.inflow,
        sigma=checked.sigma,
        rho=0.0,
    )
    paths = simulate(key, model, times, n_paths, scheme, first_path, devices)
    return SquareRootPaths(paths.times, paths.variance, paths.integrated_variance)


@follows_arguments
def log_likelihood_ratio(paths: SquareRootPaths, process: SquareRoot, target: SquareRoot) -> Array:
    """Reweight the paths of one square-root process, so that they have the law of another.

    Args:
        paths: As ``simulate_square_root`` gave them.
        process: The ``SquareRoot`` that they were drawn from.
        target: Another, which differs in kappa alone. So differentiate any other field in both
            together.

    Returns:
        The log of each path's weight at each time, of shape (n_paths, n_times).

    Raises:
        ValueError: If the two differ in any other field.

    Examples:
        >>> drawn = hj.SquareRoot(start=0.03, inflow=0.02, kappa=0.5, sigma=0.1)
        >>> target = hj.SquareRoot(start=0.03, inflow=0.02, kappa=0.6, sigma=0.1)
        >>> paths = hj.simulate_square_root(jax.random.key(0), drawn, [1.0], 1000)
        >>> print(f"{jnp.exp(hj.log_likelihood_ratio(paths, drawn, target)).mean():.1f}")
        1.0
    """
    if not isinstance(paths, SquareRootPaths):
        raise ValueError(f"paths must be what simulate_square_root returned, got {type(paths)}")
    checks = Checks()
    process, target = _checked("process", process, checks), _checked("target", target, checks)
    for name in ("start", "inflow", "sigma"):
        _require_equal(name, peek(getattr(process, name)), peek(getattr(target, name)), checks)
    checks.require(
        peek(process.sigma) > 0,
        lambda: "sigma must be above 0, since paths with no noise cannot be weighted into others",
    )
    arrays = SquareRootPaths._make(as_floats("paths", field) for field in paths)
    return call_kernel(Kernel(_log_ratio), (arrays, process, target.kappa, checks.valid))


def _log_ratio(argument: tuple[SquareRootPaths, Process, Array, Any]) -> Array:
    """Girsanov's theorem, as in the change of measure of Malham, Shen and Wiese (2021)."""
    paths, process, kappa, valid = argument
    rise = (
        paths.value
        - process.start
        - process.inflow * jnp.broadcast_to(paths.times, paths.value.shape)
    )
    tilted = rise + (kappa + process.kappa) / 2 * paths.integral
    return nan_unless(valid, (process.kappa - kappa) / process.sigma**2 * tilted)


def _checked(name: str, process: Any, checks: Checks) -> Process:
    if not isinstance(process, SquareRoot):
        raise ValueError(f"{name} must be a SquareRoot, got {process!r}")
    return checked_parameters(process, checks)


def _require_equal(name: str, first: Any, second: Any, checks: Checks) -> None:
    checks.require(
        abs(first - second) <= 4 * float(np.finfo(first.dtype).eps) * first,
        lambda: f"the processes may differ in kappa alone, but {name} is {first:g} and {second:g}",
    )
