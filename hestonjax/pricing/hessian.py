"""``hessian``: second derivatives in the model, by differences of first ones on common paths."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.models.heston import Heston
from hestonjax.models.parameters import parameter_names, room_of, shifted
from hestonjax.pricing.book import Book, open_book
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.estimator import Estimator
from hestonjax.products.product import Product, listed
from hestonjax.schemes.smooth_inversion import SmoothInversion
from hestonjax.schemes.step import Scheme
from hestonjax.simulation.blocks import Devices
from hestonjax.simulation.guards import Smoothness
from hestonjax.simulation.request import Request, admit
from hestonjax.support.annotations import Sampling

_SMOOTH = SmoothInversion()
_VARIANCE = ("v0", "kappa", "theta", "sigma", "rho")


class Hessian(NamedTuple):
    """Each field is an ``Estimate``. The derivatives have first axes over the parameters."""

    price: Estimate
    gradient: Estimate
    matrix: Estimate


@overload
def hessian(
    key: Array, model: Heston, product: Product, *options: Any, **named: Any
) -> Hessian: ...


@overload
def hessian(
    key: Array, model: Heston, product: Sequence[Product], *options: Any, **named: Any
) -> list[Hessian]: ...


def hessian(
    key: Array,
    model: Heston,
    product: Product | Sequence[Product],
    n_paths: float,
    scheme: Scheme = _SMOOTH,
    sampling: Sampling = "pseudo",
    devices: Devices = None,
    *,
    parameters: Sequence[str] = _VARIANCE,
    bump: float = 0.02,
) -> Hessian | list[Hessian]:
    """The price, and its first and second derivatives in these ``parameters`` of the model.

    The matrix is a central difference of gradients. Each parameter moves by the share ``bump`` of
    its distance from the edge of its domain, or of 0.1 if it has none. The bias is of the order of
    bump^2 of an entry's scale, and the noise grows like 1 / sqrt(bump). All the pieces of a
    ``Piecewise`` move together.
    """
    request = admit(
        key, model, listed(product), n_paths, scheme, devices, sampling, differentiates=True
    )
    names = (parameters,) if isinstance(parameters, str) else tuple(parameters)
    if not names or len(set(names)) < len(names) or not set(names) <= set(parameter_names(model)):
        raise ValueError(
            f"parameters must be distinct names among {', '.join(parameter_names(model))}, "
            f"got {parameters!r}"
        )
    if not (isinstance(bump, int | float) and 0 < bump < 1):
        raise ValueError(f"bump must be a Python number between 0 and 1, got {bump!r}")
    if any(item._smoothness is Smoothness.FITTED_RULE for item in request.contracts):
        raise ValueError(
            "hessian would hold the rule of a Bermudan or American fixed, and so be wrong: "
            "difference jax.grad of price, which fits the rule again"
        )
    count = len(names)
    estimator = Estimator(_Differences(names, bump), (0, *[1] * count, *[2] * count**2))

    def gathered(fields: list[Estimate]) -> Hessian:
        first, second = (
            jax.tree.map(lambda *entries: jnp.stack(entries), *part)
            for part in (fields[1 : 1 + count], fields[1 + count :])
        )
        square = jax.tree.map(lambda x: x.reshape(count, count, *x.shape[1:]), second)
        return Hessian(fields[0], first, square)

    results = list(map(gathered, estimator(request)))
    return results[0] if isinstance(product, Product) else results


@dataclass(frozen=True)
class _Differences:
    names: tuple[str, ...]
    bump: float

    def __call__(self, function: Callable[[Book], Any], _: Book, request: Request) -> Any:
        model, count = request.model, len(self.names)
        steps = self.bump * lax.stop_gradient(jnp.stack([room_of(model, n) for n in self.names]))

        def at(shifts: Array) -> tuple[Any, Any]:
            moves = zip(self.names, shifts, strict=True)
            moved = replace(model, **{n: shifted(getattr(model, n), by) for n, by in moves})
            values, extras = function(open_book(moved, request.contracts, request.n_paths))
            return values, (values, extras)

        signs = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)]).astype(steps.dtype)
        slopes, rest = lax.map(jax.jacfwd(at, has_aux=True), signs * steps[None])
        values, extras = jax.tree.map(lambda x: x[0], rest)

        def stack(value: Array, slope: Array) -> Array:
            slope = jnp.moveaxis(slope, -1, 1)
            widths = jnp.expand_dims(2 * steps, range(1, slope.ndim))
            matrix = (slope[1 : 1 + count] - slope[1 + count :]) / widths
            symmetric = ((matrix + matrix.swapaxes(0, 1)) / 2).reshape(count**2, *value.shape)
            return jnp.concatenate([value[None], slope[0], symmetric])

        return jax.tree.map(stack, values, slopes), extras
