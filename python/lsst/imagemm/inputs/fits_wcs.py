"""FITS world coordinate systems as astropy evaluates them."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import astropy.coordinates
import astropy.io.fits
import astropy.wcs
import numpy as np

from ..errors import InputError
from ..geometry import Pair

_SIP_CARD = re.compile(r"[AB]P?_(ORDER|DMAX|\d+_\d+)")


class HeaderWcs:
    """A `Wcs` that astropy evaluates."""

    def __init__(self, wcs: astropy.wcs.WCS) -> None:
        self._wcs = wcs
        # Most grids need no conversion, which takes far longer than the projection.
        self._is_icrs = wcs.wcs.radesys == "ICRS" and wcs.wcs.ctype[0].startswith("RA")

    def pixel_to_sky(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """Return right ascension and declination."""
        if not self._is_icrs:
            return astropy_to_sky(self._wcs, x, y)
        ra, dec = np.radians(self._wcs.all_pix2world(x, y, 0))
        return ra, dec

    def sky_to_pixel(self, ra: np.ndarray, dec: np.ndarray) -> Pair:
        """Return x and y."""
        if not self._is_icrs:
            return self._wcs.world_to_pixel(astropy.coordinates.SkyCoord(ra, dec, unit="rad"))
        x, y = self._wcs.all_world2pix(np.degrees(ra), np.degrees(dec), 0, quiet=True)
        return x, y


def tangent_plane(ra: float, dec: float, arcseconds: float, center: float = 1.0) -> dict[str, Any]:
    """Return the header of a grid with north up and east left, about degrees at a FITS pixel ``center``."""
    header: dict[str, Any] = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "RADESYS": "ICRS"}
    header |= {"CRVAL1": float(ra), "CRVAL2": float(dec), "CRPIX1": center, "CRPIX2": center}
    return header | {"CD1_1": -arcseconds / 3600, "CD2_2": arcseconds / 3600}


def has_stray_sip(header: Mapping[str, Any]) -> bool:
    """Return whether a header has SIP cards that its projection does not ask for, as resampling leaves."""
    return "A_ORDER" in header and "-SIP" not in str(header.get("CTYPE1", "")).upper()


def parse_wcs(header: Mapping[str, Any], hdus: Any = None) -> astropy.wcs.WCS:
    """Return a header's celestial WCS. Lookup tables need the file's HDUs."""
    # Told the number of axes, astropy fails on a distortion that is given both as SIP and as PV.
    is_cube = (
        max(header.get("NAXIS", 2), header.get("WCSAXES", 2)) > 2 or "CTYPE3" in header or "CRPIX3" in header
    )
    try:
        cards = astropy.io.fits.Header(header)
        # Astropy would apply them.
        for key in {*filter(_SIP_CARD.fullmatch, cards)} if has_stray_sip(cards) else ():
            del cards[key]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", astropy.wcs.FITSFixedWarning)
            wcs = astropy.wcs.WCS(cards, hdus, naxis=2 if is_cube else None)
    except (ValueError, KeyError, MemoryError) as error:
        raise InputError(
            f"The WCS in its header is invalid: {str(error).strip().splitlines()[-1]}"
        ) from error
    if not wcs.has_celestial:
        axes = " and ".join(filter(None, wcs.wcs.ctype))
        raise InputError("Its header has no celestial WCS" + (f": its axes are {axes}." if axes else "."))
    return wcs


def astropy_to_sky(wcs: astropy.wcs.WCS, x: np.ndarray, y: np.ndarray) -> Pair:
    """Return astropy's ICRS right ascension and declination, in radians."""
    try:
        sky = wcs.pixel_to_world(x, y).icrs
    except (AttributeError, ValueError) as error:
        raise InputError(f"Its WCS cannot be carried to ICRS: {error}") from error
    return sky.ra.radian, sky.dec.radian
