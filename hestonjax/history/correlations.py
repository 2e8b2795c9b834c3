"""The correlation of past returns, over the dates that several histories share."""

import functools
from collections.abc import Sequence

import numpy as np

from hestonjax.history.record import PriceHistory
from hestonjax.support.checks import POSITIVE, Checks

_FEWEST_RETURNS = 20


def past_correlation(histories: Sequence[PriceHistory]) -> tuple[np.ndarray, float]:
    """The matrix of the log returns, and the years that a usual one of them spans."""
    returns, spans = [], []
    for number, (history, places) in enumerate(zip(histories, _shared(histories), strict=True)):
        name = f"history {number}"
        Checks().number(f"the prices of {name}", history.prices, POSITIVE, ndim=1)
        steps = Checks().number(f"the dt of {name}", history.dt, POSITIVE).astype(float)
        if steps.shape not in ((), (len(history) - 1,)):
            raise ValueError(f"the dt of {name} must be one number, or one for each return")
        times = np.append(0, np.cumsum(np.broadcast_to(steps, len(history) - 1)))
        returns.append(np.diff(np.log(np.asarray(history, float)[places])))
        spans.append(np.median(np.diff(times[places])))
        if not np.ptp(returns[-1]):
            raise ValueError(f"the returns of {name} never vary, so they have no correlation")
    return np.atleast_2d(np.corrcoef(returns)), float(max(spans))


def _shared(histories: Sequence[PriceHistory]) -> list[np.ndarray]:
    """For each history, the places of the prices whose dates all have."""
    dates = [np.asarray(x.dates, "M8[us]") for x in histories if x.dates is not None]
    if len(dates) == len(histories):
        for number, (own, history) in enumerate(zip(dates, histories, strict=True)):
            if own.shape != (len(history),) or not (own[1:] > own[:-1]).all():
                raise ValueError(f"history {number} must have a date for each price, rising")
        common = functools.reduce(np.intersect1d, dates)
        places = [np.searchsorted(own, common) for own in dates]
    elif dates or len(set(map(len, histories))) > 1:
        raise ValueError(
            "the histories cannot be aligned: all must have dates, or else none, and one length"
        )
    else:
        places = [np.arange(len(x)) for x in histories]
    if len(places[0]) <= _FEWEST_RETURNS:
        raise ValueError(
            f"the histories share {len(places[0])} dates, and a correlation needs more than "
            f"{_FEWEST_RETURNS}"
        )
    return places
