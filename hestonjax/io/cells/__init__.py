"""From bytes to rows of cells, and from cells to numbers and dates. It knows no options."""
