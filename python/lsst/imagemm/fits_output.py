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
    return {"FILTER": to_ascii(band)} | _time_cards(inputs) | fit_cards(options) | verdict_cards(verdict)


def fit_cards(options: SolverOptions) -> dict[str, Any]:
    """Return the cards that say how a result was fitted."""
    return {"IMM_METH": options.method, "IMM_FACT": options.factor}


def verdict_cards(verdict: Verdict) -> dict[str, Any]:
    """Return the cards that say who made a result, and whether it is to be trusted."""
    warnings = enumerate(verdict.warnings[:_MOST_WARNINGS], 1)
    cards = {"CREATOR": f"ImageMM {__version__}", "IMM_OK": verdict.trusted}
    return cards | {f"IMM_WRN{n:X}": to_ascii(text) for n, text in warnings}


def image_hdu(
    name: str, pixels: Any, wcs: Any = None, unit: Any = None, power: int = 1, cards: Any = ()
) -> fits.ImageHDU:
    """Return an image as an extension, with an astropy WCS and a power of a unit if it has those."""
    header = fits.Header() if wcs is None else wcs.to_header(relax=True)
    if unit is not None:
        header["BUNIT"] = unit_text(unit**power)
    header.update(cards)
    return fits.ImageHDU(pixels, header, name=name)


def unit_text(unit: Any) -> str:
    """Return a unit as FITS spells it, or else as astropy does."""
    try:
        return unit.to_string("fits")
    except ValueError:
        return to_ascii(unit.to_string())


def result_hdus(
    result: Any,
    options: SolverOptions,
    coadd_variance: np.ndarray,
    tables: Mapping[str, Any],
    wcss: Any = (None, None),
) -> list[Any]:
    """Return the file of a `Restoration` or a `Cutout`, given the WCSs of its latent and its coadd."""

    def image(name: str, pixels: Any, power: int = 1) -> fits.ImageHDU:
        return image_hdu(name, pixels, wcss[name.startswith("COADD")], result.unit, power)

    latent = image("LATENT", result.latent)
    latent.header.update(fit_cards(options) | verdict_cards(result.verdict) | {"IMM_SIGM": options.width})
    hdus = [
        fits.PrimaryHDU(latent.data, latent.header),
        image("RESTORED", result.restored),
        image("VARIANCE", result.variance, 2),
        image("COADD", result.coadd),
        image("COADD_VARIANCE", coadd_variance, 2),
        *map(table_hdu, tables, tables.values()),
    ]
    if result.halves is not None:
        hdus += map(image, ("FIRST_HALF", "SECOND_HALF"), result.halves)
        hdus.append(image("AGREEMENT", result.agreement, 0))
    hdus.append(image("SMOOTH", result.smooth))
    if result.coadd_psf.size:
        hdus.append(image_hdu("COADD_PSF", result.coadd_psf))
    hdus += [
        image(name.upper(), own)
        for name in ("latent_error", "samples")
        if (own := getattr(result, name)) is not None
    ]
    return hdus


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
