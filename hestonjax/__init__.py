"""Exact, differentiable simulation of the Heston model in JAX. ``api`` lists the public names."""

import importlib as _importlib
import sys as _sys
from typing import TYPE_CHECKING

__version__ = "0.4.0"


def _load() -> None:
    api = _importlib.import_module("hestonjax.api")
    globals().update({name: getattr(api, name) for name in (*api.__all__, "__all__")})


if TYPE_CHECKING:
    from hestonjax.api import *  # noqa: F403
elif "jax" in _sys.modules:
    _load()
else:
    # The names wait for their first use, so that `hestonjax --help` need not import JAX.

    def __getattr__(name: str) -> object:
        if not name.startswith("_") or name == "__all__":
            _load()
        if name not in globals():
            raise AttributeError(f"module 'hestonjax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        _load()
        return sorted(globals())
