"""The cards and tables of the plain FITS files that ImageMM writes."""

import re
from collections.abc import Mapping
from typing import Any

import astropy.table
import astropy.time
import numpy as np
from astropy.io import fits

from . import __version__
from .options import SolverOptions
from .verdict import Verdict

_DAY = 86400.0
_MOST_WARNINGS = 15


def run_cards(
    band: str, options: SolverOptions, verdict: Verdict, inputs: astropy.table.Table
) -> dict[str, Any]:
    """Return the cards that describe a run, given its table of inputs."""
    cards = {"FILTER": to_ascii(band), "CREATOR": f"ImageMM {__version__}"} | _time_cards(inputs)
    cards |= {"IMM_METH": options.method, "IMM_FACT": options.factor, "IMM_OK": verdict.trusted}
    return cards | {
        f"IMM_WRN{n:X}": to_ascii(text) for n, text in enumerate(verdict.warnings[:_MOST_WARNINGS], 1)
    }


def to_ascii(text: str) -> str:
    """Escape what a FITS file cannot hold."""
    return re.sub(r"[^ -~]", lambda found: found[0].encode("unicode_escape").decode(), text)


def table_hdu(name: str, table: astropy.table.Table) -> fits.BinTableHDU:
    """Return a table as an extension."""
    table = table.copy(copy_data=False)
    table.meta = {key: value for key, value in table.meta.items() if key in ("IMM_VERS", "TIMESYS")}
    for column in [column for column in table.colnames if table[column].dtype.kind == "U"]:
        table.replace_column(column, np.array([to_ascii(text) for text in table[column]], str))
    hdu = fits.table_to_hdu(table)
    hdu.name = name
    return hdu


def _time_cards(inputs: astropy.table.Table) -> dict[str, Any]:
    """Return the dates and the total exposure time of the visits used, as far as they are known."""
    used = inputs[inputs["used"]]
    used = used[np.unique(used["visit"], return_index=True)[1]]
    dates, seconds = np.array(used["mjd"]), np.array(used["exposure_time"])
    cards: dict[str, Any] = {"NCOMBINE": len(used)}
    if np.isfinite(seconds).all():
        cards["TEXPTIME"] = float(seconds.sum())
    if np.isfinite(dates).any():
        half = np.nan_to_num(seconds) / 2 / _DAY
        times = {"BEG": np.nanmin(dates - half), "AVG": np.nanmean(dates), "END": np.nanmax(dates + half)}
        for key, mjd in times.items():
            cards |= {
                f"MJD-{key}": float(mjd),
                f"DATE-{key}": astropy.time.Time(mjd, format="mjd", scale="tai").isot,
            }
        cards["TIMESYS"] = "TAI"
    return cards


def refined_header(header: Mapping[str, Any], factor: int) -> dict[str, Any]:
    """Return the FITS WCS of pixels ``factor`` times finer."""
    refined = dict(header)
    for key, value in header.items():
        if key.startswith("CRPIX"):
            refined[key] = (value - 0.5) * factor + 0.5
        elif key.startswith("CD"):
            refined[key] = value / factor
        elif sip := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", key):
            refined[key] = value * factor ** (1.0 - int(sip[1]) - int(sip[2]))
    return refined
