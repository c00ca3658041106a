"""Small windows around many sub-pixel positions: the pixels in them, and stamps moved to their centres."""

import functools

import numpy as np

from ..native import inner, native
from .filters import correlate
from .kernels import resized

_LANCZOS_ORDER = 6
_TAPS = 2 * _LANCZOS_ORDER + 1


@native
def _cut(image: np.ndarray, corners: np.ndarray, windows: np.ndarray) -> None:
    """Copy squares of an image into some windows, as far as they lie on it."""
    side = windows.shape[1]
    for index in range(len(corners)):
        left = corners[index, 0]
        bottom = corners[index, 1]
        for j in range(max(-bottom, 0), min(side, image.shape[0] - bottom)):
            line = image[bottom + j]
            part = windows[index, j]
            for i in range(max(-left, 0), min(side, image.shape[1] - left)):
                part[np.uint64(i)] = line[np.uint64(left + i)]


@inner
def add_stamp(image: np.ndarray, stamp: np.ndarray, left: int, bottom: int, amount: float) -> None:
    """Add an amount of a square stamp to an image, from a first column and row. It may overhang."""
    for j in range(max(-bottom, 0), min(len(stamp), image.shape[0] - bottom)):
        line = image[bottom + j]
        part = stamp[j]
        for i in range(max(-left, 0), min(len(stamp), image.shape[1] - left)):
            line[np.uint64(left + i)] += amount * part[np.uint64(i)]


@native
def _add_stamps(image: np.ndarray, stamps: np.ndarray, corners: np.ndarray, amounts: np.ndarray) -> None:
    for index in range(len(corners)):
        add_stamp(image, stamps[index % len(stamps)], corners[index, 0], corners[index, 1], amounts[index])


def add_stamps(
    image: np.ndarray, stamps: np.ndarray, corners: np.ndarray, amounts: np.ndarray | float = 1.0
) -> None:
    """Add to an image some amounts of square stamps, at rows of a first column and row.

    There is a stamp for each place, or one for all.
    """
    stamps = np.ascontiguousarray(stamps, np.float32)
    _add_stamps(image, stamps, np.ascontiguousarray(corners), np.full(len(corners), amounts, np.float32))


def _lanczos(positions: np.ndarray) -> np.ndarray:
    """Return the taps that move a stamp by each x and y's fraction of a pixel."""
    lags = np.arange(_LANCZOS_ORDER, -_LANCZOS_ORDER - 1, -1) - (positions - np.rint(positions))[..., None]
    # The narrow lobes' sine only changes its sign from tap to tap, and the sum divides it out.
    lags[lags == 0] = 1e-20
    wide = np.sin(np.pi / _LANCZOS_ORDER * lags.astype(np.float32)) * (np.abs(lags) < _LANCZOS_ORDER)
    taps = (-1) ** np.arange(_TAPS) * wide / lags**2
    return (taps / taps.sum(axis=-1, keepdims=True)).astype(np.float32)


@native
def _shift(squares: np.ndarray, taps: np.ndarray, windows: np.ndarray) -> None:
    """Fill each window with a flat square, or with the only one, filtered by its taps in x and y."""
    side = windows.shape[1]
    width = side + _TAPS - 1
    down = np.empty(side * width, np.float32)
    across = np.empty(side * width + 1 - _TAPS, np.float32)
    for index in range(len(windows)):
        correlate(squares[index % len(squares)], width, taps[index, 1], down)
        correlate(down, np.intp(1), taps[index, 0], across)
        for j in range(side):
            line = windows[index, j]
            for i in range(side):
                line[i] = across[np.uint64(j * width + i)]


class Windows:
    """Squares of ``reach`` pixels around each of some rows of x and y, on images of one shape."""

    def __init__(self, positions: np.ndarray, reach: int, shape: tuple[int, int]) -> None:
        self.positions = positions
        self.reach = reach
        self.shape = shape
        self.corners = np.ascontiguousarray(np.rint(positions).astype(int) - reach)
        self._stack_shape = len(positions), 2 * reach + 1, 2 * reach + 1

    def cut(self, image: np.ndarray) -> np.ndarray:
        """Return the windows of an image, to single precision, with zeros past its edge."""
        windows = np.zeros(self._stack_shape, np.float32)
        _cut(np.ascontiguousarray(image, np.float32), self.corners, windows)
        return windows.astype(image.dtype, copy=False)

    def paste(self, windows: np.ndarray, image: np.ndarray | None = None) -> np.ndarray:
        """Add some windows to an image, or to a blank one, and return it."""
        image = np.zeros(self.shape, np.float32) if image is None else image
        add_stamps(image, windows, self.corners)
        return image

    @functools.cached_property
    def _taps(self) -> np.ndarray:
        return np.ascontiguousarray(_lanczos(np.asarray(self.positions, float)))

    def place(self, stamps: np.ndarray) -> np.ndarray:
        """Return a square, odd-sided stamp, or one for each window, centred on each position."""
        return self._shifted(self._flat(stamps))

    def mix(self, stacks: list[np.ndarray], amounts: np.ndarray) -> np.ndarray:
        """Work like `place`, on each window's row of ``amounts`` times the stamps of some stacks."""
        squares = np.vstack([*map(self._flat, stacks)])
        amounts = amounts.astype(np.float32)
        return (
            self._shifted(amounts @ squares)
            if len(squares) > 1
            else self._shifted(squares) * amounts[..., None]
        )

    def _flat(self, stamps: np.ndarray) -> np.ndarray:
        """Return stamps as rows, each of a window with a margin for the taps."""
        reach = self.reach + _LANCZOS_ORDER
        return resized(stamps, reach).astype(np.float32, copy=False).reshape(-1, (2 * reach + 1) ** 2)

    def _shifted(self, squares: np.ndarray) -> np.ndarray:
        windows = np.empty(self._stack_shape, np.float32)
        _shift(squares, self._taps, windows)
        return windows
