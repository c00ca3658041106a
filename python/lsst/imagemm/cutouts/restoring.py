"""`restore_cutout`: the patch engine on a small grid of its own."""

import contextlib
import dataclasses
import logging
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from ..core.operators.kernels import normalize, psf_width
from ..detector import Exposure
from ..engine.budget import MEGABYTE, within_memory
from ..engine.patch import Patch, restore_patch
from ..engine.resources import available_cores, scratch_directory
from ..engine.workers import Workers
from ..errors import InputError, NoUsableInputError, is_io_failure
from ..geometry import Box, Grid, pixel_sides
from ..inputs.datasets import Datasets
from ..inputs.fits_wcs import HeaderWcs, parse_wcs, tangent_plane
from ..inputs.selection import COADD_SETTINGS
from ..limits import check_image_shape
from ..options import SolverOptions
from ..patch_options import SUMMARY_PARTS, InputOptions, PatchOptions
from ..progress import with_progress
from ..registration.tiling import Tiling
from . import finding
from .colour import ColourCutout
from .request import CutoutOptions, checked_bands, checked_options, checked_square
from .result import Cutout

if TYPE_CHECKING:
    from lsst.daf.butler import Butler

__all__ = ["restore_cutout"]

_LOG = logging.getLogger("lsst.imagemm.cutout")
_MOST_CORES = 4
"""A cutout's few tiles keep no more than this many busy."""


@overload
def restore_cutout(
    butler: "Butler",
    ra: Any,
    dec: Any,
    *,
    size: Any,
    band: str,
    collections: str | Sequence[str] | None = None,
    **options: Any,
) -> Cutout: ...


@overload
def restore_cutout(
    butler: "Butler",
    ra: Any,
    dec: Any,
    *,
    size: Any,
    band: list[str] | tuple[str, ...],
    collections: str | Sequence[str] | None = None,
    **options: Any,
) -> ColourCutout: ...


def restore_cutout(
    butler: "Butler",
    ra: Any,
    dec: Any,
    *,
    size: Any,
    band: str | Sequence[str],
    collections: str | Sequence[str] | None = None,
    **options: Any,
) -> Cutout | ColourCutout:
    """Restore a square of sky from all the exposures that a Butler has of it. Nothing is written to it.

    Parameters
    ----------
    butler
        A local or a remote Butler.
    ra, dec
        The centre, in ICRS degrees, as sexagesimal text or as quantities.
    size
        The side, in arcseconds or as a quantity.
    band
        The band's name, such as "i". A list of bands is fitted together, and gives a `ColourCutout`.
    collections
        Where to look. The default is the Butler's own.
    **options
        ``visits``, ``exclude_visits``, ``max_visits``, ``where``, ``dataset_type``, ``pixel_scale``,
        ``star_field``, ``positions``, ``absent`` and ``cores``, and the fields of `ImageMMConfig` that
        :doc:`/cutouts` lists.

    Raises
    ------
    InputError
        If there are no usable data at the position, if the band or a collection is unknown, if the server
        refuses the login, or if an argument cannot be used.
    DivergenceError
        If the iteration leaves the range of finite numbers.
    """
    (ra, dec, size), options = checked_square(ra, dec, size), checked_options(options)
    own, solver, names = CutoutOptions.among(options), SolverOptions.among(options), checked_bands(band)
    with finding.explained_refusals(), contextlib.ExitStack() as opened:
        found = _find_bands(butler, finding.search_path(butler, collections), (ra, dec, size), names, own)
        exposures = {}
        for name, handles in found.items():
            datasets, patch_options = datasets_of(handles, options, own.visits)
            opened.enter_context(datasets)
            if own.max_visits is not None:
                datasets.keep(_sharpest(datasets.exposures, own.max_visits, ra, dec))
            exposures[name] = datasets.exposures
        scale = own.pixel_scale or _pixel_scale([each for band in exposures.values() for each in band])
        side = max(round(size / scale), 1)
        check_image_shape((side * solver.factor,) * 2, "The cutout")
        header = tangent_plane(ra, dec, scale, (side + 1) / 2)
        field = own.star_field / scale * (solver.corrects_frames and solver.fits_points)
        patch = _patch(HeaderWcs(parse_wcs(header)), side, round(field), patch_options, options["positions"])
        patch = dataclasses.replace(patch, absent=options["absent"])
        budget = None if patch_options.memory_budget is None else patch_options.memory_budget * MEGABYTE
        cores, counts = own.cores or min(available_cores(), _MOST_CORES), [*map(len, exposures.values())]
        cores, patch_options = within_memory(
            budget, "memory_budget", cores, patch.tiling, solver, patch_options, counts
        )
        notes: dict[str, Any] = {name: {} for name in exposures}
        results = restore_patch(
            exposures, patch, solver, patch_options, Workers(cores, with_progress), _LOG, notes
        )
    cutouts = {name: Cutout._of(result, patch, header, name, solver) for name, result in results.items()}
    masked = [name for name, cutout in cutouts.items() if np.isinf(cutout.coadd_variance).all()]
    if len(masked) == len(cutouts):
        raise NoUsableInputError(
            f"There are no data at RA {ra:.6f}, Dec {dec:+.6f}: every pixel there is masked."
        )
    for name in masked:
        _LOG.warning("Band %s is left out. Every pixel of the cutout is masked.", name)
        del cutouts[name]
    return (
        cutouts[band]
        if isinstance(band, str)
        else ColourCutout(cutouts, [name for name in names if name not in cutouts])
    )


def _find_bands(
    butler: "Butler",
    path: list[str],
    square: tuple[float, float, float],
    bands: list[str],
    own: CutoutOptions,
) -> dict[str, finding.Found]:
    """Find each band's exposures. Beside others, a band that has none is named and left out."""
    (ra, dec, size), visits, found, failures = square, None if own.visits is None else {*own.visits}, {}, {}
    for band in bands:
        try:
            found[band] = finding.find(
                butler, path, ra, dec, size / 3600, band, own.dataset_type, visits, own.where
            )
        except NoUsableInputError as error:
            failures[band] = error
    if not found:
        raise failures[bands[0]]
    for band, failure in failures.items():
        _LOG.warning("Band %s is left out. %s", band, failure)
    seen = {handle.dataId["visit"] for handles in found.values() for handle in handles.exposures}
    if visits and (absent := visits - seen):
        _LOG.warning(
            "These visits have no data here in band %s: %s.", " or ".join(bands), sorted(map(int, absent))
        )
    return found


def datasets_of(
    found: finding.Found, options: dict[str, Any], named: Collection[int] | None
) -> tuple[Datasets, PatchOptions]:
    """Return some exposures and how to register them, given the caller's options and ``named`` visits."""
    settings = _with_defaults(options, found, set(() if named is None else named))
    patch_options = PatchOptions.among(settings)
    datasets = Datasets(
        InputOptions.among(settings),
        scratch_directory(patch_options.scratch_dir),
        found.exposures,
        visit_summaries=found.visit_summaries,
        sky_corrections=found.sky_corrections,
        as_far_as_given=True,
    )
    return datasets, patch_options


def _with_defaults(options: dict[str, Any], found: finding.Found, named: set[int]) -> dict[str, Any]:
    """Add the options that treat some exposures as their instrument's coadd does.

    The visits that a release lists as bad stay excluded beside the caller's, unless they are ``named``.
    """
    defaults: dict[str, Any] = COADD_SETTINGS.get(found.instrument, {}) | {
        "input_format": found.storage_class,
        "use_visit_summary": SUMMARY_PARTS if found.visit_summaries and not found.is_final else (),
        "apply_sky_correction": bool(found.sky_corrections),
    }
    excluded = {*defaults.get("exclude_visits", ())} - named | {*options.get("exclude_visits", ())}
    return defaults | options | {"exclude_visits": excluded}


def _patch(
    wcs: HeaderWcs, side: int, field: int, options: PatchOptions, points: list[tuple[float, float]]
) -> Patch:
    """Return a cutout within its star field. A small one lies in the middle of nine tiles."""
    inner, tile = Box(0, 0, side, side), options.tile_size
    box = inner.grown(max(field - side, 0) // 2)
    for ra, dec in points:
        if not all(-0.5 <= axis[0] < side - 0.5 for axis in wcs.sky_to_pixel(*np.radians([[ra], [dec]]))):
            raise InputError(f"The point at RA {ra}, Dec {dec} lies outside the cutout.")
    if 3 * (side + options.tile_overlap) <= field:
        tile = min(tile, -(-field // 3))
    tiling = Tiling(box, tile, options.tile_overlap, inner)
    return Patch(
        grid=Grid(wcs, box), tiling=tiling, inner=inner, points=points, keeps_models=True, keeps_samples=True
    )


@contextlib.contextmanager
def _unless_unusable() -> Any:
    """Pass over an exposure that registration will skip, and give the reason for."""
    try:
        yield
    except Exception as error:  # A damaged file fails in whatever way its reader does.
        if is_io_failure(error) or isinstance(error, ImportError | MemoryError):
            raise


def _pixel_scale(exposures: Sequence[Exposure]) -> float:
    """Return the first usable exposure's scale, in arcseconds, to three digits."""
    for exposure in exposures:
        with _unless_unusable(), exposure.open() as detector:
            scale = 3600 * np.degrees(pixel_sides(detector.require()[0], *detector.box.center).mean())
            if scale > 0:
                return float(f"{scale:.3g}")
    # No exposure is usable, so any scale does.
    return 0.2


def _sharpest(exposures: list[Exposure], most: int, ra: float, dec: float) -> set[int]:
    """Return the ``most`` visits whose PSFs are narrowest at a position."""
    widths = dict.fromkeys((exposure.visit for exposure in exposures), np.inf)
    if len(widths) <= most:
        return set(widths)
    for exposure in exposures:
        with _unless_unusable(), exposure.open() as detector:
            (wcs, psf, _), box = detector.require(), detector.box
            x, y = (axis[0] for axis in wcs.sky_to_pixel(*np.radians([[ra], [dec]])))
            if box.x0 <= x < box.x1 - 1 and box.y0 <= y < box.y1 - 1:
                widths[exposure.visit] = psf_width(normalize(psf(x, y))) * pixel_sides(wcs, x, y).mean()
    return set(sorted(widths, key=widths.__getitem__)[:most])
