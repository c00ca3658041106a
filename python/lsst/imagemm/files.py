"""Writing the user's files whole or not at all, and the files that ship with the package."""

import contextlib
import errno
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from .errors import InputError

_WORKSHOP = "imagemm"
_LEFTOVER = re.compile(
    rf"\.([1-9]\d{{0,6}})-({_WORKSHOP}|(\.\d+-)?(?:[a-z_]+_.+|colour|differences)\.(?:fits|png|html))"
)


def resource_dir() -> Path:
    """Return the directory that holds ``pipelines`` and ``config``: in the wheel, or else the checkout."""
    package = Path(__file__).resolve().parent
    return package if (package / "pipelines").is_dir() else package.parents[2]


def refuse_existing(paths: Iterable[Path], advice: str = "Use --overwrite to replace it.") -> None:
    """Refuse to go on if a file would be overwritten."""
    for path in paths:
        if path.exists():
            raise InputError(f"{path} exists. {advice}")


def _partial(path: Path) -> Path:
    return path.with_name(f".{os.getpid()}-{path.name}")


@contextlib.contextmanager
def workshop(directory: Path) -> Iterator[Path]:
    """Yield a hidden, temporary directory within another, from which files can be moved at once."""
    path = _partial(directory / _WORKSHOP)
    shutil.rmtree(path, ignore_errors=True)
    path.mkdir()
    try:
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)


def remove_leftovers(directory: Path) -> None:
    """Remove the hidden, unfinished files that a killed command has left in a directory."""
    for path in directory.glob(".*-*"):
        if (match := _LEFTOVER.fullmatch(path.name)) and not _is_another_process(int(match[1])):
            shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink(missing_ok=True)


def _is_another_process(number: int) -> bool:
    # Each run in a container may have the same number.
    if number == os.getpid():
        return False
    try:
        os.kill(number, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write to; the file takes the place of ``path`` once it is complete."""
    partial = _partial(path)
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
