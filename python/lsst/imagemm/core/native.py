"""Loops that NumPy would run as many passes or as many small calls, compiled with Numba.

They are plain Python, so they also run with ``NUMBA_DISABLE_JIT=1``. An index that is made unsigned spares
the test for a negative one, which would keep its loop from taking several pixels at a time.
"""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending

from . import collector
from .code_cache import CodeCache

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "contract", "nsz"},
}


def native(function: Callable[..., Any]) -> Any:
    """Compile a function on its first use, and keep the code. Sums may be reordered; NaN stays NaN."""
    compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    if compiled is not function:
        compiled._cache = CodeCache(function)
        # Compiling makes so many objects that the collector would go through all of TensorFlow many times.
        compiled.compile = collector.paused()(compiled.compile)
    return compiled


inner: Any = numba.extending.register_jitable(**_OPTIONS)
"""For a helper of compiled code. It is quicker to compile, and is kept with its callers. Called from Python,
it is plain Python."""

inlined: Any = numba.njit(inline="always", **_OPTIONS)
"""For a helper that has one caller and many helpers of its own. Each level of calls optimises all the code
below it once more, so this spares seconds of compiling."""
