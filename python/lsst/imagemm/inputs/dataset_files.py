"""The files behind the Butler's handles. Remote ones are mirrored, a few datasets ahead of their use."""

import concurrent.futures
import contextlib
import shutil
import tempfile
import urllib.parse
import zipfile
from collections.abc import Iterable
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple, Self

from ..core import collector
from .mirror import Mirror, with_retries

_THREADS = 8
_IN_ZIP = "zip-path="


class DatasetFile(NamedTuple):
    """A dataset's file. Of a remote one, pixels must be fetched before they are read."""

    path: str
    mirror: Mirror | None = None
    unzipped: IO[bytes] | None = None
    """The temporary file at ``path``, which is deleted with this object."""

    def fetch(self, part: tuple[slice, slice]) -> None:
        """Make some rows and columns of an image readable."""
        if self.mirror is not None:
            self.mirror.fetch_pixels(*part)

    def whole(self) -> Self:
        """Make all of it readable."""
        if self.mirror is not None:
            self.mirror.fetch_all()
        return self


def _uri(handle: Any) -> Any:
    """Return where a dataset's file is; `None` if it is in memory, or in several files."""
    return handle.butler.getURIs(handle.ref).primaryURI if hasattr(handle, "butler") else None


def _unzipped(uri: Any, member: str, directory: str | None) -> DatasetFile:
    """Copy a dataset out of the zip file that ``ingest_zip`` left it in."""
    suffix = "".join(PurePosixPath(member).suffixes[-2:])
    copy = tempfile.NamedTemporaryFile(suffix=suffix, dir=directory)  # noqa: SIM115
    with uri.open("rb") as file, zipfile.ZipFile(file) as archive, archive.open(member) as dataset:
        shutil.copyfileobj(dataset, copy)
    copy.flush()
    return DatasetFile(copy.name, unzipped=copy)


def _opened(handle: Any, uri: Any, directory: str | None) -> DatasetFile | None:
    if uri is None:
        return None
    if (fragment := urllib.parse.unquote(uri.fragment)).startswith(_IN_ZIP):
        member = fragment.removeprefix(_IN_ZIP)
        return with_retries(lambda: _unzipped(uri, member, directory))
    if uri.isLocal:
        # The readers report a file that cannot be opened as a damaged one, which would be skipped.
        with open(uri.ospath, "rb"):
            return DatasetFile(uri.ospath)
    mirror = Mirror(uri, directory)
    kind = handle.ref.datasetType.storageClass_name
    if kind == "Background":
        mirror.fetch_all()
    else:
        # A visit summary's statistics come first, and its far larger PSF models are seldom needed.
        mirror.fetch_tables(2 if kind == "ExposureCatalog" else None)
    return DatasetFile(mirror.path, mirror)


def file_of(handle: Any, directory: str | None = None) -> DatasetFile | None:
    """Return a dataset's file, if it is stored as one."""
    return _opened(handle, _uri(handle), directory)


class DatasetFiles(contextlib.ExitStack):
    """A context in which remote files are fetched while earlier ones are in use."""

    def __init__(self, directory: str | None) -> None:
        super().__init__()
        self._directory, self._is_remote = directory, False
        self._pool: concurrent.futures.ThreadPoolExecutor | None = None
        self._coming: dict[Any, concurrent.futures.Future[DatasetFile | None]] = {}

    def expect(self, handles: Iterable[Any]) -> None:
        """Start on the datasets that are needed next, and forget any others."""
        if not self._is_remote:
            return
        if self._pool is None:
            self.enter_context(collector.paused())
            self._pool = concurrent.futures.ThreadPoolExecutor(_THREADS)
            self.callback(self._coming.clear)
            self.callback(self._pool.shutdown, cancel_futures=True)
        wanted = {handle.ref: handle for handle in handles if hasattr(handle, "butler")}
        for ref in self._coming.keys() - wanted.keys():
            self._coming.pop(ref).cancel()
        for ref, handle in wanted.items():
            if ref in self._coming:
                continue
            # Only a server's client may be shared by threads: a database connection may not.
            if type(handle.butler).__name__ == "RemoteButler":
                self._coming[ref] = self._pool.submit(file_of, handle, self._directory)
            else:
                self._coming[ref] = self._pool.submit(_opened, handle, _uri(handle), self._directory)

    def get(self, handle: Any) -> DatasetFile | None:
        """Return a dataset's file, as `file_of` does."""
        coming = self._coming.get(getattr(handle, "ref", None))
        file = file_of(handle, self._directory) if coming is None else coming.result()
        self._is_remote |= file is not None and file.mirror is not None
        return file
