"""What the caller should know of a file that could be read: what was used, and what was not."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from hestonjax.calibration.chain import Chain
from hestonjax.calibration.notes import Routine, listed
from hestonjax.io.cells.column import shown
from hestonjax.io.chains.levels import strike_column
from hestonjax.io.chains.quote_columns import fields_of, kind_column
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.chains.table_header import axis_places
from hestonjax.io.chains.titles import expiry_in, kind_in
from hestonjax.io.sheets.workbooks import SHEET

# Parts of headings that suggest an optional field under a name that is not read.
_HINTS = {
    "rate": re.compile(
        r"rate|(?<!open)(?<!open.)interest|risk.?free|discount|forward|fwd|\bpv\b|libor|sofr|ois\b",
        re.I,
    ),
    "dividend": re.compile(r"div|yield|forward|fwd|repo\b|borrow|carry", re.I),
    "weight": re.compile(r"weight", re.I),
}
_OTHER_HINTS = re.compile(r"(?i)style|exercise|settle|multiplier|spot|expir|matur")
_BID_OR_ASK = re.compile(
    r"(?i)(?!.*(size|sz|qty|quantity|amount|vol|iv|exch|time|date|cond|underl|spread))"
    r".*(bid|(?<![bmt])ask|offer)"
)


def columns_used(table: Table, chain: Chain, use: str, given: Collection[str]) -> dict[str, str]:
    """The heading of each field, but for the times and the spot. ``chain`` is as it was read."""
    level, strikes = strike_column(table)
    found = {"strike" if level == "level" else level: strikes.heading}
    if chain.is_call is not None and (kinds := kind_column(table) or table.column("kind")):
        found["kind"] = kinds.heading
    has = {
        "price": use != "bid-ask" and chain.price is not None,
        "bid_vol": use == "volatility" and chain.bid_vol is not None,
        "ask_vol": use == "volatility" and chain.bid_vol is not None,
        "rate": "rate" not in given,
        "dividend": "dividend" not in given,
        "forward": chain.forward is not None and (chain.rate is None or chain.dividend is None),
        "discount": chain.discount is not None and chain.rate is None,
        "weight": True,
        "settles_at_open": True,
    }
    for name in (*fields_of(use), *filter(has.get, has)):
        if column := table.column(name):
            found[name] = column.heading
    return found


def columns_ignored(
    original: Table, used: Collection[str], notes: Sequence[str]
) -> tuple[str, ...]:
    """The headings that look relevant, and that are neither used nor cited as evidence."""
    read = {part for heading in used for part in (heading, *heading.split(" or "))}
    axes, hints = axis_places(original.header.cells), (*_HINTS.values(), _OTHER_HINTS)
    cited, ignored = " ".join(note for note in notes if " says" in note), []
    for at, heading in enumerate(original.header.cells):
        if meaning := original.meanings[at]:
            is_relevant = meaning.field not in ("ticker", "delta")
        else:
            is_relevant = any(x.search(heading) for x in hints) or bool(_BID_OR_ASK.match(heading))
        if is_relevant and at not in axes and f"column {shown(heading)}" not in cited:
            ignored.append(heading)
    return tuple(dict.fromkeys(x for x in ignored if x not in read))


def doubts(original: Table, table: Table, chain: Chain, spot: float) -> Iterator[str]:
    """``original`` is the table with all the file's columns."""
    below = (x for x in table.remarks if x.line > table.header.line and SHEET not in x.text)
    if skipped := [row.line for row in below if not (kind_in(row.text) or expiry_in(row.text))]:
        yield f"skipped {listed(np.array(skipped))}: text or a comment, and not a quote"
    distance = np.abs(np.log10(chain.strike) - np.log10(spot))
    remote = distance > (1 if distance.min() > 1 else 2)
    if remote.any():
        yield (
            f"the strike in {listed(chain.row[remote])} is very far from the spot "
            f"{spot:g}; check that both are amounts in the same unit"
        )
    unread = [name for name in ("forward", "discount") if getattr(chain, name) is None]
    pairs = zip(original.header.cells, original.meanings, strict=True)
    extra = [heading for heading, meaning in pairs if not meaning or meaning.field in unread]
    lone = [x.heading for name in ("bid", "ask") for x in table.columns(name, rivals=True)]
    sides = [*filter(_BID_OR_ASK.match, extra), *lone * (len(lone) == 1)]
    if sides and chain.bid is None and chain.bid_vol is None:
        yield (
            f"column {shown(sides[0])} is not read, so the quotes have no spreads; pass "
            "columns={'bid': 'its heading'} and likewise ask"
        )
    for name, hint in _HINTS.items():
        if table.has("weight") if name == "weight" else getattr(chain, name) is not None:
            continue
        if heading := next(filter(hint.search, extra), None):
            yield (
                f"column {shown(heading)} is not read, and the {name} is taken as "
                f"{int(name == 'weight')}; a column named {name!r} would be read"
                + (f", or pass {name}" if name != "weight" else "")
            )
        elif name == "rate":
            yield _no_rate(table, chain)
        elif name == "dividend" and chain.rate is not None:
            yield Routine("nothing gives the dividend yield, so it is taken as 0")


def _no_rate(table: Table, chain: Chain) -> str:
    cause = "nothing gives the rates or the forwards, so the model has"
    if chain.bid is not None or (chain.price is not None and not table.has("implied_vol")):
        cause = "no strike has both kinds to give the forward, so prices were converted with"
    advice = ", and also pass dividend if there is one" * (chain.dividend is None)
    return f"{cause} a rate of 0; pass rate{advice}"
