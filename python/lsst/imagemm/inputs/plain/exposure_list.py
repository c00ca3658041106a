"""The CSV list of plain FITS exposures, as spreadsheets and people write it."""

import codecs
import contextlib
import csv
import dataclasses
import difflib
import io
import math
import re
from pathlib import Path

from ...errors import InputError
from ...limits import check_frame_count
from ..fits import FitsName

_FILES = ("image", "variance", "weight", "mask", "psf")
_COLUMNS = (*_FILES, "zeropoint", "band", "fittedsky")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MAX_BYTES = 2**25


@dataclasses.dataclass(frozen=True)
class ListedExposure:
    """One row. `None` stands for an empty cell."""

    image: FitsName
    variance: FitsName | None = None
    weight: FitsName | None = None
    mask: FitsName | None = None
    psf: FitsName | None = None
    zeropoint: float | None = None
    band: str | None = None
    fitted_sky: float | None = None

    @property
    def files(self) -> list[FitsName]:
        """The files that the row names."""
        return [name for column in _FILES if (name := getattr(self, column))]


def read_list(path: Path) -> list[ListedExposure]:
    """Read a list. Its paths are relative to it, and columns that ImageMM does not know are ignored."""
    text = _decode(path)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}.") from error
        lines = [(number, cells) for number, cells in lines if any(cells)]
        for position, (_, cells) in enumerate(lines):
            if "image" in (columns := [re.sub(r"[\s_#-]", "", cell).lower() for cell in cells]):
                _check_columns(path, columns)
                return _read_rows(path, columns, lines[position + 1 :])
    raise InputError(f"{path} has no header line with an 'image' column.")


def _decode(path: Path) -> str:
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is neither FITS nor, at over {_MAX_BYTES >> 20} MB, an exposure list.")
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


def _check_columns(path: Path, columns: list[str]) -> None:
    for name in columns:
        if name in _COLUMNS and columns.count(name) > 1:
            raise InputError(f"{path} has two '{name}' columns.")
        for near in difflib.get_close_matches(name, set(_COLUMNS[:-1]) - set(columns), 1, 0.8):
            raise InputError(f"{path} has a column '{name}'. Did you mean '{near}'?")


def _read_rows(path: Path, columns: list[str], lines: list[tuple[int, list[str]]]) -> list[ListedExposure]:
    check_frame_count(len(lines))
    rows = []
    for number, cells in lines:
        if not cells[0].startswith("#"):
            try:
                rows.append(_read_row(columns, cells, path.parent))
            except InputError as error:
                raise InputError(f"{path}, line {number}: {error}") from None
    if not rows:
        raise InputError(f"{path} lists no exposures.")
    return rows


def _read_row(columns: list[str], cells: list[str], directory: Path) -> ListedExposure:
    if any(cells[len(columns) :]):
        raise InputError(
            f"it has {len(cells)} values for {len(columns)} columns; is a decimal comma unquoted?"
        )
    values = {name: cell for name, cell in zip(columns, cells, strict=False) if cell}
    if "image" not in values:
        raise InputError("the image is missing.")
    if "variance" in values and "weight" in values:
        raise InputError("give a variance or a weight, not both.")
    files = {name: FitsName.parse(values[name], directory) for name in _FILES if name in values}
    for name, file in files.items():
        if not file.path.is_file():
            raise InputError(f"the {name} file {file.path} does not exist.")
    if (zeropoint := _number(values, "zeropoint")) is not None and not -10 <= zeropoint <= 60:
        raise InputError(f"the zeropoint {values['zeropoint']} is not an AB magnitude between -10 and 60.")
    return ListedExposure(
        **files, zeropoint=zeropoint, band=values.get("band"), fitted_sky=_number(values, "fittedsky")
    )


def _number(values: dict[str, str], name: str) -> float | None:
    if name not in values:
        return None
    with contextlib.suppress(ValueError):
        if (
            math.isfinite(number := float(values[name].replace(",", ".").replace("\N{MINUS SIGN}", "-")))
            or name == "zeropoint"
        ):
            return number
    raise InputError(f"the {name} {values[name]!r} is not a number.")
