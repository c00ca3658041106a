"""Starting TensorFlow quietly and within a number of cores."""

import contextlib
import logging
import os
import sys
from pathlib import Path
from typing import Any

from ..errors import MissingPackageError
from . import collector
from .heap import keep_freed_memory

_LOG = logging.getLogger(__name__)
_STARTED_IN: set[int] = set()
_HAS_POOL = "TF_CPU_ALLOCATOR_USE_BFC"


def load_tensorflow() -> Any:
    """Import TensorFlow, with defaults that the user's environment overrides."""
    # At any lower level, a machine without a GPU reports an error.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    # oneDNN offers nothing for FFTs, and announces itself on every import.
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
    try:
        with collector.paused():
            import tensorflow
    except Exception as error:  # Each version of protobuf refuses in its own way.
        if "protobuf" not in str(error).lower() or "google.protobuf" not in sys.modules:
            raise
        found = sys.modules["google.protobuf"]
        raise MissingPackageError(
            f"TensorFlow refuses protobuf {found.__version__}, which Python finds first, in "
            f"{Path(str(found.__file__)).parents[2]}. Put the protobuf that pip installed with TensorFlow "
            "ahead of it, as the manual's page on installing shows, and restart Python."
        ) from error
    return tensorflow


def limit_cores(cores: int) -> None:
    """Run each operation on one thread, and at most ``cores`` operations at once."""
    threading = load_tensorflow().config.threading
    try:
        threading.set_intra_op_parallelism_threads(1)
        threading.set_inter_op_parallelism_threads(cores)
    except RuntimeError:
        _LOG.warning("TensorFlow is already running in this process; it keeps its own thread limits.")


def hide_gpus() -> None:
    """Keep TensorFlow from taking any GPU's memory, unless it has started already."""
    with contextlib.suppress(RuntimeError):
        load_tensorflow().config.set_visible_devices([], "GPU")


def forgo_pool() -> None:
    """Have TensorFlow take its memory from the heap, unless it has started already.

    The fit then needs a little more, but that can be released afterwards, which a pool cannot.
    """
    if _HAS_POOL not in os.environ and keep_freed_memory():
        os.environ[_HAS_POOL] = "false"


def note_start() -> None:
    """Record that TensorFlow is about to have threads and memory in this process."""
    # Unless freed memory is kept, every large temporary is paged in anew, which doubles the time.
    os.environ.setdefault(_HAS_POOL, "true")
    _STARTED_IN.add(os.getpid())


def refuse_forked() -> None:
    """Fail in a copy of a process that ran TensorFlow. Its threads are gone, and it would wait for ever."""
    if _STARTED_IN - {os.getpid()}:
        raise RuntimeError(
            "This process was forked after ImageMM had run, and TensorFlow cannot work in it. Spawn the "
            "workers "
            'instead, with multiprocessing.get_context("spawn").Pool(), or fork them before the first call.'
        )
