"""The sources that a search has found so far, and what is left of the image without them."""

import math
from typing import NamedTuple, Self

import numpy as np

from ..native import inner, native
from ..operators.windows import add_stamp, add_stamps
from .blends import LINK, BlendFitter
from .profiles import FLUX, X, Y, unit_stamp

_FIELDS = np.dtype(
    [
        # Its flux, position and moments.
        ("parameters", float, 6),
        # Its index among the known points; -1 if it is none of them.
        ("origin", int),
        # The x and y from which every fit starts, if more than this image says where it is; else NaN.
        ("anchor", float, 2),
        ("shift_error", float),
        # What the last fit that was centred on it found, as in a `Measure`.
        ("moments", float, 3),
        ("errors", float, 3),
        *((name, float) for name in ("signal", "host", "crowding")),
        # The next source in its cell; -1 after the last.
        ("next", int),
        # Its light has been taken out of the image.
        ("present", bool),
        *((name, bool) for name in ("measured", "judged", "certain", "loose", "frozen", "protected")),
    ],
    align=True,
)
SOURCE = np.dtype((np.record, _FIELDS))
"""A record's fields are attributes in plain Python too, as they are in compiled code."""


def new_sources(parameters: np.ndarray) -> np.ndarray:
    """Return `SOURCE` rows of which only the parameters are known."""
    rows = np.zeros(len(parameters), SOURCE)
    rows["parameters"], rows["origin"], rows["anchor"] = parameters, -1, np.nan
    rows["shift_error"], rows["crowding"] = np.inf, 1
    return rows


class Sources(NamedTuple):
    """The sources of an image, filed by their places. A source is its index."""

    fitter: BlendFitter
    padded: np.ndarray
    """The image less the sources, with room for a window around each of its pixels."""

    cells: np.ndarray
    """The first source in each square of `LINK` widths, or -1."""

    rows: np.ndarray
    stamps: np.ndarray
    used: np.ndarray
    """As its one element, how many of the rows have been given out."""

    @classmethod
    def of(cls, image: np.ndarray, fitter: BlendFitter) -> Self:
        """Begin without sources."""
        cells = np.full([int(side / (LINK * fitter.width)) + 1 for side in image.shape], -1)
        side = fitter.stamp.waves.shape[1]
        stamps = np.zeros((0, side, side), np.float32)
        return cls(fitter, pad(image, fitter), cells, np.zeros(0, SOURCE), stamps, np.zeros(1, int))

    def with_room(self, count: int) -> Self:
        """Return the sources with so many blank rows, at least, after those in use."""
        if (used := self.used[0]) + count <= len(self.rows):
            return self
        rows = np.concatenate(
            [self.rows[:used], new_sources(np.zeros((2 * count + used // 4, 6)))], dtype=SOURCE
        )
        stamps = np.empty((len(rows), *self.stamps.shape[1:]), np.float32)
        stamps[:used] = self.stamps[:used]
        return self._replace(rows=rows, stamps=stamps)

    def added(self, rows: np.ndarray, apart: float = 0.0) -> Self:
        """Return the sources with some more, but for those that have another within ``apart`` widths."""
        sources = self.with_room(len(rows))
        _add(sources, rows, apart)
        return sources

    def without(self, image: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return an image less some of the sources."""
        remainder = image.astype(np.float32)
        corners = np.rint(self.rows["parameters"][chosen, X : Y + 1]).astype(int) - self.stamps.shape[1] // 2
        add_stamps(remainder, self.stamps[chosen], corners, -1.0)
        return remainder

    def redraw(self, index: int, parameters: np.ndarray) -> None:
        """Change what `without` takes out for a source. The search cannot go on after this."""
        self.rows["parameters"][index] = parameters
        self.stamps[index] = parameters[FLUX] * unit_stamp(self.fitter.stamp, parameters)


def pad(image: np.ndarray, fitter: BlendFitter) -> np.ndarray:
    """Return an image in the layout of `Sources.padded`."""
    return np.pad(image.astype(float), fitter.reach + 1)


def crop(padded: np.ndarray, fitter: BlendFitter) -> np.ndarray:
    """Return a view without what `pad` added."""
    return padded[fitter.reach + 1 : -fitter.reach - 1, fitter.reach + 1 : -fitter.reach - 1]


@inner
def window(padded: np.ndarray, disk: np.ndarray, column: int, row: int) -> np.ndarray:
    """Return the pixels of a disk around one of the image's."""
    values = np.empty(disk.size)
    count = 0
    for j in range(len(disk)):
        for i in range(len(disk)):
            if disk[j, i]:
                values[count] = padded[row + 1 + j, column + 1 + i]
                count += 1
    return values[:count]


@inner
def holds(sources: Sources, x: float, y: float) -> bool:
    """Return whether a place is on the image."""
    (height, width), margins = sources.padded.shape, 2 * (sources.fitter.reach + 1)
    return -0.5 <= x < width - margins - 0.5 and -0.5 <= y < height - margins - 0.5


@inner
def _cell(sources: Sources, x: float, y: float) -> tuple[int, int]:
    (rows, columns), side = sources.cells.shape, LINK * sources.fitter.width
    return min(max(int(y / side), 0), rows - 1), min(max(int(x / side), 0), columns - 1)


@inner
def near(sources: Sources, x: float, y: float, radius: float, most: int, with_frozen: bool) -> np.ndarray:
    """Return the nearest sources within at most `LINK` widths, from the nearest."""
    (row, column), found, distances = _cell(sources, x, y), np.empty(most + 1, np.intp), np.empty(most + 1)
    count = 0
    for j in range(max(row - 1, 0), min(row + 2, len(sources.cells))):
        for i in range(max(column - 1, 0), min(column + 2, sources.cells.shape[1])):
            index = sources.cells[j, i]
            while index >= 0:
                source, rank = sources.rows[index], count
                distance = math.hypot(source.parameters[X] - x, source.parameters[Y] - y)
                if distance < radius * sources.fitter.width and (with_frozen or not source.frozen):
                    while rank and distances[rank - 1] > distance:
                        found[rank], distances[rank] = found[rank - 1], distances[rank - 1]
                        rank -= 1
                    found[rank], distances[rank], count = index, distance, min(count + 1, most)
                index = source.next
    return found[:count]


@inner
def _paint(sources: Sources, index: int, sign: float) -> None:
    corner, parameters = (
        sources.fitter.reach + 1 - sources.stamps.shape[1] // 2,
        sources.rows[index].parameters,
    )
    add_stamp(
        sources.padded,
        sources.stamps[index],
        round(parameters[X]) + corner,
        round(parameters[Y]) + corner,
        sign,
    )


@inner
def insert(sources: Sources, index: int) -> None:
    """File a source, and take its light out of the image."""
    source, kept = sources.rows[index], sources.stamps[index].ravel()
    stamp = unit_stamp(sources.fitter.stamp, source.parameters).ravel()
    for n in range(len(stamp)):
        kept[n] = source.parameters[FLUX] * stamp[n]
    _paint(sources, index, -1.0)
    cell = _cell(sources, source.parameters[X], source.parameters[Y])
    source.next, source.present, sources.cells[cell] = sources.cells[cell], True, index


@inner
def remove(sources: Sources, index: int) -> None:
    """Undo `insert`."""
    _paint(sources, index, 1.0)
    source = sources.rows[index]
    cell, source.present = _cell(sources, source.parameters[X], source.parameters[Y]), False
    before, after = -1, sources.cells[cell]
    while after != index:
        before, after = after, sources.rows[after].next
    if before < 0:
        sources.cells[cell] = source.next
    else:
        sources.rows[before].next = source.next


@native
def _add(sources: Sources, rows: np.ndarray, apart: float) -> None:
    for row in rows:
        if not len(near(sources, row.parameters[X], row.parameters[Y], apart, 1, True)):
            sources.rows[sources.used[0]] = row
            insert(sources, sources.used[0])
            sources.used[0] += 1
