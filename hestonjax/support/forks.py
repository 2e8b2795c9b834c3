"""Refuses to work in a forked process, which would wait for ever for JAX's threads."""

import os

from hestonjax.support.jax_internals import has_started

_state = {"has_threads": False, "lost_threads": False}


def check_not_forked() -> None:
    if _state["lost_threads"]:
        raise RuntimeError(
            "this process was forked after JAX had started, so JAX's threads are gone and it would "
            "hang: start workers with multiprocessing.get_context('spawn'). One process already "
            "uses every core"
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _state.update(has_threads=has_started()),
        after_in_child=lambda: _state.update(lost_threads=_state["has_threads"]),
    )
