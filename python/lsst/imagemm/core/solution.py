"""Solving one stack: the latent, and the measurable image made from it and the residuals."""

from typing import NamedTuple

import numpy as np

from ..options import SolverOptions
from .calibration.outliers import allow_model_error, reject_outliers
from .methods.accelerated import fit_accelerated
from .methods.paper import fit_paper
from .methods.start import Start
from .points.catalog import Points
from .points.light_curves import Measured
from .points.photometry import Photometer
from .restored import restored_image
from .stack import Stack, add_up, median


class Solution(NamedTuple):
    """The results for one stack. Images are on the latent grid."""

    latent: np.ndarray
    restored: np.ndarray
    variance: np.ndarray
    rejected: np.ndarray
    objective: list[float]
    converged: bool
    tallies: np.ndarray
    """For each frame: its chi-squared, its pixels used and its pixels rejected."""

    points: Measured


def solve(
    stack: Stack,
    options: SolverOptions,
    start: Start = None,
    kept: tuple[slice, slice] = (slice(None), slice(None)),
    given: np.ndarray | None = None,
) -> Solution:
    """Fit a stack, of which the caller keeps the frames' pixels in ``kept``: those are tallied.

    ``given`` has rows of x and y at which there are points. The stack's arrays are changed.
    """
    stack = stack.corrected()
    fit = (
        fit_paper(stack, options, start)
        if options.is_paper
        else fit_accelerated(stack, options, start, kept, given)
    )
    if options.is_paper and options.loss != "l2" and options.reject > 0:
        # The paper's latent is finished; this only keeps outliers out of the restored image.
        allow_model_error(fit.likelihood, median(stack), options.psf_error)
        reject_outliers(fit.likelihood, fit.model, options.reject)
    tallies, points = np.zeros((len(stack), 3)), fit.points or Points.none(len(stack))
    photometer = Photometer(stack, points)

    # A plain mean of what survived rejection is linear in the data, so its flux and noise are exact.
    def accumulate(chunks: list[slice]) -> tuple[np.ndarray, np.ndarray]:
        excess, depth = np.zeros((2, *stack.shape), np.float32)
        for index, model, residual, weight in fit.likelihood.frames(fit.model, chunks):
            photometer.measure(index, model, residual, weight)
            pull = weight * residual
            excess += pull
            depth += weight
            chi2 = np.einsum("ij,ij->i", pull[kept], residual[kept]).sum(dtype=float)
            tallies[index, :2] = chi2, np.count_nonzero(weight[kept] > 0)
        return excess, depth

    excess, depth = add_up(stack.share(accumulate))
    rejected, counted = np.zeros((2, *stack.shape), bool)
    counted[kept] = True
    for index, indices in enumerate(fit.likelihood.discarded):
        rejected.ravel()[indices] = True
        tallies[index, 2] = counted.ravel()[indices].sum()
    np.divide(excess, depth, out=excess, where=depth > 0)
    factor, replicate = options.factor, fit.likelihood.convolution.replicate
    with np.errstate(divide="ignore"):
        variance = replicate(1 / (depth * factor**2))
    restored = restored_image(fit, excess, depth, options.width)
    measured = Measured.of(points, photometer.curves) if len(points) else Measured.none(len(stack))
    return Solution(
        fit.latent, restored, variance, replicate(rejected), fit.objective, fit.converged, tallies, measured
    )
