"""One PSF for a frame, stacked from its stars.

The stack gives the core. Farther out it holds noise and neighbours, so the wings are those of a Moffat
profile, fitted together with the level on which the stars lie.
"""

import numpy as np
import scipy.ndimage
import scipy.optimize

from ..errors import InputError
from .stars import cut, effective_count, find_stars

_MOST_STARS = 40
_REACH = 7.0
"""The stamp's radius, in the stars' Gaussian sigmas."""

_CORE = 3.0, 4.5
"""The radii between which the stack gives way to the profile."""

_MARGIN = 3


def measure_psf(image: np.ndarray, variance: np.ndarray, bad: np.ndarray) -> tuple[np.ndarray, int]:
    """Stack a sky-subtracted frame's stars into one stamp; return it with their effective number."""
    stars, sources = find_stars(image, variance, bad)
    if not len(stars):
        raise InputError(
            "It has no PSF, and no unmasked star bright enough to measure one from; name a psf file."
        )
    stars = stars[:_MOST_STARS]
    size = float(np.average(stars["size"], weights=np.minimum(stars["signal"], 100)))
    reach = int(np.clip(np.ceil(_REACH * size), 7, 40))
    stamps, noise = _centred(image, variance, bad, stars, sources, reach)
    stamps, noise = stamps / stars["flux"][:, None, None], noise / stars["flux"]
    radius = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) / size
    # In a crowded field the neighbours, not the photons, are a star's noise.
    outskirts = np.ma.array(stamps[:, radius > 0.7 * reach / size])
    levels = np.ma.median(outskirts, axis=1).filled(0)
    stamps = stamps - levels[:, None, None]
    noise = np.maximum(noise, 1.5 * np.ma.median(np.abs(outskirts - levels[:, None]), axis=1).filled(0))
    mean, error = _combine(stamps, noise)
    profile, level = _moffat(mean, error, size, stars)
    share = np.interp(radius, _CORE, [1, 0]) * ~np.ma.getmaskarray(mean)
    # A faint stack's noise would be drawn around every star.
    share *= profile**2 / (profile**2 + (3 * error) ** 2)
    return share * (mean.filled(0) - level) + (1 - share) * profile, effective_count(stars)


def _centred(
    image: np.ndarray,
    variance: np.ndarray,
    bad: np.ndarray,
    stars: np.ndarray,
    sources: np.ndarray,
    reach: int,
) -> tuple[np.ma.MaskedArray, np.ndarray]:
    """Return the stars' centred stamps, masked where they are bad or a neighbour's, and their sky noise."""
    planes = (cut(plane, stars["x"], stars["y"], reach + _MARGIN) for plane in (image, variance, bad))
    stamps, masks, noise, lags = [], [], [], np.arange(-reach, reach + 1)
    inner = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    for star, pixels, spread, flawed in zip(stars, *planes, strict=True):
        shift, flawed = [np.rint(star[axis]) - star[axis] for axis in "yx"], flawed != 0
        order = 5 if star["size"] > 1 else 3
        stamps.append(
            scipy.ndimage.shift(np.where(flawed, 0, pixels), shift, order=order, mode="nearest")[inner]
        )
        mask = scipy.ndimage.maximum_filter(flawed, 3)[inner]
        dx, dy = sources["x"] - star["x"], sources["y"] - star["y"]
        near = (np.hypot(dx, dy) > 0) & (np.maximum(np.abs(dx), np.abs(dy)) < reach + 3 * sources["size"])
        for x, y, other in zip(dx[near], dy[near], sources[near], strict=True):
            # Out to where the neighbour, with generous wings, is a five-hundredth of the star's peak.
            contrast = 500 * other["flux"] / star["flux"] * (star["size"] / other["size"]) ** 2
            extent = min(
                2.2 * other["size"] * np.sqrt(max(contrast**0.33 - 1, 0)),
                0.7 * np.hypot(x, y) + 2 * (other["flux"] > star["flux"]),
            )
            mask |= np.hypot(lags - x, lags[:, None] - y) < extent
        masks.append(mask)
        noise.append(np.sqrt(np.median(spread[~flawed])))
    return np.ma.array(stamps, mask=masks), np.array(noise)


def _combine(stamps: np.ma.MaskedArray, noise: np.ndarray) -> tuple[np.ma.MaskedArray, np.ndarray]:
    """Average stamps without their outliers; return the mean and its error."""
    # Faint stars must not outvote a bright one, nor one bright star all others.
    shares = ~np.ma.getmaskarray(stamps) / np.maximum(noise, 0.01 * stamps.max())[:, None, None] ** 2
    typical = np.percentile(
        stamps.filled(0), 50, axis=0, weights=shares + 1e-12 * shares.max(), method="inverted_cdf"
    )
    error = np.hypot(noise[:, None, None], 0.01 * np.abs(typical))
    if len(stamps) > 2:
        stamps = np.ma.masked_where(np.abs(stamps - typical) > 3 * error + 0.06 * np.abs(typical), stamps)
    weight = error**-2 * ~np.ma.getmaskarray(stamps)
    total = np.maximum(weight.sum(axis=0), 1e-30)
    mean = np.ma.array((stamps.filled(0) * weight).sum(axis=0) / total, mask=~weight.any(axis=0))
    return mean, np.minimum(total**-0.5, noise.min())


def _moffat(
    mean: np.ma.MaskedArray, error: np.ndarray, size: float, stars: np.ndarray
) -> tuple[np.ndarray, float]:
    """Fit an elliptical Moffat profile on a constant; return the two."""
    y, x = (np.indices(mean.shape) - len(mean) // 2) / size
    unit, known = 1 / (2 * np.pi * size**2), ~np.ma.getmaskarray(mean)
    # No such profile fits a core to its noise, and the wings matter more here.
    data, weight = mean.filled(0) / unit, known * unit / np.hypot(error, 0.05 * np.abs(mean.filled(0)))

    def profile(terms: np.ndarray) -> np.ndarray:
        peak, width, softness, e1, e2, _ = terms
        square = ((1 - 2 * e1) * x * x - 4 * e2 * x * y + (1 + 2 * e1) * y * y) / width**2
        return peak * (1 + 0.5 * softness * np.maximum(square, 0)) ** (-1 / softness)

    def misfit(terms: np.ndarray) -> np.ndarray:
        # Faint stars cannot show their wings, which are then the atmosphere's usual ones.
        return np.append(((profile(terms) + terms[-1] - data) * weight)[known], (terms[2] - 0.3) / 0.07)

    first = [1.0, 0.9, 0.3, *(np.median(stars[name]).clip(-0.3, 0.3) for name in ("e1", "e2")), 0.0]
    bounds = [0.2, 0.3, 0.01, -0.35, -0.35, -0.2], [3, 2, 0.55, 0.35, 0.35, 0.2]
    terms = scipy.optimize.least_squares(
        misfit,
        first,
        bounds=bounds,
        loss="soft_l1",
        xtol=1e-4,
        ftol=1e-5,
    ).x
    return unit * profile(terms), unit * terms[-1]
