"""CSV files, as spreadsheets and people write them."""

import codecs
import csv
import io
import logging
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError

_LOG = logging.getLogger(__name__)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MAX_BYTES = 2**25

_NUMBERED = re.compile(r"#\d+[A-Za-z]?([ _-].*)?")
_SUMMARY = re.compile(r"(?i)((grand |sub-?)?totals?|sum|count|average|mean|median)\s*:?")
_DECIMAL = re.compile(r"[+-]?\d+([.,])\d+")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
"""A number whose one mark may be the decimal one, or part its thousands."""

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' \N{NO-BREAK SPACE}])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")

type Line = tuple[int, list[str]]
"""A line's number and its cells."""


class Lines(NamedTuple):
    """A table as text."""

    columns: list[str]
    lines: list[Line]
    decimal_marks: str = "."
    """Those that its numbers plainly use."""


def read_lines(path: Path, keys: Collection[str]) -> Lines:
    """Return the columns of the first line that has one of ``keys``, and the lines of data below it."""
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
                data = _data(path, lines[position + 1 :], columns, columns[0] not in keys)
                # Spreadsheets part cells by semicolons where the comma is the decimal mark.
                return Lines(columns, data, _decimal_marks(data) or "," * (delimiter == ";"))
    key = next(iter(keys))
    raise InputError(f"{path} has no header line with an '{key}' column.")


def _data(path: Path, lines: list[Line], columns: list[str], begins_with_name: bool) -> list[Line]:
    """Leave out comments, and the sums that a spreadsheet has at its foot."""
    data = []
    for number, cells in lines:
        is_numbered = begins_with_name and len(cells) > 1 and _NUMBERED.fullmatch(cells[0])
        if not cells[0].startswith("#") or is_numbered:
            data.append((number, cells))
        elif len(cells) == len(columns) > 1:
            _LOG.info("%s, line %d, starts with # and is skipped as a comment.", path.name, number)
    while data and _SUMMARY.fullmatch(next(filter(None, data[-1][1]))):
        _LOG.info("%s, line %d, sums up the others and is skipped.", path.name, data.pop()[0])
    return data


def _decimal_marks(lines: list[Line]) -> str:
    cells = (cell for _, cells in lines for cell in cells if not _EITHER.fullmatch(cell))
    return "".join(sorted({match[1] for match in map(_DECIMAL.fullmatch, cells) if match}))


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


def to_number(name: str, text: str, decimal_marks: str | None = None) -> float:
    """Read a number, which may have a decimal comma, marks between its thousands or a typographic minus.

    Give the table's ``decimal_marks`` if the number may be above a thousand.
    """
    plain = text.replace("\N{MINUS SIGN}", "-")
    if decimal_marks is not None and (either := _EITHER.fullmatch(plain)):
        if either[1] == "," and decimal_marks == ".":
            plain = plain.replace(",", "")
        elif either[1] not in (decimal_marks or ".") or (either[1] == "," and len(decimal_marks) > 1):
            whole, part = plain.split(either[1])
            raise InputError(
                f"the {name} {text!r} may be {whole}{part} or {whole}.{part}0. Write one of those."
            )
    elif (grouped := _GROUPED.fullmatch(plain)) and not _EITHER.fullmatch(plain):
        plain = plain.replace(grouped[1], "")
    try:
        return float(plain.replace(",", "."))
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
