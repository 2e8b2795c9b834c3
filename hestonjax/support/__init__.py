"""Argument checks, pytrees, meshes, progress and elementary functions."""
