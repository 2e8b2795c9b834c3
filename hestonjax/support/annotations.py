"""The types of public arguments and fields."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
from jax import Array

Kind: TypeAlias = Literal["call", "put"]
Sampling: TypeAlias = Literal["pseudo", "antithetic", "sobol"]
Scalar: TypeAlias = float | np.floating | np.integer | np.ndarray | Array
Numbers: TypeAlias = Scalar | Sequence[Scalar] | Sequence[Sequence[Scalar]]
