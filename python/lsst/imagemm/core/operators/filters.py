"""Filters over squares of pixels, as a few whole-image operations. SciPy's take several times as long."""

from typing import Any

import numpy as np
import scipy.fft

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


def smoothed(image: np.ndarray, sigma: float, mode: Any = "symmetric", truncate: float = 4.0) -> np.ndarray:
    """Return an image through a Gaussian that ends at ``truncate`` sigmas, in single precision."""
    reach = int(truncate * sigma + 0.5)
    taps = np.exp(-0.5 * np.square(np.arange(-reach, reach + 1) / max(sigma, 1e-3)))
    padded = np.pad(np.ascontiguousarray(image, np.float32), reach, mode)
    return _filtered(padded, (taps / taps.sum()).astype(np.float32))


@native
def _filtered(padded: np.ndarray, taps: np.ndarray) -> np.ndarray:
    result = np.zeros((len(padded) + 1 - len(taps), padded.shape[1] + 1 - len(taps)), np.float32)
    line = np.empty(padded.shape[1], np.float32)
    for y in range(len(result)):
        line[:], out = 0, result[y]
        for j in range(len(taps)):
            tap, part = taps[j], padded[y + j]
            for x in range(len(line)):
                line[x] += tap * part[x]
        for i in range(len(taps)):
            tap, part = taps[i], line[i:]
            for x in range(len(out)):
                out[x] += tap * part[x]
    return result


def convolved(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Convolve an image, or a stack of them, with an odd-sided kernel, taking zeros beyond the edge."""
    (rows, columns), (down, across) = image.shape[-2:], np.array(kernel.shape) // 2
    # What wraps around falls outside the part that is kept.
    sides = np.maximum([rows + down, columns + across], kernel.shape)
    shape = [scipy.fft.next_fast_len(side, True) for side in sides]
    full = scipy.fft.irfft2(scipy.fft.rfft2(image, shape) * scipy.fft.rfft2(kernel, shape), shape)
    return full[..., down : down + rows, across : across + columns]
