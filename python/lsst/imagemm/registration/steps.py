"""Work that must stay in one thread, but has parts that need not.

The Butler, WCSs and PSF models belong to the thread that opened them. So a detector's registration is a
generator: it yields its heavy parts as jobs, and is sent each one's result or thrown its exception.
"""

from collections.abc import Callable, Generator
from typing import Any

type Job = Callable[[], Any]
"""May run in any thread."""

type Steps[T] = Generator[Job, Any, T]


def resume(steps: Steps[Any], outcome: Job) -> Job:
    """Hand over what ``outcome`` returns or raises. Return the next job, or raise `StopIteration`."""
    try:
        result = outcome()
    except Exception as error:
        return steps.throw(error)
    return steps.send(result)


def run_here[T](steps: Steps[T]) -> T:
    """Take all the steps, and do their jobs, in this thread."""
    try:
        job = next(steps)
        while True:
            job = resume(steps, job)
    except StopIteration as end:
        return end.value
