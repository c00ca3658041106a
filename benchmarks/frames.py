"""Large simulated exposures, made quickly: one rendered sky, convolved and given Gaussian noise."""

import functools
from pathlib import Path
from typing import NamedTuple

import galsim
import numpy as np
import scipy.signal
from astropy.io import fits

from lsst.imagemm.core.operators.kernels import gaussian
from lsst.imagemm.simulation.observing import GAIN, trail
from lsst.imagemm.simulation.scene import ZERO_POINT, Scene

from .deep_sky import deep_sky
from .real_data import tan_header, write_list

NOISE = 0.45
"""In counts, as in HSC's i band."""

TURN = 10.0
"""The degrees by which grids are turned against the frames."""

_SHARP, _DITHER = 0.8, 20


class Field(NamedTuple):
    """What the sky holds."""

    is_dense: bool = False
    """Whether it has a deep survey's galaxies, in place of a few hundred in a million pixels."""

    stars: int = 0
    """More stars than those of the sparse sky."""


SPARSE, DENSE = Field(), Field(is_dense=True)
FIELDS = {"dense": DENSE, "sparse": SPARSE}


class Frame(NamedTuple):
    """One exposure, in counts."""

    image: np.ndarray
    weight: np.ndarray
    psf: np.ndarray
    header: fits.Header


def covering(size: int) -> int:
    """Return the side of the frames that cover a turned grid."""
    return int(size * (np.cos(np.radians(TURN)) + np.sin(np.radians(TURN))))


@functools.lru_cache(1)
def _sharp_sky(side: int, field: Field) -> np.ndarray:
    rng = np.random.default_rng(1)
    side += 2 * _DITHER
    crowd = Scene.of_stars(*rng.uniform(0, side, (2, field.stars)), 18 + 6 * rng.power(2.5, field.stars))
    scene = Scene.random(side, rng)
    if field.is_dense:
        light = deep_sky(side, _SHARP, NOISE) + Scene(scene.stars).render(side, 1, _SHARP)
    else:
        light = scene.render(side, 1, _SHARP)
    return (light + crowd.render(side, 1, _SHARP)).astype(np.float32)


def blurred_sky(side: int, fwhm: float, field: Field = SPARSE) -> tuple[np.ndarray, np.ndarray]:
    """Return the sky, with a margin for dithers, and its PSF's stamp."""
    kernel = galsim.Moffat(3.5, fwhm=fwhm).drawImage(nx=49, ny=49, scale=1).array
    stamp = scipy.signal.fftconvolve(kernel, gaussian(_SHARP), "same")[12:-12, 12:-12]
    kernel = (kernel / stamp.sum()).astype(np.float32)
    return scipy.signal.oaconvolve(_sharp_sky(side, field), kernel, "same"), stamp / stamp.sum()


def dithered(side: int, rng: np.random.Generator) -> tuple[tuple[slice, slice], fits.Header]:
    """Return a part of `blurred_sky`, and a WCS for it that is off by about 0.05 pixel."""
    (x, y), header = rng.integers(0, 2 * _DITHER, 2), tan_header(side)
    header["CRPIX1"] += _DITHER - x + rng.normal(0, 0.05)
    header["CRPIX2"] += _DITHER - y + rng.normal(0, 0.05)
    return np.s_[y : y + side, x : x + side], header


def expose(side: int, visit: int, field: Field = SPARSE) -> Frame:
    """Return a visit with bad pixels and a 1% error in its flux scale. The second has a trail."""
    rng = np.random.default_rng(visit)
    (sky, psf), (part, header) = blurred_sky(side, rng.uniform(2.5, 5), field), dithered(side, rng)
    variance = np.float32((NOISE * rng.uniform(0.7, 1.4)) ** 2) + sky[part] / np.float32(GAIN)
    image = sky[part] * np.float32(rng.normal(1, 0.01))
    image += np.sqrt(variance) * rng.standard_normal(variance.shape, np.float32)
    if visit == 2:
        image += trail(image.shape, 30)
    good = rng.random(image.shape, np.float32) > 3e-4
    return Frame(np.where(good, image, 1e3), good / variance, psf, header)


def write_frames(directory: Path, size: int, visits: int, field: Field = SPARSE) -> tuple[Path, Path]:
    """Write plain FITS frames, unless they are there. Return their list, and the file of a turned grid."""
    if not (directory / "list.csv").exists():
        directory.mkdir(parents=True, exist_ok=True)
        rows = [
            {"image": f"{n}.fits", "weight": f"{n}.weight.fits", "psf": f"{n}.psf.fits"}
            | {"zeropoint": ZERO_POINT, "band": "i"}
            for n in range(1, visits + 1)
        ]
        for visit, row in enumerate(rows, 1):
            frame = expose(covering(size), visit, field)
            fits.writeto(directory / row["image"], frame.image, frame.header, overwrite=True)
            fits.writeto(directory / row["weight"], frame.weight, overwrite=True)
            fits.writeto(directory / row["psf"], frame.psf, overwrite=True)
        grid = np.zeros((size, size), np.uint8)
        fits.writeto(directory / "grid.fits", grid, tan_header(size, TURN), overwrite=True)
        write_list(directory / "list.csv", rows)
    return directory / "list.csv", directory / "grid.fits"
