"""Opening the Butler's datasets, with afw where there is one and from their files where there is not."""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..detector import Detector, Pixels
from ..errors import InputError
from ..geometry import Box, Grid
from ..patch_options import SUMMARY_PARTS
from . import afw_objects, gzip_rows
from .fits import RemoteFile, Source
from .selection import SummaryRow

_BLOCKS = 100
"""A remote file is fetched in about so many parts: fewer would waste bytes, and more round trips."""


def _block_size(uri: Any) -> int:
    system, path = uri.to_fsspec()
    return max(system.size(path) // _BLOCKS, 2**16)


def _uri(handle: Any) -> Any:
    """Return where a dataset's file is; `None` if it is in memory, or in several files."""
    return handle.butler.getURIs(handle.ref).primaryURI if hasattr(handle, "butler") else None


@contextlib.contextmanager
def _file(uri: Any) -> Iterator[Source]:
    """Open a file. Of a remote one, only the parts that are read are fetched."""
    if uri is None:
        raise InputError("Without afw, only a dataset that is stored as one file can be read.")
    if uri.isLocal:
        yield uri.ospath
        return
    system, path = uri.to_fsspec()
    with system.open(path, block_size=_block_size(uri), cache_type="blockcache") as stream:
        yield RemoteFile(uri.basename(), stream)


@contextlib.contextmanager
def open_image(handle: Any, storage_class: str, ignore: Collection[str] = ()) -> Iterator[Detector]:
    """Open an image from its deferred handle. Components in ``ignore`` need not be readable."""
    from .afw_files import exposure

    uri = _uri(handle)
    if storage_class != "ExposureF":
        with _open_archive(handle, uri, storage_class == "VisitImage") as detector:
            yield detector
    elif not afw_objects.have_afw():
        with _file(uri) as source:
            yield exposure.read_exposure(source, ignore)
    elif (
        uri is None
        or uri.getExtension() != ".fits"
        or handle.ref.datasetType.storageClass_name != "ExposureF"
    ):
        yield afw_objects.from_exposure(handle.get())
    elif uri.isLocal:
        yield afw_objects.from_handle(handle)
    else:
        # Asked for more than a small box, the Butler would download the whole file.
        with _file(uri) as source:
            detector = afw_objects.from_handle(handle)
            yield dataclasses.replace(detector, read=exposure.pixel_reader(source, detector.box))


@contextlib.contextmanager
def _open_archive(handle: Any, uri: Any, is_visit: bool) -> Iterator[Detector]:
    from lsst.images.serialization import open_archive

    from . import lsst_images

    if uri is None:
        yield lsst_images.from_components(lsst_images.components_of(handle.get()), is_visit)
        return
    is_fits = uri.getExtension() == ".fits"
    # The Butler cannot read a Piff PSF as a component twice, and would reopen the file for each.
    with open_archive(uri, page_size=_block_size(uri)) if is_fits else open_archive(uri) as reader:
        detector = lsst_images.from_components(lsst_images.components_in(reader), is_visit)
        whole = detector.box
        if uri.isLocal and is_fits and (read := gzip_rows.reader(uri.ospath)):
            detector = dataclasses.replace(
                detector, read=lambda box: read(box.within(whole)), reads_in_any_thread=True
            )
        yield detector


def read_grid(handle: Any, storage_class: str) -> tuple[Grid, Box]:
    """Return a coadd's grid, and its inner box if it records one."""
    with open_image(handle, storage_class, ("psf", "photoCalib")) as image:
        if image.wcs is None:
            raise InputError("The coadd has no WCS to take the grid from.")
        return Grid(image.wcs, image.box), image.inner or image.box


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
    latent: Any, restored: Any, reference: Any, coadd: Any, storage_class: str, coadd_class: str
) -> dict[str, PatchImage]:
    """Return "coadd", "latent" and "restored" on their shared area; the coadd may be `None`."""
    base = read_patch_image(reference, storage_class)
    patch = base.grid.box
    if coadd is not None:
        base = read_patch_image(coadd, coadd_class)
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

    def row(self, handle: Any, detector: int, parts: Collection[str]) -> SummaryRow:
        """Return a detector's statistics, and at least the named parts of its calibration."""
        # afw would read every detector's PSF, even for the statistics alone.
        if not (afw_objects.have_afw() and (parts or not hasattr(handle, "butler"))):
            from .afw_files.exposure import read_summary_row

            with _file(_uri(handle)) as source:
                return read_summary_row(source, detector, {*SUMMARY_PARTS} - {*parts})
        if handle is not self._handle:
            self._catalog, self._handle = handle.get(), handle
        return afw_objects.from_summary(self._catalog, detector)


def subtract_sky(detector: Detector, handle: Any) -> Detector:
    """Subtract a background that is in counts."""
    if detector.is_calibrated:
        raise InputError("It is in nJy already, so a sky correction in counts cannot be applied.")
    if afw_objects.have_afw():
        shape, draw = afw_objects.from_background(handle.get())
    else:
        from .afw_files.background import read_background

        with _file(_uri(handle)) as source:
            shape, draw = read_background(source)
    if shape != detector.box.shape:
        raise InputError(f"Its sky correction has shape {shape}, but the image has {detector.box.shape}.")

    def read(box: Box) -> Pixels:
        pixels = detector.read(box)
        return pixels._replace(image=pixels.image - draw(box.shifted(-detector.box.x0, -detector.box.y0)))

    return dataclasses.replace(detector, read=read)
