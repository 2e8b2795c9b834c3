"""The words that flags accept. They stand apart from the library, so that parsing needs no JAX."""

import re

PARAMETERS = {
    "spot": "price today",
    "v0": "variance today",
    "kappa": "speed of mean reversion",
    "theta": "long-run variance",
    "sigma": "volatility of variance",
    "rho": "correlation of spot and variance",
    "rate": "continuous interest rate (default 0)",
    "dividend": "continuous dividend yield (default 0)",
    "intensity": "jumps a year",
    "jump_mean": "mean of the log of a jump",
    "jump_std": "its standard deviation",
    "hurst": "roughness of the variance: above 0, and up to 0.5, which is Heston's",
}
PARTS = {
    "short_rate": {
        "reversion": "speed of its mean reversion",
        "volatility": "in its own units: 0.01 is 100 basis points",
        "correlation": "with the spot (default 0)",
    },
    "quanto": {
        "rate": "that of the paying currency",
        "volatility": "of the exchange rate",
        "correlation": "of the spot with the price of its currency in the paying one",
    },
}
PRODUCTS = (
    *("european", "digital", "asian", "barrier", "double-no-touch", "forward-start"),
    *("variance-swap", "variance-option", "bermudan", "american", "autocallable", "accumulator"),
    *("target-redemption-forward", "vix-future", "vix-option"),
)
SCHEMES = {
    "tilted": "TiltedInversion",
    "smooth": "SmoothInversion",
    "series": "SeriesInversion",
    "gamma": "GammaExpansion",
    "qe": "QuadraticExponential",
    "euler": "FullTruncationEuler",
}
CASES = (1, 2, 3, 4)
COMBINES = ("sum", "worst", "best")
KINDS = ("call", "put")
SAMPLINGS = ("pseudo", "antithetic", "sobol", "bridge")
DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMAL_MARKS = (".", ",")
UNITS = ("fraction", "percent")
MATURITY_UNITS = ("days", "weeks", "months", "years")
PRICE_UNITS = ("money", "underlying")
QUOTES = ("bid-ask", "volatility", "price")
EXERCISES = ("american", "european")
BUTTERFLIES = ("smile", "broker")
DELTAS = ("forward", "spot", "forward-adjusted", "spot-adjusted")


def scheme_name(text: str) -> str:
    """The class names serve too."""
    plain = re.sub("[-_]", "", text).lower()
    return next((name for name, cls in SCHEMES.items() if cls.lower() == plain), plain)
