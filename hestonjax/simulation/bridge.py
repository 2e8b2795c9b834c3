"""``sample_integrated_variance``: the integral of the variance given both ends of a step."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.refusal import refuse_derivative
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.models.heston import Heston, checked_model
from hestonjax.models.parameters import Piecewise, values_of
from hestonjax.models.timeline import Step
from hestonjax.sampling.bessel import bessel
from hestonjax.sampling.tilted import P_FAMILY, X_FAMILY
from hestonjax.sampling.uniforms import Slot, Stream, fold_key
from hestonjax.schemes.exact_step import BridgeScheme, Scales
from hestonjax.schemes.step import Scheme, check_limits
from hestonjax.simulation.blocks import plan
from hestonjax.simulation.request import DEFAULT_SCHEME, checked_scheme
from hestonjax.support.annotations import Numbers, Times
from hestonjax.support.checks import NON_NEGATIVE, Checks, key_words, namespace, nan_unless, peek
from hestonjax.support.durations import in_years
from hestonjax.support.elementary import mean_decay
from hestonjax.support.placement import follows_arguments
from hestonjax.support.records import Static

_MOST_SAMPLES = 2**28
_WINDOW_FOR_MIXED_STEPS = 1024
_NO_DERIVATIVE = (
    "sample_integrated_variance has no derivative, since it conditions on the end variance: "
    "differentiate simulate(...).integrated_variance instead"
)


@follows_arguments
def sample_integrated_variance(
    key: Array,
    model: Heston,
    v_start: Numbers,
    v_end: Numbers,
    dt: Times,
    scheme: Scheme = DEFAULT_SCHEME,
) -> Array:
    """Draw the integral of the variance over a step, given the variance at both its ends.

    The three arrays broadcast. The result has no derivative.

    Args:
        key: A JAX key, such as ``jax.random.key(0)``. The same key gives the same result.
        model: A ``Heston`` or ``Bates``. Only its kappa, theta and sigma are read, and they must be
            constant.
        v_start: The variance at the start, at least 0.
        v_end: That at the end.
        dt: The step's length in years. Draws with one length are made together, so many distinct
            values cost more.
        scheme: An exact scheme, or ``GammaExpansion``.

    Returns:
        Independent draws in the broadcast shape, up to 2^28 of them.

    Raises:
        ValueError: If an argument is out of range. A traced one gives NaN instead.

    Examples:
        >>> model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
        >>> hj.sample_integrated_variance(jax.random.key(0), model, 0.04, [0.02, 0.06], 1.0).shape
        (2,)
    """
    checks = Checks()
    words, model = key_words(key), checked_model(model, checks)
    if hasattr(model, "hurst"):
        raise ValueError("under a hurst the integral also depends on the past: use simulate")
    checked_scheme(scheme, model)
    if not isinstance(scheme, BridgeScheme):
        raise ValueError(
            f"scheme must be an exact one or GammaExpansion to condition on v_end, got {scheme!r}"
        )
    kappa, theta, sigma = (_constant(model, name) for name in ("kappa", "theta", "sigma"))
    start, end, length = (
        checks.number(name, value, NON_NEGATIVE)
        for name, value in (("v_start", v_start), ("v_end", v_end), ("dt", in_years("dt", dt)))
    )
    shape = _broadcast_shape(start, end, length)
    if not math.prod(shape):
        return jnp.zeros(shape, length.dtype)
    step = Step(kappa, kappa * theta, sigma, values_of(model.rho), length)
    seen = jax.tree.map(peek, (step, start, end, theta))
    xp = namespace(*jax.tree.leaves(seen))
    check_limits(scheme, checks, seen[0], xp.maximum((seen[1] + seen[2]) / 2, seen[3]))
    inputs = refuse_derivative((step, start, end), _NO_DERIVATIVE)
    return call_kernel(Kernel(_sample), (words, *inputs, checks.valid, Static(scheme)))


def _constant(model: Heston, name: str) -> Array:
    if isinstance(value := getattr(model, name), Piecewise):
        raise ValueError(f"{name} must be constant in sample_integrated_variance, got Piecewise")
    return value


def _broadcast_shape(*arrays: Array) -> tuple[int, ...]:
    shapes = [array.shape for array in arrays]
    try:
        shape = jnp.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"v_start, v_end and dt must broadcast together, got {shapes}") from None
    if math.prod(shape) > _MOST_SAMPLES:
        raise ValueError(f"the limit is {_MOST_SAMPLES} samples a call, got shape {shape}")
    return shape


def _sample(argument: tuple[Array, Step, Array, Array, Array, Static]) -> Array:
    """Goes through the samples in order of dt, a window of equal dt at a time."""
    words, step, v_start, v_end, valid, setting = argument
    scheme = setting.value
    step, v_start, v_end = nan_unless(valid, (step, v_start, v_end))
    shape = jnp.broadcast_shapes(v_start.shape, v_end.shape, step.dt.shape)
    start, end, dt = (jnp.broadcast_to(x, shape).ravel() for x in (v_start, v_end, step.dt))
    size, mixed = len(dt), step.dt.size > 1
    width = min(size, _WINDOW_FOR_MIXED_STEPS if mixed else plan(size, None, True).size)
    order = jnp.argsort(dt).astype(jnp.int32) if mixed else jnp.arange(size, dtype=jnp.int32)

    def fill_window(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, result = carry
        places = done + jnp.arange(width, dtype=jnp.int32)
        lanes = order[jnp.minimum(places, size - 1)]
        length = dt[lanes[0]]
        alike = (places < size) & ~(dt[lanes] > length)
        ends = (jnp.where(alike, v[lanes], 0) for v in (start, end))
        stream = Stream(fold_key(words), lanes.astype(jnp.uint32))
        values = _draw(scheme, stream, step._replace(dt=length), *ends)
        result = result.at[jnp.where(alike, lanes, size)].set(values, mode="drop")
        return done + alike.sum(dtype=jnp.int32), result

    begin = (jnp.int32(0), jnp.zeros_like(dt))
    result = lax.while_loop(lambda carry: carry[0] < size, fill_window, begin)[1]
    return nan_unless(valid, result.reshape(shape))


def _draw(scheme: BridgeScheme, stream: Stream, step: Step, start: Array, end: Array) -> Array:
    scales = Scales.of(step)
    b_over_sinh = jnp.exp(-scales.b) / mean_decay(2 * scales.b)
    argument = jnp.sqrt(start) * jnp.sqrt(end) / scales.tau * b_over_sinh
    shapes = scales.shapes(start, end, bessel(stream.fork(Slot.COUNT), scales.h, argument))
    y = scheme._integral(stream, scales, shapes).total.value
    mean = shapes.x * X_FAMILY.mean(scales.b) + shapes.P * P_FAMILY.mean(scales.b)
    return step.dt * (scales.tau * jnp.where(scales.noiseless, mean, y))
