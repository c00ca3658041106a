"""What a frame's header says of its band and its units."""

import contextlib
import hashlib
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from ...units import NJY_ZERO_POINT
from ..timing import from_header, number

type Cards = Mapping[str, Any]

UNKNOWN_BAND = "unknown"

_FILTERS = ("FILTER",), ("FILTER1", "FILTER2"), ("FILTNAM",), ("FILTNAME",), ("BAND",), ("FILT_ID",)
_OPEN = re.compile(r"(?i)clear\d?[lsp]?|open\d?|air|none|empty|n/a")
_PER_COUNT = "MAGZERO", "MAGZP", "PHOTZP", "ZEROPT", "ZEROPNT", "ZPT", "ZP", "ZPAB", "ZP_AB", "ABMAG"
_ALWAYS_AB = "ZPAB", "ZP_AB", "ABMAG", "PHOTFLAM"
_PER_SECOND = "MAGZPT", "L1ZP"
_SPELLINGS = {"nanomaggy": "nanomaggy", "nanomaggies": "nanomaggy", "nmgy": "nanomaggy", "mjy/sr": "MJy/sr"}

_LARGEST_ASINH = 30
"""A pixel on that scale would be a million million times the sky's noise."""

_SYSTEMS = "PHOTSYS", "MAGSYS", "PHOT_SYS", "ZPSYS", "MAGZPSYS"
_AB_OF_VEGA = {
    "2MASS": {"j": 0.894, "h": 1.374, "k": 1.840, "ks": 1.840},
    "WISE": {"1": 2.699, "2": 3.339, "3": 5.174, "4": 6.620},
    "VISTA": {"z": 0.502, "y": 0.600, "j": 0.916, "h": 1.366, "ks": 1.827},
    "UKIRT": {"z": 0.528, "y": 0.634, "j": 0.938, "h": 1.379, "k": 1.900},
}
"""For the surveys whose zero points are Vega's. From Cohen et al. (2003), WISE's Explanatory Supplement,
Gonzalez-Fernandez et al. (2018) and Hewett et al. (2006)."""


def band(cards: Cards) -> str:
    """Return the filter's whole name, in the characters that a band may have."""
    for keys in _FILTERS:
        names = [text for key in keys if (text := str(cards.get(key) or "").strip())]
        if not names:
            continue
        # JWST has filters in its pupil wheel too.
        if re.fullmatch(r"F\d{3}[NMW]", pupil := str(cards.get("PUPIL", "")).strip()):
            names.append(pupil)
        name = " ".join([text for text in names if not _OPEN.fullmatch(text)] or names[:1])
        # NOIRLab follows the band with the glass's serial number and passband.
        if described := re.fullmatch(r"(\S+) .*\b[ck]\d{4}\b.*", name):
            name = described[1]
        return as_band(name)
    return UNKNOWN_BAND


def as_band(name: str) -> str:
    """Return a name in the characters that a band may have. Long or foreign names stay distinct."""
    safe = re.sub(r"[^\w.+-]+", "_", name.replace("'", "p"), flags=re.ASCII).strip("_.")
    if len(safe) > 32 or not safe or not name.isascii():
        return f"{safe[:25]}_{hashlib.sha256(name.encode()).hexdigest()[:6]}"
    return safe


def camera(cards: Cards) -> str:
    """Return the telescope and the instrument, as far as the header names them."""
    names = [str(cards.get(key) or "").strip().upper() for key in ("TELESCOP", "INSTRUME")]
    return " ".join(dict.fromkeys(filter(None, names))) or str(cards.get("ORIGIN") or "").strip().upper()


def linearised(pixels: np.ndarray, cards: Cards) -> np.ndarray:
    """Undo the asinh scale on which Pan-STARRS stores its stacks and warps, if the header has one."""
    if not (softening := number(cards, "BSOFTEN")):
        return pixels
    with np.errstate(over="ignore"):
        linear = (number(cards, "BOFFSET") or 0) + 2 * softening * np.sinh(0.4 * np.log(10) * pixels)
    # Some tools make the pixels linear and keep the cards.
    return pixels if np.nanmax(np.abs(pixels), initial=0) > _LARGEST_ASINH else linear.astype(np.float32)


class Units(NamedTuple):
    """What one unit of a frame's pixels is."""

    zero_point: float | None
    """Its AB magnitude, if the header gives one."""

    is_surface_brightness: bool
    """Whether that is for a pixel of one steradian."""

    is_rate: bool
    seconds: float
    origin: str = ""
    """The card that gave the zero point, or that kept it from being used."""


def units(cards: Cards) -> Units:
    """Read ``BUNIT``, the exposure time and the usual zero-point cards."""
    text, seconds = str(cards.get("BUNIT") or "").strip(), from_header(cards).seconds
    is_rate = bool(re.search(r"(?i)(/|\bper )\s*s(ec(ond)?)?\b|\bs\s*(\*\*|\^)?\(?-1|^cps$", text))
    for per_area in (False, True):
        with contextlib.suppress(ValueError, TypeError):
            njy = (_parse(text) * u.sr**per_area).to(u.nJy)
            return Units(NJY_ZERO_POINT - 2.5 * np.log10(njy), per_area, False, seconds, f"BUNIT = {text}")
    to_counts = 0 if is_rate else 2.5 * np.log10(seconds)
    candidates = {key: number(cards, key) for key in _PER_COUNT}
    candidates |= {key: value + to_counts for key in _PER_SECOND if (value := number(cards, key))}
    if (flux := number(cards, "FLUXMAG0") or 0) > 0:
        candidates = {"FLUXMAG0": 2.5 * np.log10(flux)} | candidates
    if (density := number(cards, "PHOTFLAM") or 0) > 0 and (pivot := number(cards, "PHOTPLAM") or 0) > 0:
        # HST's mosaics often name no unit, and are rates.
        candidates["PHOTFLAM"] = -2.5 * np.log10(density * pivot**2) - 2.408 + (to_counts if text else 0)
    for key, value in candidates.items():
        # Pipelines write zero, or a huge number, where they have none.
        if value is None or not 5 < value < 45:
            continue
        if key in _ALWAYS_AB or (offset := _vega_offset(cards)) == 0:
            return Units(float(value), False, is_rate, seconds, key)
        zero_point = None if offset is None else float(value) + offset
        return Units(zero_point, False, is_rate, seconds, f"{key}, which is on the Vega scale")
    if "NMGY" in cards and not text:
        return Units(22.5, False, False, seconds, "NMGY")
    return Units(None, False, is_rate, seconds)


def _vega_offset(cards: Cards) -> float | None:
    """Return what makes a zero point AB; `None` if it is Vega's, in a band whose offset is not known."""
    system = next((str(cards[key]).strip().upper() for key in _SYSTEMS if key in cards), "")
    if system.startswith("AB"):
        return 0
    words = re.split(r"[^A-Z0-9]+", f"{camera(cards)} {str(cards.get('ORIGIN', '')).upper()}")
    for survey, offsets in _AB_OF_VEGA.items():
        if survey in words and (offset := offsets.get(band(cards).lower().removeprefix("w"))):
            return offset
    return None if system.startswith("VEGA") else 0


def _parse(text: str) -> u.UnitBase:
    text = re.sub(r"(?i)\s*(/|per )\s*pix(el)?$", "", text)
    if not text.startswith("mJy"):
        text = _SPELLINGS.get(text.lower(), text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return u.Unit(3631e-9 * u.Jy) if text == "nanomaggy" else u.Unit(text)


def names_mosaic(cards: Cards) -> bool:
    """Return whether the header names a Bayer pattern."""
    keys = "BAYERPAT", "COLORTYP", "FILTER"
    return any(sorted(str(cards.get(key, "")).strip().upper()) == list("BGGR") for key in keys)


def is_rubin_alert(cards: Cards) -> bool:
    """Return whether a header is that of a stamp in Rubin's alerts, which names no projection and no band."""
    return {"CUTMINX", "CUTMINY", "CRVAL1", "CRPIX1"} <= {*cards}
