"""A band's patches, joined and written as plain FITS files that say what went into them."""

import contextlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import astropy.table
import astropy.time
import astropy.units
import numpy as np
from astropy.io import fits

from lsst.daf.butler import Butler

from ..comparison import colour, figures
from ..core.operators.kernels import pad_to_square
from ..files import replacing
from ..fits_output import refined_header, run_cards, table_hdu, to_ascii
from ..geometry import Box
from ..inputs import handles, patch_grid
from ..inputs.dataset_files import file_of
from ..limits import check_image_shape
from ..options import SolverOptions
from ..progress import with_progress
from ..tasks.exposures import latest_label, notes_of
from ..verdict import NO_DATA, Verdict, most_skipped, mostly_empty
from .ingest import Ingested
from .job import (
    COADD_PSF,
    COLOUR_PICTURE,
    ERROR,
    HALVES,
    IMAGES,
    MODELS,
    RUN_CARD,
    SAMPLES,
    SMOOTH,
    TABLES,
    made_by,
)

_PLANES = "NO_DATA", "SAT", "CLIPPED"


def export(
    butler: Butler, band: str, directory: Path, config: Any, ingested: Sequence[Ingested], run_key: str
) -> tuple[Path, Verdict]:
    """Write a band's results from the Butler's default collections; return the picture and the verdict."""
    # No file takes its place before all are written, so a full disk leaves no mix of two runs.
    with contextlib.ExitStack() as files:
        return _export(butler, band, directory, config, ingested, run_key, files)


def _export(
    butler: Butler,
    band: str,
    directory: Path,
    config: Any,
    ingested: Sequence[Ingested],
    run_key: str,
    files: contextlib.ExitStack,
) -> tuple[Path, Verdict]:
    options, inputs = config.solver_options(), _input_table(butler, band, ingested)
    label = latest_label(butler)
    reports = [
        notes_of(butler.get(f"{label}_metadata", ref.dataId), label, band)
        for ref in _patches(butler, IMAGES["latent"], band)
    ]
    warnings = [line[2:] for report in reports for line in report["verdict"].splitlines()[1:]]
    if len(reports) > 1:
        # A corner's patch may be nearly empty, in a result that is not.
        warnings = [warning for warning in warnings if NO_DATA not in warning]
        warnings += mostly_empty(_joined(butler, "coadd", band, 1)[0].variance)
    # The task never saw the files that could not be ingested.
    if failures := [entry.failure for entry in ingested if entry.failure and not entry.is_copy]:
        warnings = most_skipped(failures, len(ingested) - len(failures)) + warnings
    verdict, unit = Verdict(tuple(dict.fromkeys(warnings))), astropy.units.Unit(reports[0]["unit"])
    cards = run_cards(band, options, verdict, inputs) | {RUN_CARD: run_key}
    settings = [
        (key, to_ascii(repr(value))) for key, value in config.toDict().items() if key != "connections"
    ]
    provenance = {"INPUTS": inputs, "SETTINGS": astropy.table.Table(rows=settings, names=("field", "value"))}

    def write(name: str, hdus: list[Any]) -> None:
        hdus[0].header.update(cards)
        # A table's file holds no other, so that every reader opens the right one.
        more = map(table_hdu, provenance, provenance.values()) if name not in TABLES else ()
        fits.HDUList([*hdus, *more]).writeto(
            files.enter_context(replacing(directory / f"{name}_{band}.fits"))
        )

    images = {}
    names = IMAGES | (HALVES if config.halves else {})
    names |= SMOOTH if config.write_smooth and options.fits_points else {}
    names |= ERROR if options.samples else {}
    for name in with_progress(names, len(names), "Writing"):
        joined, mask, header = _joined(butler, name, band, 1 if name == "coadd" else options.factor)
        own = {"BUNIT": _fits_unit(unit)} | ({} if name == "coadd" else {"IMM_SIGM": options.width})
        variance_cards = {"BUNIT": _fits_unit(unit**2)}
        planes = {f"HIERARCH MP_{plane}": bit for bit, plane in enumerate(_PLANES)}
        write(
            name,
            [
                fits.PrimaryHDU(joined.image, fits.Header(header | own)),
                fits.ImageHDU(joined.variance, fits.Header(header | variance_cards), name="VARIANCE"),
                fits.ImageHDU(mask, fits.Header(header | planes), name="MASK"),
            ],
        )
        # Only what the picture shows is kept.
        if name == "coadd":
            coadd_variance = joined.variance
        if name not in SMOOTH:
            images[name] = joined.image
        del joined
    write(COADD_PSF, [fits.PrimaryHDU(_coadd_psf(butler, band))])
    models = MODELS if config.write_models else {}
    for name in models:
        write(name, _model_hdus(butler, band, inputs, _fits_unit(unit)))
    samples = SAMPLES if options.samples and config.write_samples else {}
    for name in samples:
        write(name, [_sample_hdu(butler, band, options, _fits_unit(unit))])
    tables = TABLES if options.fits_points else {}
    for name, dataset_type in tables.items():
        parts = [butler.get(ref) for ref in _patches(butler, dataset_type, band)]
        write(
            name,
            [fits.PrimaryHDU(), table_hdu(name, astropy.table.vstack(parts, metadata_conflicts="silent"))],
        )
    shown = {name: images[name] for name in IMAGES}
    halves = [images[name] for name in HALVES if name in images]
    picture = directory / f"comparison_{band}.png"
    figures.side_by_side(shown, coadd_variance, halves, error=images.get("error")).savefig(
        files.enter_context(replacing(picture)), dpi=120, pil_kwargs={"compress_level": 1}
    )
    # An earlier run's files would pass for this one's.
    for name in (HALVES | TABLES | SMOOTH | MODELS | ERROR | SAMPLES).keys() - {
        *names,
        *tables,
        *models,
        *samples,
    }:
        path = directory / f"{name}_{band}.fits"
        if name not in ERROR | SAMPLES or (path.exists() and made_by(path)):
            path.unlink(missing_ok=True)
    return picture, verdict


def export_colour(butler: Butler, bands: Sequence[str], directory: Path, factor: int) -> None:
    """Write the colour picture of some bands, if they are several."""
    if len(bands) > 1:
        coadds = {band: _joined(butler, "coadd", band, 1)[0] for band in bands}
        shown = {
            "coadd": {band: coadd.image for band, coadd in coadds.items()},
            "latent": {band: _joined(butler, "latent", band, factor)[0].image for band in bands},
        }
        with replacing(directory / COLOUR_PICTURE) as partial:
            colour.side_by_side(shown, {band: coadd.variance for band, coadd in coadds.items()}, 7).savefig(
                partial, dpi=120
            )


def _patches(butler: Butler, dataset_type: str, band: str) -> list[Any]:
    return butler.query_datasets(dataset_type, band=band, limit=None, order_by="patch", explain=False)


def _fits_unit(unit: Any) -> str:
    return unit.to_string("fits")


def _grids(butler: Butler) -> dict[Any, dict[str, Any]]:
    return {ref.dataId: butler.get(ref) for ref in butler.query_datasets(patch_grid.DATASET_TYPE, limit=None)}


def _coadd_psf(butler: Butler, band: str) -> np.ndarray:
    """Return the coadd's PSF in the middle of the field, or as near to it as a patch has data."""
    patches = _grids(butler)
    center = patch_grid.whole_box(patches.values()).center
    places = {}
    for data_id, stored in patches.items():
        if ref := butler.find_dataset(IMAGES["coadd"], data_id, band=band):
            inner = Box(*stored["inner"])
            places[ref] = np.clip(center, inner[:2], np.subtract(inner[2:], 1))
    ref = min(places, key=lambda ref: math.dist(places[ref], center))
    x, y = places[ref]
    return butler.get(ref.makeComponentRef("psf")).compute_kernel_image(x=x, y=y).array


def _model_hdus(butler: Butler, band: str, inputs: astropy.table.Table, unit: str) -> list[Any]:
    """Return an image for each input that was used, and a table of their corrected PSFs."""
    patches = list(_grids(butler).values())
    box = patch_grid.whole_box(patches)
    images: dict[tuple[int, int], np.ndarray] = {}
    psfs = []
    for table in map(butler.get, _patches(butler, MODELS["models"], band)):
        x0, y0 = int(table["x0"][0]), int(table["y0"][0])
        height, width = table["image"].shape[1:]
        for row in table:
            key = int(row["visit"]), int(row["detector"])
            image = images.setdefault(key, np.full(box.shape, np.nan, np.float32))
            image[Box(x0, y0, x0 + width, y0 + height).within(box)] = np.ma.filled(row["image"], np.nan)
            places = row["psf_place"] - box[:2]
            psfs += [(*key, *place, psf) for place, psf in zip(places, row["psf"], strict=True) if psf.any()]
    hdus: list[Any] = [fits.PrimaryHDU()]
    for number, row in enumerate(inputs):
        if row["used"] and (key := (row["visit"], row["detector"])) in images:
            cards = refined_header(patches[0]["wcs"], 1) | {
                "BUNIT": unit,
                "VISIT": key[0],
                "DETECTOR": key[1],
            }
            hdus.append(fits.ImageHDU(images[key], fits.Header(cards), name=f"MODEL_{number}"))
    *columns, stamps = zip(*psfs, strict=True)
    table = astropy.table.Table(
        [*columns, pad_to_square(stamps)], names=("visit", "detector", "x", "y", "psf")
    )
    return [*hdus, table_hdu("psfs", table)]


def _sample_hdu(butler: Butler, band: str, options: SolverOptions, unit: str) -> fits.PrimaryHDU:
    """Return the samples of all patches as one cube."""
    patches = list(_grids(butler).values())
    box = patch_grid.whole_box(patches).scaled(options.factor)
    cube = np.zeros((options.samples, *box.shape), np.float32)
    for table in map(butler.get, _patches(butler, SAMPLES["samples"], band)):
        x0, y0 = int(table["x0"][0]), int(table["y0"][0])
        height, width = table["image"].shape[1:]
        cube[:, *Box(x0, y0, x0 + width, y0 + height).within(box)] = table["image"]
    cards = refined_header(patches[0]["wcs"], options.factor) | {"BUNIT": unit, "IMM_SIGM": options.width}
    return fits.PrimaryHDU(cube, fits.Header(cards))


def _joined(
    butler: Butler, name: str, band: str, factor: int
) -> tuple[handles.PatchImage, np.ndarray, dict[str, Any]]:
    """Return an image of all patches, its mask and its WCS."""
    patches = _grids(butler)
    box = patch_grid.whole_box(patches.values()).scaled(factor)
    check_image_shape(box.shape, f"The joined {name} (its patches are in the repository)")
    image, variance = np.zeros(box.shape, np.float32), np.full(box.shape, np.inf, np.float32)
    mask = np.ones(box.shape, np.uint8)
    for data_id, stored in patches.items():
        if ref := butler.find_dataset((IMAGES | HALVES | SMOOTH | ERROR)[name], data_id, band=band):
            inner = Box(*stored["inner"]).scaled(factor)
            handle = butler.getDeferred(ref)
            with handles.open_image(handle, file_of(handle), "CellCoadd") as source:
                pixels, part = source.read(inner), inner.within(box)
            image[part], variance[part] = pixels.image, pixels.variance
            mask[part] = sum(
                pixels.select([plane]).view(np.uint8) << bit for bit, plane in enumerate(_PLANES)
            )
    grid = patch_grid.from_dict(stored)._replace(box=box)
    return handles.PatchImage(image, variance, grid, factor), mask, refined_header(stored["wcs"], factor)


def _input_table(butler: Butler, band: str, ingested: Sequence[Ingested]) -> astropy.table.Table:
    """Return a row for each of a band's inputs, and for each file that could not be read."""
    outcomes: dict[tuple[int, int], Any] = {}
    for ref in _patches(butler, "deepCoadd_latent_visits", band):
        for row in butler.get(ref):
            if row["used"] or (row["visit"], row["detector"]) not in outcomes:
                outcomes[row["visit"], row["detector"]] = row
    rows: list[tuple[Any, ...]] = []
    for name, visit, detector, failure, _ in ingested:
        if failure:
            rows.append((to_ascii(name), visit, detector, False, to_ascii(failure), np.nan, np.nan))
        elif (row := outcomes.get((visit, detector))) is not None:
            reason, times = (
                to_ascii(str(row["reason"]).strip()),
                (np.ma.filled(row[key], np.nan) for key in ("mjd", "exposure_time")),
            )
            rows.append((to_ascii(name), visit, detector, bool(row["used"]), reason, *map(float, times)))
    names = "name", "visit", "detector", "used", "reason", "mjd", "exposure_time"
    return astropy.table.Table(rows=rows, names=names, units={"mjd": "d", "exposure_time": "s"})
