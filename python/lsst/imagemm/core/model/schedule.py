"""How a pass over the frames is divided in time and among threads."""

import concurrent.futures
import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import collector

CHUNK_PIXELS = 3_000_000
"""Frames are taken this many pixels at a time, so memory does not grow with their number."""


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The resources of one fit."""

    threads: int = 1
    """Threads that share a pass. They gain more than splitting each operation does."""

    cached_pixels: int = 100_000_000
    """How many pixels of data, and of transfer functions, may stay ready between passes."""

    chunk_pixels: int = CHUNK_PIXELS
    """How many pixels all threads together take at a time."""

    def chunks(self, frames: int, area: int) -> list[slice]:
        """Return slices that cover the frames in whole pairs, as many for each thread."""
        pairs = (frames + 1) // 2
        count = self.threads * -(-2 * pairs * area // (self.chunk_pixels * self.threads**2))
        edges = np.unique(np.minimum(2 * (np.arange(count + 1) * pairs // count), frames)).tolist()
        return [slice(*ends) for ends in itertools.pairwise(edges)]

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
    """Keeps what is made for the first frames, as many as a schedule allows of some ``area`` each."""

    def __init__(self, schedule: Schedule, area: int) -> None:
        self._frames, self._made = schedule.cached_pixels // area, dict[int, Any]()

    def get[T](self, chunk: slice, make: Callable[[slice], T]) -> T:
        """Return what ``make`` gives for a chunk."""
        if (made := self._made.get(chunk.start)) is None:
            made = make(chunk)
            if chunk.stop <= self._frames:
                self._made[chunk.start] = made
        return made
