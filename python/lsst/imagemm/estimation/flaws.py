"""What the pixel values alone give away: blank areas, saturation and colour mosaics."""

import numpy as np
import scipy.ndimage

_FULL_WELL = 0.97
"""Of the level at which a frame is clipped. Detectors are rarely linear all the way."""


def blank(image: np.ndarray) -> np.ndarray:
    """Return the areas of exact zeros that other software leaves where it has no data."""
    zero = image == 0
    if not zero.any() or zero.all():
        return np.zeros(image.shape, bool)
    # Among small whole numbers, a few zeros side by side are data.
    side = 9 if np.array_equal(sample := image[::7, ::7], np.rint(sample), equal_nan=True) else 3
    areas = scipy.ndimage.maximum_filter(scipy.ndimage.minimum_filter(zero, side), side)
    lines = zero.all(axis=0) | zero.all(axis=1)[:, None]
    return scipy.ndimage.binary_propagation(areas | lines, mask=zero) if side == 3 else areas | lines


def saturation_level(image: np.ndarray, is_16_bit: bool) -> float:
    """Return the level from which pixels are saturated, if the brightest were clipped; else infinity."""
    top = np.fmax.reduce(image, axis=None)
    at_top = image == top
    flat = np.count_nonzero(at_top) >= 4 and (at_top[1:] & at_top[:-1]).any() and at_top.mean() < 0.1
    if not (flat or (is_16_bit and top > 65000)):
        return np.inf
    low, middle = np.nanpercentile(image[::3, ::3], [10, 50])
    # Coarse steps on an empty sky have a flat top too, and so has a noiseless star between four pixels.
    return middle + _FULL_WELL * (top - middle) if top - middle > 30 * (middle - low) > 0 else np.inf


def is_mosaic(image: np.ndarray) -> bool:
    """Return whether the pixels alternate like a chessboard, as under a Bayer filter."""
    rows, columns = (min(side, 512) // 2 * 2 for side in image.shape)
    blocks = image[:rows, :columns].reshape(rows // 2, 2, columns // 2, 2)
    contrast = blocks[:, 0, :, 0] - blocks[:, 0, :, 1] - blocks[:, 1, :, 0] + blocks[:, 1, :, 1]
    if (contrast := contrast[np.isfinite(contrast)]).size < 400:
        return False
    low, middle, high = np.percentile(contrast, [16, 50, 84])
    return bool(abs(middle) > 0.3 * (high - low) > 0)
