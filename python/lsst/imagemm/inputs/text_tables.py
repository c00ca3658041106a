"""CSV files, as spreadsheets and people write them."""

import codecs
import csv
import io
import re
from collections.abc import Collection
from pathlib import Path

from ..errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MAX_BYTES = 2**25

type Line = tuple[int, list[str]]
"""A line's number and its cells."""


def read_lines(path: Path, keys: Collection[str]) -> tuple[list[str], list[Line]]:
    """Return the columns of the first line that has one of ``keys``, and the lines below it."""
    text = _decode(path)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}.") from error
        lines = [(number, cells) for number, cells in lines if any(cells)]
        for position, (_, cells) in enumerate(lines):
            if set(keys) & set(columns := [*map(column_name, cells)]):
                return columns, [line for line in lines[position + 1 :] if not line[1][0].startswith("#")]
    key = next(iter(keys))
    raise InputError(f"{path} has no header line with an '{key}' column.")


def column_name(text: str) -> str:
    """Return a column's name without its case and its separators."""
    return re.sub(r"[\s_#-]", "", text).lower()


def filled_cells(columns: list[str], cells: list[str]) -> dict[str, str]:
    """Return the cells of a line that are not empty, by column."""
    if any(cells[len(columns) :]):
        raise InputError(
            f"it has {len(cells)} values for {len(columns)} columns; is a decimal comma unquoted?"
        )
    return {name: cell for name, cell in zip(columns, cells, strict=False) if cell}


def to_number(name: str, text: str) -> float:
    """Read a number, which may have a decimal comma or a typographic minus."""
    try:
        return float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise InputError(f"the {name} {text!r} is not a number.") from None


def _decode(path: Path) -> str:
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is neither FITS nor, at over {_MAX_BYTES >> 20} MB, a list.")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding).rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}, is neither UTF-8 nor UTF-16 text; save the list as UTF-8."
        ) from None
