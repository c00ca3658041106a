"""Registering detectors, one after another, onto all the tiles of a patch."""

import dataclasses
import threading
from collections.abc import Collection, Sequence
from typing import IO

import numpy as np

from ..core.calibration import weights
from ..core.calibration.record import Piece
from ..core.operators import kernels
from ..core.stack import Stack
from ..errors import InputError, is_io_failure
from ..limits import check_image_shape
from ..options import SolverOptions
from ..units import NJY
from ..verdict import psf_fwhm
from .detector import Detector
from .geometry import Box, Grid
from .lanczos import warp
from .placement import Lattice, Placement, draw_psf, needed_box
from .scratch import Scratch
from .steps import Job, Steps, run_here
from .tiling import Tiling

CACHED_PIXELS = 16_000_000
"""Enough for about 70 frames of a default tile. The rest of a deeper stack is read again on each pass."""


@dataclasses.dataclass
class Frame:
    """What registration learns about one detector."""

    level: float = 0.0
    """Its typical weight, in patch pixels."""

    psf_area: float = 0.0
    """The noise-equivalent area of its PSF, in patch pixels."""

    fwhm: float = np.inf
    """Of its PSF, in its own pixels."""

    variance_scale: float = 1.0
    unit: str = NJY
    doubts: tuple[str, ...] = ()
    note: str = ""
    tiles: int = 0
    """The number of tiles in which it has usable pixels."""


class RegisteredFrames:
    """The registered frames of one patch.

    Parameters
    ----------
    grid, tiling
        The patch and its tiles.
    files
        Temporary files in which to keep the frames, one for each thread.
    bad_planes
        The mask planes whose pixels are left out.
    order
        The Lanczos order.
    options
        The solver's options, which say how far variances and PSFs are taken as given.
    """

    def __init__(
        self,
        grid: Grid,
        tiling: Tiling,
        files: Sequence[IO[bytes]],
        bad_planes: Collection[str],
        order: int,
        options: SolverOptions,
    ) -> None:
        self.tiling, self._bad_planes, self._order, self._options = tiling, bad_planes, order, options
        self._lattice = Lattice(grid, tiling)
        self.scratch = Scratch(files, len(tiling.tiles), tiling.shape)
        self.frames: dict[int, Frame] = {}
        self.saturated = np.zeros(tiling.patch.shape, bool)
        self.planes_seen: set[str] = set()
        self._coverage: dict[tuple[int, int], int] = {}
        self._lock = threading.Lock()

    def prepare(self, number: int, detector: Detector) -> Steps[Job]:
        """Read a detector, and return the rest of its registration as a job.

        Raises
        ------
        InputError
            If the detector cannot be used.
        """
        wcs, psf, _ = detector.require()
        check_image_shape(detector.box.shape, "The image")
        placements = self._lattice.place(wcs, detector.box)
        if not placements or not (box := needed_box(placements, detector.box)).area:
            raise InputError("It does not overlap the patch.")
        image, weight, saturated, has_data = yield self._loading(detector, box)
        drawn, failures, fwhms = [], [], []

        def measured(x: float, y: float) -> np.ndarray:
            fwhms.append(psf_fwhm(stamp := kernels.normalize(psf(x, y))))
            return stamp

        for placement in placements:
            try:
                stamp = draw_psf(measured, placement, self._lattice.step, box, has_data, self._order)
            except MemoryError:
                raise
            except Exception as error:  # PSF models raise whatever their libraries do.
                if is_io_failure(error):
                    raise
                failures.append(" ".join(str(error).split()) or type(error).__name__)
                continue
            if stamp is not None:
                drawn.append((placement, stamp))
        if failures and not drawn:
            raise InputError(f"Its PSF cannot be evaluated: {failures[0]}")
        frame = self.frames[number] = Frame(
            fwhm=min(fwhms, default=np.inf), unit=detector.unit, doubts=detector.doubts
        )
        if failures:
            frame.note = (
                f"Left out of {len(failures)} tiles, where its PSF cannot be evaluated: {failures[0]}"
            )
        return lambda: self._resample(number, box, image, weight, saturated, drawn)

    def _loading(self, detector: Detector, box: Box) -> Job:
        """Return the job that gives a box's image and weight in nJy, its saturated and its usable pixels."""
        scale = detector.calibration(box)
        at_hand = None if detector.reads_in_any_thread else detector.read(box)

        def load() -> tuple[np.ndarray, ...]:
            pixels = at_hand or detector.read(box)
            with self._lock:
                self.planes_seen.update(pixels.planes)
            good = ~(pixels.select(self._bad_planes) | detector.outside_polygon(box))
            with np.errstate(all="ignore"):
                if (scale != 1).any():
                    pixels = pixels._replace(image=pixels.image * scale, variance=pixels.variance * scale**2)
                image, weight = weights.inverse_variance(pixels.image, pixels.variance, good)
            has_data = weight > 0
            if not has_data.any():
                raise InputError(
                    "None of its pixels on the patch is usable: all are masked or not finite, "
                    "or lack variance."
                )
            return image, weight, pixels.select(["SAT"]) & ~good, has_data

        return load

    def _resample(
        self,
        number: int,
        box: Box,
        image: np.ndarray,
        weight: np.ndarray,
        saturated: np.ndarray,
        drawn: list[tuple[Placement, np.ndarray]],
    ) -> None:
        frame, patch, levels = self.frames[number], self.tiling.patch, []
        if not self._options.is_paper:
            frame.variance_scale = weights.condition(image, weight)
        image[weight == 0] = np.nan
        for (index, nodes, first), stamp in drawn:
            tile, local = self.tiling.tiles[index], nodes - [box.x0, box.y0, 0]
            planes, flags = warp(
                image, weight, saturated, local, self._lattice.step, first, self.tiling.shape, self._order
            )
            with self._lock:
                self.saturated[tile.own.within(patch)] |= flags[tile.own.within(tile.solved)]
            if count := np.count_nonzero(planes[1] > 0):
                self.scratch.add(index, number, planes, stamp)
                self._coverage[index, number] = int(count)
                levels.append(weights.typical_weight(planes[1]))
                frame.psf_area = 1 / np.square(stamp).sum()
        frame.tiles, frame.level = len(levels), float(np.median(levels or [0]))

    @property
    def unit(self) -> str:
        """The frames' unit of flux, which is nJy only if all are calibrated."""
        return max((frame.unit for frame in self.frames.values() if frame.unit != NJY), default=NJY)

    def add(self, number: int, detector: Detector) -> None:
        """Register a detector in this thread."""
        run_here(self.prepare(number, detector))()

    def piece(self, tile: int) -> Piece:
        """Return a tile's frames, uncorrected."""
        numbers = self.scratch.frames(tile)
        images, inverse, psfs = self.scratch.open(tile)
        area = self.tiling.shape[0] * self.tiling.shape[1]
        # A visit that crosses the tile on two detectors must count once.
        levels = np.array([self.frames[n].level * self._coverage[tile, n] / area for n in numbers])
        levels *= area / max(self._coverage[tile, n] for n in numbers)
        stamps = kernels.stack_stamps(psfs, self._options)
        stack = Stack(images, inverse, stamps, levels, np.zeros((len(numbers), 4)), CACHED_PIXELS)
        own, solved = self.tiling.tiles[tile]
        return Piece(numbers, stack, self._center(tile), own.within(solved))

    def _center(self, tile: int) -> tuple[float, float]:
        patch = self.tiling.patch
        x, y = 2 * np.subtract(self.tiling.tiles[tile].own.center, patch.center) / patch.shape[::-1]
        return float(x), float(y)

    def spread_tiles(self, first: list[int], area: int) -> list[int]:
        """Add tiles to some, each farthest from the rest, until the new ones cover ``area`` pixels."""
        filled = [tile for tile in range(len(self.tiling.tiles)) if len(self.scratch.frames(tile))]
        centers, chosen = np.array([self._center(tile) for tile in filled]), [filled.index(n) for n in first]
        for _ in range(min(round(area / self.tiling.tiles[0].own.area), len(filled) - len(first))):
            distances = np.linalg.norm(centers[:, None] - centers[chosen], axis=2).min(axis=1)
            chosen.append(int(distances.argmax()))
        return sorted(filled[n] for n in chosen)

    def mean_psf_sigma(self) -> float:
        """Return the width of the Gaussian that has the frames' mean noise-equivalent area."""
        areas, shares = np.transpose(
            [(frame.psf_area, frame.level * frame.tiles) for _, frame in sorted(self.frames.items())]
        )
        return float(np.sqrt(np.average(areas, weights=shares) / (4 * np.pi)))

    def representative_tiles(self, depth: int) -> list[int]:
        """Choose few tiles that give each frame the pixels of ``depth`` tiles, slivers aside."""
        share = np.zeros((len(self.tiling.tiles), max(self.frames) + 1))
        for key, count in self._coverage.items():
            share[key] = count / (self.tiling.shape[0] * self.tiling.shape[1])
        wanted = np.minimum(0.5 * share.sum(axis=0), depth)
        chosen: list[int] = []
        while (gain := np.minimum(share, wanted).sum(axis=1)).max() > (0.15 if chosen else 0):
            chosen.append(int(gain.argmax()))
            wanted = np.maximum(wanted - share[chosen[-1]], 0)
            share[chosen[-1]] = 0
        return sorted(chosen)
