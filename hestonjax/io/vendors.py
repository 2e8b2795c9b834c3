"""The records of vendors.toml, which explains their fields."""

import functools
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from importlib import resources

from hestonjax.calibration.market_hours import Market

TABLE = tomllib.loads((resources.files("hestonjax.io") / "vendors.toml").read_text("utf-8"))


@dataclass(frozen=True, eq=False)
class Vendor:
    name: str = ""
    known_by: Iterable[str] = ()
    market: str | None = None
    headings: Mapping[str, str] = field(default_factory=dict)
    title: str | None = None
    fill_down: str | None = None
    date_order: str | None = None
    decimal_mark: str | None = None
    signed: bool = False


MARKETS = {name: Market(**{"opens": None} | terms) for name, terms in TABLE["market"].items()}
VENDORS = [Vendor(**terms) for terms in TABLE["vendor"]]
ANY_VENDOR = Vendor()
INDEX_OF_ROOT = {root: name for name, roots in TABLE["indexes"].items() for root in roots if root}
ROOTS_AT_THE_OPEN = {roots[0] for roots in TABLE["indexes"].values() if roots[0]}


def squeezed(heading: str) -> str:
    """Without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", heading.casefold())


def vendor_of(headings: Iterable[str]) -> Vendor:
    names = {squeezed(heading.rpartition(".")[2]) for heading in headings}
    for vendor in VENDORS:
        if any(names >= {*map(squeezed, marks.split("+"))} for marks in vendor.known_by):
            return vendor
    return ANY_VENDOR


@functools.cache
def ranked_headings(kind: str, vendor: Vendor) -> dict[str, tuple[str, int]]:
    """The field and rank of each heading of a kind of table. A vendor's rank is below 0."""
    groups = [(x, rank, y) for x, own in TABLE[kind].items() for rank, y in enumerate(own)]
    groups += [(x, rank, y) for rank, (y, x) in enumerate(vendor.headings.items(), -50)]
    return {squeezed(name): (x, rank) for x, rank, names in groups for name in names.split(",")}
