"""What the stars' mean residuals show of the error that is left in the PSFs.

Each is in a window that is centred on its star, like ``stamp``, the mean PSF. The stars have unit flux.
"""

import dataclasses

import numpy as np

from ..model import point_fit
from ..model.psf import POINT_ERROR, SHARED_ERROR, field_terms
from ..model.psf_correction import LARGEST, PsfCorrection, modes
from ..model.significance import LIKELY, OUTLYING, WINDOW
from ..operators.filters import convolved, largest_nearby, smoothed
from ..operators.kernels import psf_width
from ..operators.medians import weighted_quantiles

_SMOOTHING = 0.7
"""In PSF widths, the scale on which residuals are judged: the sharpest on which they pass for a source."""

_SLACK = 0.4
"""In PSF widths, how far apart the scene may put the same feature of the PSF at two stars."""


def radii(stamp: np.ndarray) -> np.ndarray:
    """Return each pixel's distance from the centre, in PSF widths."""
    return np.hypot(*np.indices(stamp.shape) - len(stamp) // 2) / psf_width(stamp)


def misfit(stamp: np.ndarray, residual: np.ndarray, weight: np.ndarray) -> float:
    """Return the mean Cauchy loss of the stars' residuals, which a few flaws hardly change."""
    level, variance = _smoothed(stamp, _less_own(stamp, residual, weight), with_error(stamp, weight))
    return float(np.log1p(level**2 / variance).mean())


def with_error(stamp: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return weights with the prior's PSF error in them, so that the brightest star does not decide alone."""
    return weight / (1 + weight * SHARED_ERROR**2 * stamp.max() * np.abs(stamp))


def own_design(stamp: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows by which one star may differ from the others, and the precisions of their priors."""
    of_point = point_fit.columns(stamp[None])[0, : point_fit.SHIFT.stop]
    # A galaxy nearby tilts and bends the sky under a star, and that must not pass for its wings.
    places = np.moveaxis(np.indices(stamp.shape), 0, -1).reshape(-1, 2) / (len(stamp) // 2) - 1
    rows = np.vstack([of_point, field_terms(places).T * stamp.max(), modes(stamp)[:3].reshape(3, -1)])
    return rows, np.diag([1.0] * (len(rows) - 3) + [4 / POINT_ERROR**2] * 3)


def _less_own(stamp: np.ndarray, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return residuals without what each star's own unknowns take up."""
    rows, precision = own_design(stamp)
    weight = with_error(stamp, weight).reshape(len(weight), -1)
    products = (rows[:, None] * rows).reshape(-1, rows.shape[1])
    normal = (weight @ products.T).reshape(len(weight), *precision.shape) + precision
    vector = (weight * residual.reshape(weight.shape)) @ rows.T
    return residual - (np.linalg.solve(normal, vector[..., None])[..., 0] @ rows).reshape(residual.shape)


def _smoothed(stamp: np.ndarray, residual: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return weighted means over the PSF's width, and their variances."""
    sigma = _SMOOTHING * psf_width(stamp)
    total, depth = (smoothed(plane, sigma).astype(float) for plane in (weight * residual, weight))
    return total / (depth + 1e-30), 1 / (4 * np.pi * sigma**2 * depth + 1e-30)


def sizes(stamp: np.ndarray, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the dilation of the PSF that each star asks for, with its flux, place and sky free."""
    of_star = point_fit.columns(stamp[None])[0, [point_fit.FLUX, 1, 2, point_fit.SKY]]
    is_near = radii(stamp) < WINDOW
    design = np.vstack([modes(stamp)[0].ravel(), of_star])[:, is_near.ravel()]
    design = np.broadcast_to(design, (len(residual), *design.shape))
    weight = with_error(stamp, weight)[:, is_near]
    normal = point_fit.normal_matrices(design, weight)
    return point_fit.solved(normal, point_fit.projections(design, weight, residual[:, is_near]))[0][:, 0]


def taken_from_psf(stamp: np.ndarray, beside: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the light that the scene has taken up around each star, and that is the PSF's.

    Light can pass from the PSF to the scene ``beside`` every star with no change of the residual, so only a
    prior can decide. The scene's is that it is mostly dark, which makes the PSF's part the stars' median.
    """
    signal = np.einsum("syx,yx->s", weight, stamp**2)
    # A star counts as far as it can show an error of the expected size.
    says = np.broadcast_to(1 / (1 + 1 / (signal[:, None, None] * SHARED_ERROR**2 + 1e-30)), beside.shape)
    own = smoothed(beside, _SLACK * psf_width(stamp))
    (common,) = weighted_quantiles(own, says, [0.5])
    # The error may vary over the field, so a star gives back up to twice the median.
    share = (2 * common.clip(0) / own.clip(1e-30)).clip(0, 1)
    return convolved(beside * share, stamp)


def robust_weights(stamp: np.ndarray, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the weights of the Cauchy loss, for how far each star's residual is from the stars' median."""
    level, variance = _smoothed(stamp, _less_own(stamp, residual, weight), with_error(stamp, weight))
    common = np.median(level, axis=0)
    # In the core, stars differ by how the PSF changes over the field.
    variance += np.square(LARGEST / 2 * largest_nearby(np.abs(stamp), 1)) + np.square(common) / 4
    return weight / (1 + np.square(level - common) / (LIKELY**2 * variance))


def judged(
    correction: PsfCorrection, stamp: np.ndarray, residual: np.ndarray, weight: np.ndarray, are_held_out: bool
) -> PsfCorrection:
    """Return the correction with the error that some stars' residuals show in it."""
    residual = _less_own(stamp, residual, weight)
    unit = stamp.max() * np.abs(stamp)
    # The error matters on the scale at which it could pass for a source.
    level, variance = _smoothed(stamp, residual, weight)
    _, expected = _smoothed(stamp, residual, with_error(stamp, weight))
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
