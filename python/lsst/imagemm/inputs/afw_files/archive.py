"""The tables in which afw stores an exposure's WCS, PSF and other components."""

from collections.abc import Callable, Mapping
from typing import Any

import astropy.io.fits
import numpy as np

from ...errors import InputError, UnreadableError

type Record = dict[str, Any]
type Reader[T] = Callable[["Archive", list[list[Record]]], T]
"""Builds an object from its catalogs, each a list of records."""


class Archive:
    """The objects of one file, by their archive IDs. The file must stay open while they are read."""

    def __init__(self, hdus: astropy.io.fits.HDUList) -> None:
        # Classes with the same schema share a table, so only the index says what a row is.
        for position, hdu in enumerate(hdus):
            if "ARCHIVE_INDEX" in (hdu.header.get("EXTTYPE"), hdu.name):
                self._tables, self._index = hdus[position:], records(hdu.data)
                return
        raise UnreadableError(
            "It has no ARCHIVE_INDEX table, where afw keeps the WCS and PSF; it may be truncated."
        )

    def read[T](self, number: int, kind: str, readers: Mapping[str, Reader[T]]) -> T:
        """Build the object with an ID, or refuse its class by name."""
        entries = sorted(
            (row for row in self._index if row["id"] == number), key=lambda row: row["cat_persistable"]
        )
        if not entries:
            raise InputError(f"Its {kind} is missing from its archive.")
        if (name := entries[0]["name"]) not in readers:
            raise InputError(f"A {kind} of class {name} is not supported without afw.")
        if max(row["cat_archive"] for row in entries) >= len(self._tables):
            raise UnreadableError(f"It is truncated: the table with its {kind} is missing.")
        catalogs = [
            records(self._tables[row["cat_archive"]].data, row["row0"], row["nrows"])
            if row["cat_archive"] > 0
            else []
            for row in entries
        ]
        return readers[name](self, catalogs)

    def read_optional[T](self, number: int | None, kind: str, readers: Mapping[str, Reader[T]]) -> T | None:
        """Like `read`; an ID of zero or `None` stands for no object."""
        return self.read(number, kind, readers) if number else None


def records(table: Any, first: int = 0, count: int | None = None) -> list[Record]:
    """Return rows by column name, with the underscores that newer files have for dots."""
    columns = {name.replace(".", "_"): table[name] for name in table.names}
    rows = range(first, len(table) if count is None else first + count)
    return [{name: column[row] for name, column in columns.items()} for row in rows]


def pair(record: Record, name: str) -> np.ndarray:
    """Return a point, which old files keep in one column and new ones in two."""
    return np.asarray(record[name] if name in record else [record[f"{name}_x"], record[f"{name}_y"]])
