"""Solving the tiles of a registered patch, and joining their results."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from lsst.pipe.base import AlgorithmError

from ..core.calibration.record import Calibration
from ..core.stack import SCALE, coadd
from ..errors import DivergenceError
from ..options import SolverOptions
from ..registration.geometry import Box
from ..registration.register import RegisteredFrames
from ..units import NJY
from .point_tables import TilePoints
from .workers import Workers, with_progress

_CORRECTION_DEPTH = 1
_STAR_AREA = 4 * 384**2
"""The pixels, spread over the patch, in which stars are sought beside the corrections' own tiles."""


class TileDivergedError(AlgorithmError):
    """The solver diverged on a tile."""

    def __init__(self, box: Box, iteration: int) -> None:
        super().__init__(box, iteration)
        self.box, self.iteration = box, iteration

    def __str__(self) -> str:
        return f"The solver diverged at iteration {self.iteration} on the tile {self.box}."

    @property
    def metadata(self) -> dict[str, Any]:
        """The tile's box and the iteration."""
        return {**self.box._asdict(), "iteration": self.iteration}


@dataclasses.dataclass
class PatchSolution:
    """The images of a patch, and how they came about."""

    latent: np.ndarray
    restored: np.ndarray
    variance: np.ndarray
    rejected: np.ndarray
    coadd: np.ndarray
    coadd_variance: np.ndarray
    tallies: np.ndarray
    histories: list[list[float]] = dataclasses.field(default_factory=list)
    """Each solved tile's objective."""

    converged: list[bool] = dataclasses.field(default_factory=list)
    points: list[TilePoints] = dataclasses.field(default_factory=list)


def calibrate_patch(
    frames: RegisteredFrames, count: int, options: SolverOptions, workers: Workers
) -> Calibration:
    """Return the calibration of ``count`` frames."""
    if not (options.distrusts_data and options.fit_corrections):
        return Calibration.none(count)
    from ..core.calibration.frames import calibrate

    tiles = frames.representative_tiles(_CORRECTION_DEPTH)
    pieces = {tile: frames.piece(tile) for tile in frames.spread_tiles(tiles, _STAR_AREA)}

    def mapper(function: Callable[[Any], Any], items: Any) -> Iterable[Any]:
        return with_progress(workers.map(function, items), len(items), "Calibrating")

    try:
        return calibrate(
            [pieces[tile] for tile in tiles],
            list(pieces.values()),
            count,
            options,
            mapper,
            frames.unit == NJY,
        )
    except DivergenceError as error:
        raise TileDivergedError(frames.tiling.patch, error.iteration) from error


def solve_patch(
    frames: RegisteredFrames,
    calibration: Calibration,
    given: np.ndarray,
    options: SolverOptions,
    workers: Workers,
) -> PatchSolution:
    """Solve every tile that has data. ``given`` has rows of x and y of known points."""
    from ..core.solution import Solution, solve

    tiling, factor = frames.tiling, options.factor
    fine = tiling.patch.scaled(factor)
    result = PatchSolution(
        latent=np.zeros(fine.shape, np.float32),
        restored=np.zeros(fine.shape, np.float32),
        variance=np.full(fine.shape, np.inf, np.float32),
        rejected=np.zeros(fine.shape, bool),
        coadd=np.zeros(tiling.patch.shape, np.float32),
        coadd_variance=np.full(tiling.patch.shape, np.inf, np.float32),
        tallies=np.zeros((len(calibration.corrections), 3)),
    )

    def work(index: int) -> tuple[int, np.ndarray, tuple[np.ndarray, np.ndarray], Solution]:
        tile, (numbers, stack, _, own) = tiling.tiles[index], calibration.apply(frames.piece(index))
        stack, local = stack.loaded(), given - tile.solved[:2]
        known = local[((local > -0.5) & (local < np.array(stack.shape[::-1]) - 0.5)).all(axis=1)]
        # The reference comes first: rejection changes the weights.
        # Like the standard coadd it takes calibrations at their word, where there are any.
        corrections = stack.corrections * (frames.unit != NJY)
        levels = (
            np.array([frames.frames[number].level for number in numbers]) * (1 + corrections[:, SCALE]) ** 2
        )
        reference = coadd(dataclasses.replace(stack, corrections=corrections), levels.tolist())
        try:
            return index, numbers, reference, solve(stack, options, None, own, known)
        except DivergenceError as error:
            raise TileDivergedError(tile.own, error.iteration) from error

    indices = [
        n
        for n in range(len(tiling.tiles))
        if set(frames.scratch.frames(n).tolist()) - calibration.refused.keys()
    ]
    solved_tiles = workers.map(work, frames.scratch.prefetching(indices))
    for index, numbers, reference, solution in with_progress(solved_tiles, len(indices), "Solving"):
        tile = tiling.tiles[index]
        solved, own = tile.solved.scaled(factor), tile.own.scaled(factor)
        box, share = tile.blend(tiling.patch, tiling.feather, factor)
        result.latent[box.within(fine)] += share * solution.latent[box.within(solved)]
        result.restored[box.within(fine)] += share * solution.restored[box.within(solved)]
        result.variance[own.within(fine)] = solution.variance[own.within(solved)]
        result.rejected[own.within(fine)] = solution.rejected[own.within(solved)]
        for whole, part in zip((result.coadd, result.coadd_variance), reference, strict=True):
            whole[tile.own.within(tiling.patch)] = part[tile.own.within(tile.solved)]
        result.tallies[numbers] += solution.tallies
        table, curves = solution.points
        table["x"] += tile.solved.x0
        table["y"] += tile.solved.y0
        result.points.append(TilePoints(tile.own, table, curves, numbers))
        result.histories.append(solution.objective)
        result.converged.append(solution.converged)
    return result
