"""How the noise varies over an image whose variance does not say, as in a mosaic without weights."""

import numpy as np
import scipy.ndimage

from ..operators.medians import median_where
from .significance import CORRECTED

_CELL = 16
"""The samples along a cell's side. They lie two pixels apart or more."""

_MOST_CELLS = 32
_CELL_ERROR = 2.6 / _CELL
"""Of the logarithm of a cell's variance, which is taken from a median of samples that overlap a little."""


def noise_map(image: np.ndarray, weight: np.ndarray) -> np.ndarray | float:
    """Return each pixel's variance over the stated one, relative to the usual; 1 if that is even."""
    step = max(2, min(image.shape) // (_CELL * _MOST_CELLS))
    rows, columns = ((side - 3) // (step * _CELL) for side in image.shape)
    if min(rows, columns) < 2:
        return 1.0
    ys, xs = (
        np.linspace(1, side - 2, cells * _CELL).round().astype(int)
        for side, cells in zip(image.shape, (rows, columns), strict=True)
    )

    def bends(plane: np.ndarray, middle: int) -> np.ndarray:
        plane = plane[ys - 1] + middle * plane[ys] + plane[ys + 1]
        return plane[:, xs - 1] + middle * plane[:, xs] + plane[:, xs + 1]

    def in_cells(plane: np.ndarray) -> np.ndarray:
        return plane.reshape(rows, _CELL, columns, _CELL).swapaxes(1, 2).reshape(rows * columns, -1)

    with np.errstate(all="ignore"):
        # A second difference along both axes is blind to anything as smooth as a PSF.
        squares = in_cells(np.square(bends(image, -2)) * weight[np.ix_(ys, xs)])
        is_whole = in_cells(bends((weight > 0).view(np.int8), 1) == 9)
        levels = np.log(median_where(squares, is_whole, 1)).reshape(rows, columns)
    counts = is_whole.sum(axis=1).reshape(rows, columns)
    is_known = np.isfinite(levels) & (counts > _CELL**2 / 2)
    if is_known.sum() < 4:
        return 1.0
    levels = np.where(is_known, levels - np.median(levels[is_known]), 0)
    nearest = scipy.ndimage.distance_transform_edt(~is_known, return_distances=False, return_indices=True)
    levels = levels[tuple(nearest)]
    typical = scipy.ndimage.median_filter(levels, 3, mode="nearest")
    # One cell alone may hold a bright source. The median of nine has half its error.
    if np.count_nonzero(np.abs(typical) > CORRECTED * _CELL_ERROR / 2) < max(2, typical.size / 100):
        return 1.0
    levels = np.where(np.abs(levels - typical) > CORRECTED * _CELL_ERROR, levels, typical)
    zoom = np.divide(image.shape, levels.shape)
    return scipy.ndimage.zoom(
        np.exp(levels).astype(np.float32), zoom, order=1, mode="nearest", grid_mode=True
    )
