"""The kernels on the latent grid that turn the latent's own PSF into each frame's."""

import numpy as np
import scipy.fft

from ..device import Device, download
from ..graph import Tensor, graph, tf
from .kernels import DAMPING


def refine(psfs: np.ndarray, factor: int, sigma: float, device: Device | None = None) -> np.ndarray:
    """Find the kernels h on the latent grid with f = D(h * g), the paper's variational problem.

    It is solved in closed form, for a star at every sub-pixel position at once, with a penalty on the
    frequencies that D and g remove. The kernels have odd sides, so no factor shifts the image.

    Parameters
    ----------
    psfs
        Square, odd-sided stamps f, one for each frame.
    factor
        Latent pixels per stamp pixel.
    sigma
        Width of g in latent pixels.
    device
        Where to compute. The default is the CPU.
    """
    if factor == 1 and sigma == 0:
        return psfs
    side = psfs.shape[-1]
    reach = factor * (side // 2) + factor // 2
    # A blur that is even along each axis acts on each cosine and each sine alone.
    half = scipy.fft.rfftfreq(side + 12)
    frequency = np.append(half, half[1:])
    phase = np.pi / 2 * (np.arange(len(frequency)) >= len(half))
    to_waves = np.cos(2 * np.pi * np.outer(np.arange(side) - side // 2, frequency) - phase).T
    to_pixels = np.cos(2 * np.pi * np.outer(np.arange(-reach, reach + 1) / factor, frequency) - phase)
    to_pixels *= np.where(frequency > 0, 2, 1)
    pooling = np.sinc(frequency) / np.sinc(frequency / factor)
    blur = pooling * np.exp(-2 * (np.pi * sigma * frequency / factor) ** 2)
    stamps = (device or Device.chosen("cpu")).upload(psfs, np.float64)
    return download(_deblurred(stamps, blur, to_waves, to_pixels))


@graph
def _deblurred(psfs: Tensor, blur: Tensor, to_waves: Tensor, to_pixels: Tensor) -> Tensor:
    """Divide stamps by a blur along both axes, with damping, and keep their sums."""
    transfer = tf.expand_dims(blur, 1) * blur
    inverse = transfer / (tf.square(transfer) + DAMPING * tf.square(1 - transfer))
    kernels = _on_both_axes(to_pixels, _on_both_axes(to_waves, psfs) * inverse)
    given, found = (tf.reduce_sum(stamps, [1, 2], keepdims=True) for stamps in (psfs, kernels))
    return tf.cast(kernels * (given / found), tf.float32)


def _on_both_axes(matrix: Tensor, stack: Tensor) -> Tensor:
    return tf.matmul(matrix, tf.matmul(stack, tf.transpose(matrix)))
