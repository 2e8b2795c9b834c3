"""Reading and writing files: quotes, models and paths."""
