"""The table of positions for ``imagemm cutout``."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..inputs import text_tables
from ..named_points import coordinate, split_position

_ALIASES = {
    "ra": ("ra", "coordra", "raicrs", "raj2000", "radeg", "rad", "ra2000"),
    "dec": (
        *("dec", "coorddec", "decl", "deicrs", "decicrs", "dej2000", "decj2000", "decdeg", "dedeg", "decd"),
        *("de", "de2000", "dec2000"),
    ),
    "name": ("name", "id", "objectid", "mainid", "identifier", "source", "sourceid"),
    "both": ("coord1(icrs,j2000/2000)", "coordinates", "coord", "radec", "position"),
    "size": ("size",),
    "band": ("band",),
}
_UNITS = {"ra": "deg", "dec": "deg", "size": "arcsec"}
_RULE = re.compile(r'-+|"?(deg|h:m:s|hms)"?')
"""What VizieR and SIMBAD write between the names of the columns and their values."""

_BINARY_STARTS = b"SIMPLE", b"PAR1", b"# %ECSV", b"<?xml", b"\x1f\x8b"


class Row(NamedTuple):
    """A position that has not been checked yet."""

    label: str
    read: Callable[[], dict[str, Any]]
    """Returns ``ra`` and ``dec``, and any of ``name``, ``size`` and ``band``; or refuses the row."""


def read_positions(path: Path) -> list[Row]:
    """Read a CSV file, or a FITS, ECSV, VOTable or Parquet table."""
    with path.open("rb") as file:
        is_rich = file.read(8).startswith(_BINARY_STARTS)
    columns, lines, decimal_marks = (
        _read_rich(path) if is_rich else text_tables.read_lines(path, _ALIASES["ra"] + _ALIASES["both"])
    )
    sources = {
        key: next((name for name in names if name in columns), None) for key, names in _ALIASES.items()
    }
    for key, name in sources.items():
        if name is None and key in ("ra", "dec") and not sources["both"]:
            raise InputError(f"{path} has no '{key}' column.")
        # VizieR puts _RAJ2000 in degrees before a catalogue's own RAJ2000.
        if name and columns.count(name) > 1 and not name.endswith("j2000"):
            raise InputError(f"{path} has two '{name}' columns.")
    first = columns.index(sources["ra"] or sources["both"] or "")
    lines = [(number, cells) for number, cells in lines if not any(map(_RULE.fullmatch, cells[first:][:1]))]
    if not lines:
        raise InputError(f"{path} lists no positions.")

    def read(cells: list[str]) -> dict[str, Any]:
        filled = text_tables.filled_cells(columns, cells)
        values = {key: filled[name] for key, name in sources.items() if name in filled}
        if "both" in values and not {"ra", "dec"} & values.keys():
            values["ra"], values["dec"] = split_position(values["both"])
        if missing := [key for key in ("ra", "dec") if key not in values]:
            raise InputError(f"the {missing[0]} is missing.")
        numbers = {key: coordinate(key, values[key]) for key in ("ra", "dec")}
        if "size" in values:
            numbers["size"] = text_tables.to_number("size", values["size"], decimal_marks)
        return {key: values[key] for key in values.keys() - {"both"}} | numbers

    kind = "row" if is_rich else "line"
    return [Row(f"{path.name}, {kind} {number}", functools.partial(read, cells)) for number, cells in lines]


def _read_rich(path: Path) -> text_tables.Lines:
    import astropy.table
    import numpy as np

    try:
        table = astropy.table.Table.read(path)
        columns = [*map(text_tables.column_name, table.colnames)]
        for name, column in zip(columns, table.colnames, strict=True):
            unit = next((unit for key, unit in _UNITS.items() if name in _ALIASES[key]), None)
            if unit and table[column].unit is not None and table[column].dtype.kind in "fiu":
                table[column] = table[column].quantity.to(unit)
    except Exception as error:  # Each format's reader fails in its own way.
        raise InputError(f"{path} cannot be read as a table of positions: {error}") from error
    rows = ([" " if cell is np.ma.masked else str(cell) for cell in row] for row in table.iterrows())
    lines = [(number, [cell.strip() for cell in row]) for number, row in enumerate(rows, 1)]
    return text_tables.Lines(columns, lines)
