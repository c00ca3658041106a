"""True skies. Positions are in grid pixels, fluxes in counts on zero point 27."""

import dataclasses
from typing import Protocol, Self

import galsim
import numpy as np

ZERO_POINT = 27.0
PIXEL_SCALE = 0.168

_PHOTON_POOL = 4_000_000

STAR, DISK, BULGE, ELLIPTICAL = range(4)
_PROFILES = {
    DISK: galsim.Exponential(half_light_radius=1),
    BULGE: galsim.Sersic(4, half_light_radius=1, trunc=6),
    ELLIPTICAL: galsim.Sersic(2.5, half_light_radius=1, trunc=6),
}
_COMPONENT = np.dtype([("kind", int), *((name, float) for name in ("x", "y", "flux", "radius", "g1", "g2"))])


def counts(magnitude: np.ndarray | float) -> np.ndarray:
    """Convert AB magnitudes to counts."""
    return 10 ** (0.4 * (ZERO_POINT - np.asarray(magnitude, dtype=float)))


def shoot(profile: galsim.GSObject, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``count`` photon positions, as x + iy, in random order."""
    photons = profile.shoot(min(count, _PHOTON_POOL), galsim.BaseDeviate(int(rng.integers(1, 2**31))))
    # Past the pool's size the photons repeat, but they go to other sources.
    return np.resize(rng.permutation(photons.x + 1j * photons.y), count)


class Sky(Protocol):
    """Anything that can be observed."""

    def photons(self, gain: float, rng: np.random.Generator) -> np.ndarray:
        """Return one Poisson draw of photon positions, as x + iy, at ``gain`` photons a count."""

    def render(self, size: int, factor: int, sigma: float) -> np.ndarray:
        """Return the perfect latent: the sky seen through a Gaussian of ``sigma`` latent pixels."""


@dataclasses.dataclass(frozen=True)
class Scene:
    """Stars, ellipticals and bulge-plus-disk spirals."""

    components: np.ndarray

    @classmethod
    def of_stars(cls, x: np.ndarray, y: np.ndarray, magnitude: np.ndarray | float) -> Self:
        """Make a sky of given stars."""
        stars = np.zeros(len(x), _COMPONENT)
        stars["x"], stars["y"], stars["flux"] = x, y, counts(magnitude)
        return cls(stars)

    @classmethod
    def random(cls, size: int, rng: np.random.Generator) -> Self:
        """Draw the paper's kind of field on a square grid, and a little beyond it."""
        area = (size + 20) ** 2
        x, y = rng.uniform(-10, size + 10, (2, area // 3000))
        stars = cls.of_stars(x, y, 18 + 8 * rng.power(1.5, len(x)))
        galaxies = np.zeros(area // 3000, _COMPONENT)
        count = len(galaxies)
        magnitude = rng.uniform(20, 25.5, count)
        shear = rng.uniform(0, 0.45, count) * np.exp(2j * np.pi * rng.random(count))
        galaxies["x"], galaxies["y"] = rng.uniform(-10, size + 10, (2, count))
        galaxies["g1"], galaxies["g2"], galaxies["flux"] = shear.real, shear.imag, counts(magnitude)
        galaxies["radius"] = rng.uniform(1.5, 3.0, count) * 10 ** (0.08 * (25.5 - magnitude))
        galaxies["kind"] = rng.choice([DISK, ELLIPTICAL], count, p=[0.65, 0.35])
        spiral = galaxies["kind"] == DISK
        bulges = galaxies[spiral]
        bulges["kind"] = BULGE
        bulges["radius"] *= 0.4
        bulges["flux"] *= rng.uniform(0.05, 0.4, len(bulges))
        galaxies["flux"][spiral] -= bulges["flux"]
        return cls(np.concatenate([stars.components, galaxies, bulges]))

    @property
    def stars(self) -> np.ndarray:
        """The components that are stars."""
        return self.components[self.components["kind"] == STAR]

    def photons(self, gain: float, rng: np.random.Generator) -> np.ndarray:
        """See `Sky.photons`."""
        batches = []
        for kind in (STAR, *_PROFILES):
            rows = self.components[self.components["kind"] == kind]
            number = rng.poisson(rows["flux"] * gain)
            position = np.repeat(rows["x"] + 1j * rows["y"], number)
            if kind != STAR and len(position):
                shear = rows["g1"] + 1j * rows["g2"]
                scale = rows["radius"] / np.sqrt(1 - np.abs(shear) ** 2)
                unit = shoot(_PROFILES[kind], len(position), rng)
                position += np.repeat(scale, number) * (unit + np.repeat(shear, number) * unit.conj())
            batches.append(position)
        return np.concatenate(batches)

    def render(self, size: int, factor: int, sigma: float) -> np.ndarray:
        """See `Sky.render`."""
        image = galsim.ImageD(size * factor, size * factor, xmin=0, ymin=0)
        blur = galsim.Gaussian(sigma=sigma / factor)
        for kind, x, y, flux, radius, g1, g2 in self.components.tolist():
            profile = blur
            if kind != STAR:
                profile = galsim.Convolve(_PROFILES[kind].dilate(radius).shear(g1=g1, g2=g2), blur)
            center = galsim.PositionD((x + 0.5) * factor - 0.5, (y + 0.5) * factor - 0.5)
            side = 2 * int(6 * sigma + 8 * radius * factor) + 3
            stamp = (profile * flux).drawImage(
                nx=side, ny=side, scale=1 / factor, center=center, method="no_pixel"
            )
            if (overlap := stamp.bounds & image.bounds).isDefined():
                image[overlap] += stamp[overlap]
        return image.array


@dataclasses.dataclass(frozen=True)
class PixelScene:
    """A sky given as a sharp, non-negative image whose pixels count as points."""

    image: np.ndarray
    pixel_size: float
    """In grid pixels. The image's corner lies on the grid's."""

    def _centers(self, axis: int) -> np.ndarray:
        return (np.arange(self.image.shape[axis]) + 0.5) * self.pixel_size - 0.5

    def photons(self, gain: float, rng: np.random.Generator) -> np.ndarray:
        """See `Sky.photons`."""
        position = self._centers(1) + 1j * self._centers(0)[:, None]
        return np.repeat(position.ravel(), rng.poisson(self.image.ravel() * gain))

    def render(self, size: int, factor: int, sigma: float) -> np.ndarray:
        """See `Sky.render`."""
        rows, columns = (
            np.exp(-0.5 * ((np.arange(size * factor)[:, None] + 0.5 - (centers + 0.5) * factor) / sigma) ** 2)
            for centers in (self._centers(0), self._centers(1))
        )
        return rows @ self.image @ columns.T / (2 * np.pi * sigma**2)
