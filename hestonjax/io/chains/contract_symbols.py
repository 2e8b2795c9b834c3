"""The root, expiry, kind and strike in the symbol of a listed option."""

import re
from typing import Any, NamedTuple

import pandas as pd

_ROOT, _DAY = r"(?P<root>[A-Z][A-Z\d.]{0,5}?)", r"(?P<day>\d{6})"
_COIN, _COIN_END = r"(?P<root>[A-Z_]+)", r"-(?P<strike>[\dD.]+)-(?P<kind>[CP])(?:-[A-Z]+)?"


class Form(NamedTuple):
    """``day`` is a format of strptime, and ``divisor`` takes the strike to money."""

    pattern: str
    day: str
    market: str = "United States"
    divisor: int = 1


_FORMS = (
    # The OCC's. OptionMetrics leaves out the leading zeros of the strike.
    Form(rf"(?:O:|\^)?{_ROOT} *{_DAY}(?P<kind>[CP])(?P<strike>\d{{8}})", "%y%m%d", divisor=1000),
    Form(rf"{_ROOT} +{_DAY}(?P<kind>[CP])(?P<strike>\d{{4,8}})", "%y%m%d", divisor=1000),
    # Barchart's.
    Form(r"\$?(?P<root>[A-Z.]+)\|(?P<day>\d{8})\|(?P<strike>[\d,.]+)W?(?P<kind>[CP])", "%Y%m%d"),
    # CBOE's older files. One letter is the kind and the month: A to L for calls, M to X for puts.
    Form(
        r".*\((?P<root>[A-Z]+)(?P<day>\d{4})(?P<kind>[A-X])(?P<strike>[\d.]+)(?:-[A-Z\d])?\)",
        "%y%d%m",
    ),
    # Deribit's and Bybit's, and then those of Binance and OKX.
    Form(rf"{_COIN}-(?P<day>\d\d?[A-Z]{{3}}\d\d){_COIN_END}", "%d%b%y", "crypto"),
    Form(rf"{_COIN}(?:-USD\w*)?-{_DAY}{_COIN_END}", "%y%m%d", "crypto"),
)


def form_of(cells: list[str]) -> Form | None:
    """The form of symbol that most of these cells have, if any has one."""
    counts = {x: sum(bool(re.fullmatch(x.pattern, y[:100].upper())) for y in cells) for x in _FORMS}
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None


def contracts(symbols: pd.Series, form: Form, has_strikes: bool) -> dict[str, Any]:
    """The cells of the fields "root", "maturity" and "kind", and "strike" unless a table has it."""
    text = symbols.astype(str).str.upper()
    if has_strikes:  # Few symbols are then left to read.
        text = text.str.replace(r"\d{4,8}$", "00000000", regex=True)
    codes, distinct = pd.factorize(text, use_na_sentinel=False)
    parts = pd.Series(distinct).str.extract(rf"^\s*{form.pattern}\s*$")
    day, kind = parts["day"], parts["kind"]
    if form.day == "%y%d%m":
        letters = kind.map(lambda letter: ord(letter) - ord("A"), na_action="ignore")
        day = day + (letters % 12 + 1).map("{:02.0f}".format)
        kind = (letters // 12).map({0: "C", 1: "P"})
    found = {
        "root": parts["root"],
        "maturity": pd.to_datetime(day, errors="coerce", format=form.day),
    }
    if not has_strikes:
        strikes = parts["strike"].str.replace(",", "").str.replace("D", ".")
        found["strike"] = pd.to_numeric(strikes, errors="coerce") / form.divisor
    return {name: cells.array.take(codes) for name, cells in (found | {"kind": kind}).items()}
