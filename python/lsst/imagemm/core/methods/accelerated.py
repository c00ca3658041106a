"""The default method: a rough fit to find outliers, then a safeguarded descent to convergence."""

import numpy as np
import scipy.ndimage

from ...options import SolverOptions
from ..calibration.outliers import allow_model_error, reject_outliers
from ..graph import Tensor
from ..operators.likelihood import Likelihood
from ..points.saturation import draw, find_saturated
from ..stack import Stack
from .descent import Descent
from .fit import Fit
from .start import Start, first_guess, sketch

_STEPS = (40, 60)
"""Surrogate steps before each exact pass: fewer at first, while the surrogate is furthest off."""

_ROUGH_STEPS = 15

_NEIGHBOURHOOD = 11
_SATURATED_ERROR = 3.0

_CORE_SIGMA = 0.6
"""The narrowest Gaussian that a pixel grid can place anywhere without widening it."""


def split_width(sigma: float) -> tuple[float, float]:
    """Share the latent's PSF between the kernels and a final smoothing.

    Refining the kernels by all of it lets the latent hold noise finer than its own PSF. Refining by
    none leaves a star between pixels too wide.
    """
    if sigma < 1.5 * _CORE_SIGMA:
        return sigma, 0.0
    return _CORE_SIGMA, float(np.sqrt(sigma**2 - _CORE_SIGMA**2))


def prepare(stack: Stack, options: SolverOptions, start: Start) -> tuple[Likelihood, np.ndarray, np.ndarray]:
    """Return the likelihood, the first guess, and where the data can settle the latent."""
    core = split_width(options.width)[0]
    likelihood = Likelihood(stack, options.factor, core, options.delta)
    image, covered = sketch(stack, options.start_kind)
    # Light beyond an edge, or in a hole, is barely constrained and may drift without changing the fit.
    settled = scipy.ndimage.minimum_filter(covered, 9, mode="constant")
    stars = []
    if options.distrusts_data:
        typical = image.copy() if options.start_kind == "median" else sketch(stack, "median")[0]
        stars = find_saturated(stack, typical)
        for star in stars:
            typical[star.window] += _SATURATED_ERROR * star.profile
            image[star.window] = star.remainder
            settled[star.window] = False
        allow_model_error(likelihood, typical, options.psf_error)
    convolution = likelihood.convolution
    guess = first_guess(stack, convolution, options, scipy.ndimage.uniform_filter(image, 3), start)
    if start is None:
        for star in stars:
            draw(star, convolution.crop(guess), options.factor, max(core, _CORE_SIGMA))
    return likelihood, guess, settled if settled.any() else covered


def fit_roughly(likelihood: Likelihood, latent: Tensor, options: SolverOptions) -> Tensor:
    """Get close enough to judge the data by. Huber's loss is convex, so it is safe from afar."""
    descent = Descent(likelihood, latent, options, "huber")
    descent.iterate(_ROUGH_STEPS, weigh=True)
    return descent.propose(_ROUGH_STEPS)


def fit_accelerated(stack: Stack, options: SolverOptions, start: Start, kept: tuple[slice, slice]) -> Fit:
    """Minimise the loss plus the prior, until the frames' pixels in ``kept`` have converged."""
    likelihood, latent, settled = prepare(stack, options, start)
    convolution, smoothing = likelihood.convolution, split_width(options.width)[1]
    pixels = stack.count_usable()
    rejected = []
    if options.distrusts_data and options.iteration_limit > 0:
        latent = fit_roughly(likelihood, latent, options)
        if options.reject > 0:
            rejected = reject_outliers(likelihood, latent, options.reject)

    def finish(padded: Tensor) -> np.ndarray:
        return convolution.crop(scipy.ndimage.gaussian_filter(padded, smoothing, mode="wrap", truncate=5))

    faint = np.float32(10 * stack.noise)
    descent = Descent(likelihood, latent, options, options.loss)
    history, converged = [descent.objective], False
    best = finish(descent.latent)
    pooled = convolution.pool(best)
    while not converged and len(history) <= options.iteration_limit:
        tried, fraction = descent.iterate(_STEPS[min(len(history), len(_STEPS)) - 1])
        image = finish(tried)
        tried_pooled = convolution.pool(image)
        # Beside a bright source the data cannot tell small changes apart, however long they go on.
        nearby = scipy.ndimage.maximum_filter(pooled, _NEIGHBOURHOOD)
        moved = np.abs(tried_pooled - pooled) / (nearby + faint)
        change = moved[kept].max(where=settled[kept], initial=0)
        converged = bool(change < options.tolerance * fraction)
        if descent.objective < history[-1]:
            best, pooled = image, tried_pooled
        history.append(descent.objective)
    return Fit(best, [value / pixels for value in history], converged, likelihood, descent.latent, rejected)
