"""The forward model D H of every frame, and its adjoint, by FFT.

The latent lives on a periodic grid with room for a kernel's reach on all sides. The field starts at
its first pixel, so the padding for sources outside the field lies at the far ends of each axis.

D sums blocks of latent pixels, which keeps flux, and its transpose copies a pixel into its block. At a
factor r the latent is split into its r x r phases, so all FFTs have the size of the frames.

Frames go in pairs, as the real and imaginary parts of one image.
"""

import numpy as np
import scipy.fft
import scipy.ndimage

from .fourier import Fourier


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
        self._fourier = Fourier(self.period)

    def taps(self, frames: slice) -> np.ndarray:
        """Return how each phase of the latent reaches some frames, as (pair, phase, frame, y, x)."""
        taps = _polyphase(self.kernels[frames], self.factor, self.reach)
        taps = np.concatenate([taps, np.zeros_like(taps[: len(taps) % 2])])
        return taps.reshape(-1, 2, *taps.shape[1:]).swapaxes(1, 2)

    def transfers(self, frames: slice) -> list[np.ndarray]:
        """Return the transfer functions of some frames, for each pair."""
        return [*map(self._fourier.spectra, self.taps(frames))]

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

    def analyse(self, latent: np.ndarray) -> np.ndarray:
        """Return the spectra of a padded latent's phases."""
        (rows, columns), factor = self.period, self.factor
        phases = np.reshape(latent, (rows, factor, columns, factor)).transpose(1, 3, 0, 2)
        # The kernels are transformed from their corners, which spares most rows. The latent moves instead.
        phases = np.roll(phases.reshape(-1, 1, rows, columns), -self.reach, (2, 3))
        return self._fourier.spectra(phases * np.float32(1 / (rows * columns)))

    def predict(self, transfer: np.ndarray, spectra: np.ndarray, count: int) -> np.ndarray:
        """Return the one or two frames of a pair, from `analyse`'s result."""
        return self._fourier.convolve(transfer, spectra, (count, *self.shape))

    def no_projection(self) -> np.ndarray:
        """Return the sum of no back-projections."""
        return self._fourier.zeros(self.factor**2)

    def back_project(self, transfer: np.ndarray, frames: np.ndarray, total: np.ndarray) -> None:
        """Add to such a sum the one or two frames of a pair."""
        self._fourier.correlate(transfer, frames, total)

    def synthesise(self, total: np.ndarray) -> np.ndarray:
        """Turn such a sum into an image on the padded latent grid."""
        (rows, columns), factor = self.period, self.factor
        # The imaginary part, which is each frame seen through its partner's kernel, is left out.
        phases = np.roll(self._fourier.images(total, (1, rows, columns)), self.reach, (2, 3))
        phases *= np.float32(1 / (rows * columns))
        return phases.reshape(factor, factor, rows, columns).transpose(2, 0, 3, 1).reshape(self.grid_shape)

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

    def crop(self, latent: np.ndarray) -> np.ndarray:
        """Cut the field out of the periodic grid."""
        return latent[: self.shape[0] * self.factor, : self.shape[1] * self.factor]

    def pool(self, field: np.ndarray) -> np.ndarray:
        """Apply D to a latent-resolution image of the field."""
        step = self.factor
        return np.sum([field[y::step, x::step] for y in range(step) for x in range(step)], axis=0)

    def replicate(self, image: np.ndarray) -> np.ndarray:
        """Apply the transpose of D to one frame."""
        return image if self.factor == 1 else image.repeat(self.factor, 0).repeat(self.factor, 1)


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
