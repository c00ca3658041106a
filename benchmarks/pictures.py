"""Draw the manual's pictures: ``python -m benchmarks.pictures [NAME...]``."""

import contextlib
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import galsim
import numpy as np
from astropy.io import fits
from matplotlib.figure import Figure

from lsst.imagemm import restore
from lsst.imagemm.cli.main import cli
from lsst.imagemm.comparison import colour, figures

from . import hubble, real_quality
from .real_data import DATA_DIR, epoch_rows, write_list

DOC = Path(__file__).parents[1] / "doc"
PICTURES = DOC / "pictures"
_FIELDS = 14, 18, 66
"""Chosen for their galaxies."""


def cosmos() -> None:
    """Show HSC's coadds, their joint latent and HST's image."""
    figure = Figure((9, 3 * len(_FIELDS) + 0.3), layout="constrained")
    for row, number in zip(figure.subplots(len(_FIELDS), 3), _FIELDS, strict=True):
        results = hubble.restore_together(number)
        images, variances = ({band: hubble.load(number, band)[part][0] for band in "GRI"} for part in (0, 1))
        palette, view = colour.Palette(images, variances), hubble.compare(number, "I", results["I"])
        row[0].imshow(palette(images), origin="lower")
        row[1].imshow(palette({band: results[band].latent for band in "GRI"}), origin="lower")
        row[2].imshow(np.arcsinh(view.hubble / 4), "gray", vmin=0, vmax=6, origin="lower")
        for axes, title in zip(row, ("HSC coadd (g, r, i)", "ImageMM", "HST (F814W)"), strict=True):
            axes.set(xticks=[], yticks=[], title=title if number == _FIELDS[0] else "", facecolor="black")
    figure.savefig(PICTURES / "colour.png", dpi=100)


def decam() -> None:
    """Show ten real visits, and their two halves."""
    with tempfile.TemporaryDirectory() as directory:
        listed = write_list(Path(directory, "list.csv"), epoch_rows())
        cli.main(["run", str(listed), "-o", directory, "--halves"], standalone_mode=False)
        coadd, latent, restored, *halves = (
            fits.getdata(f"{directory}/{name}_i.fits")
            for name in ("coadd", "latent", "restored", "first_half", "second_half")
        )
        variance = fits.getdata(f"{directory}/coadd_i.fits", "VARIANCE")
    images = {"coadd": coadd, "latent": latent, "restored": restored}
    figures.side_by_side(images, variance, None, 3.6).savefig(PICTURES / "decam.png", dpi=90)
    figures.side_by_side(images, variance, halves, 3.6).savefig(PICTURES / "halves.png", dpi=80)


def false_feature() -> None:
    """Show stars whose true PSF has a tail that its model lacks. One of them has a true companion."""
    rng, side = np.random.default_rng(1), 130
    places = np.mgrid[25:side:40, 25:side:40].reshape(2, -1).T + rng.uniform(-4, 4, (9, 2))
    stars = [*zip(places, rng.uniform(2e4, 6e4, 9), strict=True), (places[4] - (5, 3), 2e3)]
    images, psfs = rng.normal(0, 2, (8, side, side)), []
    for image in images:
        model = galsim.Moffat(3, fwhm=rng.uniform(3.5, 5))
        true = 0.97 * model + 0.03 * model.shift(5, 3)
        for place, flux in stars:
            image += flux * true.drawImage(nx=side, ny=side, scale=1, offset=place - (side - 1) / 2).array
        psfs.append(model.drawImage(nx=41, ny=41, scale=1).array)
    shown = {
        "coadd": images.mean(axis=0),
        "latent, PSFs as given": restore(images, 4.0, psfs, fit_corrections=False).latent,
        "latent, by default": restore(images, 4.0, psfs).latent,
    }
    variance = np.full((side, side), 4 / len(images))
    figures.side_by_side(shown, variance, None, 3.6).savefig(PICTURES / "false_feature.png", dpi=90)


def subtraction() -> None:
    """Show the first of five real visits less the latent of five earlier ones."""
    with tempfile.TemporaryDirectory() as directory:
        real_quality.subtract_decam(folder := Path(directory))
        visit = DATA_DIR / "decam_i_10epoch/DEC-OBS04a.mini.fits"
        cli.main(
            ["subtract", str(folder / "2016"), str(visit), "-o", str(folder / "one")], standalone_mode=False
        )
        shutil.copy(folder / "one/differences.png", PICTURES / "subtraction.png")


def supernova() -> None:
    """Run the manual's example."""
    with contextlib.chdir(PICTURES):
        runpy.run_path(str(DOC / "examples" / "supernova.py"))


if __name__ == "__main__":
    for name in sys.argv[1:] or ("cosmos", "decam", "false_feature", "subtraction", "supernova"):
        globals()[name]()
