"""Where the sky changes: a chi-squared over the frames of their residuals, filtered by the PSF."""

import numpy as np
import scipy.ndimage
import scipy.stats

from ..model.significance import FALSE_ALARM, MOST_STARS, STEADY
from ..native import native
from ..operators.filters import correlate, largest_nearby
from ..operators.windows import Windows

_SUSPICION = 0.01
"""The share of steady sources that are looked at more closely. The test for a variable needs about half as
much chi-squared again, which leaves room for this map's rough PSF."""


@native
def _add_scores(
    residual: np.ndarray, weight: np.ndarray, taps: np.ndarray, allowance: np.ndarray, sums: np.ndarray
) -> None:
    """Add a frame's squared scores to ``sums[0]``, keep the largest in the next, and sum them in the last."""
    rows, columns = residual.shape
    reach = len(taps) // 2
    width = columns + 2 * reach
    white = np.zeros((rows + 2 * reach) * width, np.float32)
    for y in range(rows):
        line = white[(y + reach) * width + reach :]
        for x in range(columns):
            line[x] = residual[y, x] * np.sqrt(weight[y, x])
    down = np.empty(width, np.float32)
    score = np.empty(columns, np.float32)
    for y in range(rows):
        correlate(white[y * width :], width, taps, down)
        correlate(down, np.intp(1), taps, score)
        total, largest, signed = sums[0, y], sums[1, y], sums[2, y]
        for x in range(columns):
            value = score[x] / np.sqrt(np.float32(1) + weight[y, x] * allowance[y, x])
            value = value if weight[y, x] > 0 else np.float32(0)
            total[x] += value * value
            largest[x] = max(largest[x], value * value)
            signed[x] += value


class ChangeMap:
    """Collects the frames' residuals, given the light of a typical frame and the PSF's width."""

    def __init__(self, typical: np.ndarray, width: float) -> None:
        taps = np.exp(-0.5 * (np.arange(-round(2 * width), round(2 * width) + 1) / width) ** 2)
        self._taps, self._width = (taps / np.linalg.norm(taps)).astype(np.float32), width
        light = largest_nearby(np.maximum(typical, 0), max(round(width), 1))
        self._allowance = np.square(STEADY * light) * np.float32(np.pi * width**2)
        self._sums = np.zeros((3, *typical.shape), np.float32)

    def add(self, residual: np.ndarray, weight: np.ndarray) -> None:
        """Add a frame."""
        _add_scores(residual, weight, self._taps, self._allowance, self._sums)

    def may_vary(self, positions: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Return at which rows of x and y a change is not ruled out. ``frames`` is as in `result`."""
        total, _, signed = self._sums
        windows = Windows(positions, 1, frames.shape)
        chi2 = windows.cut(total - np.square(signed) / np.maximum(frames, 1)).max(axis=(1, 2))
        count = windows.cut(frames).min(axis=(1, 2))
        return chi2 > scipy.stats.chi2.isf(_SUSPICION, np.maximum(count - 1, 1))

    def result(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return rows of x and y of the peaks, from the highest, and where the sky changes.

        ``frames`` is the number with data at each pixel. What one of them shows alone does not count, nor
        does steady light that the model still lacks.
        """
        (total, largest, signed), counts = self._sums, np.arange(frames.max() + 1)
        chi2 = total - largest - np.square(signed) / np.maximum(frames, 1)
        limits = np.maximum(scipy.stats.chi2.isf(FALSE_ALARM, np.maximum(counts - 1, 1)), 2 * counts)
        excess = max(float(np.median((chi2 / np.maximum(frames, 1))[::8, ::8])), 1)
        if not (changes := chi2 > excess * limits[frames]).any():
            return np.zeros((0, 2)), changes
        smooth = scipy.ndimage.uniform_filter(chi2, 3)
        rows, columns = np.nonzero(changes & (smooth == largest_nearby(smooth, round(1.5 * self._width))))
        order = np.argsort(-smooth[rows, columns])[: 4 * MOST_STARS]
        return np.column_stack([columns, rows])[order].astype(float), changes
