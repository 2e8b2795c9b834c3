"""Computes on the device that a caller's arrays are committed to, as JAX's own functions do."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import jax

from hestonjax.support.checks import is_double_precision, is_known
from hestonjax.support.forks import check_not_forked

_Function = TypeVar("_Function", bound=Callable[..., Any])


def chosen_device() -> Any:
    return jax.default_device.value


def default_device() -> jax.Device:
    check_not_forked()
    chosen = chosen_device()
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def lacks_complex128() -> bool:
    """True if the default device has no such type, and the precision could ask for it."""
    return default_device().platform == "tpu" and is_double_precision()


def follows_arguments(function: _Function) -> _Function:
    """For a public function. Its checks copy known arrays to NumPy, which forgets their device."""

    @functools.wraps(function)
    def placed(*arguments: Any, **options: Any) -> Any:
        check_not_forked()
        homes = _homes((*arguments, *options.values()))
        # One program runs on one set of devices, so a mesh that the caller has set takes over.
        if not homes or not jax.sharding.get_abstract_mesh().empty:
            return function(*arguments, **options)
        if len(homes) > 1:
            raise ValueError(
                "the arguments are committed to different devices, "
                f"{' and '.join(sorted(map(str, homes)))}: move them to one with jax.device_put"
            )
        (home,) = homes
        with jax.default_device(home):
            results = function(*arguments, **options)
        return jax.tree.map(lambda x: jax.device_put(x, home) if _is_free(x) else x, results)

    return cast(_Function, placed)


def _is_free(x: Any) -> bool:
    return isinstance(x, jax.Array) and is_known(x) and not x.committed


def _homes(values: Iterable) -> set:
    """Every call pays for this search, and flattening the records would take much longer."""
    homes = set()
    for value in values:
        if type(value) is float:
            continue
        if hasattr(value, "__dataclass_fields__"):
            homes |= _homes(getattr(value, "__dict__", {}).values())
        elif isinstance(value, list | tuple | dict):
            homes |= _homes(value.values() if isinstance(value, dict) else value)
        elif isinstance(value, jax.Array) and is_known(value) and value.committed:
            devices = value.sharding.device_set
            homes |= devices if len(devices) == 1 else set()
    return homes
