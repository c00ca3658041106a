"""One calibrated frame less a fixed scene: the difference, its variance and its points."""

from typing import NamedTuple

import numpy as np
import scipy.spatial

from ...options import SolverOptions
from ..model.calibration import Calibration, Piece
from ..model.fixed_scene import FixedScene
from ..model.moved import moved_back
from ..model.observations import smooth_sky
from ..model.points import CHANGE, Points
from ..model.significance import LIKELY, OUTLYING
from ..operators.filters import smoothed
from ..operators.kernels import shifted
from ..operators.windows import Windows
from .draft import Draft
from .fixed import fixed_draft, scene_variance, unknown_share
from .new_points import flux_errors, measured, with_changes, with_new_points, with_points


class Tally(NamedTuple):
    """Counts that say how well a scene predicts a frame."""

    chi2: float
    """Summed over the pixels on sources, without the points' changes and with outliers clipped."""

    lit: int
    """The number of those pixels."""

    standards: int
    """The bright points that were steady in the scene."""

    changed: int
    """Those of them whose flux has changed."""


class Subtraction(NamedTuple):
    """The results for one piece, on the frame's own pixels and the scene's flux scale."""

    image: np.ndarray
    """It is NaN where the frame or the scene has no data."""

    variance: np.ndarray
    model: np.ndarray
    """What was subtracted, with the frame's sky. It is NaN where the scene has no data."""

    psf: np.ndarray
    """The frame's corrected PSF in the middle."""

    points: np.ndarray
    """A `CHANGE` row for each of the scene's points, then for the other named ones, then for the new."""

    tally: Tally


def subtract(
    given: Piece, calibration: Calibration, scene: FixedScene, options: SolverOptions
) -> Subtraction:
    """Subtract a scene from a piece of one frame."""
    piece = calibration.apply(given)
    draft = with_changes(fixed_draft(piece.data.loaded(), scene, options), options)
    draft = _with_named(draft, piece.named or Points.none(1), options)
    known = len(draft.scene.points)
    draft = with_new_points(draft, options)
    table = _table(draft, known)
    data = draft.likelihood.data
    ((_, _, residual, weight),) = draft.likelihood.residuals(draft.scene.total)
    width = data.psf.widths[0]
    # Near an edge, any smooth excess may be light from beyond it.
    beyond = unknown_share(scene, width) * smoothed(residual * (weight > 0), width)
    error = draft.likelihood.psf_variance + np.square(beyond)
    tally = _tally(piece, scene, draft.guess.typical, residual**2 * weight / (1 + weight * error), table)
    maps, shifts, scales, skies = calibration.on(given)
    sky = 0 if data.skies is None else smooth_sky(data.skies[0], data.shape)
    model = moved_back(draft.guess.typical + sky, maps[0]) + np.float32(skies[0] / scales[0])
    error = moved_back(error + scene_variance(draft.likelihood, draft.scene.smooth, scene), maps[0], np.inf)
    model[np.isinf(error)] = np.nan
    with np.errstate(divide="ignore"):
        variance = error + np.float32(calibration.noise[0] / scales[0] ** 2) / given.data.weight(0)
    image = given.data.image(0) / np.float32(scales[0]) - model
    image[np.isinf(variance)] = np.nan
    stamp = shifted(data.psf.at(np.subtract(data.shape[::-1], 1) / 2, data.shape), -shifts)[0]
    return Subtraction(image, variance, model, stamp / stamp.sum(), table, tally)


def _with_named(draft: Draft, named: Points, options: SolverOptions) -> Draft:
    """Add the user's points. One that the scene has already is only marked."""
    if not len(named):
        return draft
    points = draft.scene.points.updated()
    reach = draft.likelihood.data.psf.widths[0] / 2
    distance, nearest = scipy.spatial.KDTree(points.positions).query(
        named.positions, distance_upper_bound=reach
    )
    points.rows["given"][nearest[np.isfinite(distance)]] = True
    points += named.select(np.isinf(distance))
    points.rows["variable"] |= points.rows["given"]
    curves = measured(draft, points)
    changes = np.where(points.rows["given"][:, None] & curves.sound, curves.change, points.changes)
    return with_points(draft, points.with_visits(change=changes), options)


def _table(draft: Draft, known: int) -> np.ndarray:
    """Measure all points once more, of which the first so many are not new."""
    points = draft.scene.points
    curves = measured(draft, points)
    table = np.zeros(len(points), CHANGE)
    table["x"], table["y"] = points.positions.T
    table["new"][known:] = True
    table["named"] = points.rows["given"]
    errors = flux_errors(curves)
    # A change that is not of the PSF's shape may be wrong by all its size.
    errors = np.where(curves.sound[:, 0], errors, np.hypot(errors, curves.change[:, 0]))
    table["change"] = np.where(np.isfinite(errors), curves.change[:, 0], np.nan)
    table["flux"] = points.rows["flux"] + table["change"]
    table["flux_err"] = errors
    return table


def _tally(piece: Piece, scene: FixedScene, model: np.ndarray, chi2: np.ndarray, table: np.ndarray) -> Tally:
    is_counted = np.zeros(model.shape, bool)
    is_counted[piece.own] = ((piece.data.weight(0) > 0) & np.isfinite(scene.variance))[piece.own]
    is_lit = is_counted & (model > LIKELY * piece.data.noise)
    rows = table[: len(scene.points)]
    is_standard = Windows(scene.points.positions, 0, model.shape).cut(is_counted).ravel()
    is_standard &= ~scene.points.rows["variable"]
    # A change of a quarter would show in these.
    is_standard &= scene.points.rows["flux"] > 4 * OUTLYING * rows["flux_err"]
    has_changed = is_standard & (np.abs(rows["change"]) > OUTLYING * rows["flux_err"])
    counts = (int(flags.sum()) for flags in (is_lit, is_standard, has_changed))
    return Tally(np.minimum(chi2[is_lit], OUTLYING**2).sum(dtype=float), *counts)
