"""The forward model D H of every frame, and its adjoint, by FFT.

The latent lives on a periodic grid with room for a kernel's reach on all sides. The field starts at
its first pixel, so the padding for sources outside the field lies at the far ends of each axis.

D sums blocks of latent pixels, which keeps flux, and its transpose copies a pixel into its block. At a
factor r the latent is split into its r x r phases, so all FFTs have the size of the frames.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from .graph import COUNT, FRAMES, IMAGE, KERNELS, MATRIX, SPECTRA, Tensor, compiled, tf


class Blur(NamedTuple):
    """Some frames' convolutions, in the form that graphs take."""

    taps: Tensor
    row_waves: Tensor
    column_waves: Tensor

    def transfer(self) -> "Transfer":
        """Transform the kernels. For small kernels two matrix products beat an FFT, and need no cache."""
        partial = tf.matmul(tf.complex(self.taps, tf.zeros_like(self.taps)), self.column_waves)
        pairs = tf.bitcast(tf.concat([partial, 1j * partial], axis=2), tf.float32)
        frames, phases, taps, columns, _ = tf.unstack(tf.shape(pairs), 5)
        rows = tf.shape(self.row_waves)[0]
        product = tf.matmul(self.row_waves, tf.reshape(pairs, [frames, phases, taps, 2 * columns]))
        spectra = tf.bitcast(tf.reshape(product, [frames, phases, rows, columns, 2]), tf.complex64)
        return Transfer(spectra, tf.stack([rows, 2 * (columns - 1)]))


BLUR = Blur(KERNELS, IMAGE, MATRIX)


class Transfer(NamedTuple):
    """Some frames' transfer functions, indexed (frame, phase, ky, kx)."""

    spectra: Tensor
    period: Tensor

    def forward(self, latent_spectra: Tensor, shape: Tensor) -> Tensor:
        """Predict the frames from `Convolution.analyse`'s result."""
        frames = tf.signal.irfft2d(tf.reduce_sum(self.spectra * latent_spectra, axis=1), self.period)
        return tf.slice(frames, [0, 0, 0], shape)

    def adjoint(self, frames: Tensor) -> Tensor:
        """Sum the frames' back-projections, for `Convolution.synthesise`."""
        missing = self.period - tf.shape(frames)[1:]
        spectra = tf.signal.rfft2d(tf.pad(frames, [[0, 0], [0, missing[0]], [0, missing[1]]]), self.period)
        return tf.reduce_sum(tf.math.conj(self.spectra) * spectra[:, None], axis=0)


class Convolution:
    """The operators of frames of one shape.

    Parameters
    ----------
    kernels
        Square, odd-sided kernels on the latent grid, one for each frame.
    shape
        The shape of a frame.
    factor
        Latent pixels per frame pixel.
    """

    def __init__(self, kernels: np.ndarray, shape: tuple[int, int], factor: int) -> None:
        self.kernels, self.shape, self.factor = kernels, shape, factor
        self.reach = (kernels.shape[-1] // 2 + factor - 1) // factor
        self.period = tuple(2 * scipy.fft.next_fast_len((n + 1) // 2 + self.reach, real=True) for n in shape)
        self.grid_shape = self.period[0] * factor, self.period[1] * factor
        offsets = np.arange(-self.reach, self.reach + 1)
        rows = np.exp(-2j * np.pi * np.outer(scipy.fft.fftfreq(self.period[0]), offsets))
        columns = np.exp(-2j * np.pi * np.outer(offsets, scipy.fft.rfftfreq(self.period[1])))
        self._row_waves = tf.constant(np.hstack([rows.real, rows.imag]), tf.float32)
        self._column_waves = tf.constant(columns, tf.complex64)
        self._taps = _polyphase(kernels, factor, self.reach)

    def blur(self, frames: slice) -> Blur:
        """Select some frames."""
        return Blur(self._taps[frames], self._row_waves, self._column_waves)

    def analyse(self, latent: Tensor) -> Tensor:
        """Return the spectra of a padded latent's phases."""
        return _analyse(latent, self.factor)

    def synthesise(self, spectra: Tensor) -> Tensor:
        """Invert `analyse`."""
        return _synthesise(spectra, self.factor)

    def forward(self, latent_spectra: Tensor, frames: slice) -> np.ndarray:
        """Predict some frames."""
        return _forward(self.blur(frames), latent_spectra, *self.shape).numpy()

    def adjoint(self, images: np.ndarray, frames: slice) -> Tensor:
        """Back-project some frames, as spectra."""
        return _adjoint(self.blur(frames), images)

    def embed(self, field: np.ndarray, mode: str = "edge") -> np.ndarray:
        """Pad a latent-resolution image of the field to the periodic grid."""
        spare = [total - n for total, n in zip(self.grid_shape, field.shape, strict=True)]
        padded = np.pad(field, [(n // 2, n - n // 2) for n in spare], mode)  # type: ignore[call-overload]
        return np.roll(padded, [-(n // 2) for n in spare], axis=(0, 1)).astype(np.float32, copy=False)

    def crop(self, latent: Tensor) -> np.ndarray:
        """Cut the field out of the periodic grid."""
        return np.asarray(latent)[: self.shape[0] * self.factor, : self.shape[1] * self.factor]

    def pool(self, field: np.ndarray) -> np.ndarray:
        """Apply D to a latent-resolution image of the field."""
        step = self.factor
        return np.sum([field[y::step, x::step] for y in range(step) for x in range(step)], axis=0)

    def replicate(self, image: np.ndarray) -> np.ndarray:
        """Apply the transpose of D to one frame."""
        return image if self.factor == 1 else image.repeat(self.factor, 0).repeat(self.factor, 1)


def _polyphase(kernels: np.ndarray, factor: int, reach: int) -> np.ndarray:
    """Return how phase (p, q) of the latent reaches frame pixels, as (frame, phase, y, x)."""
    offset = np.arange(kernels.shape[-1]) - kernels.shape[-1] // 2
    pixel = np.arange(-reach, reach + 1)[:, None]
    pools = [((offset + phase) // factor == pixel).astype(np.float32) for phase in range(factor)]
    single = kernels.astype(np.float32, copy=False)
    return np.stack([rows @ single @ columns.T for rows in pools for columns in pools], axis=1)


@compiled(IMAGE, COUNT)
def _analyse(latent: Tensor, factor: Tensor) -> Tensor:
    rows, columns = tf.unstack(tf.shape(latent) // factor, 2)
    phases = tf.transpose(tf.reshape(latent, [rows, factor, columns, factor]), [1, 3, 0, 2])
    return tf.signal.rfft2d(tf.reshape(phases, [-1, rows, columns]))


@compiled(SPECTRA, COUNT)
def _synthesise(spectra: Tensor, factor: Tensor) -> Tensor:
    phases = tf.signal.irfft2d(spectra)
    _, rows, columns = tf.unstack(tf.shape(phases), 3)
    blocks = tf.transpose(tf.reshape(phases, [factor, factor, rows, columns]), [2, 0, 3, 1])
    return tf.reshape(blocks, [rows * factor, columns * factor])


@compiled(BLUR, SPECTRA, COUNT, COUNT)
def _forward(blur: Blur, latent_spectra: Tensor, height: Tensor, width: Tensor) -> Tensor:
    return blur.transfer().forward(latent_spectra, tf.stack([-1, height, width]))


@compiled(BLUR, FRAMES)
def _adjoint(blur: Blur, frames: Tensor) -> Tensor:
    return blur.transfer().adjoint(frames)
