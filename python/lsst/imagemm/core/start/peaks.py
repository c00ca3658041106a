"""Compact peaks of an image: the places at which a search starts."""

import numpy as np

from ..operators.filters import largest_nearby, smoothed

_NARROW, _WIDE = 0.7, 1.6
"""In PSF widths, the two Gaussians whose difference ignores smooth light."""


class PeakFinder:
    """Finds each peak once, in versions of an image that has some weights and a PSF of some width."""

    def __init__(self, weight: np.ndarray, width: float) -> None:
        narrow, wide = _NARROW * width, _WIDE * width
        self._seen, self._tried = (weight > 0).astype(np.float32), np.zeros(weight.shape, bool)
        self._sigmas = narrow, wide
        self._shares = [np.maximum(share, 1e-3) for share in self._smooth(self._seen, 2)]
        self._response = (1 / (narrow**2 + width**2) - 1 / (wide**2 + width**2)) / (2 * np.pi)
        gain = (1 / (2 * narrow**2) + 1 / (2 * wide**2) - 2 / (narrow**2 + wide**2)) / (2 * np.pi)
        self._precision = np.sqrt(np.maximum(self._smooth(weight, 1)[0], 0) / gain) * (self._shares[0] > 0.4)

    def _smooth(self, image: np.ndarray, scales: int) -> list[np.ndarray]:
        return [smoothed(image, sigma, "constant", 3) for sigma in self._sigmas[:scales]]

    def find(self, image: np.ndarray, signal: float) -> np.ndarray:
        """Return rows of the flux, x and y of the new peaks above a signal-to-noise, from the highest."""
        narrow, wide = self._smooth(image * self._seen, 2)
        peaks = narrow / self._shares[0] - wide / self._shares[1]
        found = (peaks * self._precision > signal) & (peaks == largest_nearby(peaks, 1)) & ~self._tried
        rows, columns = np.nonzero(found)
        for dy, dx in ((0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)):
            self._tried[(rows + dy).clip(0, len(found) - 1), (columns + dx).clip(0, found.shape[1] - 1)] = (
                True
            )
        order = np.argsort(-peaks[rows, columns])
        rows, columns = rows[order], columns[order]
        return np.column_stack([peaks[rows, columns] / self._response, columns, rows])
