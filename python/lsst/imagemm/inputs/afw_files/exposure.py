"""afw's exposure and visit summary files."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...limits import check_image_shape
from ...registration.detector import Calibrations, Detector, Pixels
from ...registration.geometry import Box
from .. import timing
from ..fits import mask_bits, open_fits
from ..mask_planes import OF_SOME_INPUT, is_coadd
from .archive import Archive, records
from .calibrations import from_zero_flux, read_calibrations

_CARDS = {
    "wcs": ("SKYWCS_ID", "WCS_ID"),
    "psf": ("PSF_ID",),
    "photoCalib": ("PHOTOCALIB_ID",),
    "validPolygon": ("VALID_POLYGON_ID",),
}


def _archive_id(header: Any, *cards: str) -> int | None:
    names = [name for card in cards for name in (f"ARCHIVE_ID_{card[:-3]}", card)]
    return next((header[name] for name in names if name in header), None)


def read_exposure(path: Path | str, ignore: Collection[str] = ()) -> Detector:
    """Open an ``ExposureF``, leaving unread the components named in ``ignore``, such as "psf"."""
    with open_fits(path) as hdus:
        primary, header = hdus[0].header, hdus[1].header
        check_image_shape(hdus[1].shape, "The image")
        x0, y0 = (round(header.get(f"CRVAL{axis}A", -header.get(f"LTV{axis}", 0))) for axis in (1, 2))
        whole = Box(x0, y0, x0 + hdus[1].shape[1], y0 + hdus[1].shape[0])
        ids = {name: _archive_id(primary, *cards) for name, cards in _CARDS.items() if name not in ignore}
        parts = vars(read_calibrations(Archive(hdus), ids))
    if parts["to_njy"] is None:
        parts["to_njy"] = from_zero_flux(primary.get("FLUXMAG0"))

    def read(box: Box) -> Pixels:
        with open_fits(path) as hdus:
            image, mask, variance = (np.asarray(hdu.section[box.within(whole)]) for hdu in hdus[1:4])
            bits = mask_bits(hdus[2].header)
            if is_coadd(primary):
                bits = {name: bit for name, bit in bits.items() if name not in OF_SOME_INPUT}
            return Pixels.with_bits(image, variance, mask, bits)

    return Detector(
        box=whole,
        read=read,
        is_calibrated=header.get("BUNIT", primary.get("BUNIT")) == "nJy",
        timing=timing.from_header(primary),
        **parts,
    )


def read_identity(path: Path | str) -> tuple[str | None, int | None, int | None]:
    """Return an exposure's band, visit and detector, as far as it records them."""
    with open_fits(path) as hdus:
        primary, archive = hdus[0].header, Archive(hdus)

        def first_record(card: str, name: str) -> dict[str, Any]:
            return (
                archive.read_optional(_archive_id(primary, card), name, {name: lambda _, found: found[0][0]})
                or {}
            )

        band = first_record("FILTER_ID", "FilterLabel").get("band") or primary.get("FILTER")
        detector = first_record("DETECTOR_ID", "Detector").get("id")
        return (
            None if band == "_unknown_" else band,
            primary.get("IDNUM") or None,
            None if detector is None else int(detector),
        )


def read_summary_row(path: Path | str, detector: int, ignore: Collection[str] = ()) -> Calibrations:
    """Return a detector's row of a visit summary."""
    with open_fits(path) as hdus:
        rows = np.flatnonzero(hdus[1].data["id"] == detector)
        if not len(rows):
            raise InputError("The visit summary has no row for it.")
        row = records(hdus[1].data, rows[0], 1)[0]
        return read_calibrations(
            Archive(hdus), {name: row.get(name) for name in _CARDS if name not in ignore}
        )
