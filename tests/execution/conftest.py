import jax
import pytest


@pytest.fixture
def compiled():
    """The names of the programs that JAX compiles, or takes from its own cache, in this test."""
    names = []

    def note(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)
