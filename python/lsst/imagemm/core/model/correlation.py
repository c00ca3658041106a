"""The noise of sums of pixels, from the correlations on blank sky.

Resampling makes neighbouring pixels alike, so their own scatter says little of a sum of them. The noise of
such a sum is that of the pixels times the sum of their correlations.
"""

import numpy as np
import scipy.fft

from ..operators.medians import percentiles
from .significance import CORRECTED, LIKELY

LAGS = 13
"""Correlations are measured to so many pixels, which holds a Gaussian kernel of up to 2.3 pixels."""

_PLACES = np.maximum(8.0 * np.arange(LAGS + 1), 1)
"""The pixels on the square of each lag."""

_BEYOND = 3
"""The squares past a kernel's reach that show the level of faint sources and sky."""

_LANCZOS_LAGS = 3
"""They are summed at least so far, since a Lanczos kernel's swing about zero until there."""

_CROWDED = 1.6
"""How much longer the bright side of an image's values is than the dark, once sources rival its noise."""

_CONFUSED = 0.3
"""The share of the summed correlations that faint sources may make, judged beyond a kernel's reach."""

_WIDEST_KERNEL = 0.85
"""In PSF widths. The kernel of 2MASS's atlas images, the widest that we know, stays below this."""

_LARGEST_ERROR = 0.3
"""Single pixels give as good a variance."""

_FEWEST_PIXELS = 500


def reach_of_noise(light: np.ndarray) -> tuple[float, float]:
    """Return the dark level of a smoothed image's values, and how far above it they may still be noise."""
    low, middle, high = percentiles(light, (16, 50, 84))
    is_crowded = high - middle > _CROWDED * (middle - low)
    return low, (middle - low) * (LIKELY if is_crowded else 1 + CORRECTED)


def plain_noise(scores: np.ndarray, is_blank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an image's blank sky without its mean and its outliers, and an image that is 1 there.

    Both are zero throughout if that sky is too small, or is no noise.
    """
    sizes = np.abs(scores[is_blank])
    if len(sizes) >= _FEWEST_PIXELS:
        quartile, decile = percentiles(sizes[:: 1 + len(sizes) // 10_000], (25, 90))
        # Gaussian noise gives 0.19. The wings of sources in an image without noise give far less.
        if quartile > 0.1 * decile:
            is_blank = is_blank & (np.abs(scores) < LIKELY * decile)
            level = scores.mean(where=is_blank, dtype=float)
            return np.where(is_blank, scores - level, 0).astype(np.float32), is_blank.astype(np.float32)
    return np.zeros(scores.shape, np.float32), np.zeros(scores.shape, np.float32)


def lag_sums(image: np.ndarray) -> np.ndarray:
    """Return the summed products of the pixels that lie 0 to `LAGS` apart, as a mean over each such square.

    The diagonals count too, since a kernel that was turned is no product of two along the axes.
    """
    period = [scipy.fft.next_fast_len(side + LAGS, True) for side in image.shape]
    spectrum = scipy.fft.rfft2(image, period)
    lags = np.arange(-LAGS, LAGS + 1)
    sums = scipy.fft.irfft2(spectrum * spectrum.conj(), period)[np.ix_(lags, lags)]
    return np.bincount(np.maximum.outer(np.abs(lags), np.abs(lags)).ravel(), sums.ravel()) / _PLACES


def summed_variance(products: np.ndarray, pairs: np.ndarray, width: float) -> tuple[float, float]:
    """Return the variance of white noise that sums alike, and its relative error, which may be infinite.

    The arrays are the `lag_sums` of the two results of `plain_noise`. The image may hold sources whose PSF
    has some ``width``, which is infinite if it holds none.
    """
    covariance = products / pairs.clip(1)
    unknown = covariance[0], np.inf
    # Of a pixel's eight neighbours, the diagonal ones have about the square of the others' correlation.
    correlation = (np.sqrt(max(1 + 8 * covariance[1] / covariance[0], 0)) - 1) / 2
    chance = pairs[0] ** -0.5
    # A kernel's correlations end about where a Gaussian's would. What lies beyond is faint sources and sky.
    end = int(np.ceil(np.sqrt(np.log(0.01) / np.log(np.clip(correlation, 1e-3, 0.999)))))
    if end > LAGS - _BEYOND:
        return unknown
    is_white = abs(correlation) < CORRECTED * chance
    reach = 1 if is_white else max(end, _LANCZOS_LAGS)
    beyond = covariance[reach + 1 :]
    places = _PLACES[: reach + 1].copy()
    # Half of the last square evens out the swing.
    places[-1] /= 2
    variance = places @ (covariance[: reach + 1] - beyond[:_BEYOND].mean())
    if not variance > 0:
        return unknown
    area = variance / covariance[0]
    error = chance * np.sqrt(2 * places.sum() * (1 + places.sum() / _PLACES[reach + 1 :][:_BEYOND].sum()))
    confusion = np.abs(beyond).max() / covariance[0] - LIKELY * chance * np.sqrt(area / _PLACES[reach])
    # A kernel is a part of the PSF, so whatever is nearly as smooth as a star is light.
    is_light = area > 4 * np.pi * (_WIDEST_KERNEL * width) ** 2
    is_confused = np.isfinite(width) and places.sum() * confusion > _CONFUSED * area
    if is_light or is_confused or error > _LARGEST_ERROR:
        return unknown
    return variance, error
