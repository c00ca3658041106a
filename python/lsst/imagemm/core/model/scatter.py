"""The noise of an image, from its pixels alone.

A second difference along both axes is blind to anything as smooth as a PSF, so stars do not disturb it
however crowded they are. Taken over one pixel and over more, it also shows how correlated the noise is.
"""

from typing import NamedTuple

import numpy as np

_SAMPLES = 64
"""Along each axis, at most."""

_CLIP, _CLIPPED_VARIANCE = 3.5, 0.9939
_SETTLED = 1.25
"""The most by which noise alone makes the widest difference exceed the middle one."""

_SLIGHT = 0.2
"""The correlation of a coadd of Lanczos warps stays below this."""

_CURVATURE = np.array([1, -2, 1]) / np.sqrt(6)


class Scatter(NamedTuple):
    """Variances, in units of the stated ones if there are any."""

    finest: float
    """Of the finest pattern. Resampling lowers it, so it is a lower bound."""

    pixel: float
    summed: float
    """That of white noise which sums alike over an aperture, for the usual resampling kernels."""

    correlation: float
    """Between neighbouring pixels."""

    samples: int
    is_settled: bool
    """Whether a wider difference shows no more, as it would for a wide kernel or in a crowd."""

    @property
    def most(self) -> float:
        """An upper bound on ``summed``, which bilinear resampling reaches."""
        return self.pixel * (1 + 2 * self.correlation) ** 2

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the most that ``summed`` can be. A slight correlation leaves little doubt of it."""
        least = self.summed if self.is_settled else self.finest
        return least, self.summed if self.correlation < _SLIGHT else self.most

    @property
    def is_noise(self) -> bool:
        """Whether it was well measured, and is not just the curvature of a smooth image."""
        return self.samples >= 100 and self.finest > 0 and self.correlation < 0.6


def measure_scatter(image: np.ndarray, weight: np.ndarray) -> Scatter | None:
    """Measure the darker half of the pixels that have a weight. Return `None` if they are too few."""
    for samples in (_SAMPLES, 4 * _SAMPLES):
        rows, columns = (
            np.arange(3, side - 3, max(1, side // samples))[:, None] + np.arange(-3, 4)
            for side in image.shape
        )
        around = rows[:, None, :, None], columns[None, :, None, :]
        weights = weight[around].reshape(-1, 7, 7)
        whole = (weights > 0).all(axis=(1, 2))
        if whole.sum() >= min(1000, whole.size):
            break
    if whole.sum() < 30:
        return None
    values, weights = image[around].reshape(-1, 7, 7)[whole].astype(float), weights[whole].astype(float)
    level = values.sum(axis=(1, 2))
    dark = level <= np.median(level)
    values, root = values[dark], weights[dark].min(axis=(1, 2)) ** 0.5
    finest, pixel, widest = (
        _variance(part @ _CURVATURE @ _CURVATURE * root)
        for part in (values[:, 2:5, 2:5], values[:, 1:6:2, 1:6:2], values[:, ::3, ::3])
    )
    # With a correlation c between neighbours, the finest variance is (1 - 4c/3)^2 of a pixel's.
    correlation = 0.75 * (1 - np.sqrt(finest / pixel)) if pixel > 0 else 0.0
    # Crowded stars in good seeing reach the wider difference, and pass for a slight correlation.
    if correlation < 2.5 / np.sqrt(len(values)) + 0.08:
        return Scatter(finest, finest, finest, 0.0, len(values), True)
    is_settled = widest < pixel * (_SETTLED + 5 / np.sqrt(len(values)))
    return Scatter(finest, pixel, pixel * (1 + 0.4 * correlation) ** 2, correlation, len(values), is_settled)


def _variance(values: np.ndarray) -> float:
    """Return a clipped mean square. Unlike a median it is right on pixels that come in coarse steps."""
    squares = np.square(values)
    variance = np.percentile(squares, 90) / 2.7055
    for _ in range(4):
        variance = squares[squares <= _CLIP**2 * variance].mean() / _CLIPPED_VARIANCE
    return float(variance)
