"""Whether a process keeps the memory that it frees. Only glibc can be told."""

import ctypes
import platform

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3
"""The numbers of its settings."""

_IS_GLIBC = platform.libc_ver()[0] == "glibc"


def keep_freed_memory() -> bool:
    """Reuse freed images, which the system would otherwise zero anew. Return whether that can be done."""
    if _IS_GLIBC:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 2**25)
        mallopt(_TRIM_THRESHOLD, 2**28)
        # With less, a thread's further heaps would be given up whenever they are empty.
        mallopt(_TOP_PAD, 2**26)
    return _IS_GLIBC


def release_freed_memory() -> None:
    """Return to the system what one stage of a job has freed, and the next may have no use for."""
    if _IS_GLIBC:
        ctypes.CDLL(None).malloc_trim(0)
