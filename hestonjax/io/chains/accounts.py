"""What the caller should know of a file that could be read: what was used, and what was not."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from hestonjax.calibration.chain import Chain
from hestonjax.calibration.notes import Routine
from hestonjax.io.chains.quote_columns import fields_of, kind_column, strike_column
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.chains.table_header import axis_places
from hestonjax.io.chains.table_text import SHEET
from hestonjax.io.chains.titles import expiry_in, kind_in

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
    looks_relevant = (
        heading
        for at, (heading, meaning) in enumerate(
            zip(original.header.cells, original.meanings, strict=True)
        )
        if at not in axes
        and (
            meaning.field not in ("ticker", "delta")
            if meaning
            else any(x.search(heading) for x in hints)
        )
    )
    cited = " ".join(note for note in notes if " says" in note)
    return tuple(
        dict.fromkeys(x for x in looks_relevant if x not in read and f"column {x!r}" not in cited)
    )


def doubts(table: Table, chain: Chain, spot: float) -> Iterator[str]:
    texts = {row.line: " ".join(row.cells) for row in table.remarks if row.line > table.header.line}
    skipped = [
        at for at, x in texts.items() if not (x.startswith(SHEET) or kind_in(x) or expiry_in(x))
    ]
    if skipped:
        yield f"skipped {listed(skipped)}: text or a comment, and not a quote"
    distance = np.abs(np.log10(chain.strike) - np.log10(spot))
    remote = distance > (1 if distance.min() > 1 else 2)
    if remote.any():
        yield (
            f"the strike in {listed(chain.row[remote].tolist())} is very far from the spot "
            f"{spot:g}; check that both are amounts in the same unit"
        )
    unread = [name for name in ("forward", "discount") if getattr(chain, name) is None]
    pairs = zip(table.header.cells, table.meanings, strict=True)
    extra = [heading for heading, meaning in pairs if not meaning or meaning.field in unread]
    for name, hint in _HINTS.items():
        if table.has("weight") if name == "weight" else getattr(chain, name) is not None:
            continue
        if heading := next(filter(hint.search, extra), None):
            yield (
                f"column {heading!r} is not read, and the {name} is taken as "
                f"{int(name == 'weight')}; a column named {name!r} would be read"
                + (f", or pass {name}" if name != "weight" else "")
            )
        elif name == "rate":
            yield _no_rate(table, chain)
        elif name == "dividend" and chain.rate is not None:
            yield Routine("nothing gives the dividend yield, so it is taken as 0")


def _no_rate(table: Table, chain: Chain) -> str:
    from_prices = chain.bid is not None or (
        chain.price is not None and not table.has("implied_vol")
    )
    cause = (
        "no strike has both a call and a put to give the forward, so prices were converted with"
        if from_prices
        else "nothing gives the rates or the forwards, so the model has"
    )
    advice = ", and also pass dividend if there is one" * (chain.dividend is None)
    return f"{cause} a rate of 0; pass rate{advice}"


def listed(lines: Sequence[int], most: int = 20) -> str:
    more = f" and {len(lines) - most} more" if len(lines) > most else ""
    return f"row{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:most]))}{more}"
