"""Solving one piece of sky: the latent, the image to measure, and the model that is kept."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...options import SolverOptions
from ..device import download
from ..model.fitted import FittedModel
from ..model.hosts import traded_light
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
from .random_fields import RandomFields
from .restored import MeanResidual, restored_image
from .result import Fit
from .samples import draw_samples

_AT_ORIGIN = RandomFields()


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
    samples: np.ndarray
    """Indexed (sample, y, x). There are none unless the options ask for some."""

    @property
    def error(self) -> np.ndarray:
        """The samples' standard deviation."""
        return self.samples.std(axis=0, ddof=1)


def solve(
    data: Observations,
    options: SolverOptions,
    start: Start = None,
    kept: tuple[slice, slice] = (slice(None), slice(None)),
    given: Points | None = None,
    random: RandomFields = _AT_ORIGIN,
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
    return _finished(fit, options, kept, random)


def solve_bands(
    bands: Sequence[Observations],
    options: SolverOptions,
    starts: Sequence[Start],
    kept: tuple[slice, slice],
    given: Sequence[Points | None],
    corner: tuple[int, int] = (0, 0),
) -> list[Solution]:
    """Work like `solve` on some bands together. All have the same points, in one order.

    Bands share their structure through the prior, so without one they are fitted apart. ``corner`` is the
    x and y of the first pixel, among all pieces of the field.
    """
    randoms = [RandomFields(corner, band) for band in range(len(bands))]
    if len(bands) == 1 or options.is_paper or not (options.threshold and options.iteration_limit):
        return [
            solve(data, options, start, kept, named, random)
            for data, start, named, random in zip(bands, starts, given, randoms, strict=True)
        ]
    fits = zip(fit_bands(bands, options, starts, kept, given), randoms, strict=True)
    solutions = [_finished(fit, options, kept, random, places) for (fit, places), random in fits]
    share_motions([solution.points.table for solution in solutions])
    return solutions


def _finished(
    fit: Fit,
    options: SolverOptions,
    kept: tuple[slice, slice],
    random: RandomFields,
    places: np.ndarray | None = None,
) -> Solution:
    """Make the last pass over the frames: the mean residual, the tallies and the light curves.

    Beside other bands, the points are listed at their common ``places``.
    """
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
    measured = Measured.none(len(data))
    if points:
        traded = traded_light(points, likelihood.convolution.pool(fit.smooth), data.mean_psf.widths[0])
        measured = Measured.of(points, photometer.curves, data.circumstances, traded, data.psf.error)
    if places is not None:
        measured.table["x"], measured.table["y"] = places.T
    samples = np.zeros((0, *fit.latent.shape), np.float32)
    if options.samples:
        samples = draw_samples(fit, mean, measured.table, options, random)
    return Solution(
        latent=fit.latent,
        smooth=fit.smooth,
        restored=restored_image(fit, mean, options.psf_error * (options.loss != "l2")),
        variance=variance,
        rejected=likelihood.convolution.replicate(rejected),
        objective=fit.objective,
        converged=fit.converged,
        tallies=tallies,
        points=measured,
        model=_kept_model(fit),
        samples=samples,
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
