"""What a fit reports of its points."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..model.points import CURVE, TABLE, Points
from ..start.saturation import WING_ERROR
from . import variability
from .motion import YEAR, Offsets, Tracks
from .photometry import Curves

_J2000 = 51544.5

_PSF_SHARE = 1 / 3
"""Of the PSFs' shared error, which changes a flux where it keeps its sign over the core. Mending the wings of
HSC's stamps moves a flux by this much."""


class Measured(NamedTuple):
    """Points and their light curves."""

    table: np.ndarray
    """A `TABLE` row for each point."""

    curves: np.ndarray
    """`CURVE` records, indexed (point, frame). Without data the flux is NaN and its error infinite."""

    @classmethod
    def none(cls, frames: int) -> Self:
        """Return the result without points."""
        return cls(np.zeros(0, TABLE), np.zeros((0, frames), CURVE))

    @classmethod
    def of(
        cls, points: Points, curves: Curves, circumstances: np.ndarray, traded: np.ndarray, psf_error: float
    ) -> Self:
        """Summarise the final measures of some points, each of which may have ``traded`` light with a host.

        ``psf_error`` is as `Psf.error`.
        """
        table = np.zeros(len(points), TABLE)
        light = np.zeros(curves.error.shape, CURVE)
        for name in ("x", "y", "flux", "size", "size_err", "moving"):
            table[name] = points.rows[name]
        table["named"] = points.rows["given"]
        scatter = variability.repeatability_of(curves, points.rows["variable"])
        table["variable"] = variability.varies(curves, scatter, *[np.ones(len(points), bool)] * 2)
        table["variable"] |= variability.still_varies(points, curves)
        scatter = variability.with_own_floor(curves, scatter, ~table["variable"])
        errors = variability.stated_errors(curves, scatter)
        # A host's core is known no better than the PSF, and each seeing shows another part of it.
        host = (curves.light - table["flux"][:, None]).clip(0)
        errors = np.hypot(errors, _PSF_SHARE * psf_error * host)
        # A change that is not of the PSF's shape may be wrong by all its size.
        errors = np.where(curves.sound, errors, np.hypot(errors, curves.change - points.changes))
        lone = variability.stated_errors(curves._replace(error=curves.lone_error), scatter)
        seen = np.isfinite(errors)
        flux = table["flux"][:, None] + curves.change - scatter.gain * curves.light
        quiet = points.visits["quiet"] & points.rows["transient"][:, None] & seen
        is_anchored = quiet.any(axis=1)
        with np.errstate(all="ignore"):
            steady = (lone**-2).sum(axis=1) ** -0.5
            plain = np.sqrt(np.square(lone).sum(axis=1, where=seen)) / seen.sum(axis=1)
            zero_error = np.where(is_anchored, (quiet / errors**2).sum(axis=1) ** -0.5, 0)
        zero = variability.mean_over_frames(flux, quiet / errors**2)
        error = np.where(is_anchored, 1, points.rows["crowding"])
        error = error * np.where(table["variable"], np.fmin(plain, 3 * steady), steady)
        baseline_error = np.maximum(points.rows["baseline_err"] * table["variable"], traded * ~is_anchored)
        error = np.sqrt(
            error**2 + zero_error**2 + baseline_error**2 + (_PSF_SHARE * psf_error * table["flux"]) ** 2
        )
        # A saturated star has no measure in any frame; its flux is as good as the PSF's wings.
        table["flux_err"] = np.where(points.rows["saturated"], WING_ERROR * table["flux"], error)
        table["flux"] -= zero
        light["flux"] = np.where(seen, flux - zero[:, None], np.nan)
        light["flux_err"] = np.hypot(errors, zero_error[:, None] * ~quiet)
        _enter_motions(table, Tracks.of(Offsets.of(points, curves), circumstances))
        return cls(table, light)


def _enter_motions(table: np.ndarray, tracks: Tracks) -> None:
    """Fill a table's columns of proper motion."""
    table["pm_x"], table["pm_y"] = tracks.motion.T
    table["pm_x_err"], table["pm_y_err"] = tracks.motion_error.T
    table["ref_epoch"] = 2000 + (tracks.epoch - _J2000) / YEAR


def share_motions(tables: Sequence[np.ndarray]) -> None:
    """Give the tables of several bands the weighted mean of their proper motions and epochs, in place."""
    rows = np.array(tables)
    weights = np.nan_to_num(np.square(rows["flux"].clip(0) / rows["flux_err"])) + 1e-30
    shared = {"moving": rows["moving"].any(axis=0)}
    with np.errstate(all="ignore"):
        weights *= np.isfinite(rows["ref_epoch"])
        shared["ref_epoch"] = np.nansum(weights * rows["ref_epoch"], axis=0) / weights.sum(axis=0)
        for name in ("pm_x", "pm_y"):
            total = np.nansum(weights := rows[f"{name}_err"] ** -2, axis=0)
            shared[name] = np.nansum(weights * rows[name], axis=0) / total
            shared[f"{name}_err"] = np.where(total > 0, total**-0.5, np.nan)
    for table in tables:
        for name, values in shared.items():
            table[name] = values
