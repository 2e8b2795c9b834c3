"""Parameters and their domains, timelines, and the paper's cases."""
