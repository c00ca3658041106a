"""Writing the user's files whole or not at all, and the files that ship with the package."""

import contextlib
import errno
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from .errors import InputError


def resource_dir() -> Path:
    """Return the directory that holds ``pipelines`` and ``config``: in the wheel, or else the checkout."""
    package = Path(__file__).resolve().parent
    return package if (package / "pipelines").is_dir() else package.parents[2]


def refuse_existing(paths: Iterable[Path], advice: str = "Use --overwrite to replace it.") -> None:
    """Refuse to go on if a file would be overwritten."""
    for path in paths:
        if path.exists():
            raise InputError(f"{path} exists. {advice}")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write to; the file takes the place of ``path`` once it is complete."""
    partial = path.with_name(f".{os.getpid()}-{path.name}")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        # NumPy, which astropy writes with, reports a short write without its number.
        if (
            error.errno in (errno.ENOSPC, errno.EDQUOT)
            or "requested and" in str(error)
            or "Not enough space" in str(error)
        ):
            raise OSError(
                errno.ENOSPC, f"The disk is full, so nothing was written to {path.parent}"
            ) from None
        raise
    finally:
        partial.unlink(missing_ok=True)
