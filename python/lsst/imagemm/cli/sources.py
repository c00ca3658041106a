"""The INPUT files of the command line, recognised by their contents."""

import dataclasses
import functools
import hashlib
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from lsst.images import VisitImage
from lsst.images.serialization import read_archive

from ..errors import InputError
from ..inputs import lsst_images
from ..inputs.afw_files.exposure import read_exposure, read_identity
from ..inputs.exposure_list import ListedExposure, read_list
from ..inputs.fits import FitsName, open_fits
from ..inputs.plain_frames import read_frame
from ..limits import check_frame_count

_LOG = logging.getLogger(__name__)

INSTRUMENT = "imagemm"
VISIT_LIMIT = 2**48


@dataclasses.dataclass(frozen=True)
class Source:
    """One detector image that has not been read yet."""

    name: str
    fingerprint: str
    """Changes with the contents of any of its files, and with its settings."""

    load: Callable[[], VisitImage]
    file: Path | None = None
    """Set if the Butler can take the file as it is."""


def digest(*parts: Any) -> str:
    """Hash values, and the contents of those that are paths."""
    result = hashlib.sha256()
    for part in parts:
        if isinstance(part, Path):
            with part.open("rb") as file:
                part = hashlib.file_digest(file, "sha256").hexdigest()
        result.update(repr(part).encode())
    return result.hexdigest()


def _numbered(*parts: Any) -> int:
    """Number a visit by its image file, so that it is the same visit whenever it is ingested."""
    return int(digest(*parts), 16) % VISIT_LIMIT


def find_sources(paths: Sequence[Path], sky_subtracted: bool) -> list[Source]:
    """Return the detector images that the files are or list."""
    sources, rows = [], []
    for path in paths:
        kind = _kind(path)
        if kind == "list":
            rows += read_list(path)
        elif kind == "plain":
            rows.append(ListedExposure(FitsName(path)))
        else:
            load = _load_calexp if kind == "afw" else _load_visit_image
            as_is = path if kind == "lsst.images" and path.suffix == ".fits" else None
            sources.append(Source(str(path), digest(path), functools.partial(load, path), as_is))
    check_frame_count(len(sources) + len(rows))
    if uncalibrated := [row for row in rows if row.zeropoint is None]:
        if sources or len(uncalibrated) < len(rows):
            raise InputError(f"{uncalibrated[0].image} has no zeropoint, though other inputs are calibrated.")
        _LOG.warning("No zeropoint is given, so one count is taken as 1 nJy: fluxes are not calibrated.")
    for row in rows:
        files = [part for file in row.files for part in (file.path, file.extension)]
        sky = [] if row.fitted_sky is None else [row.fitted_sky]
        fingerprint = digest(*files, row.weight is None, row.zeropoint, row.band, sky_subtracted, *sky)
        sources.append(
            Source(str(row.image), fingerprint, functools.partial(_load_frame, row, sky_subtracted))
        )
    return sources


def _kind(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(6)
    if start[:1] == b"{":
        return "lsst.images"
    if start != b"SIMPLE" and start[:2] != b"\x1f\x8b" and not {".fits", ".fit", ".fz"} & set(path.suffixes):
        return "list"
    with open_fits(path) as hdus:
        header = hdus[0].header
    return "lsst.images" if "INDXADDR" in header else "afw" if "AR_HDU" in header else "plain"


def _load_frame(row: ListedExposure, sky_subtracted: bool) -> VisitImage:
    detector, band = read_frame(row, sky_subtracted)
    visit = _numbered(row.image.path, row.image.extension)
    return lsst_images.to_visit_image(detector, instrument=INSTRUMENT, visit=visit, detector=0, band=band)


def _load_calexp(path: Path) -> VisitImage:
    source = read_exposure(path)
    source.require()
    band, visit, detector = read_identity(path)
    if band is None:
        raise InputError("It has no filter.")
    visit = visit or _numbered(path)
    return lsst_images.to_visit_image(
        source, instrument=INSTRUMENT, visit=visit, detector=detector or 0, band=band
    )


def _load_visit_image(path: Path) -> VisitImage:
    try:
        image = read_archive(path)
        if isinstance(image, VisitImage):
            lsst_images.from_components(lsst_images.components_of(image)).require()
            return image
    except InputError:
        raise
    except Exception as error:  # A damaged file fails in whatever way its reader does.
        raise InputError(f"It cannot be read, and may be truncated: {error}") from error
    raise InputError(f"It is a {type(image).__name__}, not a VisitImage.")
