"""Pictures of visits, templates and their differences."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from .figures import COLORMAP, Stretch, shrunk
from .halves import UNKNOWN

_SIGMAS = 5
_INCHES = 3.6
_SIGNED = matplotlib.colormaps["RdBu_r"].with_extremes(bad=UNKNOWN)
_TITLES = "visit", "template, as the visit sees it", f"difference, \N{PLUS-MINUS SIGN}{_SIGMAS} sigma"


class Panels(NamedTuple):
    """One difference, ready to be shown and small enough to keep."""

    images: list[np.ndarray]
    """The visit, the model and the difference, each from 0 to 1."""

    shape: tuple[int, int]
    new: np.ndarray
    """Rows of x and y."""

    @classmethod
    def of(cls, difference: Any) -> Self:
        """Stretch a `Difference`."""
        image, model = difference.image, difference.model
        stretch = Stretch(np.nan_to_num(model), difference.variance)
        sky = np.nanmedian(model)
        scores = shrunk(image / np.sqrt(difference.variance))
        # The mean of a block has less noise than a pixel.
        scores *= len(image) // len(scores)
        images = [
            stretch(shrunk(image + model - sky), 1),
            stretch(shrunk(model - sky), 1),
            (1 + scores / _SIGMAS) / 2,
        ]
        new = difference.points[difference.points["new"]]
        return cls(images, image.shape, np.column_stack([new["x"], new["y"]]))


def picture(rows: Mapping[str, Panels]) -> Figure:
    """Show a row for each of some differences, by their names."""
    height, width = next(iter(rows.values())).shape
    size = 3 * _INCHES, len(rows) * _INCHES * np.clip(height / width, 0.3, 2) + 0.4
    figure = Figure(size, layout="constrained")
    grid = figure.subplots(len(rows), 3, squeeze=False)
    for line, (name, panels) in zip(grid, rows.items(), strict=True):
        extent = -0.5, panels.shape[1] - 0.5, -0.5, panels.shape[0] - 0.5
        for axes, image, colormap in zip(line, panels.images, (COLORMAP, COLORMAP, _SIGNED), strict=True):
            axes.imshow(image, colormap, vmin=0, vmax=1, origin="lower", extent=extent)
            axes.set(xticks=[], yticks=[])
        line[0].set_ylabel(name, parse_math=False)
        line[2].scatter(*panels.new.T, 400, facecolors="none", edgecolors="black")
    for axes, title in zip(grid[0], _TITLES, strict=True):
        axes.set_title(title)
    return figure
