"""``read_curve``: a table of discount factors, as a rate."""

import re
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from hestonjax.calibration.notes import warn_of
from hestonjax.io.dates.schedules import MOST_YEARS
from hestonjax.io.dates.years import YEAR, day_of
from hestonjax.models.parameters import Piecewise

if TYPE_CHECKING:
    from hestonjax.io.cells.column import Column

MAX_MEGABYTES, MAX_LINES = 20, 200_000
_FACTORS = re.compile(r"(?i)^(?!.*(rate|yield)).*(disc|\bdf\b|factor)")
_A_YEAR = {r"(?i)year|^t$|^ttm$|time|maturity|tenor|term|^1$": 1, "(?i)month": 12, "(?i)days": 365}
_MOST_RATE = 1.0


def read_curve(
    path: Any,
    today: Any = None,
    *,
    date_order: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
) -> Piecewise:
    """Read a discount curve, for a model's ``rate`` or for ``with_rate``.

    Args:
        path: A file or a table, as ``read_quotes`` takes. It has a column of discount factors,
            headed such as "discount" or "DF", and one of dates, years, months or days.
        today: The valuation date, if the curve has dates. A curve that starts earlier is seen from
            that day.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, if the dates fit more than one order.
        decimal_mark: ``"."`` or ``","``, if no cell shows which it is.
        encoding: A Python codec's name, if the text is not in a usual one.

    Returns:
        The ``Piecewise`` rate that is constant between the rows, and gives each its factor.

    Raises:
        ValueError: For a bad or ambiguous cell, with its row. Also for a table of rates alone,
            since it does not show how they compound or count days.

    Examples:
        >>> curve = {"date": ["2028-01-04", "2029-01-03"], "discount": [0.97, 0.93]}
        >>> hj.read_curve(curve, today="2027-01-04").values.round(4).tolist()
        [0.0305, 0.0421]
    """
    from hestonjax.io.cells.dates import looks_like_date  # These import pandas.
    from hestonjax.io.cells.numbers import is_number
    from hestonjax.io.prices.price_tables import named_columns
    from hestonjax.io.prices.reading import loaded

    notes: list[str] = []
    sheet = loaded(path, None, date_order, decimal_mark, encoding, notes, MAX_MEGABYTES, MAX_LINES)
    for row in sheet.above[-1:]:  # A first row that lacks its factor would pass for a heading.
        if looks_like_date(row.cells[0]) or is_number(row.cells[0]):
            raise ValueError(f"{sheet.source}, row {row.line}: it has no discount factor")
    columns = [*named_columns(sheet, notes)[0]]
    found = [x for x in columns if _FACTORS.search(x.heading) or x.heading == "2"]
    if len(found) != 1 or (found[0].heading == "2" and len(columns) > 2):
        raise ValueError(
            f"{sheet.source} needs one column of discount factors, headed 'discount'; rates would "
            "not show how they compound"
        )
    (column,) = found
    factors = column.numbers()
    column.refuse(~((factors > 0) & (factors < 2)), "is no discount factor, such as 0.97")
    times = _times([x for x in columns if x is not column], today, date_order, notes, sheet.source)
    order = np.argsort(times, kind="stable")
    times, logs, column = times[order], np.log(factors[order]), column.at(order)
    if times[0] > 0:
        times, logs = np.append(0, times), np.append(0, logs)
    is_wild = np.append(False, abs(np.diff(logs)) > _MOST_RATE * np.diff(times))[-len(order) :]
    column.refuse(is_wild, "is too far from the factor before it: the rate would be over 100%")
    times, places = np.unique(times, return_index=True)
    if times[-1] <= 0:
        raise ValueError(f"{sheet.source} has no time after today")
    logs = logs[places] - np.interp(0, times, logs[places])
    warn_of(notes, sheet.source)
    with jax.enable_x64(True):
        return Piecewise.from_discounts(times[times > 0], np.exp(logs[times > 0]))


def _times(
    columns: list["Column"], today: Any, order: str | None, notes: list[str], source: str
) -> np.ndarray:
    from hestonjax.io.cells.dates import holds_dates, read_moments

    dated = [x for x in columns if holds_dates(x, "dat" in x.heading.lower())]
    # A column with one date in every row is the day of the curve.
    dated = [x for x in dated if len(x.distinct) > 1 or len(x.cells) == 1]
    if len(dated) > 1:
        raise ValueError(f"{source} has {len(dated)} columns of dates; keep that of the factors")
    for column in dated:
        if today is None:
            raise ValueError(f"{source} has dates, so it needs the valuation date")
        days = read_moments([column], order, notes)[0].days
        column.refuse(np.isnat(days), "is not a date")
        return (days - day_of("today", today)) / YEAR
    for column in columns:
        units = [x for words, x in _A_YEAR.items() if re.search(words, column.heading)]
        if units and not np.isnan(column.rough).all():
            times = column.numbers() / units[-1]
            problem = f"is not from 0 to {MOST_YEARS} years; if these are days, head them 'days'"
            column.refuse(~((times >= 0) & (times <= MOST_YEARS)), problem)
            return times
    raise ValueError(f"{source} needs a column of dates, or one headed 'years', 'months' or 'days'")
