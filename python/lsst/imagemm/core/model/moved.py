"""Frames that are resampled once more, because their fitted astrometry is not that of the grid."""

from typing import Any, Self

import numpy as np
import scipy.ndimage

from ..operators.lanczos import warp

IDENTITY = np.eye(2, 3)
"""A map takes x, y and 1 on the grid to x and y in a frame."""

_ORDER = 5


class MovedFrames:
    """The images (``plane`` 0) or the weights (1) of some frames, read through a map for each."""

    def __init__(self, images: Any, weights: Any, maps: np.ndarray, plane: int) -> None:
        self._sources = images, weights
        self._maps = maps
        self._plane = plane
        self.shape = images.shape

    def __getitem__(self, index: Any) -> np.ndarray:
        frames, rows, columns = (*np.index_exp[index], slice(None), slice(None))[:3]
        numbers = np.arange(self.shape[0])[frames]
        planes = np.array([self._read(int(frame), rows) for frame in np.atleast_1d(numbers)])
        return (planes if np.ndim(numbers) else planes[0])[..., columns]

    def take(self, frames: np.ndarray, /, *, axis: int) -> Self:
        """Return some of the frames."""
        images, weights = (source.take(frames, axis=0) for source in self._sources)
        return type(self)(images, weights, self._maps[frames], self._plane)

    def _read(self, frame: int, rows: slice) -> np.ndarray:
        matrix = self._maps[frame]
        if np.array_equal(matrix, IDENTITY):
            return self._sources[self._plane][frame, rows]
        _, height, width = self.shape
        top, bottom, _ = rows.indices(height)
        step = max(height, width)
        # An affine map needs only the nodes of one cell.
        nodes = np.array([[[*matrix @ (x, y, 1), 1] for x in (0, step)] for y in (top, top + step)])
        reached = [matrix[1] @ (x, y, 1) for x in (0, width) for y in (top, bottom)]
        first = int(np.clip(min(reached) - _ORDER - 1, 0, height - 1))
        last = int(np.clip(max(reached) + _ORDER + 1, first + 1, height))
        image, weight = (np.array(source[frame, first:last], np.float32) for source in self._sources)
        image[weight == 0] = np.nan
        nodes[..., 1] -= first
        saturated = np.zeros(image.shape, bool)
        return warp(image, weight, saturated, nodes, step, (0, 0), (bottom - top, width), _ORDER)[0][
            self._plane
        ]


def moved_back(image: np.ndarray, matrix: np.ndarray, beyond: float | None = None) -> np.ndarray:
    """Return a smooth image of the grid on the pixels of the frame that has a map.

    Given the value ``beyond`` its edge, it need not be smooth, and the nearest pixel is taken.
    """
    if np.array_equal(matrix, IDENTITY):
        return image
    inverse = np.linalg.inv(np.vstack([matrix, [0, 0, 1]]))
    rule = {"order": _ORDER, "mode": "nearest"}
    if beyond is not None:
        rule = {"order": 0, "mode": "grid-constant", "cval": beyond}
    return scipy.ndimage.affine_transform(image, inverse[1::-1, 1::-1], inverse[1::-1, 2], **rule)
