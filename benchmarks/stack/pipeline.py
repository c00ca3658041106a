"""One pipeline from calexps to the stack's coadd, ImageMM's images, their comparison and their catalogues."""

import os
import subprocess
from pathlib import Path

import yaml

from lsst.imagemm.files import resource_dir

from .repository import INPUTS

RESULTS = "results"
SUMMARIES = "finalVisitSummary"


def _task(name: str, python: str = "", **config: object) -> dict:
    return {"class": f"lsst.{name}", "config": config | ({"python": python} if python else {})}


def coadd_tasks() -> dict[str, dict]:
    """Return drp_pipe's tasks for the deep coadd. Fields this small have too few stars for its PSF limits."""
    summaries = {"connections.visit_summary": SUMMARIES}
    unlimited = (
        "from lsst.pipe.tasks.selectImages import WcsSelectImagesTask\n"
        "config.select.retarget(WcsSelectImagesTask)"
    )
    return {
        "selectDeepCoaddVisits": _task(
            "pipe.tasks.selectImages.BestSeeingSelectVisitsTask",
            maxPsfFwhm=2.0,
            nVisitsMax=-1,
            **{"connections.goodVisits": "deepCoaddVisits", "connections.visitSummaries": SUMMARIES},
        ),
        "makeDirectWarp": _task("drp.tasks.make_direct_warp.MakeDirectWarpTask", unlimited, **summaries),
        "makePsfMatchedWarp": _task(
            "drp.tasks.make_psf_matched_warp.MakePsfMatchedWarpTask", **{"modelPsf.defaultFwhm": 8.0}
        ),
        "assembleCoadd": _task(
            "drp.tasks.assemble_coadd.CompareWarpAssembleCoaddTask",
            doSelectVisits=True,
            **{
                "assembleStaticSkyModel.doSelectVisits": True,
                "connections.selectedVisits": "deepCoaddVisits",
            },
        ),
    }


def write_pipeline(path: Path, measure: bool) -> Path:
    """Write the pipeline. With ``measure``, ``measure.yaml`` runs, and so does its like on ``deepCoadd``."""
    ours = yaml.safe_load((resource_dir() / "pipelines/HSC.yaml").read_text())["tasks"]
    for task in ours.values():
        task["config"] = [
            task["config"],
            {"apply_sky_correction": False, "python": "config.detector_limits = {}"},
        ]
    pipeline = {"description": __doc__, "tasks": coadd_tasks() | ours}
    if measure:
        pipeline["imports"] = ["$IMAGEMM_DIR/pipelines/measure.yaml"]
        text = (
            (resource_dir() / "pipelines/measure.yaml").read_text().replace("deepCoadd_restored", "deepCoadd")
        )
        twins = yaml.safe_load(text.replace("restored", "deep"))["tasks"]
        for label, task in twins.items():
            if label.endswith("Restored"):
                pipeline["tasks"][label.replace("Restored", "Coadd")] = task
    path.write_text(yaml.safe_dump(pipeline, sort_keys=False))
    return path


def run_pipeline(repo: Path, measure: bool = True, processes: int = 1) -> None:
    """Run the pipeline into the collection `RESULTS`, with one ``pipetask run``."""
    pipeline = write_pipeline(repo.parent / "pipeline.yaml", measure)
    places = "-b", repo, "-i", f"{INPUTS},skymaps", "-o", RESULTS, "-p", pipeline
    options = "--register-dataset-types", "--no-versions", "-j", str(processes)
    subprocess.run(
        ["pipetask", "--log-level", "WARNING", "run", *places, *options],
        check=True,
        env=os.environ | {"IMAGEMM_DIR": str(resource_dir())},
    )
