"""The image to measure: the latent plus the mean residual.

Around a bright source that residual is the PSF models' error, a ring. Its sum is real flux, so it is
moved onto the source.
"""

import numpy as np
import scipy.ndimage

from ..model.points import draw
from ..model.psf import CALIBRATION_RADIUS
from ..model.significance import WINDOW
from ..operators.filters import convolved, largest_nearby, smoothed
from ..operators.kernels import resized
from ..operators.windows import Windows
from .result import Fit

_SYSTEMATIC, _MOST_MISPLACED = 0.2, 0.5
"""The part of `Likelihood.tolerance` that is expected to survive in the mean residual; and the largest
residual, as a fraction of the model nearby, that is moved. Tuned on simulated stars without points."""

_REACH = 4.0
"""The sigma, in the frames' pixels, within which that flux finds its source."""


def restored_image(fit: Fit, excess: np.ndarray, depth: np.ndarray, sigma: float) -> np.ndarray:
    """Add the mean residual ``excess``, of weight ``depth``, to a latent whose PSF is ``sigma`` wide."""
    likelihood, convolution, data = fit.likelihood, fit.likelihood.convolution, fit.likelihood.data
    restored, factor, width = fit.latent.copy(), convolution.factor, data.mean_psf.widths[0]
    area, variance = 4 * np.pi * width**2, likelihood.psf_variance
    # An error of the sky is no error of a PSF, and stays where it is.
    sky = _level(excess, depth / (1 + area * depth * variance), 4 * CALIBRATION_RADIUS + 1) * (depth > 0)
    excess, sky = excess - sky, sky + np.float32(data.common_sky)
    if fit.points is not None and variance.any():
        # A Wiener filter tells the PSFs' error from the noise. The error is smooth, and the noise is not.
        mean, weight = (smoothed(plane, width) for plane in (excess * depth, depth))
        smooth = area * mean / (1 + area * weight * variance) * (depth > 0)
        per_variance = smooth + (excess - variance * smooth) * depth / (1 + depth * variance)
        excess = excess - variance * per_variance
        # A star's calibrated flux does not count its far wings, nor their error.
        kernel = resized(data.mean_psf.error_kernel(), max(CALIBRATION_RADIUS, round(WINDOW * width)))
        shares = convolved(per_variance.astype(float), kernel[::-1, ::-1])
        gains = (
            Windows(fit.points.positions, 0, data.shape).cut(shares).ravel() * fit.points.rows["flux"] ** 2
        )
        restored += draw(fit.points.updated(flux=gains), data.shape, factor, sigma)
    if likelihood.tolerance.any():
        systematic = depth * likelihood.tolerance * _SYSTEMATIC**2
        # Light that the model lacks altogether, such as a hot pixel's, is no PSF's error and stays.
        most = _MOST_MISPLACED * largest_nearby(smoothed(convolution.pool(fit.latent), width), 2)
        misplaced = (excess * (systematic / (1 + systematic))).clip(-most, most)
        light = fit.latent + np.float32(1e-3 * data.noise)
        share = misplaced / smoothed(convolution.pool(light), _REACH)
        restored += light * _upsample(smoothed(share, _REACH), factor)
        excess = excess - misplaced
    return restored + _upsample(excess + sky, factor) * convolution.replicate(depth > 0) / np.float32(
        factor**2
    )


def _level(image: np.ndarray, weight: np.ndarray, side: int) -> np.ndarray:
    """Return an image's weighted mean in a square around each pixel."""
    total, depth = (scipy.ndimage.uniform_filter(plane, side) for plane in (image * weight, weight))
    return total / (depth + np.float32(1e-6) * depth.max() + np.float32(1e-30))


def _upsample(image: np.ndarray, factor: int) -> np.ndarray:
    return image if factor == 1 else scipy.ndimage.zoom(image, factor, mode="grid-mirror", grid_mode=True)
