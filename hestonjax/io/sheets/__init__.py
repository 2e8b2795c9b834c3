"""From a file or a frame to a table of typed cells. It knows nothing of options."""
