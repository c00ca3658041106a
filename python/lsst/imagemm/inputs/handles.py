"""Opening the Butler's datasets, with afw where there is one and from their files where there is not."""

import contextlib
import dataclasses
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..detector import Detector, Pixels
from ..errors import InputError, UnreadableError
from ..geometry import Box, Grid
from ..patch_options import SUMMARY_PARTS
from . import afw_objects, gzip_tiles
from .dataset_files import DatasetFile, file_of
from .environment import have_afw, require_images
from .fits import is_images_archive
from .selection import SummaryRow

_TREE_CLASSES: set[type] = set()
"""Pydantic builds these anew for each file, unless something holds on to them."""


def _needed(file: DatasetFile | None) -> DatasetFile:
    if file is None:
        raise UnreadableError("Without afw, only a dataset that is stored as one file can be read.")
    return file


@contextlib.contextmanager
def open_image(
    handle: Any, file: DatasetFile | None, storage_class: str, ignore: Collection[str] = ()
) -> Iterator[Detector]:
    """Open an image from its deferred handle and its file. Components in ``ignore`` need not be readable."""
    if storage_class != "ExposureF":
        with _open_archive(handle, file, storage_class) as detector:
            yield _fetching(detector, file)
    elif not have_afw():
        from .afw_files.exposure import read_exposure

        yield _fetching(read_exposure(_needed(file).path, ignore), file)
    elif file is None or ".fits" not in Path(file.path).suffixes or is_images_archive(file.path):
        # Only the Butler can convert what is not afw's own file.
        yield afw_objects.from_exposure(handle.get())
    else:
        yield _fetching(afw_objects.from_file(file.path, ignore), file)


def _fetching(detector: Detector, file: DatasetFile | None) -> Detector:
    """Return a detector that fetches a remote file's pixels as they are read."""
    if file is None:
        return detector

    def read(box: Box) -> Pixels:
        file.fetch(box.within(detector.box))
        return detector.read(box)

    return dataclasses.replace(detector, read=read)


@contextlib.contextmanager
def _open_archive(handle: Any, file: DatasetFile | None, storage_class: str) -> Iterator[Detector]:
    require_images(f"Reading a {storage_class}")
    from lsst.images.serialization import open_archive

    from . import lsst_images

    is_visit = storage_class == "VisitImage"
    if file is None:
        yield lsst_images.from_components(lsst_images.components_of(handle.get()), is_visit)
        return
    # The Butler cannot read a Piff PSF as a component twice, and would reopen the file for each.
    with open_archive(file.path) as reader:
        _TREE_CLASSES.add(type(reader.get_tree()))
        detector = lsst_images.from_components(lsst_images.components_in(reader), is_visit)
        whole = detector.box
        if file.path.endswith(".fits") and (read := gzip_tiles.reader(file.path)):
            detector = dataclasses.replace(
                detector, read=lambda box: read(box.within(whole)), reads_in_any_thread=True
            )
        yield detector


def read_grid(handle: Any, storage_class: str) -> tuple[Grid, Box]:
    """Return a coadd's grid, and its inner box if it records one."""
    with open_image(handle, file_of(handle), storage_class, ("psf", "photoCalib")) as image:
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
    with open_image(handle, file_of(handle), storage_class, ["psf"]) as source:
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

    def row(self, handle: Any, file: DatasetFile | None, detector: int, parts: Collection[str]) -> SummaryRow:
        """Return a detector's statistics, and at least the named parts of its calibration."""
        if file is not None and parts:
            file.whole()
        # afw would read every detector's PSF, even for the statistics alone.
        if not (have_afw() and (parts or file is None)):
            from .afw_files.exposure import read_summary_row

            return read_summary_row(_needed(file).path, detector, {*SUMMARY_PARTS} - {*parts})
        if handle is not self._handle:
            self._catalog = handle.get() if file is None else afw_objects.read_summary(file.path)
            self._handle = handle
        return afw_objects.from_summary(self._catalog, detector)


def subtract_sky(detector: Detector, handle: Any, file: DatasetFile | None) -> Detector:
    """Subtract a background that is in counts."""
    if detector.is_calibrated:
        raise InputError("It is in nJy already, so a sky correction in counts cannot be applied.")
    if have_afw():
        backgrounds = handle.get() if file is None else afw_objects.read_background(file.path)
        shape, draw = afw_objects.from_background(backgrounds)
    else:
        from .afw_files.background import read_background

        shape, draw = read_background(_needed(file).path)
    if shape != detector.box.shape:
        raise InputError(f"Its sky correction has shape {shape}, but the image has {detector.box.shape}.")

    def read(box: Box) -> Pixels:
        pixels = detector.read(box)
        return pixels._replace(image=pixels.image - draw(box.shifted(-detector.box.x0, -detector.box.y0)))

    return dataclasses.replace(detector, read=read)
