"""The command line's flags."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from hestonjax import __version__
from hestonjax.cli import values
from hestonjax.cli.names import (
    BUTTERFLIES,
    CASES,
    COMBINES,
    DATE_ORDERS,
    DECIMAL_MARKS,
    DELTAS,
    EXERCISES,
    KINDS,
    MATURITY_UNITS,
    PARAMETERS,
    PRICE_UNITS,
    PRODUCTS,
    QUOTES,
    SAMPLINGS,
    SCHEMES,
    UNITS,
    scheme_name,
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today could become ambiguous in a later release.
        super().__init__(allow_abbrev=False, **settings)
        # Before Python 3.14, argparse takes a value such as -1e-3 for a flag.
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="hestonjax", description="Exact simulation of the Heston model.")
    parser.add_argument(
        "--version", action="version", default=None, version=f"hestonjax {__version__}"
    )
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in [
        ("price", "price a product, with its standard error"),
        ("greeks", "the price and its sensitivities, with standard errors"),
    ]:
        command = commands.add_parser(name, help=purpose, description=purpose)
        _add_model(command)
        _add_product(command)
        _add_past(_add_today(command))
        run = _add_run(command, paths=1_000_000)
        run.add_argument("--sampling", choices=SAMPLINGS, help="default: the quietest that serves")
        run.add_argument(
            "--tolerance", type=float, help="stop at this standard error; --paths is then the most"
        )
        run.add_argument("--json", action="store_true", help="print the result as JSON")
    _add_simulate(commands.add_parser("simulate", help="write paths to a file, or draw them"))
    _add_calibrate(commands.add_parser("calibrate", help="fit the model to a file of quotes"))
    purpose = "value a book of trades, and give its risk"
    _add_risk(commands.add_parser("risk", help=purpose, description=purpose))
    purpose = "estimate the real-world model from a file of past prices"
    _add_fit_history(commands.add_parser("fit-history", help=purpose, description=purpose))
    basket = commands.add_parser("basket", help="join model files into the file of a basket")
    basket.add_argument("models", type=Path, nargs="+", metavar="FILE", help="one for each asset")
    basket.add_argument("--out", type=Path, metavar="FILE", required=True, help="a .json file")
    _add_basket(basket).add_argument("--steps-per-year", type=values.whole, help="default: 16")
    _add_matching(basket)
    check = commands.add_parser("check", help="check this machine's accuracy, and time it")
    check.add_argument("--paths", type=values.whole, help="default: 2^20 on a CPU, else 2^24")
    check.add_argument("--float32", action="store_true", help="leave float64 out, as suits a TPU")
    for command in commands.choices.values():
        command.add_argument(
            "--no-cache", action="store_true", help="neither read nor keep compiled programs"
        )
    return parser


def _add_model(command: argparse.ArgumentParser) -> Any:
    """Returns the group of flags that name its source."""
    group = command.add_argument_group("model (flags override --case or --model)")
    source = group.add_mutually_exclusive_group()
    source.add_argument("--case", type=int, choices=CASES, help="a test case of the paper")
    source.add_argument("--model", type=Path, metavar="FILE", help="as written by calibrate")
    source.add_argument(
        "--assets", type=Path, nargs="+", metavar="FILE", help="model files that make a basket"
    )
    for name in PARAMETERS:
        group.add_argument(f"--{name.replace('_', '-')}", type=float, help=PARAMETERS[name])
    group.add_argument(
        "--cash-dividends",
        nargs="*",
        action="extend",
        type=values.dividend,
        metavar="TIME=AMOUNT",
        help="such as 0.25=1.5, with years or a date. Their worth comes out of the yield of "
        "--model, unless you give --dividend. Give none to drop those of --model",
    )
    group.add_argument(
        "--curve",
        type=Path,
        metavar="FILE",
        help="discount factors; a fitted model's forwards stay",
    )
    _add_basket(command)
    return source


def _add_basket(command: argparse.ArgumentParser) -> Any:
    group = command.add_argument_group("basket")
    group.add_argument(
        "--correlation",
        type=float,
        nargs="+",
        metavar="C",
        help="one for all pairs, those above the diagonal, or the whole matrix, row by row",
    )
    group.add_argument(
        "--variance-correlation",
        type=float,
        nargs="+",
        metavar="D",
        help="that of the variances' own noise, in the same forms (default: 0)",
    )
    group.add_argument(
        "--weights",
        type=values.weight,
        nargs="+",
        metavar="W",
        help="one for each asset (default 1), or the word performance for 1 / spot",
    )
    group.add_argument("--combine", choices=COMBINES, help="of weight times spot (default: sum)")
    group.add_argument(
        "--shared-rate",
        type=float,
        metavar="RATE",
        help="give every asset this rate, and move its yield so that its forwards stay",
    )
    return group


def _add_matching(command: argparse.ArgumentParser) -> None:
    purpose = "in place of --correlation; the variance correlation then defaults to its square"
    group = command.add_argument_group("matching", purpose).add_mutually_exclusive_group()
    group.add_argument(
        "--return-correlation",
        type=float,
        nargs="+",
        metavar="R",
        help="the correlation that daily returns should have, in the forms of --correlation",
    )
    group.add_argument(
        "--match",
        type=Path,
        nargs="+",
        metavar="PRICES",
        help="a file of past prices for each asset, whose returns' correlation is the target",
    )


def _add_dates(group: Any, default: str) -> None:
    group.add_argument("--maturity", type=values.time, help="years or a date (default: the case's)")
    dates = group.add_mutually_exclusive_group()
    dates.add_argument(
        "--dates",
        type=values.time,
        nargs="+",
        metavar="T",
        help="years, dates, or such as: quarterly from 2027-03-19 to 2028-03-17",
    )
    dates.add_argument("--steps", type=values.whole, help=f"equal steps to the maturity{default}")


def _add_today(command: argparse.ArgumentParser) -> Any:
    group = command.add_argument_group("calendar")
    group.add_argument("--valuation-date", metavar="YYYY-MM-DD", help="today, which dates need")
    group.add_argument("--calendar", help="of schedules and lags, such as XNYS (default: weekdays)")
    return group


def _add_past(group: Any) -> None:
    group.add_argument(
        "--prices", type=Path, nargs="+", metavar="FILE", help="past closes: a file for each asset"
    )
    group.add_argument("--price-column", metavar="HEADING", help="default: the close")
    _add_text_forms(group)


def _add_product(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("product")
    group.add_argument("--product", choices=PRODUCTS, default="european")
    group.add_argument("--strike", type=float, nargs="+", help="default: the spot, or 0 for a swap")
    group.add_argument("--kind", choices=KINDS, help="default: call")
    _add_dates(group, "")
    group.add_argument("--average", choices=("arithmetic", "geometric"), help="of an asian")
    group.add_argument("--lower", type=float, help="lower barrier")
    group.add_argument("--upper", type=float, help="upper barrier")
    group.add_argument("--knock", choices=("out", "in"), help="default: out")
    group.add_argument("--reset", type=values.time, help="when a forward start is struck")
    group.add_argument("--moneyness", type=float, nargs="+", help="of a forward start (default 1)")
    group.add_argument("--monitoring", choices=("discrete", "continuous"), help="default: discrete")
    group.add_argument("--rebate", type=float, help="of a barrier or a no-touch")
    group.add_argument(
        "--past-fixings", type=float, nargs="+", metavar="SPOT", help="one for each past date"
    )
    group.add_argument(
        "--payment-lag",
        type=values.time,
        nargs="+",
        metavar="LAG",
        help="years, or such as: 2 business days",
    )
    group.add_argument(
        "--trigger", type=float, nargs="+", help="of an autocallable, or each date's"
    )
    group.add_argument("--coupon", type=float, help="of an autocallable, for each date")
    group.add_argument("--protection", type=float, help="of an autocallable")
    group.add_argument("--coupon-barrier", type=float, nargs="+", help="it makes that a phoenix")
    group.add_argument("--memory", action="store_true", default=None, help="of missed coupons")
    group.add_argument(
        "--knock-in-dates", type=values.time, nargs="+", metavar="T", help="to watch the protection"
    )
    group.add_argument("--knock-out", type=float, help="of an accumulator")
    group.add_argument("--guaranteed", type=values.whole, help="an accumulator's sure dates")
    group.add_argument("--gearing", type=float, help="of the losses of either kind of forward")
    group.add_argument("--target", type=float, help="of a target redemption forward")
    group.add_argument("--last-payment", choices=("capped", "full", "none"), help="default: capped")
    group.add_argument(
        "--cancel-dates", type=values.time, nargs="+", metavar="T", help="when it may be ended"
    )
    group.add_argument("--cancel-payment", type=float, nargs="+", help="what is then paid (0)")
    group.add_argument("--cancel-by", choices=("issuer", "holder"), help="default: issuer")


def _add_run(command: argparse.ArgumentParser, paths: int) -> Any:
    group = command.add_argument_group("simulation")
    group.add_argument("--paths", type=values.whole, default=paths, help="default: %(default)s")
    group.add_argument("--seed", type=values.whole, default=0, help="default: 0")
    group.add_argument("--scheme", type=scheme_name, choices=SCHEMES, default="tilted")
    group.add_argument("--levels", type=values.whole, help="of the series scheme")
    group.add_argument("--terms", type=values.whole, help="of the gamma scheme")
    group.add_argument(
        "--steps-per-year", type=values.whole, help="of the qe and euler schemes, or of a basket"
    )
    group.add_argument("--float32", action="store_true", help="default: float64")
    return group


def _add_simulate(command: argparse.ArgumentParser) -> None:
    _add_model(command)
    _add_dates(command.add_argument_group("dates"), " (default 100)")
    _add_today(command)
    run = _add_run(command, paths=10_000)
    run.add_argument("--first-path", type=values.whole, default=0, help="number of the first path")
    command.add_argument("--out", type=Path, metavar="FILE", help="a .npz or .csv file")
    command.add_argument("--plot", type=Path, metavar="FILE", help="fan charts: .png, .svg or .pdf")


def _add_fit(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", type=Path, metavar="FILE", help="write the model as JSON")
    command.add_argument("--plot", type=Path, metavar="FILE", help="the fit: .png, .svg or .pdf")
    command.add_argument("--json", action="store_true", help="print the result as JSON")
    _add_unknowns(command)


def _add_unknowns(group: Any) -> None:
    group.add_argument(
        "--fix",
        nargs="+",
        type=values.assignment,
        default=[],
        metavar="NAME=VALUE",
        help="hold parameters",
    )
    group.add_argument("--jumps", action="store_true", help="fit lognormal jumps too")


def _add_text_forms(group: Any) -> None:
    group.add_argument("--date-order", choices=DATE_ORDERS)
    group.add_argument("--decimal-mark", choices=DECIMAL_MARKS, metavar="{. or ,}")
    group.add_argument("--encoding", help="such as cp1251")


def _add_fit_history(command: argparse.ArgumentParser) -> None:
    command.add_argument("prices", type=Path, help="a history, as a vendor saves it")
    _add_fit(command)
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
    _add_text_forms(reading)


def _add_calibrate(command: argparse.ArgumentParser) -> None:
    command.add_argument("quotes", type=Path, help="an option chain or a volatility surface")
    _add_fit(command)
    leverage = _add_search(command)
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
    _add_text_forms(_add_chain(command, market))


def _add_search(command: argparse.ArgumentParser) -> Any:
    """Returns the group of the leverage's flags."""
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


def _add_chain(command: argparse.ArgumentParser, market: Any) -> Any:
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


def _add_risk(command: argparse.ArgumentParser) -> None:
    command.add_argument("book", type=Path, help="a JSON file of trades")
    command.add_argument("--valuation-date", metavar="YYYY-MM-DD", help="today, which dates need")
    _add_past(command)
    source = _add_model(command)
    source.add_argument("--chain", type=Path, metavar="FILE", help="fit the model to these quotes")
    run = command.add_argument_group("simulation")
    run.add_argument("--paths", type=values.whole, help="for each trade (default: 65536)")
    run.add_argument("--seed", type=values.whole, default=0, help="default: 0")
    run.add_argument("--tolerance", type=float, help="for each price and the total, in money")
    run.add_argument("--steps-per-year", type=values.whole, help="of a basket, or of a leverage")
    run.add_argument("--float32", action="store_true", help="default: float64")
    results = command.add_argument_group("results (each table is a .csv or .json file)")
    results.add_argument("--json", action="store_true", help="print the Greeks as JSON")
    for name, purpose in {
        "out": "the price and Greeks of each trade, and their total",
        "vega": "the total's risk against the quotes of --chain, by expiry and strike",
        "plot": "the same as a picture: .png, .svg or .pdf",
        "ladder": "the change in value over moves of the spot and the volatility",
        "explain": "the change since --previous-date, by cause",
        "exposure": "the netted book's exposure over time; or its picture",
        "save-model": "today's model, for tomorrow's --previous-model",
    }.items():
        results.add_argument(f"--{name}", type=Path, metavar="FILE", help=purpose)
    for name in ("spots", "volatilities"):
        results.add_argument(
            f"--{name}", type=float, nargs="+", metavar="MOVE", help="the ladder's, as fractions"
        )
    results.add_argument("--refit", action="store_true", help="the leverage, at each of its rungs")
    results.add_argument(
        "--exposure-dates", type=values.time, nargs="+", metavar="T", help="default: 25 even ones"
    )
    results.add_argument("--hazard", type=float, help="a rate of default, to print the CVA")
    results.add_argument("--recovery", type=float, help="the share that is recovered (0.4)")
    results.add_argument("--previous-model", type=Path, metavar="FILE", help="for --explain")
    results.add_argument("--previous-date", metavar="YYYY-MM-DD", help="the day of that model")
    fit = command.add_argument_group("the fit of --chain, as in calibrate")
    _add_unknowns(fit)
    _add_search(command)
    _add_chain(command, fit)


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
