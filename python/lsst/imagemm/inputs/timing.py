"""When a frame was taken, and for how long, from its header."""

import contextlib
import re
import warnings
from collections.abc import Mapping
from typing import Any

import astropy.time
import astropy.units
import numpy as np

from ..detector import Timing

_DAY = 86400.0


def number(cards: Mapping[str, Any], *keys: str) -> float | None:
    """Return the first of some cards that holds a finite number, even as text."""
    for key in keys:
        with contextlib.suppress(KeyError, TypeError, ValueError):
            if not isinstance(cards[key], bool) and np.isfinite(value := float(cards[key])):
                return value
    return None


def from_header(cards: Mapping[str, Any]) -> Timing:
    """Read the standard cards. What they do not give is NaN."""
    seconds = number(cards, "XPOSURE", "EXPTIME", "EXP_TIME", "ITIME")
    seconds = seconds if seconds is not None and seconds > 0 else np.nan
    scale = str(cards.get("TIMESYS", "UTC")).strip().lower()
    scale = scale if scale in ("tai", "tt", "tdb") else "utc"
    for suffix in ("AVG", "BEG", "OBS"):
        with contextlib.suppress(ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if (time := _time(cards, suffix, scale)) is not None:
                return Timing(
                    float(time.tai.mjd + (suffix != "AVG") * np.nan_to_num(seconds) / 2 / _DAY), seconds
                )
    return Timing(np.nan, seconds)


def _time(cards: Mapping[str, Any], suffix: str, scale: str) -> astropy.time.Time | None:
    date = str(cards.get(f"DATE-{suffix}", "")).strip().removesuffix("Z")
    # afw writes the epoch of its WCS here.
    if date.startswith("2000-01-01T11:58:5"):
        return None
    if re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:.]+", date):
        return astropy.time.Time(date, scale=scale)
    if (mjd := number(cards, f"MJD-{suffix}")) is not None:
        return astropy.time.Time(mjd, format="mjd", scale=scale)
    clock = next(
        (cards[key] for key in ("TIME-OBS", "UTSTART", "UTC-OBS", "UT", "TAIHMS") if key in cards), ""
    )
    if re.fullmatch(r"\d{4}-\d\d-\d\d", date) and ":" in str(clock):
        return astropy.time.Time(f"{date}T{clock.strip()}", scale=scale)
    return None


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
