"""Image quality against the truth, beside other methods: ``python -m benchmarks.quality``."""

import collections
import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.signal
import sep
from astropy.io import fits

from lsst.imagemm import restore
from lsst.imagemm.simulation.observing import Exposures, observe, trail
from lsst.imagemm.simulation.scene import PIXEL_SCALE, ZERO_POINT, PixelScene, Scene, counts
from lsst.imagemm.units import njy_per_count

from . import real_quality, rivals
from .common import simulate
from .real_data import DATA_DIR
from .tables import publish

SEEDS = (1, 2, 3)
APERTURE = 10.0
SPACING = 30
# Bright stars have fields of their own: their far wings would be a background to the faint ones.
STAR_FIELDS = {270: (18, 19, 20, 21, 22), 510: (23, 24, 24, 25, 25, 25, 25, 26, 26.5)}
FALSE_RATE = 1e-4


def aperture_sums(image: np.ndarray, x: np.ndarray, y: np.ndarray, radius: float = APERTURE) -> np.ndarray:
    """Sum an image in circles."""
    return sep.sum_circle(np.ascontiguousarray(image, float), x, y, radius)[0]


def asinh_error(image: np.ndarray, truth: np.ndarray, noise: float) -> float:
    """Return the rms difference on an asinh scale that is linear below the coadd's noise."""
    return float(
        np.sqrt(np.mean((np.arcsinh(image / noise) - np.arcsinh(truth / noise))[12:-12, 12:-12] ** 2))
    )


def blank_flux(image: np.ndarray, truth: np.ndarray, noise: float) -> float:
    """Return the mean flux of an aperture on empty sky, less the little that is truly there."""
    blank = scipy.ndimage.maximum_filter(truth, 21, mode="constant", cval=np.inf) < 0.2 * noise
    return float((image - truth)[blank].mean() * np.pi * APERTURE**2)


def jwst_scene() -> tuple[PixelScene, int]:
    """Return the JWST stamp's significant light as a sky, and its side in grid pixels."""
    image = fits.getdata(next(DATA_DIR.glob("jwst_f200w_truth/*_stamp.fits"))).astype(float) - 0.0018
    image = scipy.ndimage.gaussian_filter(image, 1.0)
    image = np.where(scipy.ndimage.gaussian_filter(image, 2.0) > 0.005, image.clip(0), 0)
    return PixelScene(image * 22.5 / njy_per_count(ZERO_POINT), 0.0308 / PIXEL_SCALE), 165


def star_field(
    size: int, rng: np.random.Generator, magnitudes: tuple[float, ...]
) -> tuple[Scene, np.ndarray]:
    """Return isolated stars at random sub-pixel places, and their magnitudes."""
    y, x = np.mgrid[SPACING // 2 : size : SPACING, SPACING // 2 : size : SPACING].reshape(2, -1)
    chosen = rng.permutation(np.resize(magnitudes, len(x)))
    return Scene.of_stars(x + rng.random(len(x)), y + rng.random(len(x)), chosen), chosen


def darkest_ring(image: np.ndarray, stars: np.ndarray) -> float:
    """Return the lowest mean of an annulus, two pixels wide, stacked over some stars."""
    radii = np.arange(2.0, 15, 2)
    sums = [aperture_sums(image, stars["x"], stars["y"], radius).mean() for radius in radii]
    return float((np.diff(sums) / np.diff(np.pi * radii**2)).min())


def peak_ratios(image: np.ndarray, truth: np.ndarray, stars: np.ndarray) -> np.ndarray:
    """Return each star's brightest pixel over that of the declared PSF."""
    where = stars["y"].round().astype(int), stars["x"].round().astype(int)
    return image[where] / truth[where]


def resized_psfs(psfs: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Return PSF models that are too wide by some ratios."""
    middle = psfs.shape[-1] // 2
    pairs = zip(psfs, 1 / ratios, strict=True)
    return np.array(
        [
            scipy.ndimage.affine_transform(p, [s, s], middle * (1 - s), order=5, mode="nearest")
            for p, s in pairs
        ]
    )


def pair_contrast(seed: int, magnitude: float) -> float:
    """Return the dip between two stars 0.3 arcseconds apart, as its share of the fainter peak."""
    rng = np.random.default_rng(seed)
    middle = 31.5 + 31.5j + complex(*rng.random(2))
    step = 0.3 / PIXEL_SCALE * np.exp(2j * np.pi * rng.random())
    stars = middle + step * np.array([-0.5, 0.5])
    latent = restore(
        *observe(Scene.of_stars(stars.real, stars.imag, magnitude), 64, 33, rng), factor=2
    ).latent
    line = (middle + step * np.linspace(-1, 1, 41)) * 2 + 0.5 + 0.5j
    profile = scipy.ndimage.map_coordinates(latent, [line.imag, line.real])
    return float(profile[15:26].min() / min(profile[:15].max(), profile[26:].max()))


def trail_remains(data: Exposures, **options: object) -> dict[str, float]:
    """Return what a 30-count trail in the deepest visit adds along its ridge, in coadd sigma."""
    streak, images = trail(data.images.shape[1:], 30), data.images.copy()
    images[rivals.frame_weights(data).argmax()] += streak
    clean, dirty = restore(*data, **options), restore(images, *data[1:], **options)
    extra = {name: getattr(dirty, name) - getattr(clean, name) for name in ("latent", "restored")}
    return {
        name: float(plane[streak > 15].mean() / rivals.coadd_noise(data)) for name, plane in extra.items()
    }


_LABELS = {
    "mean coadd": "Mean coadd",
    "proper coadd": "Proper coadd",
    "Richardson-Lucy": "Richardson-Lucy",
    "paper": "Published method",
    "latent": "**Latent**",
    "restored": "**Restored image**",
}


def _images(data: Exposures, truth: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    ours, noise = restore(*data), rivals.coadd_noise(data)
    tries = (rivals.lucy(data, iterations) for iterations in (5, 15, 50))
    images = {
        "mean coadd": rivals.mean_coadd(data)[0],
        "proper coadd": rivals.proper_coadd(data)[0],
        "Richardson-Lucy": min(tries, key=lambda image: asinh_error(image, truth, noise)),
        "paper": restore(*data, method="paper").latent,
        "latent": ours.latent,
        "restored": ours.restored,
    }
    return images, ours.variance


def fields() -> None:
    """Print the errors on random fields and on the JWST scene."""
    rows = collections.defaultdict(list)
    sky, side = jwst_scene()
    cases = [("simulated", 360, *simulate(360, seed)) for seed in SEEDS]
    cases += [("JWST", side, sky, observe(sky, side, 33, np.random.default_rng(seed))) for seed in SEEDS]
    for kind, size, scene, data in cases:
        truth, noise = scene.render(size, 1, 1.0), rivals.coadd_noise(data)
        for name, image in _images(data, truth)[0].items():
            rows[name, kind].append((asinh_error(image, truth, noise), blank_flux(image, truth, noise)))
    names = dict.fromkeys(name for name, _ in rows)
    header = ["Image", "Drawn: error", "Drawn: blank flux", "JWST: error", "JWST: blank flux"]
    table = [
        [_LABELS[name], *np.mean(rows[name, "simulated"], 0), *np.mean(rows[name, "JWST"], 0)]
        for name in names
    ]
    publish("image errors", header, table, [".3f", ".2f"] * 2)
    settings = {
        "The default": {},
        '``loss="tukey", reject=0``': {"loss": "tukey", "reject": 0},
        "The published method": {"method": "paper"},
    }
    remains = {
        name: [trail_remains(simulate(200, seed)[1], **options) for seed in SEEDS]
        for name, options in settings.items()
    }
    table = [
        [name, *(max((run[key] for run in runs), key=abs) for key in runs[0])]
        for name, runs in remains.items()
    ]
    publish("trails", ["Options", "Latent", "Restored image"], table)


def _detected(image: np.ndarray, psf: np.ndarray, stars: np.ndarray) -> np.ndarray:
    """Return which stars exceed the matched-filter level that false peaks pass at `FALSE_RATE` a pixel."""
    score = scipy.signal.fftconvolve(image, psf[::-1, ::-1], "same")
    where, near = (stars["y"].round().astype(int), stars["x"].round().astype(int)), np.zeros(image.shape)
    near[where] = stars["flux"]
    empty = (scipy.ndimage.maximum_filter(near, 13) == 0) & (
        scipy.ndimage.maximum_filter(near, 21) < counts(23.5)
    )
    peaks = np.where(score == scipy.ndimage.maximum_filter(score, 5), score, -np.inf)
    level = np.sort(peaks[empty])[-round(FALSE_RATE * empty.sum())]
    return scipy.ndimage.maximum_filter(peaks, 5)[where] > level


def stars() -> None:
    """Print photometry, peaks and completeness on fields of isolated stars."""
    found, magnitudes, errors = collections.defaultdict(list), [], []
    for seed, (size, choices) in itertools.product(SEEDS, STAR_FIELDS.items()):
        rng = np.random.default_rng([seed, size])
        scene, chosen = star_field(size, rng, choices)
        data, truth, points = observe(scene, size, 33, rng), scene.render(size, 1, 1.0), scene.stars
        images, variance = _images(data, truth)
        filters = {"mean coadd": rivals.mean_coadd(data)[1], "proper coadd": rivals.proper_coadd(data)[1]}
        magnitudes.append(chosen)
        errors.append(np.sqrt(aperture_sums(variance, points["x"], points["y"])))
        for name, image in images.items():
            found[name, "flux"].append(aperture_sums(image, points["x"], points["y"]))
            found[name, "peak"].append(peak_ratios(image, truth, points))
            psf, is_bright = filters.get(name, filters["proper coadd"]), min(choices) < 20
            found[name, "seen"].append(np.ones(len(points)) if is_bright else _detected(image, psf, points))
            if is_bright:
                found[name, "ring"].append(
                    [darkest_ring(image, points[chosen <= 19]) / rivals.coadd_noise(data)]
                )
    magnitude, error = np.concatenate(magnitudes), np.concatenate(errors)
    found = {key: np.concatenate(values) for key, values in found.items()}

    def by_magnitude(key: str, shown: tuple[float, ...], statistic) -> tuple[list, list]:
        rows = [
            [_LABELS[name], *(statistic(found[name, key][magnitude == m], m) for m in shown)]
            for name in images
        ]
        return ["Magnitude", *shown], rows

    fluxes = by_magnitude("flux", (18, 20, 22, 23, 24, 25), lambda flux, m: flux.mean() / counts(m))
    publish("aperture fluxes", *fluxes, ".3f")
    header, rows = by_magnitude("peak", (18, 20, 22, 23, 24), lambda ratio, m: ratio.mean())
    rows = [[*row, found[name, "ring"].min()] for row, name in zip(rows, images, strict=True)]
    publish("peaks", [*header, "Darkest ring"], rows)
    publish("completeness", *by_magnitude("seen", (25, 26, 26.5), lambda seen, m: seen.mean()))
    pull = (found["restored", "flux"] - counts(magnitude)) / error
    ranges = (18, 20), (21, 23), (24, 26.5)
    scatters = [pull[(magnitude >= low) & (magnitude <= high)].std() for low, high in ranges]
    header = ["Magnitudes", *(f"{low} to {high}" for low, high in ranges)]
    publish("aperture errors", header, [["Real scatter over the stated error", *scatters]])
    shown = 18, 19, 20, 21
    dips = [max(pair_contrast(seed, m) for seed in SEEDS) for m in shown]
    publish("pairs", ["Magnitude", *shown], [["The dip over the peaks, in the worst trial", *dips]])


def real() -> None:
    """Print the checks on DECam's visits."""
    data = real_quality.registered_decam("z")
    scores = [real_quality.left_out(data, index) for index in range(len(data.images))]
    publish(
        "left-out visits",
        ["Predicted by", *(f"Visit {number + 1}" for number in range(len(scores)))],
        ([label, *(own[key] for own in scores)] for key, label in real_quality.PREDICTIONS.items()),
        ".1f",
    )
    with tempfile.TemporaryDirectory() as directory:
        figures = real_quality.transient(real_quality.subtract_decam(Path(directory)))
    header = ["Visits that show the transient", "Scatter of its flux", "Other new points in each visit"]
    publish("decam transient", header, [figures], [".1%", ".1f"])


if __name__ == "__main__":
    for part in (fields, stars, real):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
