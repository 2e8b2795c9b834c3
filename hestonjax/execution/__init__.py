"""Compiles, keeps and runs programs for the calls that no JAX transformation surrounds."""
