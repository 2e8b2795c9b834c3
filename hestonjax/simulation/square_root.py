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
from hestonjax.support.annotations import Numbers, Scalar
from hestonjax.support.checks import Checks, as_floats, is_known, namespace, nan_unless, peek
from hestonjax.support.placement import follows_arguments

# The derivative rule's table of the shift ends at b = 8.
_MOST_GROWTH_WITH_A_DERIVATIVE = 16
_TOO_STEEP = (
    "where -kappa dt is above 16 this scheme has no derivative: add times, or use SmoothInversion"
)


class SquareRootPaths(NamedTuple):
    """The process and its integral from time 0, each of shape (n_paths, n_times)."""

    times: Array
    value: Array
    integral: Array


@follows_arguments
def simulate_square_root(
    key: Array,
    process: SquareRoot,
    times: Numbers,
    n_paths: float,
    scheme: Scheme = DEFAULT_SCHEME,
    first_path: Scalar = 0,
    devices: Devices = None,
) -> SquareRootPaths:
    """As ``simulate``, whose variance this is. For a short rate, exp(-integral) discounts."""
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
    """The log of the weight that makes ``paths`` of ``process`` those of ``target``, at each time.

    The two must differ in kappa alone, so differentiate any other field in both together.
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
