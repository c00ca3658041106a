"""HSC's coadds of COSMOS quasars, restored and compared with HST: ``python -m benchmarks.hubble``."""

import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import sep
from astropy.io import fits
from astropy.wcs import WCS
from skimage.registration import phase_cross_correlation

from lsst.imagemm import Restoration, restore, restore_bands

from .real_data import DATA_DIR
from .tables import publish

FOLDER = DATA_DIR / "cosmos_fields"
PIXEL = 0.084
"""Of the latent at factor 2, in arcseconds. It is also the sigma of its PSF."""

_ACS_PIXEL, _ACS_TO_HSC = 0.03, 10 ** (0.4 * (27 - 25.94))
_SMOOTHING = 0.09
"""In arcseconds. HST's noise hides its faint galaxies unless it is smoothed by about the latent's PSF."""

_OWN_PSF = 0.05
"""In arcseconds, what that image's PSF has beyond the latent's, in quadrature."""

_BORDER, _QUASAR = 8, 30
"""In latent pixels: how far from an edge, and from the quasar, other sources are judged."""

BRIGHT = 1000
"""In coadd sigma, the flux that parts faint galaxies from bright ones: about magnitude 23.7."""


class Comparison(NamedTuple):
    """One field. Images are on the latent's grid, as surface brightness in the i band's coadd sigma."""

    coadd: np.ndarray
    latent: np.ndarray
    hubble: np.ndarray
    points: np.ndarray
    """Rows of x and y on that grid, brightest first."""

    quasar: np.ndarray


def field_numbers() -> list[int]:
    """Return the numbers of the fields."""
    return sorted(int(path.name.partition("_")[0]) for path in FOLDER.rglob("*_acs_*"))


def load(number: int, band: str) -> tuple[list[np.ndarray], ...]:
    """Return the image, variance and PSF of a field's coadd in a band, as `restore` takes them."""
    (cutout,), (psf,) = (FOLDER.rglob(f"{number}-{name}HSC-{band}-*") for name in ("cutout-", "psf-calexp*"))
    return [fits.getdata(cutout, 1)], [fits.getdata(cutout, 3)], [fits.getdata(psf)]


def restore_together(number: int) -> dict[str, Restoration]:
    """Restore a field in all five bands together."""
    return restore_bands({band: load(number, band) for band in "GRIZY"}, factor=2)


def compare(number: int, band: str = "I", result: Restoration | None = None) -> Comparison:
    """Put HST's image beside a result. By default that is the band's own, with default options."""
    (cutout,), (acs,) = (FOLDER.rglob(f"{number}{name}*") for name in ("-cutout-HSC-I", "_*_acs_"))
    (image, header), variance = fits.getdata(cutout, 1, header=True), fits.getdata(cutout, 3)
    result, unit = result or restore(*load(number, band), factor=2), np.median(variance) ** 0.5
    coadd = scipy.ndimage.zoom(image.astype(float), 2, mode="grid-mirror", grid_mode=True) / unit
    sharp, sharp_header = fits.getdata(acs, header=True)
    sharp = scipy.ndimage.gaussian_filter(sharp.astype(float), _SMOOTHING / _ACS_PIXEL)
    sharp *= _ACS_TO_HSC * (2 * PIXEL / _ACS_PIXEL) ** 2 / unit

    def resampled(offset: np.ndarray) -> np.ndarray:
        y, x = (np.indices(coadd.shape) - offset[:, None, None] - 0.5) / 2
        column, row = WCS(sharp_header).world_to_pixel(WCS(header).pixel_to_world(x, y))
        return scipy.ndimage.map_coordinates(sharp, [row, column], order=1, cval=np.nan)

    # The two astrometries differ. The coadd fixes the offset, so the latent cannot flatter itself.
    seen = scipy.ndimage.gaussian_filter(np.nan_to_num(resampled(np.zeros(2))), 3)
    pair = (np.arcsinh(plane[20:-20, 20:-20] / 20) for plane in (coadd, seen))
    hubble = resampled(phase_cross_correlation(*pair, upsample_factor=20, normalization=None)[0])
    points = np.sort(np.asarray(result.points), order="flux")[::-1]
    middle = np.array(coadd.shape) // 2 - 8
    core = coadd[middle[0] :, middle[1] :][:17, :17]
    quasar = (np.array(scipy.ndimage.center_of_mass(core * (core > 0.7 * core.max()))) + middle)[::-1]
    places = 2 * np.column_stack([points["x"], points["y"]]) + 0.5
    return Comparison(coadd, 4 * result.latent / unit, hubble, places, quasar)


def moat(field: Comparison) -> float:
    """Return how far the latent's darkest ring lies below one farther out, within 2 arcseconds."""
    y, x = np.indices(field.latent.shape)
    ring = np.rint(np.hypot(x - field.quasar[0], y - field.quasar[1]) / 2).astype(int)
    # A median ignores a companion on one side.
    profile = np.array(scipy.ndimage.median(field.latent, ring, np.arange(1, 13)))
    return float((np.maximum.accumulate(profile[::-1])[::-1] - profile).max())


def _judged(field: Comparison) -> np.ndarray:
    y, x = np.indices(field.hubble.shape)
    inside = scipy.ndimage.minimum_filter(np.isfinite(field.hubble), 2 * _BORDER + 1, mode="constant")
    return inside & (np.hypot(x - field.quasar[0], y - field.quasar[1]) > _QUASAR)


def _hubble_noise(field: Comparison) -> float:
    return float(np.sqrt(np.mean(np.square(field.hubble[field.hubble < 0]))))


def _sizes(field: Comparison, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return HST's half-light radius within half an arcsecond, in arcseconds, and that flux."""
    light = np.nan_to_num(field.hubble)
    x, y = sep.winpos(light, *places.T, np.full(len(places), 1.5))[:2] if len(places) else places.T
    radius = sep.flux_radius(light, x, y, np.full(len(x), 0.5 / PIXEL), 0.5, subpix=5)[0]
    return radius * PIXEL, sep.sum_circle(light, x, y, 0.5 / PIXEL)[0] / 4


def listed_sizes(field: Comparison) -> np.ndarray:
    """Return the half-light radii of the listed points that are bright enough for HST to measure."""
    rows, columns = np.rint(field.points[:, ::-1]).astype(int).clip(0, np.subtract(field.latent.shape, 1)).T
    radius, flux = _sizes(field, field.points[_judged(field)[rows, columns]])
    return radius[flux > 200]


def galaxies(field: Comparison) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the pixels of each galaxy that HST resolves, and the x and y of its peak."""
    judged = _judged(field)
    labels = scipy.ndimage.label(field.hubble > 3 * _hubble_noise(field))[0]
    found = []
    for label in np.flatnonzero(np.bincount(labels.ravel())[1:] >= 25) + 1:
        where = scipy.ndimage.binary_dilation(labels == label, iterations=3)
        peak = np.array(
            scipy.ndimage.maximum_position(np.nan_to_num(field.hubble), labels, label)[::-1], float
        )
        if judged[where].all() and _sizes(field, peak[None])[0][0] > 0.18:
            found.append((where, peak))
    return found


def galaxy_residuals(field: Comparison) -> np.ndarray:
    """Return for each galaxy its flux, and the coadd's and the latent's residual over HST's rms.

    Each image's scale is fitted, since the filters differ, and HST's noise is taken out.
    """
    rows = []
    for where, _ in galaxies(field):
        truth = field.hubble[where]
        floor = _hubble_noise(field) ** 2 * where.sum()
        left = [
            np.linalg.lstsq(np.c_[image[where]], truth)[1].sum() if image[where].any() else truth @ truth
            for image in (field.coadd, field.latent)
        ]
        rows.append(
            [truth.sum() / 4, *np.sqrt(np.maximum(left, floor) - floor) / np.sqrt(truth @ truth - floor)]
        )
    return np.reshape(rows, (-1, 3))


def as_hubble_sees(latent: np.ndarray) -> np.ndarray:
    """Return a latent with about the PSF of HST's smoothed image, which includes that telescope's own."""
    return scipy.ndimage.gaussian_filter(latent, _OWN_PSF / PIXEL)


def confirmed(fields: Sequence[Comparison]) -> float:
    """Return the slope of HST's fine structure against the latent's, in the bright galaxies.

    It is below 1 for an image that draws noise, and above for one that is blurred.
    """
    pairs = []
    for field in fields:
        sharp = np.nan_to_num(field.hubble)
        for where, _ in galaxies(field):
            if sharp[where].sum() / 4 >= BRIGHT:
                ours = as_hubble_sees(field.latent) * sharp[where].sum() / field.latent[where].sum()
                planes = np.arcsinh(
                    np.array([ours, sharp, scipy.ndimage.gaussian_filter(ours, 2.5)])
                    / (4 * _hubble_noise(field))
                )
                *fine, profile = (planes - scipy.ndimage.gaussian_filter(planes, (0, 2, 2)))[:, where]
                # Any image shows the galaxy's broad profile, so that earns nothing.
                pairs.append(fine - np.outer(np.dot(fine, profile) / (profile @ profile), profile))
    drawn, true = np.hstack(pairs)
    return float(drawn @ true / (drawn @ drawn))


def unseen_peaks(field: Comparison) -> tuple[int, int]:
    """Return how many of the latent's peaks above 20 coadd sigma have under a quarter of their light in HST's
    image, and how many there are."""
    ours, theirs = (scipy.ndimage.uniform_filter(np.nan_to_num(i), 5) for i in (field.latent, field.hubble))
    peaks = (field.latent == scipy.ndimage.maximum_filter(field.latent, 3)) & (field.latent > 20)
    peaks &= scipy.ndimage.minimum_filter(np.isfinite(field.hubble), 2 * _BORDER + 1, mode="constant")
    return int((theirs < ours / 4)[peaks].sum()), int(peaks.sum())


def main(numbers: list[int]) -> None:
    """Print the figures of some fields."""
    fields = [*map(compare, numbers)]
    flux, *residuals = np.concatenate([*map(galaxy_residuals, fields)]).T
    publish(
        "hubble galaxies",
        ["Galaxies", "Number", "Coadd", "Latent"],
        [
            [name, int(chosen.sum()), *(np.median(each[chosen]) for each in residuals)]
            for name, chosen in (
                ("Fainter than about magnitude 23.7", flux < BRIGHT),
                ("Brighter", flux >= BRIGHT),
            )
        ],
    )
    radii, unseen = np.concatenate([*map(listed_sizes, fields)]), np.sum([*map(unseen_peaks, fields)], axis=0)
    publish(
        "hubble features",
        [f"In all {len(fields)} fields", "Figure"],
        [
            ["Share of the bright galaxies' fine structure that HST confirms", confirmed(fields)],
            [
                "Quasars in a dark moat that is deeper than one coadd sigma",
                sum(moat(field) > 1 for field in fields),
            ],
            ["Other listed points that are bright enough for HST to measure", len(radii)],
            ["Those of them that HST shows to be small galaxies", int((radii > 0.18).sum())],
            ["Peaks above 20 coadd sigma", int(unseen[1])],
            ["Those of them where HST sees less than a quarter of the light", int(unseen[0])],
        ],
    )


def bands(numbers: list[int]) -> None:
    """Print the galaxies' residuals in three bands, restored alone and together with the others."""
    joint, rows = {number: restore_together(number) for number in numbers}, []
    for band in "GIY":
        ways = {
            "alone": dict.fromkeys(numbers),
            "together": {number: own[band] for number, own in joint.items()},
        }
        for way, results in ways.items():
            fields = [compare(number, band, result) for number, result in results.items()]
            flux, _, residual = np.concatenate([*map(galaxy_residuals, fields)]).T
            medians = np.median(residual[flux < BRIGHT]), np.median(residual[flux >= BRIGHT])
            rows.append([f"{band.lower()}, {way}", *medians, confirmed(fields)])
    publish("hubble bands", ["Band", "Faint galaxies", "Bright galaxies", "Fine structure confirmed"], rows)


if __name__ == "__main__":
    chosen = [int(word) for word in sys.argv[1:] if word != "--bands"] or field_numbers()
    (bands if "--bands" in sys.argv else main)(chosen)
