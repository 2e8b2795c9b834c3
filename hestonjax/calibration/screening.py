"""``Screen``: which quotes of a chain are worth fitting, and how much each counts."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hestonjax.calibration.chain import Chain, filled
from hestonjax.calibration.parity import robust_slope
from hestonjax.support.checks import is_real
from hestonjax.support.durations import in_years

# A spread below this counts as this, since no model fits closer. It is in volatility.
_MODEL_ERROR = 0.005
_NEIGHBOURS = 7
_ENOUGH_FOR_A_SMILE, _DEEP = 8, 0.5


@dataclass(frozen=True, kw_only=True)
class Screen:
    """The rules by which ``read_quotes`` leaves quotes out.

    A rule that is None suits the file: an option chain gets the value in brackets, and a clean
    surface is kept whole.

    Args:
        two_sided: Need a bid above 0, and an ask no lower (True).
        min_days: The shortest expiry to keep (9.5: ten days, even if it settles at the open).
        out_of_the_money: Keep only that kind, where the file has both (True).
        max_spread: The widest spread, as a share of the volatility (0.5).
        max_deviations: The furthest strike from the forward, in standard deviations (3).
        drop_outliers: Drop quotes that are far off their neighbours' smile (True).
        weight_by_spread: Let tight quotes count for more (True).

    Examples:
        >>> screen = hj.Screen(min_days=30, max_deviations=2)
    """

    two_sided: bool | None = None
    min_days: float | None = None
    out_of_the_money: bool | None = None
    max_spread: float | None = None
    max_deviations: float | None = None
    drop_outliers: bool | None = None
    weight_by_spread: bool | None = None

    def __post_init__(self) -> None:
        if (years := in_years("min_days", self.min_days)) is not self.min_days:
            vars(self)["min_days"] = round(365 * years, 9)


FOR_A_CHAIN = Screen(
    two_sided=True,
    min_days=9.5,
    out_of_the_money=True,
    max_spread=0.5,
    max_deviations=3.0,
    drop_outliers=True,
    weight_by_spread=True,
)
NO_RULES = Screen(
    two_sided=False,
    min_days=0.0,
    out_of_the_money=False,
    max_spread=math.inf,
    max_deviations=math.inf,
    drop_outliers=False,
    weight_by_spread=False,
)


def checked_screen(screen: Any) -> Screen:
    if screen is None or isinstance(screen, bool):
        return {None: Screen(), True: FOR_A_CHAIN, False: NO_RULES}[screen]
    if not isinstance(screen, Screen):
        raise ValueError(f"screen must be True, False or a Screen, got {screen!r}")
    for name, value in vars(screen).items():
        if isinstance(getattr(NO_RULES, name), bool):
            if not isinstance(value, bool | np.bool_ | None):
                raise ValueError(f"{name} must be True or False, got {value!r}")
        elif value is not None and not (_is_a_number(value) and value >= 0):
            raise ValueError(f"{name} must be a number >= 0, got {value!r}")
    return screen


def _is_a_number(value: Any) -> bool:
    return np.ndim(value) == 0 and is_real(np.asarray(value))


def screened(chain: Chain, spot: float, screen: Screen) -> tuple[Chain, dict[str, np.ndarray]]:
    """The quotes that pass, and the rows of the others under the first rule that each fails."""
    distance = (
        np.log(chain.strike / spot) - (filled(chain.rate) - filled(chain.dividend)) * chain.maturity
    )
    is_chain = _is_chain(chain, distance)
    usual = FOR_A_CHAIN if is_chain else replace(NO_RULES, drop_outliers=True)
    if 365 * chain.maturity.max() < filled(usual.min_days):
        usual = replace(usual, min_days=0.0)
    given = {f.name: x for f in fields(screen) if (x := getattr(screen, f.name)) is not None}
    rules = replace(usual, **given)
    kept, left_out = np.ones(len(distance), bool), {}
    for reason, fails in _failures(
        chain, distance, rules, kept, is_chain or "drop_outliers" in given
    ):
        if (lost := kept & fails).any():
            left_out[reason] = chain.row[lost]
            kept &= ~lost
    chain = chain.at(kept)
    if rules.weight_by_spread and chain.bid_vol is not None and kept.any():
        spread = chain.ask_vol - chain.bid_vol
        weight = 1 / (
            np.nan_to_num(spread, nan=np.nanmax(spread, initial=0)) ** 2 + _MODEL_ERROR**2
        )
        chain = chain._replace(weight=chain.weight * weight / weight.mean())
    return chain, left_out


def _failures(
    chain: Chain, distance: np.ndarray, rules: Screen, kept: np.ndarray, strict: bool
) -> Iterator[tuple[str, np.ndarray]]:
    """Later rules read ``kept`` as the earlier ones have left it."""
    quoted = ~np.isnan(chain.quoted_vol)
    deviations = _deviations(chain, distance, quoted)
    if rules.min_days:
        yield "too near expiry", 365 * chain.maturity < rules.min_days - 1e-6
    if rules.out_of_the_money and chain.is_call is not None:
        yield "in the money", _is_worse_side(chain, distance, deviations)
    if rules.two_sided and chain.bid is not None:
        yield "no bid", ~(chain.bid > 0)
        yield "bid above ask", chain.bid > chain.ask
    if strict and rules != NO_RULES:
        yield "outside the no-arbitrage bounds", ~quoted
    max_spread, max_deviations = filled(rules.max_spread), filled(rules.max_deviations)
    if max_spread < math.inf and chain.bid_vol is not None:
        spread = chain.ask_vol - chain.bid_vol
        wide = spread > max_spread * chain.quoted_vol
        yield "spread too wide", wide | (np.isnan(spread) & (chain.bid is not None))
    if max_deviations < math.inf:
        yield "far in the wings", deviations > max_deviations
    if rules.drop_outliers:
        yield "outlier", _outliers(chain, distance, kept & quoted, 0.05 if strict else 0.5)


def _is_chain(chain: Chain, distance: np.ndarray) -> bool:
    """It has bids and asks, or is not one clean surface."""
    if chain.bid is not None:
        return True
    if chain.is_call is None:
        return False
    quoted = ~np.isnan(chain.quoted_vol)
    order = np.lexsort((chain.strike, chain.maturity))
    twins = (np.diff(chain.strike[order]) == 0) & (np.diff(chain.maturity[order]) == 0)
    apart = ~(np.abs(np.diff(np.log(chain.quoted_vol[order]))) < 0.05)
    faults = (~quoted).sum() + (twins & apart).sum() + _outliers(chain, distance, quoted, 0.1).sum()
    return faults > max(3, len(quoted) / 20)


def _is_worse_side(chain: Chain, distance: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Calls alone keep those in the money, which are all that they have of the left wing.

    Deep ones depend on the forward more than on the volatility, so they go if there are others.
    """
    in_the_money, result = filled(chain.is_call) == (distance < 0), np.zeros(len(distance), bool)
    for at in chain.expiries():
        deep = ((~in_the_money[at]).sum() >= _ENOUGH_FOR_A_SMILE) & ~(deviations <= _DEEP)
        for side in (at[distance[at] < 0], at[distance[at] >= 0]):
            result[side] = in_the_money[side] & ((~in_the_money[side]).any() | deep[side])
    return result


def _deviations(chain: Chain, distance: np.ndarray, quoted: np.ndarray) -> np.ndarray:
    """Each strike's distance from the forward, by the volatility near the money."""
    result = np.zeros(len(distance))
    for at in chain.expiries():
        known = at[quoted[at]]
        if len(nearest := known[np.argsort(np.abs(distance[known]))[:5]]):
            deviation = np.median(chain.quoted_vol[nearest]) * np.sqrt(chain.maturity[at])
            result[at] = np.abs(distance[at]) / deviation
    return result


def _outliers(chain: Chain, distance: np.ndarray, kept: np.ndarray, least: float) -> np.ndarray:
    """Off a line through the neighbours by ``least`` in the log, and by far more than is usual."""
    result = np.zeros(len(distance), bool)
    for at in (at[kept[at]] for at in chain.expiries()):
        if len(at) < 3:
            continue
        level = np.log(chain.quoted_vol[at])
        result[at] = level < np.median(level) - math.log(5)
        if len(at) < _NEIGHBOURS:
            result[at] |= level > np.median(level) + math.log(4)
            continue
        misses = np.abs(level - _local_line(distance[at], level))
        allowed = np.full(len(at), max(least, 8 * np.median(misses)))
        # The ends have neighbours on one side only, and a smile bends there.
        allowed[:2] *= 3
        allowed[-2:] *= 3
        if chain.bid_vol is not None:
            allowed += np.nan_to_num((chain.ask_vol - chain.bid_vol)[at] / chain.quoted_vol[at]) / 2
        result[at] |= misses > allowed
    return result


def _local_line(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """At each point, the line of repeated medians through the window around it."""
    first = np.clip(np.arange(len(x)) - _NEIGHBOURS // 2, 0, len(x) - _NEIGHBOURS)
    xs, ys = (sliding_window_view(values, _NEIGHBOURS)[first] for values in (x, y))
    return np.median(ys + robust_slope(xs, ys)[:, None] * (x[:, None] - xs), axis=1)
