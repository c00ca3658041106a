"""Opening a stored result, of this release or of any earlier one."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import astropy.table
import astropy.units
import numpy as np

from .arrays import Restoration
from .core.model.points import CURVE, TABLE, Points, draw
from .core.operators.kernels import gaussian
from .cutouts.colour import ColourCutout
from .cutouts.result import Cutout
from .errors import InputError
from .inputs.fits import open_fits
from .inputs.fits_wcs import parse_wcs
from .options import SolverOptions
from .verdict import Verdict

__all__ = ["read_result"]

type Extensions = Mapping[str, Any]
"""One band's HDUs, by their names in a cutout's file."""

_FILES: dict[str, dict[int | str, str]] = {
    "latent": {0: "LATENT"},
    "restored": {0: "RESTORED", "VARIANCE": "VARIANCE", "INPUTS": "VISITS"},
    "coadd": {0: "COADD", "VARIANCE": "COADD_VARIANCE"},
    "points": {1: "POINTS"},
    "light_curves": {1: "LIGHT_CURVES"},
    "smooth": {0: "SMOOTH"},
    "psf_coadd": {0: "COADD_PSF"},
    "first_half": {0: "FIRST_HALF"},
    "second_half": {0: "SECOND_HALF"},
    "error": {0: "LATENT_ERROR"},
    "samples": {0: "SAMPLES"},
}
"""Which HDUs of each file of ``imagemm run`` are which of those."""

_NEEDED = "LATENT", "RESTORED", "VARIANCE", "COADD", "COADD_VARIANCE"
_NO_ROWS = {
    "POINTS": [("id", int), ("ra", float), ("dec", float), *TABLE.descr[:5]],
    "LIGHT_CURVES": [("id", int), ("visit", int), ("mjd", float), *CURVE.descr],
    "VISITS": [("visit", int), ("detector", int), ("used", bool), ("mjd", float), ("exposure_time", float)],
}
"""The columns of the tables that a result may lack."""


def read_result(path: str | os.PathLike[str], band: str | None = None) -> Cutout | ColourCutout | Restoration:
    """Open the file of a cutout or of a `Restoration`, or the folder that ``imagemm run`` wrote.

    The result can ``plot``, ``subtract`` and ``write``. It has no model of the visits that it was fitted to.

    Parameters
    ----------
    path
        The file or the folder.
    band
        The one band to open. Without it, several bands come as a `ColourCutout`.

    Returns
    -------
    result
        A `Restoration` for the file of one, and otherwise a `Cutout` for each band.

    Raises
    ------
    InputError
        If there is no such result or band, or if a file is damaged.
    """
    path = Path(path)
    if path.is_dir():
        names = sorted(file.stem.removeprefix("latent_") for file in path.glob("latent_*.fits"))
        bands = {name: _in_folder(path, name) for name in names if band in (None, name)}
    else:
        names = list(bands := _in_file(path))
        bands = {name: own for name, own in bands.items() if band in (None, name)}
    if not names:
        raise InputError(f"{path} holds no result of ImageMM: it has no latent.")
    if not bands:
        raise InputError(f"{path} has no band {band!r}; its bands are {', '.join(names)}.")
    for own in bands.values():
        if missing := [name.lower() for name in _NEEDED if name not in own]:
            raise InputError(f"{path} is not a whole result of ImageMM: it lacks its {missing[0]}.")
    if "FRAMES" in (first := next(iter(bands.values()))):
        return _restoration(first)
    cutouts = {name: _cutout(own, name) for name, own in bands.items()}
    return ColourCutout(cutouts, ()) if len(cutouts) > 1 else next(iter(cutouts.values()))


def _loaded(path: Path) -> list[Any]:
    with open_fits(path) as hdus:
        for hdu in hdus:
            _ = hdu.data
        return list(hdus)


def _in_file(path: Path) -> dict[str, Extensions]:
    primary, *others = _loaded(path)
    if "IMM_RUN" in primary.header:
        raise InputError(f"{path} is one of the files of imagemm run. Name their folder, {path.parent}.")
    if "IMM_SIGM" in primary.header:
        return {primary.header.get("FILTER", ""): {"LATENT": primary} | {hdu.name: hdu for hdu in others}}
    bands: dict[str, dict[str, Any]] = {}
    for hdu in others if "BANDS" in primary.header else ():
        band = hdu.header["FILTER"]
        bands.setdefault(band, {})[hdu.header["EXTNAME"][: -len(band) - 1].upper()] = hdu
    return dict(bands)


def _in_folder(folder: Path, band: str) -> Extensions:
    found: dict[str, Any] = {}
    for name, parts in _FILES.items():
        if (path := folder / f"{name}_{band}.fits").exists():
            hdus = _loaded(path)
            run = hdus[0].header.get("IMM_RUN")
            # A user's own file, or one that an earlier run left, may have such a name.
            if run is not None and (
                name == "latent" or ("LATENT" in found and run == found["LATENT"].header["IMM_RUN"])
            ):
                places = dict(enumerate(hdus)) | {hdu.name: hdu for hdu in hdus}
                found |= {own: places[key] for key, own in parts.items() if key in places}
    return found


def _pixels(hdus: Extensions, name: str) -> Any:
    if name not in hdus or (data := hdus[name].data) is None:
        return None
    return data.astype(data.dtype.newbyteorder("="))


def _table(hdus: Extensions, name: str) -> astropy.table.Table:
    if name not in hdus:
        return astropy.table.Table(np.zeros(0, _NO_ROWS[name]))
    table = astropy.table.Table.read(hdus[name], mask_invalid=False, unit_parse_strict="silent")
    table.convert_bytestring_to_unicode()
    for column in table.itercols():
        table.replace_column(column.name, column.astype(column.dtype.newbyteorder("=")))
    return table


def _common(hdus: Extensions) -> dict[str, Any]:
    """Return the fields that a `Cutout` and a `Restoration` both have."""
    cards = hdus["LATENT"].header
    names = "latent", "restored", "variance", "coadd", "smooth", "coadd_psf", "samples", "latent_error"
    fields = {name: image for name in names if (image := _pixels(hdus, name.upper())) is not None}
    factor = len(fields["latent"]) // len(fields["coadd"])
    options = SolverOptions(
        method=cards.get("IMM_METH", "accelerated"), factor=factor, sigma=cards["IMM_SIGM"]
    )
    points = _table(hdus, "POINTS")
    if "smooth" not in fields:
        drawn = Points.at(np.column_stack([points["x"], points["y"]]), 0, flux=np.nan_to_num(points["flux"]))
        fields["smooth"] = (
            fields["latent"] - draw(drawn, fields["coadd"].shape, factor, options.width)
        ).clip(0)
    halves = [_pixels(hdus, name) for name in ("FIRST_HALF", "SECOND_HALF") if name in hdus]
    return fields | {
        "points": points,
        "halves": tuple(halves) or None,
        "verdict": Verdict(tuple(text for key, text in cards.items() if key.startswith("IMM_WRN"))),
        "unit": astropy.units.Unit(cards["BUNIT"]) if "BUNIT" in cards else None,
        "_options": options,
    }


def _cutout(hdus: Extensions, band: str) -> Cutout:
    wcs, coadd_wcs = (parse_wcs(hdus[name].header) for name in ("LATENT", "COADD"))
    return Cutout(
        **_common(hdus),
        wcs=wcs,
        coadd_variance=_pixels(hdus, "COADD_VARIANCE"),
        coadd_wcs=coadd_wcs,
        light_curves=_table(hdus, "LIGHT_CURVES"),
        visits=_table(hdus, "VISITS"),
        band=band,
    )


def _restoration(hdus: Extensions) -> Restoration:
    fields = _common(hdus)
    cards = hdus["LATENT"].header
    frames = _table(hdus, "FRAMES").as_array()
    curves = _table(hdus, "LIGHT_CURVES")["flux", "flux_err"].as_array().astype(CURVE)
    return Restoration(
        **fields,
        rejected=_pixels(hdus, "REJECTED") > 0,
        psf=gaussian(cards["IMM_SIGM"]),
        iterations=cards["IMM_ITER"],
        converged=cards["IMM_CONV"],
        objective=_pixels(hdus, "OBJECTIVE"),
        frames=frames,
        light_curves=curves.reshape(len(fields["points"]), len(frames)),
    )
