"""A frame's sky, measured on blocks of pixels.

Sources only add light. So a stiff surface is first laid along the darkest blocks, which neither a large
galaxy nor a crowd of stars can lift. It shows where the sources are, and a mesh then follows the rest.
"""

import itertools
from collections.abc import Callable

import numpy as np
import scipy.interpolate
import scipy.ndimage
import scipy.special

_BOX = 128
_DARK = 5.0
"""The percentile that stands for the darkest blocks."""

_CROWDED = 0.5
"""Where sources cover more of a box, what seems empty between them is not."""


def estimate_sky(image: np.ndarray, bad: np.ndarray, noise: float) -> np.ndarray:
    """Return the smooth sky of an image whose pixels have about the given noise."""
    step = int(np.clip(min(image.shape) // 16, 1, 4))
    blocks, error = block_means(image, bad, step), noise / step
    if np.isnan(blocks).all():
        return np.full(image.shape, np.median(image[~bad]), np.float32)

    def floor(values: np.ndarray) -> float:
        rank, part = divmod((len(values) - 1) * _DARK / 100, 1)
        darkest = np.partition(values, count := min(int(rank) + 1, len(values) - 1))[: count + 1]
        low, high = darkest[: int(rank) + 1].max(), darkest[-1]
        return float(low + part * (high - low) - scipy.special.ndtri(_DARK / 100) * error)

    surface = np.zeros(blocks.shape)
    for _ in range(2):
        surface += _lower_surface(blocks - surface, floor, error)
    left = blocks - surface
    sources = _sources(left, error)
    rows, columns = (_cells(side, _BOX // step) for side in blocks.shape)
    mesh = np.zeros((len(rows), len(columns)))
    for (j, row), (i, column) in itertools.product(enumerate(rows), enumerate(columns)):
        known = np.isfinite(values := left[row, column])
        free = values[known & ~sources[row, column]]
        if len(free) > (1 - _CROWDED) * known.sum() and len(free) >= 8:
            mesh[j, i] = free[
                np.abs(free - np.sort(free)[len(free) // 2]) <= 3.5 * max(error, free.std())
            ].mean()
    if min(mesh.shape) >= 3:
        typical = scipy.ndimage.median_filter(mesh, 3, mode="nearest")
        mesh = mesh.clip(typical - error, typical + error)
    # The surface is a low polynomial, so a few nodes carry it to the pixels exactly.
    nodes = [np.unique(np.linspace(0, side - 1, 5).round().astype(int)) for side in blocks.shape]
    centers = [np.array([(cell.start + cell.stop - 1) / 2 for cell in cells]) for cells in (rows, columns)]
    down, across = zip(
        _factors(surface[np.ix_(*nodes)], nodes, step, image.shape, True),
        _factors(mesh, centers, step, image.shape, False),
        strict=True,
    )
    return np.hstack(down, dtype=np.float32) @ np.vstack(across, dtype=np.float32)


def block_means(image: np.ndarray, bad: np.ndarray, step: int) -> np.ndarray:
    """Average the good pixels of square blocks; NaN where too many are bad."""
    rows, columns = (side // step * step for side in image.shape)

    def sums(plane: np.ndarray) -> np.ndarray:
        strips = plane[:rows, :columns].reshape(rows // step, step, columns).sum(axis=1, dtype=plane.dtype)
        return sum((strips[:, first::step] for first in range(1, step)), strips[:, ::step])

    total, count = sums(np.where(bad, 0, image)), sums((~bad).view(np.uint8))
    return total / np.where(count > 0.7 * step**2, count, np.nan)


def _cells(side: int, size: int) -> list[slice]:
    edges = np.linspace(0, side, max(1, round(side / size)) + 1).round().astype(int)
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def _lower_surface(blocks: np.ndarray, floor: Callable[[np.ndarray], float], error: float) -> np.ndarray:
    """Fit a polynomial to the floors of some cells, leaving out those that lie high."""
    size = max(min(blocks.shape) // 8, 12)
    cells = [
        cell
        for cell in itertools.product(*(_cells(side, size) for side in blocks.shape))
        if np.isfinite(blocks[cell]).mean() > 0.3
    ]
    if len(cells) < 9:
        return np.full(blocks.shape, floor(blocks[np.isfinite(blocks)]))
    floors = np.array([floor(blocks[cell][np.isfinite(blocks[cell])]) for cell in cells])
    y, x = (
        np.transpose([[(part.start + part.stop - 1) / 2 for part in cell] for cell in cells])
        / np.c_[[*blocks.shape]]
    )
    # On a small frame a bowl could be a galaxy's outskirts.
    order = 2 if min(blocks.shape) >= 128 and len(cells) >= 30 else 1
    powers = [(j, i) for j in range(order + 1) for i in range(order + 1 - j)]
    design = np.transpose([y**j * x**i for j, i in powers])
    kept = floors <= np.median(floors)
    for _ in range(8):
        terms = np.linalg.lstsq(design[kept], floors[kept], 1e-4)[0]
        left = floors - design @ terms
        spread = max(
            np.sqrt(np.mean(np.square(left[kept & (left <= 0)]))) if (kept & (left <= 0)).any() else 0,
            0.2 * error,
        )
        kept = left < 1.5 * spread
    y, x = (np.arange(side) / side for side in blocks.shape)
    return np.transpose([term * y**j for term, (j, _) in zip(terms, powers, strict=True)]) @ [
        x**i for _, i in powers
    ]


def _sources(left: np.ndarray, error: float) -> np.ndarray:
    """Return the blocks that hold sources, generously: the larger a source, the wider its margin."""
    left = np.nan_to_num(left)
    bright = left > 3.5 * error
    sources = scipy.ndimage.maximum_filter(bright, 3)
    for side in (5, 15, 45):
        if not (cores := scipy.ndimage.minimum_filter(bright, side)).any():
            break
        sources |= scipy.ndimage.maximum_filter(cores, 3 * side)
    return sources


def _factors(
    values: np.ndarray, nodes: list[np.ndarray], step: int, shape: tuple[int, ...], extrapolate: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return two matrices whose product interpolates from nodes, counted in blocks, to pixels."""
    matrices = []
    for places, side in zip(nodes, shape, strict=True):
        pixels = (np.arange(side) + 0.5) / step - 0.5
        spline = scipy.interpolate.make_interp_spline(
            places,
            np.eye(len(places)),
            min(len(places) - 1, 2 if extrapolate else 3) if len(places) > 3 else min(len(places) - 1, 1),
        )
        matrices.append(
            spline(pixels if extrapolate else pixels.clip(places[0], places[-1]))
            if len(places) > 1
            else np.ones((side, 1))
        )
    return matrices[0] @ values, matrices[1].T
