"""Large repositories and deep patches: a patch's memory, its scratch space, and a cutout's time."""

import contextlib
import functools
import logging
import resource
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.wcs import WCS
from lsst.daf.butler import Butler
from lsst.images import Box as ImagesBox
from lsst.utils.threads import disable_implicit_threading

from lsst.imagemm import restore_cutout
from lsst.imagemm.detector import Detector, Exposure, Pixels, constant
from lsst.imagemm.engine.patch import Patch, restore_patch
from lsst.imagemm.engine.workers import Workers
from lsst.imagemm.files import resource_dir
from lsst.imagemm.geometry import Box, Grid
from lsst.imagemm.inputs.ast_wcs import AstWcs
from lsst.imagemm.options import SolverOptions
from lsst.imagemm.patch_options import PatchOptions
from lsst.imagemm.registration.tiling import Tiling

from . import frames
from .common import timed
from .processes import BIN, cost
from .real_data import tan_header
from .tables import publish

SIZE, VISITS, INPUTS = 4200, 33, "imagemm/inputs"
_COSTS = "Cores", "CPU minutes"


def make_repository(directory: Path) -> Path:
    """Ingest visits that each cover a whole patch, unless ``directory`` has them."""
    if not (repo := directory / "repo").exists():
        listed, grid = frames.write_frames(directory / "large", SIZE, VISITS)
        cost(
            BIN / "imagemm", "ingest", repo, listed, "--grid", grid, "--patch-size", SIZE, "--sky-subtracted"
        )
        shutil.rmtree(listed.parent)
    return repo


def memory(directory: Path, cores: int) -> None:
    """Run a whole patch at factor 2 through ``pipetask``, within a budget."""
    repo, run = make_repository(directory), f"benchmark/{time.time_ns()}"
    pipeline = resource_dir() / "pipelines" / "super_resolved.yaml"
    options = "--cores-per-quantum", cores, "-c", "imagemm:memory_budget=4000", "--register-dataset-types"
    spent = cost(
        BIN / "pipetask", "run", "-b", repo, "-i", INPUTS, "--output-run", run, "-p", pipeline, *options
    )
    with Butler.from_config(repo, collections=run) as butler:
        notes = butler.get(butler.query_datasets("imagemm_metadata")[0])["imagemm"]
    figures = spent.cpu_seconds / 60, spent.megabytes / 1e3, notes["scratch_used"] / 1e3
    publish(
        "large patch", [*_COSTS, "Memory in GB", "Scratch in GB"], [[int(notes["cores"]), *figures]], ".1f"
    )
    print(notes["verdict"])


def scratch(directory: Path, cores: int, size: int = 3400, visits: int = 237) -> None:
    """Run the engine on a deep patch within 8 GB of scratch. Its exposures are made as they are read."""
    disable_implicit_threading()
    side, rng = frames.covering(size), np.random.default_rng(1)
    skies = [frames.blurred_sky(side, fwhm) for fwhm in (2.5, 3.3, 4.1, 5.0)]
    # Each visit has its own part of one field of noise.
    noise = frames.NOISE * rng.standard_normal((side + 3 * visits, side + 47 * 16), np.float32)
    places = [frames.dithered(side, rng) for _ in range(visits)]

    @contextlib.contextmanager
    def open_visit(visit: int) -> Iterator[Detector]:
        (sky, psf), (part, header), whole = skies[visit % 4], places[visit], Box(0, 0, side, side)

        def read(box: Box) -> Pixels:
            light = sky[part][box.within(whole)]
            spread = np.sqrt(1 + light / np.float32(frames.GAIN * frames.NOISE**2))
            image = light + spread * noise[3 * visit :, 47 * (visit % 16) :][box.within(whole)]
            return Pixels.with_bits(
                image, np.square(frames.NOISE * spread), np.zeros(box.shape, np.uint8), {}
            )

        wcs = AstWcs.from_header(header)
        yield Detector(
            box=whole, read=read, wcs=wcs, psf=lambda x, y: psf, to_njy=constant(1), reads_in_any_thread=True
        )

    exposures = [Exposure(visit, 0, functools.partial(open_visit, visit)) for visit in range(visits)]
    grid, notes = Grid(AstWcs.from_header(tan_header(size, frames.TURN)), Box(0, 0, size, size)), {}
    options = PatchOptions(scratch_budget=8000, scratch_dir=directory)
    patch = Patch(grid=grid, tiling=Tiling(grid.box, options.tile_size, options.tile_overlap), inner=grid.box)
    workers, start = Workers(cores, owns_process=True), time.process_time()
    restore_patch(
        {"i": exposures}, patch, SolverOptions(), options, workers, logging.getLogger(), {"i": notes}
    )
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    figures = (time.process_time() - start) / 60, megabytes / 1e3, notes["scratch_used"] / 1e3
    header = [*_COSTS, "Memory in GB, with the simulation's", "Scratch in GB", "Readings of the inputs"]
    publish("deep patch", header, [[cores, *figures, notes["registration_passes"]]], ".1f")
    print(notes["verdict"])


def cutout(directory: Path, count: int = 30, turns: int = 3) -> None:
    """Time a 20" cutout, in turns with the Butler's reading of its boxes and their PSFs."""
    with Butler.from_config(make_repository(directory), collections=INPUTS) as butler:
        refs, center = (
            butler.query_datasets("calexp")[:count],
            WCS(tan_header(SIZE)).pixel_to_world(1500, 2500),
        )
        places = [
            np.rint(butler.get(ref.makeComponentRef("sky_projection")).sky_to_pixel(center)).astype(int)
            for ref in refs
        ]

        def read(half: int) -> None:
            for ref, (x, y) in zip(refs, places, strict=True):
                box = ImagesBox.factory[y - half : y + half, x - half : x + half]
                butler.get(ref, parameters={"bbox": box}).psf.compute_kernel_image(x=x, y=y)

        visits = [ref.dataId["visit"] for ref in refs]
        restore = functools.partial(
            restore_cutout, butler, center.ra, center.dec, size=20, band="i", visits=visits, cores=1
        )
        jobs = {
            "``butler.get`` of 20 arcseconds": lambda: read(50),
            "``butler.get`` of the star field": lambda: read(frames.covering(648) // 2),
            "``restore_cutout``": restore,
            "The same with ``star_field=0``": lambda: restore(star_field=0),
        }
        import lsst.imagemm.core.fit.solution  # noqa: F401 (imports TensorFlow)

        first = timed(restore)[0]
        seconds = np.median([[timed(job)[0] for job in jobs.values()] for _ in range(turns)], axis=0)
    rows = [*zip(jobs, seconds, strict=True), ("The first call in a process", first)]
    publish(
        "cutout",
        ["Job", "Seconds", "Ratio"],
        [[name, value, value / seconds[0]] for name, value in rows],
        ".1f",
    )
