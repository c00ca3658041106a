"""The manual's tables. They are printed, and written into the folder that ``IMAGEMM_MANUAL`` names."""

import fcntl
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

MARK = ".. A benchmark writes this table: "


def _cell(value: Any, spec: str) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isnan(value):
        return "none"
    return format(value, spec if spec.startswith("+") else f"z{spec}").replace("-", "\N{MINUS SIGN}")


def as_text(header: Sequence[Any], rows: Iterable[Sequence[Any]], formats: str | Sequence[str]) -> str:
    """Return a table in reStructuredText. ``formats`` is one for all, or one for each later column."""
    specs = ["g", *([formats] * (len(header) - 1) if isinstance(formats, str) else formats)]
    cells = [[*map(str, header)], *([_cell(*pair) for pair in zip(row, specs, strict=True)] for row in rows)]
    widths = [max(2, *map(len, column)) for column in zip(*cells, strict=True)]
    rule = " ".join("=" * width for width in widths)
    first, *others = (" ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
    return "\n".join([rule, first, rule, *others, rule, ""])


def publish(
    name: str, header: Sequence[Any], rows: Iterable[Sequence[Any]], formats: str | Sequence[str] = ".2f"
) -> None:
    """Print a table, and put it in place of the one that the manual marks with its name."""
    print(f"\n{name}\n{(table := as_text(header, rows, formats))}", flush=True)
    if not (manual := os.environ.get("IMAGEMM_MANUAL")):
        return
    old = re.compile(rf"({re.escape(MARK + name)}\n\n)(?:=.*\n(?:.+\n)+)?")
    for page in Path(manual).glob("*.rst"):
        # Several benchmarks may run at once.
        with page.open("r+", encoding="utf-8") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            text, count = old.subn(lambda match: match[1] + table, file.read())
            if count:
                file.seek(0)
                file.write(text)
                file.truncate()
                return
    raise LookupError(f"No page in {manual} has the table {name!r}.")
