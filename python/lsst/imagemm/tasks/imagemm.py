"""The task that restores one patch in one band."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import astropy.units

import lsst.pex.config as pex_config
import lsst.pipe.base as pipe_base
from lsst.pipe.base import connectionTypes

from ..engine.budget import MEGABYTE, within_memory
from ..engine.patch import Patch, restore_patch
from ..engine.resources import scratch_directory
from ..engine.tiles import TileDivergenceError
from ..engine.workers import Workers
from ..errors import InputError, NoUsableInputError
from ..geometry import Box, Grid
from ..inputs import handles, patch_grid
from ..inputs.afw_objects import AfwWcs, from_afw_box
from ..inputs.compression import precompressed
from ..inputs.datasets import Datasets
from ..named_points import absences
from ..options import SolverOptions
from ..patch_options import PatchOptions
from ..progress import with_progress
from ..registration.tiling import Tiling
from .exposures import LABEL, PATCH, ExposureConfig, ExposureConnections, check_environment
from .fields import CoordinateField, field
from .products import model_table, products, sample_table

__all__ = ["ImageMMConfig", "ImageMMTask"]

IMAGES = ("latent", "restored", "reference", "smooth", "latent_error", "first_half", "second_half")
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
    smooth = _image("The latent without its points.", "latent_smooth")
    latent_error = _image("The standard deviation of the latents that the data allow.", "latent_error")
    first_half = _image("The latent of one half of the visits.", "latent_first_half")
    second_half = _image("The latent of the other half.", "latent_second_half")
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
    models = connectionTypes.Output(
        doc="A row for each input that was used: its image as the fit predicts it, and its corrected PSFs.",
        name="{coaddName}Coadd_latent_models",
        storageClass="ArrowAstropy",
        dimensions=PATCH,
    )
    samples = connectionTypes.Output(
        doc="A row for each of the latents that the data allow.",
        name="{coaddName}Coadd_latent_samples",
        storageClass="ArrowAstropy",
        dimensions=PATCH,
    )

    def __init__(self, *, config: Any) -> None:
        super().__init__(config=config)
        self.coadd = dataclasses.replace(self.coadd, storageClass=config.coadd_format)
        for source, name in _GRID_CONNECTIONS.items():
            if source != config.grid_source:
                delattr(self, name)
        for name in IMAGES:
            setattr(self, name, dataclasses.replace(getattr(self, name), storageClass=config.output_format))
        if not config.halves:
            del self.first_half, self.second_half
        if not config.write_visit_table:
            del self.visit_table
        if not config.solver_options().fits_points:
            del self.points, self.light_curves
        if not (config.write_smooth and config.solver_options().fits_points):
            del self.smooth
        if not config.write_models:
            del self.models
        if not config.samples:
            del self.latent_error
        if not (config.samples and config.write_samples):
            del self.samples


class ImageMMConfig(ExposureConfig, pipelineConnections=ImageMMConnections):
    """The configuration of `ImageMMTask`."""

    method = field("method")
    factor = field("factor")
    sigma = field("sigma")
    loss = field("loss")
    delta = field("delta")
    kappa = field("kappa")
    start = field("start")
    max_iter = field("max_iter")
    tol = field("tol")
    threshold = field("threshold")
    reject = field("reject")
    psf_error = field("psf_error")
    extend_psfs = field("extend_psfs")
    fit_corrections = field("fit_corrections")
    points = field("points")
    samples = field("samples")
    device = field("device")
    point_ra = CoordinateField("ra", "Right ascensions, in ICRS degrees or sexagesimal, of known points.")
    point_dec = CoordinateField("dec", "Their declinations.")
    point_absent = pex_config.ListField[str](
        "When they are not there, as ranges of MJDs or dates such as '..60045,60400..': one text for all "
        "points, or one for each.",
        default=[],
    )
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
    apply_aperture_corrections = field("apply_aperture_corrections")
    halves = field("halves")
    tile_size = field("tile_size")
    tile_overlap = field("tile_overlap")
    memory_budget = field("memory_budget")
    scratch_budget = field("scratch_budget")
    write_visit_table = pex_config.Field[bool]("Write the table of inputs.", default=True)
    write_smooth = pex_config.Field[bool]("Write the latent without its points.", default=True)
    write_models = pex_config.Field[bool](
        "Write each input as the fit predicts it. That takes as much space as the inputs.", default=False
    )
    write_samples = pex_config.Field[bool](
        "Write the samples, beside their standard deviation. Each takes as much space as the latent.",
        default=False,
    )

    def solver_options(self) -> SolverOptions:
        """Return the solver's part of the configuration."""
        return SolverOptions.among(self.toDict())

    def validate(self) -> None:
        """Refuse settings that cannot work together."""
        super().validate()
        options = self.solver_options()
        if len(self.point_ra) != len(self.point_dec):
            raise InputError(
                f"point_ra has {len(self.point_ra)} values, but point_dec has {len(self.point_dec)}."
            )
        options.check_points(list(zip(self.point_ra, self.point_dec, strict=True)))
        absences(list(self.point_absent), len(self.point_ra))
        if self.grid_source == "ingest" and self.output_format == "ExposureF":
            raise InputError("grid_source='ingest' needs output_format='CellCoadd'.")

    def settings_that_need_afw(self) -> list[str]:
        """Name the settings that only work in the Science Pipelines."""
        return super().settings_that_need_afw() + (
            ["grid_source='skyMap'"] if self.grid_source == "skyMap" else []
        )

    def settings_that_need_images(self) -> list[str]:
        """Name the settings that only work with lsst.images."""
        return super().settings_that_need_images() + (
            ["grid_source='ingest'"] if self.grid_source == "ingest" else []
        )


class TileDivergedError(pipe_base.AlgorithmError):
    """The solver diverged on a tile."""

    def __init__(self, box: Box, iteration: int) -> None:
        super().__init__(box, iteration)
        self.box, self.iteration = box, iteration

    def __str__(self) -> str:
        return f"The solver diverged at iteration {self.iteration} on the tile {self.box}."

    @property
    def metadata(self) -> dict[str, Any]:
        """The tile's box and the iteration."""
        return {**self.box._asdict(), "iteration": self.iteration}


class ImageMMTask(pipe_base.PipelineTask):
    """Fit one sharp latent sky to all exposures of a patch, through each one's PSF, variance and mask."""

    ConfigClass = ImageMMConfig
    _DefaultName = LABEL
    config: ImageMMConfig
    _stores_results = False
    """Whether results go straight to the Butler. Nobody can edit them then, so they share one variance."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.config.validate()
        check_environment(self.config)

    def runQuantum(self, butlerQC: Any, inputRefs: Any, outputRefs: Any) -> None:
        """Run on the Butler's datasets."""
        result = self._run_to_store(butlerQC, inputRefs)
        for name, ref in self._in_storing_order(outputRefs):
            self._store(butlerQC, result, name, ref)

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
            ``latent``, ``restored``, ``reference``, ``smooth``, ``visit_table``, ``points``,
            ``light_curves`` and ``verdict``; with ``halves``, also ``first_half`` and ``second_half``; with
            ``samples``, also ``latent_error``, and ``samples`` if ``write_samples`` is set; and with
            ``write_models``, also ``models``.
        """
        band, grid = str(data_id["band"]), self._grid(data_id, sky_map, coadd, patch_grid)
        results = self._restore({band: exposures}, data_id, grid, resources, {band: self.metadata})
        return results[band]

    def _restore(
        self,
        bands: Mapping[str, Mapping[str, Any]],
        data_id: Mapping[str, Any],
        grid: tuple[Grid, Box],
        resources: pipe_base.ExecutionResources | None,
        notes: Mapping[str, Any],
    ) -> dict[str, pipe_base.Struct]:
        """Restore some bands together, given each one's input connections."""
        config, solver = self.config, self.config.solver_options()
        patch = Patch(
            grid=grid[0],
            tiling=Tiling(grid[0].box, config.tile_size, config.tile_overlap),
            inner=grid[1],
            points=list(zip(config.point_ra, config.point_dec, strict=True)),
            absent=absences(list(config.point_absent), len(config.point_ra)),
            first_id=(int(data_id["tract"]) << 44 | int(data_id["patch"]) << 24) + 1,
            keeps_models=config.write_models,
            keeps_samples=config.write_samples,
        )
        try:
            with contextlib.ExitStack() as opened:
                reading = config.input_options(), scratch_directory(config.scratch_dir)
                exposures = {
                    band: opened.enter_context(Datasets(*reading, **own)).exposures
                    for band, own in bands.items()
                }
                counts = [*map(len, exposures.values())]
                workers, options = self._workers(
                    resources or pipe_base.ExecutionResources(), patch.tiling, counts
                )
                results = restore_patch(exposures, patch, solver, options, workers, self.log, notes)
        except NoUsableInputError as error:
            raise pipe_base.NoWorkFound(str(error)) from None
        except TileDivergenceError as error:
            failure = TileDivergedError(error.box, error.iteration)
            self.metadata.set_dict("failure", failure.metadata)
            raise failure from error
        return {
            band: pipe_base.Struct(
                visit_table=result.visits,
                verdict=result.verdict,
                points=result.points,
                light_curves=result.light_curves,
                **({"models": model_table(result)} if config.write_models else {}),
                **(
                    {"samples": sample_table(result, patch, solver.factor)}
                    if len(result.images.samples)
                    else {}
                ),
                **{
                    name: product.convert(config.output_format)
                    for name, product in products(
                        result, patch, solver, data_id, band, self._stores_results
                    ).items()
                },
            )
            for band, result in results.items()
        }

    def _run_to_store(self, butlerQC: Any, inputRefs: Any) -> pipe_base.Struct:
        inputs = butlerQC.get(inputRefs)
        self._stores_results = True
        try:
            return self.run(data_id=butlerQC.quantum.dataId, resources=butlerQC.resources, **inputs)
        finally:
            self._stores_results = False

    @staticmethod
    def _in_storing_order(outputRefs: Any) -> list[tuple[str, Any]]:
        """Put the images on the latent's grid last. Writing one takes the memory that the others give up."""
        return sorted(outputRefs, key=lambda output: output[0] in IMAGES and output[0] != "reference")

    def _store(self, butlerQC: Any, result: pipe_base.Struct, name: str, ref: Any) -> None:
        output, is_cell_coadd = (
            getattr(result, name),
            name in IMAGES and self.config.output_format == "CellCoadd",
        )
        with precompressed(output) if is_cell_coadd else contextlib.nullcontext():
            butlerQC.put(output, ref)
        delattr(result, name)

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
        return handles.read_grid(coadd, self.config.coadd_format)

    def _workers(
        self, resources: pipe_base.ExecutionResources, tiling: Tiling, bands: list[int]
    ) -> tuple[Workers, PatchOptions]:
        budgets = {}
        if self.config.memory_budget is not None:
            budgets["memory_budget"] = self.config.memory_budget * MEGABYTE
        if resources.max_mem is not None:
            budgets["--memory-per-quantum"] = resources.max_mem.to_value(astropy.units.byte)
        setting = min(budgets, key=budgets.__getitem__, default="")
        count, options = within_memory(
            budgets.get(setting),
            setting,
            resources.num_cores,
            tiling,
            self.config.solver_options(),
            self.config.patch_options(),
            bands,
            self.config.write_models,
            self.config.write_samples,
        )
        self.metadata["cores"] = count
        if budgets:
            self.metadata["memory_budget"] = float(budgets[setting] / MEGABYTE)
        return Workers(count, with_progress, owns_process=True), options
