"""``imagemm run``: from files to files, through a repository of its own."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import astropy.io.fits
import astropy.table
import numpy as np

from lsst.daf.butler import Butler, CollectionType
from lsst.pipe.base import Pipeline

from ..comparison import figures
from ..errors import InputError
from ..inputs import handles, patch_grid
from ..inputs.fits import open_fits
from ..limits import check_image_shape
from ..registration.geometry import Box
from .execution import execute
from .files import refuse_existing, replacing, resource_dir
from .grids import GridRequest
from .ingest import ingest, open_repository
from .sources import Source, digest

RESULTS = "imagemm/results"
_EXPORTS = {"coadd": "deepCoadd_reference", "latent": "deepCoadd_latent", "restored": "deepCoadd_restored"}
_TABLES = {"points": "deepCoadd_latent_points", "light_curves": "deepCoadd_latent_light_curves"}
_RECIPE = 2
"""Raised when the same inputs and settings give another result, so that an older one is not taken for it."""

_RUN_CARD = "IMM_RUN"


def run(
    sources: Sequence[Source],
    directory: Path,
    request: GridRequest,
    settings: Mapping[str, Any],
    cores: int,
    overwrite: bool,
) -> list[Path]:
    """Ingest, restore and export; return the pictures. Work that an earlier call finished is kept."""
    pipeline = Pipeline.from_uri(resource_dir() / "pipelines" / "native.yaml")
    for key, value in settings.items():
        pipeline.addConfigOverride("imagemm", key, value)
    config: Any = pipeline.to_graph().tasks["imagemm"].config
    # Collections are named by what went into them, so a repeat finds its own work and no other's.
    inputs_key = digest(_RECIPE, sorted(source.fingerprint for source in sources), *vars(request).values())[
        :12
    ]
    run_key = digest(inputs_key, sorted(settings.items()))[:12]
    if not overwrite:
        pattern = [f"{name}_*.fits" for name in _EXPORTS | _TABLES]
        refuse_existing(
            path for glob in pattern for path in directory.glob(glob) if _made_by(path) != run_key
        )
        ours = {path.stem.removeprefix("coadd_") for path in directory.glob("coadd_*.fits")}
        pictures = directory.glob("comparison_*.png")
        refuse_existing(path for path in pictures if path.stem.removeprefix("comparison_") not in ours)
    inputs, results = f"imagemm/inputs/{inputs_key}", f"imagemm/runs/{run_key}"
    directory.mkdir(parents=True, exist_ok=True)
    with open_repository(str(directory / "repo")) as butler:
        ingest(butler, sources, inputs, f"imagemm_{inputs_key}", request, overwrite=False)
        execute(butler, pipeline, [inputs], results, "", cores)
        butler.registry.refresh()
        butler.collections.register(RESULTS, CollectionType.CHAINED)
        butler.collections.redefine_chain(RESULTS, [results, inputs])
        refs = butler.query_datasets(_EXPORTS["latent"], RESULTS, explain=False, limit=None)
        if not refs:
            raise InputError("Nothing was restored: no exposure has usable pixels on the grid.")
        bands = sorted({str(ref.dataId["band"]) for ref in refs})
        return [_export(butler, band, directory, config.solver_options(), run_key) for band in bands]


def _made_by(path: Path) -> str | None:
    try:
        with open_fits(path) as hdus:
            return hdus[0].header.get(_RUN_CARD)
    except InputError:
        return None


def _export(butler: Butler, band: str, directory: Path, options: Any, run_key: str) -> Path:
    """Join a band's patches and write them as plain FITS, and as a picture."""
    refs = butler.query_datasets(patch_grid.DATASET_TYPE, RESULTS, limit=None)
    patches = {ref.dataId: butler.get(ref) for ref in refs}
    whole, images = patch_grid.whole_box(patches.values()), {}
    for name, dataset_type in _EXPORTS.items():
        factor = 1 if name == "coadd" else options.factor
        box = whole.scaled(factor)
        check_image_shape(box.shape, f"The joined {name} (its patches are in the repository)")
        image, variance = np.zeros(box.shape, np.float32), np.full(box.shape, np.inf, np.float32)
        for data_id, stored in patches.items():
            if ref := butler.find_dataset(dataset_type, data_id, band=band, collections=RESULTS):
                patch, inner = (
                    handles.read_patch_image(butler.getDeferred(ref), "CellCoadd"),
                    Box(*stored["inner"]).scaled(factor),
                )
                image[inner.within(box)] = patch.image[inner.within(patch.grid.box)]
                variance[inner.within(box)] = patch.variance[inner.within(patch.grid.box)]
        header = _refined_header(stored["wcs"], factor)
        cards = {"BUNIT": "nJy", "FILTER": band, _RUN_CARD: run_key} | (
            {} if name == "coadd" else {"IMM_SIGM": options.width}
        )
        hdus = [
            astropy.io.fits.PrimaryHDU(image, astropy.io.fits.Header(header | cards)),
            astropy.io.fits.ImageHDU(
                variance, astropy.io.fits.Header(header | {"BUNIT": "nJy2"}), name="VARIANCE"
            ),
        ]
        with replacing(directory / f"{name}_{band}.fits") as path:
            astropy.io.fits.HDUList(hdus).writeto(path)
        images[name] = handles.PatchImage(image, variance, patch.grid, factor)
    for name, dataset_type in _TABLES.items():
        target = directory / f"{name}_{band}.fits"
        if not options.fits_points:
            # An earlier run's table would pass for this one's.
            target.unlink(missing_ok=True)
            continue
        refs = butler.query_datasets(dataset_type, RESULTS, band=band, limit=None, order_by="patch")
        table = astropy.table.vstack([butler.get(ref) for ref in refs], metadata_conflicts="silent")
        table.meta = {key: value for key, value in table.meta.items() if key in ("IMM_VERS", "TIMESYS")}
        hdus = [astropy.io.fits.PrimaryHDU(), astropy.io.fits.table_to_hdu(table)]
        hdus[0].header.update({"FILTER": band, _RUN_CARD: run_key})
        hdus[1].name = name.upper()
        with replacing(target) as path:
            astropy.io.fits.HDUList(hdus).writeto(path)
    picture = directory / f"comparison_{band}.png"
    with replacing(picture) as path:
        figures.side_by_side(images).savefig(path, dpi=120)
    return picture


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
