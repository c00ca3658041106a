"""Random numbers that belong to places, so that overlapping tiles and patches draw the same ones."""

from typing import NamedTuple

import numpy as np

_CELL = 64
_SKY, _NOISE, _POINTS = range(3)


class RandomFields(NamedTuple):
    """Unit normal numbers for one piece of sky in one band."""

    corner: tuple[int, int] = (0, 0)
    """The x and y of its first pixel."""

    band: int = 0
    """Bands that are fitted together share their structure, and differ in their noise."""

    def images(self, sample: int, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Return a sample's white field for the sky, and that for the noise."""
        return self._image((_SKY, 0, sample), shape), self._image((_NOISE, self.band, sample), shape)

    def numbers(self, positions: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """Return a table of numbers for each of some rows of x and y, which the last axis counts."""
        numbers = np.empty((*shape, len(positions)))
        for index, place in enumerate(np.rint(positions + self.corner).astype(int).tolist()):
            numbers[..., index] = _generator(_POINTS, self.band, *place).standard_normal(shape)
        return numbers

    def _image(self, key: tuple[int, ...], shape: tuple[int, int]) -> np.ndarray:
        columns, rows = (
            range(first // _CELL, (first + side - 1) // _CELL + 1)
            for first, side in zip(self.corner, shape[::-1], strict=True)
        )
        cells = [
            [_generator(*key, x, y).standard_normal((_CELL, _CELL), np.float32) for x in columns]
            for y in rows
        ]
        left, bottom = np.mod(self.corner, _CELL)
        return np.block(cells)[bottom : bottom + shape[0], left : left + shape[1]]


def _generator(*key: int) -> np.random.Generator:
    return np.random.default_rng([part % 2**32 for part in key])
