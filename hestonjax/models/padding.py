"""The same model with its lists padded to a few sizes, so that each day's fit shares a program."""

from dataclasses import replace
from typing import Any

import numpy as np

from hestonjax.models.basket import Basket, checked_model_or_basket
from hestonjax.models.leverage import Rows, count_before, times_of
from hestonjax.models.parameters import curves, with_fields
from hestonjax.support.checks import Checks
from hestonjax.support.loops import padded, size_class

_FEWEST_PIECES, _FEWEST_READINGS = 16, 128


def with_room(model: Any, horizon: float) -> Any:
    """It has the same paths up to the ``horizon``. Its values must be known."""
    checked = checked_model_or_basket(model, Checks())
    if isinstance(checked, Basket):
        return replace(model, assets=[_with_room(x, horizon) for x in checked.assets])
    return _with_room(checked, horizon)


def with_every_row(leverage: Rows) -> Rows:
    """The last row is repeated for each time that has none."""
    rows = {x: padded(getattr(leverage, x), len(leverage.times)) for x in ("spots", "values")}
    return replace(leverage, **rows)


def _with_room(asset: Any, horizon: float) -> Any:
    def later(times: Any, count: int) -> Any:
        """So many that follow these and the horizon."""
        return max(horizon, times[-1]) + np.arange(1, count + 1, dtype=times.dtype)

    fields: dict[str, Any] = {}
    for name, curve in curves(asset).items():
        size = size_class(len(curve.ends), _FEWEST_PIECES, 2)
        ends: Any = np.append(curve.ends[:-1], later(curve.ends, size + 1 - len(curve.ends)))
        fields[name] = replace(curve, ends=ends, values=padded(curve.values, size))
    if (cash := asset.cash_dividends) is not None:
        more = size_class(len(cash.times), _FEWEST_PIECES, 2) - len(cash.times)
        times = np.append(cash.times, later(cash.times, more))
        fields["cash_dividends"] = replace(
            cash, times=times, amounts=np.pad(cash.amounts, (0, more))
        )
    if (leverage := asset.leverage) is not None and len(leverage.times) > 1:
        needed = max(len(leverage.times), int(count_before(leverage.times, horizon)) + 1)
        times = times_of(leverage.times, np.arange(size_class(needed, _FEWEST_READINGS, 2)))
        fields["leverage"] = with_every_row(replace(leverage, times=times))
    return with_fields(asset, fields)
