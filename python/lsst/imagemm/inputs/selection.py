"""What each instrument's standard coadd leaves out.

The figures are those of obs_lsst's and pipe_tasks' configurations for the coadd's warps, and of drp_pipe's
selection of visits.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..detector import Calibrations
from ..errors import NotSelectedError
from ..mask_planes import DEFAULT_BAD

_COLUMNS = {
    "scaled_size_scatter": "psfStarScaledDeltaSizeScatter",
    "trace_radius_delta": "psfTraceRadiusDelta",
    "aperture_flux_delta": "psfApFluxDelta",
    "aperture_correction_delta": "psfApCorrSigmaScaledDelta",
    "star_ellipticity": "starEMedian",
    "star_unnormalized_ellipticity": "starUnNormalizedEMedian",
    "psf_stars": "nPsfStar",
}
_RESIDUALS, _WIDTH = ("psfStarDeltaE1Median", "psfStarDeltaE2Median"), ("psfSigma", "pixelScale")
STATISTICS = (*_COLUMNS.values(), *_RESIDUALS, *_WIDTH)
"""The columns of a visit summary that the selection reads."""

_USUAL = {
    "psf_fwhm": 1.8,
    "ellipticity_residual": 0.007,
    "scaled_size_scatter": 0.019,
    "trace_radius_delta": 0.7,
    "aperture_flux_delta": 0.24,
    "aperture_correction_delta": 0.22,
    "star_ellipticity": 0.4,
    "star_unnormalized_ellipticity": 2.8,
    "psf_stars": 6.0,
}
_RUBIN = _USUAL | {"psf_fwhm": 1.7, "trace_radius_delta": 4.4, "aperture_flux_delta": 1.6}

COADD_SETTINGS: dict[str, dict[str, Any]] = {
    "HSC": {"detector_limits": _USUAL, "lanczos_order": 5},
    "LSSTCam": {
        "detector_limits": _RUBIN
        | {"ellipticity_residual": 0.19, "scaled_size_scatter": 0.07, "aperture_correction_delta": 0.15}
        | {"star_ellipticity": 0.2, "star_unnormalized_ellipticity": 2.3},
        "exclude_detectors": [0, 20, 27, 65, 123, 161, 168, 188],
        "bad_mask_planes": [*DEFAULT_BAD, "PARTLY_VIGNETTED", "SPIKE"],
    },
    "LSSTComCam": {
        "detector_limits": _RUBIN
        | {"ellipticity_residual": 0.0055, "scaled_size_scatter": 0.022, "aperture_correction_delta": 0.13}
        | {f"psf_stars.{band}": 15.0 for band in "grizy"}
    },
    "LSSTCam-imSim": {
        "detector_limits": _USUAL
        | {"ellipticity_residual": 0.0036, "scaled_size_scatter": 0.011, "trace_radius_delta": 0.09}
        | {"aperture_flux_delta": 0.062, "aperture_correction_delta": 0.053}
    },
}
"""By instrument, the options under which ImageMM takes the pixels and detectors that the coadd takes."""


class SummaryRow(NamedTuple):
    """A detector's row of a visit summary."""

    calibrations: Calibrations
    statistics: dict[str, float]
    """Those of `STATISTICS` that were measured for any detector of the visit."""

    parts: set[str]
    """Which of psf, wcs and photoCalib the summary has for any detector."""


def measured(name: str, values: Any) -> bool:
    """Return whether a statistic was measured for any of some detectors."""
    return bool(np.any(np.greater(values, 0) if name == "nPsfStar" else np.isfinite(values)))


def check(statistics: Mapping[str, float], limits: Mapping[str, float], band: str) -> None:
    """Refuse a detector that is beyond a limit. A NaN fails, and a statistic that is absent passes."""
    values = {key: statistics[column] for key, column in _COLUMNS.items() if column in statistics}
    if all(column in statistics for column in _RESIDUALS):
        values["ellipticity_residual"] = float(np.linalg.norm([statistics[column] for column in _RESIDUALS]))
    if all(column in statistics for column in _WIDTH):
        values["psf_fwhm"] = np.sqrt(8 * np.log(2)) * np.prod([statistics[column] for column in _WIDTH])
    for key, value in values.items():
        limit = limits.get(f"{key}.{band}", limits.get(key))
        if limit is not None and not (value >= limit if key == "psf_stars" else value <= limit):
            raise NotSelectedError(f"It was not selected: its {key} is {value:.3g}, and the limit {limit:g}.")
