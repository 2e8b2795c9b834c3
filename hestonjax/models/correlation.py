"""A correlation matrix: its checks, and the root that correlates independent normals."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.autodiff.tangents import with_tangent
from hestonjax.support.checks import CORRELATION, FINITE, Checks, is_known, namespace, peek

# For each asset. An eigenvalue within so many roundings of 0 is 0.
_ROUNDINGS = 8


class Spectrum(NamedTuple):
    """The rising eigenvalues and the eigenvectors. They carry no derivative."""

    values: Array
    vectors: Array

    @property
    def is_singular(self) -> Any:
        return peek(self.values)[0] <= 0

    def root(self, matrix: Array) -> Array:
        """The symmetric root of the ``matrix``. No other is unique for a singular one too."""
        root = self._with_values(jnp.sqrt(self.values))
        # Each asset's normal must keep a variance of 1 where an eigenvalue was rounded to 0.
        root = root / jnp.sqrt((root**2).sum(axis=1, keepdims=True))
        return with_tangent(_root_tangent, root, matrix, self)

    def inverse_root(self, root: Array) -> Array:
        """If it is singular this is the identity, which is harmless and must not be used."""
        safe = jnp.where(self.is_singular, 1, self.values)
        return with_tangent(_inverse_tangent, self._with_values(1 / jnp.sqrt(safe)), root)

    def _with_values(self, values: Array) -> Array:
        return product(self.vectors * values[None], self.vectors.T)


def product(first: Array, second: Array) -> Array:
    """An accelerator would otherwise multiply matrices in reduced precision."""
    return jnp.matmul(first, second, precision=lax.Precision.HIGHEST)


def _root_tangent(_: Array, __: Array, spectrum: Spectrum, change: Array) -> Array:
    """Solves root d(root) + d(root) root = change, in the eigenvectors' basis."""
    roots, vectors = jnp.sqrt(spectrum.values), spectrum.vectors
    sums = roots[:, None] + roots[None]
    turned = product(product(vectors.T, change), vectors) / jnp.where(sums > 0, sums, 1)
    return product(product(vectors, turned), vectors.T)


def _inverse_tangent(inverse: Array, _: Array, __: tuple, change: Array) -> Array:
    return -product(product(inverse, change), inverse)


def checked_correlation(
    name: str, given: Any, count: int, checks: Checks
) -> tuple[Array, Spectrum]:
    """The matrix for so many assets, exactly symmetric and with a diagonal of 1."""
    matrix, unit = checks.number(name, given, FINITE), np.eye(count, dtype=bool)
    xp, slack = namespace(matrix), _ROUNDINGS * float(np.finfo(matrix.dtype).eps)
    if not matrix.ndim:
        matrix = xp.where(unit, 1, checks.number(name, matrix, CORRELATION))
    if matrix.shape != unit.shape:
        raise ValueError(
            f"{name} must be one number, or a {count} by {count} matrix for {count} assets, "
            f"got shape {matrix.shape}"
        )
    _check_entries(name, peek(matrix), slack, checks)
    matrix = xp.where(unit, 1, (matrix + matrix.T) / 2)
    values, vectors = _decomposed(peek(matrix))
    checks.require(values[0] >= -slack * count, lambda: _how_far_off(name, values, vectors))
    return matrix, _rounded(values, vectors, matrix.dtype)


def spectrum_of(matrix: Array) -> Spectrum:
    """For a matrix that is sure to be a correlation."""
    return _rounded(*_decomposed(peek(matrix)), matrix.dtype)


def _rounded(values: Any, vectors: Any, dtype: Any) -> Spectrum:
    least = _ROUNDINGS * float(np.finfo(dtype).eps) * len(values)
    values = namespace(values).where(values > least, values, 0)
    return Spectrum(values.astype(dtype), vectors.astype(dtype))


def _check_entries(name: str, matrix: Any, slack: float, checks: Checks) -> None:
    def require(excess: Any, rule: str, mirrored: bool = False) -> None:
        def message() -> str:
            i, j = np.unravel_index(np.argmax(excess), excess.shape)
            other = f" and entry ({j}, {i}) is {matrix[j, i]:.9g}" if mirrored else ""
            return f"{name} must {rule}, but entry ({i}, {j}) is {matrix[i, j]:.9g}{other}"

        checks.require(excess <= slack, message)

    require(abs(matrix - 1) * np.eye(len(matrix), dtype=matrix.dtype), "have 1 on its diagonal")
    require(abs(matrix) - 1, "have entries between -1 and 1")
    require(abs(matrix - matrix.T), "be symmetric", mirrored=True)


def _decomposed(matrix: Any) -> tuple[Any, Any]:
    if is_known(matrix):
        return np.linalg.eigh(matrix.astype(np.float64))
    return jnp.linalg.eigh(lax.stop_gradient(matrix))


def _how_far_off(name: str, values: np.ndarray, vectors: np.ndarray) -> str:
    matrix, clipped = (vectors * x @ vectors.T for x in (values, np.maximum(values, 0)))
    scale = np.sqrt(np.diag(clipped))
    distance = np.abs(clipped / np.outer(scale, scale) - matrix).max()
    return (
        f"{name} must be positive semidefinite, but its smallest eigenvalue is "
        f"{values[0]:.3g}: setting its negative eigenvalues to 0 and its diagonal back to 1 "
        f"would mend it, and move no entry by more than {distance:.3g}"
    )
