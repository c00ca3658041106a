"""Lanczos resampling, compiled with Numba."""

import functools
import math
from typing import Any

import numpy as np

from ...limits import check_psf_shape
from ..native import inner, native

_PHASES = 8192
_UNIT = 2**32
"""A pixel, in fixed point."""

_ROW_MULTIPLE = 8
"""The taps of a row are padded with zeros to a multiple of this, which the compiler takes all at once."""

_SHARPEST_STAR = 1.2
_PULL = 1e-4

_TOLERATED_LOSS = 0.02
"""An output pixel is dropped when its bad inputs carry more than this much of the kernel."""


@functools.cache
def kernel_table(order: int) -> np.ndarray:
    """Return the taps for each sub-pixel phase.

    A plain Lanczos kernel moves a star by up to 0.03 pixel and ripples by a percent. These are adjusted
    to keep flux and centroid exactly, and to be nearly exact for anything as smooth as a star.
    """
    offset = np.arange(1 - order, order + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
    lanczos = np.sinc(offset) * np.sinc(offset / order)
    # Least squares over a sharp star's spectrum, drawn to the Lanczos kernel, with exact low moments.
    spread = 4 * _SHARPEST_STAR**2
    normal = np.exp(-((offset[:, :, None] - offset[:, None, :]) ** 2) / spread) + _PULL * np.eye(2 * order)
    moments, ones = offset[:, None, :] ** np.arange(order)[:, None], np.ones((len(offset), 1))
    system = np.block([[normal, moments.swapaxes(1, 2)], [moments, np.zeros((len(offset), order, order))]])
    wanted = np.hstack([np.exp(-(offset**2) / spread) + _PULL * lanczos, ones * np.eye(order)[0]])
    return np.ascontiguousarray(np.linalg.solve(system, wanted[..., None])[:, :-order, 0], np.float32)


@functools.cache
def _padded_table(order: int) -> np.ndarray:
    return np.pad(kernel_table(order), [(0, 0), (0, -2 * order % _ROW_MULTIPLE)])


@inner
def _around_gaps(
    image: np.ndarray, top: int, left: int, table: np.ndarray, row_phase: Any, column_phase: Any, taps: int
) -> float:
    """Interpolate from the pixels that exist and are not NaN; NaN if the others matter."""
    value = kept = lost = 0.0
    for j in range(taps):
        for i in range(taps):
            tap, y, x = table[row_phase, j] * table[column_phase, i], top + j, left + i
            if 0 <= y < image.shape[0] and 0 <= x < image.shape[1] and not np.isnan(image[y, x]):
                value += tap * image[y, x]
                kept += tap
            else:
                lost += abs(tap)
    return np.nan if lost > _TOLERATED_LOSS else value / kept


@inner
def _phase(place: int) -> Any:
    """Return the nearest row of `kernel_table` for a place in fixed point."""
    return np.uint64(((place & (_UNIT - 1)) * _PHASES + _UNIT // 2) >> 32)


@inner
def _between(first: Any, second: Any, phase: Any) -> Any:
    return first + np.float32(np.int32(phase)) * np.float32(1 / _PHASES) * (second - first)


@inner
def _interpolate(
    flat: np.ndarray, start: Any, stride: Any, table: np.ndarray, py: Any, px: Any, width: Any
) -> Any:
    """Sum a part of a flat image times the taps of two phases, which number ``len(width)`` unpadded."""
    value = np.float32(0)
    # The bound is the table's width. A constant would be unrolled into single pixels, and an unknown one
    # would be prepared for long rows; either takes half as long again.
    for i in range(min(table.shape[1], -(-len(width) // _ROW_MULTIPLE) * _ROW_MULTIPLE)):
        column = np.float32(0)
        for j in range(len(width)):
            column += table[py, np.uint64(j)] * flat[start + np.uint64(j) * stride + np.uint64(i)]
        value += table[px, np.uint64(i)] * column
    return value


@inner
def _locate(line: np.ndarray, step: int, first_column: int, places: np.ndarray, factors: np.ndarray) -> None:
    """Fill in a row's x and y in fixed point, and its factors for flux and weight, from its nodes'."""
    (us, vs), (fluxes, inverses) = (places[0], places[1]), (factors[0], factors[1])
    for node in range((len(us) + first_column - 1) // step + 1):
        origin, (x0, y0, flux0, weight0) = node * step - first_column, line[node]
        dx, dy = (line[node + 1, 0] - x0) / step, (line[node + 1, 1] - y0) / step
        dflux, dweight = (line[node + 1, 2] - flux0) / step, (line[node + 1, 3] - weight0) / step
        if not abs(x0) + abs(y0) + step * (abs(dx) + abs(dy)) < _UNIT // 4:
            x0, y0, dx, dy = -1.0, -1.0, 0.0, 0.0
        # Places advance in fixed point, which spares two conversions for each pixel.
        u0, v0, du, dv = int(x0 * _UNIT), int(y0 * _UNIT), int(dx * _UNIT), int(dy * _UNIT)
        for along in range(max(-origin, 0), min(step, len(us) - origin)):
            column, real = np.uint64(origin + along), np.float32(np.int32(along))
            us[column], vs[column] = u0 + along * du, v0 + along * dv
            fluxes[column] = np.float32(flux0) + real * np.float32(dflux)
            inverses[column] = np.float32(weight0) + real * np.float32(dweight)


@inner
def _bilinear(flat: np.ndarray, below: Any, beside: Any, above: Any, px: Any, py: Any) -> Any:
    lower = _between(flat[below], flat[below + beside], px)
    return _between(lower, _between(flat[below + above], flat[below + above + beside], px), py)


@native
def _warp(
    image: np.ndarray,
    weight: np.ndarray,
    saturated: np.ndarray,
    nodes: np.ndarray,
    step: int,
    first_row: int,
    first_column: int,
    table: np.ndarray,
    width: tuple[int, ...],
    gain: float,
    out: np.ndarray,
    out_saturated: np.ndarray,
) -> None:
    # A tuple's length is known when compiling, which lets the loops over taps unroll.
    taps, count = len(width), out.shape[2]
    last_y, last_x = image.shape[0] - 1, image.shape[1] - 1
    flat, weights, stride, one = image.ravel(), weight.ravel(), np.uint64(image.shape[1]), np.uint64(1)
    # For each node of a row: x, y, and the factors for the flux and for the weight.
    line, to_middle = np.empty((nodes.shape[1], 4)), np.uint64(taps // 2 - 1) * (stride + one)
    places, factors = np.empty((2, count), np.int64), np.empty((2, count), np.float32)
    starts, phases = np.empty(count, np.int64), np.empty((2, count), np.uint64)
    for row in range(out.shape[1]):
        cell, rest = divmod(row + first_row, step)
        for node in range(nodes.shape[1]):
            for part in range(3):
                line[node, part] = nodes[cell, node, part] * (1 - rest / step)
                line[node, part] += nodes[cell + 1, node, part] * (rest / step)
            area = line[node, 2]
            line[node, 2], line[node, 3] = area * gain, 1 / (area * max(area, 1.0) * gain**2)
        _locate(line, step, first_column, places, factors)
        # As one loop, the following would run out of registers and take a quarter longer.
        values, inverse, us, vs, pxs, pys = (
            out[0, row],
            out[1, row],
            places[0],
            places[1],
            phases[0],
            phases[1],
        )
        for x in range(count):
            top, left = (vs[x] >> 32) + 1 - taps // 2, (us[x] >> 32) + 1 - taps // 2
            room = top | left | (last_y + 1 - taps - top) | (last_x + 1 - table.shape[1] - left)
            starts[x] = np.int64(np.int32(top) * np.int32(stride)) + left if room >= 0 else -1
            pxs[x], pys[x] = _phase(us[x]), _phase(vs[x])
        for x in range(count):
            if starts[x] < 0:
                values[x] = np.nan
                continue
            start = np.uint64(starts[x])
            values[x] = _interpolate(flat, start, stride, table, pys[x], pxs[x], width)
            inverse[x] = _bilinear(weights, start + to_middle, one, stride, pxs[x], pys[x])
        for x in range(count):
            if not np.isnan(values[x]):
                continue
            values[x] = inverse[x] = 0
            ix, iy, nearest_x, nearest_y = us[x] >> 32, vs[x] >> 32, us[x] + _UNIT // 2, vs[x] + _UNIT // 2
            if not (0 < nearest_x < (last_x + 1) * _UNIT and 0 < nearest_y < (last_y + 1) * _UNIT):
                continue
            out_saturated[row, x] = saturated[nearest_y >> 32, nearest_x >> 32]
            value = _around_gaps(image, iy + 1 - taps // 2, ix + 1 - taps // 2, table, pys[x], pxs[x], taps)
            if not np.isnan(value):
                below = np.uint64(max(iy, 0)) * stride + np.uint64(max(ix, 0))
                beside, above = np.uint64(0 <= ix < last_x), np.uint64(0 <= iy < last_y) * stride
                values[x], inverse[x] = value, _bilinear(weights, below, beside, above, pxs[x], pys[x])
        for x in range(count):
            # Off the image a factor may be NaN.
            values[x] = values[x] * factors[0, x] if values[x] != 0 else 0
            inverse[x] = inverse[x] * factors[1, x] if inverse[x] != 0 else 0


def warp(
    image: np.ndarray,
    weight: np.ndarray,
    saturated: np.ndarray,
    nodes: np.ndarray,
    step: int,
    first: tuple[int, int],
    shape: tuple[int, int],
    order: int,
    gain: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Resample an image, keeping its flux.

    The weights keep the noise of sums over several pixels, which is what a fit or an aperture sees,
    rather than the smaller scatter of single interpolated pixels.

    Parameters
    ----------
    image, weight
        C-ordered float32; the image is NaN where it is bad.
    saturated
        Which of the bad pixels are saturated.
    nodes
        At every ``step``-th output pixel: the input's x and y, and the output pixel's area in input pixels.
    step
        The nodes' spacing.
    first
        The first output pixel's row and column, counted from the first node.
    shape
        The output's shape.
    order
        The Lanczos order.
    gain
        A factor for the fluxes.

    Returns
    -------
    planes
        The image and its weight, both zero where there are no good data.
    saturated
        Where that is due to saturation.
    """
    out, flags = np.empty((2, *shape), np.float32), np.zeros(shape, bool)
    table, width = _padded_table(order), (0,) * 2 * order
    _warp(image, weight, saturated, nodes, step, *first, table, width, gain, out, flags)
    return out, flags


def warp_stamp(stamp: np.ndarray, jacobian: np.ndarray, order: int) -> np.ndarray:
    """Resample an odd-sided PSF stamp about its centre; ``jacobian`` is d(input x, y) / d(output x, y).

    A turned stamp loses its corners. Its sum is the share of the light that it keeps.
    """
    (a, b), (c, d) = jacobian.tolist()
    least_stretch = abs(math.hypot(a + d, b - c) - math.hypot(a - d, b + c)) / 2
    radius = max(stamp.shape) // 2 / least_stretch
    kept, reach = math.ceil(radius - 0.2), math.ceil(math.sqrt(2) * radius) + 1
    check_psf_shape((2 * kept + 1,) * 2)
    # With so many zeros around it, no pixel takes the slow way that the edge of an image needs.
    margin, side = int(reach * max(abs(a) + abs(b), abs(c) + abs(d))) + 2 * order, 2 * reach + 1
    rows, columns = (max(margin - length // 2, 0) for length in stamp.shape)
    padded = np.zeros((stamp.shape[0] + 2 * rows, stamp.shape[1] + 2 * columns), np.float32)
    padded[rows : rows + stamp.shape[0], columns : columns + stamp.shape[1]] = stamp
    (y0, x0), ends = (length // 2 for length in padded.shape), (-reach, side - reach)
    nodes = np.array([[(x0 + a * x + b * y, y0 + c * x + d * y, 1) for x in ends] for y in ends])
    whole = warp(padded, padded, np.zeros(padded.shape, bool), nodes, side, (0, 0), (side, side), order)[0][0]
    return whole[reach - kept : reach + kept + 1, reach - kept : reach + kept + 1] / whole.sum(dtype=float)
