"""For tests that depend on the devices. A CPU is given four, and a machine may have one GPU."""

import jax
import pytest


def several(count):
    if jax.device_count() < count:
        pytest.skip(f"it needs {count} devices")
    return jax.devices()[:count]


def only_on_a_cpu():
    if jax.default_backend() != "cpu":
        pytest.skip("it is about a CPU")
