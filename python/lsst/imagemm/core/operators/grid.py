"""The periodic grid on which the latent lives, with room for a kernel's reach on all sides.

The field starts at its first pixel, so the padding for sources outside the field lies at the far ends of
each axis. D sums blocks of latent pixels, which keeps flux, and its transpose copies a pixel into its block.
"""

import numpy as np
import scipy.fft
import scipy.ndimage


class PaddedGrid:
    """The grid for frames of one shape.

    Parameters
    ----------
    shape
        The shape of a frame.
    factor
        Latent pixels per frame pixel.
    reach
        Of the kernels, in the frames' pixels.
    rim
        The pixels along each edge that are thrown away. With enough of them less padding will do, since
        only they then see the opposite edge's wings.
    """

    def __init__(self, shape: tuple[int, int], factor: int, reach: int, rim: int) -> None:
        self.shape = shape
        self.factor = factor
        padding = 2 * reach
        if reach <= 3 * rim and reach < min(shape) / 4:
            padding = min(padding, max(reach - rim, -(-2 * rim // 3)))
        self.period = _fast_period(*(side + padding for side in shape))
        """The grid's shape in the frames' pixels."""

        self.grid_shape = self.period[0] * factor, self.period[1] * factor

    def embed(self, field: np.ndarray, mode: str = "edge", dtype: type = np.float32) -> np.ndarray:
        """Pad a latent-resolution image of the field to the periodic grid."""
        spare = [total - n for total, n in zip(self.grid_shape, field.shape, strict=True)]
        padded = np.pad(field, [(n // 2, n - n // 2) for n in spare], mode)  # type: ignore[call-overload]
        rolled = np.roll(padded, [-(n // 2) for n in spare], axis=(0, 1))
        return rolled.astype(dtype, copy=False)

    def padded(self, frames: np.ndarray) -> np.ndarray:
        """Extend an image of the frames' pixels, or a stack of them, to `period` with zeros."""
        height, width = self.shape
        result = np.empty((*frames.shape[:-2], *self.period), np.float32)
        result[..., :height, :width] = frames
        result[..., :height, width:] = result[..., height:, :] = 0
        return result

    def resample(self, latent: np.ndarray, coarse: "PaddedGrid") -> np.ndarray:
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
