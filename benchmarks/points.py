"""Points, hosts and light curves against the truth: ``python -m benchmarks.points [PART...]``."""

import itertools
import sys

import galsim
import numpy as np
import scipy.ndimage
import scipy.spatial

from lsst.imagemm import Restoration, restore
from lsst.imagemm.core.model.points import Points, draw
from lsst.imagemm.simulation.scene import PIXEL_SCALE, counts

from . import rivals
from .point_scenes import Field, disk, lattice, lensed_quasar, star
from .tables import publish

SEEDS = (101, 102, 103)
"""No constant was chosen on these."""

FWHM = 0.75 / PIXEL_SCALE


def rings(image: np.ndarray, x: float, y: float, factor: int, count: int = 8) -> np.ndarray:
    """Return an image's mean in rings one input pixel wide, around a place in input pixels."""
    rows, columns = (np.indices(image.shape) + 0.5) / factor - 0.5
    return scipy.ndimage.mean(image, np.rint(np.hypot(columns - x, rows - y)).astype(int), np.arange(count))


def match(result: Restoration, places: np.ndarray, radius: float = 1.0) -> np.ndarray:
    """Return the row of the point at each place, or -1."""
    found = np.column_stack([result.points["x"], result.points["y"]])
    distance, nearest = scipy.spatial.KDTree(found).query(places)
    return np.where(distance < radius, nearest, -1)


def quasar_rings(seed: int, quasar: float, host: float, visits: int = 20) -> np.ndarray:
    """Return the latent over the truth, by ring, for a lone quasar on a host of 0.8 arcseconds."""
    rng = np.random.default_rng([seed, int(10 * quasar), int(10 * host)])
    x, y = 31 + rng.random(2)
    field = Field([star(x, y, quasar), disk(x, y, host, 0.8, *rng.uniform(-0.15, 0.15, 2))], 64)
    latent = restore(*field.observe(visits, rng), factor=2).latent
    return rings(latent, x, y, 2) / rings(field.truth(2), x, y, 2)


def false_peaks(image: np.ndarray, places: np.ndarray, factor: int, noise: float, rim: int = 0) -> np.ndarray:
    """Return the heights, in coadd sigma, of peaks above 5 that are not at one of the true places.

    Those within ``rim`` pixels of the edge are left out: a galaxy that is centred beyond it peaks there.
    """
    height = image * factor**2 / noise
    peaks = np.argwhere((height == scipy.ndimage.maximum_filter(height, 3)) & (height > 5))
    peaks = peaks[((peaks >= rim) & (peaks < np.subtract(image.shape, rim))).all(axis=1)]
    distance = scipy.spatial.KDTree(places).query((peaks[:, ::-1] + 0.5) / factor - 0.5)[0]
    return height[tuple(peaks[distance > 1.5].T)]


def wrong_psfs(seed: int, size: float, magnitudes: tuple[float, ...], paired: bool) -> tuple[float, ...]:
    """Return the false peaks of the latent and the restored image, and the true companions found."""
    rng = np.random.default_rng([seed, int(1000 * size), *map(int, magnitudes)])
    side = 64 * int(np.ceil(np.sqrt(len(magnitudes))))
    places = lattice(side, 64, rng)[: len(magnitudes)]
    sources = [star(*place, m) for place, m in zip(places, magnitudes, strict=True)]
    if paired:
        turns = FWHM * np.exp(2j * np.pi * rng.random(len(places)))
        beside = places + np.column_stack([turns.real, turns.imag])
        sources += [star(*place, m + 3) for place, m in zip(beside, magnitudes, strict=True)]
    data, truth = Field(sources, side).observe(20, rng, size), np.array([source[:2] for source in sources])
    result, noise = restore(*data, factor=2), rivals.coadd_noise(data)
    latent, restored = (false_peaks(image, truth, 2, noise) for image in (result.latent, result.restored))
    return len(latent), len(restored), (match(result, truth[len(places) :]) >= 0).sum()


def lens_measures(seed: int, visits: int = 20) -> dict[str, float]:
    """Return the worst errors of a lensed quasar's light curves, mean fluxes and flux scales."""
    rng = np.random.default_rng(seed)
    field = lensed_quasar(visits, rng)
    result = restore(*field.observe(visits, rng), factor=3)
    rows = match(result, np.array([source[:2] for source in field.sources[:4]]))
    true = np.array([source.flux for source in field.sources[:4]])
    ratio = np.where(rows[:, None] >= 0, result.light_curves["flux"][rows] / true, np.nan)
    return {
        "points": len(result.points),
        "variable": int(result.points["variable"][rows].sum()),
        "curve scatter": (ratio.std(axis=1) / ratio.mean(axis=1)).max(),
        "pooled scatter": (ratio / ratio.mean(axis=1, keepdims=True)).std(),
        "stated": np.sqrt(np.square(result.light_curves["flux_err"][rows] / true).mean()),
        "mean flux": np.abs(result.points["flux"][rows] / true.mean(axis=1) - 1).max(),
        "flux scale": np.abs(result.frames["flux_scale"] - 1).max(),
    }


def star_measures(seed: int, magnitude: float, side: int = 240, visits: int = 20) -> dict[str, float]:
    """Return how stars of one magnitude are listed and measured."""
    rng = np.random.default_rng([seed, int(10 * magnitude)])
    places = lattice(side, 30, rng)
    result = restore(*Field([star(*place, magnitude) for place in places], side).observe(visits, rng))
    rows, true = match(result, places), counts(magnitude)
    units = [draw(Points.at(place[None], 0, flux=1), (side, side), 1, 1.0) for place in places]
    table, curves = result.points[rows[rows >= 0]], result.light_curves[rows[rows >= 0]]
    return {
        "S/N": np.median(table["flux"] / table["flux_err"]),
        "listed": (rows >= 0).mean(),
        "PSF flux": np.mean([(result.restored * unit).sum() / (unit * unit).sum() for unit in units]) / true,
        "flux": table["flux"].mean() / true,
        "scatter/error": np.std((table["flux"] - true) / table["flux_err"]),
        "in curves": np.std((curves["flux"] - true) / curves["flux_err"]),
        "variable": table["variable"].mean(),
    }


def galaxy_measures(seed: int, magnitude: float, points: bool = True, side: int = 240) -> dict[str, float]:
    """Return the size and the ellipticity of stacked small galaxies, over the truth's."""
    rng = np.random.default_rng([seed, int(10 * magnitude)])
    places = np.rint(lattice(side, 30, rng))
    field = Field([disk(*place, magnitude, 0.35, 0.3) for place in places], side)
    result = restore(*field.observe(20, rng), points=points)

    def shape(image: np.ndarray) -> np.ndarray:
        stamps = [image[y - 12 : y + 13, x - 12 : x + 13] for x, y in places.astype(int)]
        moments = galsim.hsm.FindAdaptiveMom(galsim.ImageD(np.mean(stamps, axis=0, dtype=float), scale=1))
        return np.array([moments.moments_sigma, moments.observed_shape.g1])

    size, ellipticity = shape(result.latent) / shape(field.truth())
    return {"listed": (match(result, places, 2) >= 0).mean(), "size": size, "ellipticity": ellipticity}


def quasars() -> None:
    """Print the rings of quasars on hosts."""
    magnitudes = 18, 19, 20, 21

    def worst(quasar: float, host: float) -> float:
        return np.abs(np.array([quasar_rings(seed, quasar, host) for seed in SEEDS]) - 1).max()

    table = [[f"Host of magnitude {host}", *(worst(each, host) for each in magnitudes)] for host in (20, 21)]
    publish("quasars", ["Quasar of magnitude", *magnitudes], table, ".0%")


def companions() -> None:
    """Print false and true companions under wrong PSF models."""
    table = []
    fields = [(16,), (18,), (20,), (16, 17, 18, 19, 20)]
    for name, paired in (("Single", False), ("With companions", True)):
        cases = [*itertools.product(SEEDS, (0.99, 1.01), fields)]
        *false, found = np.sum([wrong_psfs(*case, paired) for case in cases], axis=0)
        table.append([name, len(cases), *false, f"{found} of {paired * sum(len(case[2]) for case in cases)}"])
    header = ["Stars", "Scenes", "False peaks, latent", "False peaks, restored", "Companions listed"]
    publish("companions", header, table)


def _publish_columns(name: str, first: str, columns: dict, labels: dict[str, tuple[str, str]]) -> None:
    """Publish a row for each measure that has a label and a format."""
    rows = (
        [label, *(format(own[key], spec) for own in columns.values())]
        for key, (label, spec) in labels.items()
    )
    publish(name, [first, *columns], rows)


def _mean_over_seeds(measure, *arguments: object) -> dict[str, float]:
    runs = [measure(seed, *arguments) for seed in SEEDS]
    return {key: np.mean([run[key] for run in runs]) for key in runs[0]}


def lenses() -> None:
    """Print the errors on lensed quasars."""
    labels = {
        "points": ("Points listed", "d"),
        "variable": ("Images that are called variable", "d"),
        "pooled scatter": ("Scatter of all light curves about the true shape", ".1%"),
        "stated": ("Their stated error", ".1%"),
        "mean flux": ("Error of the worst mean flux", ".1%"),
    }
    _publish_columns("lenses", "Random seed", {seed: lens_measures(seed) for seed in SEEDS}, labels)


def stars() -> None:
    """Print the photometry of isolated stars."""
    labels = {
        "S/N": ("Signal-to-noise ratio", ".0f"),
        "listed": ("Share that is listed as points", ".2f"),
        "variable": ("Share of those that is called variable", ".2f"),
        "PSF flux": ("PSF flux on the restored image over the truth", ".3f"),
        "scatter/error": ("Pulls of the mean fluxes, rms", ".2f"),
        "in curves": ("Pulls in the light curves, rms", ".2f"),
    }
    columns = {m: _mean_over_seeds(star_measures, m) for m in (19, 21, 22, 23, 24)}
    _publish_columns("stars", "Isolated stars of magnitude", columns, labels)


def galaxies() -> None:
    """Print the shapes of small galaxies."""
    labels = {
        "size": ("Size over the truth", ".2f"),
        "ellipticity": ("Ellipticity over the truth", ".2f"),
        "listed": ("Share that is listed as points", ".2f"),
    }
    columns = {m: _mean_over_seeds(galaxy_measures, m) for m in (22, 23, 24)}
    _publish_columns("small galaxies", "Galaxies of magnitude", columns, labels)


if __name__ == "__main__":
    for part in (quasars, companions, lenses, stars, galaxies):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
