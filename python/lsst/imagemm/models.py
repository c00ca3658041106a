"""The fitted model as users keep it: any frame as the fit predicts it, and that frame's PSF at any place."""

import dataclasses
import operator
from typing import Any, NamedTuple

import numpy as np

from .core.model.fitted import FittedPiece
from .core.runtime import refuse_forked
from .errors import InputError
from .geometry import Box
from .registration.tiling import Tiling


def kept_model[T](model: T | None) -> T:
    """Return a result's model, or refuse if it has none."""
    if model is None:
        raise InputError(
            "This result has no model: it was read from a file, or an earlier release or a program made it."
        )
    return model


def _frame_number(frame: Any, used: np.ndarray) -> int:
    """Return a frame's number, which may be counted from the end."""
    try:
        number = range(len(used))[operator.index(frame)]
    except (IndexError, TypeError):
        raise InputError(f"frame must be a whole number from 0 to {len(used) - 1}, not {frame!r}.") from None
    if not used[number]:
        raise InputError(f"Frame {number} was left out of the fit, so it has no model.")
    return number


def _place(x: Any, y: Any, box: Box) -> np.ndarray:
    """Return a place in a box, whose middle stands in for what is not given."""
    try:
        place = np.array([m if v is None else float(v) for v, m in zip((x, y), box.center, strict=True)])
    except (TypeError, ValueError):
        raise InputError(f"x and y must be numbers, not {x!r} and {y!r}.") from None
    if not (box.x0 - 0.5 <= place[0] <= box.x1 - 0.5 and box.y0 - 0.5 <= place[1] <= box.y1 - 0.5):
        raise InputError(f"x={x}, y={y} is outside the image of {box.shape[1]} x {box.shape[0]} pixels.")
    return place


class ArrayModel(NamedTuple):
    """The model of arrays that were fitted whole."""

    piece: FittedPiece
    used: np.ndarray
    """For each of the caller's frames, whether it was fitted."""

    unit: Any
    """Of the model's fluxes, in the caller's, and of the type that the caller's images get."""

    def frame(self, frame: int) -> np.ndarray:
        """Return one of the caller's frames."""
        refuse_forked()
        return self.piece.frame(self._index(frame)).astype(type(self.unit)) * self.unit

    def psf(self, frame: int, x: float | None, y: float | None) -> np.ndarray:
        """Return its PSF at a place."""
        box = Box(0, 0, *self.piece.model.shape[::-1])
        return self.piece.psf(self._index(frame), *_place(x, y, box))

    def _index(self, frame: int) -> int:
        return int(self.used[: _frame_number(frame, self.used)].sum())


class TileModel(NamedTuple):
    """The model of one tile."""

    piece: FittedPiece
    frames: np.ndarray
    """The number of each of its frames among the patch's inputs."""

    pixels: np.ndarray | None = None
    """Those frames within the tile's own part of the model's box, if they are kept. NaN has no data."""


@dataclasses.dataclass(frozen=True)
class PatchModel:
    """The models of a patch's tiles, seen within a ``box`` of it."""

    tiling: Tiling
    box: Box
    inputs: int
    tiles: dict[int, TileModel]

    @property
    def used(self) -> np.ndarray:
        """For each input, whether any tile has fitted it."""
        return np.isin(range(self.inputs), [n for tile in self.tiles.values() for n in tile.frames])

    def frame(self, frame: int) -> np.ndarray:
        """Return an input on the patch's grid. It is NaN in the tiles where that input has no data."""
        refuse_forked()
        patch = self.tiling.patch
        total, shares = np.zeros((2, *self.box.shape), np.float32)
        for number, (piece, index) in self._holding(frame).items():
            tile = self.tiling.tiles[number]
            blended, share = tile.blend(patch, self.tiling.feather, 1)
            if (part := blended.clipped(self.box)).area:
                share = share[part.within(blended)]
                total[part.within(self.box)] += share * piece.frame(index)[part.within(tile.solved)]
                shares[part.within(self.box)] += share
        return np.divide(total, shares, out=np.full_like(total, np.nan), where=shares > 0)

    def difference(self, frame: int) -> np.ndarray:
        """Return an input less its model with the points at their means, on the latent's flux scale."""
        refuse_forked()
        image = np.full(self.box.shape, np.nan, np.float32)
        for number, (piece, index) in self._holding(frame).items():
            if (pixels := self.tiles[number].pixels) is None:
                raise InputError("This cutout is too large to keep its visits' pixels. Use subtract_visits.")
            own, solved = self.tiling.tiles[number]
            if (part := own.clipped(self.box)).area:
                model = piece.at_means().frame(index)[part.within(solved)]
                image[part.within(self.box)] = (pixels[index] - model) / piece.corrections.scales[index]
        return image

    def psf(self, frame: int, x: float | None, y: float | None) -> np.ndarray:
        """Return its PSF at a place."""
        place = _place(x, y, self.box)
        pixel = np.rint(place).clip(self.box[:2], np.subtract(self.box[2:], 1))
        for number, (piece, index) in self._holding(frame).items():
            own, solved = self.tiling.tiles[number]
            if (own[:2] <= pixel).all() and (pixel < own[2:]).all():
                return piece.psf(index, *(place - solved[:2]))
        raise InputError(f"Frame {frame} has no data near x={place[0]:g}, y={place[1]:g}.")

    def _holding(self, frame: int) -> dict[int, tuple[FittedPiece, int]]:
        """Return the tiles that have an input, each with its index there."""
        number = _frame_number(frame, self.used)
        return {
            key: (tile.piece, tile.frames.tolist().index(number))
            for key, tile in self.tiles.items()
            if number in tile.frames
        }
