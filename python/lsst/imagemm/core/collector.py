"""Keeping Python's garbage collector out of our threads.

It runs in whichever thread happens to allocate. An afw WCS that it frees there, ours or the user's, aborts
the process: AST objects belong to the thread that made them.
"""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Let no collection start by itself."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def collect_recent() -> None:
    """Free recent garbage, in this thread. A full collection would visit all of TensorFlow."""
    gc.collect(1)
