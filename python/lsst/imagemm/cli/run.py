"""``imagemm run``: from files to files, through a repository of its own."""

import gc
import importlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lsst.daf.butler import CollectionType
from lsst.pipe.base import Pipeline

from ..errors import InputError
from ..files import remove_leftovers, resource_dir
from ..tasks.exposures import BANDS_LABEL, LABEL
from ..tasks.imagemm import ImageMMConfig
from ..verdict import Verdict
from .background import alongside
from .execution import execute
from .ingest import Ingested, ingest
from .job import IMAGES, Job
from .repository import discard_if_empty, open_repository

RESULTS = "imagemm/results"


def _pipeline(settings: Mapping[str, Any], together: bool) -> tuple[Pipeline, ImageMMConfig]:
    """Return the pipeline with some fields of its config set, and that config; refuse a wrong one."""
    name, label = ("native_bands.yaml", BANDS_LABEL) if together else ("native.yaml", LABEL)
    pipeline = Pipeline.from_uri(resource_dir() / "pipelines" / name)
    for key, value in settings.items():
        pipeline.addConfigOverride(label, key, value)
    # The exported files name their inputs from that table.
    pipeline.addConfigOverride(label, "write_visit_table", True)
    try:
        config: Any = pipeline.to_graph().tasks[label].config
    except (TypeError, ValueError) as error:
        raise InputError(str(error.__cause__ or error)) from error
    return pipeline, config


def _import_the_rest() -> None:
    for module in ("..core.fit.solution", "..core.fit.calibrate", "..inputs.piff_models", ".export"):
        importlib.import_module(module, __package__)
    # These objects live to the end, and the first collection would take a third of a second over them.
    gc.freeze()


def run(job: Job, cores: int) -> dict[str, tuple[Path, Verdict]]:
    """Ingest, restore and export; return each band's picture and verdict. Finished work is kept."""
    pipeline, config = _pipeline(job.settings, job.together)
    (inputs_key, run_key), directory = job.keys, job.directory
    inputs, results = f"imagemm/inputs/{inputs_key}", f"imagemm/runs/{run_key}"
    directory.mkdir(parents=True, exist_ok=True)
    remove_leftovers(directory)
    discard_if_empty(directory / "repo")

    def fill() -> list[Ingested]:
        with open_repository(str(directory / "repo")) as butler:
            return ingest(butler, job.sources, inputs, f"imagemm_{inputs_key}", job.request, False, directory)

    # Tracebacks do not cross processes.
    ingested = (
        alongside(fill, _import_the_rest) if cores > 1 and not os.environ.get("IMAGEMM_DEBUG") else fill()
    )
    from .export import export, export_colour

    with open_repository(str(directory / "repo")) as butler:
        execute(butler, pipeline, [inputs], results, "", cores)
        butler.registry.refresh()
        butler.collections.register(RESULTS, CollectionType.CHAINED)
        butler.collections.redefine_chain(RESULTS, [results, inputs])
        refs = butler.query_datasets(IMAGES["latent"], RESULTS, explain=False, limit=None)
        if not refs:
            raise InputError("Nothing was restored: every exposure was skipped, for the reasons above.")
        bands = sorted({str(ref.dataId["band"]) for ref in refs})
        finished = butler.clone(collections=RESULTS)
        exported = {band: export(finished, band, directory, config, ingested, run_key) for band in bands}
        if job.together:
            export_colour(finished, bands, directory, config.factor)
        return exported
