"""Solving the tiles of a registered patch, and joining their results."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ..core.model.calibration import Calibration, Piece
from ..core.model.fitted import FittedPiece
from ..core.model.points import Points
from ..core.model.psf import CALIBRATION_RADIUS
from ..core.operators.kernels import psf_width, resized
from ..core.start.coadds import coadd
from ..errors import DivergenceError, NoUsableInputError
from ..geometry import Box
from ..models import TileModel
from ..options import SolverOptions
from ..registration.tiling import Tiling
from ..units import NJY
from .exposures import Registration, batches
from .point_tables import TilePoints
from .workers import Workers

if TYPE_CHECKING:
    from ..core.fit.solution import Solution

_CORRECTION_DEPTH = 1
_COADD_PSF_WIDTHS = 12
"""The stored PSF of the coadd reaches so many of its widths, where the correction's rings fade out."""

_STAR_AREA = 4 * 384**2
"""The pixels, spread over the patch, in which stars are sought beside the corrections' own tiles."""


class TileDivergenceError(DivergenceError):
    """The solver diverged on a tile."""

    def __init__(self, box: Box, iteration: int) -> None:
        super().__init__(iteration)
        self.box, self.args = box, (box, iteration)


class _Coadd(NamedTuple):
    image: np.ndarray
    variance: np.ndarray
    psf: np.ndarray


class _SolvedTile(NamedTuple):
    number: int
    model: TileModel
    reference: _Coadd
    solution: "Solution"
    halves: list[np.ndarray]


@dataclasses.dataclass
class PatchSolution:
    """The images of a patch, and how they came about."""

    latent: np.ndarray
    smooth: np.ndarray
    restored: np.ndarray
    variance: np.ndarray
    rejected: np.ndarray
    coadd: np.ndarray
    coadd_variance: np.ndarray
    halves: list[np.ndarray]
    """The latent of each half of the visits, if they were fitted."""

    tallies: np.ndarray
    histories: list[list[float]] = dataclasses.field(default_factory=list)
    """Each solved tile's objective."""

    converged: list[bool] = dataclasses.field(default_factory=list)
    points: list[TilePoints] = dataclasses.field(default_factory=list)
    coadd_psfs: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    """The PSF of ``coadd`` in the middle of each solved tile, by the tile's number."""

    models: dict[int, TileModel] = dataclasses.field(default_factory=dict)
    """Each solved tile's, if they are kept."""

    @classmethod
    def empty(cls, patch: Box, factor: int, frames: int, halves: bool) -> Self:
        """Return the images without data."""
        fine = patch.scaled(factor).shape
        return cls(
            latent=np.zeros(fine, np.float32),
            smooth=np.zeros(fine, np.float32),
            restored=np.zeros(fine, np.float32),
            variance=np.full(fine, np.inf, np.float32),
            rejected=np.zeros(fine, bool),
            coadd=np.zeros(patch.shape, np.float32),
            coadd_variance=np.full(patch.shape, np.inf, np.float32),
            halves=[np.zeros(fine, np.float32) for _ in range(2 * halves)],
            tallies=np.zeros((frames, 3)),
        )

    def coadd_psf(self, tiling: Tiling, x: float, y: float) -> np.ndarray:
        """Return the coadd's PSF in the solved tile whose middle is nearest to a place."""
        centers = {number: tiling.tiles[number].own.center for number in sorted(self.coadd_psfs)}
        return self.coadd_psfs[min(centers, key=lambda number: math.dist(centers[number], (x, y)))]

    def add(self, tiling: Tiling, factor: int, result: _SolvedTile) -> None:
        """Enter a tile's results."""
        tile, solution, fine = tiling.tiles[result.number], result.solution, tiling.patch.scaled(factor)
        solved, own = tile.solved.scaled(factor), tile.own.scaled(factor)
        box, share = tile.blend(tiling.patch, tiling.feather, factor)
        blended = (
            [self.latent, self.smooth, self.restored, *self.halves],
            [solution.latent, solution.smooth, solution.restored, *result.halves],
        )
        for whole, part in zip(*blended, strict=True):
            whole[box.within(fine)] += share * part[box.within(solved)]
        self.variance[own.within(fine)] = solution.variance[own.within(solved)]
        self.rejected[own.within(fine)] = solution.rejected[own.within(solved)]
        for whole, part in zip((self.coadd, self.coadd_variance), result.reference[:2], strict=True):
            whole[tile.own.within(tiling.patch)] = part[tile.own.within(tile.solved)]
        self.coadd_psfs[result.number] = result.reference.psf
        self.tallies[result.model.frames] += solution.tallies
        table, curves = solution.points
        table["x"] += tile.solved.x0
        table["y"] += tile.solved.y0
        self.points.append(TilePoints(tile.own, table, curves, result.model.frames))
        self.histories.append(solution.objective)
        self.converged.append(solution.converged)


def calibrate_patch(
    registration: Registration, given: Points, options: SolverOptions, workers: Workers
) -> Calibration:
    """Return the calibration of all exposures."""
    frames, count = registration.frames, len(registration.records)
    if not options.corrects_frames:
        return Calibration.none(count)
    from ..core.fit.calibrate import calibrate

    compared = frames.representative_tiles(_CORRECTION_DEPTH)
    tiles = registration.fitting(frames.spread_tiles(compared, _STAR_AREA))
    others = [tile for tile in range(len(frames.tiling.tiles)) if tile not in tiles]
    registration.hold(registration.fitting(tiles + others))
    pieces = {tile: frames.piece(tile, given) for tile in sorted(tiles)}

    def mapper(function: Callable[[Any], Any], items: Any) -> Iterable[Any]:
        return workers.progress(workers.map(function, items), len(items), "Calibrating")

    try:
        return calibrate(
            [pieces[tile] for tile in compared if tile in pieces],
            list(pieces.values()),
            count,
            options,
            mapper,
            frames.unit == NJY,
        )
    except DivergenceError as error:
        raise TileDivergenceError(frames.tiling.patch, error.iteration) from error


class Band(NamedTuple):
    """One band's registered exposures."""

    registration: Registration
    calibration: Calibration
    named: Points
    halves: np.ndarray | None
    """A 0 or a 1 for each exposure."""

    def has(self, tile: int) -> bool:
        """Return whether it has usable data in a tile."""
        return bool({*self.registration.frames.numbers(tile).tolist()} - self.calibration.refused.keys())


def solve_patch(
    bands: Sequence[Band], options: SolverOptions, workers: Workers, keeps_models: bool = False
) -> list[PatchSolution]:
    """Solve every tile that has data and is wanted, in all bands together."""
    tiling = bands[0].registration.frames.tiling
    results = [
        PatchSolution.empty(
            tiling.patch, options.factor, len(band.registration.records), band.halves is not None
        )
        for band in bands
    ]
    indices = [
        n
        for n, tile in enumerate(tiling.tiles)
        if any(band.has(n) for band in bands)
        and tile.own.grown(tiling.feather).clipped(tiling.wanted or tiling.patch).area
    ]
    if not indices:
        raise NoUsableInputError("There are no data: no input has usable pixels there.")

    def work(index: int) -> dict[int, _SolvedTile]:
        try:
            return _solve_tile({n: band for n, band in enumerate(bands) if band.has(index)}, index, options)
        except DivergenceError as error:
            raise TileDivergenceError(tiling.tiles[index].own, error.iteration) from error

    for batch in batches([band.registration for band in bands], indices):
        upcoming: Iterable[int] = batch
        for band in bands:
            upcoming = band.registration.frames.scratch.prefetching(upcoming)
        for solved in workers.progress(workers.map(work, upcoming), len(batch), "Solving"):
            for number, tile in solved.items():
                results[number].add(tiling, options.factor, tile)
                if keeps_models:
                    results[number].models[tile.number] = tile.model
            for number in set(range(len(bands))) - solved.keys():
                results[number].points.append(results[next(iter(solved))].points[-1].unseen())
    return results


def _solve_tile(bands: Mapping[int, Band], index: int, options: SolverOptions) -> dict[int, _SolvedTile]:
    from ..core.fit.solution import solve_bands

    def solve(pieces: Mapping[int, Piece]) -> dict[int, "Solution"]:
        _, data, _, _, own, named = zip(*pieces.values(), strict=True)
        return dict(zip(pieces, solve_bands(data, options, [None] * len(data), own[0], named), strict=True))

    def loaded(piece: Piece) -> Piece:
        return piece._replace(data=piece.data.loaded())

    given = {
        n: band.calibration.usable(band.registration.frames.piece(index, band.named))
        for n, band in bands.items()
    }
    pieces = {n: loaded(bands[n].calibration.apply(piece)) for n, piece in given.items()}
    tiles = {n: _solved_tile(bands[n], index, given[n], solution) for n, solution in solve(pieces).items()}
    for half in (0, 1):
        chosen = {
            n: band.halves[pieces[n].frames] == half for n, band in bands.items() if band.halves is not None
        }
        parts = {n: loaded(pieces[n].select(is_in)) for n, is_in in chosen.items() if is_in.any()}
        solutions = solve(parts) if parts else {}
        for n in chosen:
            whole = tiles[n].solution
            tiles[n].halves.append(latent := np.full_like(whole.latent, np.nan))
            if n in solutions:
                # In a hole that only this half has, its light is a guess, and no test of the other's.
                seen = np.isfinite(solutions[n].variance) | np.isinf(whole.variance)
                latent[seen] = solutions[n].latent[seen]
    return tiles


def _solved_tile(band: Band, number: int, given: Piece, solution: "Solution") -> _SolvedTile:
    """Add to a tile's solution its model and its standard coadd, which are of the frames as given."""
    frames = band.registration.frames
    corrections = band.calibration.on(given)
    # Neither a detector's pixels nor a coadd's have the aperture correction.
    gains = frames.aperture_corrections(number, given.frames)
    model = FittedPiece(
        solution.model,
        corrections._replace(scales=corrections.scales / gains, skies=corrections.skies / gains),
    )
    # A coadd takes calibrations at their word, where there are any.
    scales, skies = np.ones(len(gains)), np.zeros(len(gains))
    if frames.unit != NJY:
        scales, skies = corrections.scales, corrections.skies
    levels = np.array([frames.frames[n].level for n in given.frames]) * scales**2
    image, variance = coadd(given.data.rescaled(scales * gains, skies), levels.tolist())
    own, solved = frames.tiling.tiles[number]
    if frames.tiling.wanted and own.clipped(frames.tiling.wanted).area:
        own = own.clipped(frames.tiling.wanted)
    # The tile's own weights count a frame as far as it covers the tile.
    shares = given.data.levels * gains * corrections.scales * scales
    psf = model.mean_psf(shares, *np.subtract(own.center, solved[:2]))
    reach = max(round(_COADD_PSF_WIDTHS * psf_width(psf)), 2 * CALIBRATION_RADIUS)
    psf = resized(psf, min(reach, len(psf) // 2))
    return _SolvedTile(
        number, TileModel(model, given.frames), _Coadd(image, variance, psf / psf.sum()), solution, []
    )
