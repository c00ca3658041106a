"""Loops that NumPy would run as many passes or as many small calls, compiled with Numba."""

from typing import Any

import numba

native: Any = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})
"""The decorator. Code is compiled on first use and kept on disk. Sums may be reordered; NaN stays NaN."""
