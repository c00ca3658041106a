"""Running jobs on a few cores, with progress and without a backlog in memory."""

import collections
import concurrent.futures
import contextlib
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ..core import collector
from ..core.runtime import forgo_pool, hide_gpus, limit_cores
from ..registration.steps import Job, Steps, resume, run_here

type Progress = Callable[[Iterable[Any], int, str], Iterable[Any]]
"""Passes items through while it shows how far they are, given their number and a label."""

_LARGE_IMAGE = 20_000_000
"""In pixels. Writing one takes 10 bytes for each, and from here on that needs the memory of the fit."""


class _Errand:
    """A job for another thread, which must not be the last to hold it: it may refer to a WCS."""

    def __init__(self, job: Job, steps: Steps[None]) -> None:
        self._held: dict[str, Any] = {"job": job, "steps": steps}

    @property
    def steps(self) -> Steps[None]:
        return self._held["steps"]

    def run(self, cores: threading.Semaphore) -> None:
        with cores:
            try:
                self._held["result"] = self._held["job"]()
            except Exception as error:
                self._held["error"] = error

    def outcome(self) -> Any:
        """Return the job's result or raise its error, and let go of everything."""
        try:
            if "error" in self._held:
                raise self._held["error"]
            return self._held["result"]
        finally:
            self._held.clear()

    def drop(self) -> None:
        self.steps.close()
        self._held.clear()


class Workers:
    """At most ``count`` busy threads, the caller's among them, which also collects the garbage.

    With ``owns_process``, TensorFlow is held to those cores, and off any GPU if the CPU is asked for.
    That cannot be undone.
    """

    def __init__(self, count: int, progress: Progress | None = None, owns_process: bool = False) -> None:
        self.count, self._owns_process = count, owns_process
        self.progress: Progress = progress or (lambda items, total, label: items)
        self._pool = concurrent.futures.ThreadPoolExecutor(count)

    def start_tensorflow(self, device: str, latent_pixels: int = 0) -> str:
        """Load TensorFlow, and return the name of the device that the option ``device`` asks for.

        Images of ``latent_pixels`` are to be written after the fit.
        """
        if self._owns_process:
            if latent_pixels > _LARGE_IMAGE:
                forgo_pool()
            limit_cores(self.count)
            if device == "cpu":
                hide_gpus()
        from ..core.device import Device

        return str(Device.chosen(device))

    def map[T](self, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        """Work like `map`. Results come in order, so they do not depend on the number of threads."""
        if self.count == 1:
            for item in items:
                yield function(item)
                collector.collect_recent()
            return
        pending: collections.deque[concurrent.futures.Future[T]] = collections.deque()
        try:
            for item in items:
                pending.append(self._pool.submit(function, item))
                # The queue is deep enough that one slow job holds up no thread.
                if len(pending) > 3 * self.count:
                    yield pending.popleft().result()
                    collector.collect_recent()
            while pending:
                yield pending.popleft().result()
        finally:
            _abandon(pending)

    def interleave(self, sequences: Iterable[Steps[None]]) -> None:
        """Take the steps of a few sequences in turn, in this thread, while the others do their jobs."""
        if self.count == 1:
            for steps in sequences:
                run_here(steps)
                collector.collect_recent()
            return
        # This thread holds one of the cores, except while it waits.
        cores = threading.Semaphore(self.count - 1)
        pending: dict[concurrent.futures.Future[Any], _Errand] = {}

        def advance(steps: Steps[None], outcome: Job) -> None:
            with contextlib.suppress(StopIteration):
                errand = _Errand(resume(steps, outcome), steps)
                pending[self._pool.submit(errand.run, cores)] = errand

        def shorten(length: int) -> None:
            while len(pending) > length:
                if not any(future.done() for future in pending):
                    cores.release()
                    concurrent.futures.wait(pending, return_when=concurrent.futures.FIRST_COMPLETED)
                    cores.acquire()
                errand = pending.pop(next(future for future in pending if future.done()))
                advance(errand.steps, errand.outcome)

        # A job that wants the interpreter for an instant would otherwise wait 5 ms for this thread.
        interval = sys.getswitchinterval()
        sys.setswitchinterval(min(interval, 1e-4))
        try:
            for steps in sequences:
                advance(steps, lambda: None)
                shorten(self.count)
                collector.collect_recent()
            shorten(0)
        finally:
            sys.setswitchinterval(interval)
            _abandon(pending)
            for errand in pending.values():
                errand.drop()


def _abandon(futures: Iterable[concurrent.futures.Future[Any]]) -> None:
    """After a failure, no job may outlive the scratch files."""
    concurrent.futures.wait([future for future in futures if not future.cancel()])
