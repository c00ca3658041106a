"""Convolutions on a periodic grid, by FFT.

Libraries transform a whole image and store it before anything else is done to it, and their builds for pip
do not use wide vectors. Here a strip of lines is transformed, multiplied and transformed back while it is in
the cache. A spectrum therefore stays in strips of columns, and only this module reads one.

Two real images are the parts of one complex image. An inverse transform is a forward one with those parts
swapped before and after.
"""

import numpy as np

from ..lanes import LANES, aligned, load, spread, store, transpose, whole
from ..native import inner, native
from .butterflies import POINT, Plan, plan, transform

_NO_FACTORS = np.zeros((0, 0), np.float32)


class Fourier:
    """The transforms of one grid. Spectra come in stacks, which are indexed (spectrum, value)."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._plans, self._size = (plan(shape[0]), plan(shape[1])), 2 * whole(shape[0]) * whole(shape[1])

    def zeros(self, count: int) -> np.ndarray:
        """Return a stack of empty spectra."""
        (spectra := aligned(count * self._size)).fill(0)
        return spectra.reshape(count, -1)

    def spectra(self, pairs: np.ndarray) -> np.ndarray:
        """Transform images that are indexed (spectrum, part, y, x). What they lack of the grid is zero."""
        self._check(pairs.shape)
        spectra = aligned(len(pairs) * self._size).reshape(len(pairs), -1)
        for index, pair in enumerate(np.ascontiguousarray(pairs, np.float32)):
            _forward(pair, *self._plans, _NO_FACTORS, spectra[index : index + 1])
        return spectra

    def images(self, spectra: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
        """Undo `spectra`, but for a factor of the grid's area. Each gives a corner of this (part, y, x)."""
        self._check(shape, spectra)
        images = np.empty((len(spectra), *shape), np.float32)
        for index, pair in enumerate(images):
            _backward(_NO_FACTORS, spectra[index : index + 1], *self._plans, pair)
        return images

    def convolve(self, factors: np.ndarray, spectra: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
        """Work like `images` on the one spectrum that is the sum of two stacks' products."""
        self._check(shape, factors, spectra)
        _backward(factors, spectra, *self._plans, pair := np.empty(shape, np.float32))
        return pair

    def correlate(self, factors: np.ndarray, pair: np.ndarray, totals: np.ndarray) -> None:
        """Add to a stack a pair's spectrum, times the conjugates of some factors."""
        self._check(pair.shape, factors, totals)
        _forward(pair, *self._plans, factors, totals)

    def _check(self, shape: tuple[int, ...], *stacks: np.ndarray) -> None:
        """Stand in for the checks of bounds that compiled code does not make."""
        assert shape[-3] <= 2 and shape[-2] <= self._shape[0] and shape[-1] <= self._shape[1]
        assert all(stack.shape == (len(stacks[0]), self._size) for stack in stacks)


class Filter:
    """A real and even transfer function, given like a real FFT of a grid with even sides."""

    def __init__(self, amplitude: np.ndarray) -> None:
        rows, columns = amplitude.shape
        self._shape = rows, 2 * columns - 2
        self._plans, scale = (plan(rows), plan(self._shape[1])), 1 / (4 * rows * (columns - 1))
        self._gains = np.zeros((rows, whole(columns)), np.float32)
        np.multiply(amplitude, np.float32(scale), out=self._gains[:, :columns])

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """Filter an image of the whole grid."""
        assert image.shape == self._shape
        result = aligned(image.size).reshape(image.shape)
        _filter(np.ascontiguousarray(image, np.float32), self._gains, *self._plans, result)
        return result


@inner
def _strip(line: Plan) -> np.ndarray:
    strip = aligned(whole(len(line.twiddles) // 2) * POINT)
    strip[:] = 0
    return strip


@inner
def _read_rows(image: np.ndarray, top: int, strip: np.ndarray, part: int) -> None:
    """Make some rows of an image one part of a strip, with zeros past its edges."""
    height, width = image.shape
    for left in range(0, len(strip) // POINT, LANES):
        first = left * POINT + part * LANES
        if top + LANES <= height and left + LANES <= width:
            transpose(image, top * width + left, width, strip, first, POINT)
            continue
        for x in range(LANES):
            store(strip, first + x * POINT, spread(0))
        for y in range(min(LANES, height - top)):
            for x in range(min(LANES, width - left)):
                strip[np.uint64(first + x * POINT + y)] = image[np.uint64(top + y), np.uint64(left + x)]


@inner
def _write_rows(strip: np.ndarray, part: int, image: np.ndarray, top: int) -> None:
    """Undo `_read_rows`."""
    height, width = image.shape
    for left in range(0, width, LANES):
        first = left * POINT + part * LANES
        if top + LANES <= height and left + LANES <= width:
            transpose(strip, first, POINT, image, top * width + left, width)
            continue
        for y in range(min(LANES, height - top)):
            for x in range(min(LANES, width - left)):
                image[np.uint64(top + y), np.uint64(left + x)] = strip[np.uint64(first + x * POINT + y)]


@inner
def _turn(
    source: np.ndarray, start: int, step: int, target: np.ndarray, first: int, stride: int, count: int
) -> None:
    """Move some squares of points between strips of rows and strips of columns."""
    for square in range(count):
        for part in (0, LANES):
            transpose(
                source, start + square * step + part, POINT, target, first + square * stride + part, POINT
            )


_SQUARE = LANES * POINT


@native
def _forward(pair: np.ndarray, down: Plan, across: Plan, factors: np.ndarray, totals: np.ndarray) -> None:
    row, row_waves, column, column_waves = _strip(across), _strip(across), _strip(down), _strip(down)
    count, filled = len(row) // _SQUARE, whole(pair.shape[1]) * POINT
    between = aligned(count * filled)
    for top in range(0, pair.shape[1], LANES):
        for part in range(2):
            _read_rows(pair[part] if part < len(pair) else pair[0, :0], top, row, part)
        transform(row, across, row_waves)
        _turn(row_waves, 0, _SQUARE, between, top * POINT, filled, count)
    for strip in range(count):
        for at in range(0, len(column), LANES):
            store(column, at, load(between, strip * filled + at) if at < filled else spread(0))
        transform(column, down, column_waves)
        for index in range(len(totals)):
            first = (index * count + strip) * len(column)
            for at in range(0, len(column), POINT):
                real, imag, to = load(column_waves, at), load(column_waves, at + LANES), first + at
                if len(factors):
                    a, b = load(factors, to), load(factors, to + LANES)
                    real, imag = (
                        load(totals, to) + a * real + b * imag,
                        load(totals, to + LANES) + a * imag - b * real,
                    )
                store(totals, to, real)
                store(totals, to + LANES, imag)


@native
def _backward(factors: np.ndarray, spectra: np.ndarray, down: Plan, across: Plan, pair: np.ndarray) -> None:
    row, column_waves, column = _strip(across), _strip(down), _strip(down)
    count, wanted = len(row) // _SQUARE, whole(pair.shape[1]) // LANES
    between = aligned(wanted * len(row))
    for strip in range(count):
        for at in range(0, len(column), POINT):
            real = imag = spread(0)
            for index in range(len(spectra)):
                place = (index * count + strip) * len(column) + at
                x, y = load(spectra, place), load(spectra, place + LANES)
                if len(factors):
                    a, b = load(factors, place), load(factors, place + LANES)
                    x, y = a * x - b * y, a * y + b * x
                real, imag = real + x, imag + y
            store(column_waves, at, imag)
            store(column_waves, at + LANES, real)
        transform(column_waves, down, column)
        _turn(column, 0, _SQUARE, between, strip * _SQUARE, len(row), wanted)
    for band in range(wanted):
        transform(between[band * len(row) :], across, row)
        for part in range(len(pair)):
            _write_rows(row, 1 - part, pair[part], band * LANES)


@native
def _filter(image: np.ndarray, gains: np.ndarray, down: Plan, across: Plan, result: np.ndarray) -> None:
    """Two strips of rows are transformed as one. Each of their spectra is known from its half."""
    (height, width), count = image.shape, gains.shape[1] // LANES
    row, waves, lower, column = _strip(across), _strip(across), _strip(across), _strip(down)
    stride = (whole(height) + LANES) * POINT
    between = aligned(count * stride)
    for top in range(0, height, 2 * LANES):
        for part in range(2):
            _read_rows(image, top + part * LANES, row, part)
        transform(row, across, waves)
        for k in range(width // 2 + 1):
            at, opposite = k * POINT, (width - k if k else 0) * POINT
            a, b, c, d = (
                load(waves, at),
                load(waves, at + LANES),
                load(waves, opposite),
                load(waves, opposite + LANES),
            )
            store(row, at, a + c)
            store(row, at + LANES, b - d)
            store(lower, at, b + d)
            store(lower, at + LANES, c - a)
        _turn(row, 0, _SQUARE, between, top * POINT, stride, count)
        _turn(lower, 0, _SQUARE, between, (top + LANES) * POINT, stride, count)
    for strip in range(count):
        own = between[strip * stride :]
        transform(own, down, column)
        for k in range(height):
            at, gain = k * POINT, load(gains, (k * count + strip) * LANES)
            real, imag = load(column, at), load(column, at + LANES)
            store(column, at, gain * imag)
            store(column, at + LANES, gain * real)
        transform(column, down, own)
    for top in range(0, height, 2 * LANES):
        _turn(between, top * POINT, stride, row, 0, _SQUARE, count)
        _turn(between, (top + LANES) * POINT, stride, lower, 0, _SQUARE, count)
        for k in range(width // 2 + 1):
            at, opposite = k * POINT, (width - k if k else 0) * POINT
            b, a, d, c = load(row, at), load(row, at + LANES), load(lower, at), load(lower, at + LANES)
            store(waves, opposite, c - b)
            store(waves, opposite + LANES, a + d)
            store(waves, at, b + c)
            store(waves, at + LANES, a - d)
        transform(waves, across, row)
        for part in range(2):
            _write_rows(row, 1 - part, result, top + part * LANES)
