"""The paper's measures of an image, star sizes, and photometry in matched apertures.

All are taken at the patch's own pixel size, so that a super-resolved image compares fairly; only sizes
are measured on the finer pixels.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import astropy.table
import numpy as np
import scipy.fft
import sep
from skimage.metrics import structural_similarity

from ..geometry import Box
from ..inputs.handles import PatchImage
from ..units import NJY_ZERO_POINT

FORMAT_VERSION = 1
_STAR_SIGNAL = 30.0
_SIZE_APERTURE = 10.0
_MIN_APERTURE = 5.0

type Images = Mapping[str, PatchImage]


def binned(plane: np.ndarray, factor: int) -> np.ndarray:
    """Sum latent pixels into patch pixels."""
    return plane if factor == 1 else plane.reshape(len(plane) // factor, factor, -1, factor).sum(axis=(1, 3))


def sharpness(image: np.ndarray) -> float:
    """Return the mean logarithm of the Fourier amplitude. Noise raises it too, and it depends on units."""
    return float(np.log(np.abs(scipy.fft.fft2(image)) + np.float32(1e-30)).mean(dtype=float))


def similarity(image: np.ndarray, reference: np.ndarray, valid: np.ndarray) -> tuple[float, float]:
    """Return the PSNR in decibels and the SSIM over the valid pixels, for the reference's range."""
    if min(image.shape) < 7 or not valid.any() or not (span := float(np.ptp(reference[valid]))):
        return np.nan, np.nan
    image, reference = (np.where(valid, plane / span, np.float32(0)) for plane in (image, reference))
    local = structural_similarity(image, reference, data_range=1.0, full=True)[1]
    error = np.square(image - reference).mean(where=valid, dtype=float)
    return float(-10 * np.log10(error)) if error else np.inf, float(local.mean(where=valid, dtype=float))


def matched_catalog(images: Images, threshold: float) -> astropy.table.Table:
    """Find sources on the coadd, and measure each image in their Kron ellipses."""
    coadd = images["coadd"]
    missing = np.isinf(coadd.variance)
    variance = np.where(missing, np.float32(1), coadd.variance)
    sep.set_extract_pixstack(max(sep.get_extract_pixstack(), coadd.image.size))
    sep.set_sub_object_limit(16384)
    found = sep.extract(coadd.image, threshold, var=variance, mask=missing, filter_type="conv")
    found = found[np.isfinite(found["a"] * found["b"] * found["theta"])]
    x, y, theta = found["x"], found["y"], found["theta"].clip(-np.pi / 2, np.pi / 2)
    kron = np.nan_to_num(
        sep.kron_radius(coadd.image, x, y, found["a"], found["b"], theta, 6.0, mask=missing)[0]
    )
    a, b = (np.maximum(2.5 * kron * found[axis], _MIN_APERTURE) for axis in "ab")
    ra, dec = coadd.grid.wcs.pixel_to_sky(x + coadd.grid.box.x0, y + coadd.grid.box.y0) if len(x) else (x, y)
    table = astropy.table.Table(
        {
            "x": x + coadd.grid.box.x0,
            "y": y + coadd.grid.box.y0,
            "ra": np.degrees(ra) % 360,
            "dec": np.degrees(dec),
            "a": a,
            "b": b,
            "theta": theta,
            "flagged": np.zeros(len(x), bool),
        },
        units={"x": "pix", "y": "pix", "ra": "deg", "dec": "deg", "a": "pix", "b": "pix", "theta": "rad"},
    )
    for name, (image, variance, _, factor) in images.items():
        variance = binned(variance, factor)
        missing = np.isinf(variance)
        finite = np.where(missing, np.float32(0), variance)
        flux, error, flags = sep.sum_ellipse(
            binned(image, factor), x, y, a, b, theta, var=finite, mask=missing
        )
        table["flagged"] |= flags != 0
        table[f"{name}_flux"], table[f"{name}_flux_err"] = flux, error
        table[f"{name}_mag"] = NJY_ZERO_POINT - 2.5 * np.log10(np.where(flux > 0, flux, np.nan))
        table[f"{name}_radius"] = half_light_radius(image, x, y, factor)
        table[f"{name}_flux"].unit = table[f"{name}_flux_err"].unit = "nJy"
        table[f"{name}_radius"].unit = "pix"
    table["is_star"] = _stars(table)
    return table


def half_light_radius(image: np.ndarray, x: np.ndarray, y: np.ndarray, factor: int = 1) -> np.ndarray:
    """Return the radius, in patch pixels, that holds half the flux within 10 of them."""
    reach = np.full(len(x), _SIZE_APERTURE * factor)
    return sep.flux_radius(image, (x + 0.5) * factor - 0.5, (y + 0.5) * factor - 0.5, reach, 0.5)[0] / factor


def _stars(table: astropy.table.Table) -> np.ndarray:
    """Pick the bright sources that are about as small, in the coadd, as its smallest."""
    radius = np.asarray(table["coadd_radius"])
    bright = (table["coadd_flux"].data > _STAR_SIGNAL * table["coadd_flux_err"].data) & ~table["flagged"].data
    # A cosmic ray in the coadd is smaller than a star, and is not in the latent.
    bright &= table["latent_flux"].data > 0.5 * table["coadd_flux"].data
    return bright & (radius < 1.12 * np.percentile(radius[bright], 15)) if bright.any() else bright


def image_metrics(images: Images, catalog: astropy.table.Table) -> dict[str, Any]:
    """Return the measures of each image, under its name."""
    coadd, stars = images["coadd"], catalog[catalog["is_star"]]
    metrics: dict[str, Any] = {"format_version": FORMAT_VERSION, "sources": len(catalog), "stars": len(stars)}
    for name, (image, variance, _, factor) in images.items():
        plane, valid = binned(image, factor), np.isfinite(binned(variance, factor) + coadd.variance)
        metrics[name] = {
            "sharpness": sharpness(plane),
            "sky_sigma": float(sep.Background(plane, mask=~valid).globalrms),
            "star_radius": float(np.median(stars[f"{name}_radius"])) if len(stars) else np.nan,
        }
        if name != "coadd":
            metrics[name]["psnr_coadd"], metrics[name]["ssim_coadd"] = similarity(plane, coadd.image, valid)
    return metrics


def against_exposures(
    images: Images, window: Box, exposures: Iterable[tuple[np.ndarray, np.ndarray]]
) -> dict[str, dict[str, float]]:
    """Return each image's PSNR and SSIM against exposures of a window, averaged by their areas."""
    part = window.within(images["coadd"].grid.box)
    planes = [binned(image.image, image.factor)[part] for image in images.values()]
    sums, area = np.zeros((len(planes), 2)), 0
    for exposure, valid in exposures:
        scores = np.array([similarity(plane, exposure, valid) for plane in planes])
        if np.isfinite(scores).all():
            sums, area = sums + scores * valid.sum(), area + valid.sum()
    means = (sums / (area or np.nan)).tolist()
    return {
        name: {"psnr_exposures": psnr, "ssim_exposures": ssim}
        for name, (psnr, ssim) in zip(images, means, strict=True)
    }
