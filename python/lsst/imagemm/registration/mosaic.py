"""Latents of any grids, carried onto the pixels of one detector image."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.spatial

from ..core.model.fixed_scene import FixedScene
from ..core.model.points import Points, draw
from ..core.operators.lanczos import warp
from ..core.start.coadds import fill_holes
from ..geometry import Box, Grid, pixel_areas

_STEP = 32
"""In latent pixels, between the places at which the WCSs are evaluated."""

_ORDER = 5
_SAMPLES = 6
"""Along each side of a box, to see whether there are data in it."""

_SAME_POINT = 1.0
"""In pixels. Tracts overlap, and each lists the points that they share."""


class Latent(NamedTuple):
    """One latent, on the grid of its own pixels."""

    grid: Grid
    image: np.ndarray
    variance: np.ndarray
    """It is infinite without data."""


class Mosaic:
    """A template on a detector's ``grid``. Its smooth light is resampled, and its points are only placed.

    Parameters
    ----------
    latents
        Where they overlap, the first that has data is taken.
    points
        A table with ``tract``, ``ra``, ``dec``, ``flux`` and ``variable``.
    sigma, seeing
        The widths of the latents' PSF and of their coadds', in latent pixels.
    unit, warnings
        As the subtraction wants them of any template.
    """

    def __init__(
        self,
        latents: Sequence[Latent],
        points: Any,
        sigma: float,
        seeing: float,
        grid: Grid,
        unit: str,
        warnings: Sequence[str],
    ) -> None:
        self.unit = unit
        self.warnings = warnings
        self._grid = grid
        middles = [
            pixel_areas(own.wcs, *np.transpose([own.box.center]))[0] for own in (latents[0].grid, grid)
        ]
        scale = float(np.sqrt(middles[0] / middles[1]))
        self._factor = max(round(1 / scale), 1)
        self._sigma = sigma * scale * self._factor
        self._seeing = seeing * scale
        sky = np.radians([points["ra"], points["dec"]])
        flux = np.nan_to_num(np.ma.filled(points["flux"], np.nan))
        every = Points.at(_places(grid, sky), 1, flux=flux, variable=np.asarray(points["variable"]), size=0)
        is_first = np.isfinite(every.positions).all(axis=1)
        tree = scipy.spatial.KDTree(np.nan_to_num(every.positions))
        twins = tree.query_pairs(_SAME_POINT, output_type="ndarray")
        is_first[twins[points["tract"][twins[:, 0]] != points["tract"][twins[:, 1]], 1]] = False
        self._points = every.select(is_first)
        self._smooth = []
        for latent in latents:
            x, y = (_places(latent.grid, sky[:, is_first]) - latent.grid.box[:2]).T
            drawn = draw(self._points.updated(x=x, y=y), latent.image.shape, 1, sigma)
            self._smooth.append(latent._replace(image=np.nan_to_num(latent.image) - drawn))

    def coverage(self, box: Box) -> float:
        """Return about what share of a box it has data for."""
        x, y = np.meshgrid(*(np.linspace(a, b - 1, _SAMPLES) for a, b in (box[::2], box[1::2])))
        variances = [_nearest(own.variance, self._on(own, x, y)) for own in self._smooth]
        return float(np.isfinite(variances).any(axis=0).mean())

    def scene(self, box: Box) -> FixedScene:
        """Return it within a box."""
        factor = self._factor
        shape = box.scaled(factor).shape
        rows, columns = np.mgrid[: shape[0] + 2 * _STEP : _STEP, : shape[1] + 2 * _STEP : _STEP]
        x = box.x0 + (columns + 0.5) / factor - 0.5
        y = box.y0 + (rows + 0.5) / factor - 0.5
        among_nodes = ((np.indices(box.shape) + 0.5) * factor - 0.5) / _STEP
        smooth = np.zeros(shape, np.float32)
        variance = np.full(box.shape, np.inf, np.float32)
        is_drawn = np.zeros(shape, bool)
        for latent in self._smooth:
            places = self._on(latent, x, y)
            (x_y, x_x), (y_y, y_x) = (np.gradient(axis, _STEP) for axis in places)
            area = np.abs(x_x * y_y - x_y * y_x)
            if not np.isfinite(area).all():
                continue
            image, is_inside = _resampled(latent.image, np.dstack([*places, area]), shape)
            own = _nearest(
                latent.variance, [scipy.ndimage.map_coordinates(p, among_nodes, order=1) for p in places]
            )
            own *= area.mean() * factor**2
            own[~is_inside.reshape(box.shape[0], factor, -1, factor).all(axis=(1, 3))] = np.inf
            is_taken = is_inside & np.isinf(variance).repeat(factor, 0).repeat(factor, 1)
            smooth[is_taken] = image[is_taken]
            variance = np.where(np.isinf(variance), own, variance)
            is_drawn |= is_taken
        points = self._points.within((box.x0, box.y0), box.shape, np.zeros(1, int))
        return FixedScene(fill_holes(smooth, is_drawn), points, variance, factor, self._sigma, self._seeing)

    def _on(self, latent: Latent, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the x and y in a latent's array of some places on the detector."""
        places = _places(latent.grid, np.array(self._grid.wcs.pixel_to_sky(x.ravel(), y.ravel())))
        return (places - latent.grid.box[:2]).T.reshape(2, *x.shape)


def _places(grid: Grid, sky: np.ndarray) -> np.ndarray:
    return np.column_stack(grid.wcs.sky_to_pixel(*sky)) if sky.size else np.zeros((0, 2))


def _nearest(variance: np.ndarray, places: Any) -> np.ndarray:
    return scipy.ndimage.map_coordinates(variance, places[::-1], order=0, mode="grid-constant", cval=np.inf)


def _resampled(image: np.ndarray, nodes: np.ndarray, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Return a part of an image through some nodes, as `warp` has them, and where that lies inside it."""
    low = np.floor(nodes[..., :2].min(axis=(0, 1))).astype(int) - _ORDER
    high = np.ceil(nodes[..., :2].max(axis=(0, 1))).astype(int) + _ORDER + 1
    whole = Box(0, 0, *image.shape[::-1])
    if not (part := Box(*low, *high).clipped(whole)).area:
        return np.zeros(shape, np.float32), np.zeros(shape, bool)
    pixels = np.ascontiguousarray(image[part.within(whole)], np.float32)
    flags = np.zeros(pixels.shape, bool)
    local = nodes - (part.x0, part.y0, 0)
    (result, weight), _ = warp(pixels, np.ones_like(pixels), flags, local, _STEP, (0, 0), shape, _ORDER)
    return result, weight > 0
