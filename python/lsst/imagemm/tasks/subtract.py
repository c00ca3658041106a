"""The task that subtracts the latent from one detector image."""

import contextlib
from collections.abc import Sequence
from typing import Any

import astropy.units
import numpy as np

import lsst.pipe.base as pipe_base
from lsst.pipe.base import connectionTypes

from ..detector import Detector, Exposure
from ..engine.subtraction import Subtracted, subtract_exposure, with_sky_positions
from ..engine.workers import Workers
from ..errors import InputError, NoUsableInputError
from ..geometry import Grid
from ..inputs.afw_objects import from_exposure
from ..inputs.environment import have_afw
from ..options import SolverOptions
from ..patch_options import PatchOptions
from .exposures import DETECTOR, PATCH, deferred
from .fields import field
from .templates import template_on

__all__ = ["SubtractImageMMConfig", "SubtractImageMMTask"]


def _output(doc: str, suffix: str, storage_class: str = "ExposureF") -> connectionTypes.Output:
    return connectionTypes.Output(
        doc=doc, name="latentDiff_" + suffix, storageClass=storage_class, dimensions=DETECTOR
    )


class SubtractImageMMConnections(
    pipe_base.PipelineTaskConnections,
    dimensions=(*DETECTOR, "skymap"),
    defaultTemplates={"coaddName": "deep"},
):
    """The inputs and outputs of `SubtractImageMMTask`."""

    science = connectionTypes.Input(
        doc="The detector image.", name="calexp", storageClass="ExposureF", dimensions=DETECTOR
    )
    latents = deferred(
        "The latents of the patches that it overlaps.", "{coaddName}Coadd_latent", "ExposureF", PATCH
    )
    references = deferred(
        "Their plain coadds, for their seeing.", "{coaddName}Coadd_reference", "ExposureF", PATCH
    )
    template_points = deferred("Their points.", "{coaddName}Coadd_latent_points", "ArrowAstropy", PATCH, 0)
    difference = _output(
        "The image less the template, with its own PSF and calibration.", "differenceTempExp"
    )
    matched_template = _output("The template as the image sees it.", "matchedExp")
    points = _output(
        "The fluxes of the template's points in this image, and the new points.", "points", "ArrowAstropy"
    )


class SubtractImageMMConfig(pipe_base.PipelineTaskConfig, pipelineConnections=SubtractImageMMConnections):
    """The configuration of `SubtractImageMMTask`."""

    bad_mask_planes = field("bad_mask_planes")
    tile_size = field("tile_size")
    tile_overlap = field("tile_overlap")
    scratch_dir = field("scratch_dir")
    device = field("device")

    def validate(self) -> None:
        """Refuse settings that cannot work."""
        super().validate()
        SolverOptions.among(self.toDict())
        PatchOptions.among(self.toDict())


class SubtractImageMMTask(pipe_base.PipelineTask):
    """Predict a detector image from the latents under it, and subtract that prediction."""

    ConfigClass = SubtractImageMMConfig
    _DefaultName = "subtractImagemm"
    config: SubtractImageMMConfig

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not have_afw():
            raise InputError(
                "SubtractImageMMTask needs lsst.afw. Without the Science Pipelines, use imagemm subtract."
            )

    def runQuantum(self, butlerQC: Any, inputRefs: Any, outputRefs: Any) -> None:
        """Run on the Butler's datasets."""
        butlerQC.put(self.run(**butlerQC.get(inputRefs), resources=butlerQC.resources), outputRefs)

    def run(  # type: ignore[override]
        self,
        *,
        science: Any,
        latents: Sequence[Any],
        references: Sequence[Any],
        template_points: Sequence[Any] = (),
        resources: pipe_base.ExecutionResources | None = None,
    ) -> pipe_base.Struct:
        """Subtract the template from one image.

        Parameters
        ----------
        science
            An ``ExposureF``.
        latents, references, template_points
            Handles of the patches' results, whose data IDs have the tract and the patch.
        resources
            The cores to use. The default is one.

        Returns
        -------
        result
            ``difference``, ``matched_template``, ``points`` and ``verdict``.
        """
        detector = from_exposure(science)
        grid = Grid(detector.require()[0], detector.box)
        settings = self.config.toDict()
        workers = Workers((resources or pipe_base.ExecutionResources()).num_cores, owns_process=True)
        try:
            sky = template_on(grid, science.filter.bandLabel, latents, references, template_points)
            result = subtract_exposure(
                Exposure(0, 0, lambda: contextlib.nullcontext(detector)),
                grid,
                sky,
                np.zeros((0, 2)),
                SolverOptions.among(settings),
                PatchOptions.among(settings),
                workers,
            )
        except NoUsableInputError as error:
            raise pipe_base.NoWorkFound(str(error)) from None
        verdict = result.difference.verdict
        (self.log.info if verdict.trusted else self.log.warning)("%s", verdict)
        for name, value in (
            result.difference.frame | {"trusted": verdict.trusted, "verdict": str(verdict)}
        ).items():
            self.metadata[name] = value
        difference, matched = _as_exposures(science, detector, result)
        points = with_sky_positions(result.difference, grid, astropy.units.Unit(sky.unit)).points
        return pipe_base.Struct(
            difference=difference, matched_template=matched, points=points, verdict=verdict
        )


def _as_exposures(science: Any, detector: Detector, result: Subtracted) -> tuple[Any, Any]:
    """Return the difference and the template in an image's own units, as the stack's detection wants them."""
    own = result.difference
    to_counts = np.ones(detector.box.shape, np.float32)
    for box, gain in result.to_own_scale:
        to_counts[box.within(detector.box)] = gain
    to_counts /= detector.calibration(detector.box)
    is_unknown = np.isnan(own.model)
    has_data = np.isfinite(own.image)
    matched = science.clone()
    matched.image.array[:] = np.where(is_unknown, 0, own.model * to_counts)
    matched.variance.array[:] = np.where(
        has_data, own.variance * to_counts**2 - science.variance.array, 0
    ).clip(0)
    matched.mask.array[:] = is_unknown * matched.mask.getPlaneBitMask(["NO_DATA", "EDGE"])
    difference = science.clone()
    # Pixels that the fit leaves out keep their interpolated values, as in the stack's own differences.
    difference.image.array[:] = np.where(is_unknown, 0, science.image.array - matched.image.array)
    difference.image.array[has_data] = (own.image * to_counts)[has_data]
    difference.variance.array[has_data] = (own.variance * to_counts**2)[has_data]
    difference.mask.array[:] |= matched.mask.array
    for name in ("INJECTED", "INJECTED_TEMPLATE", "SAT_TEMPLATE"):
        difference.mask.addMaskPlane(name)
    difference.metadata["IMM_OK"] = own.verdict.trusted
    for number, text in enumerate(own.verdict.warnings, 1):
        difference.metadata[f"IMM_WRN{number:X}"] = text
    return difference, matched
