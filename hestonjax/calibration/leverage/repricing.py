"""Prices a whole smile from the ends of the paths, by one sort.

The twin's options, whose prices are known by Fourier, and the two forwards are control variates.
Their multiples are fitted at a few *anchor* strikes, and interpolated between those.
Amounts are shares of the forward, and are not discounted.
"""

from typing import NamedTuple

import numpy as np

from hestonjax.calibration.leverage.ensemble import Ends
from hestonjax.calibration.leverage.smiles import Smile

ANCHORS = 24
_MOST_PATHS_REGRESSED = 2**16
# A multiple that only so many paths bear on goes halfway to that of the anchor nearer the money.
_FEW_PATHS = 8
_RIDGE = 1e-6
# If one path has so much of a forward's variance, the paths have not seen its tail.
_HEAVY_SHARE = 0.1


class Pricer(NamedTuple):
    """``growth`` is the twin's forward over today's spot, and ``scale`` that of the smile."""

    smile: Smile
    anchors: np.ndarray
    twins_puts: np.ndarray
    growth: float
    scale: float

    def controls(self, ends: Ends) -> "Controls":
        """By least squares at each anchor. Paths that are out of the money keep more digits.

        Under a heavy tail only the puts serve, since they are bounded.
        """
        spot, total, twin = (x[:_MOST_PATHS_REGRESSED] for x in self._in_shares(ends))
        weights = ends.weight[:_MOST_PATHS_REGRESSED]
        forwards = np.stack([total - total.mean(), twin - twin.mean()])
        is_tame = ((forwards**2).max(axis=1) <= _HEAVY_SHARE * (forwards**2).sum(axis=1)).all()
        forwards *= is_tame
        count, of_forwards = len(spot), forwards @ forwards.T
        multiples, variances = np.zeros((ANCHORS, 3)), np.zeros(ANCHORS)
        nearer = {True: 0.0, False: 0.0}
        for at in np.argsort(np.abs(np.log(self.anchors))):
            is_call = bool((strike := self.anchors[at]) >= 1 and is_tame)
            paid, twins = (
                np.maximum(x - strike if is_call else strike - x, 0) for x in (spot, twin)
            )
            paid *= weights
            square, cross = twins @ twins - twins.sum() ** 2 / count, forwards @ twins
            pull = np.append(paid @ twins - paid.sum() * twins.sum() / count, forwards @ paid)
            matrix = np.block([[square, cross], [cross[:, None], of_forwards]])
            ridge = np.array([_FEW_PATHS / np.maximum(np.count_nonzero(twins), 1), _RIDGE, _RIDGE])
            ridge = ridge * np.diag(matrix) + 1e-300
            found = np.linalg.solve(matrix + np.diag(ridge), pull + ridge * [nearer[is_call], 0, 0])
            nearer[is_call] = found[0]
            left = paid @ paid - paid.sum() ** 2 / count - found @ (2 * pull - matrix @ found)
            # By parity, to the multiples for puts.
            multiples[at] = found + is_call * np.array([0, -self.growth / self.scale, found[0]])
            variances[at] = max(left, 0) / count
        n_paths, strikes = len(ends.spot), self.smile.strikes
        one_path = np.minimum(strikes, 1) * min(self.smile.deviation / 2, 1) / n_paths
        logs = np.interp(strikes, self.anchors, np.log(variances + 1e-30))
        by_strike = np.array([np.interp(strikes, self.anchors, x) for x in multiples.T])
        return Controls(by_strike, np.sqrt(np.exp(logs) / n_paths + one_path**2))

    def prices(self, ends: Ends, controls: "Controls") -> np.ndarray:
        """Of the options that are out of the money."""
        (spot, total, twin), strikes = self._in_shares(ends), self.smile.strikes
        errors = _puts(twin, strikes) - self.twins_puts, total.mean() - 1, twin.mean() - 1
        puts = _puts(spot, strikes, ends.weight) - sum(map(np.multiply, controls.multiples, errors))
        return puts - np.maximum(strikes - 1, 0)

    def slopes(self, ends: Ends, controls: "Controls") -> np.ndarray:
        """Of those prices, by strike and knot."""
        assert ends.slopes is not None
        strikes = self.smile.strikes
        cells = np.searchsorted(strikes, ends.spot / self.scale)
        worths = ends.weight * ends.spot
        by_cell = [np.bincount(cells, x * worths, len(strikes) + 1) for x in ends.slopes]
        sums = np.cumsum(by_cell, axis=1)
        of_control = sums[:, -1:] / self.growth * controls.multiples[1]
        return -(sums[:, :-1] / self.scale + of_control).T / len(cells)

    def _in_shares(self, ends: Ends) -> tuple[np.ndarray, ...]:
        """The spot, the spot with its dividends, and the twin. The last two have a mean of 1."""
        return (
            ends.spot / self.scale,
            ends.weight * ends.spot / self.growth + ends.deflated,
            ends.twin / self.growth,
        )


class Controls(NamedTuple):
    """At each strike: their multiples, and the standard error that they leave."""

    multiples: np.ndarray
    stderr: np.ndarray


def _puts(spots: np.ndarray, strikes: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    if weights is None or (weights == 1).all():
        spots, weights = np.sort(spots), np.ones(len(spots))
    else:
        order = np.argsort(spots)
        spots, weights = spots[order], weights[order]
    below = np.searchsorted(spots, strikes)
    chances, worths = (np.append(0, np.cumsum(x))[below] for x in (weights, weights * spots))
    return (strikes * chances - worths) / len(spots)
