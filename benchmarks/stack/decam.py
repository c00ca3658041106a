"""Ten DECam frames through ``pipetask`` at factor 2: ``python -m benchmarks.stack.decam [DIRECTORY]``."""

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from astropy.io import fits
from lsst.afw import image, math
from lsst.meas.algorithms import KernelPsf

from lsst.imagemm.estimation.noise import estimate_noise
from lsst.imagemm.estimation.psf import measure_psf
from lsst.imagemm.units import njy_per_count

from ..processes import cost
from ..real_data import epoch_rows
from ..tables import publish
from .repository import INPUTS, add_sky_map, exposure_of, make_repository, sky_wcs

_CENTER, _SIDE, _PIXEL_SCALE, _GAIN = (318.10818, -66.01562), 256, 0.263, 4.0


def _calexps() -> Iterator[Any]:
    """Yield the frames, with the variances and PSFs that their files lack."""
    for visit, row in enumerate(epoch_rows(), 1):
        pixels, header = fits.getdata(row["image"], header=True)
        pixels = pixels.astype(np.float32)
        bad = np.zeros(pixels.shape, bool)
        variance = estimate_noise(pixels, bad) ** 2 + pixels.clip(0) / _GAIN
        calexp = exposure_of(pixels, variance, sky_wcs(header), visit=visit, band="i", mjd=header["MJD-OBS"])
        kernel = math.FixedKernel(image.ImageD(measure_psf(pixels, variance, bad)[0].astype(float)))
        calexp.setPsf(KernelPsf(kernel, calexp.getBBox().getCenter()))
        calexp.setPhotoCalib(image.PhotoCalib(njy_per_count(row["zeropoint"])))
        yield calexp


def main(directory: Path) -> None:
    """Restore the frames twice, so that the second run has compiled code, and print where its time went."""
    butler = make_repository(repo := directory / "repo", _calexps(), "DECam")
    add_sky_map(butler, *_CENTER, _SIDE, _PIXEL_SCALE)
    os.environ["PYTHONPATH"] += os.pathsep + str(Path(__file__).parents[2])
    tasks = {"imagemm": {"class": "benchmarks.stack.timed_task.TimedTask", "config": {"factor": 2}}}
    (pipeline := directory / "job.yaml").write_text(yaml.safe_dump({"description": "DECam", "tasks": tasks}))
    for run in ("first", "second"):
        places = "-b", repo, "-i", f"{INPUTS},skymaps", "--output-run", run, "-p", pipeline
        cost("pipetask", "run", *places, "--register-dataset-types", one_core=True)
    butler.registry.refresh()
    notes = butler.get(*butler.query_datasets("imagemm_metadata", collections=run))["imagemm"]
    fit = notes["seconds_corrections"] + notes["seconds_solve"]
    print(f"On {notes['device']}. {notes['verdict']}")
    parts = {
        "The whole fit": fit,
        "Running graphs": notes["running_graphs"],
        "Tracing them": notes["tracing_graphs"],
    }
    rows = [[name, seconds, seconds / fit] for name, seconds in parts.items()]
    publish("tensorflow", ["Part", "Seconds", "Share"], rows, [".1f", ".0%"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else temporary))
