"""AB magnitudes and nanojanskys."""

NJY = "nJy"
NJY_ZERO_POINT = 31.4


def njy_per_count(zero_point: float) -> float:
    """Return the flux of one count whose AB magnitude is ``zero_point``."""
    return 10 ** (0.4 * (NJY_ZERO_POINT - zero_point))
