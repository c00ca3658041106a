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


class Transfer(NamedTuple):
    """Some frames' transfer functions, indexed (frame, phase, ky, kx)."""

    spectra: Tensor

    def forward(self, latent_spectra: Tensor) -> Tensor:
        """Predict the frames, on their periodic grid, from `Convolution.analyse`'s result."""
        return tf.signal.irfft2d(tf.reduce_sum(self.spectra * latent_spectra, axis=1))

    def adjoint(self, frames: Tensor) -> Tensor:
        """Sum the back-projections of frames on their periodic grid, for `Convolution.synthesise`."""
        spectra = tf.math.conj(tf.signal.rfft2d(frames))
        return tf.math.conj(tf.reduce_sum(self.spectra * spectra[:, None], axis=0))


TRANSFER = Transfer(tf.TensorSpec([None] * 4, tf.complex64))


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
    cached_pixels
        How many pixels of transfer functions to keep.
    """

    def __init__(
        self, kernels: np.ndarray, shape: tuple[int, int], factor: int, cached_pixels: int = 0
    ) -> None:
        self._cached_pixels = cached_pixels
        self.kernels, self.shape, self.factor = kernels, shape, factor
        self.reach = (kernels.shape[-1] // 2 + factor - 1) // factor
        self.period = tuple(2 * scipy.fft.next_fast_len((n + 1) // 2 + self.reach, real=True) for n in shape)
        self.grid_shape = self.period[0] * factor, self.period[1] * factor
        offsets = np.arange(-self.reach, self.reach + 1)
        rows = np.exp(-2j * np.pi * np.outer(scipy.fft.fftfreq(self.period[0]), offsets))
        columns = np.exp(-2j * np.pi * np.outer(offsets, scipy.fft.rfftfreq(self.period[1])))
        self._row_waves = tf.constant(np.hstack([rows.real, rows.imag]), tf.float32)
        self._column_waves = tf.constant(columns, tf.complex64)
        self._cache: dict[tuple[int, ...], Transfer] = {}

    def transfer(self, frames: slice) -> Transfer:
        """Return some frames' transfer functions. A bounded number are kept for the next pass."""
        key = frames.indices(len(self.kernels))
        if key in self._cache:
            return self._cache[key]
        taps = _polyphase(self.kernels[frames], self.factor, self.reach)
        transfer = Transfer(_transform(taps, self._row_waves, self._column_waves))
        if key[1] * self.grid_shape[0] * self.grid_shape[1] <= self._cached_pixels:
            self._cache[key] = transfer
        return transfer

    def analyse(self, latent: Tensor) -> Tensor:
        """Return the spectra of a padded latent's phases."""
        return _analyse(latent, self.factor)

    def synthesise(self, spectra: Tensor) -> Tensor:
        """Invert `analyse`."""
        return _synthesise(spectra, self.factor)

    def forward(self, latent_spectra: Tensor, frames: slice) -> np.ndarray:
        """Predict some frames."""
        return _forward(self.transfer(frames), latent_spectra).numpy()[:, : self.shape[0], : self.shape[1]]

    def adjoint(self, images: np.ndarray, frames: slice) -> Tensor:
        """Back-project some frames, as spectra."""
        return _adjoint(self.transfer(frames), self.pad(images))

    def pad(self, frames: np.ndarray) -> Tensor:
        """Extend one or more frames to their periodic grid, with zeros."""
        spare = [(0, total - side) for total, side in zip(self.period, self.shape, strict=True)]
        return tf.pad(frames, [(0, 0)] * (frames.ndim - 2) + spare)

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
    if factor == 1:
        return single[:, None]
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


@compiled(KERNELS, IMAGE, MATRIX)
def _transform(taps: Tensor, row_waves: Tensor, column_waves: Tensor) -> Tensor:
    """Transform small kernels by two matrix products, which beat an FFT of the whole grid."""
    partial = tf.matmul(tf.complex(taps, tf.zeros_like(taps)), column_waves)
    pairs = tf.bitcast(tf.concat([partial, 1j * partial], axis=2), tf.float32)
    frames, phases, side, columns, _ = tf.unstack(tf.shape(pairs), 5)
    product = tf.matmul(row_waves, tf.reshape(pairs, [frames, phases, side, 2 * columns]))
    return tf.bitcast(tf.reshape(product, [frames, phases, -1, columns, 2]), tf.complex64)


@compiled(TRANSFER, SPECTRA)
def _forward(transfer: Transfer, latent_spectra: Tensor) -> Tensor:
    return transfer.forward(latent_spectra)


@compiled(TRANSFER, FRAMES)
def _adjoint(transfer: Transfer, frames: Tensor) -> Tensor:
    return transfer.adjoint(frames)
