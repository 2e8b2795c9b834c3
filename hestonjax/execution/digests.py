"""Names a program by all that it depends on, so that the name means the same in any process."""

import contextlib
import dataclasses
import enum
import hashlib
import operator
import os
import platform
import re
import sys
import types
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from hestonjax.support.jax_internals import is_primitive, is_public_primitive

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.dtype, np.generic)
_SETTINGS = [x for x in jax.config.values if not re.search("_log|cache|traceback", x)]
_COMPILER_VARIABLES = ("XLA_", "LIBTPU_INIT_ARGS", "NVIDIA_TF32_OVERRIDE")


class Nameless(Exception):
    """Something could behave otherwise in another process, under the same name."""


def settings() -> tuple:
    """The values, in this thread, of JAX's settings that may change a program."""
    return operator.itemgetter(*_SETTINGS)(jax.config.values)


def digest(key: Any) -> str:
    """With the versions, settings and machine, so that an upgrade reads no old program."""
    parts = (
        _described(key),
        (_PACKAGE, jax.__version__, jaxlib.__version__, np.__version__, sys.version),
        sorted(zip(_SETTINGS, map(str, settings()), strict=True)),
        sorted(item for item in os.environ.items() if item[0].startswith(_COMPILER_VARIABLES)),
        [(device.device_kind, device.client.platform_version) for device in jax.devices()],
        _processor(),
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _described(x: Any) -> Any:
    """A name stands for code only if that is ours or JAX's, whose versions are in the digest."""
    kind = type(x)
    if isinstance(x, _PLAIN) and not isinstance(x, enum.Enum):
        return x
    if isinstance(x, type | types.FunctionType):
        return _name(x)
    if isinstance(x, tuple | list):
        return _name(kind), *map(_described, x)
    if isinstance(x, types.MethodType):
        return _described((x.__func__, x.__self__))
    if isinstance(x, jax.tree_util.PyTreeDef):
        return _described((x.node_data(), x.children()))
    if isinstance(x, jax.sharding.Mesh):
        return repr(x), [] if x.empty else x.device_ids.tolist()
    if is_primitive(x):
        if not is_public_primitive(x):
            raise Nameless(x)
        return x.name
    if _home(kind) == "hestonjax" and dataclasses.is_dataclass(x):
        fields = (getattr(x, field.name) for field in dataclasses.fields(x) if field.compare)
        return _name(kind), *map(_described, fields)
    if isinstance(x, enum.Enum | jax.Device) or _is_a_type_or_a_sharding(x):
        return _name(kind), repr(x)
    if isinstance(x, frozenset) and not x:
        return ()
    raise Nameless(x)


def _is_a_type_or_a_sharding(x: Any) -> bool:
    """JAX's, whose ``repr`` says all there is to them."""
    names = "ShapedArray KeyTy AbstractMesh NamedSharding UnspecifiedValue P PartitionSpec"
    return type(x).__name__ in names.split()


def _name(code: Any) -> str:
    is_nested = "<" in code.__qualname__
    if is_nested or _home(code) not in ("hestonjax", "jax", "jaxlib", "numpy", "builtins"):
        raise Nameless(code)
    return f"{code.__module__}.{code.__qualname__}"


def _home(code: Any) -> str:
    return str(code.__module__).partition(".")[0]


def _processor() -> str:
    """Machines that share a home folder may differ in their instructions."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.node()


def _package() -> list | None:
    root = Path(__file__).parents[1]
    with contextlib.suppress(OSError):
        files = sorted(path for path in root.rglob("*") if path.suffix in (".py", ".npz"))
        return [(path, path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    return None


# Read on import, since an upgrade may replace the files under a process that keeps the old code.
_PACKAGE = _package(), sys.modules["hestonjax"].__version__
