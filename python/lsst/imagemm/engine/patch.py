"""Restoring one patch: registration, calibration, the tiles' fits and the verdict."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import astropy.table
import numpy as np
import threadpoolctl

from ..core import collector
from ..core.heap import release_freed_memory
from ..core.model.points import Points
from ..core.runtime import refuse_forked
from ..detector import Exposure
from ..errors import NoUsableInputError
from ..geometry import Box, Grid
from ..limits import check_image_shape
from ..models import PatchModel
from ..named_points import Spans, is_absent
from ..options import SolverOptions
from ..patch_options import PatchOptions
from ..registration.register import Frame
from ..registration.tiling import Tiling
from ..verdict import Verdict
from .exposures import InputRecord, Registration
from .point_tables import point_tables
from .report import Report, visit_table
from .tiles import Band, PatchSolution, calibrate_patch, solve_patch
from .workers import Workers


@dataclasses.dataclass(frozen=True, kw_only=True)
class Patch:
    """What is to be restored."""

    grid: Grid
    tiling: Tiling
    inner: Box
    """The box whose points are listed."""

    points: Sequence[tuple[float, float]] = ()
    """The right ascension and declination, in degrees, of sources that are known to be points."""

    absent: Sequence[Spans] = ()
    """For each of those, if for any, the dates when it is not there."""

    first_id: int = 1
    """The ID of the first point."""

    keeps_models: bool = False
    """Whether the result can predict its inputs, which takes memory for each."""

    keeps_samples: bool = False
    """Whether it has the samples themselves, beside their standard deviation."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class RestoredPatch:
    """The results for a patch."""

    images: PatchSolution
    saturated: np.ndarray
    coadd_sigma: float
    """The width of the Gaussian that has the noise-equivalent area of the frames' mean PSF."""

    unit: str
    verdict: Verdict
    records: list[InputRecord]
    used: list[tuple[Exposure, Frame]]
    visits: astropy.table.Table
    points: astropy.table.Table
    light_curves: astropy.table.Table
    model: PatchModel
    """It has no tiles unless the patch keeps them."""


def restore_patch(
    exposures: Mapping[str, Sequence[Exposure]],
    patch: Patch,
    solver: SolverOptions,
    options: PatchOptions,
    workers: Workers,
    log: Any,
    notes: Mapping[str, Any],
) -> dict[str, RestoredPatch]:
    """Restore a patch in some bands together. One without a usable exposure is named, and left out.

    Figures about each band's run go into its mapping in ``notes`` as they become known.

    Raises
    ------
    NoUsableInputError
        If every exposure is skipped.
    TileDivergenceError
        If the solver diverges.
    """
    refuse_forked()
    latent_box = patch.grid.box.scaled(solver.factor)
    check_image_shape(latent_box.shape, "The latent")
    if solver.device.startswith("gpu"):
        # A missing GPU is better found before minutes of registration.
        workers.start_tensorflow(solver.device, latent_box.area)
    count, is_joint = sum(map(len, exposures.values())), len(exposures) > 1
    log.info(
        "Registering %d inputs onto %d tiles, on %d cores.", count, len(patch.tiling.tiles), workers.count
    )
    with contextlib.ExitStack() as opened:
        opened.enter_context(collector.paused())
        # The workers have the cores. Beside them, OpenMP's threads can slow a product a hundredfold.
        opened.enter_context(threadpoolctl.threadpool_limits(1))
        registrations = {
            name: Registration(
                own, patch.grid, patch.tiling, solver, options, workers, len(own) / max(count, 1)
            )
            for name, own in exposures.items()
        }
        reports, bands = {}, {}
        for name, registration in registrations.items():
            report = Report(log, notes[name], f"Band {name}: " * is_joint)
            opened.enter_context(registration)
            report.lap("register")
            try:
                report.inputs(registration.records, registration.frames)
                reports[name] = report
            except NoUsableInputError as error:
                if not is_joint:
                    raise
                log.warning("Band %s is left out. %s", name, error)
        if not reports:
            raise NoUsableInputError(f"None of the bands {', '.join(exposures)} has a usable input.")
        for name, report in reports.items():
            report.start()
            report.device(workers.start_tensorflow(solver.device, latent_box.area))
            report.lap("start_tensorflow")
            bands[name] = _calibrated(registrations[name], patch, solver, options, workers, report)
        if len(bands) > 1:
            from ..core.fit.band_offsets import align_bands

            align_bands([band.calibration for band in bands.values()])
        for report in reports.values():
            report.start()
        solutions = dict(
            zip(
                bands,
                solve_patch([*bands.values()], solver, workers, patch.keeps_models, patch.keeps_samples),
                strict=True,
            )
        )
        for name, report in reports.items():
            report.lap("solve")
            report.scratch(registrations[name])
    release_freed_memory()
    # Every band must give a point on the patch's border to the same side.
    coadd = functools.reduce(np.add, (solution.coadd for solution in solutions.values()))
    for name in [name for name, solution in solutions.items() if not solution.histories]:
        log.warning("Band %s is left out. No input has usable pixels there.", name)
        del solutions[name]
    return {
        name: _result(bands[name], solution, coadd, patch, solver, reports[name])
        for name, solution in solutions.items()
    }


def _calibrated(
    registration: Registration,
    patch: Patch,
    solver: SolverOptions,
    options: PatchOptions,
    workers: Workers,
    report: Report,
) -> Band:
    dates, named = (
        np.array([each.timing.mjd for each in registration.exposures]),
        Points.none(len(registration.exposures)),
    )
    if patch.points:
        positions = np.column_stack(patch.grid.wcs.sky_to_pixel(*np.radians(patch.points).T))
        named = Points.named(positions, is_absent(patch.absent or [[]] * len(positions), dates))
    calibration = calibrate_patch(registration, named, solver, workers)
    report.calibration(registration.records, calibration, registration.frames.unit)
    report.lap("corrections")
    halves = report.halves(registration.records, registration.frames) if options.halves else None
    return Band(registration, calibration, named, halves)


def _result(
    band: Band,
    solution: PatchSolution,
    coadd: np.ndarray,
    patch: Patch,
    solver: SolverOptions,
    report: Report,
) -> RestoredPatch:
    registration = band.registration
    frames, records, exposures = registration.frames, registration.records, registration.exposures
    report.convergence(solution)
    verdict = report.verdict(records, frames, solution, band.calibration, solver, patch.inner)
    table = visit_table(registration, solution, band.calibration)
    visits, dates = np.array(table["visit"]), np.array(table["mjd"])
    points, light_curves = point_tables(
        solution.points, patch.grid, patch.inner, coadd, visits, dates, patch.first_id, frames.unit
    )
    report.metadata["points"], report.metadata["variable_points"] = len(points), int(points["variable"].sum())
    report.copied_dates(table)
    if len(points):
        report.dates(table, patch.absent)
    return RestoredPatch(
        images=solution,
        saturated=frames.saturated,
        coadd_sigma=frames.mean_psf_sigma(),
        unit=frames.unit,
        verdict=verdict,
        records=records,
        used=[(exposures[n], frames.frames[n]) for n, record in enumerate(records) if record.used],
        visits=table,
        points=points,
        light_curves=light_curves,
        model=PatchModel(patch.tiling, patch.inner, len(records), solution.models),
    )
