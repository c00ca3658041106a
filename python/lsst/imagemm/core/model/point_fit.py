"""A point's light in one frame, to first order in all that is unknown of it.

Every fit of a point to a frame's pixels goes through these columns. Their amounts are the flux, the flux
times a shift or a moment as in `Terms`, and a level of the sky.
"""

import functools

import numpy as np

from ..native import native

FLUX = 0
SHIFT = slice(1, 3)
"""In x and y."""

SHAPE = slice(3, 6)
"""The size (xx + yy) / 2, the stretch (xx - yy) / 2, and xy."""

SKY = 6
COLUMNS = 7


@functools.lru_cache(16)
def _derivatives(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices of a first and a second derivative. Their rows near the ends are zero."""
    stencils = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]], np.float32) / 12
    matrices = np.zeros((2, side, side), np.float32)
    for row in range(2, side - 2):
        matrices[:, row, row - 2 : row + 3] = stencils
    return matrices[0], matrices[1]


def columns(psfs: np.ndarray) -> np.ndarray:
    """Return the columns of some unit points, indexed (point, column, pixel), given a window of each."""
    count, height, width = psfs.shape
    psfs = psfs.astype(np.float32, copy=False)
    first_x, second_x = _derivatives(width)
    first_y, second_y = _derivatives(height)
    lines = psfs.reshape(-1, width)
    along_x = (lines @ first_x.T).reshape(psfs.shape)
    xx = (lines @ (second_x.T / 2)).reshape(psfs.shape)
    yy = (second_y / 2) @ psfs
    result = np.empty((count, COLUMNS, height, width), np.float32)
    for index, column in enumerate((psfs, -along_x, -first_y @ psfs, xx + yy, xx - yy, first_y @ along_x, 1)):
        result[:, index] = column
    return result.reshape(count, COLUMNS, -1)


def normal_matrices(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each point's weighted products of its columns."""
    count, size, pixels = design.shape
    normal = np.empty((count, size, size))
    planes = (np.ascontiguousarray(plane, np.float32) for plane in (design, weights.reshape(count, pixels)))
    _fill_normal_matrices(*planes, normal)
    return normal


@native
def _fill_normal_matrices(design: np.ndarray, weights: np.ndarray, normal: np.ndarray) -> None:
    """BLAS would take several times as long to prepare each of these small products as to make it."""
    count, size, pixels = design.shape
    weighted = np.empty(pixels, np.float32)
    for point in range(count):
        for a in range(size):
            for pixel in range(pixels):
                weighted[pixel] = design[point, a, pixel] * weights[point, pixel]
            for b in range(a + 1):
                total = np.float32(0)
                for pixel in range(pixels):
                    total += weighted[pixel] * design[point, b, pixel]
                normal[point, a, b] = normal[point, b, a] = total


def projections(design: np.ndarray, weights: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return the weighted products of each point's columns with its window of a residual."""
    return (design @ (weights * residuals).reshape(len(design), -1, 1))[..., 0].astype(float)


def light_of(design: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Return the flat windows that some amounts of the first columns make."""
    return (amounts[:, None].astype(np.float32) @ design[:, : amounts.shape[1]])[:, 0]


def without_shape(normal: np.ndarray) -> np.ndarray:
    """Return the precisions that hold the shape at the PSF's, and leave all else free."""
    precision = np.zeros(normal.shape[:-1])
    precision[..., SHAPE] = 1e9 * np.einsum("...ii->...i", normal)[..., SHAPE]
    return precision


def solved(
    normal: np.ndarray, vector: np.ndarray, precision: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the amounts and their covariance, under priors of some precisions about zero."""
    # The columns are single precision, so a direction much weaker than the rest is rounding error.
    diagonal = precision + 1e-6 * np.einsum("...ii->...i", normal) + 1e-60
    covariance = np.linalg.inv(normal + diagonal[..., None] * np.eye(normal.shape[-1]))
    return (covariance @ vector[..., None])[..., 0], covariance
