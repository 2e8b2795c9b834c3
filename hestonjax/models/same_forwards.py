"""Gives a model other cash dividends or another rate, and a yield that keeps its forwards."""

from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.models.dividends import Dividends, are_paid_by, checked_dividends
from hestonjax.models.heston import Heston, checked_model
from hestonjax.models.parameters import Curve, Piecewise, values_of, with_each_asset, with_fields
from hestonjax.models.timeline import integral_to
from hestonjax.support.annotations import Scalar, Times
from hestonjax.support.checks import POSITIVE, Checks, as_years, is_known, nan_unless, peek
from hestonjax.support.meshes import varying_together
from hestonjax.support.placement import follows_arguments

_Model = TypeVar("_Model", bound=Heston)
_AnyModel = TypeVar("_AnyModel")
_NEWTON_STEPS = 12
# The last piece holds for ever. A later end would pass for a fitted expiry in another call.
_JUST_AFTER = 1.001


@follows_arguments
def with_cash_dividends(model: _Model, dividends: Dividends, expiries: Times = ()) -> _Model:
    """The model with these cash dividends, and a yield that is lower by their worth.

    A fitted yield already stands for the dividends, so to add them beside it would count them
    twice. The new model has the old forward at each fitted expiry, which is where a piece of its
    ``dividend`` ends. Beyond the last, it has the old forward just after each dividend, and from
    the last dividend on.

    Args:
        model: A ``Heston`` or ``Bates``, usually from ``calibrate``. Any cash dividends that it
            has give way to the new ones.
        dividends: The ``Dividends`` to pay.
        expiries: Further times at which to keep the forward. A fit to one expiry, or with one
            yield for all, has no pieces to show its expiries.

    Returns:
        A model of the same class, whose ``dividend`` is a ``Piecewise``.

    Raises:
        ValueError: If the dividends are worth more than the forward, or a time is traced by
            ``jit`` or ``vmap``. The amounts and the model's values may be traced.

    Examples:
        >>> fitted = hj.Heston(spot=100, v0=0.1, kappa=2, theta=0.1, sigma=1, rho=0, dividend=0.02)
        >>> cash = hj.Dividends(times=[0.5, 1.0], amounts=1.0)
        >>> bool(abs(hj.with_cash_dividends(fitted, cash).dividend.values[0]) < 1e-3)
        True
    """
    checks = Checks()
    old, cash = checked_model(model, checks), checked_dividends(dividends, checks)
    if cash is None:
        raise ValueError(f"dividends must hold at least one payment, got {dividends!r}")
    kept = checks.number("expiries", as_years("expiries", expiries).ravel(), POSITIVE)
    paid = [x.times for x in (cash, old.cash_dividends) if x is not None]
    knots = _knots([getattr(old.dividend, "ends", kept), kept], paid)
    yields, is_covered = _yields(replace(old, leverage=None), cash, knots)
    checks.require(
        peek(is_covered),
        lambda: (
            f"the cash dividends up to {knots[np.argmin(is_covered)]:g} years are more than the "
            "forward"
        ),
    )
    curve = Piecewise(
        ends=np.append(knots, _JUST_AFTER * knots[-1]), values=nan_unless(checks.valid, yields)
    )
    return replace(model, dividend=curve, cash_dividends=dividends)


@follows_arguments
def with_rate(model: _AnyModel, rate: Scalar | Piecewise) -> _AnyModel:
    """The model with another discount curve, and a yield that moves by as much.

    Its forwards and its paths stay, so only the discounting changes.

    Args:
        model: A ``Heston``, ``Bates`` or ``Basket``. A basket's assets all get the rate. Under a
            quanto it is that of the paying currency, and the asset's own rate and yield stay.
        rate: A number, or a ``Piecewise`` such as ``Piecewise.from_discounts`` gives.

    Returns:
        A model of the same class.

    Raises:
        ValueError: If the ends of several curves are traced by ``jit`` or ``vmap``. Their values
            may be.

    Examples:
        >>> print(f"{hj.with_rate(model, 0.03).dividend:.2f}")
        0.03
    """
    if hasattr(model, "assets"):
        return with_each_asset(model, lambda asset: with_rate(asset, rate))
    checks = Checks()
    old = checked_model(model, checks)  # type: ignore[arg-type]
    if old.quanto is not None:
        checked_model(changed := with_fields(model, {"quanto_rate": rate}), checks)  # type: ignore[arg-type]
        return changed
    terms = old.dividend, checked_model(with_fields(old, {"rate": rate}), checks).rate, old.rate
    curves = [x for x in terms if isinstance(x, Curve)]
    ends: Any = curves[0].ends if curves else None
    if len(curves) > 1:
        ends = _knots([x.ends for x in curves], [ends[:0]])

    def on_pieces(term: Any) -> Any:
        if not isinstance(term, Curve) or len(curves) == 1:
            return values_of(term)
        pieces = (~are_paid_by(ends[:, None], peek(term.ends)[None, :-1])).sum(axis=1)
        return term.values[pieces]

    dividend, new, before = map(on_pieces, terms)
    values = dividend + (new - before)
    values = values if checks.valid is True else nan_unless(checks.valid, values)
    moved = Piecewise(ends=ends, values=values) if curves else values
    return with_fields(model, {"rate": rate, "dividend": moved})


def _knots(expiries: list, paid: list) -> np.ndarray:
    expiries, paid = ([peek(x) for x in times] for times in (expiries, paid))
    if not all(map(is_known, expiries + paid)):
        raise ValueError(
            "the yield's pieces are laid out by the times, so jit and vmap cannot trace those: "
            "close over them, or call this outside"
        )
    fitted, later = np.concatenate(expiries), np.concatenate(paid)
    knots: Any = np.sort(np.append(fitted, later[later > fitted.max(initial=0)]))
    return knots[np.append(True, ~are_paid_by(knots[1:], knots[:-1]))]


@jax.jit
def _yields(model: Any, cash: Any, knots: Array) -> tuple[Array, Array]:
    """For each piece and one more, and whether the forward covers each piece's dividends.

    Amounts are deflated by the old carry. The yield falls by the extra carry c at which a piece's
    payments and its last forward, discounted at c, add up to its first forward.
    """

    def deflated(payments: Any) -> Array:
        logs = integral_to(model.dividend, payments.times) - integral_to(model.rate, payments.times)
        return payments.amounts * jnp.exp(logs) / model.spot

    def paid_by(payments: Any) -> Array:
        return are_paid_by(payments.times[None], edges[:, None])

    edges = jnp.pad(knots, (1, 0))
    forwards = jnp.ones_like(edges)
    if (before := model.cash_dividends) is not None:
        forwards -= (paid_by(before) * deflated(before)[None]).sum(axis=1)
    due = jnp.diff(paid_by(cash).astype(edges.dtype), axis=0) * deflated(cash)[None]
    waits = jnp.where(due > 0, cash.times[None] - edges[:-1, None], 0)

    def gaps(carries: Array) -> Array:
        worth = (due * jnp.exp(-carries[:, None] * waits)).sum(axis=1)
        return jnp.log((worth + forwards[1:] * jnp.exp(-carries * jnp.diff(edges))) / forwards[:-1])

    def improved(_: Array, carries: Array) -> Array:
        return carries - jnp.divide(*jax.jvp(gaps, (carries,), (jnp.ones_like(carries),)))

    start = varying_together([jnp.zeros_like(knots), due, forwards])[0]
    carries = lax.fori_loop(0, _NEWTON_STEPS, improved, start)
    ends = getattr(model.dividend, "ends", knots[:1])
    pieces = are_paid_by(ends[None, :-1], edges[:, None]).sum(axis=1)
    is_covered = (due.sum(axis=1) < forwards[:-1]) & (forwards[1:] > 0)
    return values_of(model.dividend).ravel()[pieces] - jnp.pad(carries, (0, 1)), is_covered
