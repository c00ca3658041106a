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
    """Convolve with an odd-sided kernel, taking zeros beyond the edge."""
    shape = [scipy.fft.next_fast_len(a + b - 1, True) for a, b in zip(image.shape, kernel.shape, strict=True)]
    full = scipy.fft.irfft2(scipy.fft.rfft2(image, shape) * scipy.fft.rfft2(kernel, shape), shape)
    return full[kernel.shape[0] // 2 :, kernel.shape[1] // 2 :][: image.shape[0], : image.shape[1]]
