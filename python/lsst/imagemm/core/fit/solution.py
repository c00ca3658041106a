"""Solving one piece of sky: the latent, the image to measure, and the model that is kept."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...options import SolverOptions
from ..device import download
from ..model.fitted import FittedModel
from ..model.observations import Observations
from ..model.points import Points
from ..model.weights import typical_weight
from ..start.coadds import median
from ..start.guess import Start
from ..start.outliers import model_tolerance, reject_outliers
from .bands import fit_bands
from .light_curves import Measured, share_motions
from .loop import fit_scene
from .paper import fit_paper
from .photometry import Photometer
from .restored import MeanResidual, restored_image
from .result import Fit


class Solution(NamedTuple):
    """The results for one piece of sky. Images are on the latent grid."""

    latent: np.ndarray
    smooth: np.ndarray
    restored: np.ndarray
    variance: np.ndarray
    rejected: np.ndarray
    objective: list[float]
    converged: bool
    tallies: np.ndarray
    """For each frame: its chi-squared, its pixels used and its pixels rejected."""

    points: Measured
    model: FittedModel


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
    fit = (
        fit_paper(data, options, start) if options.is_paper else fit_scene(data, options, start, kept, given)
    )
    if options.is_paper and options.loss != "l2" and options.reject > 0:
        # The paper's latent is finished; this only keeps outliers out of the restored image.
        tolerant = fit.likelihood.given(
            Points.none(0), model_tolerance(data, median(data), options.psf_error)
        )
        fit = fit._replace(likelihood=reject_outliers(tolerant, fit.total, options.reject))
    return _finished(fit, options, kept)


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
    for fit, places in fit_bands(bands, options, starts, kept, given):
        solutions.append(_finished(fit, options, kept))
        solutions[-1].points.table["x"], solutions[-1].points.table["y"] = places.T
    share_motions([solution.points.table for solution in solutions])
    return solutions


def _finished(fit: Fit, options: SolverOptions, kept: tuple[slice, slice]) -> Solution:
    """Make the last pass over the frames: the mean residual, the tallies and the light curves."""
    likelihood = fit.likelihood
    data = likelihood.data
    points = fit.points or Points.none(len(data))
    tallies = np.zeros((len(data), 3))
    photometer = Photometer(likelihood, points)

    def accumulate(chunks: list[slice]) -> list[np.ndarray]:
        excess, light, depth, sky_depth = np.zeros((4, *data.shape), np.float32)
        for index, model, residual, weight in likelihood.residuals(fit.total, chunks):
            photometer.measure(index, model, residual, weight)
            weighted = weight * residual
            excess += weighted
            light += weight * model
            depth += weight
            sky_depth += (weight > 0) * np.float32(typical_weight(weight))
            chi2 = np.einsum("ij,ij->i", weighted[kept], residual[kept]).sum(dtype=float)
            tallies[index, :2] = chi2, np.count_nonzero(weight[kept] > 0)
        return [excess, light, depth, sky_depth]

    excess, light, depth, sky_depth = data.schedule.total(accumulate, likelihood.chunks)
    for plane in (excess, light):
        np.divide(plane, depth, out=plane, where=depth > 0)
    rejected, counted = np.zeros((2, *data.shape), bool)
    counted[kept] = True
    for index, indices in enumerate(data.rejected):
        rejected.ravel()[indices] = True
        tallies[index, 2] = counted.ravel()[indices].sum()
    with np.errstate(divide="ignore"):
        variance = likelihood.convolution.replicate(1 / (depth * options.factor**2))
    mean = MeanResidual(excess, light, sky_depth)
    return Solution(
        latent=fit.latent,
        smooth=fit.smooth,
        restored=restored_image(fit, mean, options.psf_error * (options.loss != "l2")),
        variance=variance,
        rejected=likelihood.convolution.replicate(rejected),
        objective=fit.objective,
        converged=fit.converged,
        tallies=tallies,
        points=Measured.of(points, photometer.curves, data.circumstances)
        if points
        else Measured.none(len(data)),
        model=_kept_model(fit),
    )


def _kept_model(fit: Fit) -> FittedModel:
    data = fit.likelihood.data
    return FittedModel(
        total=np.array(download(fit.total)),
        points=fit.drawn or Points.none(len(data)),
        psf=data.psf,
        shape=data.shape,
        rim=data.rim,
        factor=fit.likelihood.convolution.factor,
        sigma=fit.likelihood.sigma,
        skies=data.skies,
        common_sky=data.common_sky,
    )
