"""What a scheme returns for a step, and the protocol of schemes."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from jax import Array

from hestonjax.models.timeline import Step
from hestonjax.sampling.surface import Surface
from hestonjax.sampling.uniforms import Stream
from hestonjax.support.checks import Checks


class Transition(NamedTuple):
    """The end variance, the integrated variance I, and the spot's share of the variance's noise.

    The log return is (r - q) dt + ``correlated`` - I / 2 + sqrt((1 - rho^2) I) N.
    """

    variance: Array
    integral: Array
    correlated: Array


@runtime_checkable
class Scheme(Protocol):
    """Static, hashable configuration that can advance the variance of a block of paths."""

    def _advance(self, stream: Stream, step: Step, variance: Array) -> Transition:
        """Take one step with dt > 0."""


def has_limits(scheme: Scheme) -> bool:
    """Whether it serves only a part of the valid domain, and so has ``_check_limits``."""
    return hasattr(scheme, "_check_limits")


def check_limits(scheme: Any, checks: Checks, steps: Step, variance: Any) -> None:
    """Refuse what is beyond this scheme. ``variance`` is a typical level over the steps."""
    if has_limits(scheme):
        scheme._check_limits(checks, steps, variance)


def surfaces_of(scheme: Any, double: bool) -> list[Surface]:
    """The tables that it takes from its stream, if the run holds them."""
    return scheme._surfaces(double) if hasattr(scheme, "_surfaces") else []


def is_continuous(scheme: Scheme) -> bool:
    """Whether its paths are, in the parameters at a fixed key."""
    return getattr(scheme, "_continuous", False)


def reproduces_bumps(scheme: Scheme) -> bool:
    """True if the caller asked for derivatives that a bump at the same key reproduces."""
    return getattr(scheme, "follows_the_controls", is_continuous(scheme))
