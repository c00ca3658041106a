"""``imagemm run``: from files to files, through a repository of its own."""

import difflib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lsst.daf.butler import CollectionType
from lsst.pipe.base import Pipeline

from ..errors import InputError
from ..files import refuse_existing, resource_dir
from ..inputs.fits import open_fits
from ..tasks.imagemm import ImageMMConfig
from ..verdict import Verdict
from .execution import execute
from .export import HALVES, IMAGES, RUN_CARD, TABLES, export
from .grids import GridRequest
from .ingest import ingest, open_repository
from .sources import Source, digest

RESULTS = "imagemm/results"
_RECIPE = 3
"""Raised when the same inputs and settings give another result, so that an older one is not taken for it."""


def make_pipeline(settings: Mapping[str, Any]) -> tuple[Pipeline, ImageMMConfig]:
    """Return the pipeline with some fields of its config set, and that config; refuse a wrong one."""
    pipeline, fields = (
        Pipeline.from_uri(resource_dir() / "pipelines" / "native.yaml"),
        list(ImageMMConfig._fields),
    )
    for key, value in settings.items():
        if key.partition(".")[0] not in fields:
            near = difflib.get_close_matches(key.lower(), fields, 3, 0.5) or [f for f in fields if key in f]
            hint = f"Did you mean {' or '.join(near)}?" if near else f"Its fields are {', '.join(fields)}."
            raise InputError(f"ImageMMConfig has no field {key!r}. {hint}")
        pipeline.addConfigOverride("imagemm", key, value)
    # The exported files name their inputs from that table.
    pipeline.addConfigOverride("imagemm", "write_visit_table", True)
    try:
        config: Any = pipeline.to_graph().tasks["imagemm"].config
    except (TypeError, ValueError) as error:
        raise InputError(str(error.__cause__ or error)) from error
    return pipeline, config


def run(
    sources: Sequence[Source],
    directory: Path,
    request: GridRequest,
    settings: Mapping[str, Any],
    cores: int,
    overwrite: bool,
) -> dict[str, tuple[Path, Verdict]]:
    """Ingest, restore and export; return each band's picture and verdict. Finished work is kept."""
    pipeline, config = make_pipeline(settings)
    # Collections are named by what went into them, so a repeat finds its own work and no other's.
    inputs_key = digest(_RECIPE, sorted(source.fingerprint for source in sources), *vars(request).values())[
        :12
    ]
    run_key = digest(inputs_key, sorted(settings.items()))[:12]
    if not overwrite:
        pattern = [f"{name}_*.fits" for name in IMAGES | HALVES | TABLES]
        refuse_existing(
            path for glob in pattern for path in directory.glob(glob) if _made_by(path) != run_key
        )
        ours = {path.stem.removeprefix("coadd_") for path in directory.glob("coadd_*.fits")}
        pictures = directory.glob("comparison_*.png")
        refuse_existing(path for path in pictures if path.stem.removeprefix("comparison_") not in ours)
    inputs, results = f"imagemm/inputs/{inputs_key}", f"imagemm/runs/{run_key}"
    directory.mkdir(parents=True, exist_ok=True)
    with open_repository(str(directory / "repo")) as butler:
        ingested = ingest(butler, sources, inputs, f"imagemm_{inputs_key}", request, overwrite=False)
        execute(butler, pipeline, [inputs], results, "", cores)
        butler.registry.refresh()
        butler.collections.register(RESULTS, CollectionType.CHAINED)
        butler.collections.redefine_chain(RESULTS, [results, inputs])
        refs = butler.query_datasets(IMAGES["latent"], RESULTS, explain=False, limit=None)
        if not refs:
            raise InputError("Nothing was restored: every exposure was skipped, for the reasons above.")
        bands = sorted({str(ref.dataId["band"]) for ref in refs})
        finished = butler.clone(collections=RESULTS)
        return {band: export(finished, band, directory, config, ingested, run_key) for band in bands}


def _made_by(path: Path) -> str | None:
    try:
        with open_fits(path) as hdus:
            return hdus[0].header.get(RUN_CARD)
    except InputError:
        return None
