"""The task that restores one patch in one band."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import astropy.units
import numpy as np

import lsst.pex.config as pex_config
import lsst.pipe.base as pipe_base
from lsst.pipe.base import connectionTypes

from ..core.runtime import limit_cores
from ..errors import InputError
from ..inputs import handles, patch_grid
from ..inputs.afw_objects import AfwWcs, from_afw_box
from ..limits import check_image_shape
from ..options import SolverOptions
from ..registration.geometry import Box, Grid
from ..registration.register import RegisteredFrames
from ..registration.tiling import Tiling
from ..verdict import Verdict
from .budget import MEGABYTE, affordable_threads
from .compression import precompressed
from .exposures import PATCH, ExposureConfig, ExposureConnections, ExposureSet, check_environment
from .patch import PatchSolution, TileDivergedError, calibrate_patch, solve_patch
from .point_tables import point_tables
from .products import Product
from .report import Report, visit_table
from .workers import Workers

__all__ = ["ImageMMConfig", "ImageMMTask"]

IMAGES = ("latent", "restored", "reference")
_GRID_CONNECTIONS = {"skyMap": "sky_map", "coadd": "coadd", "ingest": "patch_grid"}


def _image(doc: str, suffix: str) -> connectionTypes.Output:
    return connectionTypes.Output(
        doc=doc, name="{coaddName}Coadd_" + suffix, storageClass="ExposureF", dimensions=PATCH
    )


class ImageMMConnections(ExposureConnections, dimensions=PATCH, defaultTemplates={"coaddName": "deep"}):
    """The inputs and outputs of `ImageMMTask`."""

    sky_map = connectionTypes.Input(
        doc="The sky map.", name="skyMap", storageClass="SkyMap", dimensions=("skymap",)
    )
    coadd = connectionTypes.Input(
        doc="The coadd whose grid to use.",
        name="{coaddName}Coadd",
        storageClass="ExposureF",
        dimensions=PATCH,
        deferLoad=True,
    )
    patch_grid = connectionTypes.Input(
        doc="The grid that `imagemm ingest` made.",
        name=patch_grid.DATASET_TYPE,
        storageClass="StructuredDataDict",
        dimensions=PATCH[:3],
    )
    latent = _image("The sharp, non-negative image.", "latent")
    restored = _image("The latent plus the mean residual, for measurement.", "restored")
    reference = _image("The weighted mean of the same registered inputs.", "reference")
    visit_table = connectionTypes.Output(
        doc="A row for each input: whether it was used, how well it fits, and its corrections.",
        name="{coaddName}Coadd_latent_visits",
        storageClass="ArrowAstropy",
        dimensions=PATCH,
    )
    points = connectionTypes.Output(
        doc="A row for each unresolved source in the patch's inner box.",
        name="{coaddName}Coadd_latent_points",
        storageClass="ArrowAstropy",
        dimensions=PATCH,
    )
    light_curves = connectionTypes.Output(
        doc="A row for each point in each visit.",
        name="{coaddName}Coadd_latent_light_curves",
        storageClass="ArrowAstropy",
        dimensions=PATCH,
    )

    def __init__(self, *, config: Any) -> None:
        super().__init__(config=config)
        for source, name in _GRID_CONNECTIONS.items():
            if source != config.grid_source:
                delattr(self, name)
        for name in IMAGES:
            setattr(self, name, dataclasses.replace(getattr(self, name), storageClass=config.output_format))
        if not config.write_visit_table:
            del self.visit_table
        if not config.solver_options().fits_points:
            del self.points, self.light_curves


def _solver_field(name: str) -> Any:
    (option,) = (field for field in dataclasses.fields(SolverOptions) if field.name == name)
    dtype, doc, choices = (option.metadata[key] for key in ("dtype", "doc", "choices"))
    common = {"doc": doc, "dtype": dtype, "default": option.default, "optional": option.default is None}
    return (
        pex_config.ChoiceField(allowed=dict.fromkeys(choices, ""), **common)
        if choices
        else pex_config.Field(**common)
    )


class ImageMMConfig(ExposureConfig, pipelineConnections=ImageMMConnections):
    """The configuration of `ImageMMTask`."""

    method = _solver_field("method")
    factor = _solver_field("factor")
    sigma = _solver_field("sigma")
    loss = _solver_field("loss")
    delta = _solver_field("delta")
    kappa = _solver_field("kappa")
    start = _solver_field("start")
    max_iter = _solver_field("max_iter")
    tol = _solver_field("tol")
    threshold = _solver_field("threshold")
    reject = _solver_field("reject")
    psf_error = _solver_field("psf_error")
    extend_psfs = _solver_field("extend_psfs")
    fit_corrections = _solver_field("fit_corrections")
    points = _solver_field("points")
    point_ra = pex_config.ListField[float](
        "Right ascensions, in ICRS degrees, of sources known to be points.", default=[]
    )
    point_dec = pex_config.ListField[float]("Their declinations.", default=[])
    grid_source = pex_config.ChoiceField[str](
        "Where the patch's pixel grid comes from.",
        allowed={
            "skyMap": "the sky map; needs afw",
            "coadd": "the patch's coadd",
            "ingest": "imagemm ingest",
        },
        default="skyMap",
        optional=False,
    )
    tile_size = pex_config.RangeField(
        "The largest side of a tile, in patch pixels. Each PSF is constant within a tile.",
        dtype=int,
        default=384,
        min=32,
    )
    tile_overlap = pex_config.RangeField(
        "Patch pixels solved around each tile.", dtype=int, default=24, min=0, max=1024
    )
    memory_budget = pex_config.RangeField(
        "Megabytes that the process may use. Unset: the quantum's memory, if it has a limit.",
        dtype=float,
        default=None,
        optional=True,
        min=0,
    )
    write_visit_table = pex_config.Field[bool]("Write the table of inputs.", default=True)

    def solver_options(self) -> SolverOptions:
        """Return the solver's part of the configuration."""
        return SolverOptions(
            **{field.name: getattr(self, field.name) for field in dataclasses.fields(SolverOptions)}
        )

    def validate(self) -> None:
        """Refuse settings that cannot work together."""
        super().validate()
        options = self.solver_options()
        if len(self.point_ra) != len(self.point_dec):
            raise InputError(
                f"point_ra has {len(self.point_ra)} values, but point_dec has {len(self.point_dec)}."
            )
        for ra, dec in zip(self.point_ra, self.point_dec, strict=True):
            options.require_points("A given point")
            if not (np.isfinite(ra) and abs(dec) <= 90):
                raise InputError(f"The point at RA {ra}, Dec {dec} is not on the sky.")
        if self.grid_source == "ingest" and self.output_format == "ExposureF":
            raise InputError("grid_source='ingest' needs output_format='CellCoadd'.")

    def settings_that_need_afw(self) -> list[str]:
        """Name the settings that only work in the Science Pipelines."""
        return super().settings_that_need_afw() + (
            ["grid_source='skyMap'"] if self.grid_source == "skyMap" else []
        )


class ImageMMTask(pipe_base.PipelineTask):
    """Fit one sharp latent sky to all exposures of a patch, through each one's PSF, variance and mask."""

    ConfigClass = ImageMMConfig
    _DefaultName = "imagemm"
    config: ImageMMConfig

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.config.validate()
        check_environment(self.config)

    def runQuantum(self, butlerQC: Any, inputRefs: Any, outputRefs: Any) -> None:
        """Run on the Butler's datasets."""
        inputs = butlerQC.get(inputRefs)
        result = self.run(data_id=butlerQC.quantum.dataId, resources=butlerQC.resources, **inputs)
        for name, ref in outputRefs:
            output = getattr(result, name)
            is_cell_coadd = name in IMAGES and self.config.output_format == "CellCoadd"
            with precompressed(output) if is_cell_coadd else contextlib.nullcontext():
                butlerQC.put(output, ref)

    def run(  # type: ignore[override]
        self,
        *,
        data_id: Mapping[str, Any],
        sky_map: Any = None,
        coadd: Any = None,
        patch_grid: Mapping[str, Any] | None = None,
        resources: pipe_base.ExecutionResources | None = None,
        **exposures: Any,
    ) -> pipe_base.Struct:
        """Restore a patch.

        Parameters
        ----------
        data_id
            The skymap, tract, patch and band.
        sky_map, coadd, patch_grid
            The one that ``grid_source`` names; the coadd as a handle.
        resources
            The cores and memory to use. The default is one core and no limit.
        **exposures
            Lists for the other input connections, by their names: handles whose data IDs have the visit
            and the detector, and dictionaries for ``selected_visits``.

        Returns
        -------
        result
            ``latent``, ``restored``, ``reference``, ``visit_table``, ``points``, ``light_curves``
            and ``verdict``.
        """
        options, inputs = self.config.solver_options(), ExposureSet(self.config, **exposures)
        grid, inner = self._grid(data_id, sky_map, coadd, patch_grid)
        check_image_shape(grid.box.scaled(options.factor).shape, "The latent")
        tiling = Tiling(grid.box, self.config.tile_size, self.config.tile_overlap)
        workers = self._workers(resources or pipe_base.ExecutionResources(), tiling, len(inputs.records))
        report = Report(self.log, self.metadata)
        with inputs.register(grid, tiling, options, workers) as frames:
            report.lap("register")
            report.inputs(inputs.records, frames)
            limit_cores(workers.count)
            report.lap("start_tensorflow")
            try:
                calibration = calibrate_patch(frames, len(inputs.records), options, workers)
                report.calibration(inputs.records, calibration)
                report.lap("corrections")
                solution = solve_patch(frames, calibration, self._given_points(grid), options, workers)
            except TileDivergedError as error:
                self.metadata.set_dict("failure", error.metadata)
                raise
            report.lap("solve")
        report.convergence(solution)
        verdict = report.verdict(inputs.records, frames, solution, calibration, options)
        visits, dates = np.array([r.visit for r in inputs.records]), np.array([t.mjd for t in inputs.timings])
        points, light_curves = point_tables(
            solution.points, grid, inner, solution.coadd, visits, dates, data_id, frames.unit
        )
        self.metadata["points"], self.metadata["variable_points"] = len(points), int(points["variable"].sum())
        return pipe_base.Struct(
            visit_table=visit_table(inputs, frames, solution, calibration),
            verdict=verdict,
            points=points,
            light_curves=light_curves,
            **self._images(solution, frames, inputs, grid, data_id, verdict),
        )

    def _grid(self, data_id: Mapping[str, Any], sky_map: Any, coadd: Any, stored: Any) -> tuple[Grid, Box]:
        """Return the patch's grid, and the inner box that it shares with no other patch of its tract."""
        source = self.config.grid_source
        if {"skyMap": sky_map, "coadd": coadd, "ingest": stored}[source] is None:
            raise InputError(f"grid_source={source!r} needs the argument {_GRID_CONNECTIONS[source]}.")
        if source == "ingest":
            return patch_grid.from_dict(stored), Box(*stored["inner"])
        if source == "skyMap":
            tract = sky_map[data_id["tract"]]
            patch = tract[data_id["patch"]]
            return Grid(AfwWcs(tract.getWcs()), from_afw_box(patch.getOuterBBox())), from_afw_box(
                patch.getInnerBBox()
            )
        with handles.open_image(coadd, "ExposureF", ("psf", "photoCalib")) as image:
            if image.wcs is None:
                raise InputError("The coadd has no WCS to take the grid from.")
            return Grid(image.wcs, image.box), image.box

    def _given_points(self, grid: Grid) -> np.ndarray:
        if not self.config.point_ra:
            return np.zeros((0, 2))
        return np.column_stack(
            grid.wcs.sky_to_pixel(*np.radians([self.config.point_ra, self.config.point_dec]))
        )

    def _workers(self, resources: pipe_base.ExecutionResources, tiling: Tiling, frames: int) -> Workers:
        budgets = {}
        if self.config.memory_budget is not None:
            budgets["memory_budget"] = self.config.memory_budget * MEGABYTE
        if resources.max_mem is not None:
            budgets["--memory-per-quantum"] = resources.max_mem.to_value(astropy.units.byte)
        setting = min(budgets, key=budgets.__getitem__, default="")
        count = affordable_threads(
            budgets.get(setting), setting, resources.num_cores, tiling, self.config.factor, frames
        )
        self.log.info("Registering %d inputs onto %d tiles, on %d cores.", frames, len(tiling.tiles), count)
        self.metadata["cores"] = count
        if budgets:
            self.metadata["memory_budget"] = float(budgets[setting] / MEGABYTE)
        return Workers(count)

    def _images(
        self,
        solution: PatchSolution,
        frames: RegisteredFrames,
        inputs: ExposureSet,
        grid: Grid,
        data_id: Mapping[str, Any],
        verdict: Verdict,
    ) -> dict[str, Any]:
        options = self.config.solver_options()
        cards = {f"IMM{n:05d}": str(record) for n, record in enumerate(inputs.records, 1)}
        cards |= {f"IMM_WRN{n:x}": text for n, text in enumerate(verdict.warnings, 1)}
        cards |= {"IMM_METH": options.method, "IMM_UNIT": frames.unit}
        latent = Product(
            image=solution.latent,
            variance=solution.variance,
            planes={
                "NO_DATA": np.isinf(solution.variance),
                "SAT": frames.saturated.repeat(options.factor, 0).repeat(options.factor, 1),
                "CLIPPED": solution.rejected,
            },
            grid=grid,
            factor=options.factor,
            psf_sigma=options.width,
            data_id=data_id,
            metadata={"IMM_OK": verdict.trusted}
            | {key.upper(): text.encode("ascii", "replace").decode() for key, text in cards.items()},
        )
        reference = dataclasses.replace(
            latent,
            image=solution.coadd,
            variance=solution.coadd_variance,
            planes={"NO_DATA": np.isinf(solution.coadd_variance), "SAT": frames.saturated},
            factor=1,
            psf_sigma=frames.mean_psf_sigma(),
        )
        products = latent, dataclasses.replace(latent, image=solution.restored), reference
        return {
            name: product.convert(self.config.output_format)
            for name, product in zip(IMAGES, products, strict=True)
        }
