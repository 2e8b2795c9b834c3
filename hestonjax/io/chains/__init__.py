"""From a table of cells to option quotes."""
