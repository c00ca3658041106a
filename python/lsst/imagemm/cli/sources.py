"""The INPUT files of the command line, recognised by their contents."""

import collections
import contextlib
import dataclasses
import functools
import hashlib
import importlib
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..inputs import alerts
from ..inputs.fits import FitsName, is_images_archive, open_fits
from ..inputs.plain import cards
from ..inputs.plain.exposure_list import ListedExposure, read_list
from ..limits import check_frame_count
from .grid_request import GridRequest
from .visits import chips

_LOG = logging.getLogger(__name__)

INSTRUMENT = "imagemm"
VISIT_LIMIT = 2**48


@dataclasses.dataclass(frozen=True)
class Source:
    """One detector image that has not been read yet."""

    name: str
    fingerprint: str
    """Changes with the contents of any of its files, and with its settings."""

    load: Callable[[], Any]
    """Returns its ``VisitImage``."""

    file: Path | None = None
    """Set if the Butler can take the file as it is."""


def digest(*parts: Any) -> str:
    """Hash values, and the contents of those that are paths."""
    result = hashlib.sha256()
    for part in parts:
        if isinstance(part, Path):
            status = part.stat()
            part = _file_digest(part.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        result.update(repr(part).encode())
    return result.hexdigest()


@functools.cache
def _file_digest(path: Path, *_version: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _loader(name: str, *arguments: Any) -> Callable[[], Any]:
    """Put off importing the readers, which import the Butler: a refusal needs neither."""
    return lambda: getattr(importlib.import_module(".loading", __package__), name)(*arguments)


def numbered(*parts: Any) -> int:
    """Number a visit by its image file, so that it is the same visit whenever it is ingested."""
    return int(digest(*parts), 16) % VISIT_LIMIT


def find_sources(
    paths: Sequence[Path], sky_subtracted: bool, grid: GridRequest | None = None
) -> list[Source]:
    """Return the detector images that the files are, hold or list. Alerts are chosen for the grid."""
    sources, rows, packets = [], [], []
    kinds = [*map(_kind, paths)]
    differences = alerts.difference_stamps(
        [p for p, kind in zip(paths, kinds, strict=True) if kind == "plain"]
    )
    if differences == {*paths}:
        raise InputError(
            "These stamps are difference images. Give the alerts' science stamps, or their packets."
        )
    for path, kind in zip(paths, kinds, strict=True):
        if path in differences:
            _LOG.warning("Skipping %s: it is an alert's difference image, and no visit.", path)
        elif kind == "alerts":
            packets += alerts.read_alerts(path)
        elif kind == "list":
            rows += read_list(path)
        elif kind == "plain":
            rows.append(ListedExposure(FitsName(path)))
        else:
            load = _loader("load_calexp" if kind == "afw" else "load_visit_image", path)
            as_is = path if kind == "lsst.images" and path.suffix == ".fits" else None
            sources.append(Source(str(path), digest(path), load, as_is))
    if packets and grid is not None:
        packets = alerts.at_one_place(packets, grid.center)
    sources += [Source(f"alert {each.id}", digest(*each), _loader("load_alert", each)) for each in packets]
    check_frame_count(len(sources) + len(rows))
    rows = _with_distinct_bands(rows)
    scales = _common_scales(rows, bool(sources))
    for row, scale, chip in zip(rows, scales, chips(rows), strict=True):
        files = [part for file in row.files for part in (file.path, file.extension)]
        more = [row.fitted_sky] * (row.fitted_sky is not None) + [("date", row.date)] * (row.date is not None)
        fingerprint = digest(*files, row.weight is None, row.zeropoint, row.band, sky_subtracted, *more)
        load = _loader("load_frame", row, sky_subtracted, scale, chip)
        sources.append(Source(str(row.image), fingerprint, load))
    return sources


def _with_distinct_bands(rows: Sequence[ListedExposure]) -> list[ListedExposure]:
    """Name the camera in a band that is only a number, or nothing, if several cameras have that band."""
    stated = {}
    for index, row in enumerate(rows):
        with contextlib.suppress(InputError):
            if row.band is None:
                stated[index] = cards.band(header := row.image.cards()), cards.camera(header)
    cameras = collections.Counter(band for band, _ in set(stated.values()))
    unclear = {
        band
        for band, count in cameras.items()
        if count > 1 and (band.isdigit() or band == cards.UNKNOWN_BAND)
    }
    for band in sorted(unclear):
        _LOG.warning(
            "%d cameras have the band %r, and each is fitted apart. To join them, give one band in a list.",
            *(cameras[band], band),
        )
    names = {
        index: cards.as_band(f"{camera} {band}")
        for index, (band, camera) in stated.items()
        if band in unclear
    }
    return [dataclasses.replace(row, band=names.get(index, row.band)) for index, row in enumerate(rows)]


def _common_scales(rows: Sequence[ListedExposure], others_calibrated: bool) -> list[tuple[float, str] | None]:
    """Return, unless the frames are calibrated, the factor and unit that bring each to one exposure time."""
    units = {}
    for index, row in enumerate(rows):
        # A file that cannot be read is skipped when its turn comes.
        with contextlib.suppress(InputError):
            if row.zeropoint is None:
                units[index] = cards.units(row.image.cards())
    if not (bare := [index for index, own in units.items() if own.zero_point is None]):
        return [None] * len(rows)
    if origin := units[bare[0]].origin:
        _LOG.warning("%s: %s, is not used. Give AB zero points in a list.", rows[bare[0]].image, origin)
    if others_calibrated or any(row.zeropoint is not None for row in rows):
        raise InputError(f"{rows[bare[0]].image} has no zeropoint, though other inputs are calibrated.")
    if len(bare) < len(units):
        _LOG.warning("%s has no zero point, so those in other headers are not used.", rows[bare[0]].image)
    times = [own.seconds for own in units.values() if own.seconds > 0]
    seconds, are_rates = float(np.median(times or [1])), all(own.is_rate for own in units.values())
    unit = "count/s" if are_rates else "count"
    factors = {
        i: seconds if own.is_rate else np.nan_to_num(seconds / own.seconds, nan=1) for i, own in units.items()
    }
    per = "" if are_rates or not times else f" in {seconds:g} s"
    _LOG.warning("No zero point is given, so fluxes are not calibrated: their unit is %s%s.", unit, per)
    return [(1.0 if are_rates else float(factors.get(index, 1)), unit) for index in range(len(rows))]


def _kind(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(6)
    if start.startswith((alerts.AVRO, alerts.PARQUET)):
        return "alerts"
    if path.suffix == ".avro":
        raise InputError(
            f"{path} is no Avro file with its own schema. Have the broker's client save it as one."
        )
    if start[:1] == b"{":
        return "lsst.images"
    if (
        start != b"SIMPLE"
        and not start.startswith((b"\x1f\x8b", b"BZh"))
        and not {".fits", ".fit", ".fz"} & set(path.suffixes)
    ):
        return "list"
    if is_images_archive(path):
        return "lsst.images"
    with open_fits(path) as hdus:
        # Cutout services keep afw's cards, but not the tables that they point to.
        return "afw" if "AR_HDU" in hdus[0].header and any(not hdu.is_image for hdu in hdus) else "plain"
