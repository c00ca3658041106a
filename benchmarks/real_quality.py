"""Checks on real data, where there is no truth but there are independent images."""

import tempfile
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.signal
from astropy.io import fits
from astropy.wcs import WCS
from skimage.registration import phase_cross_correlation

from lsst.imagemm import restore
from lsst.imagemm.core.operators.kernels import pad_to_square
from lsst.imagemm.core.operators.refinement import refine
from lsst.imagemm.geometry import Grid
from lsst.imagemm.inputs.plain.exposure_list import read_list
from lsst.imagemm.options import SolverOptions
from lsst.imagemm.patch_options import PatchOptions
from lsst.imagemm.registration.register import RegisteredFrames
from lsst.imagemm.registration.tiling import Tiling
from lsst.imagemm.simulation.observing import Exposures

from .real_data import DATA_DIR, legacy_rows, write_list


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
    """Return chi2 per source pixel of a frame, as predicted from the other frames in three ways."""
    others = Exposures(*(np.delete(planes, index, axis=0) for planes in data))
    weights = others.good / others.variances
    depth = weights.sum(axis=0)
    coadd = (others.images * weights).sum(axis=0) / np.maximum(depth, 1e-30)
    coadd_psf = np.average(others.psfs, 0, weights.max(axis=(1, 2)))
    target, source = (np.fft.fft2(np.fft.ifftshift(psf)) for psf in (data.psfs[index], coadd_psf))
    matching = np.fft.fftshift(np.fft.ifft2(target * source.conj() / (np.abs(source) ** 2 + 1e-3)).real)
    predictions = {
        "coadd": coadd,
        "PSF-matched coadd": scipy.signal.fftconvolve(coadd, matching / matching.sum(), "same"),
        "model": scipy.signal.fftconvolve(
            restore(*others).latent, refine(data.psfs[[index]], 1, 1.0)[0], "same"
        ),
    }
    sources = scipy.ndimage.median_filter(coadd * np.sqrt(depth), 5) > 2
    where = sources & data.good[index] & scipy.ndimage.binary_erosion(depth > 0, iterations=5)
    return {
        name: float(((data.images[index] - image) ** 2 / data.variances[index])[where].mean())
        for name, image in predictions.items()
    }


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
