"""Solving the tiles of a registered patch, and joining their results."""

import dataclasses
from typing import Any

import numpy as np

from lsst.pipe.base import AlgorithmError

from ..core.stack import coadd
from ..errors import DivergenceError
from ..options import SolverOptions
from ..registration.geometry import Box
from ..registration.register import RegisteredFrames
from .workers import Workers, with_progress

_CORRECTION_DEPTH = 1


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


def fit_patch_corrections(
    frames: RegisteredFrames, count: int, options: SolverOptions, workers: Workers
) -> np.ndarray:
    """Return the corrections of ``count`` frames, each the same on all its tiles."""
    corrections = np.zeros((count, 4))
    if not (options.distrusts_data and options.fit_corrections):
        return corrections
    from ..core.calibration.corrections import fit_corrections

    tiles = frames.representative_tiles(_CORRECTION_DEPTH)
    pieces = [(frames.scratch.frames(tile), frames.stack(tile, corrections)) for tile in tiles]
    try:
        return fit_corrections([piece for piece in pieces if len(piece[0]) > 1], count, options, workers.map)
    except DivergenceError as error:
        raise TileDivergedError(frames.tiling.patch, error.iteration) from error


def solve_patch(
    frames: RegisteredFrames, corrections: np.ndarray, options: SolverOptions, workers: Workers
) -> PatchSolution:
    """Solve every tile that has data."""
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
        tallies=np.zeros((len(corrections), 3)),
    )

    def work(index: int) -> tuple[int, tuple[np.ndarray, np.ndarray], Solution]:
        tile = tiling.tiles[index]
        stack = frames.stack(index, corrections).loaded()
        # The reference comes first: rejection changes the weights.
        reference = coadd(stack, [frames.frames[number].level for number in frames.scratch.frames(index)])
        try:
            return index, reference, solve(stack, options, kept=tile.own.within(tile.solved))
        except DivergenceError as error:
            raise TileDivergedError(tile.own, error.iteration) from error

    indices = [index for index in range(len(tiling.tiles)) if len(frames.scratch.frames(index))]
    solved_tiles = workers.map(work, frames.scratch.prefetching(indices))
    for index, reference, solution in with_progress(solved_tiles, len(indices), "Solving"):
        tile = tiling.tiles[index]
        solved, own = tile.solved.scaled(factor), tile.own.scaled(factor)
        box, share = tile.blend(tiling.patch, tiling.feather, factor)
        result.latent[box.within(fine)] += share * solution.latent[box.within(solved)]
        result.restored[box.within(fine)] += share * solution.restored[box.within(solved)]
        result.variance[own.within(fine)] = solution.variance[own.within(solved)]
        result.rejected[own.within(fine)] = solution.rejected[own.within(solved)]
        for whole, part in zip((result.coadd, result.coadd_variance), reference, strict=True):
            whole[tile.own.within(tiling.patch)] = part[tile.own.within(tile.solved)]
        result.tallies[frames.scratch.frames(index)] += solution.tallies
        result.histories.append(solution.objective)
        result.converged.append(solution.converged)
    return result
