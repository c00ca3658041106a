"""The CSV list of plain FITS exposures."""

import dataclasses
import difflib
import math
from pathlib import Path

from ...errors import InputError
from ...limits import check_frame_count
from .. import text_tables
from ..fits import FitsName

_FILES = ("image", "variance", "weight", "mask", "psf")
_COLUMNS = (*_FILES, "zeropoint", "band", "fittedsky")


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
    columns, lines = text_tables.read_lines(path, ["image"])
    _check_columns(path, columns)
    return _read_rows(path, columns, lines)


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
        try:
            rows.append(_read_row(columns, cells, path.parent))
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    if not rows:
        raise InputError(f"{path} lists no exposures.")
    return rows


def _read_row(columns: list[str], cells: list[str], directory: Path) -> ListedExposure:
    values = text_tables.filled_cells(columns, cells)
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
    if math.isfinite(number := text_tables.to_number(name, values[name])) or name == "zeropoint":
        return number
    raise InputError(f"the {name} {values[name]!r} is not a number.")
