"""Reads the value of a flag from its text."""

import argparse


def whole(text: str) -> int:
    """Also 1e6 and 1_000_000."""
    try:
        if text.lstrip("-").isdigit():
            return int(text)
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a whole number, got {text!r}")


def time(text: str) -> float | str:
    """Years, or else a date or a word of a schedule, which is read later."""
    try:
        return float(text)
    except ValueError:
        return text


def weight(text: str) -> float | str:
    try:
        return text if text == "performance" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be numbers, or performance, got {text!r}") from None


def heading(text: str) -> tuple[str, str]:
    name, _, heading = text.partition("=")
    if not heading:
        raise argparse.ArgumentTypeError(f"must look like strike=Level, got {text!r}")
    return name.strip().replace("-", "_"), heading


def times(text: str) -> tuple[str, list[float | str]]:
    name, _, given = text.partition("=")
    if not given:
        raise argparse.ArgumentTypeError(f"must look like kappa=0.25,1, got {text!r}")
    return name.replace("-", "_"), list(map(time, given.split(",")))


def limits(text: str) -> tuple[str, list[float]]:
    name, _, ends = text.partition("=")
    try:
        return name.replace("-", "_"), list(map(float, ends.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must look like rho=-0.9,0, got {text!r}") from None


def dividend(text: str) -> tuple[float | str, float]:
    when, _, amount = text.partition("=")
    try:
        return time(when), float(amount)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must look like 0.25=1.5, got {text!r}") from None


def assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.replace("-", "_"), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must look like kappa=2, got {text!r}") from None
