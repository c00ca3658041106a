"""The scene of a finished fit, recovered from its latent and its points. No later frame changes it."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np
import scipy.fft

from ..operators.filters import gaussian_taps
from ..operators.kernels import split_width
from .points import Points, draw

_ROUNDING = 1e-3
"""A pattern that the latent's PSF has dimmed to this share is mostly the error of resampling or of a seam."""


@dataclasses.dataclass(frozen=True)
class FixedScene:
    """A piece of sky, on the pixels of the frames that it is to predict."""

    smooth: np.ndarray
    """The latent without its points."""

    points: Points
    """For one frame."""

    variance: np.ndarray
    """Of the mean of the frames that were fitted, on their pixels. It is infinite without data."""

    factor: int
    sigma: float
    """Of the latent's Gaussian PSF, in its own pixels."""

    seeing: float
    """The width of that mean's PSF. What is finer is known less well."""

    @classmethod
    def of(
        cls, latent: np.ndarray, table: Any, variance: np.ndarray, factor: int, sigma: float, seeing: float
    ) -> Self:
        """Take a latent apart. The table of its points has ``x``, ``y``, ``flux`` and ``variable``."""
        x, y, flux = (np.ma.filled(table[name], np.nan) for name in ("x", "y", "flux"))
        variable = np.asarray(table["variable"], bool)
        # A band has no flux for a point that only other bands have seen.
        points = Points.at(np.column_stack([x, y]), 1, flux=np.nan_to_num(flux), variable=variable, size=0)
        smooth = np.nan_to_num(latent).astype(np.float32) - draw(points, variance.shape, factor, sigma)
        return cls(smooth, points, variance.astype(np.float32), factor, sigma, seeing)

    def part(self, corner: tuple[int, int], shape: tuple[int, int]) -> Self:
        """Return the part from a first x and y. Beyond the edge the light goes on, and has no data."""
        return dataclasses.replace(
            self,
            smooth=_cut(self.smooth, corner, shape, self.factor)[0],
            points=self.points.within(corner, shape, np.zeros(1, int)),
            variance=np.where(*_cut(self.variance, corner, shape, 1)[::-1], np.float32(np.inf)),
        )

    @property
    def core(self) -> float:
        """The width of the Gaussian that `sharp` has, as the fit's own smooth light had."""
        return split_width(self.sigma)[0]

    @functools.cached_property
    def sharp(self) -> np.ndarray:
        """The smooth light without its last smoothing."""
        taps = gaussian_taps(split_width(self.sigma)[1], truncate=5)
        lags = np.arange(len(taps)) - len(taps) // 2
        spectrum = scipy.fft.dctn(self.smooth)
        for lines in (spectrum, spectrum.T):
            transfer = np.cos(np.pi / len(lines) * np.outer(range(len(lines)), lags)) @ taps
            lines *= (transfer / (transfer**2 + (_ROUNDING * (1 - transfer)) ** 2))[:, None]
        return scipy.fft.idctn(spectrum)


def _cut(
    image: np.ndarray, corner: tuple[int, int], shape: tuple[int, int], factor: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return a part of an image, with the nearest pixel for each beyond it, and where it is inside."""
    wanted = [
        np.arange(side * factor) + first * factor for first, side in zip(corner[::-1], shape, strict=True)
    ]
    nearest = [line.clip(0, side - 1) for line, side in zip(wanted, image.shape, strict=True)]
    return image[np.ix_(*nearest)], np.outer(*map(np.equal, wanted, nearest))
