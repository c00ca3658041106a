"""The latents of the patches under a detector, as one template on its pixels. This needs afw."""

from collections.abc import Sequence
from typing import Any

import astropy.table
import numpy as np

from ..errors import InputError, NoUsableInputError
from ..geometry import Box, Grid
from ..inputs.afw_objects import AfwWcs, from_afw_box, to_afw_box
from ..registration.mosaic import Latent, Mosaic
from ..template import inherited_warnings
from ..units import NJY
from ..verdict import Verdict

_MARGIN = 100
"""In the detector's pixels. Tiles reach beyond it, and so does light through the PSF."""

_COLUMNS = [("tract", int), ("ra", float), ("dec", float), ("flux", float), ("variable", bool)]


def template_on(
    grid: Grid, band: str, latents: Sequence[Any], references: Sequence[Any], points: Sequence[Any]
) -> Mosaic:
    """Return the template for a detector in some band, given handles of the patches' results.

    Raises
    ------
    NoUsableInputError
        If no latent overlaps the detector.
    InputError
        If the latents are in another band, or differ in their pixels or their PSF.
    """
    tracts: dict[int, list[Any]] = {}
    for handle in sorted(latents, key=lambda handle: (handle.dataId["tract"], handle.dataId["patch"])):
        if (part := _part_under(grid, handle)) is not None:
            tracts.setdefault(handle.dataId["tract"], []).append(part)
    if not (parts := [part for own in tracts.values() for part in own]):
        raise NoUsableInputError("It lies off the template: no latent overlaps it.")
    if others := {part.filter.bandLabel for part in parts} - {band}:
        raise InputError(f"It is in band {band}, but the template is in {', '.join(sorted(others))}.")
    kinds = {(part.metadata["IMM_FACT"], part.metadata["IMM_SIGM"]) for part in parts}
    if len(kinds) > 1:
        raise InputError(
            f"The latents under it were restored with different factors or sigmas: {sorted(kinds)}."
        )
    ((factor, sigma),) = kinds
    # The latents of earlier releases do not record their seeing, and their coadds do.
    seeing = np.median([handle.get(component="metadata")["IMM_SIGM"] for handle in references])
    doubts = [part.metadata[key] for part in parts for key in part.metadata if key.startswith("IMM_WRN")]
    return Mosaic(
        [*map(_joined, tracts.values())],
        _points(points),
        sigma,
        float(seeing * factor),
        grid,
        parts[0].metadata.get("IMM_UNIT", NJY),
        inherited_warnings(Verdict(tuple(dict.fromkeys(doubts)))),
    )


def _part_under(grid: Grid, handle: Any) -> Any:
    """Read the part of a patch's latent that a detector needs, if it has one."""
    wcs = AfwWcs(handle.get(component="wcs"))
    places = np.array(wcs.sky_to_pixel(*grid.wcs.pixel_to_sky(*grid.box.grown(_MARGIN).outline())))
    if not np.isfinite(places).all():
        return None
    needed = Box(
        *np.floor(places.min(axis=1)).astype(int).tolist(), *np.ceil(places.max(axis=1)).astype(int).tolist()
    )
    part = needed.clipped(from_afw_box(handle.get(component="bbox")))
    return handle.get(parameters={"bbox": to_afw_box(part)}) if part.area else None


def _joined(parts: Sequence[Any]) -> Latent:
    """Join the patches of one tract, which share their grid."""
    boxes = np.array([from_afw_box(part.getBBox()) for part in parts])
    whole = Box(*boxes[:, :2].min(axis=0).tolist(), *boxes[:, 2:].max(axis=0).tolist())
    image = np.zeros(whole.shape, np.float32)
    variance = np.full(whole.shape, np.inf, np.float32)
    for part in parts:
        own = from_afw_box(part.getBBox()).within(whole)
        is_open = np.isinf(variance[own])
        image[own][is_open] = part.image.array[is_open]
        variance[own][is_open] = np.nan_to_num(part.variance.array[is_open], nan=np.inf, posinf=np.inf)
    return Latent(Grid(AfwWcs(parts[0].wcs), whole), image, variance)


def _points(handles: Sequence[Any]) -> astropy.table.Table:
    rows = [np.zeros(0, _COLUMNS)]
    for handle in handles:
        table = handle.get()
        rows.append(np.zeros(len(table), _COLUMNS))
        rows[-1]["tract"] = handle.dataId["tract"]
        for name, _ in _COLUMNS[1:]:
            rows[-1][name] = np.ma.filled(table[name], 0)
    return astropy.table.Table(np.concatenate(rows))
