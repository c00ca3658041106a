"""How many threads a memory budget allows. The constants bound the peaks measured at factors 1 to 3."""

from ..core.stack import CHUNK_PIXELS
from ..errors import InputError
from ..options import SolverOptions
from ..patch_options import PatchOptions
from ..registration.register import CACHED_PIXELS
from ..registration.tiling import Tiling

MEGABYTE = 1e6

_INTERPRETER = 1100 * MEGABYTE
_PER_LATENT_PIXEL = 26
_PER_HALVES_PIXEL = 16
_PER_PATCH_PIXEL = 14
_PER_TILE_PIXEL = 260
_PER_DETECTOR_PIXEL = 30
_PER_CACHED_PIXEL = 24
_PER_CHUNK_PIXEL = 30
_PER_CHUNK_PHASE = 6
_PER_FRAME = 60e3
_DETECTOR_PIXELS = 4096 * 4176


def affordable_threads(
    budget: float | None,
    setting: str,
    cores: int,
    tiling: Tiling,
    solver: SolverOptions,
    options: PatchOptions,
    frames: int,
) -> int:
    """Return how many of ``cores`` can work within a budget in bytes; refuse one too small for any."""
    if budget is None:
        return cores
    factor = solver.factor
    patch, tile = tiling.patch.area, (tiling.shape[0] + 64) * (tiling.shape[1] + 64)
    results = patch * (
        _PER_PATCH_PIXEL + (_PER_LATENT_PIXEL + _PER_HALVES_PIXEL * options.halves) * factor**2
    )
    solving = (tile * _PER_TILE_PIXEL + frames * _PER_FRAME + CHUNK_PIXELS * _PER_CHUNK_PHASE) * factor**2
    solving += CACHED_PIXELS * _PER_CACHED_PIXEL + CHUNK_PIXELS * _PER_CHUNK_PIXEL
    # Rotated by 45 degrees, the patch draws on a box of twice its area.
    registering = min(2 * tiling.bounds.area, _DETECTOR_PIXELS) * _PER_DETECTOR_PIXEL

    def need(threads: int) -> float:
        # With several threads, one more detector is read ahead.
        return _INTERPRETER + max(results + threads * solving, (threads + (threads > 1)) * registering)

    if need(1) > budget:
        raise InputError(
            f"{setting} allows {budget / MEGABYTE:.0f} MB, but this patch needs {need(1) / MEGABYTE:.0f} MB. "
            "Raise it, or lower factor or tile_size."
        )
    return max(threads for threads in range(1, cores + 1) if need(threads) <= budget)
