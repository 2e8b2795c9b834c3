"""Why a search ended, and the words that tell the user."""

from enum import IntEnum

MOST_ITERATIONS = 300


class Stop(IntEnum):
    CONVERGED = 0
    OUT_OF_ITERATIONS = 1
    STALLED = 2
    NOT_FINITE = 3
    RATES_UNSETTLED = 4


CAUSES = {
    Stop.RATES_UNSETTLED: (
        "the fit kept moving with the variance that the short rate's correlation adds: check that "
        "the quotes have room for the short rate's variance, or hold a parameter fixed"
    ),
    Stop.OUT_OF_ITERATIONS: (
        f"the search was still moving after {MOST_ITERATIONS} iterations, as it does when many "
        "parameters fit about equally well: hold one fixed, or start again from this fit"
    ),
    Stop.STALLED: (
        "the search stalled on a slope, where the model's volatilities are too rough to follow: "
        "screen out far strikes and short expiries, use float64, or try more starts"
    ),
    Stop.NOT_FINITE: (
        "the search could not begin, because the error or its slope is not finite at any start: "
        "check the units of the quotes and weights, and that fixed values and bounds leave the "
        "model some variance"
    ),
}
