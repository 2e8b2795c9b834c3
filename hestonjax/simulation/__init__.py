"""The gate for requests, the walk along a timeline, and whole paths."""

from hestonjax.simulation.whole_paths import simulate

__all__ = ["simulate"]
