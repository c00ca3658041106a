"""Lanczos resampling, compiled with Numba."""

import functools
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from ..limits import check_psf_shape

_PHASES = 8192
_UNIT = 2**32
"""A pixel, in fixed point."""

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
    taps = np.linalg.solve(system, wanted[..., None])[:, :-order, 0]
    # `_interpolate` reads past the end of a row, so some more follow the last.
    return np.pad(taps, [(0, 4), (0, 0)]).astype(np.float32)


@numba.njit(cache=True, nogil=True, inline="always")
def _around_gaps(
    image: np.ndarray, top: int, left: int, table: np.ndarray, row_phase: Any, column_phase: Any
) -> float:
    """Interpolate from the pixels that exist and are not NaN; NaN if the others matter."""
    value = kept = lost = 0.0
    for j in range(table.shape[1]):
        for i in range(table.shape[1]):
            tap, y, x = table[row_phase, j] * table[column_phase, i], top + j, left + i
            if 0 <= y < image.shape[0] and 0 <= x < image.shape[1] and not np.isnan(image[y, x]):
                value += tap * image[y, x]
                kept += tap
            else:
                lost += abs(tap)
    return np.nan if lost > _TOLERATED_LOSS else value / kept


@register_jitable
def _phase(place: int) -> Any:
    """Return the nearest row of `kernel_table` for a place in fixed point."""
    return np.uint64(((place & (_UNIT - 1)) * _PHASES + _UNIT // 2) >> 32)


@register_jitable
def _between(first: Any, second: Any, phase: Any) -> Any:
    return first + np.float32(np.int32(phase)) * np.float32(1 / _PHASES) * (second - first)


@register_jitable
def _lanes(taps: int) -> int:
    """Return how many values `_interpolate` reads from each row: a whole number of the machine's vectors."""
    return 8 if taps <= 8 else 16


def _type_interpolation(
    _: Any, pixels: Any, start: Any, stride: Any, table: Any, rows: Any, columns: Any, width: Any
) -> Any:
    """Sum a square of a flat image times the taps of two phases, a whole row to an instruction.

    Numba does not vectorise loops this short. The taps number ``len(width)``, which is known when compiling.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count = _lanes(len(width))
        vector, lanes = (ir.VectorType(kind, count) for kind in (ir.FloatType(), ir.IntType(32)))
        image, taps = (
            context.make_array(signature.args[n])(context, builder, values[n]).data for n in (0, 3)
        )
        row_taps, column_taps = (
            builder.gep(taps, [builder.mul(phase, phase.type(len(width)))]) for phase in values[4:6]
        )

        def load(pointer: Any) -> Any:
            return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=4)

        pointer, down, rows, fused = builder.gep(image, [values[1]]), load(row_taps), [], ("contract",)
        for row in range(len(width)):
            tap = builder.shuffle_vector(down, down, lanes([row] * count))
            rows.append(builder.fmul(tap, load(pointer), flags=fused))
            pointer = builder.gep(pointer, [values[2]])
        terms = builder.fmul(
            functools.reduce(functools.partial(builder.fadd, flags=fused), rows), load(column_taps)
        )
        # The spare lanes hold other pixels, which may be NaN.
        kept = lanes([n if n < len(width) else count + n for n in range(count)])
        terms, half = builder.shuffle_vector(terms, vector([0.0] * count), kept), count
        while half := half // 2:
            upper = builder.shuffle_vector(terms, terms, lanes([n % half + half for n in range(count)]))
            terms = builder.fadd(terms, upper)
        return builder.extract_element(terms, ir.IntType(32)(0))

    return numba.float32(pixels, start, stride, table, rows, columns, width), generate


_interpolate: Any = intrinsic(_type_interpolation)


@numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract", "arcp"}, error_model="numpy")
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
    taps = len(width)
    last_y, last_x = image.shape[0] - 1, image.shape[1] - 1
    flat, weights, stride = image.ravel(), weight.ravel(), np.uint64(image.shape[1])
    # For each node of a row: x, y, and the factors for the flux and for the weight.
    line, one = np.empty((nodes.shape[1], 4)), np.uint64(1)
    for row in range(out.shape[1]):
        cell, rest = divmod(row + first_row, step)
        for node in range(nodes.shape[1]):
            for part in range(3):
                line[node, part] = nodes[cell, node, part] * (1 - rest / step)
                line[node, part] += nodes[cell + 1, node, part] * (rest / step)
            area = line[node, 2]
            line[node, 2], line[node, 3] = area * gain, 1 / (area * max(area, 1.0) * gain**2)
        values, inverse = out[0, row], out[1, row]
        for node in range((out.shape[2] + first_column - 1) // step + 1):
            origin, (x0, y0, flux0, weight0) = node * step - first_column, line[node]
            dx, dy = (line[node + 1, 0] - x0) / step, (line[node + 1, 1] - y0) / step
            dflux, dweight = (line[node + 1, 2] - flux0) / step, (line[node + 1, 3] - weight0) / step
            if not abs(x0) + abs(y0) + step * (abs(dx) + abs(dy)) < _UNIT // 4:
                continue
            # Places advance in fixed point, which spares two conversions for each pixel.
            u0, v0, du, dv = int(x0 * _UNIT), int(y0 * _UNIT), int(dx * _UNIT), int(dy * _UNIT)
            for along in range(max(-origin, 0), min(step, out.shape[2] - origin)):
                column, u, v = np.uint64(origin + along), u0 + along * du, v0 + along * dv
                ix, iy, px, py = u >> 32, v >> 32, _phase(u), _phase(v)
                top, left, value = iy + 1 - taps // 2, ix + 1 - taps // 2, np.float32(np.nan)
                if (top | left | (last_y + 1 - taps - top) | (last_x + 1 - _lanes(taps) - left)) >= 0:
                    start = np.uint64(top) * stride + np.uint64(left)
                    value = _interpolate(flat, start, stride, table, py, px, width)
                below, beside, above = np.uint64(iy) * stride + np.uint64(ix), one, stride
                if np.isnan(value):
                    x, y = x0 + along * dx, y0 + along * dy
                    if not (-0.5 < x < last_x + 0.5 and -0.5 < y < last_y + 0.5):
                        continue
                    out_saturated[row, column] = saturated[int(y + 0.5), int(x + 0.5)]
                    value = np.float32(_around_gaps(image, top, left, table, py, px))
                    if np.isnan(value):
                        continue
                    below = np.uint64(max(iy, 0)) * stride + np.uint64(max(ix, 0))
                    beside, above = np.uint64(0 <= ix < last_x), np.uint64(0 <= iy < last_y) * stride
                lower = _between(weights[below], weights[below + beside], px)
                upper = _between(weights[below + above], weights[below + above + beside], px)
                values[column] = value * (flux0 + along * dflux)
                inverse[column] = _between(lower, upper, py) * (weight0 + along * dweight)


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
    out, flags = np.zeros((2, *shape), np.float32), np.zeros(shape, bool)
    table, width = kernel_table(order), (0,) * 2 * order
    _warp(image, weight, saturated, nodes, step, *first, table, width, gain, out, flags)
    return out, flags


def warp_stamp(stamp: np.ndarray, jacobian: np.ndarray, order: int) -> np.ndarray:
    """Resample an odd-sided PSF stamp about its centre; ``jacobian`` is d(input x, y) / d(output x, y).

    A turned stamp loses its corners. Its sum is the share of the light that it keeps.
    """
    radius = max(stamp.shape) // 2 / np.linalg.svd(jacobian, compute_uv=False).min()
    kept, reach = int(np.ceil(radius - 0.2)), int(np.ceil(np.sqrt(2) * radius)) + 1
    check_psf_shape((2 * kept + 1,) * 2)
    padded, side = np.pad(stamp, order + 1).astype(np.float32), 2 * reach + 1
    corners = np.stack(np.meshgrid(*[[-reach, side - reach]] * 2), axis=-1) @ jacobian.T
    nodes = np.dstack([corners + np.array(padded.shape[::-1]) // 2, np.ones((2, 2))])
    whole = warp(padded, padded, np.zeros(padded.shape, bool), nodes, side, (0, 0), (side, side), order)[0][0]
    return whole[reach - kept : reach + kept + 1, reach - kept : reach + kept + 1] / whole.sum(dtype=float)
