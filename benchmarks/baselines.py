"""Plain transcriptions of the paper's update, to time ours against. They share no code with it."""

import numpy as np
import scipy.fft

from lsst.imagemm.core.runtime import load_tensorflow
from lsst.imagemm.simulation.observing import Exposures

tf = load_tensorflow()


class Baseline:
    """Algorithms 1 and 3 on the whole image, in one graph, by FFT."""

    def __init__(self, data: Exposures, loss: str) -> None:
        self._huber = loss == "huber"
        self._size, self._side = data.images.shape[-1], data.psfs.shape[-1]
        self._padded = self._size + self._side - 1
        self._length = [scipy.fft.next_fast_len(self._padded, real=True)] * 2
        self._images = tf.constant(np.where(data.good, data.images, 0))
        self._weights = tf.constant(data.good / data.variances)
        psfs = tf.constant(data.psfs, tf.float32)
        self._spectra = tf.signal.rfft2d(psfs, self._length)
        self._numerator = self._adjoint(self._weights * self._images)
        median = np.maximum(np.median(data.images, axis=0), 0.01)
        self.start = tf.constant(np.pad(median, self._side // 2, "edge"))
        self.step = tf.function(self._step)

    def _forward(self, latent):
        full = tf.signal.irfft2d(self._spectra * tf.signal.rfft2d(latent, self._length), self._length)
        return full[:, self._side - 1 : self._padded, self._side - 1 : self._padded]

    def _adjoint(self, frames):
        margin = [self._side - 1, self._length[0] - self._padded]
        spectra = tf.signal.rfft2d(tf.pad(frames, [[0, 0], margin, margin])) * tf.math.conj(self._spectra)
        return tf.signal.irfft2d(tf.reduce_sum(spectra, 0), self._length)[: self._padded, : self._padded]

    def _step(self, latent):
        model, weights, numerator = self._forward(latent), self._weights, self._numerator
        if self._huber:
            weights *= 2 / tf.maximum(tf.abs(self._images - model) * tf.sqrt(weights), 2)
            numerator = self._adjoint(weights * self._images)
        ratio = numerator / tf.maximum(self._adjoint(weights * model), 1e-6)
        return tf.maximum(latent * tf.clip_by_value(ratio, 0.5, 2), 1e-20)

    def run(self, iterations: int) -> np.ndarray:
        """Return the latent of the field after some iterations."""
        latent, reach = self.start, self._side // 2
        for _ in range(iterations):
            latent = self.step(latent)
        return latent.numpy()[reach:-reach, reach:-reach]

    def objective(self, latent: np.ndarray) -> float:
        """Return the paper's objective of any latent, over the pixels that see only the field."""
        reach = self._side // 2
        residual = (self._images - self._forward(np.pad(latent, reach))) * tf.sqrt(self._weights)
        z = np.abs(residual.numpy()[:, reach:-reach, reach:-reach])
        return float((np.where(z > 2, 2 * z - 2, z**2 / 2) if self._huber else z**2 / 2).mean(dtype=float))
