"""Loops that NumPy would run as many passes or as many small calls, compiled with Numba."""

from typing import Any

import numba
import numba.extending

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "contract", "nsz"},
}

native: Any = numba.njit(cache=True, nogil=True, **_OPTIONS)
"""The decorator. Code is compiled on first use and kept on disk. Sums may be reordered; NaN stays NaN."""

inner: Any = numba.extending.register_jitable(**_OPTIONS)
"""For a helper of compiled code. It is quicker to compile, and is kept with its callers. Called from Python,
it is plain Python."""
