"""Forced photometry on the stack's own difference images."""

from typing import Any

import numpy as np
from lsst import geom
from lsst.afw import image, math, table
from lsst.ip.diffim.subtractImages import AlardLuptonSubtractTask
from lsst.meas.algorithms import KernelPsf, SourceDetectionTask
from lsst.meas.base import PsfFluxAlgorithm, PsfFluxControl, SingleFrameMeasurementTask

from lsst.imagemm.simulation.observing import Exposures

from ..real_data import tan_header
from .repository import exposure_of, sky_wcs


def _exposure(pixels: np.ndarray, variance: np.ndarray, psf: np.ndarray) -> Any:
    wcs = sky_wcs(tan_header(len(pixels)))
    exposure = exposure_of(pixels, variance, wcs, visit=1, band="i", mjd=60000.0)
    exposure.setPsf(KernelPsf(math.FixedKernel(image.ImageD(psf.astype(float)))))
    exposure.setPhotoCalib(image.PhotoCalib(1.0))
    return exposure


def matching_stars(exposure: Any, avoided: np.ndarray) -> Any:
    """Detect and measure the sources that may match the PSFs: the stars that are no supernovae."""
    schema = table.SourceTable.makeMinimalSchema()
    for name in ("sky_source", "detect_isPrimary", "calib_psf_used"):
        schema.addField(name, "Flag", "As a calibration would set it.")
    schema.addField("deblend_nChild", np.int32, "Nothing is deblended.")
    table.CoordKey.addErrorFields(schema)
    detection = SourceDetectionTask(schema=schema)
    detection.config.reEstimateBackground = False
    measurement = SingleFrameMeasurementTask(schema=schema)
    sources = detection.run(table.SourceTable.make(schema), exposure).sources
    measurement.run(sources, exposure)
    sources = sources.copy(deep=True)
    sources["detect_isPrimary"] = sources["calib_psf_used"] = np.ones(len(sources), bool)
    distance = np.hypot(sources.getX()[:, None] - avoided[:, 0], sources.getY()[:, None] - avoided[:, 1])
    return sources[distance.min(axis=1) > 25].copy(deep=True)


def forced_photometry(data: Exposures, places: np.ndarray, is_template: np.ndarray) -> np.ndarray:
    """Subtract the weighted mean of some visits from each other one, and fit the PSF at the true places.

    Returns the fluxes, their errors and the baseline's, each indexed (place, visit). The template's own
    visits are NaN.
    """
    shares = is_template / np.median(data.variances, axis=(1, 2))
    shares /= shares.sum()
    planes = [np.tensordot(shares**n, part, 1) for n, part in zip((1, 2, 1), data[:3], strict=True)]
    schema = table.SourceTable.makeMinimalSchema()
    center = table.Point2DKey.addFields(schema, "true", "The place.", "pixel")
    schema.getAliasMap().set("slot_Centroid", "true")
    algorithm = PsfFluxAlgorithm(PsfFluxControl(), "psf", schema)
    catalog, result = table.SourceCatalog(schema), np.full((3, len(places), len(shares)), np.nan)
    for place in places:
        catalog.addNew().set(center, geom.Point2D(*place))
    for visit in np.flatnonzero(~is_template):
        science = _exposure(*(part[visit] for part in data[:3]))
        stars = matching_stars(science, places)
        difference = AlardLuptonSubtractTask().run(_exposure(*planes), science, stars).difference
        for index, record in enumerate(catalog):
            algorithm.measure(record, difference)
            result[:2, index, visit] = record["psf_instFlux"], record["psf_instFluxErr"]
    return result
