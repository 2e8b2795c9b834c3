"""The commands, and the flags of their products, runs and results."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from hestonjax import __version__
from hestonjax.cli import values
from hestonjax.cli.fit_flags import (
    add_calibrate,
    add_chain,
    add_fit_history,
    add_search,
    add_text_forms,
    add_unknowns,
)
from hestonjax.cli.model_flags import add_basket, add_matching, add_model
from hestonjax.cli.names import (
    KINDS,
    PRODUCTS,
    SAMPLINGS,
    SCHEMES,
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
        add_model(command)
        _add_product(command)
        _add_past(_add_today(command))
        run = _add_run(command, paths=1_000_000)
        run.add_argument("--sampling", choices=SAMPLINGS, help="default: the quietest that serves")
        run.add_argument(
            "--tolerance", type=float, help="stop at this standard error; --paths is then the most"
        )
        run.add_argument("--json", action="store_true", help="print the result as JSON")
    _add_simulate(commands.add_parser("simulate", help="write paths to a file, or draw them"))
    add_calibrate(commands.add_parser("calibrate", help="fit the model to a file of quotes"))
    purpose = "value a book of trades, and give its risk"
    _add_risk(commands.add_parser("risk", help=purpose, description=purpose))
    purpose = "estimate the real-world model from a file of past prices"
    add_fit_history(commands.add_parser("fit-history", help=purpose, description=purpose))
    basket = commands.add_parser("basket", help="join model files into the file of a basket")
    basket.add_argument("models", type=Path, nargs="+", metavar="FILE", help="one for each asset")
    basket.add_argument("--out", type=Path, metavar="FILE", required=True, help="a .json file")
    add_basket(basket).add_argument("--steps-per-year", type=values.whole, help="default: 16")
    add_matching(basket)
    check = commands.add_parser("check", help="check this machine's accuracy, and time it")
    check.add_argument("--paths", type=values.whole, help="default: 2^20 on a CPU, else 2^24")
    check.add_argument("--float32", action="store_true", help="leave float64 out, as suits a TPU")
    for command in commands.choices.values():
        command.add_argument(
            "--no-cache", action="store_true", help="neither read nor keep compiled programs"
        )
    return parser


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
    add_text_forms(group)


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
    add_model(command)
    _add_dates(command.add_argument_group("dates"), " (default 100)")
    _add_today(command)
    run = _add_run(command, paths=10_000)
    run.add_argument("--first-path", type=values.whole, default=0, help="number of the first path")
    command.add_argument("--out", type=Path, metavar="FILE", help="a .npz or .csv file")
    command.add_argument("--plot", type=Path, metavar="FILE", help="fan charts: .png, .svg or .pdf")


def _add_risk(command: argparse.ArgumentParser) -> None:
    command.add_argument("book", type=Path, help="a JSON file of trades")
    command.add_argument("--valuation-date", metavar="YYYY-MM-DD", help="today, which dates need")
    _add_past(command)
    source = add_model(command)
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
    add_unknowns(fit)
    add_search(command)
    add_chain(command, fit)
