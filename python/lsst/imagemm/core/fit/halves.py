"""The latents of two halves of the frames, which show what both halves find."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ...options import SolverOptions
from ..model.calibration import Piece
from .solution import Solution, solve_bands


def solve_halves(
    bands: Sequence[Piece], halves: Sequence[np.ndarray], wholes: Sequence[Solution], options: SolverOptions
) -> list[list[np.ndarray]]:
    """Return each band's two latents. They are NaN where only the other half has data.

    ``halves`` has a 0 or a 1 for each frame of each band, and ``wholes`` has the fits to all frames.
    """
    options = dataclasses.replace(options, samples=0)
    latents = [[np.full_like(whole.latent, np.nan) for _ in range(2)] for whole in wholes]
    for half in (0, 1):
        parts = {n: bands[n].select(own == half) for n, own in enumerate(halves) if half in own}
        if not parts:
            continue
        data = [part.data.loaded() for part in parts.values()]
        named = [part.named for part in parts.values()]
        solutions = solve_bands(data, options, [None] * len(parts), bands[0].own, named)
        for n, solution in zip(parts, solutions, strict=True):
            # In a hole that only this half has, its light is a guess, and no test of the other's.
            seen = np.isfinite(solution.variance) | np.isinf(wholes[n].variance)
            latents[n][half][seen] = solution.latent[seen]
    return latents
