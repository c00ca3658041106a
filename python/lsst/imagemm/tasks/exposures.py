"""The inputs that both tasks share: which exposures there are, and how each is calibrated."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import lsst.pex.config as pex_config
import lsst.pipe.base as pipe_base
from lsst.daf.butler import DataCoordinate
from lsst.pipe.base import connectionTypes

from ..errors import InputError, is_io_failure
from ..inputs import handles, mask_planes, timing
from ..inputs.afw_objects import have_afw
from ..limits import check_frame_count
from ..options import SolverOptions
from ..registration.detector import Detector, Timing
from ..registration.geometry import Grid
from ..registration.register import RegisteredFrames
from ..registration.steps import Steps
from ..registration.tiling import Tiling
from .workers import Workers, with_progress

PATCH = ("skymap", "tract", "patch", "band")
_VISIT = ("instrument", "visit")
_DETECTOR = (*_VISIT, "detector")
_SUMMARY_PARTS = {"psf": "psf", "wcs": "wcs", "photoCalib": "to_njy"}


def _deferred(doc: str, name: str, storage_class: str, dimensions: Sequence[str], minimum: int = 1) -> Any:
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

    exposures = _deferred("Detector images that overlap the patch.", "calexp", "ExposureF", _DETECTOR)
    warps = _deferred(
        "Direct warps, in place of detector images.",
        "{coaddName}Coadd_directWarp",
        "ExposureF",
        (*_VISIT, *PATCH[:3]),
    )
    visit_summaries = _deferred(
        "Final PSFs, WCSs and calibrations.", "finalVisitSummary", "ExposureCatalog", _VISIT, 0
    )
    sky_corrections = _deferred("Backgrounds to subtract, in counts.", "skyCorr", "Background", _DETECTOR, 0)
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
        if not config.use_visit_summary:
            del self.visit_summaries
        if not config.apply_sky_correction:
            del self.sky_corrections
        if not config.select_visits:
            del self.selected_visits


class ExposureConfig(pipe_base.PipelineTaskConfig, pipelineConnections=ExposureConnections):
    """How exposures are read and registered, and in which form results are stored."""

    input_format = pex_config.ChoiceField[str](
        "What the exposures are.",
        allowed={
            "ExposureF": "afw detector images, read from their files where there is no afw",
            "VisitImage": "lsst.images detector images",
            "warp": "direct warps; needs afw",
        },
        default="ExposureF",
        optional=False,
    )
    output_format = pex_config.ChoiceField[str](
        "The storage class of ImageMM's images.",
        allowed={"ExposureF": "needs afw", "CellCoadd": "lsst.images' coadd"},
        default="ExposureF",
        optional=False,
    )
    use_visit_summary = pex_config.ListField[str](
        "What to take from the visit summary rather than the exposure: any of psf, wcs, photoCalib.",
        default=[],
        itemCheck=_SUMMARY_PARTS.__contains__,
    )
    apply_sky_correction = pex_config.Field[bool]("Subtract skyCorr. Needs afw.", default=False)
    select_visits = pex_config.Field[bool]("Use only the visits selected for the coadd.", default=False)
    use_valid_polygon = pex_config.Field[bool](
        "Leave out pixels beyond a detector's valid polygon.", default=True
    )
    bad_mask_planes = pex_config.ListField[str](
        "Mask planes whose pixels are left out, in afw's or lsst.images' spelling.",
        default=mask_planes.DEFAULT_BAD,
    )
    lanczos_order = pex_config.RangeField(
        "Order of the registration's kernel.", dtype=int, default=3, min=2, max=8
    )
    scratch_dir = pex_config.Field[str](
        "Where to keep the registered exposures while running. Unset: TMPDIR.", default=None, optional=True
    )

    def validate(self) -> None:
        """Refuse settings that cannot work together, or in this environment."""
        super().validate()
        mask_planes.check_spelling(self.bad_mask_planes)
        if self.input_format == "warp" and (self.use_visit_summary or self.apply_sky_correction):
            raise InputError(
                "Warps are calibrated already: unset use_visit_summary and apply_sky_correction."
            )

    def settings_that_need_afw(self) -> list[str]:
        """Name the settings that only work in the Science Pipelines."""
        needs = {
            "input_format='warp'": self.input_format == "warp",
            "output_format='ExposureF'": self.output_format == "ExposureF",
            "apply_sky_correction=True": self.apply_sky_correction,
        }
        return [setting for setting, needed in needs.items() if needed]


def check_environment(config: ExposureConfig) -> None:
    """Refuse settings that need afw where there is none."""
    if (settings := config.settings_that_need_afw()) and not have_afw():
        raise InputError(
            f"{' and '.join(settings)}: lsst.afw is needed and cannot be imported. Set up the Science "
            "Pipelines, or use pipelines/native.yaml or pipelines/without_stack.yaml."
        )


@dataclasses.dataclass
class InputRecord:
    """What became of one input."""

    visit: int
    detector: int
    """-1 for a warp."""

    used: bool = False
    reason: str = ""

    @property
    def name(self) -> str:
        """Its visit and detector, in words."""
        return f"visit {self.visit}" + (f" detector {self.detector}" if self.detector >= 0 else "")

    @property
    def is_routine(self) -> bool:
        """Whether it was skipped for a reason that is no fault of its own."""
        return "not selected" in self.reason or "not overlap" in self.reason

    def __str__(self) -> str:
        return f"{self.name}: {'used' if self.used else 'skipped'}. {self.reason}".strip()


class ExposureSet:
    """A quantum's exposures, each matched with its calibrations by data ID."""

    def __init__(
        self,
        config: ExposureConfig,
        exposures: Iterable[Any] = (),
        warps: Iterable[Any] = (),
        visit_summaries: Iterable[Any] = (),
        sky_corrections: Iterable[Any] = (),
        selected_visits: Iterable[Mapping[int, Any]] = (),
    ) -> None:
        self._config = config
        self._handles = sorted([*exposures, *warps], key=_key)
        check_frame_count(len(self._handles))
        self._summaries = {_key(handle)[:2]: handle for handle in visit_summaries}
        self._skies = {_key(handle): handle for handle in sky_corrections}
        self._selected = {
            int(visit) for visits in selected_visits for visit, chosen in visits.items() if chosen
        }
        self._summary_reader = handles.SummaryReader()
        self.records = [InputRecord(*_key(handle)[1:]) for handle in self._handles]
        self.timings = [_timing(handle) for handle in self._handles]

    @contextlib.contextmanager
    def register(
        self, grid: Grid, tiling: Tiling, options: SolverOptions, workers: Workers
    ) -> Iterator[RegisteredFrames]:
        """Register every usable exposure, numbered as in `records`, for the duration of the context."""
        config = self._config
        bad_planes = [mask_planes.TO_AFW.get(name, name) for name in config.bad_mask_planes]
        with contextlib.ExitStack() as opened:
            # The files have no names, so not even a killed job leaves them behind.
            files = [
                opened.enter_context(tempfile.TemporaryFile(dir=config.scratch_dir))
                for _ in range(workers.count)
            ]
            frames = RegisteredFrames(grid, tiling, files, bad_planes, config.lanczos_order, options)
            numbers = with_progress(range(len(self.records)), len(self.records), "Registering")
            workers.interleave(self._steps(frames, number) for number in numbers)
            if frames.planes_seen:
                mask_planes.check_spelling(bad_planes, frames.planes_seen)
            for number, frame in frames.frames.items():
                record = self.records[number]
                record.used = frame.tiles > 0
                record.reason = frame.note if record.used else "Its usable pixels do not overlap the patch."
            yield frames
            # Freeing gigabytes of cached pages takes seconds.
            list(workers.map(lambda file: file.close(), files))

    def _steps(self, frames: RegisteredFrames, number: int) -> Steps[None]:
        record = self.records[number]
        try:
            with self._open(self._handles[number]) as detector:
                resample = yield from frames.prepare(number, detector)
        except (ImportError, MemoryError):
            raise
        except Exception as error:  # A damaged file fails in whatever way its reader does.
            message = " ".join(str(error).split())
            if is_io_failure(error):
                # Skipping it would make an output that looks finished, when a retry may well succeed.
                raise OSError(f"Reading {record.name} failed: {message}") from error
            record.reason = message if isinstance(error, InputError) else f"It cannot be read: {message}"
        else:
            del detector  # Its pixels may be large.
            yield resample

    @contextlib.contextmanager
    def _open(self, handle: Any) -> Iterator[Detector]:
        config, key = self._config, _key(handle)
        if config.select_visits and key[1] not in self._selected:
            raise InputError("Its visit was not selected for the coadd.")
        storage_class = "VisitImage" if config.input_format == "VisitImage" else "ExposureF"
        replaced = {"psf", "wcs"} & set(config.use_visit_summary)
        with handles.open_image(handle, storage_class, replaced) as detector:
            if config.use_visit_summary:
                detector = self._apply_summary(detector, key)
            if config.apply_sky_correction:
                if key not in self._skies:
                    raise InputError("It has no sky correction.")
                detector = handles.subtract_sky(detector, self._skies[key].get().getImage().array)
            yield detector if config.use_valid_polygon else dataclasses.replace(detector, polygon=None)

    def _apply_summary(self, detector: Detector, key: tuple[str, int, int]) -> Detector:
        if key[:2] not in self._summaries:
            raise InputError("It has no visit summary.")
        # The summary's calibration is for counts, and must not be applied a second time.
        wanted = set(self._config.use_visit_summary) - ({"photoCalib"} if detector.is_calibrated else set())
        row = self._summary_reader.row(self._summaries[key[:2]], key[2], _SUMMARY_PARTS.keys() - wanted)
        parts = {_SUMMARY_PARTS[name]: getattr(row, _SUMMARY_PARTS[name]) for name in wanted}
        if missing := sorted(name for name in wanted if parts[_SUMMARY_PARTS[name]] is None):
            raise InputError(f"The visit summary has no {' and no '.join(missing)} for it.")
        if detector.polygon is None:
            parts["polygon"] = row.polygon
        return dataclasses.replace(detector, **parts)


def _timing(handle: Any) -> Timing:
    """Read a visit's date from the Butler's record of it."""
    if not (isinstance(handle.dataId, DataCoordinate) and handle.dataId.hasRecords()):
        return Timing()
    visit: Any = handle.dataId.records["visit"]
    begin, end = (None, None) if visit.timespan is None else (visit.timespan.begin, visit.timespan.end)
    return timing.from_span(begin, end, visit.exposure_time)


def _key(handle: Any) -> tuple[str, int, int]:
    return (
        handle.dataId.get("instrument", ""),
        int(handle.dataId["visit"]),
        int(handle.dataId.get("detector", -1)),
    )
