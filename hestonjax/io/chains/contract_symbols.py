"""The kind, expiry and strike in the symbol of a listed option."""

import re
from typing import NamedTuple

_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"
# The OCC's, whose strike is in thousandths. OptionMetrics leaves out its leading zeros.
_OCC = re.compile(r"(?:O:)?([A-Z^][A-Z\d.]{0,5}?)( *)(\d\d)(\d\d)(\d\d)([CP])(\d{4,8})")
_DERIBIT = re.compile(r"([A-Z_]+)-(\d\d?)([A-Z]{3})(\d\d)-(\d+)(?:D(\d+))?-([CP])")
_BARCHART = re.compile(r"\$?([A-Z.]+)\|20(\d\d)(\d\d)(\d\d)\|([\d,]+)\.(\d+)W?([CP])")
# CBOE's older files: the months of calls are A to L, and those of puts M to X.
_OPRA = re.compile(r".*\(([A-Z]+)(\d\d)(\d\d)([A-X])(\d+)(?:\.(\d+))?(?:-[A-Z\d])?\)")
_INDEXES = re.compile(r"\^?(SPX|XSP|NDX|XND|NQX|M?RUT|DJX|VIX|XEO|MXEA|MXEF)(W|P|Q|PM)?")


class Contract(NamedTuple):
    """As cells. The strike has an exponent, so that it reads the same under any decimal mark."""

    ticker: str = ""
    maturity: str = ""
    strike: str = ""
    kind: str = ""
    style: str = ""


def parse_symbol(cell: str) -> Contract | None:
    cell = cell.upper()
    if (found := _OCC.fullmatch(cell)) and (found[2] or len(found[7]) == 8):
        root, _, year, month, day, kind, strike = found.groups()
        return _listed(root, f"20{year}-{month}-{day}", f"{strike}e-3", kind)
    if (found := _DERIBIT.fullmatch(cell)) and found[3] in _MONTHS.split():
        root, day, month, year, whole, part, kind = found.groups("")
        expiry = f"20{year}-{_MONTHS.index(month) // 4 + 1:02}-{int(day):02}"
        return Contract(root, expiry, _strike(whole, part), kind, "european")
    if found := _BARCHART.fullmatch(cell):
        root, year, month, day, whole, part, kind = found.groups()
        return _listed(root, f"20{year}-{month}-{day}", _strike(whole.replace(",", ""), part), kind)
    if found := _OPRA.fullmatch(cell):
        root, year, day, letter, whole, part = found.groups("")
        is_put, number = divmod(ord(letter) - ord("A"), 12)
        return _listed(root, f"20{year}-{number + 1:02}-{day}", _strike(whole, part), "CP"[is_put])
    return None


def _strike(whole: str, part: str) -> str:
    return f"{whole}{part}e-{len(part)}"


def _listed(root: str, expiry: str, strike: str, kind: str) -> Contract:
    """In the United States, options on shares and funds are American, and those on indexes not."""
    is_index = _INDEXES.fullmatch(root)
    return Contract(root, expiry, strike, kind, "european" if is_index else "american")
