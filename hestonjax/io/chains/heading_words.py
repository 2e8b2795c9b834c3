"""Reads a heading word by word, so that each vendor's spelling needs no entry of its own."""

import functools
from typing import NamedTuple

_SPELLINGS = {
    "implied": "impl imp",
    "vol": "vols volatility volatilities",
    "implied vol": "iv ivol",
    "expiry": "exp expire expires expiration expiries xpry maturity maturities",
    "expiry date": "exdate",
    "date": "dt",
    "time": "timestamp unix datetime epoch",
    "price": "prices px pr prc pric premium value level",
    "ask": "offer asked",
    "mid": "midpoint",
    "last": "latest close closing cls sale",
    "last price": "ltp",
    "settle": "settlement sttlm",
    "trade": "traded trad",
    "underlying": "undl und undrlyg underlier",
    "index": "stock asset share",
    "forward": "fwd future futures fut",
    "dividend": "div dividends",
    "discount factor": "df",
    "strike": "strk strikes",
    "type": "typ tp kind",
    "quote": "valuation effective pricing data snapshot observation download fetch read asof",
    "call": "calls",
    "put": "puts",
    "symbol": "code name",
    # Words that say nothing about the field.
    "": "of the to in as is option options optn market best current annual annualized annualised "
    "details eod continuous continuously compounded usd eur gbp inr",
    # Words that make it another field.
    "other": "size sz qty quantity amount volume change chg chng net open high low prev previous "
    "distance diff delta gamma vega theta rho exchange exch indicator id hist historical realized "
    "realised rank percentile spread skew hour hours count group error ratio log",
}
_SIDES = dict.fromkeys(("call", "calls", "c", "ce"), "call")
_SIDES |= dict.fromkeys(("put", "puts", "p", "pe"), "put")
_SHORT = {side + word[0]: [side, word] for side in "cp" for word in ("bid", "ask")}


class _Rule(NamedTuple):
    """A heading has all of ``needs``, and otherwise only words that it ``may_have``.

    A star there allows words that no rule knows, such as the name of the underlying.
    """

    field: str
    needs: str
    may_have: str = ""


_RULES = (
    _Rule("spot", "spot", "underlying index price last mid *"),
    _Rule("spot", "underlying price", "index last mid *"),
    _Rule("spot", "underlying last", "index *"),
    _Rule("spot", "underlying mid", "index *"),
    _Rule("spot", "index price", "last"),
    _Rule("spot", "index last"),
    _Rule("spot", "underlying bid", "price"),
    _Rule("forward", "forward", "price implied underlying index mid"),
    _Rule("forward", "f"),
    _Rule("discount", "discount", "factor"),
    _Rule("discount", "pv", "factor"),
    _Rule("rate", "rate", "risk free riskless interest zero domestic treasury discount"),
    _Rule("rate", "risk free", "interest yield"),
    _Rule("dividend", "dividend", "yield rate implied index underlying"),
    _Rule("dividend", "foreign rate", "risk free interest"),
    _Rule("strike", "strike", "price *"),
    _Rule("moneyness", "moneyness", "spot"),
    _Rule("maturity", "expiry", "date *"),
    _Rule("maturity", "expiry time", "date *"),
    _Rule("implied_vol", "implied vol", "mid mark last *"),
    _Rule("implied_vol", "mark vol"),
    _Rule("bid_vol", "bid vol", "implied"),
    _Rule("ask_vol", "ask vol", "implied"),
    _Rule("bid", "bid", "price last quote top"),
    _Rule("ask", "ask", "price last quote top"),
    _Rule("last_trade", "last trade", "date time"),
    _Rule("last_trade", "last date"),
    _Rule("price", "mid", "price quote"),
    _Rule("price", "mark", "price"),
    _Rule("price", "settle", "price"),
    _Rule("price", "last", "price trade"),
    _Rule("price", "price"),
    _Rule("kind", "call put", "flag type or"),
    _Rule("kind", "type", "contract"),
    _Rule("valuation_date", "quote date", "time"),
    _Rule("valuation_date", "price date", "time"),
    _Rule("valuation_date", "date", "trade time"),
    _Rule("valuation_date", "time", "quote"),
    _Rule("style", "style", "exercise"),
    _Rule("style", "exercise type"),
    _Rule("ticker", "ticker", "symbol underlying"),
    _Rule("ticker", "underlying symbol"),
    _Rule("ticker", "secid"),
    _Rule("root", "root", "symbol"),
    _Rule("symbol", "symbol", "contract instrument occ osi"),
    _Rule("symbol", "contract"),
    _Rule("symbol", "instrument"),
)
_MEANINGS = {
    word: [word] for rule in _RULES for word in f"{rule.needs} {rule.may_have}".split()
} | {word: plain.split() for plain, words in _SPELLINGS.items() for word in words.split()}
_KNOWN = {word for words in _MEANINGS.values() for word in words}
_LONGEST_WORD = 30


def without_side(words: list[str]) -> tuple[str | None, list[str]]:
    """The one kind of option that the words name, if they do, and the other words."""
    parts = [part for word in words for part in _SHORT.get(word) or _unglued(word) or [word]]
    sides = [_SIDES.get(part) for part in parts]
    named = set(sides) - {None}
    if len(named) != 1:
        return None, parts
    return named.pop(), [part for part, side in zip(parts, sides, strict=True) if not side]


def match_words(words: list[str], side: str | None) -> tuple[str, int] | None:
    """The field, and a rank that is lower for a better match, and even.

    A bare "Call" is a price.
    """
    plain = {part for word in words if not word.isdigit() for part in _MEANINGS.get(word, [word])}
    if side and plain <= {"flag"}:
        plain = {"price"}
    for place, rule in enumerate(_RULES):
        needs, allowed = set(rule.needs.split()), set(rule.may_have.split())
        extra = plain - needs - allowed
        if needs <= plain and (not extra or ("*" in allowed and extra.isdisjoint(_KNOWN))):
            return rule.field, 2 * (place + 10 * len(extra))
    return None


@functools.lru_cache(maxsize=4096)
def _unglued(word: str) -> tuple[str, ...]:
    """As known words, such as "pricedate" into two. Empty if it is not made of them."""
    if word in _MEANINGS or len(word) > _LONGEST_WORD:
        return (word,)
    for cut in range(len(word) - 2, 1, -1):
        if word[:cut] in _MEANINGS and (rest := _unglued(word[cut:])):
            return (word[:cut], *rest)
    return ()
