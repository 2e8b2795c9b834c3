"""How finely a contract reads its paths, which decides the steps of a rough variance."""

from jax import Array

from hestonjax.products.asian import AsianContract
from hestonjax.products.autocallable import AutocallableContract
from hestonjax.products.barrier import CorridorContract
from hestonjax.products.product import Contract
from hestonjax.products.variance import VarianceContract
from hestonjax.support.checks import namespace


def spans_of(contract: Contract, dates: Array) -> Array:
    """Any contract may read the return from one date to the next. An average or a sum of squares
    reads little of it, and a level that is watched lies between."""
    xp = namespace(dates)
    gaps, last = xp.diff(dates, prepend=0 * dates[..., :1]), dates[..., -1:] + 0 * dates
    if isinstance(contract, AsianContract):
        return last
    if isinstance(contract, VarianceContract):
        return xp.maximum(gaps, last / 2)
    is_watched = isinstance(contract, CorridorContract | AutocallableContract)
    if is_watched or getattr(contract, "option", None) is not None:
        return xp.maximum(gaps, xp.sqrt(gaps * dates))
    return gaps
