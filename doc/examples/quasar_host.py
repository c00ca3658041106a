"""Measure the magnitude of a quasar's host, with its error: ``quasar_host.py CUTOUT.fits PSF.fits X Y``."""

import sys

import numpy as np
import sep
from astropy.io import fits

from lsst.imagemm import restore

image, variance = fits.getdata(sys.argv[1], 1), fits.getdata(sys.argv[1], 3)
place = [float(value) for value in sys.argv[3:5]]
result = restore([image], [variance], [fits.getdata(sys.argv[2])], factor=2, samples=16, positions=[place])
quasar = result.points[result.points["named"]][0]


def light(latent):
    """Return the flux within 1.5 arcseconds of the quasar."""
    x, y = 2 * quasar["x"] + 0.5, 2 * quasar["y"] + 0.5
    return sep.sum_circle(latent.astype(float), [x], [y], 1.5 / 0.084)[0][0]


# The host is all the light there less the quasar's, so it has the errors of both.
host = light(result.smooth)
error = np.hypot(np.std([light(sample) for sample in result.samples], ddof=1), quasar["flux_err"])

# HSC's coadds have a zero point of 27.
print(
    f"quasar {27 - 2.5 * np.log10(quasar['flux']):.2f} +- {1.086 * quasar['flux_err'] / quasar['flux']:.2f}"
)
print(f"host {27 - 2.5 * np.log10(host):.2f} +- {1.086 * error / host:.2f}")
