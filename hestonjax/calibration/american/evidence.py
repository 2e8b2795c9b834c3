"""Whether prices with no label are American."""

import numpy as np

from hestonjax.calibration.american.expiries import spread_out
from hestonjax.calibration.american.search import Search
from hestonjax.calibration.chain import Chain
from hestonjax.calibration.forwards import with_curves
from hestonjax.calibration.parity import Pairs, pairs_of

_LOWEST_RATE, _FEWEST_WITNESSES = -0.03, 3


def shows_early_exercise(chain: Chain, spot: float | None, thorough: bool) -> bool | None:
    """Whether its prices are American, or None if they do not tell.

    Deep in the money, parity would take a European option below its intrinsic value. An American
    one sits on that value. A ``thorough`` look goes on to fit both kinds, which takes longer.
    """
    if chain.price is None or chain.is_call is None:
        return None
    if (spot := spot or with_curves(chain, spot, True, [])[1]) is None:
        return None
    heights = np.concatenate([_heights(pairs, spot) for pairs in pairs_of(chain)])
    below, sitting = (heights < -0.5).sum(), (np.abs(heights) <= 0.5).sum()
    if max(below, sitting) >= max(_FEWEST_WITNESSES, len(heights) / 4):
        return bool(sitting > 1.5 * below)
    return (thorough and _is_better_explained(chain, spot)) or None


def _heights(pairs: Pairs, spot: float) -> np.ndarray:
    """The time values of the options for which a European's would be negative, over its size."""
    if len(pairs.strike) < 3:
        return np.zeros(0)
    depth = pairs.strike - spot
    near = np.argsort(np.abs(depth))[:3]
    carried = np.median((pairs.gap + depth)[near])
    sign = np.sign(carried)  # Puts gain by exercise if the carry is positive, and otherwise calls.
    own, other = (pairs.call - pairs.gap, pairs.call)[:: 1 if sign > 0 else -1]
    beyond = np.abs(depth - np.median(depth[near]))
    # The most time value that a European could have, at any plausible rate.
    most = other - abs(carried) - _LOWEST_RATE * pairs.maturity * beyond
    is_witness = (sign * depth > 0) & (most < -pairs.spread - 5e-4 * spot)
    return (own - sign * depth)[is_witness] / -most[is_witness]


def _is_better_explained(chain: Chain, spot: float) -> bool:
    """Early exercise bends parity's line, and steepens it as a lower rate would. If a few expiries
    break that line, they are fitted as American."""
    chain = chain._replace(is_american=np.ones(len(chain.row), bool), dividend=None)
    given, expiries = Search.of(chain, with_curves(chain, spot, True, [])[0], spot, None)
    usable = [x for x in expiries if len(x.strikes) > 4]
    usable = [x for x in usable if 0.1 < x.maturity < 1.1] or usable[-1:]
    search = Search(given, [usable[at] for at in spread_out(len(usable), min(len(usable), 3))])
    european = sum(
        x.european_misfit(
            given.known.until(x.maturity).interest[0, -1] if chain.has_a_rate else None
        )
        for x in search.expiries
    )
    if european <= sum(len(x.strikes) for x in search.expiries):
        return False
    found = search.run() if chain.has_a_rate else search.with_best_rate()[0]
    return bool(sum(x.misfits[0] for x in found.trials) < european / 3)
