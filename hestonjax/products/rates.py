"""Interest rates as a payoff reads them, in Hull and White's model or a fixed one.

With f today's forward rate, the short rate is f(t) plus a *departure* y. The discount along a path
is that of today's curve, times exp(a *log ratio*). A bond at time t is worth its forward price
times exp(-B y - B^2 V / 2), where V is the variance of y, and B is the bond's *duration*.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.products.asking import RATE_FIELDS, asked
from hestonjax.support.annotations import Times
from hestonjax.support.checks import NON_NEGATIVE, Checks
from hestonjax.support.elementary import mean_decay, mean_filling, unevenness

_ROUNDINGS = 8


class Curves(NamedTuple):
    """The forward rate and the square of the volatility, each as its changes at some times.

    The rows have one length, so that they pack into one array. The reversions are all equal.
    """

    rate_times: Array
    rate_changes: Array
    square_times: Array
    square_changes: Array
    reversions: Array

    def forward(self, times: Array) -> Array:
        """The rate that holds from each time on."""
        later = times * (1 + _ROUNDINGS * float(np.finfo(times.dtype).eps))
        has_come = later[..., None] >= _against(self.rate_times, times)
        return jnp.where(has_come, _against(self.rate_changes, times), 0).sum(axis=-1)

    def discount(self, times: Array) -> Array:
        return jnp.exp(-_summed(lambda x: x, self.rate_times, self.rate_changes, times))

    def duration(self, tenors: Array) -> Array:
        return tenors * mean_decay(self.reversions[0] * tenors)

    def variance(self, times: Array) -> Array:
        """That of the short rate."""
        return self._of_squares(lambda x, t: t * mean_decay(2 * x), times)

    def covariance(self, times: Array) -> Array:
        """That of the short rate with its integral from time 0."""
        return self._of_squares(lambda x, t: (t * mean_decay(x)) ** 2 / 2, times)

    def integral_variance(self, times: Array) -> Array:
        return self._of_squares(lambda x, t: t**3 * (mean_filling(x) ** 2 + unevenness(x)), times)

    def log_bond(self, times: Array, tenors: Array, departures: Array) -> Array:
        """The log of a bond's price over its forward price. The arguments have one rank."""
        duration = self.duration(tenors)
        return -duration * (departures + duration * self.variance(times) / 2)

    def shown(self, times: Array, departures: Array) -> tuple[Array, Array]:
        """The short rate and the discount, from y and the log ratio along a last axis."""
        ratios = jnp.exp(departures[..., 1])
        return self.forward(times) + departures[..., 0], self.discount(times) * ratios

    def _of_squares(self, response: Callable[[Array, Array], Array], times: Array) -> Array:
        def since(years: Array) -> Array:
            return response(self.reversions[0] * years, years)

        return _summed(since, self.square_times, self.square_changes, times)


def _summed(response: Callable, starts: Array, changes: Array, times: Array) -> Array:
    years = jnp.maximum(times[..., None] - _against(starts, times), 0)
    return (_against(changes, times) * response(years)).sum(axis=-1)


def _against(row: Array, times: Array) -> Array:
    return jnp.expand_dims(row, range(times.ndim))


class ShowsRates:
    """The rates of a fixing or of a path, whose ``RATE_FIELDS`` are set once a payoff asks."""

    @property
    def short_rate(self) -> Array:
        """The continuously compounded rate of the paying currency, at each date."""
        return Curves.shown(*self._rates())[0]

    @property
    def discount(self) -> Array:
        """exp(-the integral of the short rate from time 0), along the path to each date."""
        return Curves.shown(*self._rates())[1]

    def bond(self, *, tenor: Times) -> Array:
        """The price at each date of 1 that is paid later.

        Args:
            tenor: The years from the date to that payment. It broadcasts with the dates.
        """
        curves, times, departures = self._rates()
        tenors = Checks().years("tenor", tenor, NON_NEGATIVE)
        times, tenors, departures = jnp.broadcast_arrays(times, tenors, departures[..., 0])
        forward = curves.discount(times + tenors) / curves.discount(times)
        return forward * jnp.exp(curves.log_bond(times, tenors, departures))

    def _rates(self) -> tuple[Curves, Array, Array]:
        own: Any = self
        curves, departures = asked(vars(own), RATE_FIELDS)
        return Curves(*curves), own.time if hasattr(own, "time") else own.times, departures
