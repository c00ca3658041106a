"""A stand-in for the likelihood whose cost does not depend on the number of frames.

The exact normal operator is the sum of F' W F over frames. With P the root mean square of their
transfer functions and S the sum of their weights it is close to B = P S P: four FFTs. The surrogate
is the quadratic with curvature B and the exact gradient at the current latent, so minimising it again
and again ends at the exact optimum.
"""

import functools
from typing import Any

import numpy as np
import scipy.fft

from ..operators.filters import smallest_nearby
from ..operators.fourier import Filter
from .likelihood import Likelihood

_EDGE_WEIGHT = 0.1


class Surrogate:
    """The operator B of one likelihood."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self._convolution = convolution = likelihood.convolution
        self.amplitude = likelihood.rms_transfer
        """P, in the layout of a real FFT of the padded latent."""

        self.transfer = Filter(self.amplitude)
        kernel = scipy.fft.irfft2(self.amplitude, convolution.grid_shape)
        self.bound = Filter(scipy.fft.rfft2(np.abs(kernel)).real)
        """The transfer function of P's absolute kernel, which bounds B in spite of negative lobes."""

        self.width = 1 / (np.sqrt(4 * np.pi) * self.gain(self.amplitude)).item()
        """The sigma, in latent pixels, of the Gaussian with P's noise-equivalent area."""

    @functools.cached_property
    def sharpening(self) -> np.ndarray:
        """For each pixel, the amount of an unsharp mask, in Laplacians, that makes up for P^2 safely."""
        convolution = self._convolution
        waves = scipy.fft.fftfreq(len(self.amplitude)), scipy.fft.rfftfreq(convolution.grid_shape[1])
        laplacian = np.add.outer(*(4 * np.sin(np.pi * k).astype(np.float32) ** 2 for k in waves))
        power = np.square(self.amplitude / self.amplitude.max())
        # This restores no wave by more than it lost. The thousandth keeps the ratio finite at the peak.
        most = 1 / (laplacian * power / (1.001 - power)).max()
        # Beside an edge or a hole B is rough, and quicker steps would only reach its errors sooner.
        covered = convolution.embed(convolution.replicate(self.likelihood.data.coverage[0] > 0), "constant")
        # At more than half of the most, compact bright sources ring.
        return smallest_nearby(covered, round(self.width), "wrap") * (most / 2)

    def gain(self, amplitude: np.ndarray) -> float:
        """Return the standard deviation of unit white noise after a filter."""
        power = np.square(amplitude).sum(axis=0, dtype=float)
        return float(
            np.sqrt((2 * power.sum() - power[0] - power[-1]) / np.prod(self._convolution.grid_shape))
        )

    def weight(self, sums: np.ndarray) -> np.ndarray:
        """Return S on the padded grid, from `Evaluation.weight`."""
        factor = self._convolution.factor
        field = self._convolution.replicate(sums) * factor**2
        weight = self._convolution.embed(field, "constant")
        # Past an edge, frames with unlike PSFs see light that their average does not. Without a little
        # weight there the surrogate would take that light for free, and overshoot.
        return np.maximum(weight, _EDGE_WEIGHT * self.bound(weight))


def apply(image: np.ndarray, transfer: Filter, weight: np.ndarray) -> np.ndarray:
    """Return P S P times an image."""
    blurred = transfer(image)
    blurred *= weight
    return transfer(blurred)


def neighbours(image: Any, roll: Any = np.roll, add: Any = sum) -> Any:
    """Sum each pixel's four neighbours on the periodic grid, with NumPy's functions or with TensorFlow's."""
    return add([roll(image, shift, axis) for axis in (0, 1) for shift in (-1, 1)])
