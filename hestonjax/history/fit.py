"""``fit_history``: the parameters under which a history of prices is most likely."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.execution.compiling import is_immediate
from hestonjax.history.gradient import gradient
from hestonjax.history.parameters import Parameters
from hestonjax.history.record import DAILY, prices_and_steps
from hestonjax.history.recursions import Filter
from hestonjax.history.search import Ending, Peak, maximize
from hestonjax.history.series import (
    LEAST_SIGMA,
    Outcome,
    Series,
    admit,
    checked_steps,
    log_returns,
    settled,
)
from hestonjax.history.unknowns import Bounds, checked_box, guesses
from hestonjax.models.bates import JUMP_PARAMETERS, Bates
from hestonjax.models.heston import Heston
from hestonjax.support.annotations import Numbers, Times
from hestonjax.support.checks import Checks, is_known, nan_unless

_FEWEST_RETURNS, _LONG_RUN = 30, 5
# A parameter is hardly determined if its standard error is above both half its size and this.
_SCALES = {"rho": 0.25, "drift": np.inf, "jump_mean": 0.02}
_REAL_WORLD = (
    "These are real-world parameters, for scenarios and risk. They are not those that price "
    "options: for that, calibrate to quotes."
)


@dataclass(frozen=True, kw_only=True)
class HistoryFit:
    """What ``fit_history`` gives. Print it.

    Attributes:
        model: It starts from the last price and the last filtered variance, with the drift as its
            rate. So it is ready for ``simulate``.
        drift: The fitted growth rate of the price, a year.
        mean_return: The sample's own growth rate: the mean of the returns, a year.
        stderr: A standard error for ``"drift"`` and each parameter but v0. It is 0 for one that was
            fixed, and NaN for one on its bound.
        log_likelihood: That of the log returns.
        n_returns: How many there were.
        converged: Whether the search ended at a maximum.
        reason: Why it stopped.
        warnings: What to distrust.

    Examples:
        >>> prices = hj.simulate(key, model, np.arange(501) / 252, 1).spot[0]
        >>> fit = hj.fit_history(prices, fixed={"kappa": 2.0, "sigma": 0.3})
        >>> scenarios = hj.simulate(key, fit.model, [1.0], 1000)
    """

    model: Heston
    drift: float
    mean_return: float
    stderr: dict[str, float]
    log_likelihood: float
    n_returns: int
    converged: bool
    reason: str
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        lines = [
            f"{self.n_returns:,} returns, log likelihood {self.log_likelihood:.2f}, "
            + ("converged" if self.converged else "not converged"),
            f"{'':9} {'estimate':>10} {'stderr':>10}",
        ]
        for name, error in self.stderr.items():
            value = self.drift if name == "drift" else getattr(self.model, name)
            shown = "fixed" if error == 0 else "-" if np.isnan(error) else f"{error:.3g}"
            beside = f"   the sample's mean return is {self.mean_return:.4g}" * (name == "drift")
            lines.append(f"{name:9} {value:10.4g} {shown:>10}{beside}")
        lines.append(f"today: spot {self.model.spot:.8g}, v0 {self.model.v0:.4g}")
        return "\n".join([*lines, _REAL_WORLD, *(f"warning: {text}" for text in self.warnings)])


def fit_history(
    prices: Any,
    dt: Times = DAILY,
    jumps: bool = False,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, Numbers] | None = None,
) -> HistoryFit:
    """Estimate kappa, theta, sigma, rho and the drift from past prices, by maximum likelihood.

    The result has real-world parameters, for scenarios and risk. To price options, use
    ``calibrate``. It cannot be traced.

    Args:
        prices: Oldest first: an array, a pandas Series, or what ``read_prices`` gives.
        dt: The years between two prices: one number, or one for each return. By default it is
            1/252, or that which ``read_prices`` found.
        jumps: Whether to fit a ``Bates``.
        fixed: Maps ``"drift"`` or a parameter's name to a value to hold.
        bounds: Maps such names to (lowest, highest).

    Returns:
        A ``HistoryFit``. Whatever is in its ``warnings`` is also warned of.

    Raises:
        ValueError: If an argument is out of range or traced, or there are too few prices.

    Examples:
        >>> model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
        >>> prices = hj.simulate(jax.random.key(0), model, np.arange(501) / 252, 1).spot[0]
        >>> hj.fit_history(prices, fixed={"kappa": 2.0, "sigma": 0.3}).n_returns
        500
    """
    if not (all(map(is_known, jax.tree.leaves((prices, dt, fixed, bounds)))) and is_immediate([])):
        raise ValueError(
            "fit_history searches from the host, so call it outside jit, vmap and grad; inside "
            "them, maximise log_likelihood yourself"
        )
    if not isinstance(jumps, bool | np.bool_):
        raise ValueError(f"jumps must be True or False, got {jumps!r}")
    prices, dt = prices_and_steps(prices, dt)
    with jax.enable_x64(True):
        returns = np.asarray(log_returns(prices, Checks()))
        dts = np.broadcast_to(checked_steps(dt, len(returns), Checks()), returns.shape)
        _check_returns(returns)
        box = checked_box(jumps, fixed, bounds, returns.var() / dts.mean(), float(np.median(dts)))
        unit = Heston(spot=1.0, v0=1.0, kappa=1.0, theta=1.0, sigma=1.0, rho=0.0)
        series = admit(unit, prices, dt, 0.0, "stationary", Checks())
        peak = _search(series, box, returns, dts)
        values: dict[str, Any] = box.inside(peak.point)
        last_variance = _evaluate(series, values, False)[2]
    errors, drift = _standard_errors(peak, box), values.pop("drift")
    doubts = tuple(_doubts(peak, box, errors, float(np.mean(returns == 0))))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    spot = float(np.asarray(prices)[-1])
    model = (Bates if jumps else Heston)(spot=spot, v0=last_variance, **values)
    names = (name for name in Parameters._fields if name in errors or name in box.held)
    return HistoryFit(
        model=replace(model, rate=drift),
        drift=drift,
        mean_return=float(np.expm1(returns).sum() / dts.sum()),
        stderr={name: errors.get(name, 0.0) for name in names},
        log_likelihood=peak.value,
        n_returns=len(returns),
        converged=peak.ending is Ending.CONVERGED,
        reason=peak.ending.value,
        warnings=doubts,
    )


def _check_returns(returns: np.ndarray) -> None:
    if len(returns) < _FEWEST_RETURNS:
        raise ValueError(f"a fit needs at least {_FEWEST_RETURNS} returns, got {len(returns)}")
    if not returns.std() > 1e-6 * np.abs(returns).max():
        raise ValueError("the prices have no noise, so there is no variance to fit")
    if (is_stale := np.convolve(returns == 0, np.ones(_LONG_RUN), "valid") == _LONG_RUN).any():
        raise ValueError(
            f"the price does not change for {_LONG_RUN} steps from index {is_stale.argmax()}, "
            "which would read as a variance of 0: use read_prices, which leaves a gap there"
        )


def _search(series: Series, box: Bounds, returns: np.ndarray, dts: np.ndarray) -> Peak:
    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes, _ = _evaluate(series, box.values(point), True)
        return value, np.array([getattr(slopes, name) for name in box.limits]) * box.slopes(point)

    points = np.unique([box.point(guess) for guess in guesses(returns, dts)], axis=0)
    values = np.array([_evaluate(series, box.values(x), False)[0] for x in points])
    if np.isnan(values).all():
        raise ValueError(
            "the likelihood cannot be resolved at any starting point: check dt, the prices, and "
            "what is fixed or bounded"
        )
    best, count = points[np.nanargmax(values)], len(box.limits)
    if not count:
        return Peak(best, float(values[0]), np.zeros(0), np.zeros((0, 0)), Ending.CONVERGED)
    error_of_drift = 0.1 * returns.std() / dts.mean() / len(returns) ** 0.5
    scales = np.array([error_of_drift if name == "drift" else 0.1 for name in box.limits])
    lower, upper = box.corners()
    return maximize(objective, best, lower, upper, scales)


def _evaluate(series: Series, values: dict[str, float], with_gradient: bool) -> tuple:
    """The log likelihood, its gradient if that is asked for, and the last filtered variance."""
    every = dict.fromkeys(JUMP_PARAMETERS, 0.0) | values | {"v0": values["theta"]}
    model = Parameters(**jax.tree.map(np.float64, every))
    valid = model.sigma**2 >= LEAST_SIGMA**2 * model.theta
    argument = series._replace(model=model, valid=valid), np.bool_(with_gradient)
    value, slopes, variance = jax.device_get(call_kernel(_KERNEL, argument))
    return float(value), slopes, float(variance)


def _all_at_once(argument: tuple[Series, jax.Array]) -> tuple:
    """One program serves the whole fit."""
    series, with_gradient = argument
    run, filtered, outcome = settled(series)
    count = jnp.where(with_gradient, run.steps.n_real, 0)
    slopes = gradient(run._replace(steps=run.steps._replace(n_real=count)), filtered, False).model
    variance = _mean_variance(run, filtered.last)
    return nan_unless(outcome == Outcome.RESOLVED, (filtered.log_likelihood, slopes, variance))


def _mean_variance(run: Filter, chances: jax.Array) -> jax.Array:
    return (chances * run.plan.lattice.nodes(run.model, jnp.arange(len(chances)))[0]).sum()


_KERNEL = Kernel(_all_at_once)


def _on_bounds(peak: Peak, box: Bounds) -> np.ndarray:
    lower, upper = box.corners()
    return (peak.point <= lower + 1e-6) | (peak.point >= upper - 1e-6)


def _standard_errors(peak: Peak, box: Bounds) -> dict[str, float]:
    """From the curvature, with any parameter on its bound held there. Infinite if it is flat."""
    inner, errors = ~_on_bounds(peak, box), np.full(len(peak.point), np.nan)
    curvature = peak.curvature[np.ix_(inner, inner)]
    scales = np.sqrt(np.abs(np.diag(curvature))) + 1e-9
    values, vectors = np.linalg.eigh(curvature / np.outer(scales, scales))
    variances = (vectors**2 / np.maximum(values, 1e-12)).sum(axis=1)
    errors[inner] = np.where(variances < 1e8, np.sqrt(variances) / scales, np.inf)
    return dict(zip(box.limits, map(float, errors * box.slopes(peak.point)), strict=True))


def _doubts(peak: Peak, box: Bounds, errors: dict[str, float], unchanged: float) -> Iterator[str]:
    values = box.values(peak.point)
    if unchanged > 0.1:
        yield (
            f"{unchanged:.0%} of the returns are exactly 0, which the model reads as a tiny "
            "variance: take longer steps"
        )
    if peak.ending is not Ending.CONVERGED:
        yield f"the fit did not converge: {peak.ending.value}"
    for name in (name for name, x in zip(box.limits, _on_bounds(peak, box), strict=True) if x):
        yield (
            f"{name} is on its bound at {values[name]:.3g}, so it has no standard error, and the "
            "others take it as known"
        )
    largest = {name: max(abs(values[name]) / 2, _SCALES.get(name, 0)) for name in errors}
    if loose := [name for name in errors if errors[name] > largest[name]]:
        yield (
            f"the prices hardly determine {', '.join(loose)}: take a longer history, or hold a "
            "parameter fixed"
        )
