"""Speed and memory, as ratios measured in one run: ``python -m benchmarks.speed [PART...]``."""

import argparse
import contextlib
import tempfile
from pathlib import Path

from . import job_speed, patch_speed, registration_speed, solver_speed

PARTS = {
    "swarp": lambda directory, given: job_speed.against_swarp(directory, given.beside),
    "small": lambda directory, given: job_speed.small_job(directory, given.beside),
    "start": lambda directory, _: job_speed.first_start(directory),
    "crowding": lambda directory, _: job_speed.crowding(directory),
    "cutout": lambda directory, _: patch_speed.cutout(directory),
    "memory": lambda directory, given: patch_speed.memory(directory, given.cores),
    "scratch": lambda directory, given: patch_speed.scratch(directory, given.cores),
    "solver": lambda *_: solver_speed.solver(),
    "tables": lambda *_: solver_speed.paper_tables(),
    "registration": lambda *_: registration_speed.registration(),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=PARTS, help="the default is all")
    parser.add_argument("--keep", type=Path, help="keep the simulated data, 8 GB, here for the next run")
    parser.add_argument("--cores", type=int, default=2, help="for the parts memory and scratch")
    parser.add_argument("--beside", metavar="COMMIT", help="also time an earlier commit, in swarp and small")
    arguments = parser.parse_args()
    with (
        contextlib.nullcontext(arguments.keep)
        if arguments.keep
        else tempfile.TemporaryDirectory() as directory
    ):
        Path(directory).mkdir(parents=True, exist_ok=True)
        for part in arguments.parts or PARTS:
            PARTS[part](Path(directory).resolve(), arguments)
