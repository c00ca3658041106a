"""Where a pass over the frames runs, and how it is divided in time and among threads."""

import concurrent.futures
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

from .. import collector

_CHUNK_PIXELS = 400_000
"""Frames are taken about this many pixels at a time, so that the temporaries stay in a CPU's cache."""

_GPU_CHUNK_PIXELS = 16_000_000
"""A GPU needs far more to be kept busy. This is a whole tile of the default size, with 80 frames."""


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The resources of one fit."""

    threads: int = 1
    """Threads that share a pass. They gain more than splitting each operation does."""

    cached_pixels: int = 100_000_000
    """How many pixels of data, and of transfer functions, may stay ready between passes."""

    chunk_pixels: int = _CHUNK_PIXELS
    """How many pixels a thread takes at a time."""

    device: str = "auto"
    """As the option of that name."""

    def off_host(self) -> Self:
        """Return the schedule for a device with a memory of its own, in which all frames stay."""
        return dataclasses.replace(self, cached_pixels=2**63, chunk_pixels=_GPU_CHUNK_PIXELS)

    def chunks(self, frames: int, area: int) -> list[slice]:
        """Return slices that cover the frames in whole pairs, and that leave no thread idle."""
        pairs_for_each_thread = -(-frames // (2 * self.threads))
        step = 2 * max(min(self.chunk_pixels // (2 * area), pairs_for_each_thread), 1)
        return [slice(first, min(first + step, frames)) for first in range(0, frames, step)]

    def share[T](self, work: Callable[[list[slice]], T], parts: list[slice]) -> list[T]:
        """Deal out some parts among `threads` calls of ``work``, and return their results."""
        count = min(self.threads, len(parts))
        if count == 1:
            return [work(parts)]
        with collector.paused(), concurrent.futures.ThreadPoolExecutor(count) as pool:
            return list(pool.map(work, (parts[first::count] for first in range(count))))

    def total(self, work: Callable[[list[slice]], Sequence[Any]], parts: list[slice]) -> list[Any]:
        """Work like `share`, and add up the tuples that come back, item by item."""
        return [sum(items[1:], items[0]) for items in zip(*self.share(work, parts), strict=True)]


class ChunkCache:
    """Keeps what is made for the chunks that lie among the first ``frames``."""

    def __init__(self, frames: int) -> None:
        self._frames = frames
        self._made: dict[int, Any] = {}

    def handed_on(self) -> Self:
        """Return an empty cache like this one, and empty this one, so that the two never need more room."""
        self._made.clear()
        return type(self)(self._frames)

    def get[T](self, chunk: slice, make: Callable[[slice], T]) -> T:
        """Return what ``make`` gives for a chunk."""
        if (made := self._made.get(chunk.start)) is None:
            made = make(chunk)
            if chunk.stop <= self._frames:
                self._made[chunk.start] = made
        return made
