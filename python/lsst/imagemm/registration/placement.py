"""Where a detector falls on each tile, and its PSF there.

Everything that touches a WCS or a PSF model is here. Neither may be shared between threads.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..core.operators.medians import median_of
from ..detector import Detector
from ..errors import InputError
from ..geometry import Box, Grid, Wcs, pixel_sides, unit_vectors
from .tiling import Tiling

_MAX_STRETCH = 3.0
_MAX_RESCALE = 5.0


class Placement(NamedTuple):
    """One detector on one tile."""

    tile: int
    nodes: np.ndarray
    """The detector's x and y, and a patch pixel's area in its pixels, on the lattice around the tile."""

    first: tuple[int, int]
    """The tile's first row and column, counted from the first node."""

    focus: tuple[float, float] | None
    """The row and column, in nodes, of the middle of the tile's wanted part, if it has an unwanted one."""


class Footprint(NamedTuple):
    """Where a detector lies."""

    wcs: Wcs
    box: Box
    polygon: np.ndarray | None
    outline: np.ndarray
    """Rows of x and y, in patch pixels, around its box."""

    @classmethod
    def of(cls, detector: Detector, grid: Grid) -> Self:
        """Trace a detector on a patch's grid."""
        wcs, (x0, y0, x1, y1) = detector.require()[0], np.subtract(detector.box, 0.5)
        places = np.arange(32) / 8
        x, y = (
            np.interp(places, range(5), corners) for corners in ([x0, x1, x1, x0, x0], [y0, y0, y1, y1, y0])
        )
        outline = np.column_stack(grid.wcs.sky_to_pixel(*wcs.pixel_to_sky(x, y)))
        return cls(wcs, detector.box, detector.polygon, outline[np.isfinite(outline).all(axis=1)])


class Lattice:
    """Patch pixels at which WCSs are evaluated exactly; between them the mapping is linear."""

    def __init__(self, grid: Grid, tiling: Tiling) -> None:
        self.tiling, bounds = tiling, tiling.bounds
        self.step = step = 16 if bounds.area > 1e6 else 8
        # Nodes on multiples of the step are the same in neighbouring patches.
        x, y = (np.arange(a // step - 1, b // step + 3) * step for a, b in (bounds[::2], bounds[1::2]))
        self._origin, self._shape = (int(y[0]), int(x[0])), (len(y), len(x))
        self._sky = grid.wcs.pixel_to_sky(*(axis.ravel().astype(float) for axis in np.meshgrid(x, y)))
        self._directions = unit_vectors(*self._sky)
        self._pixel_size = pixel_sides(grid.wcs, *grid.box.center).mean()

    def place(self, wcs: Wcs, box: Box) -> list[Placement]:
        """Return the placements of a detector's box on the tiles that it touches."""
        nodes = self._map(wcs, box)
        placements = []
        for index, tile in enumerate(self.tiling.tiles):
            (row, first_row), (column, first_column) = (
                divmod(edge - origin, self.step)
                for edge, origin in zip(tile.solved[1::-1], self._origin, strict=True)
            )
            height, width = tile.solved.shape
            rows, columns = (
                (first_row + height - 1) // self.step + 2,
                (first_column + width - 1) // self.step + 2,
            )
            part = nodes[row : row + rows, column : column + columns]
            if _depth_inside(part, box).max() > -self.step:
                focus = None
                if self.tiling.wanted and (wanted := tile.own.clipped(self.tiling.wanted)).area:
                    x, y = np.subtract(wanted.center, tile.solved[:2])
                    focus = (y + first_row) / self.step, (x + first_column) / self.step
                placements.append(
                    Placement(index, np.ascontiguousarray(part), (first_row, first_column), focus)
                )
        return placements

    def _map(self, wcs: Wcs, box: Box) -> np.ndarray:
        check_not_singular(wcs, box)
        longest = pixel_sides(wcs, *box.center)[0]
        if not 1 / _MAX_RESCALE < longest / self._pixel_size < _MAX_RESCALE:
            raise InputError(
                f"Its WCS makes its pixels {longest / self._pixel_size:.3g} times the patch's in size."
            )
        # Distortion polynomials fold over far from their detector, so only nearby nodes are mapped.
        outline = unit_vectors(*wcs.pixel_to_sky(*box.outline()))
        center = outline.mean(axis=0)
        radius = np.linalg.norm(outline - center, axis=1).max() + 3 * self.step * self._pixel_size
        near = np.linalg.norm(self._directions - center, axis=1) < radius
        position = np.full((2, len(near)), np.nan)
        if near.any():
            guess = np.array(wcs.sky_to_pixel(self._sky[0][near], self._sky[1][near]))
            guess[:, ~np.isfinite(guess).all(axis=0)] = np.array([[box.x0], [box.y0]]) - 1000.0
            # A fitted inverse, such as SIP's, is only approximate.
            error = guess - wcs.sky_to_pixel(*wcs.pixel_to_sky(*guess))
            position[:, near] = np.where(np.hypot(*error) < 2, guess + error, np.nan)
        x, y = position.reshape(2, *self._shape)
        (x_y, x_x), (y_y, y_x) = np.gradient(x, self.step), np.gradient(y, self.step)
        nodes = np.dstack([x, y, np.abs(x_x * y_y - x_y * y_x)])
        nodes[~np.isfinite(nodes).all(axis=2)] = np.nan
        return nodes


def refraction(grid: Grid, zenith: tuple[float, float] | None) -> tuple[float, float]:
    """Return tan z times the direction of the zenith, in x and y at a grid's centre; NaN if it is unknown."""
    if zenith is None:
        return np.nan, np.nan
    (x, y), up = grid.box.center, unit_vectors(*np.array(zenith))
    center, *beside = unit_vectors(
        *grid.wcs.pixel_to_sky(x + np.array([0.0, 1, 0]), y + np.array([0.0, 0, 1]))
    )
    along_x, along_y = (
        up @ (step - center) / np.linalg.norm(step - center) / (up @ center) for step in beside
    )
    return (float(along_x), float(along_y)) if up @ center > 0 else (np.nan, np.nan)


def check_not_singular(wcs: Wcs, box: Box) -> None:
    """Refuse a WCS that squashes a detector's pixels, or fails at its edge."""
    longest, shortest = pixel_sides(wcs, *box.center)
    if not longest < _MAX_STRETCH * shortest:
        raise InputError("Its WCS is singular, or nearly so.")
    if not np.isfinite(wcs.pixel_to_sky(*box.outline())).all():
        raise InputError("Its WCS cannot be evaluated at its edge.")


def _depth_inside(nodes: np.ndarray, box: Box) -> np.ndarray:
    """Return each node's distance from the box's edge, negative outside."""
    x, y = nodes[..., 0], nodes[..., 1]
    depth = np.minimum(np.minimum(x - box.x0, box.x1 - 1 - x), np.minimum(y - box.y0, box.y1 - 1 - y))
    return np.fmax(depth, -1e9)


def needed_box(placements: list[Placement], box: Box, align: int = 64) -> Box:
    """Return the part of a detector that the placements draw on, in whole blocks from its corner."""
    nodes = np.concatenate([placement.nodes.reshape(-1, 3) for placement in placements])
    corner = np.array(box[:2])
    position = nodes[_depth_inside(nodes, box) > -100, :2] - corner
    low, high = (position.min(axis=0) - 8) // align, (position.max(axis=0) + 8) // align + 1
    return Box(*(np.array([low, high]) * align + corner).astype(int).ravel().tolist()).clipped(box)


class Spot(NamedTuple):
    """A place on a detector."""

    x: float
    y: float
    jacobian: np.ndarray
    """Of the detector's x and y by the patch's."""

    place: np.ndarray
    """Its x and y in the tile."""


def psf_spots(
    placement: Placement, step: int, box: Box, has_data: np.ndarray, offsets: Sequence[tuple[float, float]]
) -> list[Spot]:
    """Return the middle of a tile's data and spots around it; none if it has no data.

    ``has_data`` covers ``box``. The ``offsets`` are along the rows and columns, in shares of the data's
    extent. A PSF model may be undefined, or silently wrong, away from the data.
    """
    position = placement.nodes[..., :2]
    known = np.minimum(np.fmax(position, box[:2]), (box.x1 - 1, box.y1 - 1))
    pixels, depth = np.rint(known - box[:2]).astype(int), _depth_inside(position, box)
    usable = has_data[pixels[..., 1], pixels[..., 0]]
    candidates = np.array(
        np.nonzero(inside if (inside := usable & (depth >= 0)).any() else usable & (depth > -step))
    )
    if not candidates.size:
        return []
    middle, spots = np.array(placement.focus or candidates.mean(axis=1)), []
    # Each goes towards the side that has more room.
    reach = np.ptp(candidates, axis=1) * np.where(middle > [*map(median_of, candidates)], -1, 1)
    for offset in ((0, 0), *offsets):
        rows, columns = candidates - (middle + reach * offset)[:, None]
        row, column = candidates[:, (rows * rows + columns * columns).argmin()].tolist()
        jacobian = np.array([_slope(position[row], column), _slope(position[:, column], row)]).T / step
        if not np.isfinite(jacobian).all():
            jacobian = np.nanmean(np.stack(np.gradient(position, step, axis=(1, 0)), axis=-1), axis=(0, 1))
        place = np.array([column, row]) * step - placement.first[::-1]
        spots.append(Spot(float(known[row, column, 0]), float(known[row, column, 1]), jacobian, place))
    return spots


def _slope(line: np.ndarray, index: int) -> np.ndarray:
    before, after = max(index - 1, 0), min(index + 1, len(line) - 1)
    return (line[after] - line[before]) / (after - before)
