"""The gate to the filter: it checks a model and a history, and finds a plan that resolves them."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.autodiff.refusal import refuse_derivative
from hestonjax.autodiff.tangents import with_tangent
from hestonjax.dynamics.component import Property
from hestonjax.dynamics.registry import dynamics_of
from hestonjax.history.lattice import LONG, plan
from hestonjax.history.parameters import Parameters
from hestonjax.history.record import prices_and_steps
from hestonjax.history.recursions import Filter, Filtered, Trail
from hestonjax.history.steps import Steps
from hestonjax.models.bates import JUMP_PARAMETERS
from hestonjax.models.heston import Heston, checked_model
from hestonjax.models.parameters import changing, values_of
from hestonjax.support.checks import FINITE, POSITIVE, Checks, is_known, one_of, peek
from hestonjax.support.loops import padded

LANES = 1024  # So that a batch runs one member at a time on a CPU.
STARTS = ("stationary", "v0")
# Of the volatility. Below this, rounding in the transform would show.
LEAST_SIGMA = 1e-3
_BAR = 1 / (252 * 20)  # Of twenty minutes on an exchange.
_ATTEMPTS, _LARGEST_DOUBT = 4, 1e-4
_NO_JUMPS = "at intensity = 0 the likelihood has no derivative in it: hold it fixed, or raise it"


class Series(NamedTuple):
    """All that a kernel needs, in the caller's precision. ``dt`` is one number, or one a return."""

    model: Parameters
    returns: Array
    dt: Array
    n_real: Array
    is_stationary: Array
    valid: Array


class Inputs(NamedTuple):
    """The numbers of a ``Series``, in float64. A step's density is a small difference of large
    terms, so no lower precision would do."""

    model: Parameters
    returns: Array
    dt: Array


class Outcome(IntEnum):
    RESOLVED = 0
    TOO_FINE = 1
    AT_AN_EDGE = 2


CAUSES = {
    Outcome.TOO_FINE: (
        "the grid cannot resolve this model: the variance moves too little in a step beside its "
        "whole range, or there are too many jumps in a step. Move |rho| from 1, raise kappa or "
        "sigma, lower the intensity, or take longer steps"
    ),
    Outcome.AT_AN_EDGE: (
        "the grid cannot resolve these prices under this model, which they contradict so strongly "
        "that the variance would have to leave its range: check dt, the prices and the model"
    ),
}


def admit(model: Heston, prices: Any, dt: Any, drift: Any, start: str, checks: Checks) -> Series:
    one_of("start", start, STARTS)
    prices, dt = prices_and_steps(prices, dt)
    parameters, returns = _parameters(model, drift, start, checks), log_returns(prices, checks)
    dt, count = checked_steps(dt, len(returns), checks), len(returns)
    # Padding lets one program serve many lengths, and gives short steps the finer grid.
    room = 512 if count <= 512 else max(4096, 2 ** (count - 1).bit_length())
    if is_known(dt) and peek(dt).min() < _BAR:
        room = max(room, LONG)
    if room >= LONG or (is_known(returns) and is_known(dt)):
        returns, dt = padded(returns, room), padded(dt, room) if dt.ndim else dt
    flags: Any = np.int32(count), np.bool_(start == "stationary"), checks.valid
    return Series(parameters, returns, dt, *flags)


def log_returns(prices: Any, checks: Checks) -> Any:
    """Known prices keep all their digits until they are divided."""
    name = "prices (they are levels, not returns, with none missing)"
    checked = checks.number(name, prices, POSITIVE)
    if checked.ndim != 1 or len(checked) < 2:
        raise ValueError(
            f"prices must be a 1-D array of at least 2 (batch with vmap), got shape {checked.shape}"
        )
    if is_known(checked):
        return np.diff(np.log(np.asarray(prices, np.float64))).astype(checked.dtype)
    return jnp.log1p(jnp.diff(checked) / checked[:-1])


def checked_steps(dt: Any, count: int, checks: Checks) -> Array:
    dt = checks.years("dt", dt, POSITIVE)
    if dt.shape not in ((), (count,)):
        raise ValueError(
            f"dt must be one value, or one for each of {count} returns, got {dt.shape}"
        )
    return dt


def _parameters(given: Heston, drift: Any, start: str, checks: Checks) -> Parameters:
    model: Any = checked_model(given, checks)
    if hasattr(model, "hurst"):
        raise ValueError("the likelihood is for a variance with no memory, so one with no hurst")
    if Property.FOURIER | Property.NO_CASH not in dynamics_of(model).properties:
        raise ValueError(
            "the likelihood is for a plain Heston or Bates: leave out cash_dividends and any "
            "leverage, short_rate or quanto, and pass prices that are adjusted for dividends"
        )
    if varying := changing(model).keys() - ({"rate", "dividend"} if drift is not None else set()):
        raise ValueError(
            f"the likelihood needs constant parameters, but {min(varying)} changes in time"
            + ": pass drift" * (varying <= {"rate", "dividend"})
        )

    def constant(name: str) -> Array:
        return values_of(getattr(model, name, np.zeros((), model.spot.dtype))).reshape(())

    fields = {name: constant(name) for name in ("v0", "kappa", "theta", "sigma", "rho")}
    fields |= {name: constant(name) for name in JUMP_PARAMETERS}
    if drift is None:
        drift = constant("rate") - constant("dividend")
    if start == "stationary":
        fields["v0"] = fields["theta"]
    found = Parameters(drift=checks.number("drift", drift, FINITE, ndim=0), **fields)
    v0, kappa, theta, sigma, rho, _, intensity, *_ = map(peek, found)
    checks.require(
        (kappa > 0) & (theta > 0) & (abs(rho) < 1),
        lambda: "the likelihood needs kappa and theta above 0, and |rho| below 1",
    )
    checks.require(
        (sigma**2 >= LEAST_SIGMA**2 * theta) & (sigma**2 >= LEAST_SIGMA**2 * v0),
        lambda: f"the likelihood needs sigma to be at least {LEAST_SIGMA:g} of the volatility",
    )
    return found._replace(intensity=refuse_derivative(found.intensity, _NO_JUMPS, intensity == 0))


def inputs_of(series: Series) -> Inputs:
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.float64), Inputs(*series[:3]))


def settled(series: Series) -> tuple[Filter, Filtered, Array]:
    """The first filter whose variance keeps clear of its edges, its result, and an ``Outcome``.

    Nothing here has a derivative. If it is not resolved, the filter has no steps.
    """
    model, returns, dt = lax.stop_gradient(inputs_of(series))
    all_steps = Steps.of(returns, dt, series.n_real)

    def attempt(number: Array, spare: Trail | None = None) -> tuple[Filter, Filtered]:
        found, steps = plan(model, all_steps, number)
        count = jnp.where(found.fits & series.valid, series.n_real, 0)
        run = Filter(model, found, steps._replace(n_real=count), series.is_stationary)
        return run, run.forward(spare)

    def is_in_doubt(filtered: Filtered) -> Array:
        return ~((filtered.doubt < _LARGEST_DOUBT) & jnp.isfinite(filtered.log_likelihood))

    def goes_on(state: tuple) -> Array:
        number, (run, filtered) = state
        return (number == 0) | (
            (number < _ATTEMPTS) & (run.steps.n_real > 0) & is_in_doubt(filtered)
        )

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.int32(0)))
    number, (run, filtered) = lax.while_loop(
        goes_on,
        lambda state: (state[0] + 1, attempt(state[0], state[1][1].trail)),
        (jnp.int32(0), nothing),
    )
    is_resolved = (run.steps.n_real > 0) & ~is_in_doubt(filtered)
    failure = jnp.where(number == 1, Outcome.TOO_FINE, Outcome.AT_AN_EDGE)
    steps = run.steps._replace(n_real=jnp.where(is_resolved, run.steps.n_real, 0))
    return run._replace(steps=steps), filtered, jnp.where(is_resolved, Outcome.RESOLVED, failure)


def moved(run: Filter, inputs: Inputs, moves: Inputs | None = None) -> Filter:
    """On the same plan, with the derivatives of these inputs.

    Steps of one length cannot share their tables if any ``moves`` differ between them.
    """
    dts = jnp.broadcast_to(inputs.dt, inputs.returns.shape)
    steps = run.steps._replace(returns=inputs.returns, dts=dts)
    if inputs.dt.ndim and moves is not None and moves.dt is not None:
        steps = steps.apart()
    return run._replace(model=inputs.model, steps=steps)


def with_tangents(filtered: Filtered, run: Filter, inputs: Inputs) -> Filtered:
    """What is already found gets its derivatives from the same plan, if they are ever needed."""

    def tangents(_: Filtered, inputs: Inputs, run: Filter, moves: Inputs) -> Filtered:
        whole = jax.tree.map(lambda x, dx: jnp.zeros_like(x) if dx is None else dx, inputs, moves)
        return jax.jvp(lambda x: moved(run, x, moves).forward(), (inputs,), (whole,))[1]

    return with_tangent(tangents, filtered, inputs, run, sparse=True)


def check_outcome(outcome: Array) -> None:
    """Raises if it is known, and is a failure."""
    if is_known(found := peek(outcome)) and found != Outcome.RESOLVED:
        raise ValueError(CAUSES[Outcome(int(found))])
