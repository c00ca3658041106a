"""The largest inputs accepted. Each is checked before memory is allocated for it."""

from .errors import InputError

MAX_SIDE = 32768
MAX_PIXELS = 2**28
MAX_PSF_SIDE = 255
MAX_FRAMES = 20000
MAX_FACTOR = 4
MAX_SAMPLES = 1000


def check_image_shape(shape: tuple[int, ...], what: str) -> None:
    """Refuse an image that is not two-dimensional, is empty or is too large."""
    if len(shape) != 2 or min(shape) < 1:
        raise InputError(f"{what} has shape {shape}; it must be two-dimensional and not empty.")
    if max(shape) > MAX_SIDE or shape[0] * shape[1] > MAX_PIXELS:
        raise InputError(
            f"{what} is {shape[1]} x {shape[0]} pixels; the limit is {MAX_SIDE} a side "
            f"and {MAX_PIXELS} in all."
        )


def check_psf_shape(shape: tuple[int, ...]) -> None:
    """Refuse a PSF stamp that is not two-dimensional, is empty or is too large."""
    if len(shape) != 2 or min(shape) < 1:
        raise InputError(f"The PSF has shape {shape}; it must be two-dimensional and not empty.")
    if max(shape) > MAX_PSF_SIDE:
        raise InputError(f"The PSF is {shape[1]} x {shape[0]} pixels; the limit is {MAX_PSF_SIDE} a side.")


def check_frame_count(count: int) -> None:
    """Refuse too many detector images."""
    if count > MAX_FRAMES:
        raise InputError(f"There are {count} detector images; the limit is {MAX_FRAMES}.")
