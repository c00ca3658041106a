"""Small windows around many sub-pixel positions: the pixels in them, and stamps moved to their centres."""

import functools
import math

import numpy as np

from ..lanes import LANES, aligned, load, spread, store, weighted_sum, whole
from ..native import native
from .kernels import resized

_LANCZOS_ORDER = 6
_TAPS = 2 * _LANCZOS_ORDER + 1


@native
def cut_window(image: np.ndarray, left: int, bottom: int, side: int, flat: np.ndarray) -> None:
    """Copy a square of a float32 image, with zeros past its edge. The `LANES` values after it become zero."""
    height, width = image.shape
    if 0 <= left <= width - whole(side) and 0 <= bottom <= height - side:
        for j in range(side):
            for i in range(0, side, LANES):
                store(flat, j * side + i, load(image, (bottom + j) * width + left + i))
    else:
        flat[: side * side] = 0
        for j in range(max(-bottom, 0), min(side, height - bottom)):
            for i in range(max(-left, 0), min(side, width - left)):
                flat[np.uint64(j * side + i)] = image[np.uint64(bottom + j), np.uint64(left + i)]
    store(flat, side * side, spread(0))


@native
def _cut(image: np.ndarray, corners: np.ndarray, side: int) -> np.ndarray:
    flat = np.empty(len(corners) * side * side + LANES, np.float32)
    for index in range(len(corners)):
        cut_window(image, corners[index, 0], corners[index, 1], side, flat[index * side * side :])
    return flat[:-LANES].reshape(len(corners), side, side)


@native
def add_stamp(image: np.ndarray, stamp: np.ndarray, left: int, bottom: int, amount: float) -> None:
    """Add an amount of a square stamp to an image, from a first column and row. It may overhang."""
    for j in range(max(-bottom, 0), min(len(stamp), image.shape[0] - bottom)):
        line, part = image[bottom + j], stamp[j]
        for i in range(max(-left, 0), min(len(stamp), image.shape[1] - left)):
            line[np.uint64(left + i)] += amount * part[np.uint64(i)]


@native
def add_copies(image: np.ndarray, stamp: np.ndarray, corners: np.ndarray, amounts: np.ndarray) -> None:
    """Work like `add_stamp` at each of some rows of a first column and row."""
    for index in range(len(corners)):
        add_stamp(image, stamp, corners[index, 0], corners[index, 1], amounts[index])


def add_stamps(image: np.ndarray, stamps: np.ndarray, corners: np.ndarray) -> None:
    """Add to a float32 image a square stamp at each of some rows of a first column and row."""
    _add_stamps(image, np.ascontiguousarray(stamps, np.float32), np.ascontiguousarray(corners))


@native
def _add_stamps(image: np.ndarray, stamps: np.ndarray, corners: np.ndarray) -> None:
    (height, width), side = image.shape, stamps.shape[1]
    for index in range(len(corners)):
        left, bottom = corners[index, 0], corners[index, 1]
        if not (side >= LANES and 0 <= left <= width - side):
            add_stamp(image, stamps[index], left, bottom, np.float32(1))
            continue
        for j in range(max(-bottom, 0), min(side, height - bottom)):
            to, at, end = (bottom + j) * width + left, (index * side + j) * side, side - LANES
            # The last vector overlaps the one before it, so it is read before that is written.
            rest = load(image, to + end) + load(stamps, at + end)
            for i in range(0, end, LANES):
                store(image, to + i, load(image, to + i) + load(stamps, at + i))
            store(image, to + end, rest)


@native
def _lanczos(positions: np.ndarray) -> np.ndarray:
    """Return the taps that move a stamp by each x and y's fraction of a pixel."""
    taps, line = np.empty((len(positions), 2, _TAPS), np.float32), np.empty(_TAPS)
    for index in range(len(positions)):
        for axis in range(2):
            fraction = positions[index, axis] - np.rint(positions[index, axis])
            # The narrow lobes' sine only changes its sign from tap to tap, and the sum divides it out.
            for tap in range(_TAPS):
                lag = _LANCZOS_ORDER - tap - fraction
                wide = np.sin(np.pi * lag / _LANCZOS_ORDER) * (abs(lag) < _LANCZOS_ORDER)
                line[tap] = (-1) ** tap * wide / lag**2 if abs(fraction) > 1e-9 else tap == _LANCZOS_ORDER
            total = line.sum()
            for tap in range(_TAPS):
                taps[index, axis, tap] = line[tap] / total
    return taps


@native
def _shifted(parts: np.ndarray, amounts: np.ndarray, taps: np.ndarray, side: int) -> np.ndarray:
    """Mix squares for each window, and filter the mix by its taps in x and y.

    The squares have a margin for the taps, and rows of whole vectors. Without ``amounts``, each window has a
    square of its own.
    """
    count, stride, width = parts.shape
    result = np.empty(len(taps) * side * side + LANES, np.float32)
    mix, down = aligned(stride * width), aligned(side * width + 2 * LANES)
    down[:] = 0
    for index in range(len(taps)):
        square, scale = parts[0 if len(amounts) else index].ravel(), np.float32(1)
        if len(amounts) and count == 1:
            scale = amounts[index, 0]
        elif len(amounts):
            square = mix
            for at in range(0, len(mix), LANES):
                light = spread(0)
                for term in range(count):
                    light = light + spread(amounts[index, term]) * load(parts, term * len(mix) + at)
                store(mix, at, light)
        along_x, along_y = taps[index, 0], taps[index, 1]
        for at in range(0, side * width, LANES):
            store(down, at, spread(scale) * weighted_sum(square, at, width, along_y, _TAPS))
        for j in range(side):
            for i in range(0, side, LANES):
                store(
                    result,
                    (index * side + j) * side + i,
                    weighted_sum(down, j * width + i, 1, along_x, _TAPS),
                )
    return result[:-LANES].reshape(len(taps), side, side)


class Windows:
    """Squares of ``reach`` pixels around each of some rows of x and y, on images of one shape."""

    def __init__(self, positions: np.ndarray, reach: int, shape: tuple[int, int]) -> None:
        self.positions, self.reach, self.shape = positions, reach, shape
        self.corners = np.ascontiguousarray(np.rint(positions).astype(int) - reach)

    def cut(self, image: np.ndarray) -> np.ndarray:
        """Return the windows of an image, to single precision, with zeros past its edge."""
        windows = _cut(np.ascontiguousarray(image, np.float32), self.corners, 2 * self.reach + 1)
        return windows.astype(image.dtype, copy=False)

    def paste(self, windows: np.ndarray, image: np.ndarray | None = None) -> np.ndarray:
        """Add some windows to an image, or to a blank one, and return it."""
        image = np.zeros(self.shape, np.float32) if image is None else image
        add_stamps(image, windows, self.corners)
        return image

    @functools.cached_property
    def _taps(self) -> np.ndarray:
        return _lanczos(np.ascontiguousarray(self.positions, float))

    def place(self, stamps: np.ndarray) -> np.ndarray:
        """Return a square, odd-sided stamp, or one for each window, centred on each position."""
        if stamps.ndim == 2:
            return self.mix([stamps[None]], np.ones((len(self.positions), 1)))
        return self.mix([stamps], np.zeros((0, 0)))

    def mix(self, stacks: list[np.ndarray], amounts: np.ndarray) -> np.ndarray:
        """Work like `place`, on each window's row of ``amounts`` times the stamps of some stacks."""
        reach = self.reach + _LANCZOS_ORDER
        shape = sum(map(len, stacks)), 2 * reach + 1, whole(2 * reach + 1)
        (parts := aligned(math.prod(shape)).reshape(shape)).fill(0)
        np.concatenate([resized(stack, reach) for stack in stacks], out=parts[..., : shape[1]])
        return _shifted(parts, np.ascontiguousarray(amounts, np.float32), self._taps, 2 * self.reach + 1)
