"""Light curves of simulated supernovae on JWST's galaxies. In a stack, beside its own difference images."""

from typing import NamedTuple

import galsim
import numpy as np
import scipy.ndimage

from lsst.imagemm import restore
from lsst.imagemm.inputs.environment import have_afw
from lsst.imagemm.simulation.observing import GAIN, Conditions, Exposures, count_photons
from lsst.imagemm.simulation.scene import PIXEL_SCALE, counts

from .points import match
from .quality import jwst_scene
from .tables import publish

SEEDS = range(101, 109)
DATES = 60000.0 + 10 * np.arange(14)
EXPLOSION = 60055.0
_PEAK_MAGNITUDE, _STAR_MAGNITUDE = 21.0, 20.0
_BORDER = 85
"""Around the galaxies lie stars, which the stack needs to match its PSFs."""


class Supernovae(NamedTuple):
    """Visits of one field."""

    data: Exposures
    places: np.ndarray
    fluxes: np.ndarray
    """Indexed (supernova, visit)."""


def simulate(seed: int, count: int = 8) -> Supernovae:
    """Put a supernova 0 to 1 arcsecond from the centre of each of the brightest galaxies."""
    rng, (sky, inner) = np.random.default_rng(seed), jwst_scene()
    smooth, side = scipy.ndimage.gaussian_filter(sky.render(inner, 1, 1.0), 1), inner + 2 * _BORDER
    rows, columns = np.nonzero(smooth == scipy.ndimage.maximum_filter(smooth, 17))
    centers = np.column_stack([columns, rows])[np.argsort(-smooth[rows, columns])[:count]] + _BORDER
    offsets = rng.permutation(np.linspace(0, 1, count)) / PIXEL_SCALE * np.exp(2j * np.pi * rng.random(count))
    places = centers + np.column_stack([offsets.real, offsets.imag])
    age = np.maximum(DATES - EXPLOSION - rng.uniform(0, 4, (count, 1)), 0) / 12
    fluxes = counts(_PEAK_MAGNITUDE) * (age * np.exp(1 - age / 2) / 2) ** 2
    lattice = np.mgrid[55 : side - 56 : 7j, 55 : side - 56 : 7j].reshape(2, -1).T
    stars = lattice[np.abs(lattice - side / 2).max(axis=1) > inner / 2] + rng.random(2)
    planes = []
    for now in fluxes.T:
        conditions = Conditions.random(rng, (0.6, 1.1))
        photons = sum(conditions.photons(sky, rng)) + _BORDER * (1 + 1j)
        light, stamp = galsim.ImageD(side, side, xmin=0, ymin=0, scale=1), conditions.stamp()
        for (x, y), flux in (
            *zip(places, now, strict=True),
            *((xy, counts(_STAR_MAGNITUDE)) for xy in stars),
        ):
            drawn = conditions.profile.drawImage(nx=41, ny=41, scale=1, center=(x, y))
            light[drawn.bounds] += drawn * (flux / stamp.sum())
        source = count_photons([photons], (side, side)) + rng.poisson(GAIN * light.array.clip(0))
        planes.append((*conditions.expose(source, rng), stamp / stamp.sum()))
    images, variances, psfs = map(np.array, zip(*planes, strict=True))
    return Supernovae(Exposures(images, variances, psfs, np.ones(images.shape, bool)), places, fluxes)


def ours(field: Supernovae, is_named: bool, is_dated: bool) -> np.ndarray:
    """Return the fluxes, their errors and the baseline's error; NaN for a supernova that is not listed."""
    options = {"positions": field.places} if is_named else {}
    result = restore(*field.data, dates=DATES, absent=[(None, EXPLOSION)] if is_dated else None, **options)
    measures = np.full((3, *field.fluxes.shape), np.nan)
    for index, row in enumerate(match(result, field.places)):
        if row >= 0:
            curve = result.light_curves[row]
            measures[:, index] = np.broadcast_arrays(
                curve["flux"], curve["flux_err"], result.points["flux_err"][row]
            )
    return measures


def figures(measures: np.ndarray, true: np.ndarray) -> dict[str, float]:
    """Return the share listed, the mean bias at peak with its error, and the rms of the pulls."""
    listed = np.isfinite(measures[0]).any(axis=1)
    (flux, error, baseline), true = measures[:, listed], true[listed]
    peak = np.arange(len(true)), true.argmax(axis=1)
    bias, level = flux[peak] / true[peak] - 1, np.nanmean(flux[:, DATES < EXPLOSION], axis=1)
    # A difference image has no baseline of its own.
    is_covered = np.where(np.isnan(level), np.nan, np.abs(level) < 3 * baseline[:, 0])
    return {
        "Listed": listed.mean(),
        "Bias at peak": np.nanmean(bias),
        "Its error": np.nanstd(bias) / np.sqrt(len(bias)),
        "Pulls, rms": np.sqrt(np.nanmean(np.square((flux - true) / error))),
        "Baseline within 3 errors": is_covered.mean(),
    }


def main() -> None:
    """Print the figures of each way to measure."""
    fields = [simulate(seed) for seed in SEEDS]
    methods = {
        "ImageMM, named and with ``absent``": lambda field: ours(field, True, True),
        "ImageMM, named only": lambda field: ours(field, True, False),
        "ImageMM, found by itself": lambda field: ours(field, False, False),
    }
    if have_afw():
        from .stack.differences import forced_photometry

        methods["Forced photometry on the stack's differences"] = lambda field: forced_photometry(
            field.data, field.places, DATES < EXPLOSION
        )
    true = np.vstack([field.fluxes for field in fields])
    rows = {name: figures(np.hstack([*map(method, fields)]), true) for name, method in methods.items()}
    header = ["Measurement", *next(iter(rows.values()))]
    table = [[name, *row.values()] for name, row in rows.items()]
    publish("supernovae", header, table, [".0%", "+.1%", ".1%", ".2f", ".0%"])


if __name__ == "__main__":
    main()
