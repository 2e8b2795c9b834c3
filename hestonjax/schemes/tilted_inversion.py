"""Exact steps with no rejection."""

from dataclasses import dataclass

from jax import Array

from hestonjax.models.timeline import Step
from hestonjax.sampling.quantiles import GAMMA, POISSON, poisson_quantile
from hestonjax.sampling.surface import Surface, score
from hestonjax.sampling.tilted import P_FAMILY, X_FAMILY, at_one_tilt
from hestonjax.sampling.uniforms import Slot, Stream
from hestonjax.sampling.variate import Variate
from hestonjax.schemes.derivative_rule import exact_transition
from hestonjax.schemes.exact_step import Integral, Scales, Shapes
from hestonjax.schemes.step import Transition
from hestonjax.support.records import pytree


@pytree
@dataclass(frozen=True)
class TiltedInversion:
    """The default scheme, which is exact. A step is a function of five uniforms, with no loop.

    The Poisson count, the gamma variable and both parts of the integrated variance come from
    quantile tables with an error of about 1e-10 in probability. The cost is the same for all
    parameters and for any length of step. Its paths jump as the parameters move, so to bump them at
    one key use ``SmoothInversion``.

    Examples:
        >>> scheme = hj.TiltedInversion()
    """

    _continuous = False
    _slots = 5

    def _surfaces(self, double: bool) -> list[Surface]:
        return [POISSON[double], GAMMA[double], *at_one_tilt(double)]

    def _advance(self, stream: Stream, step: Step, variance: Array) -> Transition:
        return exact_transition(self, stream, step, variance)

    def _count(self, stream: Stream, mean: Array) -> Variate:
        return poisson_quantile(mean, stream.uniform(Slot.COUNT), stream.tables)

    def _integral(self, stream: Stream, scales: Scales, shapes: Shapes) -> Integral:
        b = scales.b
        x_score = score(stream.uniform(Slot.X_PART))
        p_score = score(stream.uniform(Slot.P_PART))
        x_part = X_FAMILY.quantile(shapes.x, b, x_score, stream.tables)
        p_part = P_FAMILY.quantile(shapes.P, b, p_score, stream.tables)
        return Integral(x_part.plus(p_part), x_part, p_part, (x_score, p_score))
