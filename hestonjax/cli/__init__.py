"""The ``hestonjax`` command."""

import sys
import warnings
from collections.abc import Sequence

from hestonjax.cli.parser import build_parser

_BAD_INPUT, _FAILURE, _INTERRUPTED = 2, 1, 130


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        options = build_parser().parse_args(arguments)
        from hestonjax.cli import commands, runtime  # They import JAX.

        with (
            runtime.configured(getattr(options, "float32", False), options.no_cache),
            warnings.catch_warnings(),
        ):
            warnings.showwarning = lambda message, *_: _say(f"warning: {message}")
            getattr(commands, options.command.replace("-", "_"))(options)
    except ValueError as error:
        _say(f"error: {error}")
        return _BAD_INPUT
    except (OSError, ArithmeticError) as error:
        _say(f"error: {error}")
        return _FAILURE
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0


def _say(message: str) -> None:
    """On one line. A message may quote a file or its name, so control codes are spelt out."""
    plain = "".join(x if x.isprintable() else repr(x)[1:-1] for x in " ".join(message.split()))
    print(f"hestonjax: {plain}", file=sys.stderr)
