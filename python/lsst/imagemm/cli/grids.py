"""Choosing a pixel grid for exposures, and cutting it into patches."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..geometry import Box, unit_vectors
from ..inputs.ast_wcs import AstWcs, parse_wcs, tangent_plane
from ..inputs.fits import FitsName
from ..limits import check_image_shape
from ..registration.tiling import Tiling

PATCH_BORDER = 100


class Footprint(NamedTuple):
    """Where an exposure lies, in radians."""

    ra: np.ndarray
    dec: np.ndarray
    pixel_size: float


@dataclasses.dataclass(frozen=True)
class GridRequest:
    """What the user has said about the grid. The rest follows from the exposures."""

    like: Path | None = None
    center: tuple[float, float] | None = None
    size: tuple[int, int] | None = None
    pixel_scale: float | None = None
    patch_size: int = 4000

    def resolve(self, footprints: Sequence[Footprint]) -> tuple[dict[str, Any], Box]:
        """Return the FITS WCS and the box of the whole grid."""
        if self.like is None:
            return self._around(footprints)
        if self.center or self.size or self.pixel_scale:
            raise InputError("--grid cannot be combined with --center, --size or --pixel-scale.")
        pixels, header, _ = FitsName(self.like).read("image")
        # A grid needs no lookup tables, and could not store them.
        smooth = {
            key: value
            for key, value in header.items()
            if not key.startswith(("CPDIS", "D2IM", "DP1", "DP2", "CPERR", "COMMENT", "HISTORY")) and key
        }
        return dict(parse_wcs(smooth).to_header(relax=True)), Box(0, 0, *pixels.shape[::-1])

    def _around(self, footprints: Sequence[Footprint]) -> tuple[dict[str, Any], Box]:
        ra, dec = (np.concatenate([footprint[axis] for footprint in footprints]) for axis in (0, 1))
        x, y, z = unit_vectors(ra, dec).mean(axis=0)
        center = self.center or np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])
        arcseconds = self.pixel_scale or float(
            f"{np.degrees(np.median([f.pixel_size for f in footprints])) * 3600:.4g}"
        )
        header = tangent_plane(center[0], center[1], arcseconds)
        if self.size:
            extent = np.array(self.size)
            low = (1 - extent) / 2
        else:
            points = np.array(AstWcs.from_header(header).sky_to_pixel(ra, dec))
            if not np.isfinite(points).all():
                raise InputError(
                    "The exposures are too far apart for one grid; choose a field with --center and --size."
                )
            low = np.floor(points.min(axis=1) + 0.5)
            extent = np.ceil(points.max(axis=1) + 0.5 - low)
        width, height = (int(side) for side in extent)
        check_image_shape((height, width), "The grid (choose a smaller one with --center and --size)")
        return header | {"CRPIX1": float(1 - low[0]), "CRPIX2": float(1 - low[1])}, Box(0, 0, width, height)

    def patches(self, whole: Box) -> Iterator[tuple[Box, Box]]:
        """Yield the inner and the outer box of each patch."""
        for tile in Tiling(whole, self.patch_size, 0).tiles:
            yield tile.own, tile.own.grown(min(PATCH_BORDER, self.patch_size // 4)).clipped(whole)
