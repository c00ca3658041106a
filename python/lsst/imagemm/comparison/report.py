"""The comparison as one HTML page that needs no other file and no network."""

import base64
import html
import importlib.resources
import io
import math
import string
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import astropy.table
import matplotlib.image
import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure

from ..geometry import Box
from ..inputs.handles import PatchImage
from . import figures
from .halves import agreement, overlay
from .measures import Images

WINDOW = 1000
_MOST_CURVES = 12
_ALIKE = 0.5
_BESIDE_A_HOLE = 4
"""In the coadd's pixels, which is about the seeing."""

_MEASURES = {
    "star_radius": "Half-light radius of stars (pixels)",
    "sky_sigma": "Sky sigma (nJy)",
    "sharpness": "Fourier sharpness",
    "psnr_coadd": "PSNR against the coadd (dB)",
    "ssim_coadd": "SSIM against the coadd",
    "psnr_exposures": "PSNR against the exposures (dB)",
    "ssim_exposures": "SSIM against the exposures",
}


def _tag(png: io.BytesIO, name: str) -> str:
    return f'<img alt="{name}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'


def _picture(name: str, values: np.ndarray, colormap: Any = figures.COLORMAP) -> str:
    png = io.BytesIO()
    matplotlib.image.imsave(png, values, vmin=0, vmax=1, cmap=colormap, origin="lower", format="png")
    return f"<figure><figcaption>{name}</figcaption>{_tag(png, name)}</figure>"


def _plot(name: str, figure: Figure) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=110)
    return _tag(png, name)


def _cell(column: str, value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return ""
    return f"{value:.6f}" if column == "mjd" else f"{value:.4g}"


def _table(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    def line(tag: str, cells: Iterable[Any]) -> str:
        texts = map(_cell, header, cells)
        return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"

    lines = line("th", header) + "".join(line("td", row) for row in rows)
    return f'<div class="wide"><table>{lines}</table></div>'


def _verdict(task: Mapping[str, Any]) -> str:
    if "verdict" not in task:
        return '<div id="verdict" class="warned"><p>The run\'s verdict was not recorded.</p></div>'
    heading, *warnings = map(html.escape, task["verdict"].splitlines())
    items = "".join(f"<li>{warning.removeprefix('- ')}</li>" for warning in warnings)
    kind, listed = (' class="warned"', f"<ul>{items}</ul>") if warnings else ("", "")
    return f'<div id="verdict"{kind}><p><strong>{heading}</strong></p>{listed}</div>'


def _variables(points: astropy.table.Table | None, curves: astropy.table.Table | None) -> str:
    if points is None or curves is None or not len(points):
        return ""
    text = f"{np.count_nonzero(points['variable'])} of {len(points)} points vary."
    if not len(shown := figures.notable(points, curves, _MOST_CURVES)):
        return f"<p>{text}</p>"
    text += f" These are the named points and the clearest variables, up to {_MOST_CURVES} in all."
    return f"<p>{text}</p>" + _plot("Light curves", figures.light_curves(shown, {"": curves}))


def _halves(halves: Sequence[PatchImage], window: Box, stretch: figures.Stretch) -> str:
    if not halves:
        return ""
    factor = halves[0].factor
    part = window.scaled(factor).within(halves[0].grid.box)
    first, second = (np.where(np.isinf(half.variance[part]), np.nan, half.image[part]) for half in halves)
    ratio, light = agreement(first, second, halves[0].variance[part]), first + second
    # A source whose core one half lacks is drawn from its wings, and is no test of the other half.
    ratio[scipy.ndimage.binary_dilation(np.isnan(light), iterations=_BESIDE_A_HOLE * factor)] = np.nan
    share = light[ratio > _ALIKE].sum() / max(light[ratio >= 0].sum(), 1e-30)
    shown = stretch(first, factor), stretch(second, factor)
    return (
        f"<p>Each half of the visits was fitted alone. {share:.0%} of their light is in pixels where they "
        f"agree within a factor of {1 / _ALIKE:g}. Orange or blue is in one half only: noise, a flaw or a "
        "change. Green has no data, and light beside it is not counted.</p>"
        '<div class="pictures">'
        + "".join(map(_picture, ("first half", "second half", figures.OVERLAY), (*shown, overlay(*shown))))
        + "</div>"
    )


def _errors(latent: PatchImage, error: PatchImage | None, part: tuple[slice, slice]) -> str:
    if error is None:
        return ""
    shown = figures.significance(latent.image[part], error.image[part])
    return (
        "<p>The error of a pixel is its scatter over other latents that the data allow. A source is far "
        "surer than any one of its pixels, since they trade light with each other.</p>"
        f'<div id="significance">{_picture(figures.SIGNIFICANCE, shown, figures.SIGNIFICANCE_COLORMAP)}</div>'
    )


def _psf_residual(task: Mapping[str, Any]) -> str:
    if "psf_residual" not in task:
        return ""
    residual = np.reshape(task["psf_residual"], (math.isqrt(len(task["psf_residual"])), -1))
    return (
        "<p>One star in five was left out of the PSFs' correction. This is their mean residual. Whatever it "
        "shows beyond its noise may appear beside any bright source; the largest such feature has "
        f"{task['psf_mismatch']:.2%} of a star's peak.</p>"
    ) + _plot("Residual of the held-out stars", figures.psf_residual(residual))


def _photometry(metrics: Mapping[str, Any], catalog: astropy.table.Table) -> str:
    if not len(catalog):
        return ""
    return (
        f"<p>{metrics['sources']} sources, of which {metrics['stars']} are bright stars, measured in the "
        "same apertures on each image. Take fluxes from the restored image.</p>"
    ) + _plot("Magnitude differences", figures.photometry(catalog))


def _convergence(task: Mapping[str, Any]) -> str:
    if not task:
        return ""
    return _plot("Convergence", figures.convergence(task["objective"], task["tile_iterations"]))


def render(
    title: str,
    images: Images,
    halves: Sequence[PatchImage],
    metrics: Mapping[str, Any],
    catalog: astropy.table.Table,
    task: Mapping[str, Any],
    visits: astropy.table.Table | None,
    points: astropy.table.Table | None,
    light_curves: astropy.table.Table | None,
    colour: Figure | None = None,
    error: PatchImage | None = None,
) -> str:
    """Return the page. ``task`` is the run's metadata. Of a large patch, the pictures show the middle."""
    box = images["coadd"].grid.box
    window, stretch = box.middle(WINDOW), figures.Stretch(*images["coadd"][:2])
    parts = {name: window.scaled(image.factor).within(image.grid.box) for name, image in images.items()}
    restored, part = images["restored"], parts["restored"]
    residual = (
        (restored.image[part] - images["latent"].image[part])
        * restored.factor
        / np.sqrt(restored.variance[part])
    )
    residual_picture = _picture(
        "restored &minus; latent, from &minus;5 (blue) to +5 (red) sigma", residual / 10 + 0.5, "RdBu_r"
    )
    measures = ([text, *(metrics[name].get(key, "") for name in images)] for key, text in _MEASURES.items())
    sections = {
        "Errors": _errors(images["latent"], error, parts["latent"]),
        "Colour": "" if colour is None else _plot("The bands in colour", colour),
        "The PSFs' remaining error": _psf_residual(task),
        "Two halves": _halves(halves, window, stretch),
        "Measures": _table(["", *images], measures),
        "Photometry": _photometry(metrics, catalog),
        "Named and variable points": _variables(points, light_curves),
        "Residuals": f'<div id="residual">{residual_picture}</div>',
        "Convergence": _convergence(task),
        "Inputs": "" if visits is None else _table(visits.colnames, visits.iterrows()),
    }
    page = importlib.resources.files(__package__).joinpath("report.html").read_text("utf-8")
    return string.Template(page).substitute(
        title=html.escape(title),
        verdict=_verdict(task),
        baseline="the standard coadd"
        if metrics["baseline"] == "coadd"
        else "the weighted mean of the same inputs",
        window="the whole patch"
        if window == box
        else f"the central {window.shape[1]} x {window.shape[0]} pixels",
        pictures="".join(
            _picture(name, stretch(image.image[parts[name]], image.factor)) for name, image in images.items()
        ),
        sections="\n".join(f"<h2>{name}</h2>\n{body}" for name, body in sections.items() if body),
    )
