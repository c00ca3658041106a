"""Cutouts as on the Rubin Science Platform: from a slow server, and within a small one's limits.

Run ``python -m benchmarks.science_platform latency``, or ``deep`` with ``CPU_LIMIT`` and ``MEM_LIMIT`` set.
"""

import os
import resource
import sys
import tempfile
from pathlib import Path

import numpy as np

from lsst.imagemm import restore_cutout
from lsst.imagemm.cli.execution import open_butler
from lsst.imagemm.engine.resources import available_cores, memory_limit
from tests.butler_server import TOKEN, TOKEN_VARIABLE, serving
from tests.repositories import INPUTS, lsstcam_repo, star_frame

from .common import timed
from .tables import publish


def _repository(directory: Path, visits: int, size: int) -> Path:
    rng = np.random.default_rng(1)
    stars = np.column_stack([*(size / 2 + rng.uniform(-280, 280, (2, 40))), np.geomspace(300, 1e5, 40)])
    stars[-5, :2] = size / 2
    images = (star_frame(visit, stars, size, fwhm=rng.uniform(3.5, 6)) for visit in range(1, visits + 1))
    return lsstcam_repo(directory, images, size)


def latency(directory: Path, visits: int = 30) -> None:
    """Time a 20" cutout from daf_butler's server, in turns with and without 50 ms added to each request."""
    os.environ[TOKEN_VARIABLE], rows = TOKEN, []
    with (
        serving(_repository(directory, visits, 1400)) as server,
        open_butler(server.url, collections=INPUTS) as butler,
    ):
        # The first run loads TensorFlow.
        for delay in (0, 0, 0.05, 0, 0.05):
            with server.faulty(delay=delay):
                server.counts()
                seconds = timed(restore_cutout, butler, 10, -30, size=20, band="i")[0]
                rows.append([1e3 * delay, seconds, server.counts()["requests"]])
    publish("remote cutout", ["Delay in milliseconds", "Seconds", "Requests"], rows[1:], ".1f")


def deep(directory: Path, visits: int = 237) -> None:
    """Restore 20" from as many visits as DP1's deepest field has."""
    with open_butler(_repository(directory, visits, 900), collections=INPUTS) as butler:
        seconds, cutout = timed(restore_cutout, butler, 10, -30, size=20, band="i")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    row = [cutout.visits["used"].sum(), available_cores(), memory_limit() / 1e9, round(seconds), peak]
    publish("deep cutout", ["Visits", "Cores", "GB allowed", "Seconds", "GB used"], [row], ".1f")


if __name__ == "__main__":
    # The repository must not take the room of a small TMPDIR.
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        {"latency": latency, "deep": deep}[sys.argv[1]](Path(scratch).resolve())
