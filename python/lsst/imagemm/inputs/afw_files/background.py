"""afw's ``BackgroundList``: coarse images of the sky, each interpolated or fitted, and all summed."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.interpolate
from numpy.polynomial import chebyshev

from ...errors import InputError
from ...geometry import Box
from ..fits import Source, open_fits

_CONSTANT, _LINEAR, _NATURAL, _CUBIC, _AKIMA = 0, 1, 2, 3, 5
_FEWEST_NODES = {_CONSTANT: 1, _LINEAR: 2, _NATURAL: 3, _CUBIC: 3, _AKIMA: 5}
_CHEBYSHEV = 0


def read_background(source: Source) -> tuple[tuple[int, int], Callable[[Box], np.ndarray]]:
    """Return the shape of the image that a background is for, and a function that draws a box of it."""
    with open_fits(source) as hdus:
        parts = [
            (dict(hdus[first].header), hdus[first].data.astype(float), hdus[first + 2].data.astype(float))
            for first in range(0, len(hdus), 3)
        ]
    shape = parts[0][0]["BKGD_HEIGHT"], parts[0][0]["BKGD_WIDTH"]
    return shape, lambda box: sum(_draw(*part, box) for part in parts).astype(np.float32)  # type: ignore[union-attr]


def _draw(cards: dict[str, Any], values: np.ndarray, variance: np.ndarray, box: Box) -> np.ndarray:
    """Draw one model in a box whose pixels are counted from the image's corner."""
    sides = cards["BKGD_HEIGHT"], cards["BKGD_WIDTH"]
    edges = ((np.arange(n + 1) * side + n // 2) // n for n, side in zip(values.shape, sides, strict=True))
    node_y, node_x = ((edge[:-1] + edge[1:] - 1) / 2 for edge in edges)
    y, x = np.arange(box.y0, box.y1), np.arange(box.x0, box.x1)
    if cards.get("APPROXSTYLE") == _CHEBYSHEV:
        order = cards["APPROXORDERX"]
        fit_y, draw_y, fit_x, draw_x = (
            chebyshev.chebvander((2 * places + 1) / side - 1, order)
            for side, pair in zip(sides, ((node_y, y), (node_x, x)), strict=True)
            for places in pair
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            root = variance**-0.5 if cards.get("APPROXWEIGHTING", True) else np.ones_like(values)
        known, terms = np.isfinite(values + root), np.zeros((order + 1,) * 2)
        used = np.add.outer(*[np.arange(order + 1)] * 2) <= order
        design = np.einsum("yi,xj->yxij", fit_y, fit_x)[known][:, used] * root[known, None]
        terms[used] = np.linalg.lstsq(design, (values * root)[known])[0]
        return draw_y @ terms @ draw_x.T
    if (style := cards["INTERPSTYLE"]) not in _FEWEST_NODES:
        raise InputError(f"A background with interpolation style {style} is not supported without afw.")
    style = _affordable(style, min(values.shape))
    filled = np.flatnonzero(~np.isnan(values).all(axis=0))
    if not len(filled):
        raise InputError("Its sky correction has no finite value.")
    columns = [
        _interpolate(node_y[known], column[known, None], style, y)[:, 0]
        for column in values.T[filled]
        for known in [~np.isnan(column)]
    ]
    return _interpolate(node_x[filled], np.array(columns), style, x).T


def _affordable(style: int, nodes: int) -> int:
    return style if nodes >= _FEWEST_NODES[style] else (_CONSTANT, _LINEAR, _CUBIC, _CUBIC)[nodes - 1]


def _interpolate(nodes: np.ndarray, values: np.ndarray, style: int, places: np.ndarray) -> np.ndarray:
    """Interpolate along the first axis. Past the ends, afw continues a parabola."""
    style, inside = _affordable(style, len(nodes)), places.clip(nodes[0], nodes[-1])
    if style == _CONSTANT:
        steps = np.vstack([values[:1], (values[:-1] + values[1:]) / 2])
        return steps[np.searchsorted((nodes[:-1] + nodes[1:]) / 2, places, "right")]
    if style == _LINEAR:
        return scipy.interpolate.make_interp_spline(nodes, values, 1)(places)
    if style == _AKIMA:
        spline = scipy.interpolate.Akima1DInterpolator(nodes, values)
    else:
        spline = scipy.interpolate.CubicSpline(nodes, values, bc_type="natural")
    result, beyond = spline(inside), places != inside
    step = (places - inside)[beyond, None]
    result[beyond] += step * spline(inside[beyond], 1) + step**2 / 2 * spline(inside[beyond], 2)
    return result
