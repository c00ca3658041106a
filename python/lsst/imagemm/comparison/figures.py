"""Pictures of the images, with one stretch, and plots of their measures."""

from collections.abc import Mapping, Sequence
from typing import Any

import astropy.table
import matplotlib
import numpy as np
from matplotlib.figure import Figure, FigureBase

from .halves import UNKNOWN, overlay

_PANEL_PIXELS = 600
CURVE_INCHES = 2.6
MOST_CURVES = 6
COLORMAP = matplotlib.colormaps["magma"].with_extremes(bad=UNKNOWN)
OVERLAY = "both halves: white where they agree"
_SUREST = 6
SIGNIFICANCE = f"latent over its error, 0 to {_SUREST}"
SIGNIFICANCE_COLORMAP = matplotlib.colormaps["viridis"].resampled(_SUREST)
"""It has one colour for each whole number."""


class Stretch:
    """An asinh mapping of surface brightness onto 0 to 1, set by the coadd and shared by all images."""

    def __init__(self, coadd: np.ndarray, variance: np.ndarray) -> None:
        known = np.isfinite(variance)
        self.noise = float(np.sqrt(np.median(variance[known]))) if known.any() else 1.0
        self.top = max(3 * float(np.percentile(coadd, 99.95)), 50 * self.noise)

    def __call__(self, image: np.ndarray, factor: int) -> np.ndarray:
        """Map an image whose pixels are ``factor`` times finer than the coadd's."""
        low, high = np.arcsinh(-1.0), np.arcsinh(self.top / (2 * self.noise))
        return ((np.arcsinh(image * (factor**2 / (2 * self.noise))) - low) / (high - low)).clip(0, 1)


def significance(latent: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Map the latent over its error onto 0 to 1."""
    return np.divide(latent, _SUREST * error, out=np.zeros_like(latent), where=error > 0).clip(0, 1)


def shrunk(image: np.ndarray) -> np.ndarray:
    """Average blocks of an image that has far more pixels than a panel can show."""
    step = max(1, min(max(image.shape) // _PANEL_PIXELS, *image.shape))
    rows, columns = (side // step for side in image.shape)
    return image[: rows * step, : columns * step].reshape(rows, step, columns, step).mean(axis=1).mean(axis=2)


def side_by_side(
    images: Mapping[str, np.ndarray],
    variance: np.ndarray,
    halves: Sequence[np.ndarray] | None = None,
    inches: float = 5,
    points: astropy.table.Table | None = None,
    curves: Mapping[str, astropy.table.Table] | None = None,
    error: np.ndarray | None = None,
) -> Figure:
    """Show images next to the one named "coadd", whose variance is given.

    Then come the one named "latent" over its ``error``, and below them the halves and the light curves.
    """
    stretch, (height, width) = Stretch(images["coadd"], variance), variance.shape
    named = {**images, **dict(zip(("first half", "second half"), halves or (), strict=False))}
    panels = {name: stretch(shrunk(image), len(image) // height) for name, image in named.items()}
    if halves:
        panels[OVERLAY] = overlay(panels["first half"], panels["second half"])
    names = [[*images], [name for name in panels if name not in images]]
    if error is not None:
        panels[SIGNIFICANCE] = significance(shrunk(images["latent"]), shrunk(error))
        names[0].append(SIGNIFICANCE)
    rows = 2 if halves else 1
    size = inches * len(names[0]), rows * (inches * np.clip(height / width, 0.3, 2) + 0.4)
    figure, top = with_light_curves(size, points, curves or {})
    for row, line in enumerate(names):
        for column, name in enumerate(line):
            axes = top.add_subplot(rows, len(names[0]), row * len(names[0]) + column + 1)
            colormap = SIGNIFICANCE_COLORMAP if name == SIGNIFICANCE else COLORMAP
            axes.imshow(panels[name], colormap, vmin=0, vmax=1, origin="lower")
            axes.set(title=name, xticks=[], yticks=[])
    return figure


def result_picture(
    result: Any, variance: np.ndarray, points: astropy.table.Table, curves: Mapping[str, astropy.table.Table]
) -> Figure:
    """Show a `Restoration` or a `Cutout`, given its coadd's variance and its one band's light curves."""
    images = {name: getattr(result, name) for name in ("coadd", "latent", "restored")}
    shown = notable(points, next(iter(curves.values())), MOST_CURVES)
    return side_by_side(images, variance, result.halves, 3.6, shown, curves, result.latent_error)


def photometry(catalog: astropy.table.Table) -> Figure:
    """Plot each image's magnitudes less the coadd's, against the coadd's."""
    figure = Figure((11, 4), layout="constrained")
    clean = catalog[~catalog["flagged"]]
    for axes, name in zip(figure.subplots(1, 2, sharey=True), ("latent", "restored"), strict=True):
        axes.axhline(0, color="0.6", linewidth=1)
        for label, rows in (("other sources", clean[~clean["is_star"]]), ("stars", clean[clean["is_star"]])):
            axes.scatter(rows["coadd_mag"], rows[f"{name}_mag"] - rows["coadd_mag"], s=12, label=label)
        axes.set(
            xlabel="coadd (AB mag)", ylabel=f"{name} \N{MINUS SIGN} coadd (mag)", ylim=(-0.6, 0.6), title=name
        )
    axes.legend(loc="upper left")
    return figure


def notable(points: astropy.table.Table, curves: astropy.table.Table, most: int) -> astropy.table.Table:
    """Return the named points and then the clearest variables, at most so many in all."""
    # Tables from before there was such a column name no points.
    is_named = np.array(points["named"]) if "named" in points.colnames else np.zeros(len(points), bool)
    chosen = np.flatnonzero(is_named | points["variable"])
    own = (curves[curves["id"] == number] for number in points["id"][chosen])
    chi2 = [
        np.nansum(((curve["flux"].data - flux) / curve["flux_err"].data) ** 2)
        for curve, flux in zip(own, points["flux"][chosen], strict=True)
    ]
    return points[chosen[np.lexsort((np.negative(chi2), ~is_named[chosen]))[:most]]]


def light_curves(
    points: astropy.table.Table, bands: Mapping[str, astropy.table.Table], figure: FigureBase | None = None
) -> Any:
    """Plot some points' fluxes in each band against the date, or else in the visits' order."""
    rows = -(-len(points) // 3)
    figure = figure or Figure((11, CURVE_INCHES * rows), layout="constrained")
    for number, point in enumerate(points, 1):
        axes = figure.add_subplot(rows, 3 if rows > 1 else max(len(points), 2), number)
        curves = {band: table[table["id"] == point["id"]] for band, table in bands.items()}
        dated = all(
            "mjd" in curve.colnames and np.isfinite(np.ma.filled(curve["mjd"], np.nan)).all()
            for curve in curves.values()
        )
        for band, curve in curves.items():
            dates = curve["mjd"] if dated else np.arange(len(curve))
            axes.errorbar(dates, curve["flux"], curve["flux_err"], fmt=".", label=band)
        unit = curve["flux"].unit
        axes.set(xlabel="MJD" if dated else "visit", ylabel="flux" if unit is None else f"flux ({unit})")
        axes.set_title(f"{point['id']}: x {point['x']:.1f}, y {point['y']:.1f}", size="medium")
        axes.locator_params("x", nbins=4)
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.grid(alpha=0.3)
        if len(bands) > 1 and number == 1:
            axes.legend()
    return figure


def with_light_curves(
    size: tuple[float, float], points: astropy.table.Table | None, bands: Mapping[str, astropy.table.Table]
) -> tuple[Figure, FigureBase]:
    """Return a figure with some points' curves at its foot, and the part above them, of a size in inches."""
    below = 0 if points is None else CURVE_INCHES * -(-len(points) // 3)
    figure = Figure((size[0], size[1] + below), layout="constrained")
    if not below:
        return figure, figure
    top, foot = figure.subfigures(2, 1, False, height_ratios=(size[1], below)).flat
    light_curves(points, bands, foot)
    return figure, top


def psf_residual(residual: np.ndarray) -> Figure:
    """Show a stack of stars' residuals, given over their peak."""
    figure, reach = Figure((5, 4), layout="constrained"), len(residual) / 2
    axes, limit = figure.subplots(), max(100 * np.abs(residual).max(), 0.1)
    shown = axes.imshow(
        100 * residual,
        "RdBu_r",
        vmin=-limit,
        vmax=limit,
        origin="lower",
        extent=(-reach, reach, -reach, reach),
    )
    axes.set(xlabel="x (pixels)", ylabel="y (pixels)")
    figure.colorbar(shown, label="star \N{MINUS SIGN} model (% of the peak)")
    return figure


def convergence(objective: Sequence[float], iterations: Sequence[int]) -> Figure:
    """Plot the objective's fall, and the iterations that tiles took."""
    figure = Figure((11, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    excess = np.array(objective[:-1]) - objective[-1]
    left.plot(np.flatnonzero(excess > 0), np.log10(excess[excess > 0]), marker="o")
    left.set(xlabel="iteration", ylabel="log10(objective \N{MINUS SIGN} its last value)")
    right.bar(*np.unique(iterations, return_counts=True))
    right.set(xlabel="iterations", ylabel="tiles", xlim=(0, max(iterations) + 2))
    for axis in (left.xaxis, right.xaxis, right.yaxis):
        axis.get_major_locator().set_params(integer=True)
    return figure
