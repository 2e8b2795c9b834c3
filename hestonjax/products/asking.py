"""What a payoff is given only once it asks: the rates, and the VIX.

Most payoffs read neither, and then have fewer inputs. So each is traced without them at first, and
again with any that it was found to lack.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

RATE_FIELDS = ("curves", "departures")
"""Packed ``Curves``, and by date the short rate's departure and the discount's log ratio."""
VIX_FIELD = "vix_points"
SUBJECTS = {**dict.fromkeys(RATE_FIELDS, "rates"), VIX_FIELD: "the VIX"}
"""Each such field, and what a message calls it."""

_Built = TypeVar("_Built")


class NotGiven(ValueError):
    """A payoff has read a fixing or a path that lacks this field."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.subject = SUBJECTS[name]

    def __str__(self) -> str:
        return (
            f"only the fixing or the path that a payoff is given shows {self.subject}: read that "
            "from it, and not from a copy"
        )


def asked(fields: dict[str, Any], names: Sequence[str]) -> list[Any]:
    """The values of these among the ``fields`` of a fixing or a path."""
    for name in names:
        if fields.get(name) is None:
            raise NotGiven(name)
    return [fields[name] for name in names]


def with_what_it_asks(build: Callable[[tuple[str, ...]], _Built]) -> _Built:
    """``build(the further fields to give the payoff)``."""
    subjects: set[str] = set()
    while True:
        try:
            return build(tuple(name for name, x in SUBJECTS.items() if x in subjects))
        except NotGiven as lack:
            if lack.subject in subjects:
                raise
            subjects.add(lack.subject)
