"""The inputs that both tasks share: the exposures, and their calibrations."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import lsst.pex.config as pex_config
import lsst.pipe.base as pipe_base
from lsst.daf.butler import MissingDatasetTypeError
from lsst.pipe.base import connectionTypes

from ..errors import InputError
from ..inputs.environment import have_afw, require_images
from ..patch_options import InputOptions, PatchOptions
from .fields import field

PATCH = ("skymap", "tract", "patch", "band")
_VISIT = ("instrument", "visit")
DETECTOR = (*_VISIT, "detector")


LABEL, BANDS_LABEL = "imagemm", "imagemmBands"
"""The restoring tasks' labels differ, since each names a dataset type for metadata of its own dimensions."""


def band_notes(band: str) -> str:
    """Return the key under which the metadata of a run on several bands has one band's."""
    return "band_" + band.replace(".", "_")


def latest_label(butler: Any) -> str:
    """Return the label of the restoring task whose run comes first in a Butler's collections."""
    for run in butler.collections.query(butler.collections.defaults, flatten_chains=True):
        for label in (LABEL, BANDS_LABEL):
            with contextlib.suppress(MissingDatasetTypeError):
                if butler.find_dataset(f"{label}_config", collections=run):
                    return label
    return LABEL


def notes_of(metadata: Any, label: str, band: str) -> dict[str, Any]:
    """Return what the stored metadata of either restoring task says of a band."""
    notes = metadata[label].to_dict()
    return notes.get(band_notes(band), notes)


def deferred(doc: str, name: str, storage_class: str, dimensions: Sequence[str], minimum: int = 1) -> Any:
    """Return an input connection of several handles."""
    return connectionTypes.Input(
        doc=doc,
        name=name,
        storageClass=storage_class,
        dimensions=dimensions,
        multiple=True,
        deferLoad=True,
        minimum=minimum,
        deferGraphConstraint=minimum == 0,
    )


class ExposureConnections(
    pipe_base.PipelineTaskConnections, dimensions=PATCH, defaultTemplates={"coaddName": "deep"}
):
    """The exposures of a patch, and their calibrations."""

    exposures = deferred("Detector images that overlap the patch.", "calexp", "ExposureF", DETECTOR)
    warps = deferred(
        "Direct warps, in place of detector images.",
        "{coaddName}Coadd_directWarp",
        "ExposureF",
        (*_VISIT, *PATCH[:3]),
    )
    visit_summaries = deferred(
        "Final PSFs, WCSs and calibrations.", "finalVisitSummary", "ExposureCatalog", _VISIT, 0
    )
    sky_corrections = deferred("Backgrounds to subtract, in counts.", "skyCorr", "Background", DETECTOR, 0)
    selected_visits = connectionTypes.Input(
        doc="The visits chosen for the coadd.",
        name="{coaddName}CoaddVisits",
        storageClass="StructuredDataDict",
        dimensions=("instrument", *PATCH),
        multiple=True,
    )

    def __init__(self, *, config: Any) -> None:
        super().__init__(config=config)
        if config.input_format == "warp":
            del self.exposures
        else:
            del self.warps
            self.exposures = dataclasses.replace(self.exposures, storageClass=config.input_format)
        # A VisitImage carries its own statistics, but not its visit's.
        lacks_statistics = config.visit_limits or (
            config.detector_limits and config.input_format == "ExposureF"
        )
        if not (config.use_visit_summary or lacks_statistics):
            del self.visit_summaries
        if not config.apply_sky_correction:
            del self.sky_corrections
        if not config.select_visits:
            del self.selected_visits


class ExposureConfig(pipe_base.PipelineTaskConfig, pipelineConnections=ExposureConnections):
    """How exposures are read and registered, and in which form results are stored."""

    input_format = field("input_format")
    output_format = pex_config.ChoiceField[str](
        "The storage class of ImageMM's images.",
        allowed={"ExposureF": "needs afw", "CellCoadd": "lsst.images' coadd"},
        default="ExposureF",
        optional=False,
    )
    coadd_format = pex_config.ChoiceField[str](
        "The storage class of the standard coadd.",
        allowed={"ExposureF": "afw's", "CellCoadd": "lsst.images', as in DP2"},
        default="ExposureF",
        optional=False,
    )
    use_visit_summary = field("use_visit_summary")
    apply_sky_correction = field("apply_sky_correction")
    select_visits = field("select_visits")
    exclude_visits = field("exclude_visits")
    visit_limits = field("visit_limits")
    exclude_detectors = field("exclude_detectors")
    detector_limits = field("detector_limits")
    use_valid_polygon = field("use_valid_polygon")
    bad_mask_planes = field("bad_mask_planes")
    lanczos_order = field("lanczos_order")
    scratch_dir = field("scratch_dir")

    def input_options(self) -> InputOptions:
        """Return the part of the configuration that says how exposures are read."""
        return InputOptions.among(self.toDict())

    def patch_options(self) -> PatchOptions:
        """Return the part that says how they are registered."""
        return PatchOptions.among(self.toDict())

    def validate(self) -> None:
        """Refuse settings that cannot work together."""
        super().validate()
        self.input_options()
        self.patch_options()

    def settings_that_need_afw(self) -> list[str]:
        """Name the settings that only work in the Science Pipelines."""
        needs = {
            "input_format='warp'": self.input_format == "warp",
            "output_format='ExposureF'": self.output_format == "ExposureF",
        }
        return [setting for setting, needed in needs.items() if needed]

    def settings_that_need_images(self) -> list[str]:
        """Name the settings that only work with lsst.images."""
        formats = {name: getattr(self, name) for name in ("input_format", "output_format", "coadd_format")}
        return [f"{name}={kind!r}" for name, kind in formats.items() if kind in ("VisitImage", "CellCoadd")]


def check_environment(config: ExposureConfig) -> None:
    """Refuse settings that need afw or lsst.images where that cannot be imported."""
    if settings := config.settings_that_need_images():
        require_images(" with ".join(settings))
    if (settings := config.settings_that_need_afw()) and not have_afw():
        raise InputError(
            f"{' and '.join(settings)}: lsst.afw is needed and cannot be imported. Set up the Science "
            "Pipelines, or use pipelines/native.yaml or pipelines/without_stack.yaml."
        )
