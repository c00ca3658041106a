"""Solving one piece of sky: the latent, and the measurable image made from it and the residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...options import SolverOptions
from ..model.observations import Observations
from ..model.points import Points
from ..start.coadds import median
from ..start.guess import Start
from ..start.outliers import model_tolerance, reject_outliers
from .bands import fit_bands
from .light_curves import Measured, share_motions
from .loop import fit_sky
from .paper import fit_paper
from .photometry import Photometer
from .restored import restored_image
from .result import Fit


class Solution(NamedTuple):
    """The results for one piece of sky. Images are on the latent grid."""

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
    data: Observations,
    options: SolverOptions,
    start: Start = None,
    kept: tuple[slice, slice] = (slice(None), slice(None)),
    given: Points | None = None,
) -> Solution:
    """Fit some frames, of which the caller keeps the frames' pixels in ``kept``: those are tallied.

    ``given`` has the points that the user names.
    """
    fit = fit_paper(data, options, start) if options.is_paper else fit_sky(data, options, start, kept, given)
    if options.is_paper and options.loss != "l2" and options.reject > 0:
        # The paper's latent is finished; this only keeps outliers out of the restored image.
        tolerant = fit.likelihood.given(
            Points.none(0), model_tolerance(data, median(data), options.psf_error)
        )
        fit = fit._replace(likelihood=reject_outliers(tolerant, fit.total, options.reject))
    return _finished(fit, data, options, kept)


def solve_bands(
    bands: Sequence[Observations],
    options: SolverOptions,
    starts: Sequence[Start],
    kept: tuple[slice, slice],
    given: Sequence[Points | None],
) -> list[Solution]:
    """Work like `solve` on some bands together. All have the same points, in one order.

    Bands share their structure through the prior, so without one they are fitted apart.
    """
    if len(bands) == 1 or options.is_paper or not (options.threshold and options.iteration_limit):
        return [
            solve(data, options, start, kept, named)
            for data, start, named in zip(bands, starts, given, strict=True)
        ]
    solutions = []
    for data, (fit, places) in zip(bands, fit_bands(bands, options, starts, kept, given), strict=True):
        solutions.append(_finished(fit, data, options, kept))
        solutions[-1].points.table["x"], solutions[-1].points.table["y"] = places.T
    share_motions([solution.points.table for solution in solutions])
    return solutions


def _finished(fit: Fit, data: Observations, options: SolverOptions, kept: tuple[slice, slice]) -> Solution:
    """Make the last pass over the frames: the mean residual, the tallies and the light curves."""
    tallies, points = np.zeros((len(data), 3)), fit.points or Points.none(len(data))
    photometer = Photometer(fit.likelihood, points)

    # A plain mean of what survived rejection is linear in the data, so its flux and noise are exact.
    def accumulate(chunks: list[slice]) -> tuple[np.ndarray, np.ndarray]:
        excess, depth = np.zeros((2, *data.shape), np.float32)
        for index, model, residual, weight in fit.likelihood.residuals(fit.total, chunks):
            photometer.measure(index, model, residual, weight)
            weighted = weight * residual
            excess += weighted
            depth += weight
            chi2 = np.einsum("ij,ij->i", weighted[kept], residual[kept]).sum(dtype=float)
            tallies[index, :2] = chi2, np.count_nonzero(weight[kept] > 0)
        return excess, depth

    excess, depth = data.schedule.total(accumulate, fit.likelihood.chunks)
    rejected, counted = np.zeros((2, *data.shape), bool)
    counted[kept] = True
    for index, indices in enumerate(fit.likelihood.data.rejected):
        rejected.ravel()[indices] = True
        tallies[index, 2] = counted.ravel()[indices].sum()
    np.divide(excess, depth, out=excess, where=depth > 0)
    factor, replicate = options.factor, fit.likelihood.convolution.replicate
    with np.errstate(divide="ignore"):
        variance = replicate(1 / (depth * factor**2))
    restored = restored_image(fit, excess, depth, options.width)
    measured = (
        Measured.of(points, photometer.curves, data.circumstances)
        if len(points)
        else Measured.none(len(data))
    )
    return Solution(
        fit.latent, restored, variance, replicate(rejected), fit.objective, fit.converged, tallies, measured
    )
