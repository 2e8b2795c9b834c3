"""What a reader assumed. Every note goes in the report, and most are warnings too."""


class Routine(str):
    """A note of what is usual, which brings no warning."""
