"""The default method: a rough fit to find points and outliers, then a safeguarded descent to convergence."""

import numpy as np
import scipy.ndimage

from ...options import SolverOptions
from ..calibration.outliers import reject_outliers
from ..operators.filters import largest_nearby
from ..operators.kernels import split_width
from ..operators.likelihood import Likelihood
from ..points import catalog
from ..points.photometry import variable_light
from ..points.saturation import distrust_wings
from ..stack import Stack
from .descent import Descent, Model
from .fit import Fit
from .rough import Draft, fit_roughly, follow_variables, prepare, settle
from .start import Start, first_guess

_STEPS = 40
"""Surrogate steps before each exact pass. With fewer, a close pair's slow drift passes for convergence."""

_NEIGHBOURHOOD = 5
_QUICKEST_DECAY = 0.4
"""A pixel's next change is expected to shrink as its last one did, but to no less than this share."""


def fit_accelerated(
    stack: Stack, options: SolverOptions, start: Start, kept: tuple[slice, slice], given: np.ndarray | None
) -> Fit:
    """Minimise the loss plus the prior, until the frames' pixels in ``kept`` have converged."""
    pixels = stack.count_usable()
    # Points and outliers are the same at any factor, and cheapest to find on the frames' own pixels.
    coarse = options.at_frame_resolution() if options.fits_points else options
    draft = prepare(stack, coarse, None if options.fits_points else start, given)
    if options.distrusts_data:
        distrust_wings(draft.likelihood, draft.model.points.select(draft.model.points.rows["saturated"]))
    if options.fits_points or (options.distrusts_data and options.iteration_limit > 0):
        draft = settle(draft, coarse)
        if draft.model.points.rows["variable"].any():
            draft = follow_variables(fit_roughly(draft, coarse, _STEPS), coarse)[0]
        if options.distrusts_data and options.reject > 0:
            reject_outliers(draft.likelihood, draft.model.total, options.reject)
    if options.fits_points:
        draft = _refined(draft, options, start)
    likelihood, settled = draft.likelihood, draft.settled
    convolution, smoothing = likelihood.convolution, split_width(options.width)[1]

    def finish(model: Model) -> np.ndarray:
        smooth = scipy.ndimage.gaussian_filter(model.latent, smoothing, mode="wrap", truncate=5)
        points = catalog.draw(model.points, stack.shape, options.factor, options.width)
        return np.maximum(convolution.crop(smooth) + points, 0)

    faint = np.float32(10 * stack.noise)
    descent = Descent(likelihood, draft.model.latent, draft.model.points, options, options.loss)
    history, converged = [descent.objective], False
    best = finish(descent.model)
    pooled, earlier = convolution.pool(best), np.zeros(stack.shape, np.float32)
    while not converged and len(history) <= options.iteration_limit:
        tried, fraction = descent.iterate(_STEPS)
        image = finish(tried)
        tried_pooled = convolution.pool(image)
        # Beside a bright source the data cannot tell small changes apart, however long they go on.
        nearby = largest_nearby(pooled, _NEIGHBOURHOOD)
        moved = np.abs(tried_pooled - pooled) / (nearby + faint)
        improved = descent.objective < history[-1]
        # Only two full steps in a row show a trend.
        is_full = improved and fraction == 1
        decay = np.divide(moved, earlier, out=np.ones_like(moved), where=is_full & (earlier > moved))
        expected = moved * np.maximum(decay, _QUICKEST_DECAY)
        converged = bool(expected[kept].max(where=settled[kept], initial=0) < options.tolerance * fraction)
        earlier = moved * is_full
        if improved:
            best, pooled = image, tried_pooled
        history.append(descent.objective)
    model = descent.model
    points = model.points.updated(crowding=model.points.rows["crowding"] * descent.error_ratios)
    return Fit(best, [value / pixels for value in history], converged, likelihood, model.total, points)


def _refined(draft: Draft, options: SolverOptions, start: Start) -> Draft:
    """Carry a draft over to the latent's own grid and PSF, and to the caller's start if there is one."""
    coarse, (latent, points, _) = draft.likelihood, draft.model
    stack, core = coarse.stack, split_width(options.width)[0]
    likelihood = coarse
    if (options.factor, core) != (1, coarse.sigma):
        likelihood = Likelihood(stack, options.factor, core, options.delta)
        likelihood.discarded, likelihood.drowned = coarse.discarded, coarse.drowned
        likelihood.vary(variable_light(stack, points))
        latent = likelihood.convolution.resample(np.asarray(latent), coarse.convolution)
    likelihood.allow(coarse.model_variance * options.distrusts_data)
    if start is not None:
        smooth = start - catalog.draw(points, stack.shape, options.factor, options.width)
        latent = first_guess(stack, likelihood.convolution, options, smooth, smooth)
    draft = draft._replace(likelihood=likelihood, model=Model(latent, points, None))
    # The prior is set from the residuals, which a robust loss cuts short if the start is far off.
    return draft if start is None else fit_roughly(draft, options)
