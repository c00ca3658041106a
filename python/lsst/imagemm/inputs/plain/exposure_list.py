"""The CSV list of plain FITS exposures."""

import contextlib
import dataclasses
import difflib
import logging
import math
from pathlib import Path

from ...errors import InputError
from ...limits import check_frame_count
from ...named_points import to_mjd
from .. import text_tables
from ..fits import FitsName
from ..timing import PLAUSIBLE

_LOG = logging.getLogger(__name__)

_FILES = ("image", "variance", "weight", "mask", "psf")
_COLUMNS = (*_FILES, "zeropoint", "band", "fittedsky", "date")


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
    date: float | None = None
    """The exposure's middle, as an MJD in TAI."""

    @property
    def files(self) -> list[FitsName]:
        """The files that the row names."""
        return [name for column in _FILES if (name := getattr(self, column))]


def read_list(path: Path) -> list[ListedExposure]:
    """Read a list. Its paths are relative to it, and columns that ImageMM does not know are ignored."""
    table = text_tables.read_lines(path, ["image"])
    _check_columns(path, table.columns)
    return _read_rows(path, table)


def _check_columns(path: Path, columns: list[str]) -> None:
    for name in columns:
        if name in _COLUMNS and columns.count(name) > 1:
            raise InputError(f"{path} has two '{name}' columns.")
        for near in difflib.get_close_matches(name, set(_COLUMNS[:-2]) - set(columns), 1, 0.8):
            raise InputError(f"{path} has a column '{name}'. Did you mean '{near}'?")


def _read_rows(path: Path, table: text_tables.Lines) -> list[ListedExposure]:
    check_frame_count(len(table.lines))
    rows = []
    for number, cells in table.lines:
        try:
            rows.append(_read_row(table, cells, path.parent))
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    if not rows:
        raise InputError(f"{path} lists no exposures.")
    return rows


def _read_row(table: text_tables.Lines, cells: list[str], directory: Path) -> ListedExposure:
    values = text_tables.filled_cells(table.columns, cells)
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
        **files,
        zeropoint=zeropoint,
        band=values.get("band"),
        fitted_sky=_number(values, "fittedsky", table.decimal_marks),
        date=_date(values["date"], files["image"]) if "date" in values else None,
    )


def _date(text: str, image: FitsName) -> float | None:
    """Read a date. Lists may have had such a column for their own ends, so a strange one is no error."""
    with contextlib.suppress(InputError):
        if PLAUSIBLE[0] < (mjd := to_mjd("date", text.replace(",", ".")).item()) < PLAUSIBLE[1]:
            return mjd
    _LOG.warning(
        "%s: the list's date %r is ignored. Write an MJD, or a time such as 2026-03-09T03:27:48.",
        *(image.path.name, text),
    )
    return None


def _number(values: dict[str, str], name: str, decimal_marks: str | None = None) -> float | None:
    if name not in values:
        return None
    if (
        math.isfinite(number := text_tables.to_number(name, values[name], decimal_marks))
        or name == "zeropoint"
    ):
        return number
    raise InputError(f"the {name} {values[name]!r} is not a number.")
