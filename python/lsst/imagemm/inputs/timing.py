"""When a frame was taken, and for how long, from its header."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import astropy.time
import astropy.units
import numpy as np

from ..detector import Timing

_DAY = 86400.0
_JD_ZERO = 2400000.5
PLAUSIBLE = 10000, 100000
"""MJDs, from the first photographs of the sky on. Pipelines write zero where they have none."""

_DATES = {
    0.0: ("DATE-AVG", "MJD-AVG", "DATE-MID", "MJD-MID", "MJDMID", "EXPMID", "JD-AVG", "JD-MID"),
    0.5: (
        *("DATE-BEG", "MJD-BEG", "DATE-OBS", "MJD-OBS", "DATE_OBS", "DATEOBS", "MJD_OBS", "MJDOBS"),
        *("MJD-STR", "UT_DATE"),
        *("EXPSTART", "MJDSTART", "OBSMJD", "MJDATE", "MJD", "JD-OBS", "OBSJD", "JD"),
    ),
    -0.5: ("DATE-END", "MJD-END", "EXPEND"),
}
"""The cards of an exposure's middle, start and end, by the share of it that lies from them to its middle."""

_SCALES = {
    **dict.fromkeys(("", "UTC", "UT", "UT1", "GMT", "Z", "UNIVERSAL"), "utc"),
    **dict.fromkeys(("TAI", "IAT", "GPS"), "tai"),
    **dict.fromkeys(("TT", "TDT", "ET"), "tt"),
    **{name: name.lower() for name in ("TDB", "TCG", "TCB")},
}
"""Astropy's name for each ``TIMESYS`` of the FITS standard. UT1 is within a second of UTC."""

_TAI_LESS_GPS = 19.0

_PLACEHOLDER = 51544.4996
"""afw writes the epoch of its WCS where it has no date. In any time scale, that is within 40 s of this."""

_CLOCKS = "TIME-OBS", "TIME_OBS", "UTSTART", "UT-STR", "UT-START", "UTC-OBS", "UTC", "UT", "TAIHMS"


def number(cards: Mapping[str, Any], *keys: str) -> float | None:
    """Return the first of some cards that holds a finite number, even as text."""
    for key in keys:
        with contextlib.suppress(KeyError, TypeError, ValueError):
            if not isinstance(cards[key], bool) and np.isfinite(value := float(cards[key])):
                return value
    return None


def _system(cards: Mapping[str, Any]) -> str:
    """Return the first word of ``TIMESYS``, which may go on as in ``TT(TAI)``."""
    return re.split(r"[\s(]", str(cards.get("TIMESYS") or "").strip().upper().replace(".", ""))[0]


def time_scale(cards: Mapping[str, Any]) -> str | None:
    """Return astropy's name for a header's time scale; `None` for local time or an unknown one."""
    return _SCALES.get(_system(cards))


def from_header(cards: Mapping[str, Any]) -> Timing:
    """Read the usual cards. What they do not give is NaN."""
    seconds = number(cards, "XPOSURE", "EXPTIME", "EXP_TIME", "EXPOSURE", "ITIME")
    seconds = seconds if seconds is not None and seconds > 0 else np.nan
    if (scale := time_scale(cards)) is None:
        return Timing(np.nan, seconds)
    late = _TAI_LESS_GPS * (_system(cards) == "GPS")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = [(share, time) for share, keys in _DATES.items() for time in _times(cards, keys, scale)]
        found = [pair for pair in found if abs(pair[1].mjd - _PLACEHOLDER) > 40 / _DAY]
        # Midnight is often only the day, whose hour another card has.
        for share, time in sorted(found, key=lambda pair: pair[1].mjd % 1 == 0)[:1]:
            return Timing(float(time.tai.mjd + (late + share * np.nan_to_num(seconds)) / _DAY), seconds)
    return Timing(np.nan, seconds)


def _times(cards: Mapping[str, Any], keys: Sequence[str], scale: str) -> Iterator[astropy.time.Time]:
    """Yield the times that some cards give, as a date, a Julian date or a modified one."""
    for key in filter(cards.__contains__, keys):
        with contextlib.suppress(ValueError):
            if key == "UT_DATE":
                yield from _dated(_with_century(str(cards[key]).strip()), cards, scale)
            elif (days := number(cards, key)) is None:
                yield from _dated(str(cards[key]).strip(), cards if "OBS" in key else {}, scale)
            elif PLAUSIBLE[0] < (days := days - _JD_ZERO * (days > _JD_ZERO)) < PLAUSIBLE[1]:
                yield astropy.time.Time(days, format="mjd", scale=scale)


def _with_century(text: str) -> str:
    """Spell out a date such as 000127, as 2MASS writes it."""
    if not re.fullmatch(r"\d{6}", text):
        return text
    return f"{19 if text > '70' else 20}{text[:2]}-{text[2:4]}-{text[4:]}"


def _dated(text: str, clocks: Mapping[str, Any], scale: str) -> Iterator[astropy.time.Time]:
    """Yield the time of a date, whose hour may be in another card."""
    if old := re.fullmatch(r"(\d\d)/(\d\d)/(\d\d)", text):
        text = f"19{old[3]}-{old[2]}-{old[1]}"
    parts = re.fullmatch(
        r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[T ]+([\d:.]+) ?(?:Z|UTC?|([+-]\d\d):?(\d\d))?)?", text
    )
    if parts is None:
        return
    day = "-".join(parts.group(1, 2, 3))
    if not (parts[4] or "").strip("0:."):
        for key in filter(clocks.__contains__, _CLOCKS):
            own = "tai" if key == "TAIHMS" else scale
            if clock := re.search(r"\d\d?:\d\d(:[\d.]+)?", str(clocks[key])):
                yield astropy.time.Time(f"{day}T{clock[0]}", scale=own)
            elif 0 < (hours := number(clocks, key) or 0) < 24:
                yield astropy.time.Time(day, scale=own) + hours * astropy.units.h
    if parts[4]:
        zone = float(parts[5]) + float(parts[5][0] + parts[6]) / 60 if parts[5] else 0
        time = astropy.time.Time(f"{day}T{parts[4]}", scale=scale)
        yield time - zone * astropy.units.h if zone else time


def span(timing: Timing) -> tuple[astropy.time.Time, astropy.time.Time] | tuple[None, None]:
    """Return an exposure's start and end, if its date is known."""
    if not np.isfinite(timing.mjd):
        return None, None
    middle = astropy.time.Time(timing.mjd, format="mjd", scale="tai")
    half = max(np.nan_to_num(timing.seconds), 1e-3) / 2 * astropy.units.s
    return middle - half, middle + half


def from_span(begin: Any, end: Any, seconds: float | None) -> Timing:
    """Invert `span`. Any part may be missing."""
    times = [time.tai.mjd for time in (begin, end) if isinstance(time, astropy.time.Time)]
    return Timing(float(np.mean(times)) if times else np.nan, np.nan if seconds is None else float(seconds))
