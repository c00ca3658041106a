"""Compressing lsst.images' types for the Butler, whose own gzip level is the slowest and gains little."""

import contextlib
from collections.abc import Iterator
from typing import Any

import astropy.io.fits
import numpy as np

from . import gzip_tiles

_MASK_ROWS = 32
"""A row of a mask shrinks to so little that the work for each tile would outweigh that for its pixels."""


@contextlib.contextmanager
def precompressed(image: Any, only_mask: bool = False) -> Iterator[None]:
    """Have a write of a ``CellCoadd`` or a ``VisitImage`` use lossless planes that are compressed here."""
    from lsst.images.fits import FitsOpaqueMetadata, PrecompressedImage

    is_coadd, width = hasattr(image, "grid"), image.image.array.shape[1]
    tile = tuple(image.grid.cell_shape) if is_coadd else (1, width)
    parts = (
        {} if only_mask else {"IMAGE": (image.image.array, tile), "VARIANCE": (image.variance.array, tile)}
    )
    # Planes that fit one byte, without a gap, keep their bits in the file's wider pixels.
    if image.mask.array[0, 0].nbytes == 1 and None not in list(image.mask.schema):
        parts["MASK"] = image.mask.array[..., 0], tile if is_coadd else (_MASK_ROWS, width)
    if is_coadd:
        bounds = image.psf.bounds
        psfs = np.array([image.psf[index].array for index in bounds.cell_indices()])
        psfs = psfs.reshape(bounds.subgrid_size.i, bounds.subgrid_size.j, *psfs.shape[1:])
        parts["PSF"] = psfs, (1, *psfs.shape[1:])
    planes = {name: PrecompressedImage(*_compress(*part)) for name, part in parts.items()}
    # lsst.images has no public setter. Should it rename this, the Butler compresses as usual.
    image._opaque_metadata = FitsOpaqueMetadata(precompressed=planes)
    try:
        yield
    finally:
        planes.clear()


def _compress(
    array: np.ndarray, tile: tuple[int, ...]
) -> tuple[astropy.io.fits.Header, astropy.io.fits.FITS_rec]:
    """Apply the FITS standard's GZIP_2 to an array. Integers are stored in 32 bits."""
    stored = array.dtype.newbyteorder(">") if array.dtype.kind == "f" else np.dtype(">i4")
    counts = [-(-side // part) for side, part in zip(array.shape, tile, strict=True)]
    form = "1PB()" if array.size * stored.itemsize < 2**30 else "1QB()"
    blank = np.empty(np.prod(counts), object)
    blank.fill(np.zeros(1, np.uint8))
    # Astropy copies what it is given, so it gets the tiles one at a time.
    table = astropy.io.fits.FITS_rec.from_columns(
        [astropy.io.fits.Column("COMPRESSED_DATA", form, array=blank)]
    )
    members = table.field(0)
    for row, index in enumerate(np.ndindex(*counts)):
        part = array[tuple(slice(n * side, (n + 1) * side) for n, side in zip(index, tile, strict=True))]
        if part.dtype == np.uint8:
            shuffled = bytes(3 * part.size) + part.tobytes()
        else:
            shuffled = part.astype(stored).view(np.uint8).reshape(-1, stored.itemsize).T.tobytes()
        members[row] = np.frombuffer(gzip_tiles.GZIP.compress(shuffled, 1, mtime=0), np.uint8)
    bits = -8 * stored.itemsize if stored.kind == "f" else 32
    header = astropy.io.fits.Header(
        {"ZIMAGE": True, "ZCMPTYPE": "GZIP_2", "ZBITPIX": bits, "ZNAXIS": array.ndim}
    )
    for axis, sides in enumerate(zip(array.shape[::-1], tile[::-1], strict=True), 1):
        header[f"ZNAXIS{axis}"], header[f"ZTILE{axis}"] = sides[0], min(sides)
    return header, table
