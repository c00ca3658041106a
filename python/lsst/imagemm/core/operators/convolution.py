"""The forward model D H of every frame, and its adjoint, by FFT.

The latent lives on a periodic grid with room for a kernel's reach on all sides. The field starts at
its first pixel, so the padding for sources outside the field lies at the far ends of each axis.

D sums blocks of latent pixels, which keeps flux, and its transpose copies a pixel into its block. At a
factor r the latent is split into its r x r phases, so all FFTs have the size of the frames.

Frames go in pairs, as the real and imaginary parts of one image: a complex FFT costs TensorFlow a third
less than two real ones. Read as floats, a pair is an image whose columns alternate between its frames.
Spectra are inverse transforms, which leaves the frames the forward one, the faster for having no scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from ..graph import COUNT, FRAMES, IMAGE, MATRIX, SPECTRA, Tensor, compiled, tf
from ..native import native

_ALIGNMENT = 64
"""In bytes: that of TensorFlow's own buffers."""


class Transfer(NamedTuple):
    """Some frames' transfer functions, indexed (pair, phase, ky, kx)."""

    spectra: Tensor

    def forward(self, latent_spectra: Tensor) -> Tensor:
        """Predict the pairs, on their periodic grid, from `Convolution.analyse`'s result."""
        pairs = tf.signal.fft2d(tf.reduce_sum(self.spectra * latent_spectra, axis=1))
        count, rows, columns = tf.unstack(tf.shape(pairs), 3)
        return tf.reshape(tf.bitcast(pairs, tf.float32), [count, rows, 2 * columns])

    def adjoint(self, pairs: Tensor) -> Tensor:
        """Sum the back-projections of pairs on their periodic grid, for `Convolution.synthesise`."""
        return self._correlate(tf.math.conj(_as_complex(pairs)))

    def normal(self, latent_spectra: Tensor, signed_weights: Tensor) -> Tensor:
        """Predict, weigh and back-project. Negating each pair's second weights saves a conjugation."""
        return self._correlate(_as_complex(signed_weights * self.forward(latent_spectra)))

    def _correlate(self, conjugates: Tensor) -> Tensor:
        return tf.reduce_sum(self.spectra * tf.signal.fft2d(conjugates)[:, None], axis=0)


def fold_pairs(
    step: Callable[..., tuple[Tensor, ...]], sums: tuple[Tensor, ...], transfer: Transfer, *planes: Tensor
) -> tuple[Tensor, ...]:
    """Add to ``sums`` what ``step`` returns for each pair's transfer function and planes, in order.

    A loop in the graph keeps one pair's temporaries in the cache, and spares the calls from Python.
    """

    def add(index: Tensor, sums: tuple[Tensor, ...]) -> tuple[Tensor, tuple[Tensor, ...]]:
        spectra, *rest = (pairs[index : index + 1] for pairs in (transfer.spectra, *planes))
        terms = step(Transfer(spectra), *rest)
        return index + 1, tuple(total + term for total, term in zip(sums, terms, strict=True))

    count = tf.shape(transfer.spectra)[0]
    return tf.while_loop(lambda index, _: index < count, add, (0, sums), parallel_iterations=1)[1]


def _as_complex(pairs: Tensor) -> Tensor:
    count, rows, columns = tf.unstack(tf.shape(pairs), 3)
    return tf.bitcast(tf.reshape(pairs, [count, rows, columns // 2, 2]), tf.complex64)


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
    rim
        The pixels along each edge that are thrown away. With enough of them less padding will do, since
        only they then see the opposite edge's wings.
    """

    def __init__(self, kernels: np.ndarray, shape: tuple[int, int], factor: int, rim: int = 0) -> None:
        self.kernels, self.shape, self.factor = kernels, shape, factor
        self.reach = (kernels.shape[-1] // 2 + factor - 1) // factor
        padding = 2 * self.reach
        if self.reach <= 3 * rim and self.reach < min(shape) / 4:
            padding = min(padding, max(self.reach - rim, -(-2 * rim // 3)))
        self.period = _fast_period(*(side + padding for side in shape))
        self.grid_shape = self.period[0] * factor, self.period[1] * factor
        offsets = np.arange(-self.reach, self.reach + 1)
        rows, columns = (np.exp(2j * np.pi * np.outer(scipy.fft.fftfreq(n), offsets)) for n in self.period)
        self._row_waves = tf.constant(np.hstack([rows.real, rows.imag]), tf.float32)
        self._column_waves = tf.constant(columns.T, tf.complex64)

    def transfer(self, frames: slice) -> Transfer:
        """Return some frames' transfer functions."""
        taps = _polyphase(self.kernels[frames], self.factor, self.reach)
        paired = taps[::2].astype(np.complex64)
        paired.imag[: len(taps) // 2] = taps[1::2]
        return Transfer(_transform(paired, self._row_waves, self._column_waves))

    def rms_transfer(self, shares: np.ndarray) -> np.ndarray:
        """Return the root mean square of the transfer functions, as a real FFT of the padded latent."""
        side = 2 * (self.kernels.shape[-1] + self.factor) - 1
        period, lags = (scipy.fft.next_fast_len(side, real=True),) * 2, np.arange(side) - side // 2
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

    def analyse(self, latent: Tensor) -> Tensor:
        """Return the spectra of a padded latent's phases."""
        return _analyse(latent, self.factor)

    def synthesise(self, spectra: Tensor) -> Tensor:
        """Turn back-projections into an image on the padded latent grid."""
        return _synthesise(spectra, self.factor)

    def predict(self, transfer: Tensor, latent_spectra: Tensor) -> np.ndarray:
        """Return one pair on its periodic grid, given its row of a `Transfer`."""
        # On one pair, a graph's call or Python's operators would cost a fifth as much as the FFT.
        product = tf.raw_ops.Mul(x=transfer, y=latent_spectra)
        if self.factor > 1:
            product = tf.raw_ops.Sum(input=product, axis=0, keep_dims=True)
        return np.asarray(tf.raw_ops.FFT2D(input=product))[0].view(np.float32)

    def empty_pair(self) -> np.ndarray:
        """Return room for one pair, aligned so that TensorFlow takes it without a copy."""
        size = 2 * self.period[0] * self.period[1]
        room = np.empty(size + _ALIGNMENT // 4, np.float32)
        first = -room.ctypes.data % _ALIGNMENT // 4
        return room[first : first + size].reshape(self.period[0], -1)

    def back_project(self, transfer: Tensor, conjugates: np.ndarray, total: Tensor) -> Tensor:
        """Add to a sum for `synthesise` one pair, whose second frame is negated."""
        spectrum = tf.raw_ops.FFT2D(input=conjugates.view(np.complex64)[None])
        return tf.raw_ops.AddV2(x=total, y=tf.raw_ops.Mul(x=transfer, y=spectrum))

    def adjoint(self, transfer: Transfer, frames: np.ndarray) -> Tensor:
        """Back-project some frames, for `synthesise`."""
        return _adjoint(transfer, self.pair(frames))

    def pair(self, frames: np.ndarray) -> Tensor:
        """Put frames in pairs, and extend them to their periodic grid with zeros."""
        pairs = np.zeros(((len(frames) + 1) // 2, *self.period, 2), np.float32)
        _interleave(np.ascontiguousarray(frames, np.float32), pairs)
        return tf.constant(pairs.reshape(len(pairs), self.period[0], -1))

    def embed(self, field: np.ndarray, mode: str = "edge") -> np.ndarray:
        """Pad a latent-resolution image of the field to the periodic grid."""
        spare = [total - n for total, n in zip(self.grid_shape, field.shape, strict=True)]
        padded = np.pad(field, [(n // 2, n - n // 2) for n in spare], mode)  # type: ignore[call-overload]
        return np.roll(padded, [-(n // 2) for n in spare], axis=(0, 1)).astype(np.float32, copy=False)

    def resample(self, latent: np.ndarray, coarse: "Convolution") -> np.ndarray:
        """Carry a padded latent over from the same frames' grid at factor 1."""
        # Both grids end in the padding that lies before the field.
        rows, columns = (
            np.where(np.arange(ours) < (ours + side) // 2, np.arange(ours), np.arange(ours) - ours) % theirs
            for ours, theirs, side in zip(self.period, coarse.period, self.shape, strict=True)
        )
        fine = self.replicate(latent[np.ix_(rows, columns)]) / np.float32(self.factor**2)
        return scipy.ndimage.gaussian_filter(fine, 0.4 * (self.factor - 1), mode="wrap")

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


@native
def _interleave(frames: np.ndarray, pairs: np.ndarray) -> None:
    for index in range(len(frames)):
        for y in range(frames.shape[1]):
            line, row = pairs[index // 2, y].ravel(), frames[index, y]
            for x in range(len(row)):
                line[np.uint64(2 * x + index % 2)] = row[x]


def _fast_period(rows: int, columns: int) -> tuple[int, int]:
    """Return even sides, no shorter than those given, that are quick to transform."""
    height, width = (2 * scipy.fft.next_fast_len((side + 1) // 2) for side in (rows, columns))
    # Rows a large power of two apart compete for the same cache lines.
    return _fast_period(height, width + 1) if width % 256 == 0 else (height, width)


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
    return tf.signal.ifft2d(tf.cast(tf.reshape(phases, [-1, rows, columns]), tf.complex64))


@compiled(SPECTRA, COUNT)
def _synthesise(spectra: Tensor, factor: Tensor) -> Tensor:
    # The imaginary part is each frame seen through its partner's kernel.
    phases = tf.math.real(tf.signal.ifft2d(spectra))
    _, rows, columns = tf.unstack(tf.shape(phases), 3)
    blocks = tf.transpose(tf.reshape(phases, [factor, factor, rows, columns]), [2, 0, 3, 1])
    return tf.reshape(blocks, [rows * factor, columns * factor])


@compiled(TRANSFER.spectra, IMAGE, MATRIX)
def _transform(taps: Tensor, row_waves: Tensor, column_waves: Tensor) -> Tensor:
    """Transform small kernels by two matrix products, which beat an FFT of the whole grid."""
    partial = tf.matmul(taps, column_waves)
    floats = tf.bitcast(tf.concat([partial, 1j * partial], axis=2), tf.float32)
    pairs, phases, side, columns, _ = tf.unstack(tf.shape(floats), 5)
    product = tf.matmul(row_waves, tf.reshape(floats, [pairs, phases, side, 2 * columns]))
    return tf.bitcast(tf.reshape(product, [pairs, phases, -1, columns, 2]), tf.complex64)


@compiled(TRANSFER, FRAMES)
def _adjoint(transfer: Transfer, pairs: Tensor) -> Tensor:
    return transfer.adjoint(pairs)
