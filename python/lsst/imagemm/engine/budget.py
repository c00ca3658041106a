"""How many threads a memory budget allows. The constants bound the peaks measured at factors 1 to 3."""

import dataclasses
import logging
import math
from collections.abc import Sequence

from ..errors import InputError
from ..options import SolverOptions
from ..patch_options import PatchOptions
from ..registration.register import CACHED_PIXELS
from ..registration.tiling import Tiling
from .resources import is_in_memory, memory_limit, scratch_directory

_LOG = logging.getLogger(__name__)

MEGABYTE = 1e6

_INTERPRETER = 1100 * MEGABYTE
_PER_LATENT_PIXEL = 26
_PER_HALVES_PIXEL = 16
_PER_ERROR_PIXEL = 8
_PER_SAMPLE_PIXEL = 8
_PER_PATCH_PIXEL = 14
_PER_MODEL_PIXEL = 16
_PER_TILE_PIXEL = 260
_PER_DETECTOR_PIXEL = 30
_PER_CACHED_PIXEL = 24
_PER_THREAD = 90 * MEGABYTE
_PER_PHASE = 18 * MEGABYTE
_PER_FRAME = 60e3
_DETECTOR_PIXELS = 4096 * 4176


def _memory_needed(
    threads: int, tiling: Tiling, solver: SolverOptions, options: PatchOptions, bands: Sequence[int]
) -> float:
    factor, frames = solver.factor, sum(bands)
    patch, tile = tiling.patch.area, (tiling.shape[0] + 64) * (tiling.shape[1] + 64)
    per_latent_pixel = _PER_LATENT_PIXEL + _PER_HALVES_PIXEL * options.halves
    per_latent_pixel += _PER_ERROR_PIXEL * (solver.samples > 0)
    results = len(bands) * patch * (_PER_PATCH_PIXEL + per_latent_pixel * factor**2)
    solving = (tile * _PER_TILE_PIXEL + frames * _PER_FRAME + _PER_PHASE) * factor**2
    # Up to three more tiles for each thread wait with their samples.
    solving += 3 * len(bands) * tile * factor**2 * solver.samples * _PER_SAMPLE_PIXEL
    solving += CACHED_PIXELS * _PER_CACHED_PIXEL + _PER_THREAD
    # The other bands' frames wait meanwhile, each with its draft.
    solving += sum(
        min(n * tile, CACHED_PIXELS) * _PER_CACHED_PIXEL + tile * _PER_TILE_PIXEL for n in sorted(bands)[:-1]
    )
    # Rotated by 45 degrees, the patch draws on a box of twice its area.
    registering = min(2 * tiling.bounds.area, _DETECTOR_PIXELS) * _PER_DETECTOR_PIXEL
    # With several threads, one more detector is read ahead.
    return _INTERPRETER + max(results + threads * solving, (threads + (threads > 1)) * registering)


def within_memory(
    budget: float | None,
    setting: str,
    cores: int,
    tiling: Tiling,
    solver: SolverOptions,
    options: PatchOptions,
    bands: Sequence[int],
    keeps_models: bool = False,
    keeps_samples: bool = False,
) -> tuple[int, PatchOptions]:
    """Return how many of ``cores`` can work within a budget in bytes and within the container's memory.

    ``bands`` has the number of exposures in each. Where scratch files take that memory too, the options come
    back with a budget for them.

    Raises
    ------
    InputError
        If the budget, which ``setting`` names, is too small for one thread.
    """
    needs = [_memory_needed(threads, tiling, solver, options, bands) for threads in range(1, cores + 1)]
    if keeps_models:
        needs = [need + sum(bands) * tiling.patch.area * _PER_MODEL_PIXEL for need in needs]
    if keeps_samples:
        pixels = len(bands) * solver.samples * tiling.patch.area * solver.factor**2
        needs = [need + pixels * _PER_SAMPLE_PIXEL for need in needs]
    if budget is not None and needs[0] > budget:
        raise InputError(
            f"{setting} allows {budget / MEGABYTE:.0f} MB, but this patch needs "
            f"{needs[0] / MEGABYTE:.0f} MB. Raise it, or lower factor or tile_size."
            + " Without write_samples it needs less."
            * (keeps_samples and solver.samples > 0)
        )
    if needs[0] > (limit := memory_limit()):
        # The need is an upper bound, and nobody asked for this limit to be enforced.
        _LOG.warning(
            "This container allows %.0f MB, but the fit may need %.0f MB. If it is killed, use a larger one, "
            "or lower factor or tile_size.",
            *(limit / MEGABYTE, needs[0] / MEGABYTE),
        )
        return 1, options
    available = min(limit, budget or math.inf)
    if limit == math.inf or not is_in_memory(scratch_directory(options.scratch_dir)):
        return sum(need <= available for need in needs), options
    # Further threads leave scratch at least half of what one thread would.
    threads = sum(need <= min(available, (limit + needs[0]) / 2) for need in needs)
    spare = min((limit - needs[threads - 1]) / MEGABYTE, options.scratch_budget or math.inf)
    return threads, dataclasses.replace(options, scratch_budget=spare)
