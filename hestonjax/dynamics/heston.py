"""The spot under Heston."""

from jax import Array

from hestonjax.dynamics.leg import Dynamics, Leg, Move, Property
from hestonjax.models.heston import Model


def log_return_law(move: Move) -> tuple[Array, Array, Array]:
    """Its mean and variance given the variance path (Broadie and Kaya 2006), and its quadratic
    variation."""
    (_, integral, correlated), rho = move.transition, move.step.rho
    if move.leverage is not None:
        integral, correlated = move.leverage**2 * integral, move.leverage * correlated
    return move.growth + correlated - integral / 2, (1 - rho) * (1 + rho) * integral, integral


def _leg(model: Model, move: Move, spot: Array) -> Leg:
    return Leg.of(move, *log_return_law(move))


HESTON = Dynamics(_leg, Property.ALL)
