"""The forward model D H of every frame, and its adjoint, by FFT.

At a factor r the latent is split into its r x r phases, so all FFTs have the size of the frames.

Frames go in pairs, as the real and imaginary parts of one image, because a complex FFT costs a third less
than two real ones. Spectra are inverse transforms, which leaves the frames the forward one, the faster for
having no scale.
"""

import numpy as np
import scipy.fft

from ..device import Device, download
from ..graph import Tensor, graph, tf
from .grid import PaddedGrid
from .periodic import phases_of, with_phases

type Pairs = tuple[Tensor, Tensor]
"""The first frame of each of some pairs, and the second, as two stacks."""


@graph
def analyse(latent: Tensor, factor: Tensor) -> Tensor:
    """Return the spectra of a padded latent's phases."""
    return tf.signal.ifft2d(tf.cast(phases_of(latent, factor), tf.complex64))


@graph
def predict(transfer: Tensor, spectra: Tensor) -> Pairs:
    """Return some frames on the periodic grid, from their `Convolution.transfer` and `analyse`'s result."""
    joined = tf.signal.fft2d(tf.reduce_sum(transfer * spectra, axis=1))
    return tf.math.real(joined), tf.math.imag(joined)


@graph
def back_project(transfer: Tensor, frames: Pairs) -> Tensor:
    """Apply the adjoint of `predict`. The results for any frames may be summed, and go to `synthesise`."""
    # The adjoint needs a conjugate, and swapping the parts gives i times that for nothing.
    spectra = tf.signal.fft2d(tf.complex(frames[1], frames[0]))
    return tf.reduce_sum(transfer * tf.expand_dims(spectra, 1), axis=0)


@graph
def synthesise(spectra: Tensor, factor: Tensor) -> Tensor:
    """Return the image on the padded latent grid that a sum of back-projections stands for."""
    # The real part is each frame seen through its partner's kernel.
    return with_phases(tf.math.imag(tf.signal.ifft2d(spectra)), factor)


class Convolution(PaddedGrid):
    """Some frames' kernels, and the forms in which they and the frames go to a device.

    The ``kernels`` are square and odd-sided, on the latent grid, and one for each frame.
    """

    def __init__(
        self, kernels: np.ndarray, shape: tuple[int, int], factor: int, device: Device, rim: int = 0
    ) -> None:
        self.kernels = kernels
        self.device = device
        self.reach = (kernels.shape[-1] // 2 + factor - 1) // factor
        super().__init__(shape, factor, self.reach, rim)

    def transfer(self, frames: slice) -> Tensor:
        """Return some frames' transfer functions, indexed (pair, phase, ky, kx)."""
        taps = _polyphase(self.kernels[frames], self.factor, self.reach) * np.float32(np.prod(self.period))
        return _transformed(self.in_pairs(taps), self.period)

    def in_pairs(self, values: np.ndarray) -> Pairs:
        """Upload something that is indexed by frame first. An odd frame's partner is blank."""
        second = values[1::2]
        if len(values) % 2:
            second = np.concatenate([second, np.zeros_like(values[:1])])
        return self.device.upload(values[::2]), self.device.upload(second)

    def pair(self, frames: np.ndarray) -> Pairs:
        """Upload frames to the periodic grid, with zeros around them."""
        return self.in_pairs(self.padded(frames))

    def unpair(self, pairs: Pairs, frames: slice) -> list[np.ndarray]:
        """Undo `pair`, for the frames that a slice counts. The results are read-only views."""
        height, width = self.shape
        stacks = [*map(download, pairs)]
        return [stacks[n % 2][n // 2, :height, :width] for n in range(frames.stop - frames.start)]

    def rms_transfer(self, shares: np.ndarray) -> np.ndarray:
        """Return the root mean square of the transfer functions, as a real FFT of the padded latent."""
        side = 2 * (self.kernels.shape[-1] + self.factor) - 1
        period = (scipy.fft.next_fast_len(side, real=True),) * 2
        lags = np.arange(side) - side // 2
        power = sum(
            share * np.abs(scipy.fft.rfft2(kernel.astype(float), period)) ** 2
            for share, kernel in zip(shares, self.kernels, strict=True)
        )
        correlation = scipy.fft.irfft2(power, period)[np.ix_(lags, lags)]
        ky, kx = scipy.fft.fftfreq(self.grid_shape[0]), scipy.fft.rfftfreq(self.grid_shape[1])
        rows, columns = (2 * np.pi * np.outer(k, lags) for k in (ky, kx))
        power = (
            np.cos(rows) @ correlation @ np.cos(columns).T - np.sin(rows) @ correlation @ np.sin(columns).T
        )
        pooling = np.outer(*(np.sinc(k * self.factor) / np.sinc(k) for k in (ky, kx)))
        return (np.sqrt(np.maximum(power, 0)) * np.abs(pooling)).astype(np.float32)


def _polyphase(kernels: np.ndarray, factor: int, reach: int) -> np.ndarray:
    """Return how phase (p, q) of the latent reaches frame pixels, as (frame, phase, y, x)."""
    offset = np.arange(kernels.shape[-1]) - kernels.shape[-1] // 2
    pixel = np.arange(-reach, reach + 1)[:, None]
    pools = [((offset + phase) // factor == pixel).astype(np.float32) for phase in range(factor)]
    single = kernels.astype(np.float32, copy=False)
    if factor == 1:
        return single[:, None]
    return np.stack([rows @ single @ columns.T for rows in pools for columns in pools], axis=1)


@graph
def _transformed(taps: Pairs, period: tuple[Tensor, Tensor]) -> Tensor:
    """Transform small kernels one axis at a time, which spares the first the grid's many blank lines."""
    spectra = tf.complex(*taps)
    for length in period:
        lines = tf.transpose(spectra, [0, 1, 3, 2])
        *others, side = tf.unstack(tf.shape(lines), 4)
        before, after = tf.split(lines, [side // 2, side - side // 2], axis=3, num=2)
        blank = tf.zeros([*others, length - side], tf.complex64)
        spectra = tf.signal.ifft(tf.concat([after, blank, before], 3))
    return spectra
