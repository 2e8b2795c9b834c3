"""The labels of a surface that is quoted by delta, such as 25DP, ATM and 10D RR."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

_ROLES = {
    **dict.fromkeys(("c", "call", "calls"), "call"),
    **dict.fromkeys(("p", "put", "puts"), "put"),
    **dict.fromkeys(("rr", "riskreversal", "riskrev"), "risk_reversal"),
    **dict.fromkeys(("bf", "fly", "bfly", "butterfly", "ss", "smilestrangle"), "butterfly"),
    **dict.fromkeys(("str", "stg", "strangle", "ms", "marketstrangle", "brokerfly"), "strangle"),
}
_MARK = "(d|delta|δ)?"
_ROLE = f"({'|'.join(_ROLES)})"
_NUMBER_FIRST = re.compile(rf"(\d\d?){_MARK}{_ROLE}{_MARK}")
_ROLE_FIRST = re.compile(rf"{_ROLE}{_MARK}(\d\d?){_MARK}")
_AT_THE_MONEY = re.compile(r"atm(dns?)?|dns|atthemoney")
_FILLER = re.compile(r"(implied)?vol(atility|s)?|iv|[\W_]")


class DeltaLabel(NamedTuple):
    """``role`` is "at the money" or one of ``_ROLES``, where a strangle is a broker's.

    A label ``is_clear`` if it cannot be a strike, as "25C" might.
    """

    role: str
    percent: int = 0
    is_clear: bool = False


@functools.lru_cache(maxsize=1024)
def delta_label(cell: str) -> DeltaLabel | None:
    text = _FILLER.sub("", cell[:40].casefold())
    if re.search(r"\d[.,]\d", cell):
        return None
    if _AT_THE_MONEY.fullmatch(text):
        return DeltaLabel("at the money")
    if found := _NUMBER_FIRST.fullmatch(text):
        number, mark, word, other = found.groups()
    elif found := _ROLE_FIRST.fullmatch(text):
        word, mark, number, other = found.groups()
    else:
        return None
    role = _ROLES[word]
    return DeltaLabel(role, int(number), bool(mark or other) or role not in ("call", "put"))


def are_delta_labels(cells: Sequence[str]) -> bool:
    labels = [label for label in map(delta_label, cells) if label]
    roles = {label.role for label in labels}
    return any(label.is_clear for label in labels) or ("at the money" in roles and len(roles) > 1)
