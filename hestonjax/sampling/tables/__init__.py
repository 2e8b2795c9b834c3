"""Coefficient tables, made by ``python -m tablegen``."""

import functools
from collections.abc import Mapping
from importlib import resources

import numpy as np


@functools.cache
def load(name: str) -> Mapping[str, np.ndarray]:
    """The arrays of one table file, read on first use."""
    with resources.files(__name__).joinpath(f"{name}.npz").open("rb") as file:
        return dict(np.load(file))
