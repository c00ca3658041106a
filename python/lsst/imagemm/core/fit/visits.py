"""The block of the points' fluxes and places in each frame, and its sweep over the residuals."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.spatial

from ...options import SolverOptions
from ..model.points import Points
from ..model.scene import Scene
from ..model.significance import LIKELY, MOST_STARS, OUTLYING, STEADY, WINDOW
from ..model.terms import with_bare_points
from ..operators.windows import Windows
from ..start.changes import ChangeMap
from ..start.deep import DeepImage, SharpMean
from ..start.movers import Mover, Region, regions
from ..start.outliers import find_outlying
from . import motion, variability
from .draft import SAME_PLACE, Draft, vicinity
from .photometry import Curves, Photometer


class Candidates(NamedTuple):
    """What is tried for a change, beside a draft's points."""

    sources: Points
    """At the compact sources of the smooth light."""

    peaks: Points
    """At the peaks of what changes."""

    regions: Sequence[Region] = ()
    """Where one point may be moving."""

    @classmethod
    def known(cls, draft: Draft) -> Self:
        """Take the sources that the last search left in the smooth light, unless they are plainly steady."""
        return cls(_doubtful_sources(draft, _change_map(draft)), Points.none(len(draft.likelihood.data)))

    @classmethod
    def in_residuals(cls, draft: Draft) -> Self:
        """Take those, and the places where the frames' residuals differ from each other."""
        data = draft.likelihood.data
        if len(data) < 3:
            return cls.known(draft)
        width = data.mean_psf.widths[0]
        changes = _change_map(draft)
        places, is_changing = changes.result(data.coverage[0])
        is_apart = _distances(places, draft.scene.points) > width
        peaks = Points.at(places[is_apart], len(data), place_err=width / 2)
        sources = _doubtful_sources(draft, changes)
        # What changes is placed better than the source that it may lie on.
        sources = sources.select(_distances(sources.positions, peaks) > 2 * width)
        return cls(sources, peaks, regions(places, is_changing, width))


def _change_map(draft: Draft) -> ChangeMap:
    changes = ChangeMap(draft.guess.typical, draft.likelihood.data.mean_psf.widths[0])
    for _, _, residual, weight in draft.likelihood.residuals(draft.scene.total):
        changes.add(residual, weight)
    return changes


def _doubtful_sources(draft: Draft, changes: ChangeMap) -> Points:
    """Return the compact sources that may vary, and the brightest, which show how well fluxes repeat."""
    data = draft.likelihood.data
    others = draft.guess.others
    others = others.select(_distances(others.positions, draft.scene.points) > data.mean_psf.widths[0])
    is_chosen = changes.may_vary(others.positions, data.coverage[0])
    is_chosen[np.argsort(-others.rows["flux"])[:MOST_STARS]] = True
    return Points.at(others.positions[is_chosen], len(data))


class VisitStep(NamedTuple):
    """What a step of this block makes of a draft."""

    draft: Draft
    deep: Callable[[], DeepImage]
    """Makes the model through the mean PSF, plus the mean residual: masks leave its PSF the same
    everywhere."""

    changed: bool = False
    """Whether fluxes or places in single frames have changed by more than their errors."""

    unsettled: np.ndarray = np.zeros((0, 2))
    """Rows of x and y at which points have come, gone, moved or changed their kind."""


def sweep(draft: Draft, probes: Points, watched: Sequence[Region] = ()) -> tuple[DeepImage, Curves]:
    """Go through all frames once, and measure light curves at some points."""
    likelihood = draft.likelihood
    data = likelihood.data
    mean = SharpMean(data)
    photometer = Photometer(likelihood, probes)
    blurred = np.zeros(data.shape, np.float32)
    for frame, prediction, residual, weight in likelihood.residuals(draft.scene.total):
        steady = photometer.measure(frame, prediction, residual, weight)
        blurred += mean.shares[frame] * prediction
        if watched:
            image = data.image(frame)
            for region in watched:
                region.add(image, residual, steady, weight)
        if len(data) > 1:
            high, low = find_outlying(steady, weight, likelihood.tolerance, OUTLYING)
            if high.any() or low.any():
                weight = weight * ~(high | low)
        mean.add(frame, residual, weight)
    return mean.result(blurred), photometer.curves


def fit_visits(
    draft: Draft, candidates: Candidates, options: SolverOptions, shift_error: float = 0.0
) -> VisitStep:
    """Measure the points and the candidates in each frame, and give those that differ their own values.

    The frames themselves may still be shifted by ``shift_error`` pixels.
    """
    likelihood = draft.likelihood
    data = likelihood.data
    smooth, points, total = draft.scene
    width = data.mean_psf.widths[0]
    probes = points + candidates.sources + candidates.peaks
    deep, curves = sweep(draft, probes, candidates.regions)
    if movers := _movers(draft, candidates):
        draft = _with_movers(draft, movers, options)
        places = np.vstack([mover.point.positions + mover.point.offsets[0] for mover in movers])
        return VisitStep(draft, lambda: sweep(draft, Points.none(len(data)))[0], True, places)
    is_new = np.arange(len(probes)) >= len(points)
    is_peak = np.arange(len(probes)) >= len(points) + len(candidates.sources)
    scatter = variability.repeatability_of(curves, probes.rows["variable"] | is_peak)
    variable = variability.varies(curves, scatter, ~is_new, ~is_peak)
    variable |= variability.still_varies(probes, curves)
    is_stated = probes.visits["absent"].any(axis=1)
    fitted = probes.updated(variable=variable, transient=probes.rows["transient"] & (variable | is_stated))
    fitted, placed, is_single = motion.with_places(fitted, curves, shift_error)
    fitted = motion.with_offsets(fitted, placed, data.circumstances, shift_error)
    fitted = variability.with_changes(fitted, placed, scatter, data.circumstances["mjd"])
    # The floor of a blend's light curve is no sign that either of its parts is absent.
    fitted.visits["quiet"][~(is_single | fitted.rows["transient"])] = False
    steps = _step_sizes(probes, fitted, width)
    keep = _worth_keeping(probes, fitted, curves)
    # A candidate waits while a neighbour's model takes the larger step, since it may be that step's echo.
    keep &= ~is_new | (variable & ~_beside_a_stronger(probes, steps * (variable | ~is_new)[:, None], width))
    # Steady light is searched first, or one change between two close variables would stand in for both.
    is_waiting = keep & is_new & (draft.findings is None)
    keep &= ~is_waiting
    is_steady = not (fitted.changes.any() or probes.changes.any() or fitted.rows["moving"].any())
    if is_steady and np.array_equal(keep, ~is_new):
        return VisitStep(draft, lambda: deep, changed=bool(is_waiting.any()))
    errors = np.hypot(curves.error, STEADY / 2 * curves.light)
    changed = bool((steps > LIKELY * errors)[keep].any()) or not keep[~is_new].all() or bool(is_waiting.any())
    # The light that the frames share stays where it is, until the search has dealt it out again.
    gains = np.where(keep, fitted.rows["flux"], 0) - probes.rows["flux"]
    scene = Scene(
        smooth, fitted.select(keep), with_bare_points(total, probes.updated(flux=gains), likelihood)
    )
    draft = draft.with_scene(scene, options)
    has_moved = np.linalg.norm(fitted.positions - probes.positions, axis=1) > SAME_PLACE * width
    has_new_kind = (variable & ~probes.rows["variable"]) | (probes.rows["moving"] & ~fitted.rows["moving"])
    # Only the search can say whether the floor of a light curve is a star's or a host's.
    has_found_floor = fitted.visits["quiet"].any(axis=1) & ~probes.visits["quiet"].any(axis=1)
    unsettled = fitted.positions[keep & (has_moved | has_new_kind | has_found_floor)]
    return VisitStep(
        draft, lambda: sweep(draft, Points.none(len(data)))[0] if changed else deep, changed, unsettled
    )


def _step_sizes(before: Points, after: Points, width: float) -> np.ndarray:
    """Return how much each point's light has changed in each frame, as a flux."""
    travel = np.linalg.norm(after.positions - before.positions, axis=1)
    jumps = np.linalg.norm(after.offsets - before.offsets, axis=2) * after.rows["flux"][:, None]
    jumps += travel[:, None] * np.abs(after.changes)
    return np.abs(after.changes - before.changes) + jumps / (np.sqrt(2) * width)


def _worth_keeping(before: Points, after: Points, curves: Curves) -> np.ndarray:
    """Return which points have a reason to be: the user's word, a change, or light of their own."""
    flux = after.rows["flux"]
    variable = after.rows["variable"]
    noise = np.nan_to_num(curves.lone_error.min(axis=1), posinf=0) / np.sqrt(curves.error.shape[1])
    # A point that is never brighter than the noise only makes up for an error of its neighbour.
    has_light = flux + after.changes.max(axis=1) >= noise * ~variable
    # One that was found by its change, and turns out not to vary, needs a clear flux instead.
    has_stopped = before.rows["variable"] & ~variable
    is_clear = ~before.rows["transient"] & (flux > LIKELY * curves.error.min(axis=1))
    return before.rows["given"] | (has_light & (is_clear | ~has_stopped))


def _distances(places: np.ndarray, points: Points) -> np.ndarray:
    """Return how far each place is from the nearest point, wherever that has been."""
    movers = points.select(points.rows["moving"])
    visited = (movers.positions[:, None] + movers.offsets).reshape(-1, 2)
    return scipy.spatial.KDTree(np.vstack([points.positions, visited])).query(places)[0]


def _movers(draft: Draft, candidates: Candidates) -> list[Mover]:
    """Return the moving points that the swept regions propose."""
    data = draft.likelihood.data
    points = draft.scene.points
    movers = (region.mover(data, points, points + candidates.peaks) for region in candidates.regions)
    # At an edge, what the frames see of a source beyond it changes with their seeing.
    return [m for m in movers if m and Windows(m.point.positions, 0, data.shape).cut(draft.guess.settled)]


def _with_movers(draft: Draft, movers: list[Mover], options: SolverOptions) -> Draft:
    """Put moving points in place of the light that they explain."""
    likelihood = draft.likelihood
    data = likelihood.data
    smooth, points, _ = draft.scene
    replaced = np.concatenate([mover.replaces for mover in movers])
    points = sum((mover.point for mover in movers), points.select(np.setdiff1d(range(len(points)), replaced)))
    for point in (mover.point for mover in movers if mover.was_smooth):
        track = vicinity(point.positions + point.offsets[0], data.shape, data.mean_psf.widths[0])
        left = np.minimum(smooth, np.float32(data.noise))
        smooth = smooth + likelihood.convolution.embed(track, "constant") * (left - smooth)
    total = with_bare_points(likelihood.device.upload(smooth), points, likelihood)
    return draft.with_scene(Scene(smooth, points, total), options)


def _beside_a_stronger(points: Points, steps: np.ndarray, width: float) -> np.ndarray:
    """Return which points have one in their window whose model takes larger steps."""
    pairs = scipy.spatial.KDTree(points.positions).query_pairs(WINDOW * width, output_type="ndarray")
    beside = np.zeros(len(points), bool)
    beside[pairs[np.arange(len(pairs)), np.square(steps).sum(axis=1)[pairs].argmin(axis=1)]] = True
    return beside
