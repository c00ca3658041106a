"""Timing and printing."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from lsst.imagemm.simulation.observing import Exposures, observe
from lsst.imagemm.simulation.scene import Scene


def timed[T](
    function: Callable[..., T], *arguments: Any, repeats: int = 1, **options: Any
) -> tuple[float, T]:
    """Return the median of some calls' seconds, and the last one's result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function(*arguments, **options)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print aligned columns."""
    cells = [
        [f"{cell:.4g}" if isinstance(cell, float | np.floating) else str(cell) for cell in row]
        for row in (header, *rows)
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print(f"\n{title}")
    for row in cells:
        print(
            "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)), flush=True
        )


def simulate(size: int, seed: int = 1, visits: int = 33) -> tuple[Scene, Exposures]:
    """Return a random field and its registered visits."""
    rng = np.random.default_rng(seed)
    scene = Scene.random(size, rng)
    return scene, observe(scene, size, visits, rng)
