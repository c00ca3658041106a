"""Subtracting a template from one detector image, tile by tile."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import astropy.table
import numpy as np
import threadpoolctl

from ..core import collector
from ..core.model.calibration import SCALE, Calibration
from ..core.model.fixed_scene import FixedScene
from ..core.model.points import CHANGE, Points
from ..core.runtime import refuse_forked
from ..detector import Exposure
from ..difference import Difference, frame_row
from ..errors import InputError, NoUsableInputError
from ..geometry import Box, Grid
from ..options import SolverOptions
from ..patch_options import PatchOptions
from ..registration.tiling import Tiling
from ..template import judge_subtraction
from ..units import NJY
from .exposures import Registration, batches
from .point_tables import TilePoints, once_each
from .workers import Workers

_CALIBRATING_TILES = 9
"""Three by three can show how the PSF and the astrometry vary over a detector."""


class Sky(Protocol):
    """A template on some grid."""

    @property
    def unit(self) -> str:
        """Of its fluxes."""

    @property
    def warnings(self) -> Sequence[str]:
        """What speaks against it."""

    def coverage(self, box: Box) -> float:
        """Return about what share of a box it has data for."""

    def scene(self, box: Box) -> FixedScene:
        """Return it within a box."""


class AlignedSky(NamedTuple):
    """A template on its own grid, whose first pixel is 0, 0."""

    whole: FixedScene
    unit: str
    warnings: Sequence[str]

    def coverage(self, box: Box) -> float:
        """Return the share of a box that it has data for."""
        own = Box(0, 0, *self.whole.variance.shape[::-1])
        return float(np.isfinite(self.whole.variance[box.clipped(own).within(own)]).sum() / box.area)

    def scene(self, box: Box) -> FixedScene:
        """Return it within a box."""
        return self.whole.part((box.x0, box.y0), box.shape)


class Subtracted(NamedTuple):
    """The results for one detector image, on a grid."""

    difference: Difference
    """Its points are those that the image has data for, in the grid's pixels."""

    calibration: Calibration
    to_own_scale: list[tuple[Box, float]]
    """For each tile, the factor from the template's fluxes to the image's calibrated pixels."""


def subtract_exposure(
    exposure: Exposure,
    grid: Grid,
    sky: Sky,
    positions: np.ndarray,
    solver: SolverOptions,
    options: PatchOptions,
    workers: Workers,
    known: Calibration | None = None,
) -> Subtracted:
    """Register a detector image on a grid, and subtract a template.

    Fluxes are also measured at ``positions``, which are rows of x and y. With a ``known`` calibration, only
    the tiles that have such a position are worked on.

    Raises
    ------
    NoUsableInputError
        If the image does not overlap the template.
    InputError
        If it cannot be used.
    """
    refuse_forked()
    tiling = Tiling(grid.box, options.tile_size, options.tile_overlap)
    named = Points.named(positions, np.zeros((len(positions), 1), bool))
    with contextlib.ExitStack() as opened:
        opened.enter_context(collector.paused())
        opened.enter_context(threadpoolctl.threadpool_limits(1))
        registration = opened.enter_context(Registration([exposure], grid, tiling, solver, options, workers))
        coverage = _coverage(registration, sky)
        workers.start_tensorflow(solver.device)
        calibration = known or _calibrated(registration, sky, coverage, solver, workers)
        tiles = [n for n in coverage if known is None or len(_named_in(named, tiling.tiles[n].solved))]
        # The result is made from at least one tile.
        tiles = tiles or [*coverage][:1]
        return _joined(registration, sky, tiles, named, calibration, solver, workers)


def _named_in(named: Points, box: Box) -> Points:
    return named.within((box.x0, box.y0), box.shape, np.zeros(1, int))


def _coverage(registration: Registration, sky: Sky) -> dict[int, float]:
    """Return the tiles in which both the image and the template have data, with about their share."""
    (record,) = registration.records
    if not (record.used or record.is_routine):
        raise InputError(record.reason)
    if not record.used and "overlap" not in record.reason:
        raise NoUsableInputError(record.reason)
    frames = registration.frames
    shares = {n: frames.share(n, 0) for n in range(len(frames.tiling.tiles))}
    shares = {n: share and share * sky.coverage(frames.tiling.tiles[n].own) for n, share in shares.items()}
    if not any(shares.values()):
        raise NoUsableInputError(
            "It lies off the template: no usable pixel of it is where the template has data."
        )
    return {tile: share for tile, share in shares.items() if share}


def _calibrated(
    registration: Registration, sky: Sky, coverage: dict[int, float], solver: SolverOptions, workers: Workers
) -> Calibration:
    from ..core.fit.fixed import calibrate_frame

    frames = registration.frames
    best = max(coverage, key=coverage.__getitem__)
    candidates = [tile for tile, share in coverage.items() if share > coverage[best] / 4]
    area = (_CALIBRATING_TILES - 1) * frames.tiling.tiles[0].own.area
    tiles = registration.fitting(frames.spread_tiles([best], area, candidates))
    registration.hold(tiles)
    scenes = [sky.scene(frames.tiling.tiles[tile].solved) for tile in tiles]
    has_zero_points = frames.unit == sky.unit == NJY
    return calibrate_frame([*map(frames.piece, tiles)], scenes, solver, workers.map, has_zero_points)


def _joined(
    registration: Registration,
    sky: Sky,
    tiles: list[int],
    named: Points,
    calibration: Calibration,
    solver: SolverOptions,
    workers: Workers,
) -> Subtracted:
    from ..core.fit.subtraction import Subtraction, subtract

    frames = registration.frames
    tiling = frames.tiling
    planes = {name: np.full(tiling.patch.shape, np.nan, np.float32) for name in ("image", "model")}
    planes["variance"] = np.full(tiling.patch.shape, np.inf, np.float32)
    tallies, points, psfs, gains = [], [], {}, []

    def work(job: tuple[int, FixedScene]) -> Subtraction:
        return subtract(frames.piece(job[0], named), calibration, job[1], solver)

    for batch in batches([registration], tiles):
        # A scene may need a WCS, which only this thread can evaluate.
        results = workers.map(work, ((tile, sky.scene(tiling.tiles[tile].solved)) for tile in batch))
        for tile, result in zip(batch, workers.progress(results, len(batch), "Subtracting"), strict=True):
            own, solved = tiling.tiles[tile]
            for name, plane in planes.items():
                plane[own.within(tiling.patch)] = getattr(result, name)[own.within(solved)]
            table = result.points[np.isfinite(result.points["flux_err"])]
            table["x"] += solved.x0
            table["y"] += solved.y0
            points.append(TilePoints(own, table, np.zeros(0), np.zeros(0)))
            tallies.append(result.tally)
            psfs[np.hypot(*np.subtract(own.center, tiling.patch.center))] = result.psf
            (correction,) = frames.aperture_corrections(tile, np.zeros(1, int))
            gains.append((own, (1 + calibration.corrections[0, SCALE]) / correction))
    frame = frames.frames[0]
    inherited = [*sky.warnings, *(f"In the visit, {doubt}" for doubt in frame.doubts)]
    rows = np.array([points[n].table[row] for n, row in once_each(points)], CHANGE)
    difference = Difference(
        **planes,
        psf=psfs[min(psfs)],
        points=astropy.table.Table(rows),
        frame=frame_row(tallies, calibration, frame.variance_scale),
        verdict=judge_subtraction(tallies, calibration, inherited, frames.unit == sky.unit == NJY),
        mjd=registration.exposures[0].timing.mjd,
    )
    return Subtracted(difference, calibration, gains)


def with_sky_positions(difference: Difference, grid: Grid, unit: Any, wcs: Any = None) -> Difference:
    """Return a difference whose points have ``ra`` and ``dec``, and whose fluxes have a unit."""
    table = difference.points.copy()
    x, y = np.array(table["x"]), np.array(table["y"])
    ra, dec = np.degrees(grid.wcs.pixel_to_sky(x, y)) if len(table) else np.zeros((2, 0))
    table.add_columns([ra % 360, dec], [0, 0], ["ra", "dec"])
    for names, own in ((("ra", "dec"), "deg"), (("x", "y"), "pix"), (("flux", "flux_err", "change"), unit)):
        for name in names:
            table[name].unit = own
    return dataclasses.replace(difference, points=table, unit=unit, wcs=wcs)


def places_on(grid: Grid, positions: Sequence[tuple[float, float]]) -> np.ndarray:
    """Return rows of x and y for some RAs and Decs in degrees. Refuse one that is off the grid."""
    if not positions:
        return np.zeros((0, 2))
    places = np.column_stack(grid.wcs.sky_to_pixel(*np.radians(positions).T))
    for (ra, dec), place in zip(positions, places, strict=True):
        if not ((grid.box[:2] <= place + 0.5).all() and (place + 0.5 < grid.box[2:]).all()):
            raise InputError(f"The point at RA {ra}, Dec {dec} lies off the template.")
    return places
