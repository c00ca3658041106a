"""A first model: close enough to judge the data by, with its points found and its variables measured."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.spatial

from ...options import SolverOptions
from ..calibration.outliers import allow_model_error, find_spikes
from ..operators.filters import smallest_nearby
from ..operators.kernels import split_width
from ..operators.likelihood import Likelihood
from ..points import catalog, deep, variability
from ..points.catalog import Points
from ..points.photometry import variable_light
from ..points.saturation import find_saturated
from ..points.search import LENIENT, STRICT, Findings, search
from ..points.stamps import psf_width
from ..points.terms import bare_image
from ..stack import Stack, fill_holes
from .descent import Descent, Model
from .start import Start, first_guess, sketch

_ROUGH_STEPS = 15
_ROUNDS = 3
_FAINT = 100.0
"""The signal-to-noise below which taking a source for the wrong kind makes no outliers."""

_SATURATED_ERROR = 3.0
"""A saturated star's allowance for model error, as a multiple of another star's."""


class Draft(NamedTuple):
    """A model in the making."""

    likelihood: Likelihood
    model: Model
    settled: np.ndarray
    """Where the data can settle the latent."""

    typical: np.ndarray
    """The light against which the model's errors are judged."""

    others: np.ndarray
    """Rows of x and y of compact sources that are not points. One that varies becomes a point."""

    @property
    def memory(self) -> "Memory":
        """What `resume` needs, which holds none of the frames."""
        field = self.likelihood.convolution.crop(self.model.latent)
        return field, self.model.points, self.settled, self.typical, self.others


type Memory = tuple[np.ndarray, Points, np.ndarray, np.ndarray, np.ndarray]


def prepare(
    stack: Stack,
    options: SolverOptions,
    start: Start,
    given: np.ndarray | None = None,
    most: int | None = None,
) -> Draft:
    """Return the likelihood and the first guess. ``given`` has rows of x and y of known points.

    Points are sought among the ``most`` brightest peaks, or all.
    """
    core = split_width(options.width)[0]
    likelihood = Likelihood(stack, options.factor, core, options.delta)
    image, covered = sketch(stack, options.start_kind)
    # Light beyond an edge, or in a hole, is barely constrained and may drift without changing the fit.
    settled = smallest_nearby(covered, 4, "constant")
    typical, stars, points, others = image, [], Points.none(len(stack)), np.zeros((0, 2))
    if options.distrusts_data or options.fits_points:
        typical = image.copy() if options.start_kind == "median" else sketch(stack, "median")[0]
        stars = find_saturated(stack, typical)
    if options.distrusts_data and options.reject > 0 and len(spikes := find_spikes(stack, typical, covered)):
        for frame in range(len(stack)):
            likelihood.discard(frame, spikes)
        (image, covered), typical = sketch(stack, options.start_kind), sketch(stack, "median")[0]
    saturated = Points.at(np.array([(star.x, star.y) for star in stars]), len(stack), saturated=True)
    saturated.rows["flux"] = [star.flux for star in stars]
    if options.fits_points:
        first = deep.clipped_mean(stack, typical)
        known = saturated.select(np.array([star.is_point for star in stars], bool))
        if given is not None:
            known = _with_given(known, given, psf_width(first.psf))
        points, others, remainder = search(first, known, LENIENT, most)
        image = fill_holes(remainder, covered) if options.start_kind != "constant" else image
    for star in stars:
        typical[star.window] += _SATURATED_ERROR * star.profile
        settled[star.window] = False
        if not options.fits_points:
            image[star.window] = star.remainder
    if options.distrusts_data or options.fits_points:
        allow_model_error(likelihood, typical, options.psf_error)
    convolution = likelihood.convolution
    guess = first_guess(stack, convolution, options, scipy.ndimage.uniform_filter(image, 3), start)
    if start is None and not options.fits_points:
        convolution.crop(guess)[:] += catalog.draw(saturated, stack.shape, options.factor, max(core, 0.6))
    return Draft(
        likelihood, Model(guess, points, None), settled if settled.any() else covered, typical, others
    )


def _with_given(known: Points, given: np.ndarray, width: float) -> Points:
    """Add the user's points, except where a saturated star stands already."""
    distance, nearest = scipy.spatial.KDTree(known.positions).query(given, distance_upper_bound=width)
    known.rows["given"][nearest[np.isfinite(distance)]] = True
    return known + Points.at(given[np.isinf(distance)], known.swings.shape[1], given=True)


def fit_roughly(draft: Draft, options: SolverOptions, steps: int = _ROUGH_STEPS) -> Draft:
    """Improve the model. Huber's loss is convex, so it is safe from afar."""
    descent = Descent(draft.likelihood, draft.model.latent, draft.model.points, options, "huber")
    descent.iterate(steps, weigh=True)
    return draft._replace(model=descent.propose(steps))


def settle(draft: Draft, options: SolverOptions) -> Draft:
    """Fit roughly, and revise the points by the residuals until they stay the same. The factor must be 1."""
    draft = fit_roughly(draft, options)
    for turn in range(_ROUNDS * options.fits_points):
        before = draft.model.points
        draft, make_image, varied = follow_variables(draft, options)
        moved = False
        if not turn or len(draft.model.points) > len(before):
            findings = search(image := make_image(), draft.model.points, STRICT)
            draft, moved = _restart_around_changes(draft, before, findings, image, options)
        if varied or moved:
            draft = fit_roughly(draft, options)
        if not varied:
            break
    return draft


def resume(stack: Stack, options: SolverOptions, memory: Memory) -> Draft:
    """Refit a draft to the same frames with other corrections."""
    field, points, settled, typical, others = memory
    likelihood = Likelihood(stack, options.factor, split_width(options.width)[0], options.delta)
    allow_model_error(likelihood, typical, options.psf_error)
    draft = Draft(
        likelihood, Model(likelihood.convolution.embed(field), points, None), settled, typical, others
    )
    likelihood.vary(variable_light(stack, points))
    return steady(draft, options, bool(points.rows["variable"].any()))


def steady(draft: Draft, options: SolverOptions, may_vary: bool) -> Draft:
    """Fit roughly, and take out what varies, without a second search."""
    draft = fit_roughly(draft, options)
    for _ in range(2 * may_vary):
        draft, _, varied = follow_variables(draft, options)
        if not varied:
            break
        draft = fit_roughly(draft, options)
    return draft


def follow_variables(
    draft: Draft, options: SolverOptions
) -> tuple[Draft, Callable[[], deep.DeepImage], bool]:
    """Measure the points, and the other sources, in each frame; take what varies out of the frames.

    Returns the new draft, a function that makes the deep image, and whether the variables changed.
    """
    likelihood, (latent, points, total) = draft.likelihood, draft.model
    stack, frames = likelihood.stack, len(likelihood.stack)
    others = draft.others[scipy.spatial.KDTree(points.positions).query(draft.others)[0] > 1]
    probes = points + Points.at(others, frames)
    seen = deep.sweep(likelihood, total, probes)
    if len(seen.flashes):
        width = psf_width(seen.deep.psf)
        apart = scipy.spatial.KDTree(points.positions).query(seen.flashes)[0] > width
        # A flash is placed better than the source that it may lie on.
        clear = scipy.spatial.KDTree(seen.flashes[apart]).query(others)[0] > 2 * width
        if apart.any():
            probes = points + Points.at(np.vstack([others[clear], seen.flashes[apart]]), frames)
            seen = deep.sweep(likelihood, total, probes)
    scatter = variability.measure_scatter(seen.curves)
    is_new = np.arange(len(probes)) >= len(points)
    variable = variability.varies(seen.curves, scatter, ~is_new)
    variable &= ~(is_new & _beside_a_stronger(probes, variable, seen.curves.swing, psf_width(seen.deep.psf)))
    if not (variable.any() or (points.rows["flux"] < 0).any() or points.rows["variable"].any()):
        return draft, lambda: seen.deep, False
    probes = variability.with_swings(probes.updated(variable=variable), seen.curves, scatter)
    # A negative point can only be making up for a neighbour.
    negative = probes.rows["flux"] + probes.swings.max(axis=1) < 0
    keep = (variable | ~is_new) & (probes.rows["given"] | ~negative)
    change = np.abs(probes.swings - (points + Points.at(probes.positions[is_new], frames)).swings)
    varied = bool((change > 3 * np.hypot(seen.curves.error, 0.01 * seen.curves.light)).any())
    moved, varied = probes.select(keep), varied or not keep[~is_new].all()
    likelihood.vary(variable_light(stack, moved))
    total = total + bare_image(moved, likelihood) - bare_image(points, likelihood)
    brightest = moved.updated(flux=moved.swings.max(axis=1, initial=0))
    flaring = catalog.draw(brightest, stack.shape, 1, psf_width(seen.deep.psf))
    allow_model_error(likelihood, draft.typical + flaring, options.psf_error)

    def image() -> deep.DeepImage:
        return deep.sweep(likelihood, total, Points.none(frames)).deep if varied else seen.deep

    return draft._replace(model=Model(latent, moved, total)), image, varied


def _beside_a_stronger(points: Points, variable: np.ndarray, swings: np.ndarray, width: float) -> np.ndarray:
    """Return which points may only show the errors of a variable close by that changes more."""
    pairs = scipy.spatial.KDTree(points.positions).query_pairs(2 * width, output_type="ndarray")
    pairs, beside = pairs[variable[pairs].all(axis=1)], np.zeros(len(points), bool)
    beside[pairs[np.arange(len(pairs)), swings.std(axis=1)[pairs].argmin(axis=1)]] = True
    return beside


def _restart_around_changes(
    draft: Draft, before: Points, findings: Findings, image: deep.DeepImage, options: SolverOptions
) -> tuple[Draft, bool]:
    """Take a search's points. Where one has come or gone, the latent starts afresh.

    Also returns whether one of those is so bright that the model must be refitted before data are judged.
    """
    likelihood, (latent, fitted, total) = draft.likelihood, draft.model
    stack, width, after = likelihood.stack, psf_width(image.psf), findings.points
    distance, nearest = scipy.spatial.KDTree(fitted.positions).query(after.positions)
    is_new = (
        np.maximum(distance, scipy.spatial.KDTree(before.positions).query(after.positions)[0]) > 0.25 * width
    )
    gone = scipy.spatial.KDTree(after.positions).query(before.positions)[0] > 0.25 * width
    # The joint fit knows the points that it had better than the search does.
    rows = after.rows.copy()
    for name in ("x", "y", "flux", "moments"):
        rows[name][~is_new] = fitted.rows[name][nearest[~is_new]]
    changes = Points.at(np.vstack([after.positions[is_new], before.positions[gone]]), 0, flux=1.0)
    if len(changes):
        share = np.minimum(catalog.draw(changes, stack.shape, 1, 1.5 * width) * (40 * width**2), 1)
        smooth = scipy.ndimage.uniform_filter(fill_holes(findings.remainder, image.weight > 0), 3)
        fresh = first_guess(stack, likelihood.convolution, options, smooth, None)
        latent = latent + likelihood.convolution.embed(share, "constant") * (fresh - latent)
    flux = np.abs(np.append(after.rows["flux"][is_new], before.rows["flux"][gone])).max(initial=0)
    points = dataclasses.replace(after, rows=rows)
    return draft._replace(model=Model(latent, points, total), others=findings.others), bool(
        flux > _FAINT * stack.noise * width * np.sqrt(4 * np.pi)
    )
