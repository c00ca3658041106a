"""A short cut through the Butler's default compression: lossless GZIP_2; or none.

It is several times as fast as lsst.images' reader, and may run in any thread.
"""

import importlib
import importlib.util
import io
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import astropy.io.fits
import numpy as np

from ..core.native import native
from ..detector import Pixels
from ..mask_planes import TO_AFW

# ISA-L is faster, and inflates many rows without the interpreter's lock. The Science Pipelines may lack it.
GZIP = importlib.import_module("isal.igzip" if importlib.util.find_spec("isal") else "gzip")
_BATCH_PIXELS = 2**18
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
    kinds = np.uint32, np.uint32, np.uint8 if max(bits.values(), default=0) < 8 else np.uint32

    def read(part: tuple[slice, slice]) -> Pixels:
        image, variance, mask = (table.read(*part, kind) for table, kind in zip(tables, kinds, strict=True))
        return Pixels.with_bits(image.view(np.float32), variance.view(np.float32), mask, bits)

    return read


def _is_raw(hdu: Any) -> bool:
    return hdu.header["XTENSION"] == "IMAGE"


def _is_simple(hdu: Any, bits: int) -> bool:
    header = hdu.header
    layout = [header.get(key) for key in ("ZCMPTYPE", "ZBITPIX", "ZNAXIS", "TFIELDS")]
    scaled = any(key in header for key in ("BSCALE", "BZERO", "ZSCALE", "ZZERO"))
    if _is_raw(hdu):
        return (header["BITPIX"], header["NAXIS"]) == (bits, 2) and not scaled
    is_bytes = str(header.get("TFORM1")).lstrip("1").startswith(("PB", "QB"))
    has_tiles = all(header.get(key, 0) > 0 for key in ("ZTILE1", "ZTILE2"))
    return layout == ["GZIP_2", bits, 2, 1] and is_bytes and has_tiles and not scaled


class _Rows(NamedTuple):
    """Where a plane that is not compressed is."""

    path: str
    start: int
    shape: tuple[int, int]

    @classmethod
    def locate(cls, path: str, hdu: Any) -> Self:
        return cls(path, hdu.fileinfo()["datLoc"], hdu.shape)

    def read(self, rows: slice, columns: slice, kind: type) -> np.ndarray:
        """Return the words, or their last bytes, as unsigned integers of some kind."""
        (first, last, _), width = rows.indices(self.shape[0]), self.shape[1]
        wanted, step = range(width)[columns], -(-_BATCH_PIXELS // width)
        result: np.ndarray = np.empty((last - first, len(wanted)), kind)
        stored = np.empty((step, width), np.uint32)
        with open(self.path, "rb") as file:
            file.seek(self.start + 4 * first * width)
            for part in np.split(result, range(step, len(result), step)):
                if file.readinto(stored[: len(part)].data) != 4 * width * len(part):
                    raise OSError("The file ends within an image.")
                _swap_bytes(stored, wanted.start, part)
        return result


class _Table(NamedTuple):
    """Where one plane's tiles are. Astropy takes longer to find a small one than it takes to inflate it."""

    path: str
    shape: tuple[int, int]
    tile: tuple[int, int]
    spans: np.ndarray
    """Indexed (row, column, 2): each tile's size and position in the file."""

    @classmethod
    def locate(cls, path: str, hdu: Any) -> Self:
        header, start = hdu.header, hdu.fileinfo()["datLoc"]
        shape, tile = ((header[f"{key}2"], header[f"{key}1"]) for key in ("ZNAXIS", "ZTILE"))
        entries = np.fromfile(path, f">i{header['NAXIS1'] // 2}", 2 * header["NAXIS2"], offset=start)
        spans = entries.reshape(*-(-np.array(shape) // tile), 2).astype(np.int64)
        if spans.min() < 0 or spans.sum(axis=2).max() > header["PCOUNT"]:
            raise OSError(f"Rows of {hdu.name} lie outside its table.")
        spans[..., 1] += start + header.get("THEAP", entries.nbytes)
        return cls(path, shape, tile, spans)

    def read(self, rows: slice, columns: slice, kind: type) -> np.ndarray:
        """Return the words, or their last bytes, as unsigned integers of some kind."""
        first, last = np.array([rows.indices(self.shape[0])[:2], columns.indices(self.shape[1])[:2]]).T
        result: np.ndarray = np.empty(last - first, kind)
        wanted = np.mgrid[*map(slice, first // self.tile, -(-last // self.tile))].reshape(2, -1).T
        count = max(_BATCH_PIXELS // (self.tile[0] * self.tile[1]), 1)
        with open(self.path, "rb") as file:
            for batch in np.split(wanted, range(count, len(wanted), count)) if result.size else ():
                (sizes, starts), corners = self.spans[*batch.T].T, batch * self.tile
                origin = file.seek(starts.min())
                data = memoryview(file.read((starts + sizes).max() - origin))
                members = b"".join(
                    data[at : at + size] for size, at in zip(sizes, starts - origin, strict=True)
                )
                shapes = np.minimum(self.tile, self.shape - corners)
                with GZIP.open(io.BytesIO(members)) as stream:
                    # Reading past the end checks the last tile's checksum.
                    inflated = stream.read((expected := 4 * shapes.prod(axis=1).sum()) + 1)
                if len(inflated) != expected:
                    raise OSError("A compressed tile has the wrong number of pixels.")
                _unshuffle(np.frombuffer(inflated, np.uint8), corners - first, shapes, result)
        return result


@native
def _swap_bytes(stored: np.ndarray, left: int, image: np.ndarray) -> None:
    """Fill an image with big-endian words, from a first column on."""
    for y in range(len(image)):
        line, words = image[y], stored[y, left:]
        for x in range(len(line)):
            word = words[x]
            line[x] = word >> 24 | word >> 8 & 0xFF00 | (word & 0xFF00) << 8 | word << 24


@native
def _unshuffle(data: np.ndarray, corners: np.ndarray, shapes: np.ndarray, image: np.ndarray) -> None:
    """Put tiles into an image, which they may overhang. Each has its pixels' first bytes, then the second."""
    start = 0
    for tile in range(len(corners)):
        top, left, height, width = corners[tile, 0], corners[tile, 1], shapes[tile, 0], shapes[tile, 1]
        area, first, last = height * width, max(-left, 0), min(width, image.shape[1] - left)
        for y in range(max(-top, 0), min(height, len(image) - top)):
            line, at = image[top + y, left + first : left + last], start + y * width + first
            a, b, c, d = data[at:], data[at + area :], data[at + 2 * area :], data[at + 3 * area :]
            for x in range(len(line)):
                line[x] = (
                    np.uint32(a[x]) << 24 | np.uint32(b[x]) << 16 | np.uint32(c[x]) << 8 | np.uint32(d[x])
                )
        start += 4 * area
