"""Whole patches through ``pipetask run``: time by stage, memory, and their scaling with visits and cores."""

import concurrent.futures
import functools
import multiprocessing
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from lsst.daf.butler import Butler

from lsst.imagemm.files import resource_dir
from lsst.imagemm.simulation.scene import Scene
from lsst.imagemm.simulation.survey import Survey

from .common import print_table

STAGES = ("register", "start_tensorflow", "corrections", "solve")
_BIN = Path(sys.executable).parent


class Run(NamedTuple):
    """What one ``pipetask run`` took."""

    seconds: float
    cpu_seconds: float
    megabytes: float
    metadata: dict


def make_repository(directory: Path, size: int, visits: int) -> Path:
    """Simulate and ingest a survey with small calibration errors, unless ``directory`` has it already."""
    repo = directory / f"repo-{size}-{visits}"
    if not repo.exists():
        files = directory / f"survey-{size}-{visits}"
        files.mkdir(parents=True, exist_ok=True)
        survey = Survey(Scene.random(size, np.random.default_rng(1)), size, miscalibration=0.01)
        with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            written = pool.map(functools.partial(survey.write_visit, files), range(1, visits + 1))
            paths = [path for visit in written for path in visit]
        fits.writeto(
            files / "grid.fits", np.zeros((size, size), np.uint8), fits.Header(survey.header), overwrite=True
        )
        command = [
            _BIN / "imagemm",
            "ingest",
            repo,
            *paths,
            "--grid",
            files / "grid.fits",
            "--patch-size",
            str(size),
        ]
        subprocess.run(command, check=True, capture_output=True)
        for path in paths:
            path.unlink()
    return repo


def run_pipetask(repo: Path, cores: int, *options: str) -> Run:
    """Run the default pipeline as a user would."""
    run, pipeline = f"benchmark/{time.time_ns()}", resource_dir() / "pipelines" / "native.yaml"
    command = [
        _BIN / "pipetask",
        "--log-level",
        "WARNING",
        "run",
        "-b",
        repo,
        "-i",
        "imagemm/inputs",
        "--output-run",
        run,
    ]
    command += ["-p", pipeline, "--register-dataset-types", "--cores-per-quantum", str(cores), *options]
    # A child's peak memory starts at its parent's, so a small process goes between.
    probe = "import os,sys;_,s,u=os.wait4(os.spawnv(os.P_NOWAIT,sys.argv[1],sys.argv[1:]),0);"
    probe += "print(u.ru_utime+u.ru_stime,u.ru_maxrss*1024/1e6);sys.exit(s>0)"
    start = time.perf_counter()
    output = subprocess.run(
        [sys.executable, "-c", probe, *map(os.fspath, command)], check=True, stdout=subprocess.PIPE
    )
    seconds = time.perf_counter() - start
    with Butler.from_config(repo, collections=run) as butler:
        metadata = butler.get(butler.query_datasets("imagemm_metadata")[0])["imagemm"].to_dict()
    return Run(seconds, *map(float, output.stdout.split()[-2:]), metadata)


def whole_patch(directory: Path, baseline_seconds: float) -> None:
    """Time 33 visits of a 4200^2 patch against the Huber baseline for 1000^2."""
    repo = make_repository(directory, 4200, 33)
    # Two cores run before and after one, so that a drift in the machine's speed shows.
    first, alone, second = (run_pipetask(repo, cores) for cores in (2, 1, 2))
    run, scaled = max(first, second, key=lambda run: run.seconds), baseline_seconds * 4.2**2
    header = ["seconds", "core seconds", "baseline scaled", "ratio (target 0.5)", "peak MB (target 4000)"]
    print_table(
        "33 visits of 4200^2, the slower of two runs on two cores",
        header,
        [[*run[:2], scaled, run.seconds / scaled, run.megabytes]],
    )
    stages = {stage: run.metadata[f"seconds_{stage}"] for stage in STAGES}
    stages["start-up, graph and writing"] = run.seconds - sum(stages.values())
    print_table("Its stages", ["stage", "seconds"], stages.items())
    iterations, converged = run.metadata["tile_iterations"], run.metadata["tile_converged"]
    print(f"  {sum(converged):.0f} of {len(converged)} tiles converged; iterations {np.mean(iterations):.1f}")
    rows = [
        [cores, each.seconds, each.cpu_seconds / each.seconds, alone.seconds / each.seconds, each.megabytes]
        for cores, each in ((2, first), (1, alone), (2, second))
    ]
    print_table("By cores", ["cores", "seconds", "cores busy", "speed-up (target 1.6)", "peak MB"], rows)


def depth(directory: Path) -> None:
    """Show that memory follows the budget and time the number of visits."""
    rows = []
    for visits in (33, 330):
        run = run_pipetask(make_repository(directory, 500, visits), 1, "-c", "imagemm:memory_budget=2000")
        rows.append(
            [visits, run.seconds, sum(run.metadata[f"seconds_{stage}"] for stage in STAGES), run.megabytes]
        )
    print_table(
        "500^2 on one core, with memory_budget=2000", ["visits", "seconds", "in the task", "peak MB"], rows
    )
