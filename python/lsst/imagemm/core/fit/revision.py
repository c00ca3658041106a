"""Revising which points a draft has, by a search of its deep image."""

import dataclasses

import numpy as np
import scipy.ndimage
import scipy.spatial

from ...options import SolverOptions
from ..model.points import Points
from ..model.scene import Scene
from ..model.significance import OUTLYING
from ..operators.windows import Windows
from ..start.coadds import fill_holes
from ..start.deep import DeepImage
from ..start.findings import Findings
from ..start.guess import first_latent
from ..start.kinds import STRICT
from ..start.outliers import find_outlying
from ..start.search import search
from .draft import SAME_PLACE, Draft, vicinity
from .visits import VisitStep


def search_again(visits: VisitStep, before: Points, options: SolverOptions) -> tuple[Draft, bool]:
    """Search wherever the last search no longer holds. ``before`` has the points ahead of the visits' step.

    Also returns whether the scene must be refitted before data are judged by it.
    """
    draft = visits.draft
    if draft.findings is not None and not len(visits.unsettled):
        return draft, False
    image = visits.deep()
    found = search(image, draft.scene.points, STRICT, last=draft.findings, places=visits.unsettled)
    draft, revised = revise_points(draft, before, image, found, options)
    changed = len(revised) > 0 and _makes_outliers(draft, revised.positions)
    if changed or visits.changed:
        draft = draft.with_scene(draft.scene, options)
    return draft, changed


def _makes_outliers(draft: Draft, places: np.ndarray) -> bool:
    """Return whether any frame is far off the last fit near some places, as a source of the wrong kind is."""
    likelihood = draft.likelihood
    data = likelihood.data
    near = Windows(places, round(data.mean_psf.widths[0]), data.shape)
    return any(
        near.cut(np.logical_or(*find_outlying(residual, weight, likelihood.tolerance, OUTLYING))).any()
        for _, _, residual, weight in likelihood.residuals(draft.scene.total)
    )


def revise_points(
    draft: Draft, before: Points, image: DeepImage, found: Findings, options: SolverOptions
) -> tuple[Draft, Points]:
    """Take what a search has found. Where a point has come or gone, the smooth light starts afresh.

    Also returns those points.
    """
    convolution = draft.likelihood.convolution
    data = draft.likelihood.data
    smooth, fitted, total = draft.scene
    after = found.points

    def nearest(points: Points, among: Points) -> tuple[np.ndarray, np.ndarray]:
        distance, index = scipy.spatial.KDTree(among.positions).query(points.positions)
        return distance < SAME_PLACE * image.width, index

    is_fitted, fitted_index = nearest(after, fitted)
    was_there, earlier_index = nearest(after, before)
    is_new = ~(is_fitted & was_there)
    # A transient that has traded its steady light with its host changes the smooth light as a new point does.
    earlier_flux = np.append(before.rows["flux"], 0)[earlier_index]
    has_traded = np.abs(after.rows["flux"] - earlier_flux) > SAME_PLACE * np.abs(earlier_flux)
    is_new |= after.rows["transient"] & has_traded
    # The joint fit knows the points that it had better than the search does.
    is_known = ~is_new & ~after.rows["transient"]
    rows = after.rows.copy()
    for name in ("x", "y", "flux", "moments"):
        rows[name][is_known] = fitted.rows[name][fitted_index[is_known]]
    changed = after.select(is_new) + before.select(~nearest(before, after)[0])
    if len(changed):
        share = convolution.embed(vicinity(changed.positions, data.shape, image.width), "constant")
        remainder = scipy.ndimage.uniform_filter(fill_holes(found.remainder, image.weight > 0), 3)
        smooth = smooth + share * (first_latent(data, convolution, options, remainder, None) - smooth)
    scene = Scene(smooth, dataclasses.replace(after, rows=rows), total)
    guess = draft.guess._replace(others=found.others)
    return draft._replace(scene=scene, guess=guess, deep=image, findings=found), changed
