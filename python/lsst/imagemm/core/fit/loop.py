"""The default method on one piece of sky, whose frames are calibrated already."""

import numpy as np

from ...options import SolverOptions
from ..model.likelihood import Likelihood
from ..model.objective import Sky
from ..model.observations import Observations
from ..model.points import Points, draw
from ..model.prior import Template
from ..operators.filters import largest_nearby, smoothed
from ..operators.kernels import split_width
from ..start.guess import Start, first_guess, first_latent
from ..start.kinds import STRICT
from ..start.outliers import reject_outliers
from ..start.search import search
from .draft import STEPS, Draft, revise_points
from .result import Fit
from .skies import with_skies
from .visits import fit_visits

_MOST_ROUNDS = 6
"""Of revising the points. Four images of a lensed quasar settle in four, a supernova on a bulge in five."""

_QUICKEST_DECAY = 0.4
"""A pixel's next change is expected to shrink as its last one did, but to no less than this share. It is the
quickest that simulated fields show."""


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
    likelihood, data, settled = draft.likelihood, draft.likelihood.data, draft.guess.settled
    convolution, smoothing = likelihood.convolution, split_width(options.width)[1]

    def latent(sky: Sky) -> np.ndarray:
        smooth = smoothed(sky.smooth, smoothing, "wrap", truncate=5)
        shown = sky.points if places is None else sky.points.updated(x=places[:, 0], y=places[:, 1])
        return np.maximum(
            convolution.crop(smooth) + draw(shown, data.shape, options.factor, options.width), 0
        )

    descent, converged = draft.descent(options, options.loss, template), False
    best, earlier, first = latent(descent.sky), np.zeros(data.shape, np.float32), len(falls)
    while not converged and len(falls) < options.iteration_limit:
        # Most fields are settled after one iteration, and the second only has to show it.
        steps = STEPS // 2 if len(falls) == first + 1 else STEPS
        before, pooled, (tried, fraction) = descent.value, convolution.pool(best), descent.propose(steps)
        # Beside a bright source the data cannot tell small changes apart, however long they go on.
        moved = np.abs(convolution.pool(image := latent(tried)) - pooled) / (
            largest_nearby(pooled, 5) + np.float32(10 * data.noise)
        )
        # Only two full steps in a row show a trend.
        decay = np.divide(moved, earlier, out=np.ones_like(moved), where=(earlier > moved) & (fraction == 1))
        is_small, will_be_small = (
            bool(change[kept].max(where=settled[kept], initial=0) < options.tolerance * fraction)
            for change in (moved, moved * np.maximum(decay, _QUICKEST_DECAY))
        )
        descent.check(is_last=will_be_small or len(falls) + 1 == options.iteration_limit)
        falls, is_taken = [*falls, before - descent.value], descent.is_at_proposal
        converged = will_be_small if is_taken else is_small
        earlier, best = moved * (is_taken and fraction == 1), image if is_taken else best
    # Revising the points changes the objective by a constant, so earlier values follow from the falls.
    history = descent.value + np.cumsum([0.0, *falls[::-1]])[::-1]
    sky = descent.sky
    points = sky.points.updated(crowding=sky.points.rows["crowding"] * descent.error_ratios)
    return Fit(best, (history / data.coverage[0].sum()).tolist(), converged, likelihood, sky.total, points)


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
    return draft.with_sky(
        draft.sky._replace(smooth=first_latent(data, convolution, options, field, field)), options
    )
