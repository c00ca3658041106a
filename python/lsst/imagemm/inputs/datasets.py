"""The Butler's exposures, each matched with its calibrations by data ID."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from lsst.daf.butler import DataCoordinate

from ..detector import Detector, Exposure, Timing
from ..errors import InputError, NotSelectedError
from ..patch_options import SUMMARY_PARTS, InputOptions
from . import handles, selection, timing

_FIELDS = {"psf": ("psf", "aperture"), "wcs": ("wcs",), "photoCalib": ("to_njy",)}
"""The fields of a `Detector` that each part of a visit summary replaces."""


class Datasets:
    """Deferred handles of exposures and their calibrations.

    Parameters
    ----------
    options
        What to apply.
    exposures, warps, visit_summaries, sky_corrections
        Handles whose data IDs have the visit and, where it applies, the detector.
    selected_visits
        Mappings from visits to whether the coadd has them.
    as_far_as_given
        Whether a part that a visit summary has for no detector is taken from the exposure.
    """

    def __init__(
        self,
        options: InputOptions,
        exposures: Iterable[Any] = (),
        warps: Iterable[Any] = (),
        visit_summaries: Iterable[Any] = (),
        sky_corrections: Iterable[Any] = (),
        selected_visits: Iterable[Mapping[int, Any]] = (),
        as_far_as_given: bool = False,
    ) -> None:
        self._options, self._as_far_as_given = options, as_far_as_given
        self._summaries = {_key(handle)[:2]: handle for handle in visit_summaries}
        self._skies = {_key(handle): handle for handle in sky_corrections}
        self._selected = {
            int(visit) for visits in selected_visits for visit, chosen in visits.items() if chosen
        }
        self._summary_reader = handles.SummaryReader()
        self.exposures = [
            Exposure(*_key(handle)[1:], functools.partial(self._open, handle), *_description(handle))
            for handle in sorted([*exposures, *warps], key=_key)
        ]

    @contextlib.contextmanager
    def _open(self, handle: Any) -> Iterator[Detector]:
        options, key, band = self._options, _key(handle), handle.dataId.get("band", "")
        if options.select_visits and key[1] not in self._selected:
            raise NotSelectedError("Its visit was not selected for the coadd.")
        if key[2] in options.exclude_detectors:
            raise NotSelectedError("Its detector was not selected: it is in exclude_detectors.")
        if (summary := self._summaries.get(key[:2])) is None and options.use_visit_summary:
            raise InputError("It has no visit summary.")
        parts = set(options.use_visit_summary)
        if summary is not None:
            row = self._summary_reader.row(summary, key[2], parts)
            selection.check(row.statistics, options.detector_limits, band)
            parts &= row.parts if self._as_far_as_given else set(SUMMARY_PARTS)
        storage_class = "VisitImage" if options.input_format == "VisitImage" else "ExposureF"
        with handles.open_image(handle, storage_class, {"psf", "wcs"} & parts) as detector:
            if summary is None:
                selection.check(detector.statistics, options.detector_limits, band)
            elif parts:
                detector = _recalibrated(detector, row.calibrations, parts)
            if options.apply_sky_correction:
                if key not in self._skies:
                    raise InputError("It has no sky correction.")
                detector = handles.subtract_sky(detector, self._skies[key])
            yield detector if options.use_valid_polygon else dataclasses.replace(detector, polygon=None)


def _recalibrated(detector: Detector, row: Any, parts: set[str]) -> Detector:
    # The summary's calibration is for counts, and must not be applied a second time.
    parts = parts - ({"photoCalib"} if detector.is_calibrated else set())
    if missing := sorted(part for part in parts if getattr(row, _FIELDS[part][0]) is None):
        raise InputError(f"The visit summary has no {' and no '.join(missing)} for it.")
    fields = {name: getattr(row, name) for part in parts for name in _FIELDS[part]}
    if detector.polygon is None:
        fields["polygon"] = row.polygon
    return dataclasses.replace(detector, **fields)


def _description(handle: Any) -> tuple[Timing, dict[str, Any]]:
    """Read a visit's date and labels from the Butler's record of it."""
    data_id = handle.dataId
    labels = {key: data_id[key] for key in ("instrument", "physical_filter", "day_obs") if data_id.get(key)}
    if not (isinstance(data_id, DataCoordinate) and data_id.hasRecords()):
        return Timing(), labels
    visit: Any = data_id.records["visit"]
    begin, end = (None, None) if visit.timespan is None else (visit.timespan.begin, visit.timespan.end)
    return timing.from_span(begin, end, visit.exposure_time), labels


def _key(handle: Any) -> tuple[str, int, int]:
    return (
        handle.dataId.get("instrument", ""),
        int(handle.dataId["visit"]),
        int(handle.dataId.get("detector", -1)),
    )
