"""The flags that describe a model or a basket."""

import argparse
from pathlib import Path
from typing import Any

from hestonjax.cli import values
from hestonjax.cli.names import (
    CASES,
    COMBINES,
    PARAMETERS,
    PARTS,
)


def add_model(command: argparse.ArgumentParser) -> Any:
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
    for name in PARTS:
        add_part(command, name)
    add_basket(command)
    return source


def add_part(command: argparse.ArgumentParser, name: str) -> None:
    group = command.add_argument_group(
        f"{name.replace('_', ' ')} (one value, or one for each asset)"
    )
    for field, purpose in PARTS[name].items():
        flag = f"--{name}-{field}".replace("_", "-")
        group.add_argument(flag, type=float, nargs="+", metavar="X", help=purpose)


def add_basket(command: argparse.ArgumentParser) -> Any:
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


def add_matching(command: argparse.ArgumentParser) -> None:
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
