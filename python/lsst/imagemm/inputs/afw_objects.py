"""afw's objects, where the Science Pipelines are set up. Nothing here imports afw until it is called."""

import dataclasses
import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

from ..detector import Aperture, Calibrations, Detector, Field, Pixels, Psf
from ..errors import InputError
from ..geometry import Box, Pair
from ..patch_options import SUMMARY_PARTS
from .selection import STATISTICS, SummaryRow, measured


@functools.cache
def have_afw() -> bool:
    """Return whether afw can be imported."""
    return importlib.util.find_spec("lsst.afw") is not None


class AfwWcs:
    """An afw ``SkyWcs``."""

    def __init__(self, sky_wcs: Any) -> None:
        self.sky_wcs = sky_wcs

    def pixel_to_sky(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """Return right ascension and declination."""
        return self.sky_wcs.pixelToSkyArray(np.array(x, float), np.array(y, float))

    def sky_to_pixel(self, ra: np.ndarray, dec: np.ndarray) -> Pair:
        """Return x and y."""
        return self.sky_wcs.skyToPixelArray(np.array(ra, float), np.array(dec, float))

    def refined(self, factor: int) -> "AfwWcs":
        """Return the WCS of pixels ``factor`` times finer, whose outer corners are the same."""
        from lsst.afw import geom
        from lsst.geom import AffineTransform

        scale, offset = 1 / factor, (1 / factor - 1) / 2
        to_coarse = AffineTransform(np.array([[scale, 0, offset], [0, scale, offset], [0, 0, 1]]))
        return AfwWcs(geom.makeModifiedWcs(geom.makeTransform(to_coarse), self.sky_wcs, False))

    def to_legacy(self) -> Any:
        """Return the ``SkyWcs``."""
        return self.sky_wcs

    def to_projection(self, frame: Any) -> Any:
        """Return the same WCS for lsst.images, on a pixel frame of its."""
        from lsst.images import SkyProjection

        return SkyProjection.from_legacy(self.sky_wcs, frame)


def from_afw_box(box: Any) -> Box:
    """Convert a ``Box2I``."""
    return Box(box.getBeginX(), box.getBeginY(), box.getEndX(), box.getEndY())


def to_afw_box(box: Box) -> Any:
    """Convert to a ``Box2I``."""
    from lsst.geom import Box2I, Extent2I, Point2I

    return Box2I(Point2I(box.x0, box.y0), Extent2I(*box.shape[::-1]))


def _psf(model: Any) -> Psf:
    from lsst.geom import Point2D

    def draw(x: float, y: float) -> np.ndarray:
        stamp = model.computeKernelImage(Point2D(x, y))
        box = from_afw_box(stamp.getBBox())
        # The stamp's centre is its pixel (0, 0), which need not be in the middle.
        return np.pad(stamp.array, [(max(0, a + b - 1), max(0, 1 - a - b)) for a, b in (box[1::2], box[::2])])

    return draw


def _field(calibration: Any) -> Field:
    from lsst.geom import Point2D

    return lambda x, y: np.array(
        [calibration.getLocalCalibration(Point2D(*p)) for p in zip(x, y, strict=True)]
    )


def _aperture(corrections: Any) -> Aperture | None:
    from lsst.geom import Point2D

    def read(name: str) -> Field:
        return lambda x, y: np.array(
            [corrections[name].evaluate(Point2D(*p)) for p in zip(x, y, strict=True)]
        )

    return Aperture.among([name for name, _ in corrections.items()], read)


def _calibrations(wcs: Any, psf: Any, corrections: Any, calibration: Any, polygon: Any) -> Calibrations:
    return Calibrations(
        wcs=None if wcs is None else AfwWcs(wcs),
        psf=None if psf is None else _psf(psf),
        aperture=None if corrections is None else _aperture(corrections),
        to_njy=None if calibration is None else _field(calibration),
        polygon=None if polygon is None else np.array([tuple(point) for point in polygon.getVertices()]),
    )


def from_exposure(exposure: Any) -> Detector:
    """Wrap an ``ExposureF``."""
    whole = from_afw_box(exposure.getBBox())

    def read(box: Box) -> Pixels:
        image, variance, mask = (
            plane.array[box.within(whole)] for plane in (exposure.image, exposure.variance, exposure.mask)
        )
        return Pixels.with_bits(image, variance, mask, exposure.mask.getMaskPlaneDict())

    info = exposure.info
    parts = _calibrations(
        exposure.wcs, exposure.psf, info.getApCorrMap(), exposure.photoCalib, info.getValidPolygon()
    )
    detector = Detector(box=whole, read=read, **vars(parts))
    return detector.in_njy() if exposure.metadata.get("BUNIT") == "nJy" else detector


def from_handle(handle: Any) -> Detector:
    """Wrap the Butler's handle of an ``ExposureF``, whose pixels are then read only where needed."""
    whole = from_afw_box(handle.get(component="bbox"))

    def part(box: Box) -> Detector:
        return from_exposure(handle.get(parameters={"bbox": to_afw_box(box)}))

    return dataclasses.replace(part(whole.middle(1)), box=whole, read=lambda box: part(box).read(box))


def from_summary(catalog: Any, detector: int) -> SummaryRow:
    """Return a detector's row of a visit summary."""
    if (row := catalog.find(detector)) is None:
        raise InputError("The visit summary has no row for it.")
    names = [name for name in STATISTICS if name in catalog.schema]
    return SummaryRow(
        _calibrations(
            row.getWcs(), row.getPsf(), row.getApCorrMap(), row.getPhotoCalib(), row.getValidPolygon()
        ),
        {name: float(row[name]) for name in names if measured(name, [each[name] for each in catalog])},
        {name for name in SUMMARY_PARTS if any(getattr(each, name) is not None for each in catalog)},
    )


def from_background(backgrounds: Any) -> tuple[tuple[int, int], Callable[[Box], np.ndarray]]:
    """Return the shape of a ``BackgroundList``'s image, and a function that cuts a box from it."""
    sky = backgrounds.getImage().array
    return sky.shape, lambda box: sky[box.y0 : box.y1, box.x0 : box.x1]
