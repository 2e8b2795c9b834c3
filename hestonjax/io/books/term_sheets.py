"""A product's terms as they are typed, and the product that they give on any day."""

import dataclasses
import re
import typing
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from hestonjax.io.books.past import Past
from hestonjax.io.books.times import Lag, Times
from hestonjax.io.dates.schedules import calendar_in
from hestonjax.io.files.json_files import as_typed, check_fields, is_a_number
from hestonjax.products.asian import Asian
from hestonjax.products.autocallable import Autocallable
from hestonjax.products.barrier import Barrier, DoubleNoTouch
from hestonjax.products.cancellable import Cancellable
from hestonjax.products.early_exercise import American, Bermudan
from hestonjax.products.european import Digital, European, ForwardStart
from hestonjax.products.notes import Accumulator, TargetRedemptionForward
from hestonjax.products.product import Product
from hestonjax.products.variance import VarianceOption, VarianceSwap
from hestonjax.products.vix import OnTheVix, VixFuture, VixOption
from hestonjax.support.records import YEARS

PRODUCTS = {
    re.sub(r"\B([A-Z])", r"-\1", cls.__name__).lower(): cls
    for cls in (
        *(European, Digital, Asian, Barrier, DoubleNoTouch, ForwardStart, VarianceSwap),
        *(VarianceOption, Bermudan, American, Autocallable, Accumulator, TargetRedemptionForward),
        *(VixFuture, VixOption),
    )
}
_PAY_ONCE = (Asian, ForwardStart, VarianceSwap, VarianceOption, Barrier, DoubleNoTouch)


class Right(NamedTuple):
    """The terms of a ``Cancellable`` around a product."""

    dates: Times
    terms: dict[str, Any]
    lag: Lag | None

    @classmethod
    def typed(cls, given: Any, calendar: str) -> "Right":
        if not isinstance(given, Mapping):
            raise ValueError(f'cancellable must be an object with "dates", got {as_typed(given)}')
        check_fields("cancellable", dict(given), ["dates"], ["payment", "by", "payment_lag"])
        fields = (f for f in dataclasses.fields(Cancellable) if f.name in ("payment", "by"))
        terms = {f.name: _term(f, given[f.name]) for f in fields if f.name in given}
        lag = Lag.typed(given["payment_lag"], calendar) if "payment_lag" in given else None
        return cls(Times.typed("cancellable's dates", given["dates"], calendar), terms, lag)

    def around(self, product: Product, today: np.datetime64 | None) -> Cancellable:
        lags = None if self.lag is None else self.lag.after(self.dates, today, False)
        dates = np.ravel(self.dates.since(today))
        return Cancellable(product, dates, **self.terms, payment_lag=lags)


@dataclass(frozen=True)
class TermSheet:
    """``terms`` are the arguments of ``cls`` that are the same on every day."""

    cls: type
    terms: dict[str, Any]
    times: dict[str, Times]
    lag: Lag | None
    calendar: str
    has_its_start: bool
    """True if its dates are a schedule that includes the date that it runs from."""
    right: "Right | None" = None

    @classmethod
    def typed(
        cls, product: Any, given: Mapping[str, Any], calendar: str, others: Sequence[str] = ()
    ) -> "TermSheet":
        """``others`` are fields beside these, for a message to list."""
        kind = _class_named(product)
        fields = {f.name: f for f in dataclasses.fields(kind) if f.init}
        given = {name: x for name, x in given.items() if x is not None or name not in fields}
        needed = [name for name, f in fields.items() if f.default is dataclasses.MISSING]
        optional = [*(x for x in fields if x not in needed), "cancellable", *others]
        check_fields("it", given, needed, optional)
        right = given.pop("cancellable", None)
        lag, dates = given.pop("payment_lag", None), given.get("dates", given.get("fixings"))
        times = {
            name: Times.typed(name, given.pop(name), calendar)
            for name in [*given]
            if fields[name].metadata == YEARS
        }
        if isinstance(dates, list) and len(dates) == 1:
            dates = dates[0]
        text = dates if isinstance(dates, str) else ""
        calendar = calendar_in(text) or calendar
        terms = {name: _term(fields[name], x) for name, x in given.items()}
        lag = None if lag is None else Lag.typed(lag, calendar)
        right = None if right is None else Right.typed(right, calendar)
        return cls(kind, terms, times, lag, calendar, " from " in text.lower(), right)

    @property
    def n_dates(self) -> int:
        return sum(x.days.size for x in (*self.times.values(), *(self.right or ())[:1]))

    def has_begun(self, today: np.datetime64 | None) -> bool:
        return any((x.since(today) < 0).any() for x in self.times.values())

    def on(self, today: np.datetime64 | None, prices: Sequence[Any]) -> Product:
        """As that day sees it. ``prices`` has the ``Closes`` of each asset, if there are any."""
        terms, times = dict(self.terms), dict(self.times)
        own = [x for name, x in times.items() if name != "knock_in_dates"]
        dates = Times(*(np.hstack(x) for x in zip(*own, strict=True)))
        only_the_last = self.cls in _PAY_ONCE and not self._pays_at_a_touch
        lags: Any = None if self.lag is None else self.lag.after(dates, today, only_the_last)
        years = {name: x.since(today) for name, x in times.items()}
        if issubclass(self.cls, OnTheVix):
            terms["past_fixings"] = self._settlement(today)
        elif today is not None and "past_fixings" not in terms:
            past = Past(today, prices, self.calendar)
            if "dates" in times and (seen := past.of_what_matters(self.cls, terms, dates)):
                years["dates"], terms["past_fixings"], kept = seen
                lags = lags[kept] if np.shape(lags) == dates.days.shape else lags
            else:
                terms["past_fixings"] = past.at(np.hstack([x.days for x in times.values()]))
            self._check_start(terms)
        for name in years.keys() & {"dates", "fixings", "knock_in_dates"}:
            years[name] = np.ravel(years[name])
        product = self.cls(**terms, **{n: x[()] for n, x in years.items()}, payment_lag=lags)
        return product if self.right is None else self.right.around(product, today)

    @property
    def _pays_at_a_touch(self) -> bool:
        return self.terms.get("knock", "out") == "out" and bool(self.terms.get("rebate"))

    def _settlement(self, today: np.datetime64 | None) -> Any:
        """The VIX at a maturity that has passed. Earlier days can value the same book."""
        if not self.has_begun(today):
            return None
        if "past_fixings" not in self.terms:
            raise ValueError(
                "it has expired, and the prices are not those of the VIX: give the value that it "
                "settled at as its past_fixings"
            )
        return self.terms["past_fixings"]

    def _check_start(self, terms: dict[str, Any]) -> None:
        """Observed on the day that it was struck, a note would be called or pay at once."""
        fixings = terms["past_fixings"]
        if self.cls is Autocallable and self.has_its_start and np.ndim(fixings) == 1:
            first = np.hstack([x.days for x in self.times.values()]).min()
            start = self.times["dates"].days[0]
            if first == start and np.allclose(fixings[0], terms["strike"], rtol=1e-6):
                raise ValueError(
                    f"it would be observed on {start}, when the spot was its strike: if that is "
                    "the day that it began, write 'after' for 'from' in its dates"
                )


def _class_named(product: Any) -> type:
    by_letters = {name.replace("-", ""): cls for name, cls in PRODUCTS.items()}
    if found := by_letters.get(re.sub(r"[-_\s]", "", str(product)).lower()):
        return found
    raise ValueError(f"product must be one of {', '.join(PRODUCTS)}, got {as_typed(product)}")


def _term(field: dataclasses.Field, value: Any) -> Any:
    if typing.get_origin(field.type) is typing.Literal:
        return value.strip().lower() if isinstance(value, str) else value
    if field.type is bool:
        return value
    if field.name in ("trigger", "coupon_barrier") and isinstance(value, list):
        value = [np.inf if x is None else x for x in value]  # JSON has no infinity.
    leaves = jax.tree.leaves(value, lambda x: not isinstance(x, list))
    if not all(map(is_a_number, leaves)):
        raise ValueError(
            f"{field.name} must be numbers with no quotation marks, got {as_typed(value)}"
        )
    return jax.tree.map(float, value)
