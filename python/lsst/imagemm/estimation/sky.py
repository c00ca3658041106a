"""A frame's sky, measured on blocks of pixels.

Sources only add light. So a stiff surface is first laid along the darkest blocks, which neither a large
galaxy nor a crowd of stars can lift. It shows where the sources are. Between them, and well away from wide
ones, a quadratic and then a mesh follow the rest.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy.interpolate
import scipy.ndimage
import scipy.special

from ..core.native import native
from ..core.operators.filters import largest_nearby, smallest_nearby
from ..core.operators.medians import percentiles

_BOX = 128
_DARK = 5.0
"""The percentile that stands for the darkest blocks."""

_WIDE, _CLEAR = 16, 5.0
"""The sigma, in pixels, at which wide sources are sought, and the significance that they or a bend need."""

_CROWDED = 0.5
"""Where sources cover more of a box, what seems empty between them is not."""


def estimate_sky(image: np.ndarray, bad: np.ndarray, noise: float) -> np.ndarray:
    """Return the smooth sky of an image whose pixels have about the given noise."""
    step = int(np.clip(min(image.shape) // 16, 1, 4))
    blocks, error = block_means(image, bad, step), noise / step
    if np.isnan(blocks).all():
        return np.full(image.shape, np.median(image[~bad]), np.float32)

    def floor(values: np.ndarray) -> float:
        return percentiles(values, [_DARK])[0] - scipy.special.ndtri(_DARK / 100) * error

    surface = np.zeros(blocks.shape)
    for _ in range(2):
        surface += _lower_surface(blocks - surface, floor, error)
    surface, sources = _between_sources(blocks, surface, error)
    rows, columns = (_cells(side, _BOX // step) for side in blocks.shape)
    left = blocks - surface
    mesh = np.array(
        [[_level(left[row, part], sources[row, part], error) for part in columns] for row in rows]
    )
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
    precision = np.result_type(image, np.float32)
    return _block_means(np.ascontiguousarray(image, precision), np.ascontiguousarray(bad), step)


@native
def _block_means(image: np.ndarray, bad: np.ndarray, step: int) -> np.ndarray:
    means, width = np.empty((len(image) // step, image.shape[1] // step)), image.shape[1]
    totals, counts = np.empty(width, image.dtype), np.empty(width, np.int32)
    for row in range(len(means)):
        totals[:], counts[:] = 0, 0
        for y in range(row * step, (row + 1) * step):
            line, flags = image[y], bad[y]
            for x in range(width):
                totals[x] += image.dtype.type(0) if flags[x] else line[x]
                counts[x] += np.int32(not flags[x])
        for column in range(means.shape[1]):
            total, count = 0.0, 0
            for x in range(np.uint64(column * step), np.uint64((column + 1) * step)):
                total, count = total + totals[x], count + counts[x]
            means[row, column] = total / count if count > 0.7 * step**2 else np.nan
    return means


def _level(values: np.ndarray, sources: np.ndarray, error: float) -> float:
    """Return the clipped mean of a cell's blocks between sources; zero in a crowded one."""
    known = np.isfinite(values)
    free = np.sort(values[known & ~sources])
    if len(free) <= (1 - _CROWDED) * np.count_nonzero(known) or len(free) < 8:
        return 0.0
    deviations = free - free.sum() / len(free)
    reach = 3.5 * max(error, math.sqrt(deviations @ deviations / len(free)))
    kept = free[np.abs(free - free[len(free) // 2]) <= reach]
    return kept.sum() / len(kept)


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


def _between_sources(blocks: np.ndarray, surface: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
    """Bend a surface to follow the blocks that no source lies on; return it, and the sources."""
    step = max(1, min(blocks.shape) // 64)
    known, wide = np.isfinite(blocks), np.zeros([side // step for side in blocks.shape], bool)
    y, x = (np.arange(side) / side - 0.5 for side in blocks.shape)
    middles = [
        axis[: step * side].reshape(side, step).mean(axis=1)
        for axis, side in zip((y, x), wide.shape, strict=True)
    ]
    powers = [(j, i) for j in range(3) for i in range(3 - j)]
    design = np.stack([np.outer(middles[0] ** j, middles[1] ** i) for j, i in powers], axis=-1)
    bent = surface
    for _ in range(2):
        compact = _sources(blocks - bent, error)
        left = block_means(blocks - surface, compact | ~known, step)
        for _ in range(3):
            usable = np.isfinite(left) & ~wide
            # In a crowd, or around a galaxy that fills the frame, only the darkest blocks are sky.
            if usable.sum() < max((1 - _CROWDED) / 2 * known.mean() * usable.size, 4 * len(powers)):
                return surface, _sources(blocks - surface, error) | _enlarged(wide, step, blocks.shape)
            terms = _clear_terms(design[usable], left[usable], powers)
            wide = _wide_sources(
                left - design @ terms, usable, _WIDE / (4 * step) * (min(blocks.shape) >= 16)
            )
        bent = surface + np.transpose([term * y**j for term, (j, _) in zip(terms, powers, strict=True)]) @ [
            x**i for _, i in powers
        ]
    return bent, compact | _enlarged(wide, step, blocks.shape)


def _clear_terms(design: np.ndarray, values: np.ndarray, powers: list[tuple[int, int]]) -> np.ndarray:
    """Fit a quadratic; or a plane, if the values do not clearly bend."""
    is_flat, fits = np.sum(powers, axis=1) < 2, np.zeros((2, len(powers)))
    fits[0, is_flat], fits[1] = (np.linalg.lstsq(part, values)[0] for part in (design[:, is_flat], design))
    plane, bowl = np.square(values - fits @ design.T).sum(axis=1)
    return fits[int((plane - bowl) * len(values) > _CLEAR**2 * bowl)]


def _wide_sources(left: np.ndarray, usable: np.ndarray, sigma: float) -> np.ndarray:
    """Return the blocks with light that only shows when smoothed, and a margin of half its radius."""
    known, found = np.isfinite(left), np.zeros(left.shape, bool)
    noise = _lower_spread(left[usable])
    for scale in (max(sigma / 2, 0.7), max(sigma, 1.4)):
        total, share = (
            scipy.ndimage.gaussian_filter(plane, scale) for plane in (np.nan_to_num(left), 1.0 * known)
        )
        signal = total / np.sqrt(share + 1e-6) * (2 * np.sqrt(np.pi) * scale)
        # A real sky is mottled by faint sources and by its flat field, which its dark side shows.
        spread = max(noise, _lower_spread(signal[usable]))
        if (cores := signal > _CLEAR * spread).any():
            found |= scipy.ndimage.binary_propagation(cores, mask=signal > 0.4 * _CLEAR * spread)
    if not found.any():
        return found
    labels, _ = scipy.ndimage.label(found)
    distance, nearest = scipy.ndimage.distance_transform_edt(~found, return_indices=True)
    radii = np.sqrt(np.bincount(labels.ravel()) / np.pi)
    return distance <= 0.5 * radii[labels[tuple(nearest)]]


def _lower_spread(values: np.ndarray) -> float:
    """Return the standard deviation that the lower half of some values shows."""
    low, middle = percentiles(values, (16, 50))
    return middle - low


def _enlarged(flags: np.ndarray, step: int, shape: tuple[int, ...]) -> np.ndarray:
    rows, columns = (np.minimum(np.arange(n) // step, m - 1) for n, m in zip(shape, flags.shape, strict=True))
    return flags[:, columns][rows]


def _sources(left: np.ndarray, error: float) -> np.ndarray:
    """Return the blocks that hold sources, generously: the larger a source, the wider its margin."""
    bright = left > 3.5 * error
    sources = largest_nearby(bright, 1)
    for side in (5, 15, 45):
        if not (cores := smallest_nearby(bright, side // 2)).any():
            break
        sources |= largest_nearby(cores, 3 * side // 2)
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
