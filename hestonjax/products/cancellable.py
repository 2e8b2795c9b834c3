"""A product that one party may end early."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import jax
import numpy as np

from hestonjax.products.cashflows import Cashflows
from hestonjax.products.decisions import HOLDER, ISSUER, DecisionContract, Stops, with_stops
from hestonjax.products.product import SAME_DATE, Contract, Product, for_each_date
from hestonjax.products.traced import OwnProduct, takes
from hestonjax.support.annotations import Numbers, Times
from hestonjax.support.checks import FINITE, Checks, namespace, one_of, peek
from hestonjax.support.records import OR_A_FUNCTION, STATIC, WHOLE, YEARS, pytree

_PARTIES = {"issuer": ISSUER, "holder": HOLDER}


@pytree
@dataclass(frozen=True)
class Cancellable(Product):
    """A product that its issuer or its holder may end early: a callable, or a puttable.

    On each date, after any payment of the product's own, the party may end it. The holder then
    gets the ``payment``, and nothing later. The party decides by a rule that is fitted on paths of
    its own. So the price is a lower bound if the right is the holder's, and an upper one if it is
    the issuer's. ``stderr`` allows for the gap, and derivatives hold the rule fixed.

    Args:
        product: Any product with one schedule of dates, and so no continuous barrier. The right
            lapses once it is knocked out or called, or has reached its last date.
        dates: In years, increasing, up to the product's last. Any below 0 have passed unused.
        payment: A number, one for each date, or a JAX function of the ``Fixing``, whose index
            counts these dates. Around a ``Cashflows``, the function may take the rule's state as a
            second argument. Around a payoff of your own, a function counts at the last date too.
        by: ``"issuer"`` or ``"holder"``.
        past_fixings: Those of the product, which may as well have them itself.
        payment_lag: The years from the decision to the ``payment``: one, or one for each date.

    Examples:
        >>> bond = hj.Cashflows(lambda _, fixing, __: (None, 0.05 + (fixing.index == 2)), [1, 2, 3])
        >>> callable_bond = hj.Cancellable(bond, dates=[1, 2], payment=1.0, by="issuer")
    """

    product: Product = field(metadata=WHOLE)
    dates: Times = field(metadata=YEARS)
    payment: Numbers | Callable[..., Any] = field(default=0.0, metadata=OR_A_FUNCTION)
    by: Literal["issuer", "holder"] = field(default="issuer", metadata=STATIC)

    def _contract(self, checks: Checks) -> Contract:
        return self._around(self._checked_product()._contract(checks), checks, None)

    def _checked_product(self) -> Product:
        if not isinstance(self.product, Product):
            raise ValueError(f"product must be one such as Autocallable, got {self.product!r}")
        if self.past_fixings is None:
            return self.product
        if self.product.past_fixings is not None:
            raise ValueError("give past_fixings to the Cancellable or to its product, not to both")
        return replace(self.product, past_fixings=self.past_fixings)

    def _around(self, inner: Contract, checks: Checks, model: Any) -> DecisionContract:
        one_of("by", self.by, tuple(_PARTIES))
        dates = checks.increasing("dates", self.dates, FINITE)
        xp, count, last = namespace(dates, inner.dates), len(dates), inner.dates.max()
        seen, end = peek(dates)[-1], peek(last)
        checks.require(
            seen <= end + SAME_DATE,
            lambda: f"dates must end by the product's last, which is {end:g}, got {seen:g}",
        )
        is_open = dates >= 0
        if callable(self.payment):
            offer: Any = self._offer()
        else:
            amounts = checks.number("payment", self.payment, FINITE)
            offer = for_each_date("payment", amounts, count)
        if not (callable(self.payment) and isinstance(self.product, OwnProduct)):
            is_open &= dates < last - SAME_DATE
        roles = xp.where(is_open, _PARTIES[self.by], 0).astype(np.int32)
        lags = None if self.payment_lag is None else self._lags(checks, count)
        stops = Stops(xp.clip(dates, 0, last), roles, offer, lags)
        declared = getattr(self.product, "discontinuous", None)
        return with_stops(inner, stops, model, declared or (None if callable(offer) else declared))

    def _offer(self) -> Callable[..., Any]:
        """A function of the fixing and of the leaves of the product's state."""
        payment: Any = self.payment
        if takes(payment, 1):
            return lambda fixing, _: payment(fixing)
        if not (isinstance(self.product, Cashflows) and takes(payment, 2)):
            raise ValueError(
                "payment must be a function of (fixing), or around a Cashflows of (fixing, state), "
                f"got {payment!r}"
            )
        state = functools.partial(jax.tree.unflatten, jax.tree.structure(self.product.start))
        return lambda fixing, leaves: payment(fixing, state(leaves))
