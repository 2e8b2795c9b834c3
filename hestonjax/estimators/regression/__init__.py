"""Decisions and future values for any model and contract, by least squares on paths."""
