"""What ``exposure`` gives, and the measures of credit risk that follow from it."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.models.parameters import Piecewise, checked_curve
from hestonjax.models.timeline import integral_to
from hestonjax.pricing.estimate import Estimate
from hestonjax.products.fixings import BasketPaths, BasketRatePaths, Paths, RatePaths
from hestonjax.support.annotations import Numbers, Scalar
from hestonjax.support.checks import NON_NEGATIVE, Checks, Range, nan_unless, peek
from hestonjax.support.records import WHOLE, pytree

SHARE = Range("from 0 to 1", lambda x: (x >= 0) & (x <= 1))


@pytree
@dataclass(frozen=True)
class Exposure:
    """What ``exposure`` gives. All but ``discounted`` are in money of their own time.

    Attributes:
        values: Of shape (paths, times): the value then of the trades' later payments.
        expected: By time, the mean of their positive part: the expected exposure.
        expected_negative: Likewise of their negative part, and so at most 0.
        discounted: The mean of the positive part times each path's own discount.
        stderr: The standard error of ``expected`` from the paths. It leaves out the regressions'.
        discounts: What 1 paid at each time is worth today.
        paths: The market on those paths at those times, as ``simulate`` gives it.

    Examples:
        >>> profile = hj.exposure(key, model, hj.European(strike=100.0, maturity=1.0), [0.5], 8192)
        >>> print(f"{profile.cva(hazard=0.02).value:.2f}")
        0.05
    """

    values: Array
    expected: Array
    expected_negative: Array
    discounted: Array
    stderr: Array
    discounts: Array
    paths: Paths | BasketPaths | RatePaths | BasketRatePaths = field(metadata=WHOLE)

    @classmethod
    def of(cls, values: np.ndarray, paths: Any, discounts: Array) -> "Exposure":
        gains, losses = np.maximum(values, 0), np.minimum(values, 0)
        today = gains * np.asarray(getattr(paths, "discount", discounts[None]))
        means = (x.mean(axis=0, dtype=np.float64) for x in (gains, losses, today))
        stderr = gains.std(axis=0, dtype=np.float64, ddof=1) / np.sqrt(len(values))
        arrays: Any = [jnp.asarray(x, values.dtype) for x in (values, *means, stderr, discounts)]
        return cls(*[*arrays, paths])

    @property
    def times(self) -> Array:
        """In years."""
        return self.paths.times

    def quantile(self, level: Numbers) -> Array:
        """The potential exposure: by time, this quantile of the values' positive part.

        Args:
            level: Such as 0.975. An array gives a first axis.
        """
        checks = Checks()
        levels = checks.number("level", level, SHARE)
        return nan_unless(checks.valid, jnp.quantile(jnp.maximum(self.values, 0), levels, axis=0))

    def cva(self, hazard: Scalar | Piecewise, recovery: Scalar = 0.4) -> Estimate:
        """The credit valuation adjustment: the worth today of what a default would lose.

        Default is independent of the market. One between two times loses the exposure at the first,
        and one before the first time that at the first. So the times should start at 0, hold each
        date of payment, and reach the end of the last trade.

        Args:
            hazard: The other party's rate of default a year: a number or a ``Piecewise``.
            recovery: The share of the exposure that is recovered.
        """
        checks = Checks()
        rate = checked_curve("hazard", hazard, NON_NEGATIVE, checks)
        lost = 1 - checks.number("recovery", recovery, SHARE, ndim=0)
        chances = -jnp.diff(jnp.expm1(-integral_to(rate, self.times)), prepend=0.0)
        weights = lost * jnp.pad(chances[1:], (0, 1)).at[0].add(chances[0])
        discounts = getattr(self.paths, "discount", peek(self.discounts)[None])
        by_path = (jnp.maximum(peek(self.values), 0) * discounts * peek(weights)[None]).sum(axis=1)
        stderr = by_path.std(ddof=1) / np.sqrt(len(by_path))
        return nan_unless(checks.valid, Estimate((weights * self.discounted).sum(), stderr))

    def plot(self, level: float = 0.975) -> Any:
        """A matplotlib figure of the expected and the potential exposure.

        Args:
            level: The quantile to draw.
        """
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 4), dpi=130, layout="constrained")
        axes = figure.add_subplot()
        for label, line in {
            f"potential, {100 * level:g}%": self.quantile(level),
            "expected": self.expected,
            "expected negative": self.expected_negative,
        }.items():
            axes.plot(self.times, line, marker=".", label=label)
        axes.set(xlabel="years", ylabel="exposure")
        axes.legend()
        return figure
