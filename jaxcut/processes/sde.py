"""Not built yet."""


class SDE:
    """Not built yet."""
