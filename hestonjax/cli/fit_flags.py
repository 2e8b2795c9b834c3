"""The flags of a fit, to quotes or to past prices, and of the files that it reads."""

import argparse
from pathlib import Path
from typing import Any

from hestonjax.cli import values
from hestonjax.cli.model_flags import add_part
from hestonjax.cli.names import (
    BUTTERFLIES,
    DATE_ORDERS,
    DECIMAL_MARKS,
    DELTAS,
    EXERCISES,
    MATURITY_UNITS,
    PARAMETERS,
    PRICE_UNITS,
    QUOTES,
    UNITS,
)


def _add_fit(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", type=Path, metavar="FILE", help="write the model as JSON")
    command.add_argument("--plot", type=Path, metavar="FILE", help="the fit: .png, .svg or .pdf")
    command.add_argument("--json", action="store_true", help="print the result as JSON")
    add_unknowns(command)


def add_unknowns(group: Any) -> None:
    group.add_argument(
        "--fix",
        nargs="+",
        type=values.assignment,
        default=[],
        metavar="NAME=VALUE",
        help="hold parameters",
    )
    group.add_argument("--jumps", action="store_true", help="fit lognormal jumps too")


def add_text_forms(group: Any) -> None:
    group.add_argument("--date-order", choices=DATE_ORDERS)
    group.add_argument("--decimal-mark", choices=DECIMAL_MARKS, metavar="{. or ,}")
    group.add_argument("--encoding", help="such as cp1251")


def add_fit_history(command: argparse.ArgumentParser) -> None:
    command.add_argument("prices", type=Path, help="a history, as a vendor saves it")
    _add_fit(command)
    command.add_argument("--rough", action="store_true", help=argparse.SUPPRESS)  # To say why not.
    command.add_argument(
        "--bounds",
        nargs="+",
        type=values.limits,
        default=[],
        metavar="NAME=LOW,HIGH",
        help="limit them",
    )
    command.add_argument("--dt", type=float, help="years between prices; default: from the dates")
    reading = command.add_argument_group("for ambiguous files (an error names the one needed)")
    reading.add_argument("--column", metavar="HEADING", help="default: the adjusted close")
    add_text_forms(reading)


def add_calibrate(command: argparse.ArgumentParser) -> None:
    command.add_argument("quotes", type=Path, help="an option chain or a volatility surface")
    _add_fit(command)
    add_part(command, "short_rate")
    leverage = add_search(command)
    leverage.add_argument("--paths", type=values.whole, help="default: 131072")
    leverage.add_argument(
        "--steps-per-year", type=values.whole, help="times to read it (default 52)"
    )
    leverage.add_argument("--seed", type=values.whole, help="default: 0")
    market = command.add_argument_group("market (flags override the file's columns)")
    for name in ("spot", "rate", "dividend"):
        market.add_argument(f"--{name}", type=float, help=PARAMETERS[name])
    market.add_argument(
        "--cash-dividends",
        nargs="+",
        action="extend",
        type=values.dividend,
        metavar="TIME=AMOUNT",
        help="all until the last expiry, with years or dates; default: inferred if American",
    )
    market.add_argument(
        "--valuation-date",
        metavar="YYYY-MM-DD",
        help="the day of the quotes, or which day to fit; a time may follow",
    )
    market.add_argument("--maturity", help="of a file with one expiry: years, 45D or YYYY-MM-DD")
    add_text_forms(add_chain(command, market))


def add_search(command: argparse.ArgumentParser) -> Any:
    """Returns the group of the leverage's flags."""
    command.add_argument("--rough", action="store_true", help="fit hurst too: rough Heston")
    command.add_argument("--starts", type=values.whole, default=1, help="starting points to try")
    command.add_argument(
        "--pieces",
        nargs="+",
        action="extend",
        type=values.times,
        metavar="NAME=T,T",
        help="let parameters change at these times, as in kappa=0.25",
    )
    leverage = command.add_argument_group("leverage")
    leverage.add_argument(
        "--leverage", action="store_true", help="then fit a leverage function, by simulation"
    )
    leverage.add_argument("--mixing", type=float, help="multiplies sigma first: 0 to 1 (default 1)")
    return leverage


def add_chain(command: argparse.ArgumentParser, market: Any) -> Any:
    """Returns the group of flags for ambiguous files."""
    market.add_argument("--use", choices=QUOTES, help="default: the first that the file has")
    market.add_argument("--exercise", choices=EXERCISES, help="default: as the file shows")
    market.add_argument("--delta", choices=DELTAS, help="of a surface by delta; default: forward")
    market.add_argument(
        "--spot-deltas-until", type=float, help="years; later ones are forward deltas (default 1)"
    )
    market.add_argument("--butterfly", choices=BUTTERFLIES, help="default: as the label says")
    _add_screen(command.add_argument_group("screen (the defaults are for a chain)"))
    reading = command.add_argument_group("for ambiguous files (an error names the one needed)")
    reading.add_argument(
        "--column",
        action="append",
        type=values.heading,
        metavar="FIELD=HEADING",
        help="such as strike=Level or call_bid=CB",
    )
    reading.add_argument("--volatility-unit", choices=UNITS)
    reading.add_argument("--rate-unit", choices=UNITS)
    reading.add_argument("--maturity-unit", choices=MATURITY_UNITS)
    reading.add_argument("--price-unit", choices=PRICE_UNITS)
    return reading


def _add_screen(group: Any) -> None:
    for name, purpose in {
        "screen": "all these rules, even on a clean surface; or none",
        "two-sided": "need a bid above 0, and an ask no lower",
        "out-of-the-money": "keep only that kind, where the file has both",
        "drop-outliers": "leave out quotes far off their neighbours",
        "weight-by-spread": "let tight quotes count for more",
    }.items():
        group.add_argument(f"--{name}", action=argparse.BooleanOptionalAction, help=purpose)
    group.add_argument("--min-days", type=float, help="the shortest expiry (9.5)")
    group.add_argument("--max-deviations", type=float, help="of a strike from the forward (3)")
    group.add_argument("--max-spread", type=float, help="as a share of the volatility (0.5)")
