"""Whole jobs through ``imagemm run``, from files to files."""

import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from lsst.daf.butler import Butler

from . import bulge, releases
from .common import print_table, simulate
from .frames import FIELDS, Field, covering, write_frames
from .processes import BIN, Cost, cost
from .real_data import epoch_rows, write_list
from .tables import publish

_SWARP = "-WEIGHT_TYPE MAP_WEIGHT -COMBINE_TYPE WEIGHTED -NTHREADS 1 -WRITE_XML N -VERBOSE_TYPE QUIET"
_FIRST_FIT = """
import numpy as np
from lsst.imagemm import restore
restore(*np.load("small.npz").values())
"""
_BULGE_SIDE, _BULGE_STARS = 300, 0.0105
"""The real field's side, and the simulated stars for each pixel that give as many points as it has."""


def run(directory: Path, *arguments: Any, one_core: bool = True, **variables: Any) -> tuple[Cost, dict]:
    """Return a job's cost, and its task's metadata."""
    with tempfile.TemporaryDirectory(dir=directory) as output:
        spent = cost(BIN / "imagemm", "run", *arguments, "-o", output, one_core=one_core, **variables)
        with Butler.from_config(f"{output}/repo", collections="imagemm/results") as butler:
            return spent, butler.get(butler.query_datasets("imagemm_metadata")[0])["imagemm"].to_dict()


def _warm_up(directory: Path, **variables: Any) -> Path:
    """Run the small job once, so that compiled code is on disk. Return its list."""
    run(directory, listed := write_list(directory / "small.csv", epoch_rows()), one_core=False, **variables)
    return listed


def _versions(directory: Path, beside: str | None) -> dict[str, dict[str, Path]]:
    """Return the variables that run this checkout, and perhaps an earlier commit. Both are warmed up."""
    versions: dict[str, dict[str, Path]] = {"ImageMM": {}}
    if beside:
        versions[beside] = {"PYTHONPATH": releases.unpack(beside, directory / "earlier")}
    for variables in versions.values():
        _warm_up(directory, **variables)
    return versions


def against_swarp(directory: Path, beside: str | None = None, size: int = 2000, visits: int = 33) -> None:
    """Time the restoration of each field between two runs of SWarp's weighted coadd of the same frames."""
    if not (program := shutil.which("SWarp") or shutil.which("swarp")):
        sys.exit("SWarp is not installed (Debian: swarp).")
    versions = _versions(directory, beside)
    swarp = program, *(f"{number}.fits" for number in range(1, visits + 1)), *_SWARP.split()
    table = []
    for name, field in FIELDS.items():
        listed, grid = write_frames(folder := directory / f"frames-{name}-{size}", size, visits, field)
        fits.getheader(grid).totextfile(folder / "coadd.head", endcard=True, overwrite=True)
        before = cost(*swarp, one_core=True, cwd=folder)
        jobs = {label: run(directory, listed, "--grid", grid, **own) for label, own in versions.items()}
        after = cost(*swarp, one_core=True, cwd=folder)
        theirs = (before.cpu_seconds + after.cpu_seconds) / 2
        rows = [("SWarp", before), *((label, spent) for label, (spent, _) in jobs.items()), ("SWarp", after)]
        print_table(
            f"{visits} frames of a {name} field onto a turned {size}^2 grid, on one core",
            ["", "seconds", "CPU seconds", "peak MB", "CPU over SWarp's"],
            [[label, *each, each.cpu_seconds / theirs] for label, each in rows],
        )
        ours, notes = jobs["ImageMM"]
        stages = {key.removeprefix("seconds_"): value for key, value in notes.items() if "seconds_" in key}
        stages["imports, ingest and writing"] = ours.seconds - sum(stages.values())
        print_table("ImageMM's stages", ["stage", "seconds"], stages.items())
        table.append(
            [name.capitalize(), ours.cpu_seconds, theirs, ours.cpu_seconds / theirs, ours.megabytes / 1e3]
        )
    header = [
        "Field",
        "ImageMM's CPU seconds",
        "SWarp's CPU seconds",
        "Their ratio",
        "ImageMM's memory in GB",
    ]
    publish("swarp", header, table, [".0f", ".0f", ".1f", ".1f"])


def small_job(directory: Path, beside: str | None = None, turns: int = 3) -> None:
    """Time ten real frames of 256^2 pixels, in turns with the imports that no run can avoid."""
    imports = "import tensorflow; from lsst.daf.butler import Butler"
    commands = {"Importing TensorFlow and the Butler": lambda: cost(sys.executable, "-c", imports)}
    for label, own in _versions(directory, beside).items():
        commands[label] = lambda own=own: run(directory, directory / "small.csv", one_core=False, **own)[0]
    commands["``imagemm --help``"] = lambda: cost(BIN / "imagemm", "--help")
    seconds = np.median([[command().seconds for command in commands.values()] for _ in range(turns)], axis=0)
    rows = [*zip(commands, seconds, seconds / seconds[0], strict=True)]
    print_table(f"decam_i_10epoch; medians of {turns} turns", ["", "seconds", "ratio"], rows)
    publish(
        "small job",
        ["Command", "Seconds", "Ratio"],
        [row for row in rows if row[0] != beside],
        [".1f", ".2f"],
    )


def first_start(directory: Path) -> None:
    """Time a small `restore` without compiled code, and with it, between imports of TensorFlow."""
    np.savez(directory / "small.npz", *simulate(96, visits=6)[1])
    with tempfile.TemporaryDirectory(dir=directory) as empty:
        scripts = ["import tensorflow", _FIRST_FIT] * 2 + ["import tensorflow"]
        spent = [cost(sys.executable, "-c", text, cwd=directory, NUMBA_CACHE_DIR=empty) for text in scripts]
    imports, first, second = np.median([each.cpu_seconds for each in spent[::2]]), *spent[1::2]
    rows = {
        "Importing TensorFlow": imports,
        "The first fit": first.cpu_seconds,
        "The next": second.cpu_seconds,
    }
    publish(
        "first start",
        ["Process", "CPU seconds", "Ratio"],
        [[name, seconds, seconds / imports] for name, seconds in rows.items()],
        ".1f",
    )


def crowding(directory: Path, size: int = 1000, visits: int = 33) -> None:
    """Time a field with as many points for its area as the bulge, and the bulge, between sparse ones."""
    _warm_up(directory)

    def simulated(side: int, stars: int = 0) -> tuple[Any, ...]:
        listed, grid = write_frames(directory / f"crowd-{side}-{stars}", side, visits, Field(stars=stars))
        return listed, "--grid", grid

    rows = bulge.fitted_rows()
    listed = write_list(directory / "bulge.csv", rows[:: len(rows) // visits][:visits])
    crowds = {
        (size, "Crowded, simulated"): simulated(size, round(_BULGE_STARS * covering(size) ** 2)),
        (_BULGE_SIDE, "The Galactic bulge"): (
            listed,
            "--size",
            *[_BULGE_SIDE] * 2,
            "--center",
            *bulge.CENTER,
        ),
    }
    table = []
    for (side, name), arguments in crowds.items():
        notes = [run(directory, *job)[1] for job in (simulated(side), arguments, simulated(side))]
        before, crowded, after = (own["seconds_corrections"] + own["seconds_solve"] for own in notes)
        points = [int(own["points"]) for own in notes[1:]]
        table.append([name, side, *points, round(crowded), 2 * crowded / (before + after)])
    header = ["Field", "Side", "Points", "Points when sparse", "Seconds of the fit", "Over a sparse field's"]
    publish("crowding", header, table, ".1f")
