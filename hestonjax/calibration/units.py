"""Units that a file does not name. Each is settled from the quotes, or else refused by name."""

import numpy as np

from hestonjax.calibration.chain import Chain, filled
from hestonjax.calibration.forwards import spot_from, with_curves
from hestonjax.calibration.parity import pairs_of, slope_of

PRICE_UNITS = ("money", "underlying")


def with_whole_strikes(chain: Chain, spot: float | None, notes: list[str]) -> Chain:
    """OptionMetrics writes strikes times 1,000."""
    if (chain.strike % 10).any():
        return chain
    level = spot or (None if chain.forward is None else np.nanmedian(chain.forward))
    if level:
        in_thousandths = (
            chain.strike.min() > 20 * level and 300 < np.median(chain.strike) / level < 3000
        )
    else:
        lines = [slope_of(pairs) for pairs in pairs_of(chain) if len(pairs.strike) > 1]
        slope, intercept = np.median(lines, axis=0) if lines else (0, 0)
        # The intercept is the discounted forward, which is 1 for prices in the underlying.
        in_thousandths = 5e-4 < -slope < 1.2e-3 and intercept > 1.2
    if not in_thousandths:
        return chain
    notes.append("the strikes are in thousandths, so they are divided by 1,000")
    return chain._replace(strike=chain.strike / 1000)


def in_money(
    chain: Chain, spot: float | None, unit: str | None, notes: list[str]
) -> tuple[Chain, float | None]:
    """Crypto exchanges quote prices in the coin. Times the forward, that is money at the expiry."""
    if chain.price is None or unit == "money":
        return chain, spot
    level = spot
    if level is None and chain.forward is not None:
        forwards, times = chain.medians(chain.forward), np.unique(chain.maturity)
        level = spot_from(times[forwards > 0], forwards[forwards > 0], 0.0, None)
    if unit is None:
        if not _may_be_in_coins(chain, level or float(np.median(chain.strike))):
            return chain, spot
        notes.append("the prices are in units of the underlying, so they are turned into money")
    if level is None:
        raise ValueError("the prices are in units of the underlying, such as coins; pass spot")
    chain, zero = chain.scaled(level), np.zeros(len(chain.row))
    if chain.dividend is None and chain.has_a_rate:
        # With no yield these prices would be right, so that case shows the forwards.
        free = chain._replace(rate=None, discount=None, dividend=zero)
        carry = with_curves(free, level, False, [])[0].rate
        rate = with_curves(chain, level, False, [])[0].rate
        chain = chain._replace(dividend=None if carry is None else rate - carry)
    if chain.dividend is None:
        return chain._replace(dividend=zero), level
    return chain.scaled(np.exp(-chain.dividend * chain.maturity)), level


def _may_be_in_coins(chain: Chain, level: float) -> bool:
    live = chain.at(filled(chain.price) > 0)
    prices = filled(live.price)
    if (
        level < 5
        or not len(live.row)
        or (prices > np.maximum(1, live.strike / level)).mean() > 0.02
    ):
        return False
    intrinsic = np.where(filled(live.is_call), level - live.strike, live.strike - level)
    deep = intrinsic > 0.05 * level
    if deep.sum() > 1 and (prices[deep] < intrinsic[deep] / 4).all():
        return True

    def near_the_money(price: np.ndarray) -> bool:
        volatility = live.volatilities(price, level)
        deviations = np.abs(np.log(live.strike / level)) / (volatility * np.sqrt(live.maturity))
        return bool(((deviations < 1.25) & (volatility > 0.02) & (volatility < 4)).any())

    if near_the_money(prices * level) and not near_the_money(prices):
        raise ValueError(
            "as money these prices are far too small, so they may be in units of the underlying, "
            "as coins are quoted; pass price_unit='underlying' or price_unit='money'"
        )
    return False


def days_before(chain: Chain, spot: float, stated: np.ndarray) -> float | None:
    """How much earlier the quotes stood, if their prices are to have the ``stated`` volatilities.

    A price fixes the volatility times the root of the maturity, if the forward is known.
    """
    ours = chain.volatilities(chain.price, spot)
    distance = np.abs(np.log(chain.strike / chain.forward)) / (ours * np.sqrt(chain.maturity))
    near = (distance < 0.5) & (stated > 0) & (chain.maturity < chain.maturity.min() + 0.1)
    days = (365 * chain.maturity * ((ours / stated) ** 2 - 1))[near]
    is_clear = len(days) > 3 and np.ptp(np.quantile(days, [0.25, 0.75])) <= 2
    return float(np.median(days)) if is_clear else None


def check_years(chain: Chain, spot: float) -> None:
    """Whole numbers with no unit may count days or months. As years they make an absurd surface."""
    if (chain.maturity % 1).any() or chain.maturity.max() < 5:
        return
    smiles = [at[chain.quoted_vol[at] > 0] for at in chain.expiries()]
    smiles = [at for at in smiles if len(at)]
    distance, times = np.log(chain.strike / spot), np.unique(chain.maturity)

    def too_steep(at: np.ndarray) -> bool:
        """A skew times the root of its maturity is well below 1 in any market."""
        if chain.maturity[at[0]] < 5 or not np.ptp(distance[at]):
            return False
        skew = np.polyfit(distance[at], chain.quoted_vol[at], 1)[0]
        return abs(skew) * np.sqrt(chain.maturity[at[0]]) > 0.9

    if not smiles:
        return
    first, typical = smiles[0], np.nanmedian(chain.quoted_vol)
    narrow = np.ptp(distance[first]) < typical * np.sqrt(times[0])
    odd = ((times > 12) & (times % 5 > 0)).any() and len(times) < times[-1] / 2
    if (
        any(map(too_steep, smiles))
        or (narrow and odd)
        or (chain.price is not None and typical < 0.03)
    ):
        raise ValueError(
            f"the maturities are whole numbers up to {times[-1]:g}, and the quotes do not look "
            "like years; pass maturity_unit='days', maturity_unit='months' or maturity_unit='years'"
        )
