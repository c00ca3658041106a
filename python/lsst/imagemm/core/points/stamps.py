"""A PSF at the sub-pixel positions of many points, and the pixels beneath it."""

import numpy as np
import scipy.sparse
import scipy.spatial

from ..native import native
from ..operators.filters import convolved
from ..operators.kernels import refine
from ..stack import DX, DY, Stack

_ORDER = 6
_CONTRAST = 0.025
"""The faintest companion believed in a point's core, as a fraction of its flux."""

_WING_CONTRAST = 0.3
"""The same farther out, as a fraction of the point's light there."""


def psf_width(psf: np.ndarray) -> float:
    """Return the sigma of the Gaussian that has a PSF's noise-equivalent area."""
    return float((4 * np.pi * np.square(psf).sum()) ** -0.5)


def shifted_psfs(stack: Stack) -> np.ndarray:
    """Return each frame's PSF, moved by its fitted offset."""
    return refine(stack.psfs, 1, 0, stack.corrections[:, [DX, DY]]).astype(np.float32)


def glare(positions: np.ndarray, psf: np.ndarray) -> scipy.sparse.csr_array:
    """Return the matrix from sources' fluxes to the flux that their PSF errors could mimic at the others."""
    edge = len(psf) // 2
    overlap = convolved(np.pad(psf, edge), psf[::-1, ::-1])[2 * edge, 2 * edge :]
    tree = scipy.spatial.KDTree(positions)
    pairs = tree.sparse_distance_matrix(tree, 3 * edge, output_type="ndarray")
    pairs = pairs[pairs["i"] != pairs["j"]]
    # Past the middle of the stamp, the wings are taken to fall as the cube of the radius at most.
    far = overlap[edge // 2] * (max(edge // 2, 1) / np.maximum(pairs["v"], max(edge // 2, 1))) ** 3
    share = (
        _WING_CONTRAST * np.maximum(np.interp(pairs["v"], np.arange(len(overlap)), overlap), far) / overlap[0]
    )
    return scipy.sparse.csr_array((share.clip(0, _CONTRAST), (pairs["i"], pairs["j"])), (len(positions),) * 2)


@native
def _windows(image: np.ndarray, corners: np.ndarray, side: int) -> np.ndarray:
    windows = np.zeros((len(corners), side, side), image.dtype)
    for index in range(len(corners)):
        left, bottom = corners[index, 0], corners[index, 1]
        for j in range(max(-bottom, 0), min(side, image.shape[0] - bottom)):
            # Unsigned indices need no check for counting from the end.
            for i in range(max(-left, 0), min(side, image.shape[1] - left)):
                windows[index, np.uint64(j), np.uint64(i)] = image[np.uint64(bottom + j), np.uint64(left + i)]
    return windows


class Stamps:
    """Square windows, ``reach`` pixels around each of some positions, on frames of one shape."""

    def __init__(self, positions: np.ndarray, reach: int, psf_side: int, shape: tuple[int, int]) -> None:
        self.corners = np.rint(positions).astype(int) - reach
        pixels = self.corners[..., None] + np.arange(2 * reach + 1)
        columns, rows = pixels[:, 0, None, :], pixels[:, 1, :, None]
        self.inside = (columns >= 0) & (columns < shape[1]) & (rows >= 0) & (rows < shape[0])
        self.indices = rows.clip(0, shape[0] - 1) * shape[1] + columns.clip(0, shape[1] - 1)
        used = min(psf_side // 2, reach + _ORDER)
        self._used = slice(psf_side // 2 - used, psf_side // 2 + used + 1)
        fraction = (positions - np.rint(positions))[..., None]
        lags = np.arange(-reach - used, reach + used + 1) - fraction
        taps = np.sinc(lags) * np.sinc(lags / _ORDER) * (np.abs(lags) < _ORDER)
        taps = (taps / taps.sum(axis=-1, keepdims=True)).astype(np.float32)
        toeplitz = np.arange(2 * reach + 1)[:, None] - np.arange(2 * used + 1) + 2 * used
        self._rows = np.ascontiguousarray(taps[:, 1][:, toeplitz])
        self._columns = np.ascontiguousarray(taps[:, 0][:, toeplitz.T])

    def cut(self, image: np.ndarray) -> np.ndarray:
        """Return the windows of an image, with zeros past its edge."""
        return _windows(np.ascontiguousarray(image), self.corners, self.inside.shape[-1])

    def draw(self, psf: np.ndarray) -> np.ndarray:
        """Return the PSF in each window."""
        count, side, used = self._rows.shape
        moved = self._rows.reshape(-1, used) @ psf[self._used, self._used].astype(np.float32)
        return moved.reshape(count, side, used) @ self._columns
