"""Not built yet."""


class Extremes:
    """Not built yet."""
