"""The files that we write: models, paths and the cache."""
