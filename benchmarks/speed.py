"""Speed and memory, as ratios measured in one run: ``python -m benchmarks.speed [PART...]``."""

import argparse
import contextlib
import tempfile
from pathlib import Path

from . import patch_speed, registration_speed, solver_speed

PARTS = ("tables", "iteration", "solver", "patch", "depth", "registration")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=PARTS, help="the default is all; patch runs solver too")
    parser.add_argument(
        "--keep", type=Path, help="keep the simulated repositories, 15 GB, here for the next run"
    )
    arguments = parser.parse_args()
    parts = arguments.parts or PARTS
    with (
        contextlib.nullcontext(arguments.keep)
        if arguments.keep
        else tempfile.TemporaryDirectory() as directory
    ):
        if "tables" in parts:
            solver_speed.paper_tables()
        if "iteration" in parts:
            solver_speed.iteration()
        if "solver" in parts or "patch" in parts:
            baseline_seconds = solver_speed.solver()
        if "patch" in parts:
            patch_speed.whole_patch(Path(directory), baseline_seconds)
        if "depth" in parts:
            patch_speed.depth(Path(directory))
        if "registration" in parts:
            registration_speed.registration()
