"""Filters over squares of pixels, as a few whole-image operations. SciPy's take several times as long."""

from typing import Any

import numpy as np
import scipy.fft

from ..lanes import LANES, store, weighted_sum, whole
from ..native import native


def _over_squares(padded: np.ndarray, reach: int, combine: Any) -> np.ndarray:
    """Apply an idempotent function over each square, doubling the span at every step."""
    for _ in range(2):
        span = 1
        while span < 2 * reach + 1:
            step = min(span, 2 * reach + 1 - span)
            padded, span = combine(padded[:-step], padded[step:]), span + step
        padded = padded.T
    return padded


def largest_nearby(image: np.ndarray, reach: int, mode: Any = "edge") -> np.ndarray:
    """Return the largest value within ``reach`` pixels along each axis; for booleans, a dilation."""
    return _over_squares(np.pad(image, reach, mode), reach, np.maximum)


def smallest_nearby(image: np.ndarray, reach: int, mode: Any = "edge") -> np.ndarray:
    """Return the smallest value within ``reach`` pixels along each axis; for booleans, an erosion."""
    return _over_squares(np.pad(image, reach, mode), reach, np.minimum)


def surroundings(flags: np.ndarray, margin: int) -> tuple[slice, ...]:
    """Return the box that holds an image's flagged pixels, of which there must be some, with a margin."""
    lines = (np.flatnonzero(flags.any(axis=axis)) for axis in (1, 0))
    return tuple(slice(max(line[0] - margin, 0), line[-1] + margin + 1) for line in lines)


def smoothed(image: np.ndarray, sigma: float, mode: Any = "symmetric", truncate: float = 4.0) -> np.ndarray:
    """Return an image, or a stack, through a Gaussian that ends at ``truncate`` sigmas, as float32."""
    reach = int(truncate * sigma + 0.5)
    taps = np.exp(-0.5 * np.square(np.arange(-reach, reach + 1) / max(sigma, 1e-3)))
    padded = np.pad(
        np.ascontiguousarray(image, np.float32), [(0, 0)] * (image.ndim - 2) + [(reach, reach)] * 2, mode
    )
    return filtered(padded.reshape(-1, *padded.shape[-2:]), (taps / taps.sum()).astype(np.float32)).reshape(
        image.shape
    )


@native
def filtered(padded: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Apply some taps along both axes of a stack of float32 images, wherever all of them fit."""
    (planes, height, width), count = padded.shape, len(taps)
    rows, columns = height + 1 - count, width + 1 - count
    result, line = (
        np.empty(planes * rows * columns + LANES, np.float32),
        np.zeros(whole(columns) + count, np.float32),
    )
    for row in range(planes * rows):
        plane, y = divmod(row, rows)
        # The last vector overlaps the one before it, so that nothing is read past the image.
        for x in range(0, width * (width >= LANES), LANES):
            left = min(x, width - LANES)
            store(line, left, weighted_sum(padded, (plane * height + y) * width + left, width, taps, count))
        for x in range(width * (width < LANES)):
            line[x] = 0
            for n in range(count):
                line[x] += taps[n] * padded[plane, y + n, x]
        for x in range(0, columns, LANES):
            store(result, row * columns + x, weighted_sum(line, x, 1, taps, count))
    return result[:-LANES].reshape(planes, rows, columns)


def convolved(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Convolve an image, or a stack of them, with an odd-sided kernel, taking zeros beyond the edge."""
    (rows, columns), (down, across) = image.shape[-2:], np.array(kernel.shape) // 2
    # What wraps around falls outside the part that is kept.
    sides = np.maximum([rows + down, columns + across], kernel.shape)
    shape = [scipy.fft.next_fast_len(side, True) for side in sides]
    full = scipy.fft.irfft2(scipy.fft.rfft2(image, shape) * scipy.fft.rfft2(kernel, shape), shape)
    return full[..., down : down + rows, across : across + columns]
