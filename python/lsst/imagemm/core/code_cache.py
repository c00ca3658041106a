"""Keeping compiled code on disk, where there is a place for it.

Numba's own cache looks at one source file of a function, needs a writable place at import, and has an index
that two processes can mix up. Here each piece of code is one file that appears whole, in a folder named for
all that the code depends on. So nothing is locked, and nothing stale can be found.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, serialize

_LOG = logging.getLogger("lsst.imagemm")
_SETTINGS: Any = numba.config
_PACKAGE = Path(__file__).parents[1]
_NAME = "imagemm-compiled"
_KEPT_SECONDS = 30 * 86400
"""The folders of other versions and machines are removed when nothing has been added for so long."""


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _sources() -> str:
    """Return a digest of the package's source. Compiled code holds constants and helpers of other files."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        # An editor's lock file is a link to nowhere.
        with contextlib.suppress(FileNotFoundError):
            digest.update(path.read_bytes())
    return digest.hexdigest()


_IMPORTED_SOURCES = _sources()


def _places() -> Iterator[Path]:
    """Yield where code may be kept, from the most preferred."""
    if _SETTINGS.CACHE_DIR:
        yield Path(_SETTINGS.CACHE_DIR, _NAME)
        return
    yield _PACKAGE / "__pycache__" / _NAME
    # Without a home, the tilde stays as it is.
    if os.path.isabs(caches := os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")):
        yield Path(caches, _NAME)


def _version(context: Any) -> str:
    """Return the name of the folder for this source, these libraries and this type of CPU."""
    libraries = sys.version, numba.__version__, np.__version__
    settings = _SETTINGS.BOUNDSCHECK, _SETTINGS.OPT
    return _digest(_IMPORTED_SOURCES, libraries, settings, context.codegen().magic_tuple())


@functools.cache
def _writable_folder(version: str) -> Path | None:
    """Make the folder for new code, and say that some is being compiled."""
    for place in _places():
        with contextlib.suppress(OSError):
            (place / version).mkdir(parents=True, exist_ok=True)
            if os.access(place / version, os.W_OK):
                _LOG.warning(
                    "Compiling for this computer, which takes about half a minute. It is kept in %s.", place
                )
                _remove_old_folders(place, version)
                return place / version
    _LOG.warning(
        "Compiling for this computer, which takes about half a minute. No folder can be written to keep the "
        "result, so every process does this. NUMBA_CACHE_DIR can name one."
    )
    return None


def _remove_old_folders(place: Path, version: str) -> None:
    with contextlib.suppress(OSError):
        for folder in place.iterdir():
            if folder.name != version and time.time() - folder.stat().st_mtime > _KEPT_SECONDS:
                shutil.rmtree(folder, ignore_errors=True)


class CodeCache(caching.NullCache):
    """What a Numba dispatcher asks for one function's code. Without a usable file, it compiles."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _file_name(self, arguments: Any) -> str:
        return f"{self._name}.{_digest(*map(str, arguments))}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the code for some types of arguments, or `None`."""
        target_context.refresh()
        version = _version(target_context)
        for place in _places():
            try:
                stored = (place / version / self._file_name(sig)).read_bytes()
            except OSError:
                continue
            checksum, code = stored[:32], stored[32:]
            # A crash of the machine can leave a file that is cut short.
            if hashlib.sha256(code).digest() == checksum:
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(code))
        _writable_folder(version)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Keep some code, unless the package has been upgraded under this process."""
        folder = _writable_folder(_version(cres.target_context))
        if folder is None or cres.library.has_dynamic_globals or _sources() != _IMPORTED_SOURCES:
            return
        code = serialize.dumps(cres._reduce())
        partial = folder / f"partial.{uuid.uuid4().hex}"
        try:
            partial.write_bytes(hashlib.sha256(code).digest() + code)
            partial.replace(folder / self._file_name(sig))
        except OSError:
            with contextlib.suppress(OSError):
                partial.unlink()
