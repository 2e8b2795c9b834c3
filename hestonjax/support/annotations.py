"""The types of public arguments and fields."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Literal, TypeAlias

import numpy as np
from jax import Array
from typing_extensions import TypeAliasType

Kind: TypeAlias = Literal["call", "put"]
Sampling: TypeAlias = Literal["pseudo", "antithetic", "sobol", "bridge"]
# These keep their names in ``help``, where plain aliases would spell out pages of unions.
Scalar = TypeAliasType("Scalar", float | np.floating | np.integer | np.ndarray | Array)
Numbers = TypeAliasType("Numbers", Scalar | Sequence[Scalar] | Sequence[Sequence[Scalar]])
Time = TypeAliasType("Time", Scalar | timedelta | np.timedelta64)
"""In years. A duration counts as ACT/365 years."""
Times = TypeAliasType("Times", Time | Sequence[Time] | Sequence[Sequence[Time]])
