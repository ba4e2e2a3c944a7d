"""Not built yet."""


class Independent:
    """Not built yet."""
