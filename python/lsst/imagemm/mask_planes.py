"""The names of mask planes. ImageMM uses afw's spelling everywhere."""

import difflib
from collections.abc import Collection, Mapping
from typing import Any

from .errors import InputError

TO_IMAGES = {
    "SAT": "SATURATED",
    "INTRP": "INTERPOLATED",
    "CR": "COSMIC_RAY",
    "EDGE": "DETECTION_EDGE",
    "UNMASKEDNAN": "UNMASKED_NAN",
}
"""Where lsst.images spells a plane otherwise."""

TO_AFW = {spelling: name for name, spelling in TO_IMAGES.items()}

DEFAULT_BAD = ("NO_DATA", "BAD", "SAT", "EDGE", "SUSPECT", "INTRP", "CR", "UNMASKEDNAN", "STREAK")

OF_SOME_INPUT = "CR", "INTRP"
"""On a coadd these say that one of its inputs had them, and the pixel is good."""

STANDARD = (
    *DEFAULT_BAD,
    *("CLIPPED", "CROSSTALK", "DETECTED", "DETECTED_NEGATIVE", "ITL_DIP", "NOT_DEBLENDED"),
    *("INEXACT_PSF", "PARTLY_VIGNETTED", "REJECTED", "SENSOR_EDGE", "SPIKE", "VIGNETTED"),
)
"""Planes that the stack defines. An input may lack one without its name being a mistake."""


def is_coadd(cards: Mapping[str, Any]) -> bool:
    """Return whether an afw header is a coadd's. One detector's may list inputs too."""
    return bool(cards.get("COADD_INPUTS_ID") and not cards.get("DETECTOR_ID"))


def check_spelling(names: Collection[str], known: Collection[str] | None = None) -> None:
    """Refuse a name that is nearly a standard one; or, given the inputs' planes, any that is unknown."""
    valid = {*STANDARD, *TO_AFW, *(known or ())}
    for name in sorted(set(names) - valid):
        near = difflib.get_close_matches(name.upper(), sorted(valid), 1, 0.85 if known is None else 0.6)
        if near or known is not None:
            hint = f" Did you mean {near[0]}?" if near else ""
            raise InputError(f"bad_mask_planes names {name!r}, which is no known mask plane.{hint}")
