"""Not built yet."""


class LevyProcess:
    """Not built yet."""
