"""Small windows around many sub-pixel positions: the pixels in them, and stamps moved to their centres."""

import functools

import numpy as np

from ..native import native
from .kernels import resized

_LANCZOS_ORDER = 6


@native
def _cut(image: np.ndarray, corners: np.ndarray, side: int) -> np.ndarray:
    windows = np.zeros((len(corners), side, side), image.dtype)
    flat, pixels = windows.ravel(), image.ravel()
    for index in range(len(corners)):
        left, bottom = corners[index, 0], corners[index, 1]
        first, last = max(-left, 0), min(side, image.shape[1] - left)
        # Unsigned indices need no check for counting from the end.
        for j in range(max(-bottom, 0), min(side, image.shape[0] - bottom) if first < last else 0):
            into = np.uint64((index * side + j) * side + first)
            source = np.uint64((bottom + j) * image.shape[1] + left + first)
            for i in range(np.uint64(last - first)):
                flat[into + i] = pixels[source + i]
    return windows


@native
def add_stamp(image: np.ndarray, stamp: np.ndarray, left: int, bottom: int, amount: float) -> None:
    """Add an amount of a square stamp to an image, from a first column and row. It may overhang."""
    for j in range(max(-bottom, 0), min(len(stamp), image.shape[0] - bottom)):
        line, part = image[bottom + j], stamp[j]
        for i in range(max(-left, 0), min(len(stamp), image.shape[1] - left)):
            line[np.uint64(left + i)] += amount * part[np.uint64(i)]


@native
def add_stamps(image: np.ndarray, stamps: np.ndarray, corners: np.ndarray) -> None:
    """Add a stamp at each of some rows of a first column and row."""
    for index in range(len(corners)):
        add_stamp(image, stamps[index], corners[index, 0], corners[index, 1], np.float32(1))


@native
def _shifted(parts: np.ndarray, amounts: np.ndarray, taps: np.ndarray, side: int) -> np.ndarray:
    """Mix flat squares for each window, and filter the mix by its taps in x and y.

    The squares have a margin for the taps. Without ``amounts``, each window has a square of its own.
    """
    stride, result = side + 2 * _LANCZOS_ORDER, np.empty((len(taps), side, side), np.float32)
    mix, down = np.empty(stride**2, np.float32), np.zeros(side * stride + 2 * _LANCZOS_ORDER, np.float32)
    across, step = np.empty(side * stride, np.float32), np.uint64(stride)
    for index in range(len(taps)):
        square, along_x, along_y = parts[index if len(amounts) == 0 else 0], taps[index, 0], taps[index, 1]
        if len(amounts):
            square = mix
            square[:] = 0
            for term in range(len(parts)):
                amount, part = amounts[index, term], parts[term]
                for n in range(len(square)):
                    square[n] += amount * part[n]
        # Whole squares make long loops, which run several pixels at a time.
        for n in range(side * stride):
            total = np.float32(0)
            for tap in range(2 * _LANCZOS_ORDER + 1):
                total += along_y[tap] * square[np.uint64(n) + np.uint64(tap) * step]
            down[n] = total
        for n in range(side * stride):
            total = np.float32(0)
            for tap in range(2 * _LANCZOS_ORDER + 1):
                total += along_x[tap] * down[np.uint64(n + tap)]
            across[n] = total
        for j in range(side):
            line, row = result[index, j], across[j * stride :]
            for i in range(side):
                line[i] = row[i]
    return result


class Windows:
    """Squares of ``reach`` pixels around each of some rows of x and y, on images of one shape."""

    def __init__(self, positions: np.ndarray, reach: int, shape: tuple[int, int]) -> None:
        self.positions, self.reach, self.shape = positions, reach, shape
        self.corners = np.ascontiguousarray(np.rint(positions).astype(int) - reach)

    def cut(self, image: np.ndarray) -> np.ndarray:
        """Return the windows of an image, with zeros past its edge."""
        return _cut(np.ascontiguousarray(image), self.corners, 2 * self.reach + 1)

    def paste(self, windows: np.ndarray, image: np.ndarray | None = None) -> np.ndarray:
        """Add some windows to an image, or to a blank one, and return it."""
        image = np.zeros(self.shape, np.float32) if image is None else image
        add_stamps(image, np.ascontiguousarray(windows, np.float32), self.corners)
        return image

    @functools.cached_property
    def _taps(self) -> np.ndarray:
        fraction = (self.positions - np.rint(self.positions))[..., None]
        lags = np.arange(_LANCZOS_ORDER, -_LANCZOS_ORDER - 1, -1) - fraction
        taps = np.sinc(lags) * np.sinc(lags / _LANCZOS_ORDER) * (np.abs(lags) < _LANCZOS_ORDER)
        return np.ascontiguousarray(taps / taps.sum(axis=-1, keepdims=True), np.float32)

    def place(self, stamps: np.ndarray) -> np.ndarray:
        """Return a square, odd-sided stamp, or one for each window, centred on each position."""
        if stamps.ndim == 2:
            return self.mix([stamps[None]], np.ones((len(self.positions), 1)))
        return self.mix([stamps], np.zeros((0, 0)))

    def mix(self, stacks: list[np.ndarray], amounts: np.ndarray) -> np.ndarray:
        """Work like `place`, on each window's row of ``amounts`` times the stamps of some stacks."""
        reach = self.reach + _LANCZOS_ORDER
        parts = np.concatenate([resized(stack, reach) for stack in stacks], dtype=np.float32)
        parts, amounts = parts.reshape(-1, (2 * reach + 1) ** 2), np.ascontiguousarray(amounts, np.float32)
        return _shifted(np.ascontiguousarray(parts), amounts, self._taps, 2 * self.reach + 1)
