"""A `Convolution` as TensorFlow's operations, so that whole passes of the published method run in a graph.

A complex FFT costs TensorFlow a third less than two real ones. Read as floats, a pair of frames is an image
whose columns alternate between them. Spectra are inverse transforms, which leaves the frames the forward one,
the faster for having no scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft

from ..graph import COUNT, FRAMES, IMAGE, MATRIX, SPECTRA, Tensor, compiled, tf
from ..native import native
from .convolution import Convolution


class Transfer(NamedTuple):
    """Some frames' transfer functions, indexed (pair, phase, ky, kx)."""

    spectra: Tensor

    def forward(self, latent_spectra: Tensor) -> Tensor:
        """Predict the pairs, on their periodic grid, from `GraphConvolution.analyse`'s result."""
        pairs = tf.signal.fft2d(tf.reduce_sum(self.spectra * latent_spectra, axis=1))
        count, rows, columns = tf.unstack(tf.shape(pairs), 3)
        return tf.reshape(tf.bitcast(pairs, tf.float32), [count, rows, 2 * columns])

    def adjoint(self, pairs: Tensor) -> Tensor:
        """Sum the back-projections of pairs on their periodic grid, for `GraphConvolution.synthesise`."""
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


class GraphConvolution:
    """The operators of a `Convolution`, on tensors."""

    def __init__(self, convolution: Convolution) -> None:
        self._convolution, self.period = convolution, convolution.period
        offsets = np.arange(-convolution.reach, convolution.reach + 1)
        rows, columns = (np.exp(2j * np.pi * np.outer(scipy.fft.fftfreq(n), offsets)) for n in self.period)
        self._row_waves = tf.constant(np.hstack([rows.real, rows.imag]), tf.float32)
        self._column_waves = tf.constant(columns.T, tf.complex64)

    def transfer(self, frames: slice) -> Transfer:
        """Return some frames' transfer functions."""
        taps = self._convolution.taps(frames)
        return Transfer(_transform(taps[:, :, 0] + 1j * taps[:, :, 1], self._row_waves, self._column_waves))

    def analyse(self, latent: Tensor) -> Tensor:
        """Return the spectra of a padded latent's phases."""
        return _analyse(latent, self._convolution.factor)

    def synthesise(self, spectra: Tensor) -> Tensor:
        """Turn back-projections into an image on the padded latent grid."""
        return _synthesise(spectra, self._convolution.factor)

    def adjoint(self, transfer: Transfer, frames: np.ndarray) -> Tensor:
        """Back-project some frames, for `synthesise`."""
        return _adjoint(transfer, self.pair(frames))

    def pair(self, frames: np.ndarray) -> Tensor:
        """Put frames in pairs, and extend them to their periodic grid with zeros."""
        pairs = np.zeros(((len(frames) + 1) // 2, *self.period, 2), np.float32)
        _interleave(np.ascontiguousarray(frames, np.float32), pairs)
        return tf.constant(pairs.reshape(len(pairs), self.period[0], -1))


@native
def _interleave(frames: np.ndarray, pairs: np.ndarray) -> None:
    for index in range(len(frames)):
        for y in range(frames.shape[1]):
            line, row = pairs[index // 2, y].ravel(), frames[index, y]
            for x in range(len(row)):
                line[np.uint64(2 * x + index % 2)] = row[x]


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
