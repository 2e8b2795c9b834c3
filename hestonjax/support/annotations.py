"""The types of public arguments and fields."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Literal, TypeAlias

import numpy as np
from jax import Array

Kind: TypeAlias = Literal["call", "put"]
Sampling: TypeAlias = Literal["pseudo", "antithetic", "sobol"]
Scalar: TypeAlias = float | np.floating | np.integer | np.ndarray | Array
Numbers: TypeAlias = Scalar | Sequence[Scalar] | Sequence[Sequence[Scalar]]
Time: TypeAlias = Scalar | timedelta | np.timedelta64
"""In years. A duration counts as ACT/365 years."""
Times: TypeAlias = Time | Sequence[Time] | Sequence[Sequence[Time]]
