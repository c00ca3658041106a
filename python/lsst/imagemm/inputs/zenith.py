"""Where the zenith was during an exposure. The air refracts a blue source towards it."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..geometry import Box, Wcs, unit_vectors
from .timing import from_header, number

type Zenith = tuple[float, float]

_SITE = (
    ("OBSGEO-L", "OBS-LONG", "SITELONG", "LONGITUD", "OBSLON", "LONG-OBS"),
    ("OBSGEO-B", "OBS-LAT", "SITELAT", "LATITUDE", "OBSLAT", "LAT-OBS"),
)
_WESTWARD = "CTIO", "KPNO", "DECam"
"""These count their longitude westward, and so do some others."""

_SAME_HOUR = np.cos(np.radians(7.5))
_LOWEST = 0.1
"""The cosine of the largest zenith distance at which anybody observes."""


def above(longitude: float, latitude: float, mjd: float) -> Zenith | None:
    """Return the zenith of a place, given in degrees east and north. Precession is too small to matter."""
    rotation = 2 * np.pi * (0.7790572732640 + 1.00273781191135448 * (mjd - 51544.5))
    zenith = float((rotation + np.radians(longitude)) % (2 * np.pi)), float(np.radians(latitude))
    return zenith if np.isfinite(zenith).all() else None


def from_cards(
    cards: Mapping[str, Any], wcs: Wcs | None, box: Box, mjd: float | None = None
) -> Zenith | None:
    """Read the parallactic angle, or else the site and the time, and check them against the airmass."""
    if wcs is None:
        return None
    ra, dec = (float(axis[0]) for axis in wcs.pixel_to_sky(*np.transpose([box.center])))
    airmass = number(cards, "AIRMASS", "BORE-AIRMASS", "AMSTART", "SECZ")

    def is_possible(zenith: Zenith) -> bool:
        cosine = unit_vectors(*np.array(zenith)) @ unit_vectors(*np.array([ra, dec]))
        return cosine > _LOWEST and not (airmass and abs(cosine * airmass - 1) > 0.1)

    when = from_header(cards).mjd if mjd is None else mjd
    for readings in _readings(cards, ra, dec, airmass, when):
        # Half of all guesses between two would put the zenith on the wrong side.
        if len(possible := [*filter(is_possible, filter(None, readings))]) == 1:
            return possible[0]
    return None


def _readings(
    cards: Mapping[str, Any], ra: float, dec: float, airmass: float | None, mjd: float
) -> Iterator[list[Zenith | None]]:
    """Yield, for each kind of card, the zeniths that it may mean."""
    import astropy.coordinates

    distance = number(cards, "ZD", "ZENITH", "ZENDIST")
    if distance is None and airmass and airmass >= 1:
        distance = np.degrees(np.arccos(1 / airmass))
    angle = number(cards, "PARANG", "PARANGLE", "PARALLAC", "PARAANG", "PAR_ANG")
    if angle is not None and distance:
        moved = astropy.coordinates.offset_by(ra, dec, np.radians(angle), np.radians(distance))
        yield [(float(moved[0].radian), float(moved[1].radian))]
    x, y, z = (number(cards, f"OBSGEO-{axis}") for axis in "XYZ")
    if x is not None and y is not None and z is not None:
        yield [above(np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y))), mjd)]
    longitude, latitude = (next((cards[key] for key in keys if cards.get(key)), None) for keys in _SITE)
    with contextlib.suppress(TypeError, ValueError):
        north = astropy.coordinates.Angle(latitude, "deg").degree
        east = astropy.coordinates.Angle(longitude, "deg").degree
        sites = {sign: above(sign * east, north, mjd) for sign in (1, -1)}
        if "OBSGEO-L" in cards or not 0 < east < 180:
            yield [sites[1]]
        elif cards.get("OBSERVAT") in _WESTWARD or cards.get("INSTRUME") in _WESTWARD:
            yield [sites[-1]]
        yield [*sites.values()]
        # Only in sexagesimal is an hour angle's unit plain.
        if ":" in (hours := str(cards.get("HA"))):
            overhead = ra + astropy.coordinates.Angle(hours, "hourangle").radian
            yield [site for site in sites.values() if site and np.cos(site[0] - overhead) > _SAME_HOUR]
