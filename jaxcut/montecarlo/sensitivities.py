"""Not built yet."""


class sensitivities:
    """Not built yet."""
