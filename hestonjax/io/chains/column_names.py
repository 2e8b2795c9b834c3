"""What the headings of a quote file mean."""

import functools
import re
from typing import NamedTuple

from hestonjax.io.chains.heading_words import match_words, without_side
from hestonjax.io.vendors import ANY_VENDOR, TABLE, Vendor, ranked_headings

FIELDS = (
    *TABLE["quotes"],
    *("bid", "ask", "bid_vol", "ask_vol", "moneyness", "symbol", "forward", "discount"),
    *("last_trade", "style", "ticker", "settles_at_open"),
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
_MONEYNESS = re.compile(
    r"(?i)((log|ln|fwd|forward|spot)[\W_]*)*(moneyness|k ?/ ?[sf]0?|[sf]0? ?/ ?k)\)?( ?[(\[].*)?"
)
_WORD_BREAK = re.compile(r"(?<=[a-z\d])(?=[A-Z][a-z])|(?<=bid|ask)(?=1)")
_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")


# These often head a traded volume and a time of day, so any other name goes first.
_LAST_RESORTS = ("vol", "time")
# A mid, mark or settlement goes before these, however it is spelt.
_STALE = ("last", "lastprice")
_WORDS_RANK, _LAST_RANK = 10, 999
# The ranks of columns that the user has named, and of those that we derive.
CHOSEN, FROM_A_TITLE, FROM_A_SYMBOL = -100, 997, 998


class Heading(NamedTuple):
    """``rank`` is lowest for the most specific names of ``field``. ``side`` is "call" or "put"."""

    field: str
    rank: int
    unit: str | None = None
    side: str | None = None


@functools.lru_cache(maxsize=4096)
def interpret(heading: str, vendor: Vendor = ANY_VENDOR) -> Heading | None:
    """The meaning of a heading, whatever its case and punctuation. None for an extra column."""
    heading = heading[:200]
    if _MONEYNESS.fullmatch(heading):
        return Heading("moneyness", _WORDS_RANK, _unit(f"of {heading}", ""))
    bare = _BRACKETS.sub(" ", heading)
    if not _words(bare):
        heading = bare = re.sub(r"[][()]", " ", heading)
    words, aside = _words(bare), _words(" ".join(_BRACKETS.findall(heading)))
    aside = [word for word in aside if word in ("bid", "ask", "call", "calls", "put", "puts")]
    if len(aside) == 1:
        words += aside
    side, rest = without_side(words)
    for own_side, own_words in [(None, words), *[(side, rest)] * bool(side)]:
        if found := _by_name(heading, own_words, ranked_headings("quotes", vendor)):
            return found._replace(side=own_side) if found.field else None
    if match := match_words([word for word in rest if word not in _UNIT_OF_WORD], side):
        unit = _unit(f"of {heading}", "") if match[0] != "valuation_date" else None
        return Heading(match[0], _WORDS_RANK + match[1], unit, side)
    return None


def _by_name(heading: str, words: list[str], known: dict[str, tuple[str, int]]) -> Heading | None:
    names = ["".join(words)]
    if words and words[-1] in _UNIT_OF_WORD:
        names += ["".join(words[:-1]), "".join(words[:-1]).removesuffix("in")]
    for name in filter(known.__contains__, names):
        field, rank = known[name]
        if rank < 0:  # A vendor's own heading names no unit.
            return Heading(field, rank)
        if name in _STALE and (match := match_words(["last"], None)):
            rank = _WORDS_RANK + match[1] - 1
        return Heading(field, _LAST_RANK if name in _LAST_RESORTS else rank, _unit(heading, name))
    return None


def _unit(heading: str, name: str) -> str | None:
    words = _words(re.sub(r"(?i)days? ?/ ?\d+", " in years ", heading))[1:]
    # The first word is the name and not a unit, except in names such as "days to expiry".
    words += re.findall("^(?:years|days|dte)", name)
    units = {_UNIT_OF_WORD.get(word) for word in words}
    return next((unit for unit in _UNITS if unit in units), None)


def _words(heading: str) -> list[str]:
    separated = _WORD_BREAK.sub(" ", heading.replace("S&P", "SPX"))
    return re.findall(r"[^\W_]+", separated.replace("%", " percent ").casefold())
