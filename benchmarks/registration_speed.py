"""Our registration beside reproject and SWarp, on one core each, from a file to the pixels."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from reproject import reproject_adaptive, reproject_interp

from lsst.imagemm.detector import Detector, Pixels, constant
from lsst.imagemm.geometry import Box, Grid
from lsst.imagemm.inputs.ast_wcs import AstWcs
from lsst.imagemm.options import SolverOptions
from lsst.imagemm.patch_options import PatchOptions
from lsst.imagemm.registration.register import RegisteredFrames
from lsst.imagemm.registration.tiling import Tiling

from .common import timed
from .gaussian_stars import SIGMA, draw_stars, star_errors
from .real_data import tan_header
from .tables import publish

GEOMETRIES = ((0, 1.0), (2, 1.0), (10, 0.98), (27, 1.02), (45, 1.0))
"""Degrees of rotation and relative pixel size. Each frame is also shifted by a part of a pixel."""


def _ours(path: Path, target: fits.Header, order: int) -> np.ndarray:
    image, header = fits.getdata(path, header=True)
    whole, grid = (
        Box(0, 0, *image.shape),
        Grid(AstWcs.from_header(target), Box(0, 0, target["NAXIS1"], target["NAXIS2"])),
    )

    def read(box: Box) -> Pixels:
        return Pixels.with_bits(
            image[box.within(whole)], np.ones(box.shape, np.float32), np.zeros(box.shape, np.int32), {}
        )

    detector = Detector(
        box=whole,
        read=read,
        wcs=AstWcs.from_header(header),
        psf=lambda x, y: np.ones((1, 1)),
        to_njy=constant(1),
    )
    with tempfile.TemporaryFile() as file:
        frames = RegisteredFrames(
            grid,
            Tiling(grid.box, 10**4, 0),
            [file],
            SolverOptions(method="paper"),
            PatchOptions(lanczos_order=order),
        )
        frames.add(0, detector)
        return frames.scratch.open(0)[0][0]


def _swarp(path: Path, target: fits.Header) -> np.ndarray:
    target.totextfile(path.with_name("coadd.head"), endcard=True, overwrite=True)
    settings = (
        "-SUBTRACT_BACK N -RESAMPLING_TYPE LANCZOS3 -NTHREADS 1 -WRITE_XML N -VERBOSE_TYPE QUIET -COMBINE N"
    )
    program = shutil.which("SWarp") or "swarp"
    subprocess.run([program, path.name, *settings.split()], cwd=path.parent, check=True, capture_output=True)
    image, header = fits.getdata(path.with_suffix(".resamp.fits"), header=True)
    top, left = (round(target[key] - header[key]) for key in ("CRPIX2", "CRPIX1"))
    return np.pad(image, [(top, 0), (left, 0)])


def _bicubic(path: Path, target: fits.Header) -> np.ndarray:
    areas = [WCS(header).proj_plane_pixel_area() for header in (target, fits.getheader(path))]
    return reproject_interp(path, target, order="bicubic")[0] * float(areas[0] / areas[1])


def registration(size: int = 2048) -> None:
    """Print each tool's median time and worst errors on frames of stars 3.3 pixels wide."""
    target = tan_header(size)
    lattice = np.mgrid[size // 4 : 3 * size // 4 : 40, size // 4 : 3 * size // 4 : 40].reshape(2, -1)
    x, y = lattice + np.random.default_rng(1).random(lattice.shape)
    tools = {
        "ImageMM, with weight and mask": functools.partial(_ours, order=3),
        **{f"The same, ``lanczos_order={n}``": functools.partial(_ours, order=n) for n in (5, 7)},
        "``reproject_interp``, bicubic": _bicubic,
        "``reproject_adaptive``": lambda *job: reproject_adaptive(*job, conserve_flux=True)[0],
    }
    if shutil.which("SWarp") or shutil.which("swarp"):
        tools["SWarp, Lanczos-3"] = _swarp
    else:
        print("\nSWarp is not installed (Debian: swarp), so it is left out.")
    results = {name: [] for name in tools}
    for degrees, scale in GEOMETRIES:
        source = tan_header(size, degrees, scale, 0.3)
        places = WCS(source).world_to_pixel(WCS(target).pixel_to_world(x, y))
        with tempfile.TemporaryDirectory() as directory:
            fits.writeto(
                path := Path(directory, "frame.fits"), draw_stars(size, *places, SIGMA / scale), source
            )
            for name, tool in tools.items():
                seconds, image = timed(tool, path, target)
                results[name].append([seconds, *star_errors(image, x, y)])
    publish(
        "registration",
        ["Tool", "Seconds", "Relative flux error", "Position error in pixels", "Pixel error over the peak"],
        ([name, np.median(rows, axis=0)[0], *np.max(rows, axis=0)[1:]] for name, rows in results.items()),
        [".2f", ".5f", ".4f", ".4f"],
    )
