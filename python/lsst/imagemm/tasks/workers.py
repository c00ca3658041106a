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

    def map[T](
        self, function: Callable[[Any], T], items: Iterable[Any], threads: int | None = None
    ) -> Iterator[T]:
        """Work like `map`. Results come in order, so they do not depend on the number of threads."""
        if self.count == 1:
            yield from map(function, items)
            return
        threads = threads or self.count
        pending: collections.deque[concurrent.futures.Future[T]] = collections.deque()
        pool = concurrent.futures.ThreadPoolExecutor(threads)
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                # Idle callers may queue further ahead, so that one slow job holds up no thread.
                if len(pending) > (threads if threads < self.count else 3 * threads):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def drain(self, jobs: Iterable[Callable[[], None] | None], total: int, label: str) -> None:
        """Run jobs that the calling thread is itself busy producing."""
        for _ in with_progress(
            self.map(lambda job: job and job(), jobs, max(1, self.count - 1)), total, label
        ):
            pass


def with_progress[T](items: Iterable[T], total: int, label: str) -> Iterable[T]:
    """Show a progress bar, if the command line has asked for them."""
    return _PROGRESS.wrap(items, desc=label, total=total)
