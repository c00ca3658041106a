"""Filters over squares of pixels, as a few whole-image operations. SciPy's take several times as long."""

from typing import Any

import numpy as np
import scipy.fft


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


def convolved(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Convolve an image, or a stack of them, with an odd-sided kernel, taking zeros beyond the edge."""
    (rows, columns), (down, across) = image.shape[-2:], np.array(kernel.shape) // 2
    # What wraps around falls outside the part that is kept.
    sides = np.maximum([rows + down, columns + across], kernel.shape)
    shape = [scipy.fft.next_fast_len(side, True) for side in sides]
    full = scipy.fft.irfft2(scipy.fft.rfft2(image, shape) * scipy.fft.rfft2(kernel, shape), shape)
    return full[..., down : down + rows, across : across + columns]
