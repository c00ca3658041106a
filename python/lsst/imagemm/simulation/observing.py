"""The atmosphere and the noise of one visit, and visits that share a pixel grid."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple, Self

import galsim
import numpy as np

from .scene import PIXEL_SCALE, Sky, counts, shoot

GAIN = 35.0
"""Electrons a count: with a sky of 21 magnitudes a square arcsecond, HSC's noise of 0.45 counts."""

READ_NOISE = 4.5
PSF_SIZE = 25


@dataclasses.dataclass(frozen=True)
class Conditions:
    """One visit's PSF, in pixels, and sky level, in counts a pixel."""

    profile: galsim.GSObject
    sky: float

    @classmethod
    def random(cls, rng: np.random.Generator, seeing: tuple[float, float] = (0.5, 1.0)) -> Self:
        """Draw a Kolmogorov or Gaussian PSF with a FWHM in ``seeing``, in arcseconds, and a dark sky."""
        shape = galsim.Kolmogorov if rng.random() < 0.5 else galsim.Gaussian
        g1, g2 = rng.normal(0, 0.03, 2)
        profile = shape(fwhm=rng.uniform(*seeing) / PIXEL_SCALE).shear(g1=g1, g2=g2)
        return cls(profile, float(counts(rng.uniform(20, 22))) * PIXEL_SCALE**2)

    def stamp(self, dilation: float = 1.0) -> np.ndarray:
        """Draw the PSF, with the pixel response. Its sum is the share of the light that it holds."""
        return self.profile.dilate(dilation).drawImage(nx=PSF_SIZE, ny=PSF_SIZE, scale=1).array.astype(float)

    def photons(self, sky: Sky, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return the photons' true positions and their deflections, as x + iy."""
        # As in a real survey, calibration makes the light inside the PSF stamp a star's whole flux.
        position = sky.photons(GAIN / self.stamp().sum(), rng)
        return position, shoot(self.profile, len(position), rng) if len(position) else position

    def expose(self, source: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Add the sky to counted photons; return the image without it, and its own noisy variance."""
        electrons = (source + rng.poisson(self.sky * GAIN, source.shape)).astype(np.float32)
        electrons += READ_NOISE * rng.standard_normal(source.shape, dtype=np.float32)
        return electrons / GAIN - self.sky, (electrons + READ_NOISE**2) / GAIN**2


def count_photons(batches: Iterable[np.ndarray], shape: tuple[int, int]) -> np.ndarray:
    """Count the photons, given as x + iy, in each pixel of an image."""
    image = np.zeros(shape[0] * shape[1], np.int32)
    for position in batches:
        x, y = np.rint(position.real).astype(int), np.rint(position.imag).astype(int)
        inside = (x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0])
        np.add.at(image, (y * shape[1] + x)[inside], np.int32(1))
    return image.reshape(shape)


class Exposures(NamedTuple):
    """Registered exposures, in the order that `lsst.imagemm.restore` takes them."""

    images: np.ndarray
    variances: np.ndarray
    psfs: np.ndarray
    good: np.ndarray


def observe(
    sky: Sky, size: int, visits: int, rng: np.random.Generator, seeing: tuple[float, float] = (0.5, 1.0)
) -> Exposures:
    """Observe a sky on its own grid, with one bad pixel in a thousand."""
    images, variances = np.empty((2, visits, size, size), np.float32)
    psfs = np.empty((visits, PSF_SIZE, PSF_SIZE))
    for visit in range(visits):
        conditions = Conditions.random(rng, seeing)
        position, deflection = conditions.photons(sky, rng)
        source = count_photons([position + deflection], (size, size))
        images[visit], variances[visit] = conditions.expose(source, rng)
        psfs[visit] = conditions.stamp()
    good = rng.random(images.shape, dtype=np.float32) > 1e-3
    images[~good] = 1e3
    return Exposures(images, variances, psfs / psfs.sum(axis=(1, 2), keepdims=True), good)


def trail(shape: tuple[int, int], peak: float, center: complex | None = None) -> np.ndarray:
    """Return a satellite trail through a point, x + iy, or else through the middle of the image."""
    center = complex(shape[1], shape[0]) / 2 if center is None else center
    y, x = np.ogrid[: shape[0], : shape[1]]
    distance = ((y - center.imag) * 0.92 - (x - center.real) * 0.392).astype(np.float32)
    return peak * np.exp(-0.5 * np.minimum((distance / 1.8) ** 2, 100))
