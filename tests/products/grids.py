"""A callable phoenix under Black and Scholes, by quadrature on a grid of log spots."""

import numpy as np
from scipy.special import ndtr


def callable_phoenix(spots, volatility, rate, dividend, note, payment, party):
    """The party may end it at each date but the last: 1 is the holder, and -1 the issuer."""
    width = volatility * np.sqrt(note.dates[-1]) / 200
    # The coupon's barrier and the protection each lie on the edge of a cell.
    width = (gap := np.log(note.coupon_barrier / note.protection)) / np.ceil(gap / width)
    edges = np.log(note.protection) + width * np.arange(-1200, 1801)
    logs, steps = (edges[1:] + edges[:-1]) / 2, np.diff(note.dates, prepend=0)

    def rolled_back(starts, dt, values):
        means = starts[:, None] + (rate - dividend - volatility**2 / 2) * dt
        chances = np.diff(ndtr((edges - means) / (volatility * np.sqrt(dt))))
        return np.exp(-rate * dt) * values @ chances.T

    def with_coupons(values):
        """A row for each number of missed coupons."""
        due = note.coupon * np.arange(1, len(values))[:, None]
        return np.where(logs >= np.log(note.coupon_barrier), due + values[0], values[1:])

    redemption = np.where(logs >= np.log(note.protection), 1, np.exp(logs) / note.strike)
    values = with_coupons(np.tile(redemption, (len(steps) + 1, 1)))
    for dt in steps[:0:-1]:
        going_on = rolled_back(logs, dt, values)
        values = with_coupons(party * np.maximum(party * going_on, party * payment))
    return rolled_back(np.log(spots), steps[0], values[0])
