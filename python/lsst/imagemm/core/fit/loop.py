"""The default method on one piece of sky, whose frames are calibrated already."""

import numpy as np

from ...options import SolverOptions
from ..device import download
from ..graph import Tensor
from ..model.likelihood import Likelihood
from ..model.objective import Sky, Unknowns
from ..model.observations import Observations
from ..model.points import Points, draw
from ..model.prior import Template
from ..operators.kernels import split_width
from ..start.guess import Start, first_guess, first_latent
from ..start.kinds import STRICT
from ..start.outliers import reject_outliers
from ..start.search import search
from .draft import STEPS, Draft, revise_points
from .result import Fit
from .skies import with_skies
from .stopping import ChangeMeter, latent_image
from .visits import fit_visits

_MOST_ROUNDS = 6
"""Of revising the points. Four images of a lensed quasar settle in four, a supernova on a bulge in five."""


def fit_sky(
    data: Observations,
    options: SolverOptions,
    start: Start,
    kept: tuple[slice, slice],
    given: Points | None,
) -> Fit:
    """Minimise the objective, until the frames' pixels in ``kept`` have converged."""
    draft, falls = drafted(data, options, start, given)
    return converge(on_latent_grid(draft, options, start), options, kept, falls)


def drafted(
    data: Observations, options: SolverOptions, start: Start, given: Points | None
) -> tuple[Draft, list[float]]:
    """Settle the frames' skies, the points and the outliers.

    Also return each round's fall in the objective.
    """
    if options.distrusts_data and options.fit_corrections:
        data = with_skies(data)
    # Points and outliers are the same at any factor, and cheapest to find on the frames' own pixels.
    coarse = options.at_frame_resolution() if options.fits_points else options
    draft = Draft.of(data, first_guess(data, coarse, given), coarse)
    falls: list[float] = []
    if not options.fits_points:
        draft = _started(draft, start, options)
    if options.iteration_limit and (options.fits_points or options.distrusts_data):
        draft, falls = settle(draft, coarse, min(_MOST_ROUNDS, options.iteration_limit))
        if options.distrusts_data and options.reject > 0:
            draft = draft._replace(
                likelihood=reject_outliers(draft.likelihood, draft.sky.total, options.reject)
            )
    return draft, falls


def on_latent_grid(draft: Draft, options: SolverOptions, start: Start = None) -> Draft:
    """Return a settled draft as the last descent starts from it."""
    if options.fits_points:
        draft = _started(_refined(draft, options), start, options)
        if start is not None:
            # The prior is set from the residuals, which a robust loss cuts short if the start is far off.
            draft = draft.improved(options)[0]
    return draft.with_sky(draft.sky, options)


def settle(
    draft: Draft, options: SolverOptions, rounds: int, is_calibrated: bool = True
) -> tuple[Draft, list[float]]:
    """Fit the sky and the points' fluxes in each frame in turn, until the points stay the same.

    Also returns the fall in the objective in each round.
    """
    falls, must_refit, found = [], False, None
    for turn in range(rounds):
        draft, fall = draft.improved(options)
        falls.append(fall)
        changing = draft.sky.points.rows["variable"] | draft.sky.points.rows["moving"]
        if not options.fits_points or (
            must_refit and not (changing | draft.sky.points.rows["transient"]).any()
        ):
            break
        before, was_settled = draft.sky.points, turn > 1 and not must_refit
        # What moves shows at once, or as soon as a brighter mover is out of the way.
        draft, deep_image, must_refit, unsettled = fit_visits(draft, options, is_calibrated, turn < 2)
        if is_calibrated and (not turn or len(unsettled)):
            found = search(image := deep_image(), draft.sky.points, STRICT, last=found, places=unsettled)
            draft, has_moved = revise_points(draft, before, image, found, options)
            if must_refit := must_refit or has_moved:
                draft = draft.with_sky(draft.sky, options)
        if not must_refit and (
            was_settled or not (is_calibrated and draft.sky.points.rows["variable"].any())
        ):
            break
    return draft, falls


def converge(
    draft: Draft,
    options: SolverOptions,
    kept: tuple[slice, slice],
    falls: list[float],
    template: Template | None = None,
    places: np.ndarray | None = None,
) -> Fit:
    """Descend a fixed objective. ``falls`` are those of the iterations so far.

    Beside other bands, the prior has their ``template``, and the points are drawn at their common ``places``.
    """
    if not options.distrusts_data:
        points = draft.sky.points
        draft = draft._replace(
            likelihood=draft.likelihood.given(points, np.zeros_like(draft.likelihood.tolerance))
        )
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
    rounds = len(falls)
    earlier = None
    converged = False
    while not converged and len(falls) < options.iteration_limit:
        before = descent.value
        # Most fields are settled after one iteration, and the second only has to show it.
        tried, fraction = descent.propose(STEPS // 2 if len(falls) == rounds + 1 else STEPS)
        image = latent(tried)
        # Only two full steps in a row show a trend.
        change = meter.measure(best, image, earlier if fraction == 1 else None)
        tolerance = options.tolerance * fraction
        descent.check(is_last=change.expected < tolerance or len(falls) + 1 == options.iteration_limit)
        falls = [*falls, before - descent.value]
        if descent.is_at_proposal:
            best = image
            earlier = change if fraction == 1 else None
            converged = change.expected < tolerance
        else:
            earlier = None
            converged = change.largest < tolerance
    # Revising the points changes the objective by a constant, so earlier values follow from the falls.
    history = (descent.value + np.cumsum([0.0, *falls[::-1]])[::-1]) / likelihood.data.coverage[0].sum()
    _, points, total = descent.sky
    points = points.updated(crowding=points.rows["crowding"] * descent.error_ratios)
    return Fit(np.array(download(best)), history.tolist(), converged, likelihood, total, points)


def _refined(draft: Draft, options: SolverOptions) -> Draft:
    """Carry a draft over to the latent's own grid and PSF."""
    coarse, core = draft.likelihood, split_width(options.width)[0]
    if (options.factor, core) == (1, coarse.sigma):
        return draft
    likelihood = Likelihood(coarse.data, options.factor, core, options.delta)
    smooth = likelihood.convolution.resample(draft.sky.smooth, coarse.convolution)
    return draft._replace(likelihood=likelihood, sky=draft.sky._replace(smooth=smooth))


def _started(draft: Draft, start: Start, options: SolverOptions) -> Draft:
    """Take the caller's start, if there is one, less the points."""
    if start is None:
        return draft
    data, convolution = draft.likelihood.data, draft.likelihood.convolution
    field = start - draw(draft.sky.points, data.shape, options.factor, options.width)
    smooth = first_latent(data, convolution, options, field, field)
    return draft.with_sky(Sky(smooth, draft.sky.points, None), options)
