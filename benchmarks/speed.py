"""Speed and memory, as ratios measured in one run: ``python -m benchmarks.speed [PART...]``."""

import argparse
import contextlib
import tempfile
from pathlib import Path

from . import job_speed, patch_speed, registration_speed, solver_speed

PARTS = {
    "swarp": lambda directory, _: job_speed.against_swarp(directory),
    "small": lambda directory, _: job_speed.small_job(directory),
    "crowding": lambda directory, _: job_speed.crowding(directory),
    "cutout": lambda directory, _: patch_speed.cutout(directory),
    "memory": patch_speed.memory,
    "scratch": patch_speed.scratch,
    "solver": lambda *_: solver_speed.solver(),
    "tables": lambda *_: solver_speed.paper_tables(),
    "registration": lambda *_: registration_speed.registration(),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=PARTS, help="the default is all")
    parser.add_argument("--keep", type=Path, help="keep the simulated data, 8 GB, here for the next run")
    parser.add_argument("--cores", type=int, default=2, help="for the parts memory and scratch")
    arguments = parser.parse_args()
    with (
        contextlib.nullcontext(arguments.keep)
        if arguments.keep
        else tempfile.TemporaryDirectory() as directory
    ):
        Path(directory).mkdir(parents=True, exist_ok=True)
        for part in arguments.parts or PARTS:
            PARTS[part](Path(directory).resolve(), arguments.cores)
