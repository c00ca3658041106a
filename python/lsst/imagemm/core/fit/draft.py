"""A model in the making."""

from typing import NamedTuple, Self

import numpy as np

from ...options import SolverOptions
from ..model.likelihood import Likelihood
from ..model.objective import Objective
from ..model.observations import Observations
from ..model.points import Points, draw
from ..model.prior import Template
from ..model.scene import Scene
from ..operators.kernels import split_width
from ..start.deep import DeepImage
from ..start.findings import Findings
from ..start.guess import Guess, first_latent
from ..start.outliers import model_tolerance
from .descent import Descent
from .skies import fit_skies

STEPS = 36
"""Surrogate steps before an exact pass. They settle a sparse field to about the default tolerance."""

_ROUND_STEPS = 24
"""Those of a round, which only has to leave residuals that the other blocks can go by."""

SAME_PLACE = 0.25
"""In PSF widths. A point that moves less has changed the model by under a fifth of its peak."""


class Draft(NamedTuple):
    """A scene, the likelihood that goes with its points, and the guess that it grew from."""

    likelihood: Likelihood
    scene: Scene
    guess: Guess
    deep: DeepImage | None = None
    """The image in which points were last sought."""

    findings: Findings | None = None
    """What that search found, as long as it holds for the frames' shared sky."""

    @classmethod
    def of(cls, data: Observations, guess: Guess, options: SolverOptions) -> Self:
        """Start from a guess."""
        data = data.without([guess.spikes] * len(data))
        likelihood = Likelihood(data, options.factor, split_width(options.width)[0], options.delta)
        smooth = first_latent(data, likelihood.convolution, options, guess.smooth, None)
        scene = Scene(smooth, guess.points, None)
        return cls(likelihood, scene, guess).with_scene(scene, options)

    def as_guess(self) -> Guess:
        """Return what a later fit of the same frames can start from. The factor must be 1."""
        smooth = self.likelihood.convolution.crop(self.scene.smooth)
        return self.guess._replace(smooth=smooth, points=self.scene.points)

    def with_scene(self, scene: Scene, options: SolverOptions) -> Self:
        """Return the draft with another scene, and with the variances that its points call for."""
        if not (options.distrusts_data or options.fits_points):
            return self._replace(scene=scene)
        data = self.likelihood.data
        points = scene.points
        brightest = points.updated(flux=points.changes.max(axis=1, initial=0)).select(points.rows["variable"])
        typical = self.guess.typical + draw(brightest, data.shape, 1, data.mean_psf.widths[0])
        tolerance = model_tolerance(data, typical, options.psf_error)
        # Without points the stars are smooth light too, and must not be taken for galaxies.
        light = self.guess.typical if options.distrusts_data and options.fits_points else None
        likelihood = self.likelihood.given(points, tolerance, self.guess.masked, options.psf_error, light)
        return self._replace(scene=scene, likelihood=likelihood)

    def descent(
        self, options: SolverOptions, loss: str, template: Template | None = None, sharpens: bool = True
    ) -> Descent:
        """Begin to minimise the objective that this draft sets up."""
        smooth, points, _ = self.scene
        objective = Objective(self.likelihood, smooth, points, loss, options.threshold, template)
        return Descent(objective, options.kappa, sharpens)

    def improved(self, options: SolverOptions) -> Self:
        """Step the smooth light and the points' means. Huber's loss is safe from afar."""
        return self._replace(scene=self.descent(options, "huber").advance(_ROUND_STEPS))

    def with_better_skies(self, options: SolverOptions) -> tuple[Self, bool]:
        """Step the skies, and say whether they changed. A step that moves no flux by its error is left."""
        if not options.corrects_frames:
            return self, False
        old = self.likelihood.data
        new = fit_skies(old, self.likelihood.residuals(self.scene.total))
        # A level changes a point's flux by this many errors, for each unit of a pixel's noise.
        leverage = np.sqrt(4 * np.pi) * old.mean_psf.widths[0]
        steps = np.subtract(*(np.zeros((1, 1, 1)) if d.skies is None else d.skies for d in (new, old)))
        own_changed = leverage * np.max(np.abs(steps).sum(axis=(1, 2)) * np.sqrt(old.levels)) > 1
        shared_changed = leverage * abs(new.common_sky - old.common_sky) > old.noise
        if not (own_changed or shared_changed):
            return self, False
        findings = None if shared_changed else self.findings
        return self._replace(likelihood=self.likelihood.with_skies(new), findings=findings), True


def vicinity(places: np.ndarray, shape: tuple[int, int], width: float) -> np.ndarray:
    """Return an image that is 1 within two PSF widths of some places, and fades beyond."""
    return np.minimum(draw(Points.at(places, 0, flux=1.0), shape, 1, 1.5 * width) * (40 * width**2), 1)
