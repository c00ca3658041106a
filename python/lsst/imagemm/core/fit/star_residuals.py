"""What the stars' mean residuals show: their neighbours, and the error that is left in the PSFs.

Each is in a window that is centred on its star, like ``stamp``, the mean PSF. Unless a function takes their
fluxes, the stars have unit flux.
"""

import dataclasses

import numpy as np
import scipy.ndimage
import scipy.special

from ..model.psf import POINT_ERROR, SHARED_ERROR, field_terms
from ..model.psf_correction import LARGEST, PsfCorrection, modes
from ..model.significance import FEWEST_STARS, LIKELY, OUTLYING, WINDOW
from ..operators.filters import largest_nearby, smoothed
from ..operators.kernels import psf_width, slope
from ..operators.medians import weighted_quantiles

_SMOOTHING = 0.7
"""In PSF widths, the scale on which residuals are judged: the sharpest on which they pass for a source."""


def radii(stamp: np.ndarray) -> np.ndarray:
    """Return each pixel's distance from the centre, in PSF widths."""
    return np.hypot(*np.indices(stamp.shape) - len(stamp) // 2) / psf_width(stamp)


def misfit(stamp: np.ndarray, residual: np.ndarray, weight: np.ndarray, flux: np.ndarray) -> float:
    """Return the Cauchy loss of the stars' residuals, which their neighbours hardly change.

    Each area over which they are smoothed counts once, so a difference of 1 is within the noise.
    """
    residual, weight = residual / flux[:, None, None], weight * flux[:, None, None] ** 2
    level, variance = _smoothed(stamp, _less_own(stamp, residual, weight), with_error(stamp, weight))
    return float(np.log1p(level**2 / variance).sum() / (4 * np.pi * (_SMOOTHING * psf_width(stamp)) ** 2))


def confusion(stamp: np.ndarray, residual: np.ndarray, weight: np.ndarray) -> float:
    """Return the variance of the white noise that would hide as much as a typical star's neighbours do."""
    level, variance = _smoothed(stamp, residual, weight)
    # A quarter of a sparse field may hold a neighbour or an edge, and those are left out one by one.
    low, high = np.percentile(level, (25, 75), axis=(1, 2))
    spread = ((high - low) / (2 * scipy.special.ndtri(0.75))) ** 2 - LIKELY * np.median(variance, axis=(1, 2))
    return max(float(np.median(spread)), 0) * 4 * np.pi * (1 + _SMOOTHING**2) * psf_width(stamp) ** 2


def with_error(stamp: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return weights with the prior's PSF error in them, so that the brightest star does not decide alone."""
    return weight / (1 + weight * SHARED_ERROR**2 * stamp.max() * np.abs(stamp))


def _own_shapes(stamp: np.ndarray) -> np.ndarray:
    """Return a star's derivatives by its relative flux, its x and y, and the sky under it."""
    return np.array([stamp, -slope(stamp, 1), -slope(stamp, 0), np.full_like(stamp, stamp.max())])


def own_design(stamp: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows by which one star may differ from the others, and the precisions of their priors."""
    # A galaxy nearby tilts and bends the sky under a star, and that must not pass for its wings.
    skies = np.moveaxis(
        field_terms(np.moveaxis(np.indices(stamp.shape), 0, -1) / (len(stamp) // 2) - 1), -1, 0
    )
    rows = np.concatenate([_own_shapes(stamp), skies[1:] * stamp.max(), modes(stamp)[:3]])
    return rows.reshape(-1, stamp.size), np.diag([1.0] * (len(rows) - 3) + [4 / POINT_ERROR**2] * 3)


def _amounts(rows: np.ndarray, precision: np.ndarray, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Fit some rows, with priors of some precisions, to each residual."""
    weight, products = weight.reshape(len(weight), -1), (rows[:, None] * rows).reshape(-1, rows.shape[1])
    normal = (weight @ products.T).reshape(len(weight), *precision.shape) + precision
    return np.linalg.solve(normal, ((weight * residual.reshape(weight.shape)) @ rows.T)[..., None])[..., 0]


def own_changes(stamp: np.ndarray, residual: np.ndarray, weight: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """Return the relative change of flux, and the changes of x and y, that each star's residual asks for."""
    residual, weight = residual / flux[:, None, None], with_error(stamp, weight * flux[:, None, None] ** 2)
    return _amounts(_own_shapes(stamp).reshape(4, -1), np.eye(4), residual, weight)[:, :3].clip(-0.5, 0.5)


def _less(rows: np.ndarray, precision: np.ndarray, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return residuals without what `_amounts` fits to them."""
    return residual - (_amounts(rows, precision, residual, weight) @ rows).reshape(residual.shape)


def _less_own(stamp: np.ndarray, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return residuals without what each star's own unknowns take up."""
    return _less(*own_design(stamp), residual, with_error(stamp, weight))


def _smoothed(stamp: np.ndarray, residual: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return weighted means over the PSF's width, and their variances."""
    sigma = _SMOOTHING * psf_width(stamp)
    total, depth = (smoothed(plane, sigma).astype(float) for plane in (weight * residual, weight))
    return total / (depth + 1e-30), 1 / (4 * np.pi * sigma**2 * depth + 1e-30)


def without_neighbours(
    stamp: np.ndarray, residual: np.ndarray, weight: np.ndarray, companions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return residuals with the companions that most stars have, and weights without what only one has."""
    whole, allowed = residual + companions, with_error(stamp, weight)
    # The star's flux and place take up a part of its companions. Its sky must not, or in a crowd it would.
    beside = _less(_own_shapes(stamp)[:3].reshape(3, -1), np.eye(3), companions, allowed)
    level, variance = _smoothed(stamp, _less_own(stamp, residual, weight) + beside, allowed)
    # No star outvotes the rest, and of two that disagree the fainter residual is the PSF's.
    votes = 1 / np.maximum(variance, np.sort(variance, axis=0)[FEWEST_STARS - 1]) ** 0.5
    least, common = weighted_quantiles(level, votes, (0.25, 0.5))
    # Far out a PSF is smooth, so what is compact there is a neighbour even if every star has one.
    ring = np.rint(radii(stamp) * psf_width(stamp)).astype(int)
    is_far, depth = radii(stamp) > 2 * WINDOW, (1 / variance).sum(axis=0)
    mean = (level / variance).sum(axis=0) / depth
    around = np.array(scipy.ndimage.median(mean, ring, np.arange(ring.max() + 1)))[ring]
    # That does not hold for a hole in the model, which the stars must be free to fill.
    shared = is_far & ((mean - around) * np.sqrt(depth) > LIKELY + 1)
    shared &= ~largest_nearby(stamp < -LIKELY / np.sqrt(depth), round(psf_width(stamp)))
    common = np.where(is_far, around, common)
    # A companion is taken out, except for the share of it that nearly all stars have.
    faint = _smoothed(stamp, beside, allowed)[0]
    own, full = (_smoothed(stamp, faint * plane, weight)[0] for plane in (level - least, faint))
    # That share scatters, but is mostly all or nothing.
    residual = whole - companions * (2 * own / (full + 1e-30) - 0.5).clip(0, 1)
    excess = _smoothed(stamp, _less_own(stamp, residual, weight), allowed)[0] - common
    # In the core, stars differ by how the PSF changes over the field.
    variance = variance + np.square(LARGEST * largest_nearby(np.abs(stamp), 1)) + np.square(common) / 4
    outlying = shared | (excess**2 > (LIKELY + 1) ** 2 * variance)
    outlying = np.array([largest_nearby(plane, round(psf_width(stamp))) for plane in outlying])
    return residual, weight * ~outlying


def judged(
    correction: PsfCorrection, stamp: np.ndarray, residual: np.ndarray, weight: np.ndarray, are_held_out: bool
) -> PsfCorrection:
    """Return the correction with the error that some stars' residuals show in it."""
    residual, unit = _less_own(stamp, residual, weight), stamp.max() * np.abs(stamp)
    # The error matters on the scale at which it could pass for a source.
    (level, variance), expected = (
        _smoothed(stamp, residual, weight),
        _smoothed(stamp, residual, with_error(stamp, weight))[1],
    )
    area = 4 * np.pi * psf_width(stamp) ** 2 / 2
    unit = _smoothed(stamp, unit, np.ones_like(unit))[0] / area
    information = np.square(unit / expected).sum(axis=(1, 2)) / (2 * area) + 1e-30
    squares = ((level**2 - variance) * unit / expected**2).sum(axis=(1, 2)) / (2 * area * information)
    # The prior counts as one bright star, and no star for more.
    says = 1 / (1 + 1 / (information * SHARED_ERROR**4))
    error = np.sqrt(
        (SHARED_ERROR**2 + max(says @ squares.clip(None, (OUTLYING * SHARED_ERROR) ** 2), 0))
        / (1 + says.sum())
    )
    shares = with_error(stamp, weight)
    stack = (shares * residual).sum(axis=0) / (shares.sum(axis=0) + 1e-30)
    mean, mean_variance = _smoothed(stamp, stack, shares.sum(axis=0))
    # What one star shows alone, or what lies where the PSF has no light, is a neighbour.
    counts = np.count_nonzero(level * np.sign(mean) > LIKELY * np.sqrt(expected), axis=0)
    is_clear = (mean**2 > OUTLYING**2 * mean_variance) & (counts > 1) & (radii(stamp) < 2 * WINDOW)
    mismatch = float(np.abs(mean).max(where=is_clear, initial=0) / stamp.max())
    # Stars that were fitted flatter the fit, so they can only raise the error.
    error = float(error if are_held_out else max(error, SHARED_ERROR))
    return dataclasses.replace(
        correction, error=error, residual=stack / stamp.max() if are_held_out else None, mismatch=mismatch
    )
