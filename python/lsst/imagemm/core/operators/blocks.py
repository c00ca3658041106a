"""Means over squares of pixels, on which whatever is much smoother than a PSF is fitted."""

import numpy as np

from ..native import native

BLOCK = 8
"""In pixels."""


def block_means(image: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the plain mean of each block's usable pixels, and its weight.

    A weighted mean would count a star for less the sharper it is, since its photons lower its weight.
    """
    means, depth = np.zeros((2, *(-(-side // BLOCK) for side in image.shape)))
    planes = (np.ascontiguousarray(plane, np.float32) for plane in (image, weight))
    _fill(*planes, means, depth)
    return means, depth


@native
def _fill(image: np.ndarray, weight: np.ndarray, means: np.ndarray, depth: np.ndarray) -> None:
    line = np.empty((3, means.shape[1] * BLOCK), np.float32)
    totals, counts, variances = line[0], line[1], line[2]
    one = np.float32(1)
    for row in range(len(means)):
        line[:] = 0
        for y in range(row * BLOCK, min((row + 1) * BLOCK, len(image))):
            for x in range(image.shape[1]):
                value = image[y, x]
                totals[x] += value if weight[y, x] > 0 else np.float32(0)
            for x in range(image.shape[1]):
                seen = np.float32(weight[y, x] > 0)
                counts[x] += seen
                variances[x] += seen / (weight[y, x] + (one - seen))
        for column in range(means.shape[1]):
            total = count = variance = 0.0
            for offset in range(BLOCK):
                place = np.uint64(column * BLOCK + offset)
                total += totals[place]
                count += counts[place]
                variance += variances[place]
            if count:
                means[row, column] = total / count
                depth[row, column] = count**2 / variance


def on_blocks(basis: np.ndarray) -> np.ndarray:
    """Return the means over each block of some functions along an axis, which are indexed (pixel, term)."""
    starts = np.arange(0, len(basis), BLOCK)
    return np.add.reduceat(basis, starts) / np.diff(starts, append=len(basis))[:, None].astype(basis.dtype)
