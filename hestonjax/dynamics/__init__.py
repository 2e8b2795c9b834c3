"""The state of a path, and the components of a model that move it."""
