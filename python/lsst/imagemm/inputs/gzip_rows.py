"""A short cut through the Butler's default compression: lossless GZIP_2, a tile to a row; or none.

It is several times as fast as lsst.images' reader, and may run in any thread.
"""

import importlib
import importlib.util
import io
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import astropy.io.fits
import numpy as np

from ..detector import Pixels
from ..mask_planes import TO_AFW

# ISA-L is faster, and inflates many rows without the interpreter's lock. The Science Pipelines may lack it.
GZIP = importlib.import_module("isal.igzip" if importlib.util.find_spec("isal") else "gzip")
_BATCH = 256
_PLANES = {"IMAGE": -32, "VARIANCE": -32, "MASK": 32}


def reader(path: str) -> Callable[[tuple[slice, slice]], Pixels] | None:
    """Return what reads parts of an lsst.images FITS file; `None` if it is stored in any other way."""
    with astropy.io.fits.open(path, disable_image_compression=True, memmap=False) as hdus:
        names = [hdu.name for hdu in hdus]
        if not all(names.count(name) == 1 and _is_simple(hdus[name], bits) for name, bits in _PLANES.items()):
            return None
        tables = [(_Rows if _is_raw(hdus[name]) else _Table).locate(path, hdus[name]) for name in _PLANES]
        header = hdus["MASK"].header
        planes = {name: header[f"MSKM{key[4:]}"] for key, name in header.items() if key.startswith("MSKN")}
    bits = {TO_AFW.get(name, name): value.bit_length() - 1 for name, value in planes.items()}

    def read(part: tuple[slice, slice]) -> Pixels:
        image, variance, mask = (table.read(*part) for table in tables)
        return Pixels.with_bits(image.view("<f4"), variance.view("<f4"), mask.view("<i4"), bits)

    return read


def _is_raw(hdu: Any) -> bool:
    return hdu.header["XTENSION"] == "IMAGE"


def _is_simple(hdu: Any, bits: int) -> bool:
    header = hdu.header
    layout = [header.get(key) for key in ("ZCMPTYPE", "ZBITPIX", "ZNAXIS", "ZTILE1", "ZTILE2", "TFIELDS")]
    scaled = any(key in header for key in ("BSCALE", "BZERO", "ZSCALE", "ZZERO"))
    if _is_raw(hdu):
        return (header["BITPIX"], header["NAXIS"]) == (bits, 2) and not scaled
    is_bytes = str(header.get("TFORM1")).lstrip("1").startswith(("PB", "QB"))
    return layout == ["GZIP_2", bits, 2, header.get("ZNAXIS1"), 1, 1] and is_bytes and not scaled


class _Rows(NamedTuple):
    """Where a plane that is not compressed is."""

    path: str
    start: int
    shape: tuple[int, int]

    @classmethod
    def locate(cls, path: str, hdu: Any) -> Self:
        return cls(path, hdu.fileinfo()["datLoc"], hdu.shape)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """Return little-endian words."""
        (first, last, _), width = rows.indices(self.shape[0]), self.shape[1]
        words = np.fromfile(self.path, ">u4", (last - first) * width, offset=self.start + 4 * first * width)
        return words.reshape(last - first, width)[:, columns].astype("<u4")


class _Table(NamedTuple):
    """Where one plane's rows are. Astropy takes longer to find a row than it takes to inflate it."""

    path: str
    width: int
    spans: np.ndarray
    """Each row's size and position in the file."""

    @classmethod
    def locate(cls, path: str, hdu: Any) -> Self:
        header, start = hdu.header, hdu.fileinfo()["datLoc"]
        entries = np.fromfile(path, f">i{header['NAXIS1'] // 2}", 2 * header["NAXIS2"], offset=start)
        spans = entries.reshape(header["ZNAXIS2"], 2).astype(np.int64)
        if spans.min() < 0 or spans.sum(axis=1).max() > header["PCOUNT"]:
            raise OSError(f"Rows of {hdu.name} lie outside its table.")
        spans[:, 1] += start + header.get("THEAP", entries.nbytes)
        return cls(path, header["ZNAXIS1"], spans)

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """Return little-endian bytes. A stored row has its pixels' first bytes, then their second, etc."""
        spans = self.spans[rows]
        result = np.empty((len(spans), len(range(self.width)[columns]), 4), np.uint8)
        with open(self.path, "rb") as file:
            for first in range(0, len(spans), _BATCH):
                sizes, starts = spans[first : first + _BATCH].T
                origin = file.seek(starts.min())
                data = memoryview(file.read((starts + sizes).max() - origin))
                members = b"".join(
                    data[at : at + size] for size, at in zip(sizes, starts - origin, strict=True)
                )
                with GZIP.open(io.BytesIO(members)) as stream:
                    # Reading past the end checks the last row's checksum.
                    inflated = stream.read(4 * self.width * len(sizes) + 1)
                shuffled = np.frombuffer(inflated, np.uint8).reshape(len(sizes), 4, self.width)
                for byte in range(4):
                    result[first : first + _BATCH, :, 3 - byte] = shuffled[:, byte, columns]
        return result.reshape(len(spans), -1)
