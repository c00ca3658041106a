"""What the command line says about the grid."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError
from ..geometry import Box
from ..registration.tiling import Tiling

PATCH_BORDER = 100


@dataclasses.dataclass(frozen=True)
class GridRequest:
    """What the user has said about the grid. The rest follows from the exposures."""

    like: Path | None = None
    center: tuple[float, float] | None = None
    size: tuple[int, int] | None = None
    pixel_scale: float | None = None
    patch_size: int = 4000

    def __post_init__(self) -> None:
        if self.like and (self.center or self.size or self.pixel_scale):
            raise InputError("--grid cannot be combined with --center, --size or --pixel-scale.")

    def patches(self, whole: Box) -> Iterator[tuple[Box, Box]]:
        """Yield the inner and the outer box of each patch."""
        for tile in Tiling(whole, self.patch_size, 0).tiles:
            yield tile.own, tile.own.grown(min(PATCH_BORDER, self.patch_size // 4)).clipped(whole)
