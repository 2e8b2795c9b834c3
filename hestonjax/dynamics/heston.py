"""The spot under Heston."""

from jax import Array

from hestonjax.dynamics.leg import Dynamics, Leg, Move, Property
from hestonjax.models.heston import Model


def log_return_law(move: Move) -> tuple[Array, Array]:
    """Its mean and variance given the variance path (Broadie and Kaya 2006)."""
    _, integral, correlated = move.transition
    rho = move.step.rho
    return move.growth + correlated - integral / 2, (1 - rho) * (1 + rho) * integral


def _leg(model: Model, move: Move, spot: Array) -> Leg:
    return Leg.of(move, *log_return_law(move), move.transition.integral)


HESTON = Dynamics(_leg, Property.ALL)
