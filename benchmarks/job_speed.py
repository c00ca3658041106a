"""Whole jobs through ``imagemm run``, from files to files."""

import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from lsst.daf.butler import Butler

from . import bulge
from .common import print_table
from .frames import covering, write_frames
from .processes import BIN, Cost, cost
from .real_data import epoch_rows, write_list

_SWARP = "-WEIGHT_TYPE MAP_WEIGHT -COMBINE_TYPE WEIGHTED -NTHREADS 1 -WRITE_XML N -VERBOSE_TYPE QUIET"
_BULGE_SIDE, _BULGE_STARS = 300, 0.0105
"""The real field's side, and the simulated stars for each pixel that give as many points as it has."""


def run(directory: Path, *arguments: Any, one_core: bool = True) -> tuple[Cost, dict]:
    """Return a job's cost, and its task's metadata."""
    with tempfile.TemporaryDirectory(dir=directory) as output:
        spent = cost(BIN / "imagemm", "run", *arguments, "-o", output, one_core=one_core)
        with Butler.from_config(f"{output}/repo", collections="imagemm/results") as butler:
            return spent, butler.get(butler.query_datasets("imagemm_metadata")[0])["imagemm"].to_dict()


def _warm_up(directory: Path) -> Path:
    """Run the small job once, so that compiled code is on disk. Return its list."""
    run(directory, listed := write_list(directory / "small.csv", epoch_rows()), one_core=False)
    return listed


def against_swarp(directory: Path, size: int = 2000, visits: int = 33) -> None:
    """Time a restoration between two runs of SWarp's weighted coadd of the same frames."""
    if not (program := shutil.which("SWarp") or shutil.which("swarp")):
        sys.exit("SWarp is not installed (Debian: swarp).")
    listed, grid = write_frames(folder := directory / f"frames-{size}", size, visits)
    fits.getheader(grid).totextfile(folder / "coadd.head", endcard=True, overwrite=True)
    _warm_up(directory)

    def swarp() -> Cost:
        frames = (f"{number}.fits" for number in range(1, visits + 1))
        return cost(program, *frames, *_SWARP.split(), one_core=True, cwd=folder)

    before, (ours, notes), after = swarp(), run(directory, listed, "--grid", grid), swarp()
    theirs = (before.cpu_seconds + after.cpu_seconds) / 2
    print_table(
        f"{visits} frames onto a turned {size}^2 grid, on one core; both estimate each frame's sky",
        ["", "seconds", "CPU seconds", "peak MB", "CPU over SWarp's"],
        [
            [name, *each, each.cpu_seconds / theirs]
            for name, each in (("SWarp", before), ("ImageMM", ours), ("SWarp", after))
        ],
    )
    stages = {
        key.removeprefix("seconds_"): value for key, value in notes.items() if key.startswith("seconds_")
    }
    stages["imports, ingest and writing"] = ours.seconds - sum(stages.values())
    print_table("ImageMM's stages", ["stage", "seconds"], stages.items())


def small_job(directory: Path, turns: int = 3) -> None:
    """Time ten real frames of 256^2 pixels, in turns with the imports that no run can avoid."""
    listed, imports = _warm_up(directory), "import tensorflow; from lsst.daf.butler import Butler"
    commands = {
        "importing TensorFlow and the Butler": lambda: cost(sys.executable, "-c", imports),
        "decam_i_10epoch": lambda: run(directory, listed, one_core=False)[0],
        "--help": lambda: cost(BIN / "imagemm", "--help"),
    }
    seconds = np.median([[command().seconds for command in commands.values()] for _ in range(turns)], axis=0)
    rows = zip(commands, seconds, seconds / seconds[0], strict=True)
    print_table(f"A small job; medians of {turns} turns", ["", "seconds", "ratio"], rows)


def crowding(directory: Path, size: int = 1000, visits: int = 33) -> None:
    """Time a field with as many points for its area as the bulge, and the bulge, between sparse ones."""
    _warm_up(directory)

    def simulated(side: int, stars: int = 0) -> tuple[Any, ...]:
        listed, grid = write_frames(directory / f"crowd-{side}-{stars}", side, visits, stars)
        return listed, "--grid", grid

    rows = bulge.fitted_rows()
    listed = write_list(directory / "bulge.csv", rows[:: len(rows) // visits][:visits])
    crowds = {
        (size, "crowded"): simulated(size, round(_BULGE_STARS * covering(size) ** 2)),
        (_BULGE_SIDE, "saao_bulge"): (listed, "--size", *[_BULGE_SIDE] * 2, "--center", *bulge.CENTER),
    }
    table = []
    for (side, name), arguments in crowds.items():
        jobs = [("sparse", simulated(side)), (name, arguments), ("sparse", simulated(side))]
        spent = [run(directory, *job) for _, job in jobs]
        seconds = [notes["seconds_corrections"] + notes["seconds_solve"] for _, notes in spent]
        table += [
            [
                f"{side}^2, {label}",
                int(notes["points"]),
                own.cpu_seconds,
                fit,
                2 * fit / (seconds[0] + seconds[2]),
            ]
            for (label, _), (own, notes), fit in zip(jobs, spent, seconds, strict=True)
        ]
    print_table(
        f"{visits} frames, on one core",
        ["field", "points", "job's CPU seconds", "the fit's", "the fit's over the sparse field's"],
        table,
    )
