"""Where points lie in each frame: the place of what changes, proper motions and refraction.

A point's offset in frame t has a Gaussian prior around its track,

    motion (date[t] - epoch) + colour refraction[t],

which is as wide as its offsets show. It is zero unless the point is shown to move.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.special
import scipy.stats

from ..model.points import Points
from ..model.significance import FALSE_ALARM, FEWEST_STARS, LIKELY, STEADY
from ..operators.medians import median_of, median_where
from .photometry import Curves
from .variability import mean_over_frames

YEAR = 365.25


class Offsets(NamedTuple):
    """Points' measured offsets from their places in the model, indexed (point, frame)."""

    values: np.ndarray
    """With a last axis for x and y."""

    variance: np.ndarray
    """Along either axis; infinite without a measure."""

    @classmethod
    def of(cls, points: Points, curves: Curves, shift_error: float = 0.0) -> Self:
        """Take out what the field's bright stars do alike, and allow for their scatter.

        A frame that has few of them may itself be shifted by ``shift_error``.
        """
        flux = points.rows["flux"][:, None] + curves.change
        usable = curves.sound & (flux > LIKELY * curves.error) & ~points.rows["saturated"][:, None]
        flux = np.where(usable, flux, 1)
        values = curves.shift / flux[..., None]
        variance = np.where(usable, (curves.shift_error / flux) ** 2, np.inf)
        jitter = 0.0
        is_standard = (variance < (4 * STEADY * curves.width) ** 2) & ~points.rows["moving"][:, None]
        is_standard &= is_standard.sum(axis=0) >= FEWEST_STARS
        variance[:, ~is_standard.any(axis=0)] += shift_error**2
        if is_standard.any():
            values = values - median_where(values, is_standard[..., None], 0)
            spread = median_of(
                np.abs(values[is_standard] - median_of(values[is_standard]))
            ) / scipy.special.ndtri(0.75)
            jitter = max(spread**2 - median_of(variance[is_standard]), 0)
        # A frame's error of position moves the host too.
        return cls(points.offsets + values, variance + jitter * np.maximum(curves.light / flux, 1) ** 2)


class Tracks(NamedTuple):
    """The fit of each point's offsets."""

    offsets: np.ndarray
    """Indexed (point, frame, 2): the likeliest offsets, under their prior."""

    center: np.ndarray
    """Their mean, which is the offset at ``epoch``."""

    epoch: np.ndarray
    motion: np.ndarray
    """Rows of x and y, in pixels a year; NaN where the dates cannot show any."""

    motion_error: np.ndarray

    @classmethod
    def of(cls, measured: Offsets, circumstances: np.ndarray) -> Self:
        """Fit the tracks, and then again with the scatter about them."""
        values, variance = measured
        dates = circumstances["mjd"]
        # A proper motion that is fitted to some frames must not be the only thing that places the others.
        is_dated = np.isfinite(dates)
        toward = np.nan_to_num(circumstances["refraction"])
        scatter = np.zeros((len(values), 1))
        for turn in range(2):
            weight = 1 / (variance + scatter)
            epoch = mean_over_frames(np.nan_to_num(dates), weight * is_dated)
            years = np.nan_to_num(dates - epoch[:, None]) / YEAR
            design = np.zeros((*values.shape, 5))
            for axis in (0, 1):
                design[..., axis, axis] = 1
                design[..., axis, 2 + axis] = years
            design[..., 4] = toward
            rows = design.reshape(len(values), 2 * len(dates), 5)
            weighted = (rows * weight.repeat(2, axis=1)[..., None]).swapaxes(1, 2)
            normal = weighted @ rows
            # The priors are far wider than any star's motion or refraction, and only keep the matrix regular.
            covariance = np.linalg.inv(normal + np.diag([1e-6, 1e-6, 1e-12, 1e-12, 0.1]))
            terms = (covariance @ (weighted @ values.reshape(*rows.shape[:2], 1)))[..., 0]
            track = (rows @ terms[..., None]).reshape(values.shape)
            if not turn:
                count = 2 * np.count_nonzero(weight, axis=1)
                free = np.maximum(count - np.einsum("pij,pji->p", covariance, normal), 1e-3)
                chi2 = (weight * np.square(values - track).sum(axis=2)).sum(axis=1)
                excess = (chi2 - free) * count / free / np.maximum(2 * weight.sum(axis=1), 1e-300)
                scatter = (excess * (chi2 > free + np.sqrt(2 * free)))[:, None]
        offsets = track + (scatter * weight)[..., None] * (values - track)
        center = np.column_stack([mean_over_frames(offsets[..., axis], weight) for axis in (0, 1)])
        is_shown = (np.ptp(np.where(weight > 0, years, 0), axis=1) * YEAR > 0.5)[:, None]
        errors = np.sqrt(np.einsum("pii->pi", covariance)[:, 2:4])
        motion, errors = (np.where(is_shown, part, np.nan) for part in (terms[:, 2:4], errors))
        return cls(offsets, center, np.where((weight * is_dated).any(axis=1), epoch, np.nan), motion, errors)


def moves(measured: Offsets, tracks: Tracks, width: float) -> np.ndarray:
    """Return which points do not stay in one place."""
    weight = 1 / (measured.variance + (2 * STEADY * width) ** 2)
    count = 2 * np.count_nonzero(weight, axis=1) - 2
    chi2 = weight * np.square(measured.values - tracks.center[:, None]).sum(axis=2)
    # One frame alone may hold a flaw.
    chi2 = chi2.sum(axis=1) - chi2.max(axis=1)
    wanders = chi2 > np.maximum(scipy.stats.chi2.isf(FALSE_ALARM, np.maximum(count, 1)), 2 * count)
    drifts = np.square(tracks.motion / tracks.motion_error).sum(axis=1) > -2 * np.log(FALSE_ALARM)
    reach = np.square(tracks.offsets - tracks.center[:, None]).sum(axis=2).max(axis=1)
    return (count > 2) & (wanders | (drifts & (reach > (2 * STEADY * width) ** 2)))


def with_offsets(points: Points, curves: Curves, circumstances: np.ndarray, shift_error: float) -> Points:
    """Give the points that move their offsets. In a blend, only one that is known to move may."""
    measured = Offsets.of(points, curves, shift_error)
    tracks = Tracks.of(measured, circumstances)
    is_free = curves.apart & ~points.rows["pinned"]
    # A change beside a steady source passes for a motion, until it has a place of its own.
    is_moving = moves(measured, tracks, curves.width) & (is_free | points.rows["moving"])
    # Frames that may still be shifted themselves cannot disprove a motion.
    is_moving |= points.rows["moving"] & (points.held(curves.width) | (shift_error > 0))
    x, y = (points.positions + tracks.center * points.rows["moving"][:, None]).T
    offsets = (tracks.offsets - tracks.center[:, None]) * is_moving[:, None, None]
    return points.updated(x=x, y=y, moving=is_moving).with_visits(offset=offsets)


def with_places(points: Points, curves: Curves, shift_error: float) -> tuple[Points, Curves, np.ndarray]:
    """Step the variables' mean places. A misplaced change shows as a shift in step with the flux.

    The curves come back with the shifts that are left, and then which points change in one place, unlike
    a blend.
    """
    rows = points.rows
    # A frame that is itself shifted, by about ``shift_error`` pixels, moves all the light under a point.
    jitter = np.hypot(STEADY * curves.width, shift_error) * curves.light
    weight = curves.sound / (curves.shift_error**2 + jitter**2)
    changes = (curves.change - mean_over_frames(curves.change, weight)[:, None]) * (weight > 0)
    information = (weight * changes**2).sum(axis=1) + 1e-300
    asked = np.einsum("pf,pfa->pa", weight * changes, curves.shift) / information[:, None]
    # The steady part of the shifts is the descent's to fit, and what follows neither is a motion or a blend.
    left = curves.shift - changes[..., None] * asked[:, None]
    left -= np.stack([mean_over_frames(left[..., axis], weight) for axis in (0, 1)], axis=1)[:, None]
    free = np.maximum(2 * np.count_nonzero(weight, axis=1) - 4, 1)
    misfit = (weight * np.square(left).sum(axis=2)).sum(axis=1) / free
    variance = np.maximum(misfit, 1) / information
    prior = _place_prior(points, curves, mean_over_frames(changes**2, weight), asked, variance)
    gain = prior / (prior + variance) * (rows["variable"] & ~rows["moving"])
    step = (gain[:, None] * asked).clip(-curves.width, curves.width)
    x, y = (points.positions + step).T
    place_err = np.sqrt(gain * variance + np.square(gain[:, None] * asked - step).sum(axis=1))
    moved = points.updated(x=x, y=y, pinned=rows["pinned"] | (gain > 0.5), place_err=place_err)
    shift = np.where(gain[:, None, None] > 0.5, left, curves.shift)
    return moved, curves._replace(shift=shift), misfit < 1 + 2 * LIKELY * np.sqrt(2 / free)


def _place_prior(
    points: Points, curves: Curves, swing: np.ndarray, asked: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Return the variance of where a point's changes lie, about the place that its mean light has.

    ``swing`` is the variance of its flux, and ``asked`` the step that its changes ask for, with its variance.
    """
    rows = points.rows
    # The mean light of most variables places them well, so the changes must clearly ask for more.
    shown = np.maximum(np.square(asked).sum(axis=1) - LIKELY**2 * 2 * variance, 0)
    # They cannot lie farther off than the source is large, or than a host beneath it may hide.
    light = np.maximum(curves.light.mean(axis=1), 1e-30)
    hosted = (1 - rows["flux"] / light).clip(0, 1)
    room = np.nan_to_num(rows["size"], nan=curves.width**2).clip(0) + np.square(hosted * curves.width)
    is_fleeting = rows["pinned"] | (swing > rows["flux"] ** 2)
    return np.where(is_fleeting, curves.width**2, np.minimum(shown, LIKELY**2 * room))
