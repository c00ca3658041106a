"""Overlapping tiles of one shape, and the weights that blend them without a seam."""

import itertools
from typing import NamedTuple

import numpy as np

from ..geometry import Box


class Tile(NamedTuple):
    """A part of a patch."""

    own: Box
    """These boxes partition the patch."""

    solved: Box
    """With the overlap, which reaches past the patch so that its edge is like any other seam."""

    def blend(self, patch: Box, feather: int, factor: int) -> tuple[Box, np.ndarray]:
        """Return a box of latent pixels and this tile's share of each. All tiles' shares sum to one."""
        box = self.own.grown(feather).clipped(patch).scaled(factor)

        def ramp(axis: int) -> np.ndarray:
            position = (np.arange(box[axis], box[axis + 2]) + 0.5) / factor
            share = np.ones(len(position), np.float32)
            if feather and self.own[axis] > patch[axis]:
                share *= np.clip(0.5 + (position - self.own[axis]) / (2 * feather), 0, 1)
            if feather and self.own[axis + 2] < patch[axis + 2]:
                share *= np.clip(0.5 - (position - self.own[axis + 2]) / (2 * feather), 0, 1)
            return share

        return box, np.outer(ramp(1), ramp(0))


class Tiling:
    """Tiles that own at most ``size`` pixels a side, and are solved with ``overlap`` more all round.

    If only a part of the patch is ``wanted``, the rest serves to calibrate it.
    """

    def __init__(self, patch: Box, size: int, overlap: int, wanted: Box | None = None) -> None:
        self.patch, self.overlap, self.wanted = patch, overlap, wanted
        rows, columns = (
            np.linspace(first, last, -(-(last - first) // size) + 1).round().astype(int).tolist()
            for first, last in (patch[1::2], patch[::2])
        )
        height, width = (int(np.diff(edges).max()) for edges in (rows, columns))
        self.tiles = [
            Tile(Box(x0, y0, x1, y1), Box(x0, y0, x0 + width, y0 + height).grown(overlap))
            for y0, y1 in itertools.pairwise(rows)
            for x0, x1 in itertools.pairwise(columns)
        ]
        self.shape = self.tiles[0].solved.shape
        self.bounds = Box(*self.tiles[0].solved[:2], *self.tiles[-1].solved[2:])
        self.feather = min(overlap // 4, size // 4)
