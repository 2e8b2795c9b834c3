"""A model after some time has passed in which nothing random happened."""

from dataclasses import replace
from typing import Any

import numpy as np

from hestonjax.models.dividends import are_paid_by
from hestonjax.models.leverage import extended
from hestonjax.models.padding import with_every_row
from hestonjax.models.parameters import curves, with_fields
from hestonjax.support.checks import Checks

_SOON = 1e-6


def rolled(model: Any, years: float) -> Any:
    """Its values must be known. The spot falls by any cash dividends that are paid by then."""
    fields: dict[str, Any] = {}
    for name, curve in curves(model).items():
        first = np.searchsorted(curve.ends[:-1], years + _SOON)
        ends: Any = np.maximum(curve.ends[first:] - years, _SOON)
        fields[name] = replace(curve, ends=ends, values=curve.values[first:])
    if (cash := model.cash_dividends) is not None:
        is_paid = are_paid_by(cash.times, np.asarray(years + _SOON))
        left = {"times": cash.times[~is_paid] - years, "amounts": cash.amounts[~is_paid]}
        fields["cash_dividends"] = replace(cash, **left)
        fields["spot"] = model.spot - cash.amounts[is_paid].sum()
    if (leverage := model.leverage) is not None and len(leverage.times) > 1:
        # Two later times keep the last spacing.
        end = years + 3 * float(leverage.times[-1] - leverage.times[-2])
        leverage = with_every_row(extended(leverage, np.asarray(end), Checks()))
        first = np.searchsorted(leverage.times, years + _SOON) - 1
        times: Any = np.append(0, leverage.times[first + 1 :] - years)
        rows = {"spots": leverage.spots[first:], "values": leverage.values[first:]}
        fields["leverage"] = replace(leverage, times=times, **rows)
    return with_fields(model, fields)
