"""Reads a heading word by word, so that each vendor's spelling needs no entry of its own."""

import functools

from hestonjax.io.vendors import TABLE

_SIDES = dict.fromkeys(("call", "calls", "c", "ce"), "call")
_SIDES |= dict.fromkeys(("put", "puts", "p", "pe"), "put")
_SHORT = {side + word[0]: [side, word] for side in "cp" for word in ("bid", "ask")}
_RULES: list[tuple] = [
    (field, *({*words.split()} for words in rule.partition("+")[::2]))
    for field, rules in TABLE["rules"].items()
    for rule in rules
]
_MEANINGS = {word: [word] for _, needs, allowed in _RULES for word in needs | allowed}
_MEANINGS |= {
    x: plain.split() for plain, words in TABLE["spellings"].items() for x in words.split()
}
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
    for place, (field, needs, allowed) in enumerate(_RULES):
        extra = plain - needs - allowed
        if needs <= plain and (not extra or ("*" in allowed and extra.isdisjoint(_KNOWN))):
            return field, 2 * (place + 10 * len(extra))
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
