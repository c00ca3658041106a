"""A band's patches, joined and written as plain FITS files that say what went into them."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import astropy.table
import astropy.time
import astropy.units
import numpy as np
from astropy.io import fits

from lsst.daf.butler import Butler

from .. import __version__
from ..comparison import figures
from ..geometry import Box
from ..inputs import handles, patch_grid
from ..limits import check_image_shape
from ..progress import with_progress
from ..verdict import Verdict, most_skipped
from .files import replacing
from .ingest import Ingested

IMAGES = {"coadd": "deepCoadd_reference", "latent": "deepCoadd_latent", "restored": "deepCoadd_restored"}
TABLES = {"points": "deepCoadd_latent_points", "light_curves": "deepCoadd_latent_light_curves"}
RUN_CARD = "IMM_RUN"
_PLANES = "NO_DATA", "SAT", "CLIPPED"
_DAY = 86400.0


def export(
    butler: Butler, band: str, directory: Path, config: Any, ingested: Sequence[Ingested], run_key: str
) -> tuple[Path, Verdict]:
    """Write a band's results from the Butler's default collections; return the picture and the verdict."""
    options, inputs = config.solver_options(), _input_table(butler, band, ingested)
    reports = [butler.get(ref)["imagemm"] for ref in _patches(butler, "imagemm_metadata", band)]
    reports = [report for report in reports if "verdict" in report]
    warnings = [line[2:] for report in reports for line in report["verdict"].splitlines()[1:]]
    # The task never saw the files that could not be ingested.
    if failures := [entry.failure for entry in ingested if entry.failure]:
        warnings = most_skipped(failures, len(ingested) - len(failures)) + warnings
    verdict, unit = Verdict(tuple(dict.fromkeys(warnings))), astropy.units.Unit(reports[0]["unit"])
    cards = {"FILTER": band, RUN_CARD: run_key, "CREATOR": f"ImageMM {__version__}"} | _time_cards(inputs)
    cards |= {"IMM_METH": options.method, "IMM_FACT": options.factor, "IMM_OK": verdict.trusted}
    cards |= {f"IMM_WRN{n:X}": _ascii(text) for n, text in enumerate(verdict.warnings[:15], 1)}
    settings = [(key, _ascii(repr(value))) for key, value in config.toDict().items() if key != "connections"]
    provenance = {"INPUTS": inputs, "SETTINGS": astropy.table.Table(rows=settings, names=("field", "value"))}

    def write(name: str, hdus: list[Any]) -> None:
        hdus[0].header.update(cards)
        # A table's file holds no other, so that every reader opens the right one.
        more = map(_table_hdu, provenance, provenance.values()) if name in IMAGES else ()
        with replacing(directory / f"{name}_{band}.fits") as path:
            fits.HDUList([*hdus, *more]).writeto(path)

    images = {}
    for name in with_progress(IMAGES, len(IMAGES), "Writing"):
        images[name], mask, header = _joined(butler, name, band, 1 if name == "coadd" else options.factor)
        own = {"BUNIT": _fits_unit(unit)} | ({} if name == "coadd" else {"IMM_SIGM": options.width})
        variance_cards = {"BUNIT": _fits_unit(unit**2)}
        planes = {f"HIERARCH MP_{plane}": bit for bit, plane in enumerate(_PLANES)}
        write(
            name,
            [
                fits.PrimaryHDU(images[name].image, fits.Header(header | own)),
                fits.ImageHDU(images[name].variance, fits.Header(header | variance_cards), name="VARIANCE"),
                fits.ImageHDU(mask, fits.Header(header | planes), name="MASK"),
            ],
        )
    for name, dataset_type in TABLES.items():
        if options.fits_points:
            parts = [butler.get(ref) for ref in _patches(butler, dataset_type, band)]
            write(
                name,
                [
                    fits.PrimaryHDU(),
                    _table_hdu(name.upper(), astropy.table.vstack(parts, metadata_conflicts="silent")),
                ],
            )
        else:
            # An earlier run's table would pass for this one's.
            (directory / f"{name}_{band}.fits").unlink(missing_ok=True)
    with replacing(picture := directory / f"comparison_{band}.png") as path:
        figures.side_by_side(images).savefig(path, dpi=120)
    return picture, verdict


def _patches(butler: Butler, dataset_type: str, band: str) -> list[Any]:
    return butler.query_datasets(dataset_type, band=band, limit=None, order_by="patch", explain=False)


def _ascii(text: str) -> str:
    """Escape what a FITS file cannot hold."""
    return re.sub(r"[^ -~]", lambda found: found[0].encode("unicode_escape").decode(), text)


def _fits_unit(unit: Any) -> str:
    return unit.to_string("fits")


def _table_hdu(name: str, table: astropy.table.Table) -> fits.BinTableHDU:
    table.meta = {key: value for key, value in table.meta.items() if key in ("IMM_VERS", "TIMESYS")}
    hdu = fits.table_to_hdu(table)
    hdu.name = name
    return hdu


def _joined(
    butler: Butler, name: str, band: str, factor: int
) -> tuple[handles.PatchImage, np.ndarray, dict[str, Any]]:
    """Return an image of all patches, its mask and its WCS."""
    patches = {
        ref.dataId: butler.get(ref) for ref in butler.query_datasets(patch_grid.DATASET_TYPE, limit=None)
    }
    box = patch_grid.whole_box(patches.values()).scaled(factor)
    check_image_shape(box.shape, f"The joined {name} (its patches are in the repository)")
    image, variance = np.zeros(box.shape, np.float32), np.full(box.shape, np.inf, np.float32)
    mask = np.ones(box.shape, np.uint8)
    for data_id, stored in patches.items():
        if ref := butler.find_dataset(IMAGES[name], data_id, band=band):
            inner = Box(*stored["inner"]).scaled(factor)
            with handles.open_image(butler.getDeferred(ref), "CellCoadd") as source:
                pixels, part = source.read(inner), inner.within(box)
            image[part], variance[part] = pixels.image, pixels.variance
            mask[part] = sum(
                pixels.select([plane]).view(np.uint8) << bit for bit, plane in enumerate(_PLANES)
            )
    grid = patch_grid.from_dict(stored)._replace(box=box)
    return handles.PatchImage(image, variance, grid, factor), mask, _refined_header(stored["wcs"], factor)


def _input_table(butler: Butler, band: str, ingested: Sequence[Ingested]) -> astropy.table.Table:
    """Return a row for each of a band's inputs, and for each file that could not be read."""
    outcomes: dict[tuple[int, int], Any] = {}
    for ref in _patches(butler, "deepCoadd_latent_visits", band):
        for row in butler.get(ref):
            if row["used"] or (row["visit"], row["detector"]) not in outcomes:
                outcomes[row["visit"], row["detector"]] = row
    rows: list[tuple[Any, ...]] = []
    for name, visit, detector, failure in ingested:
        if failure:
            rows.append((_ascii(name), visit, detector, False, _ascii(failure), np.nan, np.nan))
        elif (row := outcomes.get((visit, detector))) is not None:
            reason, times = (
                _ascii(str(row["reason"]).strip()),
                (np.ma.filled(row[key], np.nan) for key in ("mjd", "exposure_time")),
            )
            rows.append((_ascii(name), visit, detector, bool(row["used"]), reason, *map(float, times)))
    names = "name", "visit", "detector", "used", "reason", "mjd", "exposure_time"
    return astropy.table.Table(rows=rows, names=names, units={"mjd": "d", "exposure_time": "s"})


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


def _refined_header(header: Mapping[str, Any], factor: int) -> dict[str, Any]:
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
