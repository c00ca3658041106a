"""Measure a galaxy's size and ellipticity, with errors: ``galaxy_shape.py CUTOUT.fits PSF.fits X Y``."""

import sys

import numpy as np
import sep
from astropy.io import fits

from lsst.imagemm import restore

# HSC's cutout service puts the image into extension 1, and its variance into extension 3.
image, variance = fits.getdata(sys.argv[1], 1), fits.getdata(sys.argv[1], 3)
result = restore([image], [variance], [fits.getdata(sys.argv[2])], factor=2, samples=16)

# The galaxy's place in the cutout's pixels, and then in the latent's, which are 0.084 arcseconds wide.
x, y = (2 * float(value) + 0.5 for value in sys.argv[3:5])
rows, columns = np.indices(result.latent.shape)
is_near = np.hypot(columns - x, rows - y) < 16


def measure(latent):
    """Return the half-light radius in arcseconds, and the ellipticity."""
    light = np.where(is_near, latent, 0).astype(float)
    sources = sep.extract(light, 0.05 * light.max(), deblend_cont=1, filter_kernel=None)
    galaxy = sources[sources["flux"].argmax()]
    (radius,), _ = sep.flux_radius(light, [galaxy["x"]], [galaxy["y"]], [16.0], 0.5, subpix=5)
    return 0.084 * radius, 1 - galaxy["b"] / galaxy["a"]


values = measure(result.latent)
errors = np.std([measure(sample) for sample in result.samples], axis=0, ddof=1)
print(f"half-light radius {values[0]:.3f} +- {errors[0]:.3f} arcseconds")
print(f"ellipticity {values[1]:.2f} +- {errors[1]:.2f}")
