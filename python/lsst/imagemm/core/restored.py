"""The image to measure: the latent plus the mean residual.

Around a bright source that residual is the PSF models' error, a ring. Its sum is real flux, so it is
moved onto the source.
"""

import numpy as np
import scipy.ndimage

from .methods.fit import Fit
from .operators.filters import convolved, largest_nearby
from .points import catalog
from .points.stamps import psf_width

_SYSTEMATIC = 0.2
"""The part of the allowance for model error that is expected to survive in the mean residual."""

_MOST_MISPLACED = 0.5
"""The largest residual, as a fraction of the model nearby, that is taken for the PSFs' error."""

_REACH = 4.0
"""The sigma, in the frames' pixels, within which that flux finds its source."""

_APERTURE = 12.0
"""The radius, in the frames' pixels, of the light that counts as a star's flux, as in Rubin's calibration."""

_BRIGHT = 300.0
"""The signal-to-noise from which a point's far wings matter."""


def restored_image(fit: Fit, excess: np.ndarray, depth: np.ndarray, sigma: float) -> np.ndarray:
    """Add the mean residual ``excess``, of weight ``depth``, to a latent whose PSF is ``sigma`` wide."""
    stack, convolution = fit.likelihood.stack, fit.likelihood.convolution
    factor, psf = convolution.factor, np.average(stack.psfs, 0, stack.levels).astype(np.float32)
    restored, width = fit.latent.copy(), psf_width(psf)
    # In a saturated star's wings the residual is the noise of the PSF model, and no flux.
    excess = excess * ~fit.likelihood.drowned
    if fit.likelihood.model_variance.any():
        points, wings = fit.points or catalog.Points.none(0), np.zeros_like(excess)
        if len(
            bright := points.select(points.rows["flux"] > _BRIGHT * stack.noise * width * np.sqrt(4 * np.pi))
        ):
            wings = convolved(catalog.draw(bright, excess.shape, 1, 0), np.maximum(psf, 0))
            everything = convolved(convolution.pool(fit.latent), np.abs(psf))
            hollow, change = _hollow_wings(bright, wings, everything, excess, depth, psf)
            excess = excess - hollow
            restored += catalog.draw(bright.updated(flux=change), stack.shape, factor, sigma)
        systematic = depth * fit.likelihood.model_variance * _SYSTEMATIC**2
        # Light that the model lacks altogether, such as a hot pixel's, is no PSF's error and stays.
        blurred = scipy.ndimage.gaussian_filter(convolution.pool(fit.latent), width)
        most = _MOST_MISPLACED * largest_nearby(np.maximum(blurred, 2 * wings), 2)
        misplaced = (excess * (systematic / (1 + systematic))).clip(-most, most)
        light = fit.latent + np.float32(1e-3 * stack.noise)
        share = misplaced / scipy.ndimage.gaussian_filter(convolution.pool(light), _REACH)
        restored += light * _upsample(scipy.ndimage.gaussian_filter(share, _REACH), factor)
        excess = excess - misplaced
    return restored + _upsample(excess, factor) * convolution.replicate(depth > 0) / np.float32(factor**2)


def _hollow_wings(
    points: catalog.Points,
    wings: np.ndarray,
    everything: np.ndarray,
    excess: np.ndarray,
    depth: np.ndarray,
    psf: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the dark halo that PSF wings leave if they are too high, and each point's share of its flux.

    Wings that are too low leave light, which the latent takes up. It cannot take up a lack.
    """
    width = psf_width(psf)
    mean, weight = (scipy.ndimage.gaussian_filter(image, width) for image in (excess * depth, depth))
    weight = np.maximum(weight, 1e-6 * depth.max())
    # The wings may be wrong by all their light. Where that is far below the noise, nothing is done.
    systematic = np.square(0.5 * wings) * weight * (4 * np.pi * width**2)
    wings = np.maximum(wings, 1e-6 * wings.max())
    smooth = mean / weight
    significance = -smooth * np.sqrt(weight * 4 * np.pi) * width
    hollow = (
        smooth.clip(-wings, 0) * systematic / (1 + systematic) * np.clip(significance - 1, 0, 1) * (depth > 0)
    )
    # Where other light is brighter than the wings, the lack is its own.
    hollow *= wings / np.maximum(everything, wings)
    counted = np.maximum(psf, 0) * (np.hypot(*np.indices(psf.shape) - len(psf) // 2) <= _APERTURE)
    shares = convolved(hollow / wings, counted[::-1, ::-1])
    return hollow, points.rows["flux"] * scipy.ndimage.map_coordinates(
        shares, points.positions.T[::-1], order=1, mode="nearest"
    )


def _upsample(image: np.ndarray, factor: int) -> np.ndarray:
    return image if factor == 1 else scipy.ndimage.zoom(image, factor, mode="grid-mirror", grid_mode=True)
