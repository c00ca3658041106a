"""The sources that a search has found so far, and what is left of the image without them."""

import math
import operator
from collections.abc import Iterable, Iterator

import numpy as np

from ..operators.windows import add_stamp
from .blends import BlendFitter
from .kinds import Measure
from .profiles import stamp_of

LINK, CLOSEST = 2.4, 0.6
"""In PSF widths: sources closer than the first are fitted together, and than twice the second may be one."""


class Source:
    """One source in the making. ``origin`` is its index among the known points, if it is one of them."""

    def __init__(self, parameters: np.ndarray, origin: int = -1) -> None:
        self.stamp: np.ndarray | None = None
        self.parameters, self.origin = parameters, origin
        self.measure: Measure | None = None
        self.certain = self.loose = self.frozen = self.protected = self.judged = False
        self.shift_error, self.crowding = np.inf, 1.0
        self.anchor: np.ndarray | None = None
        """The x and y from which every fit starts, if more than this image says where the source is."""

    @property
    def parameters(self) -> np.ndarray:
        """Its flux, position and moments."""
        return self._parameters

    @parameters.setter
    def parameters(self, values: np.ndarray) -> None:
        self._parameters, self.stamp = values, None
        _, self.x, self.y, *_ = values.tolist()


class Sources:
    """The sources of an image, filed by their places."""

    def __init__(self, image: np.ndarray, fitter: BlendFitter) -> None:
        self._shape, self._fitter, self._margin = image.shape, fitter, fitter.reach + 1
        self.padded = self.pad(image)
        """The image less the sources, with room for a window around each of its pixels."""

        self._cells: dict[tuple[int, int], list[Source]] = {}

    def __iter__(self) -> Iterator[Source]:
        return (source for cell in self._cells.values() for source in cell)

    def pad(self, image: np.ndarray) -> np.ndarray:
        """Return an image in the layout of `padded`."""
        return np.pad(image.astype(float), self._margin)

    def crop(self, padded: np.ndarray) -> np.ndarray:
        """Return a view without what `pad` added."""
        return padded[self._margin : -self._margin, self._margin : -self._margin]

    def window(self, padded: np.ndarray, column: int, row: int) -> np.ndarray:
        """Return the pixels of the fitter's disk around one of the image's."""
        return padded[row + 1 : row + 2 * self._margin, column + 1 : column + 2 * self._margin][
            self._fitter.disk
        ]

    def holds(self, x: float, y: float) -> bool:
        """Return whether a place is on the image."""
        return -0.5 <= x < self._shape[1] - 0.5 and -0.5 <= y < self._shape[0] - 0.5

    def near(self, x: float, y: float, radius: float) -> list[Source]:
        """Return the sources within at most `LINK` widths, nearest first."""
        (column, row), reach = self._cell(x, y), radius * self._fitter.width
        found = [
            (distance, source)
            for i in (column - 1, column, column + 1)
            for j in (row - 1, row, row + 1)
            if (cell := self._cells.get((i, j)))
            for source in cell
            if (distance := math.hypot(source.x - x, source.y - y)) < reach
        ]
        found.sort(key=operator.itemgetter(0))
        return [source for _, source in found]

    def paint(self, padded: np.ndarray, sources: Iterable[Source], sign: float) -> None:
        """Add some sources to an image, or subtract them."""
        for source in sources:
            if source.stamp is None:
                source.stamp = stamp_of(self._fitter.profile, source.parameters)
            corner = self._margin - len(source.stamp) // 2
            add_stamp(padded, source.stamp, round(source.x) + corner, round(source.y) + corner, sign)

    def insert(self, sources: list[Source]) -> None:
        """File some sources, and take their light out of the image."""
        self.paint(self.padded, sources, -1.0)
        for source in sources:
            self._cells.setdefault(self._cell(source.x, source.y), []).append(source)

    def remove(self, sources: list[Source]) -> None:
        """Undo `insert`."""
        self.paint(self.padded, sources, 1.0)
        for source in sources:
            self._cells[self._cell(source.x, source.y)].remove(source)

    def _cell(self, x: float, y: float) -> tuple[int, int]:
        return int(x // (LINK * self._fitter.width)), int(y // (LINK * self._fitter.width))
