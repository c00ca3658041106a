"""One patch's CPU time beside the stack's coadds: ``python -m benchmarks.stack.speed``."""

import argparse
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from lsst.afw import image, math
from lsst.meas.algorithms import KernelPsf

from lsst.imagemm.files import resource_dir
from lsst.imagemm.simulation.scene import ZERO_POINT
from lsst.imagemm.units import njy_per_count

from .. import frames
from ..processes import cost
from ..real_data import tan_header
from ..tables import publish
from .pipeline import SUMMARIES, coadd_tasks
from .repository import INPUTS, add_sky_map, exposure_of, make_repository, sky_wcs


def _calexps(size: int, visits: int, field: frames.Field) -> Iterator[Any]:
    """Yield the visits of the benchmark against SWarp, turned against the sky map."""
    for visit in range(1, visits + 1):
        frame = frames.expose(side := frames.covering(size), visit, field)
        frame.header.update(
            {key: value for key, value in tan_header(side, frames.TURN).items() if "CD" in key}
        )
        is_bad = frame.weight == 0
        variance = 1 / np.where(is_bad, 1, frame.weight)
        calexp = exposure_of(
            frame.image, variance, sky_wcs(frame.header), visit=visit, band="i", mjd=6e4 + visit
        )
        calexp.mask.array[is_bad] = calexp.mask.getPlaneBitMask("BAD")
        kernel = math.FixedKernel(image.ImageD(frame.psf.astype(float)))
        calexp.setPsf(psf := KernelPsf(kernel, calexp.getBBox().getCenter()))
        calexp.setPhotoCalib(image.PhotoCalib(njy_per_count(ZERO_POINT)))
        corrections = image.ApCorrMap()
        corrections["base_PsfFlux_instFlux"] = math.ChebyshevBoundedField(calexp.getBBox(), np.ones((1, 1)))
        calexp.info.setApCorrMap(corrections)
        width = psf.computeShape(psf.getAveragePosition()).getDeterminantRadius()
        corners = calexp.wcs.pixelToSkyArray(
            *np.array([[0.0, side, side, 0], [0, 0, side, side]]), degrees=True
        )
        calexp.info.setSummaryStats(
            image.ExposureSummaryStats(
                psfSigma=width, raCorners=corners[0].tolist(), decCorners=corners[1].tolist()
            )
        )
        yield calexp


def _jobs() -> dict[str, dict[str, Any]]:
    """Return the tasks of each job. The coadds read the warps that the jobs before them made."""
    theirs = coadd_tasks()
    mean = {"statistic": "MEAN", "connections.outputCoaddName": "mean", "doSelectVisits": False}
    ours = yaml.safe_load((resource_dir() / "pipelines/stack.yaml").read_text())["tasks"]["imagemm"]
    return {
        # Compiled code is then on disk, as it is for every patch of a campaign but the first.
        "ImageMM's first run": {"imagemm": ours},
        "direct warps": {"makeDirectWarp": theirs.pop("makeDirectWarp")},
        "ImageMM": {"imagemm": ours},
        "their mean": {"mean": {"class": "benchmarks.stack.plain_coadd.PlainCoaddTask", "config": mean}},
        "PSF-matched warps and deepCoadd": theirs,
    }


def main(directory: Path, size: int, visits: int, field: str) -> None:
    """Run each job through ``pipetask`` on one core, and print what it cost."""
    butler = make_repository(
        repo := directory / "repo",
        _calexps(size, visits, frames.FIELDS[field]),
        "simulated",
        summary_name=SUMMARIES,
    )
    add_sky_map(butler, 10.0, -30.0, size, 0.2)
    os.environ["IMAGEMM_DIR"], inputs, spent = str(resource_dir()), [INPUTS, "skymaps"], {}
    os.environ["PYTHONPATH"] += os.pathsep + str(Path(__file__).parents[2])
    for name, tasks in _jobs().items():
        (pipeline := directory / "job.yaml").write_text(yaml.safe_dump({"description": name, "tasks": tasks}))
        run = f"run{len(spent)}"
        places = "-b", repo, "-i", ",".join(inputs), "--output-run", run, "-p", pipeline
        spent[name] = cost("pipetask", "run", *places, "--register-dataset-types", one_core=True).cpu_seconds
        inputs.append(run)
    jobs = {
        "ImageMM": spent["ImageMM"],
        "The stack's direct warps and their plain mean": spent["direct warps"] + spent["their mean"],
        "``deepCoadd`` as drp_pipe configures it": spent["direct warps"]
        + spent["PSF-matched warps and deepCoadd"],
    }
    publish(
        f"stack's cost, {field}",
        [f"{field.capitalize()} field, {size} by {size} pixels", "CPU seconds", "ImageMM's time over that"],
        [[name, round(seconds), spent["ImageMM"] / seconds] for name, seconds in jobs.items()],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000)
    parser.add_argument("--visits", type=int, default=33)
    parser.add_argument("--field", choices=frames.FIELDS, help="the default is each")
    given = parser.parse_args()
    for name in [given.field] if given.field else frames.FIELDS:
        with tempfile.TemporaryDirectory() as temporary:
            main(Path(temporary), given.size, given.visits, name)
