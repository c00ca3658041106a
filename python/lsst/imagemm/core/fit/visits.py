"""The points' fluxes and places in each frame: a sweep over the residuals, and the deep image."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.spatial

from ...options import SolverOptions
from ..model.objective import Sky
from ..model.points import Points
from ..model.significance import LIKELY, OUTLYING, STEADY, WINDOW
from ..model.terms import with_bare_points
from ..operators.windows import Windows
from ..start.changes import ChangeMap
from ..start.deep import DeepImage, SharpMean
from ..start.movers import Mover, Region, regions
from ..start.outliers import find_outlying
from . import motion, variability
from .draft import SAME_PLACE, Draft, vicinity
from .photometry import Curves, Photometer


class Revision(NamedTuple):
    """What a sweep makes of a draft."""

    draft: Draft
    deep: Callable[[], DeepImage]
    """Makes the model through the mean PSF, plus the mean residual: masks leave its PSF the same
    everywhere."""

    must_refit: bool = False
    """Whether fluxes or places in single frames have changed."""

    unsettled: np.ndarray = np.zeros((0, 2))
    """Rows of x and y at which points have come, gone or moved."""


def sweep(draft: Draft, probes: Points, watched: Sequence[Region] = ()) -> tuple[DeepImage, Curves]:
    """Go through all frames once, and measure light curves at some points."""
    likelihood, data = draft.likelihood, draft.likelihood.data
    mean, photometer = SharpMean(data), Photometer(likelihood, probes)
    blurred = np.zeros(data.shape, np.float32)
    for frame, prediction, residual, weight in likelihood.residuals(draft.sky.total):
        steady = photometer.measure(frame, prediction, residual, weight)
        blurred += mean.shares[frame] * prediction
        for region, image in zip(watched, [data.image(frame)] * len(watched) if watched else (), strict=True):
            region.add(image, residual, steady, weight)
        if len(data) > 1:
            high, low = find_outlying(steady, weight, likelihood.tolerance, OUTLYING)
            if high.any() or low.any():
                weight = weight * ~(high | low)
        mean.add(frame, residual, weight)
    return mean.result(blurred), photometer.curves


def fit_visits(draft: Draft, options: SolverOptions, is_calibrated: bool, seeks_movers: bool) -> Revision:
    """Measure the points, and whatever else changes, in each frame. Give those that differ their own values.

    Until the frames are calibrated the whole sky seems to change, so only the known sources are tried.
    """
    likelihood, (smooth, points, total) = draft.likelihood, draft.sky
    data, width = likelihood.data, likelihood.data.mean_psf.widths[0]

    others = draft.guess.others.positions[_distances(draft.guess.others.positions, points) > width]
    peaks, watched = Points.none(len(data)), []
    if is_calibrated and len(data) > 2 and len((found := _changes(draft))[0]):
        # What changes is placed better than the source that it may lie on.
        peaks = Points.at(found[0][_distances(found[0], points) > width], len(data))
        others = others[_distances(others, peaks) > 2 * width]
        watched = regions(*found, width) if seeks_movers else []
    deep, curves = sweep(draft, probes := points + Points.at(others, len(data)) + peaks, watched)
    movers = [mover for region in watched if (mover := region.mover(data, points, points + peaks))]
    # At an edge, what the frames see of a source beyond it changes with their seeing.
    if movers := [m for m in movers if Windows(m.point.positions, 0, data.shape).cut(draft.guess.settled)]:
        draft = _with_movers(draft, movers, options)
        places = np.vstack([mover.point.positions + mover.point.offsets[0] for mover in movers])
        return Revision(draft, lambda: sweep(draft, Points.none(len(data)))[0], True, places)
    is_peak = np.arange(len(probes)) >= len(points) + len(others)
    is_new = np.arange(len(probes)) >= len(points)
    scatter = variability.measure_scatter(curves, probes.rows["variable"] | is_peak)
    variable = variability.varies(curves, scatter, ~is_new, ~is_peak)
    is_stated = probes.visits["absent"].any(axis=1)
    fitted = probes.updated(variable=variable, transient=probes.rows["transient"] & (variable | is_stated))
    fitted, placed, is_single = motion.placed_by_changes(fitted, curves)
    fitted = motion.with_offsets(fitted, placed, data.circumstances, is_calibrated)
    fitted = variability.with_changes(fitted, placed, scatter, data.circumstances["mjd"])
    fitted.visits["quiet"][~(is_single | fitted.rows["transient"])] = False
    error, travel = (
        np.hypot(curves.error, STEADY / 2 * curves.light),
        np.linalg.norm(fitted.positions - probes.positions, axis=1),
    )
    jumps = np.linalg.norm(fitted.offsets - probes.offsets, axis=2) * fitted.rows["flux"][:, None]
    jumps += travel[:, None] * np.abs(fitted.changes)
    steps = np.abs(fitted.changes - probes.changes) + jumps / (np.sqrt(2) * width)
    keep = np.where(
        is_new, variable & ~_beside_a_stronger(probes, steps * (variable | ~is_new)[:, None], width), True
    )
    # A point without light only makes up for a neighbour, and one that was only a change may be none.
    noise = np.nan_to_num(curves.lone_error.min(axis=1), posinf=0) / np.sqrt(len(data))
    keep &= fitted.rows["flux"] + fitted.changes.max(axis=1) >= noise * ~variable
    keep &= (
        variable
        | ~probes.rows["variable"]
        | (~probes.rows["transient"] & (fitted.rows["flux"] > LIKELY * curves.error.min(axis=1)))
    )
    keep |= probes.rows["given"]
    if np.array_equal(keep, ~is_new) and not (
        fitted.changes.any() or probes.changes.any() or fitted.rows["moving"].any()
    ):
        return Revision(draft, lambda: deep)
    must_refit = bool((steps > LIKELY * error)[keep].any()) or not keep[~is_new].all()
    # The light that the frames share stays where it is, until the search has dealt it out again.
    gains = np.where(keep, fitted.rows["flux"], 0) - probes.rows["flux"]
    sky = Sky(smooth, fitted.select(keep), with_bare_points(total, probes.updated(flux=gains), likelihood))
    draft = draft.with_sky(sky, options)
    is_other = (fitted.rows["variable"] & ~probes.rows["variable"]) | (travel > SAME_PLACE * width)
    return Revision(
        draft,
        lambda: sweep(draft, Points.none(len(data)))[0] if must_refit else deep,
        must_refit,
        fitted.positions[is_other & keep],
    )


def _changes(draft: Draft) -> tuple[np.ndarray, np.ndarray]:
    """Return `ChangeMap.result` for a draft's residuals."""
    data = draft.likelihood.data
    changes = ChangeMap(draft.guess.typical, data.mean_psf.widths[0])
    for _, _, residual, weight in draft.likelihood.residuals(draft.sky.total):
        changes.add(residual, weight)
    return changes.result(data.coverage[0])


def _distances(places: np.ndarray, points: Points) -> np.ndarray:
    """Return how far each place is from the nearest point, wherever that has been."""
    movers = points.select(points.rows["moving"])
    visited = (movers.positions[:, None] + movers.offsets).reshape(-1, 2)
    return scipy.spatial.KDTree(np.vstack([points.positions, visited])).query(places)[0]


def _with_movers(draft: Draft, movers: list[Mover], options: SolverOptions) -> Draft:
    """Put moving points in place of the light that they explain."""
    likelihood, (smooth, points, _) = draft.likelihood, draft.sky
    data, replaced = likelihood.data, np.concatenate([mover.replaces for mover in movers])
    points = sum((mover.point for mover in movers), points.select(np.setdiff1d(range(len(points)), replaced)))
    for point in (mover.point for mover in movers if mover.was_smooth):
        track = vicinity(point.positions + point.offsets[0], data.shape, data.mean_psf.widths[0])
        left = np.minimum(smooth, np.float32(data.noise))
        smooth = smooth + likelihood.convolution.embed(track, "constant") * (left - smooth)
    total = with_bare_points(likelihood.device.upload(smooth), points, likelihood)
    return draft.with_sky(Sky(smooth, points, total), options)


def _beside_a_stronger(points: Points, steps: np.ndarray, width: float) -> np.ndarray:
    """Return which points may only show the errors of one close by, whose model takes larger steps."""
    pairs = scipy.spatial.KDTree(points.positions).query_pairs(WINDOW * width, output_type="ndarray")
    beside = np.zeros(len(points), bool)
    beside[pairs[np.arange(len(pairs)), np.square(steps).sum(axis=1)[pairs].argmin(axis=1)]] = True
    return beside
