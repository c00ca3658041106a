"""Other ways to combine the same exposures."""

import numpy as np
import scipy.fft
import scipy.ndimage
from skimage.restoration import richardson_lucy

from lsst.imagemm.simulation.observing import Exposures


def frame_weights(data: Exposures) -> np.ndarray:
    """Return each frame's inverse sky variance."""
    return 1 / np.median(data.variances[:, ::5, ::5], axis=(1, 2))


def coadd_noise(data: Exposures) -> float:
    """Return the sky noise of the mean coadd."""
    return float(frame_weights(data).sum() ** -0.5)


def mean_coadd(data: Exposures) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean and its PSF."""
    weights = frame_weights(data)
    pixels = data.good * weights[:, None, None]
    return (data.images * pixels).sum(axis=0) / pixels.sum(axis=0), np.average(data.psfs, 0, weights)


def proper_coadd(data: Exposures) -> tuple[np.ndarray, np.ndarray]:
    """Return Zackay and Ofek's proper coadd, scaled to keep flux, and its PSF."""
    reach, weights = data.psfs.shape[-1] // 2, frame_weights(data)
    shape = tuple(side + 4 * reach for side in data.images.shape[1:])
    matched = power = 0
    for image, good, psf, weight in zip(data.images, data.good, data.psfs, weights, strict=True):
        # The method knows no masks, so bad pixels take their neighbours' mean.
        near = scipy.ndimage.uniform_filter(image * good, 3) / scipy.ndimage.uniform_filter(good * 1.0, 3)
        kernel = np.roll(np.pad(psf, [(0, side - len(psf)) for side in shape]), -reach, (0, 1))
        transfer = scipy.fft.rfft2(kernel)
        matched += (
            weight
            * transfer.conj()
            * scipy.fft.rfft2(np.pad(np.where(good, image, near), 2 * reach, "reflect"))
        )
        power += weight * np.abs(transfer) ** 2
    image = scipy.fft.irfft2(matched / np.sqrt(power * weights.sum()), shape)
    psf = np.roll(scipy.fft.irfft2(np.sqrt(power / weights.sum()), shape), reach, (0, 1))
    return image[2 * reach : -2 * reach, 2 * reach : -2 * reach], psf[: 2 * reach + 1, : 2 * reach + 1]


def lucy(data: Exposures, iterations: int) -> np.ndarray:
    """Deconvolve the mean coadd, on a pedestal that keeps it positive, and give it the latent's PSF."""
    (coadd, psf), pedestal = mean_coadd(data), 5 * coadd_noise(data)
    padded = np.pad(np.maximum(coadd + pedestal, 0), 2 * len(psf), "reflect")
    sharp = richardson_lucy(padded, psf, iterations, clip=False)[
        2 * len(psf) : -2 * len(psf), 2 * len(psf) : -2 * len(psf)
    ]
    return scipy.ndimage.gaussian_filter(sharp - pedestal, 1.0)
