"""Running jobs on a quantum's cores, with progress and without a backlog in memory."""

import collections
import concurrent.futures
import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from lsst.daf.butler import Progress

_PROGRESS = Progress("lsst.imagemm", logging.INFO)


class Workers:
    """At most ``count`` busy threads, the caller's among them."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool = concurrent.futures.ThreadPoolExecutor(count)

    def map[T](self, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        """Work like `map`. Results come in order, so they do not depend on the number of threads."""
        # The queue is deep enough that one slow job holds up no thread.
        return self._ahead(function, items, 3 * self.count)

    def drain(self, jobs: Iterable[Callable[[], None] | None], total: int, label: str) -> None:
        """Run jobs that the calling thread is itself busy producing, perhaps by way of `map`."""
        for _ in with_progress(self._ahead(lambda job: job and job(), jobs, self.count - 1), total, label):
            pass

    def _ahead[T](self, function: Callable[[Any], T], items: Iterable[Any], depth: int) -> Iterator[T]:
        if self.count == 1:
            yield from map(function, items)
            return
        pending: collections.deque[concurrent.futures.Future[T]] = collections.deque()
        try:
            for item in items:
                pending.append(self._pool.submit(function, item))
                if len(pending) > depth:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            # After a failure, no job may outlive the scratch file.
            concurrent.futures.wait([future for future in pending if not future.cancel()])


def with_progress[T](items: Iterable[T], total: int, label: str) -> Iterable[T]:
    """Show a progress bar, if the command line has asked for them."""
    return _PROGRESS.wrap(items, desc=label, total=total)
