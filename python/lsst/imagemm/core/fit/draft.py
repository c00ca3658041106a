"""A model in the making, and the rounds that revise which points it has and which of them vary."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
import scipy.ndimage
import scipy.spatial

from ...options import SolverOptions
from ..model.likelihood import Likelihood
from ..model.objective import Objective, Sky
from ..model.observations import Observations
from ..model.points import Points, draw
from ..model.prior import Template
from ..model.significance import DETECTED
from ..operators.kernels import split_width
from ..start.coadds import fill_holes
from ..start.deep import DeepImage
from ..start.findings import Findings
from ..start.guess import Guess, first_latent
from ..start.outliers import model_tolerance
from .descent import Descent

STEPS = 36
"""Surrogate steps before an exact pass. They settle a sparse field to about the default tolerance."""

SAME_PLACE = 0.25
"""In PSF widths. A point that moves less has changed the model by under a fifth of its peak."""


class Draft(NamedTuple):
    """A sky, the likelihood that goes with its points, and the guess that it grew from."""

    likelihood: Likelihood
    sky: Sky
    guess: Guess
    deep: DeepImage | None = None
    """The image in which points were last sought."""

    @classmethod
    def of(cls, data: Observations, guess: Guess, options: SolverOptions) -> Self:
        """Start from a guess."""
        data = data.without([guess.spikes] * len(data))
        if guess.common_sky:
            data = dataclasses.replace(data, common_sky=guess.common_sky)
        likelihood = Likelihood(data, options.factor, split_width(options.width)[0], options.delta)
        smooth = first_latent(data, likelihood.convolution, options, guess.smooth, None)
        sky = Sky(smooth, guess.points, None)
        return cls(likelihood, sky, guess).with_sky(sky, options)

    def as_guess(self) -> Guess:
        """Return what a later fit of the same frames can start from. The factor must be 1."""
        return self.guess._replace(
            smooth=self.likelihood.convolution.crop(self.sky.smooth), points=self.sky.points
        )

    def with_sky(self, sky: Sky, options: SolverOptions) -> Self:
        """Return the draft with another sky, and with the variances that its points call for."""
        data, points = self.likelihood.data, sky.points
        if not (options.distrusts_data or options.fits_points):
            return self._replace(sky=sky)
        brightest = points.updated(flux=points.changes.max(axis=1, initial=0)).select(points.rows["variable"])
        typical = self.guess.typical + draw(brightest, data.shape, 1, data.mean_psf.widths[0])
        tolerance = model_tolerance(data, typical, options.psf_error)
        return self._replace(sky=sky, likelihood=self.likelihood.given(points, tolerance, self.guess.masked))

    def descent(
        self, options: SolverOptions, loss: str, template: Template | None = None, sharpens: bool = True
    ) -> Descent:
        """Begin to minimise the objective that this draft sets up."""
        objective = Objective(
            self.likelihood, self.sky.smooth, self.sky.points, loss, options.threshold, template
        )
        return Descent(objective, options.kappa, sharpens)

    def improved(self, options: SolverOptions) -> tuple[Self, float]:
        """Fit the sky roughly; also return the fall in the objective. Huber's loss is safe from afar."""
        descent = self.descent(options, "huber")
        before = descent.value
        steps = 2 * STEPS // 3
        if self.sky.total is None:
            # At a first guess the robust weights are far off, so they are renewed halfway.
            steps //= 2
            descent.iterate(steps, weigh=True)
        sky = descent.advance(steps)
        return self._replace(sky=sky), before - descent.value


def vicinity(places: np.ndarray, shape: tuple[int, int], width: float) -> np.ndarray:
    """Return an image that is 1 within two PSF widths of some places, and fades beyond."""
    return np.minimum(draw(Points.at(places, 0, flux=1.0), shape, 1, 1.5 * width) * (40 * width**2), 1)


def revise_points(
    draft: Draft, before: Points, image: DeepImage, found: Findings, options: SolverOptions
) -> tuple[Draft, bool]:
    """Take what a search has found. Where a point has come or gone, the smooth light starts afresh.

    Also returns whether one of those is so bright that the sky must be refitted before data are judged.
    """
    likelihood, (smooth, fitted, total) = draft.likelihood, draft.sky
    (after, others, remainder, _), data, width = found, likelihood.data, image.width

    def distances(points: Points, to: Points) -> np.ndarray:
        return scipy.spatial.KDTree(to.positions).query(points.positions)[0] / width

    is_new = np.maximum(distances(after, fitted), distances(after, before)) > SAME_PLACE
    rows, nearest = after.rows.copy(), scipy.spatial.KDTree(fitted.positions).query(after.positions)[1]
    # So is a point whose steady light is now its host's, or whose mean was its host's until now.
    was_smooth = np.append(before.rows["flux"], 0)[
        scipy.spatial.KDTree(before.positions).query(after.positions)[1]
    ]
    is_new |= after.rows["transient"] & (
        np.abs(after.rows["flux"] - was_smooth) > SAME_PLACE * np.abs(was_smooth)
    )
    # The joint fit knows the points that it had better than the search does.
    is_known = ~is_new & ~after.rows["transient"]
    for name in ("x", "y", "flux", "moments"):
        rows[name][is_known] = fitted.rows[name][nearest[is_known]]
    changed = after.select(is_new) + before.select(distances(before, after) > SAME_PLACE)
    if len(changed):
        share = vicinity(changed.positions, data.shape, width)
        remainder = scipy.ndimage.uniform_filter(fill_holes(remainder, image.weight > 0), 3)
        fresh = first_latent(data, likelihood.convolution, options, remainder, None)
        smooth = smooth + likelihood.convolution.embed(share, "constant") * (fresh - smooth)
    draft = draft._replace(guess=draft.guess._replace(others=others), deep=image)
    # A source is outlying in a single frame, if taken for the wrong kind, only when far above detection.
    brightest = np.abs(changed.rows["flux"]).max(initial=0) / (data.noise * width * np.sqrt(4 * np.pi))
    sky = Sky(smooth, dataclasses.replace(after, rows=rows), total)
    return draft._replace(sky=sky), bool(
        brightest > DETECTED / options.psf_error if options.psf_error else brightest
    )
