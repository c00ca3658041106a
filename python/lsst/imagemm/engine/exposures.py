"""The exposures of a patch, and their registration within a budget of scratch space."""

import contextlib
import dataclasses
import shutil
import tempfile
from collections.abc import Collection, Iterator, Sequence

from .. import mask_planes
from ..detector import Exposure
from ..errors import InputError, NotSelectedError, UnreadableError, is_io_failure, without_queries
from ..geometry import Grid
from ..limits import check_frame_count
from ..options import SolverOptions
from ..patch_options import PatchOptions
from ..registration.register import RegisteredFrames
from ..registration.steps import Steps
from ..registration.tiling import Tiling
from .budget import MEGABYTE
from .resources import scratch_directory
from .workers import Workers

_FREE_SHARE = 0.9


@dataclasses.dataclass
class InputRecord:
    """What became of one exposure."""

    visit: int
    detector: int
    used: bool = False
    reason: str = ""
    is_routine: bool = False
    """Whether it was skipped for a reason that is no fault of its own."""

    is_unreadable: bool = False

    @property
    def name(self) -> str:
        """Its visit and detector, in words."""
        return f"visit {self.visit}" + (f" detector {self.detector}" if self.detector >= 0 else "")

    def __str__(self) -> str:
        return f"{self.name}: {'used' if self.used else 'skipped'}. {self.reason}".strip()


class Registration:
    """Exposures on the tiles of a patch. As a context, it registers them and holds their scratch files.

    If they do not all fit in scratch, the first pass keeps none, and only learns what each tile needs. Beside
    other bands, the exposures have only some ``share`` of the scratch space.
    """

    def __init__(
        self,
        exposures: Sequence[Exposure],
        grid: Grid,
        tiling: Tiling,
        solver: SolverOptions,
        options: PatchOptions,
        workers: Workers,
        share: float = 1.0,
    ) -> None:
        check_frame_count(len(exposures))
        self.exposures, self._workers, self._options = exposures, workers, options
        self._arguments = grid, tiling, solver
        self.budget, self._limit = _scratch_budget(options, share)
        self.records = [InputRecord(exposure.visit, exposure.detector) for exposure in exposures]
        self.passes = 0
        """How often the exposures have been read."""

    def __enter__(self) -> "Registration":
        (grid, tiling, solver), options = self._arguments, self._options
        with contextlib.ExitStack() as opened:
            # The files have no names, so not even a killed job leaves them behind.
            self._files = [
                opened.enter_context(tempfile.TemporaryFile(dir=scratch_directory(options.scratch_dir)))
                for _ in range(self._workers.count)
            ]
            self.frames = frames = RegisteredFrames(grid, tiling, self._files, solver, options, self.budget)
            self._read(range(len(self.records)), None)
            if frames.planes_seen:
                mask_planes.check_spelling(frames.bad_planes, frames.planes_seen)
            opened.pop_all()
        for number, frame in frames.frames.items():
            record, frame.mjd = self.records[number], self.exposures[number].timing.mjd
            record.used, record.is_routine = frame.tiles > 0, frame.tiles == 0
            record.reason = frame.note if record.used else "Its usable pixels do not overlap the patch."
        self.held = set() if frames.scratch.overflowed else set(range(len(tiling.tiles)))
        return self

    def __exit__(self, *_: object) -> None:
        # Freeing gigabytes of cached pages takes seconds.
        list(self._workers.map(lambda file: file.close(), self._files))

    def fitting(self, tiles: Sequence[int]) -> list[int]:
        """Return as many of some tiles, from the first, as scratch can hold together."""
        needs, total = self.frames.scratch.needs, 0
        if (largest := max(needs)) > self.budget:
            raise InputError(
                f"{self._limit} {self.budget / MEGABYTE:.0f} MB, but one tile of this patch needs "
                f"{largest / MEGABYTE:.0f} MB of scratch. Give it more, or lower tile_size."
            )
        return [tile for tile in tiles if (total := total + needs[tile]) <= self.budget]

    def hold(self, tiles: Collection[int]) -> None:
        """Have some tiles that fit together in scratch, if need be in place of the others."""
        if not self.held.issuperset(tiles):
            self.frames.scratch.clear()
            self.held = set(tiles)
            self._read(sorted({int(n) for tile in tiles for n in self.frames.numbers(tile)}), self.held)

    def _read(self, numbers: Sequence[int], tiles: Collection[int] | None) -> None:
        self.passes += 1
        shown = self._workers.progress(numbers, len(numbers), "Registering")
        self._workers.interleave(self._steps(number, tiles) for number in shown)

    def _steps(self, number: int, tiles: Collection[int] | None) -> Steps[None]:
        record = self.records[number]
        try:
            with self.exposures[number].open() as detector:
                resample = yield from self.frames.prepare(number, detector, tiles)
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # A damaged file fails in whatever way its reader does.
            message = without_queries(" ".join(str(error).split()))
            if tiles is not None or is_io_failure(error):
                # Skipping it would make an output that looks finished, when a retry may well succeed.
                raise OSError(f"Reading {record.name} failed: {message}") from error
            record.reason = message if isinstance(error, InputError) else f"It cannot be read: {message}"
            record.is_routine = isinstance(error, NotSelectedError)
            record.is_unreadable = isinstance(error, UnreadableError) or not isinstance(error, InputError)
        else:
            del detector  # Its pixels may be large.
            yield resample


def batches(bands: Sequence[Registration], tiles: Sequence[int]) -> Iterator[list[int]]:
    """Yield some tiles in batches, each while it is in scratch for all bands."""
    if ready := [tile for tile in tiles if all(tile in band.held for band in bands)]:
        yield ready
    rest = [tile for tile in tiles if tile not in ready]
    while rest:
        batch = min((band.fitting(rest) for band in bands), key=len)
        for band in bands:
            band.hold(batch)
        yield batch
        rest = rest[len(batch) :]


def _scratch_budget(options: PatchOptions, share: float) -> tuple[float, str]:
    """Return the bytes that scratch may take, and the start of a sentence that says why."""
    directory = scratch_directory(options.scratch_dir)
    try:
        free = _FREE_SHARE * shutil.disk_usage(directory).free
    except OSError as error:
        raise InputError(f"scratch_dir {directory} cannot be used: {error.strerror}.") from error
    if options.scratch_budget is not None and options.scratch_budget * MEGABYTE < free:
        return share * options.scratch_budget * MEGABYTE, "scratch_budget allows" + " this band" * (share < 1)
    return share * free, f"The disk of scratch_dir ({directory}) is full: it can spare"
