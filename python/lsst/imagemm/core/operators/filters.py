"""Filters over squares of pixels, as a few whole-image operations. SciPy's take several times as long."""

from typing import Any

import numpy as np
import scipy.fft

from ..native import inner, native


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


def gaussian_taps(sigma: float, truncate: float = 4.0) -> np.ndarray:
    """Return a Gaussian of unit sum that ends at ``truncate`` sigmas."""
    reach = int(truncate * sigma + 0.5)
    taps = np.exp(-0.5 * np.square(np.arange(-reach, reach + 1) / max(sigma, 1e-3)))
    return (taps / taps.sum()).astype(np.float32)


def smoothed(image: np.ndarray, sigma: float, mode: Any = "symmetric", truncate: float = 4.0) -> np.ndarray:
    """Return an image, or a stack, through a Gaussian that ends at ``truncate`` sigmas, as float32."""
    taps = gaussian_taps(sigma, truncate)
    stack = np.ascontiguousarray(image, np.float32).reshape(-1, *image.shape[-2:])
    result = np.empty_like(stack)
    margin = (len(taps) // 2,) * 2
    _filter(np.pad(stack, [(0, 0), margin, margin], mode), taps, result)
    return result.reshape(image.shape)


@inner
def correlate(values: np.ndarray, step: int, taps: np.ndarray, result: np.ndarray) -> None:
    """Fill each place of ``result`` with the sum of the taps times values that lie ``step`` apart from it."""
    for i in range(len(result)):
        result[i] = taps[0] * values[i]
    # Several taps at a time spare reading and writing the result for each.
    for first in range(1, len(taps) - 3, 4):
        p, q, r, s = taps[first], taps[first + 1], taps[first + 2], taps[first + 3]
        a, b = values[first * step :], values[(first + 1) * step :]
        c, d = values[(first + 2) * step :], values[(first + 3) * step :]
        for i in range(len(result)):
            result[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i]
    for last in range(len(taps) - (len(taps) - 1) % 4, len(taps)):
        p, a = taps[last], values[last * step :]
        for i in range(len(result)):
            result[i] += p * a[i]


@native
def _filter(padded: np.ndarray, taps: np.ndarray, result: np.ndarray) -> None:
    """Apply some taps along both axes of a stack of images, wherever all of them fit."""
    width = padded.shape[2]
    line = np.empty(width, np.float32)
    for plane in range(len(result)):
        flat = padded[plane].reshape(-1)
        for y in range(result.shape[1]):
            correlate(flat[y * width :], width, taps, line)
            correlate(line, np.intp(1), taps, result[plane, y])


def convolved(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Convolve an image, or a stack of them, with an odd-sided kernel, taking zeros beyond the edge."""
    (rows, columns), (down, across) = image.shape[-2:], np.array(kernel.shape) // 2
    # What wraps around falls outside the part that is kept.
    sides = np.maximum([rows + down, columns + across], kernel.shape)
    shape = [scipy.fft.next_fast_len(side, True) for side in sides]
    full = scipy.fft.irfft2(scipy.fft.rfft2(image, shape) * scipy.fft.rfft2(kernel, shape), shape)
    return full[..., down : down + rows, across : across + columns]
