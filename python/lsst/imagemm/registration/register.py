"""Registering detectors, one after another, onto all the tiles of a patch."""

import dataclasses
import threading
from collections.abc import Collection, Sequence
from typing import IO, NamedTuple

import numpy as np

from ..core.model import weights
from ..core.model.calibration import Piece
from ..core.model.observations import CIRCUMSTANCES, Observations
from ..core.model.points import Points
from ..core.model.psf import Psf
from ..core.model.schedule import Schedule
from ..core.operators import kernels
from ..core.operators.lanczos import warp, warp_stamp
from ..core.start.readout import remove_readout_pattern
from ..detector import Aperture, Detector
from ..errors import InputError, NotSelectedError, is_io_failure
from ..geometry import Box, Grid
from ..limits import check_image_shape
from ..mask_planes import TO_AFW
from ..options import SolverOptions
from ..patch_options import PatchOptions
from ..units import NJY
from ..verdict import psf_edge, psf_fwhm
from .placement import Footprint, Lattice, Placement, Spot, needed_box, psf_spots, refraction
from .psf_slopes import Sample, local_plane, variation
from .scratch import Scratch
from .steps import Job, Steps, run_here
from .tiling import Tiling

CACHED_PIXELS = 16_000_000
"""Enough for about 70 frames of a default tile. The rest of a deeper stack is read again on each pass."""

_AROUND = (0.3, 0.0), (0.0, 0.3)
"""Where a PSF is drawn besides the middle of a tile's data, as shares of their extent."""

_PLAUSIBLE_APERTURE_CORRECTIONS = 0.5, 2.0


@dataclasses.dataclass
class Frame:
    """What registration learns about one detector."""

    footprint: Footprint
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

    pixels: int = 0
    """Its usable pixels in the patch."""

    corrected: bool = False
    """Whether an aperture correction was applied."""

    pixel_side: float = 1.0
    """Of its pixels, in the patch's."""

    psf_edge: float = 0.0
    """As the function of that name gives it."""

    aperture_names: tuple[str, ...] = ()
    mjd: float = np.nan
    refraction: tuple[float, float] = (np.nan, np.nan)
    """As in `CIRCUMSTANCES`."""

    psf_offset: tuple[float, float] = (0.0, 0.0)
    """Of its PSF's peak from the stamp's centre, in x and y."""

    @property
    def is_to_scale(self) -> bool:
        """Whether its pixels are about the size of the patch's."""
        return abs(self.pixel_side**-2 - 1) < 0.2


class _Drawn(NamedTuple):
    """A detector on a tile, with what only its own thread can evaluate."""

    placement: Placement
    psf: np.ndarray
    """The stamp, and its slopes along the patch's x and y."""

    place: np.ndarray
    """Where the stamp was drawn: x and y in the tile."""

    aperture_correction: float


class RegisteredFrames:
    """The registered frames of one patch.

    Parameters
    ----------
    grid, tiling
        The patch and its tiles.
    files
        Temporary files in which to keep the frames, one for each thread.
    solver
        The solver's options, which say how far variances and PSFs are taken as given.
    options
        The mask planes to leave out, the kernel, and whether to apply aperture corrections.
    budget
        The bytes that the files may hold.
    """

    def __init__(
        self,
        grid: Grid,
        tiling: Tiling,
        files: Sequence[IO[bytes]],
        solver: SolverOptions,
        options: PatchOptions,
        budget: float = np.inf,
    ) -> None:
        self.tiling, self._solver, self._options, self._grid = tiling, solver, options, grid
        self.bad_planes = [TO_AFW.get(name, name) for name in options.bad_mask_planes]
        self._lattice = Lattice(grid, tiling)
        self.scratch = Scratch(files, len(tiling.tiles), tiling.shape, budget)
        self.frames: dict[int, Frame] = {}
        self.saturated = np.zeros(tiling.patch.shape, bool)
        self.planes_seen: set[str] = set()
        self._coverage: list[dict[int, int]] = [{} for _ in tiling.tiles]
        self._aperture_corrections: dict[tuple[int, int], float] = {}
        self._psf_places: dict[tuple[int, int], np.ndarray] = {}
        self._lock = threading.Lock()

    def prepare(self, number: int, detector: Detector, again: Collection[int] | None = None) -> Steps[Job]:
        """Read a detector, and return the rest of its registration as a job.

        With ``again``, it has been registered before and is only stored anew for those tiles.

        Raises
        ------
        InputError
            If the detector cannot be used.
        """
        wcs, psf, _ = detector.require()
        check_image_shape(detector.box.shape, "The image")
        placements = self._lattice.place(wcs, detector.box)
        if not placements or not (box := needed_box(placements, detector.box)).area:
            raise NotSelectedError("It does not overlap the patch.")
        if again is not None:
            wanted = [p for p in placements if p.tile in again and number in self._coverage[p.tile]]
            placements, box = wanted, needed_box(wanted, detector.box)
        image, weight, saturated, has_data = yield self._loading(detector, box)
        aperture = detector.aperture if self._options.apply_aperture_corrections else None
        drawn, failures, stamps = [], [], []

        def sample(spot: Spot) -> Sample:
            stamps.append(stamp := kernels.normalize(psf(spot.x, spot.y)))
            return Sample(spot.place, warp_stamp(stamp, spot.jacobian, self._options.lanczos_order))

        for placement in placements:
            try:
                if spots := psf_spots(placement, self._lattice.step, box, has_data, _AROUND):
                    middle, *around = map(sample, spots)
                    gain = _aperture_correction(aperture, spots[0].x, spots[0].y)
                    drawn.append(_Drawn(placement, local_plane(middle, around), middle.place, gain))
            except MemoryError:
                raise
            except Exception as error:  # PSF models raise whatever their libraries do.
                if is_io_failure(error):
                    raise
                failures.append(" ".join(str(error).split()) or type(error).__name__)
        if failures and not drawn:
            raise InputError(f"Its PSF cannot be evaluated: {failures[0]}")
        if again is None:
            frame = self.frames[number] = Frame(
                fwhm=min(map(psf_fwhm, stamps), default=np.inf),
                unit=detector.unit,
                doubts=detector.doubts,
                corrected=aperture is not None,
                pixel_side=float(np.nanmedian(placements[0].nodes[..., 2]) ** -0.5),
                psf_edge=psf_edge(stamps[0]) if stamps else 0.0,
                aperture_names=() if aperture is None else aperture.names,
                footprint=Footprint.of(detector, self._grid),
                refraction=refraction(self._grid, detector.zenith),
                psf_offset=kernels.peak_offset(drawn[0].psf[0]) if drawn else (0.0, 0.0),
            )
            if failures:
                frame.note = (
                    f"Left out of {len(failures)} tiles, where its PSF cannot be evaluated: {failures[0]}"
                )
        return lambda: self._resample(number, box, image, weight, saturated, drawn, again is None)

    def _loading(self, detector: Detector, box: Box) -> Job:
        """Return the job that gives a box's image and weight in nJy, its saturated and its usable pixels."""
        scale = detector.calibration(box)
        at_hand = None if detector.reads_in_any_thread else detector.read(box)

        def load() -> tuple[np.ndarray, ...]:
            pixels = at_hand or detector.read(box)
            with self._lock:
                self.planes_seen.update(pixels.planes)
            good = ~(pixels.select(self.bad_planes) | detector.outside_polygon(box))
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
        drawn: list[_Drawn],
        is_first: bool,
    ) -> None:
        frame, patch, levels = self.frames[number], self.tiling.patch, []
        if not self._solver.is_paper:
            is_known = not (is_first and self._solver.distrusts_data)
            scale = frame.variance_scale if is_known else None
            frame.variance_scale = weights.condition(image, weight, scale)
        if self._solver.corrects_frames and (found := remove_readout_pattern(image, weight)) and is_first:
            frame.note = f"{frame.note} It had {' and '.join(found)}, which were taken out.".strip()
        image[weight == 0] = np.nan
        step, shape, order = self._lattice.step, self.tiling.shape, self._options.lanczos_order
        for (index, nodes, first, _), psf, place, gain in drawn:
            tile, local = self.tiling.tiles[index], nodes - [box.x0, box.y0, 0]
            planes, flags = warp(image, weight, saturated, local, step, first, shape, order, gain)
            if count := np.count_nonzero(usable := planes[1] > 0):
                self.scratch.add(index, number, planes, psf)
            if not is_first:
                continue
            with self._lock:
                self.saturated[tile.own.within(patch)] |= flags[tile.own.within(tile.solved)]
            if count:
                self._coverage[index][number], self._aperture_corrections[index, number] = int(count), gain
                self._psf_places[index, number] = place
                levels.append(weights.typical_weight(planes[1]) * gain**2)
                frame.psf_area = 1 / np.square(psf[0]).sum()
                frame.pixels += int(np.count_nonzero(usable[tile.own.within(tile.solved)]))
        if is_first:
            frame.tiles, frame.level = len(levels), float(np.median(levels or [0]))

    @property
    def unit(self) -> str:
        """The frames' unit of flux, which is nJy only if all are calibrated."""
        return max((frame.unit for frame in self.frames.values() if frame.unit != NJY), default=NJY)

    def add(self, number: int, detector: Detector) -> None:
        """Register a detector in this thread."""
        run_here(self.prepare(number, detector))()

    def numbers(self, tile: int) -> np.ndarray:
        """Return the numbers of a tile's frames, in rising order."""
        return np.array(sorted(self._coverage[tile]), int)

    def aperture_corrections(self, tile: int, numbers: np.ndarray) -> np.ndarray:
        """Return the factors that some frames' pixels were multiplied by in a tile."""
        return np.array([self._aperture_corrections[tile, number] for number in numbers])

    def piece(self, tile: int, named: Points | None = None) -> Piece:
        """Return a tile's frames, uncorrected. It must be in scratch."""
        numbers, coverage = self.numbers(tile), self._coverage[tile]
        images, inverse, psfs = self.scratch.open(tile)
        # A visit that crosses the tile on two detectors must count once.
        levels = np.array([self.frames[n].level * coverage[n] for n in numbers]) / max(coverage.values())
        levels /= self.aperture_corrections(tile, numbers) ** 2
        is_known = [self.frames[n].corrected and self.frames[n].is_to_scale for n in numbers]
        gains = np.where(
            np.array(is_known) & (not self._solver.is_paper), self.aperture_corrections(tile, numbers), np.nan
        )
        psf = Psf.given(
            [planes[0] for planes in psfs],
            self._solver.extends_psfs,
            None
            if self._solver.is_paper
            else variation(psfs, [self._psf_places[tile, n] for n in numbers], self.tiling.shape),
            gains if any(self.frames[n].corrected for n in numbers) else None,
        )
        known = np.array([(self.frames[n].mjd, self.frames[n].refraction) for n in numbers], CIRCUMSTANCES)
        data = Observations(
            images,
            inverse,
            psf,
            levels,
            Schedule(cached_pixels=CACHED_PIXELS, device=self._solver.device),
            self.tiling.overlap,
            known=known,
        )
        (own, solved), patch = self.tiling.tiles[tile], self.tiling.patch
        span = solved.shape[1] / patch.shape[1], solved.shape[0] / patch.shape[0]
        return Piece(
            numbers,
            data,
            self._center(tile),
            span,
            own.within(solved),
            named and named.within((solved.x0, solved.y0), solved.shape, numbers),
        )

    def _center(self, tile: int) -> tuple[float, float]:
        patch = self.tiling.patch
        x, y = 2 * np.subtract(self.tiling.tiles[tile].solved.center, patch.center) / patch.shape[::-1]
        return float(x), float(y)

    def share(self, tile: int, number: int) -> float:
        """Return the share of a tile's pixels that a frame has data for."""
        return self._coverage[tile].get(number, 0) / self.tiling.tiles[tile].solved.area

    def spread_tiles(self, first: list[int], area: int, among: list[int] | None = None) -> list[int]:
        """Add tiles to some, each farthest from the rest, until the new ones cover ``area`` pixels."""
        filled = among or [tile for tile in range(len(self.tiling.tiles)) if self._coverage[tile]]
        centers, chosen = np.array([self._center(tile) for tile in filled]), [filled.index(n) for n in first]
        for _ in range(min(round(area / self.tiling.tiles[0].own.area), len(filled) - len(first))):
            distances = np.linalg.norm(centers[:, None] - centers[chosen], axis=2).min(axis=1)
            chosen.append(int(distances.argmax()))
        return [filled[n] for n in chosen]

    def mean_psf_sigma(self) -> float:
        """Return the width of the Gaussian that has the frames' mean noise-equivalent area."""
        areas, shares = np.transpose(
            [(frame.psf_area, frame.level * frame.tiles) for _, frame in sorted(self.frames.items())]
        )
        return float(np.sqrt(np.average(areas, weights=shares) / (4 * np.pi)))

    def representative_tiles(self, depth: int) -> list[int]:
        """Choose few tiles that give each frame the pixels of ``depth`` tiles, slivers aside."""
        share = np.zeros((len(self.tiling.tiles), max(self.frames) + 1))
        for row, counts in zip(share, self._coverage, strict=True):
            row[list(counts)] = np.array([*counts.values()]) / (self.tiling.shape[0] * self.tiling.shape[1])
        wanted = np.minimum(0.5 * share.sum(axis=0), depth)
        centrality = 1 - 0.02 * np.linalg.norm([*map(self._center, range(len(share)))], axis=1)
        chosen: list[int] = []
        while (gain := np.minimum(share, wanted).sum(axis=1)).max() > (0.15 if chosen else 0):
            chosen.append(int((gain * centrality).argmax()))
            wanted = np.maximum(wanted - share[chosen[-1]], 0)
            share[chosen[-1]] = 0
        return sorted(chosen)


def _aperture_correction(aperture: Aperture | None, x: float, y: float) -> float:
    value = 1.0 if aperture is None else float(aperture.psf_flux(np.array([x]), np.array([y]))[0])
    if not _PLAUSIBLE_APERTURE_CORRECTIONS[0] < value < _PLAUSIBLE_APERTURE_CORRECTIONS[1]:
        raise InputError(f"Its aperture correction is {value:.3g}, which no PSF can have.")
    return value
