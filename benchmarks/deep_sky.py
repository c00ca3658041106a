"""A sky as dense as a deep survey's: one JWST field of real galaxies, repeated without seams."""

import numpy as np
import scipy.ndimage
from astropy.io import fits

from .real_data import DATA_DIR

_BINNING = 6
"""JWST's pixels along the side of one of ours, which is then 0.185 arcseconds."""

_SKY, _SOURCE_LEVELS = 0.0018, (0.0021, 0.0051)
"""In the file's unit: its sky, and the smoothed levels between which light passes from noise to source."""

_SIGNAL = 12.5
"""What one of the file's units makes in a frame, over that frame's noise."""

_BLANK, _FADING = 4, 14
"""In our pixels: the margin without light, and the one inside it over which the light returns."""


def deep_sky(side: int, sigma: float, noise: float) -> np.ndarray:
    """Return a square of that sky through a Gaussian of ``sigma`` pixels, for frames with some noise."""
    image = fits.getdata(next(DATA_DIR.glob("jwst_f200w_truth/*_stamp.fits"))).astype(float) - _SKY
    is_source = np.interp(scipy.ndimage.gaussian_filter(image, 3), _SOURCE_LEVELS, (0, 1))
    light = scipy.ndimage.gaussian_filter(image, 0.7).clip(0) * is_source
    inward = (len(image) / 2 - np.abs(np.arange(len(image)) - len(image) / 2)) / _BINNING
    window = np.sin(np.interp(inward, (_BLANK, _BLANK + _FADING), (0, np.pi / 2))) ** 4
    light = scipy.ndimage.gaussian_filter(light * np.outer(window, window), sigma * _BINNING, mode="wrap")
    tile = light[::_BINNING, ::_BINNING] * (_BINNING**2 * _SIGNAL * noise)
    return np.pad(tile, (0, side), "wrap")[:side, :side]
