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

_KEPT_PIXELS = 2**26
"""A cutout keeps its visits' pixels, for their differences, up to this number. They then take 270 MB."""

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
    """On the patch's own pixels, like the coadd."""

    coadd: np.ndarray
    coadd_variance: np.ndarray
    halves: list[np.ndarray]
    """The latent of each half of the visits, if they were fitted."""

    error: np.ndarray | None
    """The standard deviation of the samples, if any were drawn."""

    samples: np.ndarray
    """Indexed (sample, y, x). There are none unless they are kept."""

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
    def empty(
        cls, patch: Box, options: SolverOptions, frames: int, halves: bool, keeps_samples: bool
    ) -> Self:
        """Return the images without data."""
        fine = patch.scaled(options.factor).shape
        return cls(
            latent=np.zeros(fine, np.float32),
            smooth=np.zeros(fine, np.float32),
            restored=np.zeros(fine, np.float32),
            variance=np.full(fine, np.inf, np.float32),
            rejected=np.zeros(patch.shape, bool),
            coadd=np.zeros(patch.shape, np.float32),
            coadd_variance=np.full(patch.shape, np.inf, np.float32),
            halves=[np.zeros(fine, np.float32) for _ in range(2 * halves)],
            error=np.zeros(fine, np.float32) if options.samples else None,
            samples=np.zeros((options.samples * keeps_samples, *fine), np.float32),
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
        blended = [
            (self.latent, solution.latent),
            (self.smooth, solution.smooth),
            (self.restored, solution.restored),
        ]
        blended += zip(self.halves, result.halves, strict=True)
        blended += zip(self.samples, solution.samples, strict=False)
        if self.error is not None:
            blended.append((self.error, solution.error))
        for whole, part in blended:
            whole[box.within(fine)] += share * part[box.within(solved)]
        self.variance[own.within(fine)] = solution.variance[own.within(solved)]
        coarse = (
            (self.rejected, solution.rejected[::factor, ::factor]),
            (self.coadd, result.reference.image),
            (self.coadd_variance, result.reference.variance),
        )
        for whole, part in coarse:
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
    if not options.distrusts_data:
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
    bands: Sequence[Band],
    options: SolverOptions,
    workers: Workers,
    keeps_models: bool = False,
    keeps_samples: bool = False,
) -> list[PatchSolution]:
    """Solve every tile that has data and is wanted, in all bands together."""
    tiling = bands[0].registration.frames.tiling
    results = [
        PatchSolution.empty(
            tiling.patch, options, len(band.registration.records), band.halves is not None, keeps_samples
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
    from ..core.fit.halves import solve_halves
    from ..core.fit.solution import solve_bands

    given = [
        band.calibration.usable(band.registration.frames.piece(index, band.named)) for band in bands.values()
    ]
    pieces = [band.calibration.apply(piece) for band, piece in zip(bands.values(), given, strict=True)]
    pieces = [piece._replace(data=piece.data.loaded()) for piece in pieces]
    solved = next(iter(bands.values())).registration.frames.tiling.tiles[index].solved
    solutions = solve_bands(
        [piece.data for piece in pieces],
        options,
        [None] * len(pieces),
        pieces[0].own,
        [piece.named for piece in pieces],
        (solved.x0, solved.y0),
    )
    tiles = [*map(_solved_tile, bands.values(), [index] * len(bands), given, solutions)]
    chosen = [
        band.halves[piece.frames]
        for band, piece in zip(bands.values(), pieces, strict=True)
        if band.halves is not None
    ]
    if chosen:
        for tile, latents in zip(tiles, solve_halves(pieces, chosen, solutions, options), strict=True):
            tile.halves.extend(latents)
    return dict(zip(bands, tiles, strict=True))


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
    noise = band.calibration.noise[given.frames]
    levels = np.array([frames.frames[n].level for n in given.frames]) * scales**2
    image, variance = coadd(given.data.rescaled(scales * gains, skies, noise), levels.tolist())
    own, solved = frames.tiling.tiles[number]
    if frames.tiling.wanted and own.clipped(frames.tiling.wanted).area:
        own = own.clipped(frames.tiling.wanted)
    # The tile's own weights count a frame as far as it covers the tile.
    shares = given.data.levels * gains * corrections.scales * scales
    psf = model.mean_psf(shares, *np.subtract(own.center, solved[:2]))
    reach = max(round(_COADD_PSF_WIDTHS * psf_width(psf)), 2 * CALIBRATION_RADIUS)
    psf = resized(psf, min(reach, len(psf) // 2))
    kept = TileModel(model, given.frames, _kept_pixels(band, number, given, gains))
    return _SolvedTile(number, kept, _Coadd(image, variance, psf / psf.sum()), solution, [])


def _kept_pixels(band: Band, number: int, given: Piece, gains: np.ndarray) -> np.ndarray | None:
    """Return `TileModel.pixels`, if only a small part of the patch is wanted."""
    tiling = band.registration.frames.tiling
    if tiling.wanted is None or tiling.wanted.area * len(band.registration.records) > _KEPT_PIXELS:
        return None
    own, solved = tiling.tiles[number]
    part = own.clipped(tiling.wanted)
    index = part.within(solved) if part.area else np.s_[:0, :0]
    data = given.data
    frames = [
        np.where(data.weight(n)[index] > 0, data.image(n)[index] / gain, np.nan)
        for n, gain in enumerate(gains)
    ]
    return np.array(frames, np.float32)
