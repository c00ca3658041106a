"""Loops that NumPy would run as many passes or as many small calls, compiled with Numba."""

from typing import Any

import numba
import numba.extending

_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}

native: Any = numba.njit(cache=True, nogil=True, **_OPTIONS)
"""The decorator. Code is compiled on first use and kept on disk. Sums may be reordered; NaN stays NaN."""

inner: Any = numba.extending.register_jitable(**_OPTIONS)
"""For a function that only compiled code calls. It is quicker to compile, and is kept with its callers."""
