"""Checks on real data, where there is no truth but there are independent images."""

import tempfile
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.signal
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from skimage.registration import phase_cross_correlation

from lsst.imagemm import restore
from lsst.imagemm.cli.main import cli
from lsst.imagemm.core.operators.kernels import pad_to_square
from lsst.imagemm.geometry import Grid
from lsst.imagemm.inputs.plain.exposure_list import read_list
from lsst.imagemm.options import SolverOptions
from lsst.imagemm.patch_options import PatchOptions
from lsst.imagemm.registration.register import RegisteredFrames
from lsst.imagemm.registration.tiling import Tiling
from lsst.imagemm.simulation.observing import Exposures

from .real_data import DATA_DIR, legacy_rows, write_list

PREDICTIONS = {
    "coadd": "The coadd",
    "matched": "The PSF-matched coadd",
    "model": "**ImageMM's** ``subtract``",
    "stated": "The same, against the variance that it states",
    "steady": "The same, without the points' changes and outliers",
}
_EPOCHS = DATA_DIR / "decam_i_10epoch"


def registered_decam(band: str) -> Exposures:
    """Return the DECam cutouts of a band on the grid of the first."""
    from lsst.imagemm.inputs.plain.frames import read_frame  # It needs lsst.images.

    with tempfile.TemporaryDirectory() as directory, tempfile.TemporaryFile() as file:
        rows = read_list(write_list(Path(directory, "list.csv"), legacy_rows(band)))
        detectors = [read_frame(row, sky_subtracted=False)[0] for row in rows]
        grid = Grid(detectors[0].wcs, detectors[0].box)
        frames = RegisteredFrames(grid, Tiling(grid.box, 1000, 0), [file], SolverOptions(), PatchOptions())
        for number, detector in enumerate(detectors):
            frames.add(number, detector)
        images, weights, psfs = frames.scratch.open(0)
        return Exposures(
            images[:],
            1 / np.maximum(weights[:], 1e-30),
            pad_to_square([planes[0] for planes in psfs]),
            weights[:] > 0,
        )


def left_out(data: Exposures, index: int) -> dict[str, float]:
    """Return chi2 per source pixel of a frame, as the others predict it in each of `PREDICTIONS`."""
    others = Exposures(*(np.delete(planes, index, axis=0) for planes in data))
    weights = others.good / others.variances
    depth = weights.sum(axis=0)
    coadd = (others.images * weights).sum(axis=0) / np.maximum(depth, 1e-30)
    coadd_psf = np.average(others.psfs, 0, weights.max(axis=(1, 2)))
    target, source = (np.fft.fft2(np.fft.ifftshift(psf)) for psf in (data.psfs[index], coadd_psf))
    matching = np.fft.fftshift(np.fft.ifft2(target * source.conj() / (np.abs(source) ** 2 + 1e-3)).real)
    image, variance, _, good = frame = [planes[index] for planes in data]
    difference = restore(*others).subtract(*frame)
    scores = {
        "coadd": (image - coadd) ** 2 / variance,
        "matched": (image - scipy.signal.fftconvolve(coadd, matching / matching.sum(), "same")) ** 2
        / variance,
        "model": (difference.image * difference.frame["flux_scale"]) ** 2 / variance,
        "stated": difference.image**2 / difference.variance,
    }
    sources = scipy.ndimage.median_filter(coadd * np.sqrt(depth), 5) > 2
    where = (
        sources & good & np.isfinite(difference.image) & scipy.ndimage.binary_erosion(depth > 0, iterations=5)
    )
    return {name: float(chi2[where].mean()) for name, chi2 in scores.items()} | {
        "steady": difference.frame["chi2"]
    }


def subtract_decam(directory: Path) -> Path:
    """Subtract the latent of five DECam visits of 2016 from five of 2018, into a directory."""
    commands = (
        ["run", *sorted(_EPOCHS.glob("*OBS18*.fits")), "-o", directory / "2016"],
        ["subtract", directory / "2016", *sorted(_EPOCHS.glob("*OBS04*.fits")), "-o", directory],
    )
    for command in commands:
        cli.main([*map(str, command)], standalone_mode=False)
    return directory


def transient(directory: Path) -> tuple[int, float, float]:
    """Return the visits that show the transient, its flux's scatter, and the other new points in each."""
    # The data's README gives its place.
    place = WCS(fits.getheader(_EPOCHS / "DEC-OBS04a.mini.fits")).pixel_to_world(129, 128)
    curves = Table.read(directory / "light_curves.fits")
    new = curves[curves["new"]]
    is_it = place.separation(SkyCoord(new["ra"], new["dec"], unit="deg")).arcsec < 0.5
    scatter = np.std(new["flux"][is_it], ddof=1) / np.mean(new["flux"][is_it])
    return int(is_it.sum()), float(scatter), float((~is_it).sum() / len(set(curves["name"])))


def against_hubble(field: int) -> dict[str, float]:
    """Return the residual of an HSC coadd and its restorations against HST, as a fraction of HST's rms."""
    folder = DATA_DIR / "hsc_hst_cosmos_pairs"
    with fits.open(next(folder.glob(f"{field}-cutout-HSC-I*"))) as hdus:
        image, variance, wcs = hdus[1].data.astype(float), hdus[3].data.astype(float), WCS(hdus[1].header)
    result = restore(
        [image], [variance], [fits.getdata(next(folder.glob(f"{field}-psf-calexp*HSC-I*")))], factor=2
    )
    hubble, header = fits.getdata(next(folder.glob(f"{field}_*sci.fits")), header=True)
    y, x = (np.indices(result.latent.shape)[:, 24:-24, 24:-24] + 0.5) / 2 - 0.5
    column, row = WCS(header).world_to_pixel(wcs.pixel_to_world(x, y))
    sharp = scipy.ndimage.map_coordinates(scipy.ndimage.gaussian_filter(hubble, 1.0), [row, column])
    images = {"input": scipy.ndimage.zoom(image, 2, mode="grid-mirror", grid_mode=True) / 4}
    images |= {"restored": result.restored, "latent": result.latent}
    images = {name: plane[24:-24, 24:-24] for name, plane in images.items()}
    # The two astrometries differ. The input alone fixes the offset, and each image its own scale.
    blurred = scipy.ndimage.gaussian_filter(sharp, 3)
    offset = phase_cross_correlation(images["input"], blurred, upsample_factor=20, normalization=None)[0]
    sharp = scipy.ndimage.shift(sharp, offset)
    return {
        name: float(np.sqrt(1 - np.corrcoef(plane.ravel(), sharp.ravel())[0, 1] ** 2))
        for name, plane in images.items()
    }
