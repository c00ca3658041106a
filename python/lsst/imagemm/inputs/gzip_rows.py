"""A short cut through the Butler's default compression: lossless GZIP_2, a tile to a row.

It is twice as fast as lsst.images' reader, and can use several cores.
"""

import zlib
from typing import Any

import astropy.io.fits
import numpy as np

from ..registration.detector import Pixels
from .mask_planes import TO_AFW

_BATCH = 128
_PLANES = {"IMAGE": -32, "VARIANCE": -32, "MASK": 32}


def read_pixels(path: str, part: tuple[slice, slice], mapper: Any = map) -> Pixels | None:
    """Read part of an lsst.images FITS file; `None` if it is stored in any other way."""
    with astropy.io.fits.open(path, disable_image_compression=True, memmap=False) as hdus:
        names = [hdu.name for hdu in hdus]
        if not all(names.count(name) == 1 and _is_plain(hdus[name], bits) for name, bits in _PLANES.items()):
            return None
        image, variance, mask = (_inflate(hdus[name], *part, mapper) for name in _PLANES)
        header = hdus["MASK"].header
        planes = {name: header[f"MSKM{key[4:]}"] for key, name in header.items() if key.startswith("MSKN")}
    bits = {TO_AFW.get(name, name): value.bit_length() - 1 for name, value in planes.items()}
    return Pixels.with_bits(image.view("<f4"), variance.view("<f4"), mask.view("<i4"), bits)


def _is_plain(hdu: Any, bits: int) -> bool:
    header = hdu.header
    layout = [header.get(key) for key in ("ZCMPTYPE", "ZBITPIX", "ZNAXIS", "ZTILE1", "ZTILE2", "TFIELDS")]
    scaled = any(key in header for key in ("BSCALE", "BZERO", "ZSCALE", "ZZERO"))
    return layout == ["GZIP_2", bits, 2, header.get("ZNAXIS1"), 1, 1] and not scaled


def _inflate(hdu: Any, rows: slice, columns: slice, mapper: Any) -> np.ndarray:
    """Return little-endian bytes. A stored row has its pixels' first bytes, then their second, and so on."""
    tiles, width = hdu.data["COMPRESSED_DATA"][rows], hdu.header["ZNAXIS1"]
    result = np.empty((len(tiles), len(range(width)[columns]), 4), np.uint8)

    def inflate(first: int) -> None:
        batch = tiles[first : first + _BATCH]
        inflated = b"".join(zlib.decompress(tile, zlib.MAX_WBITS + 16, 4 * width) for tile in batch)
        shuffled = np.frombuffer(inflated, np.uint8).reshape(len(batch), 4, width)
        for byte in range(4):
            result[first : first + _BATCH, :, 3 - byte] = shuffled[:, byte, columns]

    list(mapper(inflate, range(0, len(tiles), _BATCH)))
    return result.reshape(len(tiles), -1)
