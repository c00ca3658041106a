"""A local copy of a remote FITS file that holds only the parts which are read.

The copy is a sparse file of the original's size, so afw, lsst.images and astropy all read it as they would
a local one.
"""

import concurrent.futures
import itertools
import logging
import math
import os
import re
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from ..errors import TransferError, causes, without_queries

_RECORD, _CARD = 2880, 80
_BLOCK = 2**15
_READ_AHEAD = 2**17
"""Bytes fetched past a header: enough for the index of a detector's compressed rows."""

_LARGEST_REQUEST = 2**26
_REQUESTS_AT_ONCE = 6
_TIMEOUTS = 60.0, 1500.0
"""Seconds to connect and to read, as lsst.resources has them."""

_PAUSES = 0.0, 0.5, 2.0, 8.0
"""Seconds before each new request for a reply that broke off."""

_BROKEN_REPLIES = {
    *("ChunkedEncodingError", "ClientPayloadError", "ConnectionResetError", "IncompleteRead"),
    *("IncompleteReadError", "ReadTimeoutError", "ResponseStreamingError", "_CutShortError"),
}
"""How requests, aiohttp, botocore and their helpers report one, by name, since few of them are installed."""

_PLANES = "IMAGE", "MASK", "VARIANCE"
_BYTES = {"A": 1, "B": 1, "L": 1, "I": 2, "J": 4, "E": 4, "K": 8, "D": 8}

type Span = tuple[int, int]
"""The bytes from one offset up to another."""


def _quieten(record: logging.LogRecord) -> bool:
    """Keep signatures out of urllib3's log. Its pool is full by design while ranges are fetched together."""
    record.msg, record.args = without_queries(record.getMessage()), ()
    return not record.msg.startswith("Connection pool is full")


for _name in ("urllib3.connectionpool", "urllib3.util.retry"):
    logging.getLogger(_name).addFilter(_quieten)


class _CutShortError(OSError):
    """A reply had fewer bytes than were asked for."""


def with_retries[T](fetch: Callable[[], T]) -> T:
    """Fetch again if a reply breaks off. lsst.resources retries only until the headers have come."""
    for pause in _PAUSES:
        try:
            return fetch()
        except Exception as error:
            kinds = {type(cause).__name__ for cause in causes(error)}
            if not kinds & _BROKEN_REPLIES or "MaxRetryError" in kinds:
                raise
        time.sleep(pause)
    return fetch()


class _Hdu(NamedTuple):
    header: fits.Header
    start: int
    """Where its data are."""

    @property
    def is_compressed(self) -> bool:
        return bool(self.header.get("ZIMAGE"))

    @property
    def array_size(self) -> int:
        """The bytes of its image, or of its table without the heap."""
        sides = [self.header[f"NAXIS{axis + 1}"] for axis in range(self.header["NAXIS"])]
        return abs(self.header["BITPIX"]) // 8 * math.prod(sides) if sides else 0

    @property
    def end(self) -> int:
        return self.start + -(-(self.array_size + self.header.get("PCOUNT", 0)) // _RECORD) * _RECORD

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its image; empty for a table."""
        if not self.is_compressed and self.header.get("XTENSION") != "IMAGE":
            return ()
        key = "ZNAXIS" if self.is_compressed else "NAXIS"
        return tuple(self.header[f"{key}{axis}"] for axis in range(self.header[key], 0, -1))

    def spans(self, path: str, rows: slice, columns: slice) -> Iterator[Span]:
        """Yield where a part of its image is stored."""
        header, (height, width) = self.header, self.shape
        (y0, y1, _), (x0, x1, _) = rows.indices(height), columns.indices(width)
        if not self.is_compressed:
            yield self.start + self.array_size // height * y0, self.start + self.array_size // height * y1
            return
        tall, wide = header.get("ZTILE2", 1), header.get("ZTILE1", width)
        table = np.fromfile(path, np.uint8, self.array_size, offset=self.start)
        tiles = table.reshape(-(-height // tall), -(-width // wide), header["NAXIS1"])
        entries = tiles[y0 // tall : -(-y1 // tall), x0 // wide : -(-x1 // wide)].reshape(
            -1, header["NAXIS1"]
        )
        heap, column = self.start + header.get("THEAP", self.array_size), 0
        for number in range(1, header["TFIELDS"] + 1):
            repeat, pointer, kind = re.findall(r"(\d*)([PQ]?)([A-Z])", header[f"TFORM{number}"])[0]
            size = int(repeat or 1) * {"P": 8, "Q": 16, "": _BYTES[kind]}[pointer]
            if pointer:
                pairs = entries[:, column : column + size].copy().view(f">i{size // 2}").tolist()
                yield from ((heap + at, heap + at + count * _BYTES[kind]) for count, at in pairs if count)
            column += size


class Mirror:
    """The copy of one file, in a temporary directory. It is deleted with this object.

    Raises
    ------
    TransferError
        From any method, if the store fails. The address is not in it, since that may hold a signature.
    """

    def __init__(self, uri: Any, directory: str | None = None) -> None:
        self._uri, self._held, self._size = uri, set[int](), math.inf
        self._file = tempfile.NamedTemporaryFile(suffix=uri.getExtension(), dir=directory)  # noqa: SIM115
        self.path = self._file.name
        self._planes: list[_Hdu] = []

    def fetch_all(self) -> None:
        """Fetch the whole file."""
        self._fetch([(0, _READ_AHEAD)])
        self._fetch([(0, int(self._size))])

    def fetch_tables(self, hdus: int | None = None) -> None:
        """Fetch the first HDUs, or all, but for the pixels of the image, mask and variance."""
        try:
            start, ahead, self._planes = 0, _READ_AHEAD, []
            for _ in itertools.count() if hdus is None else range(hdus):
                if start >= self._size:
                    break
                hdu = self._header(start, ahead)
                start = hdu.end
                if self._is_plane(hdu):
                    self._planes.append(hdu)
                    self._fetch([(hdu.start, hdu.start + hdu.array_size * hdu.is_compressed)])
                else:
                    self._fetch([(hdu.start, hdu.end)])
                    # Many small tables follow the planes.
                    ahead = 4 * _READ_AHEAD if len(self._planes) >= len(_PLANES) else ahead
        except (LookupError, TypeError, ValueError, fits.VerifyError):
            # It is gzipped, not FITS or damaged, and its reader can tell which.
            self._planes = []
            self.fetch_all()

    def fetch_pixels(self, rows: slice, columns: slice) -> None:
        """Fetch a part of the image, mask and variance, after `fetch_tables`."""
        self._fetch(span for plane in self._planes for span in plane.spans(self.path, rows, columns))

    def _is_plane(self, hdu: _Hdu) -> bool:
        return (
            len(hdu.shape) == 2
            and hdu.header.get("EXTTYPE", hdu.header.get("EXTNAME")) in _PLANES
            and all(hdu.shape == plane.shape for plane in self._planes)
        )

    def _header(self, start: int, ahead: int) -> _Hdu:
        text = ""
        while not any(
            text.startswith("END     ", card) for card in range(len(text) - _RECORD, len(text), _CARD)
        ):
            if self._missing([(at := start + len(text), at + _RECORD)]):
                self._fetch([(at, at + ahead)])
            text += (record := os.pread(self._file.fileno(), _RECORD, at).decode("ascii"))
            if len(record) < _RECORD or not text.startswith(("SIMPLE", "XTENSION")):
                raise ValueError("There is no header here.")
        hdu = _Hdu(fits.Header.fromstring(text), start + len(text))
        if not hdu.start <= hdu.end <= self._size:
            raise ValueError("The data lie outside the file.")
        return hdu

    def _missing(self, spans: Iterable[Span]) -> list[int]:
        blocks = (range(start // _BLOCK, -(-int(min(stop, self._size)) // _BLOCK)) for start, stop in spans)
        return sorted(set().union(*blocks) - self._held)

    def _fetch(self, spans: Iterable[Span]) -> None:
        runs: list[list[int]] = []
        for start in (block * _BLOCK for block in self._missing(spans)):
            if runs and runs[-1][1] == start and start - runs[-1][0] < _LARGEST_REQUEST:
                runs[-1][1] += _BLOCK
            else:
                runs.append([start, start + _BLOCK])
        with concurrent.futures.ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            for start, data, size in (pool.map if len(runs) > 1 else map)(self._download, runs):
                self._size = self._file.truncate(size)
                self._file.seek(start)
                self._file.write(data)
                self._file.flush()
                self._held.update(range(start // _BLOCK, -(-(start + len(data)) // _BLOCK)))

    def _download(self, run: list[int]) -> tuple[int, bytes, int]:
        """Return the offset of some bytes that include a run, those bytes, and the file's size."""
        try:
            return with_retries(lambda: self._read(*run))
        except Exception as error:  # Each scheme's library has its own errors.
            status = getattr(error, "status_code", None)
            raise TransferError(f"{self._uri.basename()} could not be fetched: {error}", status) from None

    def _read(self, start: int, stop: int) -> tuple[int, bytes, int]:
        uri, first = self._uri, start
        if uri.scheme in ("http", "https"):
            first, data, size = _http_range(uri, start, int(min(stop, self._size)))
        else:
            size = uri.size() if self._size == math.inf else int(self._size)
            with uri.open("rb") as file:
                file.seek(start)
                data = file.read(min(stop, size) - start)
        if self._size not in (math.inf, size):
            raise OSError("the file has changed")
        if first > start or first + len(data) < min(stop, size):
            raise (OSError if uri.isLocal else _CutShortError)("the reply was cut short")
        return first, data, size


def _http_range(uri: Any, start: int, stop: int) -> tuple[int, bytes, int]:
    """Ask through lsst.resources' session, which logs in, and retries a 429, a 5xx or a lost connection."""
    headers = {"Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "identity"}
    reply = uri.data_session.get(uri.geturl(), headers=headers, timeout=_TIMEOUTS, stream=False)
    if reply.status_code == 200:
        return 0, reply.content, len(reply.content)
    if reply.status_code != 206:
        raise TransferError(f"HTTP {reply.status_code} {reply.reason}", reply.status_code)
    first, _, size = map(int, re.findall(r"\d+", reply.headers["Content-Range"]))
    return first, reply.content, size
