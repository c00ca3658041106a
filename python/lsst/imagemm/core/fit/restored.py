"""The image to measure: the latent plus the frames' mean residual r, by the formula

    restored = latent + k r + latent G[ (1 - k) r / G[latent] ].

Around a bright source r holds the PSFs' error, a ring whose sum is real flux. The share k keeps as much of r
as has the sky's noise, and G, a Gaussian, hands the rest to the light nearby. No flux is lost.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..model.psf import CALIBRATION_RADIUS
from ..operators.filters import smoothed
from .result import Fit

_REACH = CALIBRATION_RADIUS / 3
"""The sigma of G, in the frames' pixels. A star takes back what lies in the aperture of its flux."""


class MeanResidual(NamedTuple):
    """Weighted means over the frames."""

    residual: np.ndarray
    model: np.ndarray
    sky_depth: np.ndarray
    """The residual's weight, were there no sources. It is zero without data."""


def restored_image(fit: Fit, mean: MeanResidual, psf_error: float) -> np.ndarray:
    """Return the restored image. One frame may be off by the share ``psf_error`` of the light."""
    convolution = fit.likelihood.convolution
    data = fit.likelihood.data
    width = data.mean_psf.widths[0]
    # Both are variances in units of the sky's. Where no light is, no PSF's error can be, and k is 1.
    measured = smoothed(np.square(mean.residual) * mean.sky_depth, width)
    allowed = (
        fit.likelihood.psf_variance + np.square(psf_error * smoothed(mean.model, width))
    ) * mean.sky_depth
    kept = mean.residual / np.sqrt(measured.clip(1, 1 + allowed))
    # The floor leaves in place what has no light nearby.
    light = fit.latent + np.float32(1e-3 * data.noise)
    gain = smoothed((mean.residual - kept) / smoothed(convolution.pool(light), _REACH), _REACH)
    # The restored image has the frames' own sky, as a coadd does.
    rest = _upsample(kept + np.float32(data.common_sky), convolution.factor) / np.float32(
        convolution.factor**2
    )
    rest *= convolution.replicate(mean.sky_depth > 0)
    return fit.latent + rest + light * _upsample(gain, convolution.factor)


def _upsample(image: np.ndarray, factor: int) -> np.ndarray:
    return image if factor == 1 else scipy.ndimage.zoom(image, factor, mode="grid-mirror", grid_mode=True)
