"""Where points lie in each frame: the place of what changes, proper motions and refraction.

A point's offset in frame t has a Gaussian prior around its track,

    motion (date[t] - epoch) + colour refraction[t],

which is as wide as its offsets show. It is zero unless the point is shown to move.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.spatial
import scipy.special
import scipy.stats

from ..model.points import Points
from ..model.significance import FALSE_ALARM, FEWEST_STARS, LIKELY, STEADY, WINDOW
from ..operators.medians import median_of, median_where
from ..start.kinds import LENIENT
from .photometry import Curves
from .variability import weighted_mean

YEAR = 365.25


class Offsets(NamedTuple):
    """Points' measured offsets from their places in the model, indexed (point, frame)."""

    values: np.ndarray
    """With a last axis for x and y."""

    variance: np.ndarray
    """Along either axis; infinite without a measure."""

    @classmethod
    def of(cls, points: Points, curves: Curves, is_calibrated: bool = True) -> Self:
        """Take out what the field's bright stars do alike, and allow for their scatter.

        A frame that has few of them says nothing until it is calibrated.
        """
        flux = points.rows["flux"][:, None] + curves.change
        usable = curves.sound & (flux > LIKELY * curves.error) & ~points.rows["saturated"][:, None]
        flux = np.where(usable, flux, 1)
        values, variance = curves.shift / flux[..., None], (curves.shift_error / flux) ** 2
        variance[~usable], jitter = np.inf, 0.0
        is_standard = (variance < (4 * STEADY * curves.width) ** 2) & ~points.rows["moving"][:, None]
        is_standard &= is_standard.sum(axis=0) >= FEWEST_STARS
        variance[:, ~(is_standard.any(axis=0) | is_calibrated)] = np.inf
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
        (values, variance), dates = measured, circumstances["mjd"]
        # A proper motion that is fitted to some frames must not be the only thing that places the others.
        is_dated, toward = np.isfinite(dates), np.nan_to_num(circumstances["refraction"])
        scatter = np.zeros((len(values), 1))
        for turn in range(2):
            weight = 1 / (variance + scatter)
            epoch = weighted_mean(np.nan_to_num(dates), weight * is_dated)
            years = np.nan_to_num(dates - epoch[:, None]) / YEAR
            design = np.zeros((*values.shape, 5))
            for axis in (0, 1):
                design[..., axis, axis], design[..., axis, 2 + axis] = 1, years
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
        center = np.column_stack([weighted_mean(offsets[..., axis], weight) for axis in (0, 1)])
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


def with_offsets(points: Points, curves: Curves, circumstances: np.ndarray, is_calibrated: bool) -> Points:
    """Give the points that move their offsets. In a blend, only one that is known to move may."""
    measured = Offsets.of(points, curves, is_calibrated)
    tracks = Tracks.of(measured, circumstances)
    is_free = curves.apart & ~points.rows["pinned"]
    is_moving = points.rows["moving"] | (is_free & moves(measured, tracks, curves.width))
    x, y = (points.positions + tracks.center * points.rows["moving"][:, None]).T
    offsets = (tracks.offsets - tracks.center[:, None]) * is_moving[:, None, None]
    return points.updated(x=x, y=y, moving=is_moving).with_visits(offset=offsets)


def placed_by_changes(points: Points, curves: Curves) -> tuple[Points, Curves, np.ndarray]:
    """Move variables to where their light changes, which no host can disturb.

    That is done where it places them better than their mean light does, or clearly elsewhere. The curves come
    back with the shifts that are left, and then which points change in one place, unlike a blend.
    """
    weight = curves.sound / (curves.shift_error**2 + np.square(STEADY * curves.width * curves.light))
    changes = (curves.change - weighted_mean(curves.change, weight)[:, None]) * weight.astype(bool)
    information = (weight * changes**2).sum(axis=1) + 1e-300
    step = np.einsum("pf,pfa->pa", weight * changes, curves.shift) / information[:, None]
    # Offsets that do not follow the flux are a motion.
    left = curves.shift - changes[..., None] * step[:, None]
    left -= np.stack([weighted_mean(left[..., axis], weight) for axis in (0, 1)], axis=1)[:, None]
    free = np.maximum(2 * np.count_nonzero(weight, axis=1) - 4, 1)
    misfit = (weight * np.square(left).sum(axis=2)).sum(axis=1) / free
    information, is_single = information / np.maximum(misfit, 1), misfit < 1 + 2 * LIKELY * np.sqrt(2 / free)
    is_fleeting = points.rows["pinned"] | (weighted_mean(changes**2, weight) > points.rows["flux"] ** 2)
    is_single &= ~_beside_a_variable(points, changes, curves.width)
    is_placed = np.where(
        is_fleeting,
        information * curves.width**2 > (2 * LIKELY) ** 2,
        np.square(step).sum(axis=1) * information > (LIKELY + 1) ** 2,
    )
    is_placed &= is_single & points.rows["variable"] & ~points.rows["moving"]
    if curves.apart[~np.isnan(points.rows["size"])].sum() < FEWEST_STARS:
        # Without other stars, one that shifts as it varies is more likely to show the frames' own shifts.
        # That holds after their calibration too, which leaves shifts that it cannot prove.
        is_placed &= is_fleeting | ~(points.rows["size"] < LENIENT * curves.width**2)
    x, y = (points.positions + is_placed[:, None] * step.clip(-curves.width, curves.width)).T
    moved = points.updated(x=x, y=y, pinned=points.rows["pinned"] | is_placed)
    return moved, curves._replace(shift=np.where(is_placed[:, None, None], left, curves.shift)), is_single


def _beside_a_variable(points: Points, changes: np.ndarray, width: float) -> np.ndarray:
    """Return which variables have another in their window, other than an echo of their own misplacement.

    An echo is weaker and changes in step. It is opposite in sign, or else lies on no known source.
    """
    pairs = scipy.spatial.KDTree(points.positions).query_pairs(WINDOW * width, output_type="ndarray")
    pairs, sizes = pairs[points.rows["variable"][pairs].all(axis=1)], np.linalg.norm(changes, axis=1) + 1e-30
    weak, strong = np.take_along_axis(pairs, sizes[pairs].argsort(axis=1), 1).T
    alike = (changes[weak] * changes[strong]).sum(axis=1) / (sizes[weak] * sizes[strong])
    # Unrelated curves correlate by about the inverse root of their length.
    is_echo = alike**2 > min(LIKELY**2 / changes.shape[1], 1)
    is_echo &= (alike < 0) | np.isnan(points.rows["size"][weak])
    return np.isin(np.arange(len(points)), [*weak, *strong[~is_echo]])
