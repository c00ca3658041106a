"""Opening the Butler's datasets, with afw where there is one and from their files where there is not."""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..registration.detector import Calibrations, Detector, Pixels
from ..registration.geometry import Box, Grid
from . import afw_objects, gzip_rows


def _uri(handle: Any) -> Any:
    return handle.butler.getURI(handle.ref)


@contextlib.contextmanager
def open_image(handle: Any, storage_class: str, ignore: Collection[str] = ()) -> Iterator[Detector]:
    """Open an image from its deferred handle. Components in ``ignore`` need not be readable."""
    if storage_class != "ExposureF":
        from lsst.images.serialization import open_archive

        from . import lsst_images

        is_visit = storage_class == "VisitImage"
        if not hasattr(handle, "butler"):
            yield lsst_images.from_components(lsst_images.components_of(handle.get()), is_visit)
            return
        # The Butler cannot read a Piff PSF as a component twice, and would reopen the file for each.
        with open_archive(uri := _uri(handle)) as reader:
            detector = lsst_images.from_components(lsst_images.components_in(reader), is_visit)
            whole = detector.box
            if uri.isLocal and uri.getExtension() == ".fits" and (read := gzip_rows.reader(uri.ospath)):
                detector = dataclasses.replace(
                    detector, read=lambda box: read(box.within(whole)), reads_in_any_thread=True
                )
            yield detector
    elif afw_objects.have_afw():
        yield afw_objects.from_exposure(handle.get())
    else:
        from .afw_files.exposure import read_exposure

        with _uri(handle).as_local() as local:
            yield read_exposure(local.ospath, ignore)


class PatchImage(NamedTuple):
    """A whole coadd-like image, in nJy per pixel."""

    image: np.ndarray
    variance: np.ndarray
    """Infinite where there are no data."""

    grid: Grid
    factor: int = 1


def read_patch_image(handle: Any, storage_class: str) -> PatchImage:
    """Read and calibrate an image. Where it has no data, NaN becomes zero."""
    with open_image(handle, storage_class, ["psf"]) as source:
        if source.wcs is None:
            raise InputError(f"The image of {handle.dataId} has no WCS.")
        scale, pixels = source.calibration(source.box), source.read(source.box)
        image, variance = (
            (pixels.image * scale).astype(np.float32),
            (pixels.variance * scale**2).astype(np.float32),
        )
        variance[pixels.select(["NO_DATA"]) | ~np.isfinite(image) | ~(variance > 0)] = np.inf
        return PatchImage(
            np.nan_to_num(image, copy=False, posinf=0, neginf=0), variance, Grid(source.wcs, source.box)
        )


def read_results(
    latent: Any, restored: Any, reference: Any, coadd: Any, storage_class: str
) -> dict[str, PatchImage]:
    """Return "coadd", "latent" and "restored" on their shared area; the coadd may be `None`."""
    base = read_patch_image(reference, storage_class)
    patch = base.grid.box
    if coadd is not None:
        base = read_patch_image(coadd, "ExposureF")
    if not (shared := patch.clipped(base.grid.box)).area:
        raise InputError("The coadd and the latent share no pixels.")
    images = {"coadd": base, "latent": read_patch_image(latent, storage_class)}
    images["restored"] = read_patch_image(restored, storage_class)
    for name, (image, variance, (wcs, box), _) in images.items():
        factor = 1 if name == "coadd" else box.shape[0] // patch.shape[0]
        part = shared.scaled(factor).within(box)
        planes = np.ascontiguousarray(image[part]), np.ascontiguousarray(variance[part])
        images[name] = PatchImage(*planes, Grid(wcs, shared.scaled(factor)), factor)
    return images


class SummaryReader:
    """Reads rows of visit summaries, keeping the last visit's."""

    def __init__(self) -> None:
        self._handle: Any = None
        self._catalog: Any = None

    def row(self, handle: Any, detector: int, ignore: Collection[str]) -> Calibrations:
        """Return a detector's calibrations."""
        if not afw_objects.have_afw():
            from .afw_files.exposure import read_summary_row

            with _uri(handle).as_local() as local:
                return read_summary_row(local.ospath, detector, ignore)
        if handle is not self._handle:
            self._catalog, self._handle = handle.get(), handle
        return afw_objects.from_summary(self._catalog, detector)


def subtract_sky(detector: Detector, sky: np.ndarray) -> Detector:
    """Subtract an image of the whole detector, in counts."""
    if detector.is_calibrated:
        raise InputError("It is in nJy already, so a sky correction in counts cannot be applied.")
    if sky.shape != detector.box.shape:
        raise InputError(f"Its sky correction has shape {sky.shape}, but the image has {detector.box.shape}.")

    def read(box: Box) -> Pixels:
        pixels = detector.read(box)
        return pixels._replace(image=pixels.image - sky[box.within(detector.box)])

    return dataclasses.replace(detector, read=read)
