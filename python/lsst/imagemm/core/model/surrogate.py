"""A stand-in for the likelihood whose cost does not depend on the number of frames.

The exact normal operator is the sum of F' W F over frames. With P the root mean square of their
transfer functions and S the sum of their weights it is close to B = P S P: four FFTs. The surrogate
is the quadratic with curvature B and the exact gradient at the current latent, so minimising it again
and again ends at the exact optimum.
"""

import numpy as np

from ..device import download
from ..graph import Tensor, graph, tf
from ..operators.periodic import filtered, frequencies, image_of, largest_nearby, noise_gain, spectrum_of
from .likelihood import Likelihood

_EDGE_WEIGHT = 0.1


class Surrogate:
    """The operator B of one likelihood. Transfer functions are laid out like a real FFT of the latent."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        transfer, bound, gain = _filters(likelihood.device.upload(likelihood.rms_transfer))
        self.transfer = transfer
        """P."""

        self.bound = bound
        """The transfer function of P's absolute kernel, which bounds B in spite of negative lobes."""

        self.width = float(1 / (np.sqrt(4 * np.pi) * download(gain)))
        """The sigma, in latent pixels, of the Gaussian with P's noise-equivalent area."""

    def sharpening(self, strength: float) -> Tensor:
        """Return for each pixel the amount of an unsharp mask, in Laplacians, that makes up for P^2.

        At a ``strength`` of 1 it restores no wave by more than it lost.
        """
        convolution = self.likelihood.convolution
        covered = convolution.embed(convolution.replicate(self.likelihood.data.coverage[0] > 0), "constant")
        return _sharpening(self.transfer, covered, round(self.width), strength)

    def weight(self, sums: Tensor) -> Tensor:
        """Return S, from `Evaluation.weight`."""
        return _weight(sums, self.bound, float(self.likelihood.convolution.factor**2))


def apply(image: Tensor, transfer: Tensor, weight: Tensor) -> Tensor:
    """Return P S P times an image."""
    return filtered(weight * filtered(image, transfer), transfer)


@graph
def _filters(amplitude: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    transfer = tf.cast(amplitude, tf.complex64)
    bound = tf.math.real(spectrum_of(tf.abs(image_of(transfer))))
    return transfer, tf.cast(bound, tf.complex64), noise_gain(amplitude)


@graph
def _sharpening(transfer: Tensor, covered: Tensor, margin: Tensor, strength: Tensor) -> Tensor:
    down, across = (4 * tf.square(tf.sin(np.pi * k)) for k in frequencies(transfer))
    power = tf.square(tf.math.real(transfer))
    power /= tf.reduce_max(power)
    # The thousandth keeps the ratio finite at the peak.
    most = 1 / tf.reduce_max((down + across) * power / (1.001 - power))
    # Beside an edge or a hole B is rough, and quicker steps would only reach its errors sooner.
    return (1 - largest_nearby(1 - covered, margin)) * (strength * most)


@graph
def _weight(sums: Tensor, bound: Tensor, area: Tensor) -> Tensor:
    weight = sums * area
    # Past an edge, frames with unlike PSFs see light that their average does not. Without a little
    # weight there the surrogate would take that light for free, and overshoot.
    return tf.maximum(weight, _EDGE_WEIGHT * filtered(weight, bound))
