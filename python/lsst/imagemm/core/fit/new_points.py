"""What one frame has beyond a fixed scene: points that have changed or moved, and new ones."""

import numpy as np
import scipy.spatial

from ...options import SolverOptions
from ..model.points import Points, draw
from ..model.significance import CORRECTED, FEWEST_STARS, LIKELY, OUTLYING, STEADY, WINDOW
from ..start.outliers import model_tolerance
from ..start.peaks import PeakFinder
from .draft import Draft
from .photometry import Curves, Photometer

_SEARCHES = 4
"""Each takes the strongest change in a window, so this is the most that one window can hold."""

_PLACINGS = 3
"""Of a linear fit to a new point's place, which starts within a pixel of it."""

_PEAK_SHARE = 0.6
"""A `PeakFinder` ignores smooth light, and sees a faint point at no less than this share of its signal."""


def measured(draft: Draft, points: Points) -> Curves:
    """Measure some points in a draft's one frame. Those that the draft lacks must have no light yet."""
    photometer = Photometer(draft.likelihood, points)
    for frame, model, residual, weight in draft.likelihood.residuals(draft.scene.total):
        photometer.measure(frame, model, residual, weight)
    return photometer.curves


def with_points(draft: Draft, points: Points, options: SolverOptions) -> Draft:
    """Return the draft with points that differ from its own in this frame alone."""
    likelihood = draft.likelihood
    data = likelihood.data
    # A change brings its own share of the PSF's error.
    changes = points.updated(flux=np.abs(points.changes[:, 0])).select(points.changes[:, 0] != 0)
    light = draft.guess.typical + draw(changes, data.shape, 1, data.psf.widths[0])
    likelihood = likelihood.given(
        points, model_tolerance(data, light, options.psf_error), changes, options.psf_error
    )
    return draft._replace(likelihood=likelihood, scene=draft.scene._replace(points=points))


def with_changes(draft: Draft, options: SolverOptions) -> Draft:
    """Give the points that clearly differ from most others their own fluxes."""
    points = draft.scene.points
    curves = measured(draft, points)
    change, error, light, sound = (
        part[:, 0] for part in (curves.change, curves.error, curves.light, curves.sound)
    )
    # What the bright points have in common is the frame's flux scale, which may not be settled yet.
    if (is_standard := sound & (light > 2 * OUTLYING * error)).sum() >= FEWEST_STARS:
        change = change - np.median(change[is_standard] / light[is_standard]) * light
    has_changed = np.abs(change) > CORRECTED * np.hypot(error, STEADY * light)
    variable = points.rows["variable"] | (has_changed & sound)
    points = points.updated(variable=variable).with_visits(change=(change * (variable & sound))[:, None])
    return with_points(draft, points, options)


def with_new_points(draft: Draft, options: SolverOptions) -> Draft:
    """Add the changes that are significant and have the PSF's shape. They follow the draft's own points."""
    draft = _with_motions(draft, options)
    tried = np.zeros((0, 2))
    for _ in range(_SEARCHES):
        known = draft.scene.points
        if not len(places := _peaks(draft, np.vstack([known.positions, tried]))):
            break
        tried = np.vstack([tried, places])
        if len(found := _confirmed(draft, places)):
            draft = with_points(draft, known + found, options)
    return draft


def _with_motions(draft: Draft, options: SolverOptions) -> Draft:
    """Move the points that have kept their flux but not their place. Their dipoles are no new points."""
    points = draft.scene.points
    curves = measured(draft, points)
    flux = points.rows["flux"]
    is_measured = curves.sound[:, 0] & (flux > 0)
    offsets = np.divide(
        curves.shift[:, 0], flux[:, None], out=np.zeros((len(flux), 2)), where=is_measured[:, None]
    )
    errors = np.divide(curves.shift_error[:, 0], flux, out=np.full(len(flux), np.inf), where=is_measured)
    least = OUTLYING * np.hypot(errors, STEADY / 2 * curves.width)
    travel = np.linalg.norm(offsets, axis=1)
    # What most bright points show is an error of the frame's astrometry.
    if (is_standard := least < curves.width / 4).sum() >= FEWEST_STARS:
        travel = np.linalg.norm(offsets - np.median(offsets[is_standard], axis=0), axis=1)
        if 2 * np.count_nonzero((travel > least)[is_standard]) >= is_standard.sum():
            least = np.maximum(least, LIKELY * np.median(travel[is_standard]))
    has_moved = ~points.rows["variable"] & (least < travel) & (travel < curves.width)
    if not has_moved.any():
        return draft
    offsets *= has_moved[:, None]
    return with_points(draft, points.updated(moving=has_moved).with_visits(offset=offsets[:, None]), options)


def _peaks(draft: Draft, avoided: np.ndarray) -> np.ndarray:
    """Return rows of x and y of the residual's peaks of either sign, each the strongest in its window."""
    likelihood = draft.likelihood
    width = likelihood.data.psf.widths[0]
    ((_, _, residual, weight),) = likelihood.residuals(draft.scene.total)
    weight = weight / (1 + weight * likelihood.psf_variance)
    rows = np.vstack(
        [PeakFinder(weight, width).find(sign * residual, _PEAK_SHARE * OUTLYING) for sign in (1, -1)]
    )
    rows = rows[draft.guess.settled[rows[:, 2].astype(int), rows[:, 1].astype(int)]]
    rows = rows[scipy.spatial.KDTree(avoided).query(rows[:, 1:])[0] > width]
    pairs = scipy.spatial.KDTree(rows[:, 1:]).query_pairs(WINDOW * width, output_type="ndarray")
    return np.delete(rows, pairs[np.arange(len(pairs)), rows[pairs, 0].argmin(axis=1)], axis=0)[:, 1:]


def _confirmed(draft: Draft, places: np.ndarray) -> Points:
    """Return the points that a fit finds near some places, with their changes."""
    known = draft.scene.points
    width = draft.likelihood.data.psf.widths[0]
    new = np.s_[len(known) :]
    for _ in range(_PLACINGS):
        curves = measured(draft, known + Points.at(places, 1, variable=True, place_err=width / 2))
        change = curves.change[new, 0]
        is_likely = np.abs(change) > LIKELY * curves.error[new, 0]
        steps = curves.shift[new, 0][is_likely] / change[is_likely, None]
        places = places[is_likely] + steps.clip(-width / 2, width / 2)
    probes = Points.at(places, 1, variable=True)
    curves = measured(draft, known + probes)
    change = curves.change[new, 0]
    is_real = curves.sound[new, 0] & (np.abs(change) > OUTLYING * flux_errors(curves)[new])
    is_real &= scipy.spatial.KDTree(known.positions).query(places)[0] > width / 2
    return probes.with_visits(change=change[:, None]).select(is_real)


def flux_errors(curves: Curves) -> np.ndarray:
    """Return the errors of fluxes in one frame: from its noise, the scene's and the PSF's."""
    return np.hypot(curves.error[:, 0], curves.psf_error)
