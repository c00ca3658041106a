"""Visits for the stack to characterise: GalSim's, with awkward PSFs, and real DECam frames."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import galsim
import numpy as np
import threadpoolctl
from astropy.io import fits
from astropy.wcs import WCS
from lsst import geom
from lsst.afw import geom as afw_geom
from lsst.afw import image
from lsst.meas.extensions.piff import piffPsfDeterminer  # noqa: F401
from lsst.meas.extensions.psfex import psfexPsfDeterminer  # noqa: F401
from lsst.pipe.tasks.characterizeImage import CharacterizeImageTask
from lsst.pipe.tasks.computeExposureSummaryStats import ComputeExposureSummaryStatsTask

from lsst.imagemm.simulation.observing import GAIN, READ_NOISE, count_photons
from lsst.imagemm.simulation.scene import PIXEL_SCALE, ZERO_POINT, Scene, counts, shoot
from lsst.imagemm.units import njy_per_count

from ..real_data import epoch_rows, tan_header
from .repository import exposure_of, sky_wcs

_WAVELENGTHS = {"r": 620.0, "i": 770.0}
_MARGIN = 40
"""How much farther than the patch a detector reaches on each side, before its dither."""


@dataclasses.dataclass(frozen=True)
class Stars:
    """Reference stars: ICRS degrees, and nJy."""

    ra: np.ndarray
    dec: np.ndarray
    flux: np.ndarray


def characterize(exposure: Any, references: Stars, determiner: str, order: int, faintest: float = 50) -> Any:
    """Have the stack fit the background, the PSF and the aperture corrections, and calibrate on some stars.

    ``order`` is that of the variation across the detector, and ``faintest`` a PSF star's signal to noise.
    As in the stack, the WCS is moved to the stars' centroids, and the zero point is that of their light
    within 12 pixels.
    """
    config = CharacterizeImageTask.ConfigClass()
    config.measurePsf.psfDeterminer.name = determiner
    config.measurePsf.psfDeterminer.active.spatialOrder = order
    # Piff 1.6 refuses stamps no larger than its model, which early stacks default to.
    config.measurePsf.psfDeterminer["piff"].stampSize = 27
    config.measurePsf.makePsfCandidates.kernelSize = 41
    config.measurePsf.reserve.fraction = 0.0
    selector = config.measurePsf.starSelector["objectSize"]
    selector.doFluxLimit, selector.doSignalToNoiseLimit, selector.signalToNoiseMin = False, True, faintest
    config.detection.includeThresholdMultiplier = faintest / 5
    for part in (config.measureApCorr, config.normalizedCalibrationFlux.measure_ap_corr):
        part.fitConfig.orderX = part.fitConfig.orderY = min(order, 1)
        part.sourceSelector["science"].signalToNoise.minimum = faintest
    config.repair.cosmicray.nCrPixelMax = 10**6
    config.measurement.plugins.names |= ["base_SdssShape"]
    # As under pipetask. With OpenMP's threads, Piff is a hundred times slower on a busy machine.
    with threadpoolctl.threadpool_limits(1):
        result = CharacterizeImageTask(config=config).run(exposure)
    calexp, sources = result.exposure, result.sourceCat
    stars = sources[sources["calib_psf_used"]].copy(deep=True)
    seen = np.column_stack([stars.getX(), stars.getY()])
    true = np.column_stack(calexp.wcs.skyToPixelArray(references.ra, references.dec, degrees=True))
    distances = np.linalg.norm(seen[:, None] - true, axis=2)
    nearest, matched = distances.argmin(axis=1), distances.min(axis=1) < 2
    offset = geom.Extent2D(*np.median((true[nearest] - seen)[matched], axis=0))
    calexp.setWcs(
        afw_geom.makeModifiedWcs(afw_geom.makeTransform(geom.AffineTransform(offset)), calexp.wcs, False)
    )
    scales = references.flux[nearest] / stars["base_CircularApertureFlux_12_0_instFlux"]
    calexp.setPhotoCalib(image.PhotoCalib(float(np.nanmedian(scales[matched]))))
    calexp.info.setSummaryStats(ComputeExposureSummaryStatsTask().run(calexp, sources, result.background))
    return calexp


def _psf(band: str, seeing: float, aberrations: np.ndarray, shear: complex) -> galsim.GSObject:
    """Return an atmosphere, an 8-metre telescope's aberrations, a one-sided tail and a halo, in pixels."""
    optics = galsim.OpticalPSF(
        lam=_WAVELENGTHS[band], diam=8.2, obscuration=0.23, aberrations=[0] * 4 + list(aberrations)
    )
    core = galsim.Kolmogorov(fwhm=seeing).shear(g1=shear.real, g2=shear.imag)
    tail = galsim.Gaussian(sigma=0.6).shift(0.9, 0.3)
    halo = galsim.Moffat(1.5, fwhm=2.0, trunc=20)
    return galsim.Convolve(0.95 * core + 0.02 * tail + 0.03 * halo, optics).dilate(1 / PIXEL_SCALE)


@dataclasses.dataclass(frozen=True)
class SimulatedField:
    """A random sky of ``size`` pixels, with enough bright stars for the stack's PSF models."""

    size: int
    seed: int

    @property
    def side(self) -> int:
        """Of a detector, and of the scene."""
        return self.size + 2 * _MARGIN

    @property
    def wcs(self) -> WCS:
        """Of the scene's pixels."""
        return WCS(tan_header(self.side, scale=PIXEL_SCALE / 0.2))

    def scene(self) -> Scene:
        """Return the usual random sky, and a star of magnitude 18 to 21 in each cell of 64 pixels."""
        rng, cells = np.random.default_rng(self.seed), self.side // 64
        x, y = (
            (np.indices((cells, cells)).reshape(2, -1) + rng.uniform(0.25, 0.75, (2, cells**2)))
            * self.side
            / cells
        )
        bright = Scene.of_stars(x, y, rng.uniform(18, 21, len(x)))
        return Scene(np.concatenate([bright.components, Scene.random(self.side, rng).components]))

    def stars(self) -> Stars:
        """Return the scene's stars."""
        stars = self.scene().stars
        ra, dec = self.wcs.pixel_to_world_values(stars["x"], stars["y"])
        return Stars(ra, dec, stars["flux"] * njy_per_count(ZERO_POINT))

    def exposure(
        self, band: str, visit: int, seeings: tuple[float, float] = (0.5, 0.95), more: Scene | None = None
    ) -> Any:
        """Draw one dithered and turned visit, with a sloping sky and a PSF that varies over the detector.

        Its seeing lies in a range of arcseconds, and it may show ``more`` than the scene.
        """
        scene = (
            self.scene()
            if more is None
            else Scene(np.concatenate([self.scene().components, more.components]))
        )
        rng, side = np.random.default_rng([self.seed, visit]), self.side
        header = tan_header(side, 90.0 * rng.integers(4) + rng.uniform(-3, 3), PIXEL_SCALE / 0.2)
        header["CRPIX1"], header["CRPIX2"] = header["CRPIX1"] + rng.uniform(-25, 25, 2)
        # Both planes are tangent at one point, so one turn and one shift take each to the other.
        x, y = WCS(header).world_to_pixel(self.wcs.pixel_to_world([0, 1], [0, 0]))
        origin, turn = complex(x[0], y[0]), complex(x[1] - x[0], y[1] - y[0])
        position = origin + turn * scene.photons(GAIN * rng.uniform(0.85, 1), rng)
        # A photon takes the PSF of one of four corners, more likely a near one: the PSF is bilinear.
        corner = 2 * (rng.random(len(position)) < position.imag / side) + (
            rng.random(len(position)) < position.real / side
        )
        seeing, shear = rng.uniform(*seeings), complex(*rng.normal(0, 0.03, 2))
        aberrations = rng.normal(0, 0.15, 8) + np.array([0.3, 0, 0, 0.3, 0, 0, 0, 0])
        for number in range(4):
            own = (
                seeing * rng.normal(1, 0.02),
                aberrations + rng.normal(0, 0.08, 8),
                shear + complex(*rng.normal(0, 0.015, 2)),
            )
            position[corner == number] += shoot(_psf(band, *own), np.count_nonzero(corner == number), rng)
        rows, columns = np.indices((side, side)) / side - 0.5
        sky = (
            counts(rng.uniform(20, 21.5)) * PIXEL_SCALE**2 * (1 + 0.02 * rows * rng.normal() + 0.02 * columns)
        )
        electrons = count_photons([position], (side, side)) + rng.normal(rng.poisson(sky * GAIN), READ_NOISE)
        variance = (electrons + READ_NOISE**2) / GAIN**2
        return exposure_of(
            electrons / GAIN, variance, sky_wcs(header), visit=visit, band=band, mjd=60000.2 + visit
        )

    def calexps(self, bands: str, visits: int) -> Iterator[Any]:
        """Yield so many characterised visits in each band. Piff and PSFEx model every other one."""
        stars = self.stars()
        for number, band in enumerate(bands * visits):
            determiner = ("piff", "psfex")[number // len(bands) % 2]
            yield characterize(self.exposure(band, number + 1), stars, determiner, order=1)


def decam_calexps() -> Iterator[Any]:
    """Yield the ten DECam frames, characterised. The first one's two bright stars calibrate them all."""
    references = None
    for visit, row in enumerate(epoch_rows(), 1):
        pixels, header = fits.getdata(row["image"], header=True)
        noise = 1.4826 * np.median(np.abs(pixels - np.median(pixels)))
        variance, wcs = noise**2 + pixels.clip(0) / header["GAIN"], sky_wcs(header)
        # The places and counts of the data's README, taken as nJy.
        references = references or Stars(
            *wcs.pixelToSkyArray(np.array([58.0, 101]), np.array([181.0, 73]), degrees=True),
            np.array([4.1e5, 1.5e5]),
        )
        exposure = exposure_of(pixels, variance, wcs, visit=visit, band="i", mjd=header["MJD-OBS"])
        yield characterize(exposure, references, "piff", order=0, faintest=20)
