"""The default method on one piece of sky, whose frames are calibrated already."""

from collections.abc import Callable

import numpy as np

from ...options import SolverOptions
from ..device import download
from ..graph import Tensor
from ..model.likelihood import Likelihood
from ..model.objective import Unknowns
from ..model.observations import Observations
from ..model.points import Points, draw
from ..model.prior import Template
from ..model.scene import Scene
from ..operators.kernels import split_width
from ..start.guess import Start, first_guess, first_latent
from ..start.outliers import reject_outliers
from .draft import STEPS, Draft
from .result import Fit
from .revision import search_again
from .skies import with_skies
from .stopping import ChangeMeter, latent_image
from .visits import Candidates, fit_visits

_MOST_ROUNDS = 7
"""Steady tiles settle in one or two. A supernova beside a galaxy's centre takes four, and blends more."""

_BRIGHT = 50.0
"""The signal-to-noise from which the first guess judges a source. A fainter one makes no outliers if it is of
the wrong kind, and can wait for the search of the first round."""


def fit_scene(
    data: Observations,
    options: SolverOptions,
    start: Start,
    kept: tuple[slice, slice],
    given: Points | None,
) -> Fit:
    """Minimise the objective, until the frames' pixels in ``kept`` have converged."""
    draft = drafted(data, options, start, given)
    return converge(on_latent_grid(draft, options, start), options, kept)


def drafted(data: Observations, options: SolverOptions, start: Start, given: Points | None) -> Draft:
    """Settle the frames' skies, the points and the outliers."""
    if options.corrects_frames:
        data = with_skies(data)
    # Points and outliers are the same at any factor, and cheapest to find on the frames' own pixels.
    coarse = options.at_frame_resolution() if options.fits_points else options
    draft = Draft.of(data, first_guess(data, coarse, given, _BRIGHT), coarse)
    if not options.fits_points:
        draft = _started(draft, start, options)
    if options.iteration_limit and (options.fits_points or options.distrusts_data):
        draft = settle(draft, coarse, Candidates.in_residuals)
    if options.iteration_limit and options.distrusts_data and options.reject > 0:
        draft = draft._replace(
            likelihood=reject_outliers(draft.likelihood, draft.scene.total, options.reject)
        )
    return draft


def settle(
    draft: Draft,
    options: SolverOptions,
    propose: Callable[[Draft], Candidates],
    shift_error: float = 0.0,
    rounds: int = _MOST_ROUNDS,
) -> Draft:
    """Step each block of unknowns in turn, and seek points, until a round changes nothing that matters.

    ``propose`` says what is tried for a change. The frames may still be shifted by ``shift_error`` pixels.
    """
    for remaining in reversed(range(rounds)):
        draft = draft.improved(options)
        draft, skies_changed = draft.with_better_skies(options)
        draft, points_changed = _with_better_points(draft, options, propose, shift_error, not remaining)
        if not (skies_changed or points_changed):
            break
    return draft


def _with_better_points(
    draft: Draft,
    options: SolverOptions,
    propose: Callable[[Draft], Candidates],
    shift_error: float,
    is_last: bool,
) -> tuple[Draft, bool]:
    """Fit the points in each frame, search for more, and say whether either changed the scene."""
    if not options.fits_points:
        return draft, False
    candidates = propose(draft)
    if is_last:
        # A mover takes the place of other points, and only a further round can show that it was none.
        candidates = candidates._replace(regions=())
    visits = fit_visits(draft, candidates, options, shift_error)
    revised, has_found = search_again(visits, draft.scene.points, options)
    return revised, visits.changed or has_found


def on_latent_grid(draft: Draft, options: SolverOptions, start: Start = None) -> Draft:
    """Return a settled draft as the last descent starts from it."""
    if options.fits_points:
        draft = _started(_refined(draft, options), start, options)
        if start is not None:
            # The prior is set from the residuals, which a robust loss cuts short if the start is far off.
            draft = draft.improved(options)
    return draft.with_scene(draft.scene, options)


def converge(
    draft: Draft,
    options: SolverOptions,
    kept: tuple[slice, slice],
    template: Template | None = None,
    places: np.ndarray | None = None,
) -> Fit:
    """Descend one fixed objective.

    Beside other bands, the prior has their ``template``, and the points are drawn at their common ``places``.
    """
    if not options.distrusts_data:
        tolerance = np.zeros_like(draft.likelihood.tolerance)
        draft = draft._replace(likelihood=draft.likelihood.given(draft.scene.points, tolerance))
    likelihood = draft.likelihood
    descent = draft.descent(options, options.loss, template)

    def latent(state: Unknowns) -> Tensor:
        points = descent.objective.points(state)
        shown = points if places is None else points.updated(x=places[:, 0], y=places[:, 1])
        return latent_image(state.root, shown, likelihood, options)

    watched = np.zeros(likelihood.data.shape, bool)
    watched[kept] = draft.guess.settled[kept]
    meter = ChangeMeter(likelihood, watched)
    best = latent(descent.state)
    values = [descent.value]
    earlier = None
    converged = False
    for iteration in range(1, options.iteration_limit + 1):
        # Most fields are settled after one iteration, and the second only has to show it.
        tried, fraction = descent.propose(STEPS // 2 if iteration == 2 else STEPS)
        image = latent(tried)
        # Only two full steps in a row show a trend.
        change = meter.measure(best, image, earlier if fraction == 1 else None)
        limit = options.tolerance * fraction
        descent.check(is_last=change.expected < limit or iteration == options.iteration_limit)
        values.append(descent.value)
        if descent.is_at_proposal:
            best = image
        earlier = change if descent.is_at_proposal and fraction == 1 else None
        if converged := (change.expected if descent.is_at_proposal else change.largest) < limit:
            break
    _, points, total = descent.scene
    points = points.updated(crowding=points.rows["crowding"] * descent.error_ratios)
    smooth = latent_image(descent.state.root, points.select(np.s_[:0]), likelihood, options)
    history = np.divide(values, likelihood.data.coverage[0].sum()).tolist()
    return Fit(
        latent=np.array(download(best)),
        smooth=np.array(download(smooth)),
        objective=history,
        converged=converged,
        likelihood=likelihood,
        total=total,
        points=points,
        drawn=draft.scene.points,
    )


def _refined(draft: Draft, options: SolverOptions) -> Draft:
    """Carry a draft over to the latent's own grid and PSF."""
    coarse = draft.likelihood
    core = split_width(options.width)[0]
    if (options.factor, core) == (1, coarse.sigma):
        return draft
    likelihood = Likelihood(coarse.data, options.factor, core, options.delta)
    smooth = likelihood.convolution.resample(draft.scene.smooth, coarse.convolution)
    return draft._replace(likelihood=likelihood, scene=draft.scene._replace(smooth=smooth))


def _started(draft: Draft, start: Start, options: SolverOptions) -> Draft:
    """Take the caller's start, if there is one, less the points."""
    if start is None:
        return draft
    data = draft.likelihood.data
    field = start - draw(draft.scene.points, data.shape, options.factor, options.width)
    smooth = first_latent(data, draft.likelihood.convolution, options, field, field)
    return draft.with_scene(Scene(smooth, draft.scene.points, None), options)
