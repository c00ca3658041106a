"""A crowded field, with and without its fitted skies, PSFs and scales: ``python -m benchmarks.bulge``."""

import csv
import tempfile
from pathlib import Path

import numpy as np
import scipy.ndimage
import sep
from astropy.io import fits

from lsst.imagemm.cli.main import cli

from .real_data import DATA_DIR, write_list
from .tables import publish

FOLDER = DATA_DIR / "saao_bulge"
CENTER = 273.8708, -25.285


def fitted_rows() -> list[dict]:
    """Describe all frames with what a fit of a star list gave for each."""
    with (FOLDER / "withpsf.csv").open() as file:
        return [row | {key: FOLDER / row[key] for key in ("image", "psf")} for row in csv.DictReader(file)]


def run(rows: list[dict], directory: Path, side: int) -> np.ndarray:
    """Return the restored image of the field's middle."""
    directory.mkdir()
    grid = "--size", side, side, "--center", *CENTER
    arguments = "run", write_list(directory / "list.csv", rows), "-o", directory, *grid, "--cores", 1
    cli.main(list(map(str, arguments)), standalone_mode=False)
    return fits.getdata(directory / "restored_I.fits").astype(float)


def agreement(bare: np.ndarray, fitted: np.ndarray, count: int) -> tuple[float, float]:
    """Return the scatter of the brightest stars' flux ratios, and the median loss of their peaks."""
    peaks = fitted == scipy.ndimage.maximum_filter(fitted, 9)
    peaks[:6] = peaks[-6:] = peaks[:, :6] = peaks[:, -6:] = False
    y, x = np.argwhere(peaks)[np.argsort(-fitted[peaks])[:count]].T
    ratio = sep.sum_circle(bare, x, y, 5)[0] / sep.sum_circle(fitted, x, y, 5)[0]
    peak = scipy.ndimage.maximum_filter(bare, 3)[y, x] / fitted[y, x]
    return float(ratio.std() / ratio.mean()), float(1 - np.median(peak) / np.median(ratio))


def bare_against_fitted(rows: list[dict], directory: Path, side: int, count: int) -> tuple[float, float]:
    """Restore some frames by name and band alone, and as listed; return their `agreement`."""
    bare = [{key: row[key] for key in ("image", "band")} for row in rows]
    return agreement(run(bare, directory / "bare", side), run(rows, directory / "fitted", side), count)


def variable_share(rows: list[dict], directory: Path, side: int) -> tuple[int, float]:
    """Restore some frames; return the number of points, and the share of them that is called variable."""
    run(rows, directory, side)
    variable = fits.getdata(directory / "points_I.fits")["variable"]
    return len(variable), float(variable.mean())


if __name__ == "__main__":
    everything, table = fitted_rows(), []
    choices = {"Every ninth": everything[::9], "The last": everything[-20:]}
    choices["A random choice"] = list(
        np.random.default_rng(1).choice(np.array(everything), 20, replace=False)
    )
    for name, chosen in choices.items():
        with tempfile.TemporaryDirectory() as folder:
            table.append([name, *bare_against_fitted(chosen, Path(folder), 200, 30)])
    publish("bulge fluxes", ["Visits", "Scatter of the flux ratios", "Loss of peak"], table, ".1%")
    with tempfile.TemporaryDirectory() as folder:
        bare = [{key: row[key] for key in ("image", "band")} for row in everything[::3]]
        figures = variable_share(bare, Path(folder, "bare"), 150)
    publish("bulge variables", ["Points", "Share that is called variable"], [figures], ".1%")
