"""What a run says of its work: in its log, its notes and its table of inputs."""

import logging
import time
from collections.abc import Sequence
from typing import Any

import astropy.table
import numpy as np

from ..core.model.calibration import ALIKE, DISTORTION_COLUMNS, SCALE, Calibration, deal_halves
from ..errors import NoUsableInputError, UnreadableError
from ..geometry import Box
from ..named_points import Spans, is_absent
from ..options import SolverOptions
from ..registration.register import RegisteredFrames
from ..units import NJY
from ..verdict import Verdict, judge
from .budget import MEGABYTE
from .exposures import InputRecord, Registration
from .tiles import PatchSolution

_NAMES = "visit", "detector", "used", "reason"
_UNCORRECTED = (
    "there is no aperture correction, though the others have one, so fluxes may be a few percent too high. "
    "Leave those frames out."
)


class _Labelled(logging.LoggerAdapter):
    def process(self, msg: Any, kwargs: Any) -> tuple[Any, Any]:
        return str((self.extra or {})["label"]).replace("%", "%%") + msg, kwargs


class Report:
    """Writes to a log, and to a mapping such as a task's metadata.

    Each line of the log starts with a label.
    """

    def __init__(self, log: Any, metadata: Any, label: str = "") -> None:
        self.log, self.metadata, self._lap = _Labelled(log, {"label": label}), metadata, time.perf_counter()

    def start(self) -> None:
        """Begin to time a stage."""
        self._lap = time.perf_counter()

    def lap(self, stage: str) -> None:
        """Record the time since the last stage ended."""
        previous, self._lap = self._lap, time.perf_counter()
        self.metadata[f"seconds_{stage}"] = self._lap - previous

    def inputs(self, records: list[InputRecord], frames: RegisteredFrames) -> None:
        """Log each skipped input, and stop if none is left."""
        for number, record in enumerate(records):
            if record.used and (scale := frames.frames[number].variance_scale) != 1:
                kind = "noisier" if scale > 1 else "less noisy"
                record.reason += f" It is {kind} than its variance says, which was scaled by {scale:.3g}."
            if record.reason:
                self.log.log(logging.INFO if record.is_routine else logging.WARNING, "%s", record)
        used = sum(record.used for record in records)
        self.metadata["inputs_used"], self.metadata["inputs_skipped"] = used, len(records) - used
        if not used and (unread := [record for record in records if record.is_unreadable]):
            raise UnreadableError(
                f"None of {len(records)} inputs is usable, and {len(unread)} could not be read. "
                + " ".join(map(str, unread[:5]))
            )
        if not used:
            raise NoUsableInputError(
                f"None of {len(records)} inputs is usable. " + " ".join(map(str, records[:5]))
            )

    def device(self, name: str) -> None:
        """Record where the fit runs."""
        self.metadata["device"] = name
        self.log.info("Fitting on %s.", name)

    def dates(self, visits: astropy.table.Table, absent: Sequence[Spans]) -> None:
        """Warn of light curves without dates, and of stated absences that no visit falls in."""
        used = visits[visits["used"]]
        if undated := len(set(used["visit"][np.isnan(used["mjd"])])):
            self.log.warning(
                "Warning: %d of %d visits have no date, so the light curves lack it and no proper motion "
                "uses them. A FITS header needs a card such as DATE-OBS or MJD-OBS.",
                *(undated, len(set(used["visit"]))),
            )
        for number, row in enumerate(is_absent(absent, np.array(used["mjd"]))):
            if absent[number] and not row.any():
                self.log.warning(
                    "Warning: no visit is from a date when named point %d is absent.", number + 1
                )

    def copied_dates(self, visits: astropy.table.Table) -> None:
        """Warn of visits that overlap in time, as they do when one header was copied to them all."""
        used = visits[visits["used"] & np.isfinite(visits["mjd"])]
        used = used[np.unique(used["visit"], return_index=True)[1]]
        used.sort("mjd")
        gaps = 86400 * np.diff(used["mjd"])
        overlaps = gaps < np.fmax(np.array(used["exposure_time"][1:]) / 2, 1e-3)
        if count := np.count_nonzero(np.r_[overlaps, False] | np.r_[False, overlaps]):
            self.log.warning(
                "Warning: %d of %d visits have the same date as another. If it was copied, the light curves' "
                "dates and the proper motions are wrong. A list of frames can give each its own date.",
                *(count, len(used)),
            )

    def calibration(self, records: list[InputRecord], calibration: Calibration, unit: str) -> None:
        """Mark the inputs that calibration refused, and log gross flux scales and the PSF correction."""
        for record, scale in zip(records, 1 + calibration.corrections[:, SCALE], strict=True):
            if unit == NJY and record.used and abs(np.log(scale)) > 2 * ALIKE:
                self.log.warning(
                    "Warning: the sources of %s have %.3g times the flux that its zero point or unit "
                    "implies. The fit allows for that, and the coadd does not.",
                    *(record.name, scale),
                )
        if not np.allclose(noise := calibration.noise[[record.used for record in records]], 1):
            self.log.info(
                "Blank sky shows %.3g to %.3g times the stated variances.", noise.min(), noise.max()
            )
        for number, reason in calibration.refused.items():
            records[number].used, records[number].reason = False, reason
            self.log.warning("%s", records[number])
        self.metadata["inputs_used"] -= len(calibration.refused)
        self.metadata["inputs_skipped"] += len(calibration.refused)
        if (psf := calibration.psf).residual is not None:
            self.metadata["psf_residual"] = psf.residual.round(5).ravel().tolist()
        self.metadata["psf_error"], self.metadata["psf_mismatch"] = psf.error, psf.mismatch
        if psf.shape.any() or psf.scattering.any():
            self.log.info(
                "Corrected the PSFs from up to %d stars each; their size by %+.1f%% in the median.",
                psf.stars.max(),
                100 * np.median(psf.shape[[record.used for record in records], 0, 0]),
            )

    def halves(self, records: list[InputRecord], frames: RegisteredFrames) -> np.ndarray:
        """Return each input's half."""
        seeing = {record.visit: frames.frames[n].psf_area for n, record in enumerate(records) if record.used}
        half = dict(zip(seeing, deal_halves(np.array([*seeing.values()])).tolist(), strict=True))
        self.metadata["first_half"] = sorted(visit for visit in half if not half[visit])
        return np.array([half.get(record.visit, 0) for record in records])

    def scratch(self, registration: Registration) -> None:
        """Record the scratch space that was used, and whether it was too little for one pass."""
        scratch = registration.frames.scratch
        self.metadata["scratch_used"] = scratch.peak / MEGABYTE
        self.metadata["registration_passes"] = registration.passes
        if registration.passes > 1:
            self.log.info(
                "The inputs were read %d times, since scratch has %.0f of the %.0f MB that once needs.",
                *(registration.passes, registration.budget / MEGABYTE, sum(scratch.needs) / MEGABYTE),
            )

    def convergence(self, solution: PatchSolution) -> None:
        """Record the tiles' iterations and the fit's chi-squared."""
        iterations = [len(history) - 1 for history in solution.histories]
        padded = [
            np.pad(history, (0, max(iterations) + 1 - len(history)), "edge") for history in solution.histories
        ]
        self.metadata["tile_iterations"], self.metadata["tile_converged"] = iterations, solution.converged
        self.metadata["objective"] = np.mean(padded, axis=0).tolist()
        self.metadata["chi2"] = float(solution.tallies[:, 0].sum() / max(solution.tallies[:, 1].sum(), 1))
        self.log.info(
            "%d of %d tiles converged, in %d to %d iterations; chi2 per pixel is %.3f.",
            *(
                sum(solution.converged),
                len(iterations),
                min(iterations),
                max(iterations),
                self.metadata["chi2"],
            ),
        )

    def verdict(
        self,
        records: list[InputRecord],
        frames: RegisteredFrames,
        solution: PatchSolution,
        calibration: Calibration,
        options: SolverOptions,
        inner: Box,
    ) -> Verdict:
        """Judge the result, of which ``inner`` is the part that counts, and record the verdict."""
        used = [frames.frames[number] for number, record in enumerate(records) if record.used]
        mixed = any(frame.corrected for frame in used)
        verdict = judge(
            tallies=solution.tallies,
            unconverged=(
                solution.converged.count(False) * options.stops_early,
                len(solution.converged),
            ),
            skipped=[record.reason for record in records if not (record.used or record.is_routine)],
            fwhms=[frame.fwhm * min(frame.pixel_side, 1) for frame in used],
            doubts=[frame.doubts + (_UNCORRECTED,) * (mixed and not frame.corrected) for frame in used],
            calibration=calibration,
            psf_offsets=[frame.psf_offset for frame in used],
            psf_edges=[frame.psf_edge for frame in used],
            pixel_sides=[frame.pixel_side for frame in used],
            variance=solution.coadd_variance[inner.within(frames.tiling.patch)],
            has_zero_points=frames.unit == NJY,
        )
        self.metadata["trusted"], self.metadata["verdict"] = verdict.trusted, str(verdict)
        self.metadata["unit"] = frames.unit
        self.log.log(logging.INFO if verdict.trusted else logging.WARNING, "%s", verdict)
        return verdict


def visit_table(
    registration: Registration, solution: PatchSolution, calibration: Calibration
) -> astropy.table.Table:
    """Return a row for each input."""
    records, frames = registration.records, registration.frames
    scales = np.array(
        [frames.frames[n].variance_scale if record.used else 1.0 for n, record in enumerate(records)]
    )
    statistics = calibration.table(solution.tallies, scales)
    statistics[[not record.used for record in records]] = np.nan
    table = astropy.table.hstack(
        [
            astropy.table.Table(
                rows=[(r.visit, r.detector, r.used, r.reason) for r in records], names=_NAMES
            ),
            astropy.table.Table(statistics),
        ]
    )
    table["dx"].unit, table["dy"].unit, table["sky"].unit = "pix", "pix", frames.unit
    for name in DISTORTION_COLUMNS:
        table[name].unit = "pix"
    table["mjd"], table["exposure_time"] = np.transpose(
        [exposure.timing for exposure in registration.exposures]
    )
    table["mjd"].unit, table["exposure_time"].unit = "d", "s"
    # Newer columns come last, so that the older ones keep their places.
    return table[[*(name for name in table.colnames if name not in DISTORTION_COLUMNS), *DISTORTION_COLUMNS]]
