"""Crowded stars under wrong PSF models and a wrong sky: ``python -m benchmarks.crowds``."""

import itertools

import galsim
import numpy as np
import scipy.signal
import scipy.spatial

from lsst.imagemm import restore

from .tables import publish

SIDE, SKY, SEEING = 240, 300.0, np.linspace(3, 5, 8)
ERRORS = {
    "none": "Nothing",
    "size": "All PSF models are 2% too narrow",
    "ghost": "All PSF models lack a ghost of 2.5%",
    "sky": "The sky is 2 coadd sigma too low",
}


def _stamp(profile: galsim.GSObject, side: int) -> np.ndarray:
    return profile.drawImage(nx=side, ny=side, scale=1).array.astype(float)


def crowd(seed: int, stars: int, error: str) -> tuple[np.ndarray, ...]:
    """Return the true sky, and images, variances and PSF models that have one of `ERRORS`."""
    rng, truth = np.random.default_rng(seed), np.zeros((SIDE, SIDE))
    truth[tuple(rng.integers(0, SIDE, (2, stars)))] = 3e5 * 10 ** (-2.4 * rng.power(2.5, stars))
    models = [galsim.Moffat(3.5, fwhm=fwhm) for fwhm in SEEING]
    wrong = {
        "size": lambda psf: psf.dilate(1.02),
        "ghost": lambda psf: 0.975 * psf + 0.025 * psf.shift(-4, 7),
    }
    psfs = map(wrong.get(error, lambda psf: psf), models)
    means = SKY + np.array([scipy.signal.fftconvolve(truth, _stamp(psf, 61), "same") for psf in psfs])
    sky = SKY + 2 * np.sqrt(SKY / len(SEEING)) * (error == "sky")
    return truth, rng.poisson(means) - sky, means, np.array([_stamp(model, 41) for model in models])


def measures(truth: np.ndarray, points: np.ndarray) -> tuple[float, int, float]:
    """Return the share of stars that are listed, the number of false points, and the median flux ratio."""
    distance, nearest = scipy.spatial.KDTree(np.argwhere(truth)).query(np.c_[points["y"], points["x"]])
    is_true = distance < 1.5
    ratios = (points["flux"] / truth[truth > 0][nearest])[is_true]
    return is_true.sum() / np.count_nonzero(truth), int((~is_true).sum()), float(np.median(ratios))


if __name__ == "__main__":
    table = []
    for stars, error in itertools.product((500, 1200), ERRORS):
        scenes = (crowd(seed, stars, error) for seed in (101, 102))
        rows = [measures(truth, restore(*data).points) for truth, *data in scenes]
        table.append([stars, ERRORS[error], *np.mean(rows, axis=0)])
    header = [
        "Stars",
        "What is wrong with the inputs",
        "Listed as points",
        "False points",
        "Median flux over the truth",
    ]
    publish("crowds", header, table, ["", ".0%", ".1f", ".3f"])
