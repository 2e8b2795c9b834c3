"""What the headings of a quote file mean."""

import functools
import re
from typing import NamedTuple

from hestonjax.io.chains.heading_words import match_words, without_side

# For each field, groups of names from the most to the least specific. A later group counts only
# if no earlier one is present: beside "IV", a column "Vol" is the traded volume.
SYNONYMS = {
    "maturity": (
        "maturity, time to maturity, time to expiry, time to expiration, ttm, tte, year fraction",
        "years, years to expiry, years to expiration, years to maturity, t, tau, texp",
        "expiry, expiration, expiry date, expiration date, maturity date, exp date, expires",
        "days, dte, days to expiry, days to expiration, days to maturity",
        "tenor, term, exp",
        "time",
    ),
    "strike": ("strike, strikes, strike price, exercise price", "k"),
    "implied_vol": (
        "implied vol, implied volatility, impl vol, imp vol, ivol, iv",
        "mid iv, iv mid, mid vol, mark iv, market vol, black vol, bs vol",
        "volatility, sigma",
        "vol",
    ),
    "price": (
        "price, option price, market price, premium",
        "mid, mid price, mark, mark price",
        "settlement, settlement price, settle",
        "last, last price",
    ),
    "kind": (
        "kind, call put, put call, option type, cp, pc, cp flag, call or put",
        "type, right, flag",
    ),
    "spot": (
        "spot, spot price, underlying price, underlying last, stock price, index level, s0",
        "underlying, s",
    ),
    "rate": ("rate, interest rate, risk free rate, risk free, zero rate", "interest, r, rf, ir"),
    "dividend": ("dividend, dividends, dividend yield, dividend rate, div yield", "div, q"),
    "delta": ("delta",),
    "weight": ("weight, weights", "w, wt"),
    "valuation_date": (
        "valuation date, valuation, pricing date, quote date, as of, as of date",
        "trade date, value date",
        "date, today",
    ),
}
FIELDS = (
    *SYNONYMS,
    *("bid", "ask", "bid_vol", "ask_vol", "moneyness", "symbol", "forward", "discount"),
    *("last_trade", "style", "ticker"),
)
# If a heading names two units, the earlier one here holds: "days (business)", "days / 365".
_UNITS = {
    "percent": "percent pct percentage",
    "basis points": "bp bps",
    "trading days": "trading business",
    "years": "years year yrs yr y",
    "months": "months month mo m",
    "weeks": "weeks week wks w",
    "days": "days day dte d",
}
_UNIT_OF_WORD = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_FIELD_OF_NAME = {
    name.replace(" ", ""): (field, rank)
    for field, groups in SYNONYMS.items()
    for rank, group in enumerate(groups)
    for name in group.split(",")
}
_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")


# These often head a traded volume and a time of day, so any other name goes first.
_LAST_RESORTS = ("vol", "time")
# A mid, mark or settlement goes before these, however it is spelt.
_STALE = ("last", "lastprice")
_WORDS_RANK, LAST_RANK = 10, 999


class Heading(NamedTuple):
    """``rank`` is 0 for the most specific names of ``field``. ``side`` is "call" or "put"."""

    field: str
    rank: int
    unit: str | None = None
    side: str | None = None


@functools.lru_cache(maxsize=4096)
def interpret(heading: str) -> Heading | None:
    """The meaning of a heading, whatever its case and punctuation. None for an extra column."""
    bare = _BRACKETS.sub(" ", heading)
    if not _words(bare):
        heading = bare = re.sub(r"[][()]", " ", heading)
    words, aside = _words(bare), _words(" ".join(_BRACKETS.findall(heading)))
    aside = [word for word in aside if word in ("bid", "ask", "call", "calls", "put", "puts")]
    if len(aside) == 1:
        words += aside
    if found := _by_name(heading, words):
        return found
    side, words = without_side(words)
    if side and (found := _by_name(heading, words)):
        return found._replace(side=side)
    if match := match_words([word for word in words if word not in _UNIT_OF_WORD], side):
        unit = _unit(f"of {heading}", "") if match[0] != "valuation_date" else None
        return Heading(match[0], _WORDS_RANK + match[1], unit, side)
    return None


def _by_name(heading: str, words: list[str]) -> Heading | None:
    names = ["".join(words)]
    if words and words[-1] in _UNIT_OF_WORD:
        names += ["".join(words[:-1]), "".join(words[:-1]).removesuffix("in")]
    for name in names:
        if name in _FIELD_OF_NAME:
            field, rank = _FIELD_OF_NAME[name]
            if name in _STALE and (match := match_words(["last"], None)):
                rank = _WORDS_RANK + match[1] - 1
            return Heading(
                field, LAST_RANK if name in _LAST_RESORTS else rank, _unit(heading, name)
            )
    return None


def _unit(heading: str, name: str) -> str | None:
    words = _words(re.sub(r"(?i)days? ?/ ?\d+", " in years ", heading))[1:]
    # The first word is the name and not a unit, except in names such as "days to expiry".
    words += re.findall("^(?:years|days|dte)", name)
    units = {_UNIT_OF_WORD.get(word) for word in words}
    return next((unit for unit in _UNITS if unit in units), None)


def _words(heading: str) -> list[str]:
    separated = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", heading.replace("S&P", "SPX"))
    return re.findall(r"[^\W_]+", separated.replace("%", " percent ").casefold())
