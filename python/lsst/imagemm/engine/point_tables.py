"""The points of a patch's tiles, as one table of points and one of light curves."""

from collections.abc import Sequence
from typing import NamedTuple

import astropy.table
import numpy as np
import scipy.spatial

from ..core.model.points import CURVE, TABLE
from ..geometry import Box, Grid, unit_vectors

FORMAT_VERSION = 1
SAME_POINT = 1.0
"""Points of two tiles that are closer than this, in pixels, are one."""

_UNSURE = 0.3
"""How far, in pixels, two patches' fits may disagree on a point's place."""


class TilePoints(NamedTuple):
    """The points of one tile, in patch pixels."""

    own: Box
    table: np.ndarray
    curves: np.ndarray
    frames: np.ndarray
    """The input that each column of ``curves`` is from."""

    def unseen(self) -> "TilePoints":
        """Return the same points for a band that has no data in the tile."""
        table = self.table.copy()
        table["flux"] = table["size"] = table["size_err"] = np.nan
        table["flux_err"], table["variable"] = np.inf, False
        return TilePoints(self.own, table, self.curves[:, :0], self.frames[:0])


def _depth(table: np.ndarray, box: Box) -> np.ndarray:
    """Return how far inside a box each point lies."""
    x, y = table["x"] + 0.5, table["y"] + 0.5
    return np.minimum.reduce([x - box.x0, box.x1 - x, y - box.y0, box.y1 - y])


def once_each(tiles: Sequence[TilePoints]) -> list[tuple[int, int]]:
    """Return the tile and row of each point. Of two tiles' versions, the one deeper in its tile stays."""
    index = np.array([(n, row) for n, tile in enumerate(tiles) for row in range(len(tile.table))], int)
    if not len(index):
        return []
    table = np.concatenate([tile.table for tile in tiles])
    depth = np.concatenate([_depth(tile.table, tile.own) for tile in tiles])
    keep = depth > -SAME_POINT / 2
    pairs = scipy.spatial.KDTree(np.column_stack([table["x"], table["y"]])).query_pairs(SAME_POINT)
    for first, second in sorted(pairs):
        if index[first, 0] != index[second, 0]:
            keep[second if depth[first] >= depth[second] else first] = False
    return index[keep][np.lexsort((table["x"][keep], table["y"][keep]))].tolist()


def _is_inside(row: np.void, inner: Box, coadd: np.ndarray, patch: Box) -> bool:
    """Return whether a point belongs to this patch, in a way that its neighbour agrees with.

    The two fits differ slightly, but share the coadd: on the border, its brightest pixel decides.
    """
    columns, rows = (
        np.unique(np.rint(row[name] + np.array([-_UNSURE, _UNSURE])).astype(int).clip(low, high - 1))
        for name, (low, high) in (("x", patch[::2]), ("y", patch[1::2]))
    )
    near = coadd[np.ix_(rows - patch.y0, columns - patch.x0)]
    j, i = np.unravel_index(near.argmax(), near.shape)
    return bool(inner.x0 <= columns[i] < inner.x1 and inner.y0 <= rows[j] < inner.y1)


def point_tables(
    tiles: Sequence[TilePoints],
    grid: Grid,
    inner: Box,
    coadd: np.ndarray,
    visits: np.ndarray,
    dates: np.ndarray,
    first_id: int,
    unit: str,
) -> tuple[astropy.table.Table, astropy.table.Table]:
    """Return the points of a patch's inner box and their light curves, given each input's visit and date."""
    chosen = [
        (tiles[n], row)
        for n, row in once_each(tiles)
        if _depth(tiles[n].table[row], grid.box) >= 0
        and _is_inside(tiles[n].table[row], inner, coadd, grid.box)
    ]
    rows = np.array([tile.table[row] for tile, row in chosen], TABLE)
    ids = first_id + np.arange(len(rows), dtype=np.int64)
    ra, dec = grid.wcs.pixel_to_sky(rows["x"], rows["y"]) if len(rows) else np.zeros((2, 0))
    motions = _proper_motions(rows, grid, ra, dec)
    points = astropy.table.Table(
        {"id": ids, "ra": np.degrees(ra) % 360, "dec": np.degrees(dec)}
        | {name: rows[name] for name in TABLE.names or () if not name.startswith("pm_")}
        | motions,
        units={"ra": "deg", "dec": "deg", "x": "pix", "y": "pix", "flux": unit, "flux_err": unit}
        | dict.fromkeys(("size", "size_err"), "pix2")
        | dict.fromkeys(motions, "mas/yr")
        | {"ref_epoch": "yr"},
        meta={"IMM_VERS": FORMAT_VERSION},
    )
    numbers, first, slots = np.unique(visits, return_index=True, return_inverse=True)
    curves = np.array(
        [_by_visit(tile.curves[row], slots[tile.frames], len(numbers)) for tile, row in chosen], CURVE
    )
    curves = curves.reshape(len(rows), len(numbers))
    by_date = np.argsort(dates[first], kind="stable")
    point, visit = np.nonzero(np.isfinite(curves["flux_err"][:, by_date]))
    visit = by_date[visit]
    light_curves = astropy.table.Table(
        {"id": ids[point], "visit": numbers[visit], "mjd": dates[first][visit]}
        | {name: curves[name][point, visit] for name in ("flux", "flux_err")},
        units={"mjd": "d", "flux": unit, "flux_err": unit},
        meta={"IMM_VERS": FORMAT_VERSION, "TIMESYS": "TAI"},
    )
    return points, light_curves


def _proper_motions(rows: np.ndarray, grid: Grid, ra: np.ndarray, dec: np.ndarray) -> dict[str, np.ndarray]:
    """Return Gaia's columns: milliarcseconds a year along the sky, eastward and northward."""
    axes = np.array([unit_vectors(ra + np.pi / 2, 0 * dec), unit_vectors(ra, dec + np.pi / 2)])
    steps = np.zeros((2, len(rows), 3))
    for step, (dx, dy) in zip(steps, np.eye(2) if len(rows) else (), strict=False):
        step[:] = unit_vectors(*grid.wcs.pixel_to_sky(rows["x"] + dx, rows["y"] + dy)) - unit_vectors(ra, dec)
    jacobian, columns = np.degrees(np.einsum("spi,api->sap", axes, steps)) * 3.6e6, {}
    for name, (along_x, along_y) in zip(("pmra", "pmdec"), jacobian, strict=True):
        columns[name] = along_x * rows["pm_x"] + along_y * rows["pm_y"]
        columns[f"{name}_err"] = np.hypot(along_x * rows["pm_x_err"], along_y * rows["pm_y_err"])
    return columns


def _by_visit(curve: np.ndarray, slots: np.ndarray, count: int) -> np.ndarray:
    """Join the measures of a point that one visit has on several detectors."""
    weight, result = curve["flux_err"] ** -2.0, np.zeros(count, CURVE)
    total = np.bincount(slots, weight, count)
    with np.errstate(all="ignore"):
        result["flux"] = np.bincount(slots, weight * np.nan_to_num(curve["flux"]), count) / total
        result["flux_err"] = total**-0.5
    return result
