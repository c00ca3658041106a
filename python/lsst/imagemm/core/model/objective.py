"""The one objective of the default method. Frame t is modelled as

    y[t] = scale[t] D( psf[t](position) * (smooth + sum over points k of flux[k, t] at place[k, t]) ) + sky[t]

and the objective is the robust loss of the residuals plus a prior on each block of unknowns:

========================== ================================================= ======================
Block                      Prior                                             Minimised by
========================== ================================================= ======================
smooth light               `Prior`: a cost on blank sky, and Good's          `fit.descent`
                           roughness of the light, or of its colour
points' means and shapes   `Terms`: flat in flux, Gaussian in the rest       `fit.descent`
points' flux in each frame the mean, unless the point is shown to vary       `fit.visits`
points' places in frames   the mean, or Gaussian about a track if the point  `fit.motion`
                           is shown to move
each frame's smooth sky    a polynomial, zero unless it clearly differs      `fit.skies`
the sky that all share     zero, unless the darkest places prove it lower    `start.deep`
shifts, scales and skies   Gaussian, with a mean of zero over the frames     `fit.frames`
PSF corrections            Gaussian, as wide as the stars' evidence asks     `fit.psfs`
========================== ================================================= ======================

The residuals are weighted by the frames' variances and by `Likelihood.psf_variance`. All but the first two
blocks are held fixed inside the `Likelihood`, so an `Objective` is a convex function of those two.
"""

from typing import NamedTuple

import numpy as np

from ...errors import DivergenceError
from .likelihood import Evaluation, Likelihood
from .points import Points
from .prior import Prior, Template
from .surrogate import Surrogate, apply
from .terms import Terms


class Sky(NamedTuple):
    """The light that all frames share."""

    smooth: np.ndarray
    """On the padded latent grid."""

    points: Points
    total: np.ndarray
    """The smooth light and the points: what the likelihood predicts the frames from."""


class Unknowns(NamedTuple):
    """A `Sky` in the form in which it is fitted."""

    root: np.ndarray
    """The square root of the smooth light."""

    terms: np.ndarray


class Objective:
    """The objective around a first guess, from whose residuals the prior's strengths are set.

    Parameters
    ----------
    likelihood
        The data, with the blocks that are held fixed.
    smooth, points
        The first guess: a positive image on the padded grid, and points. Without a prior there must be none.
    loss
        The loss's name.
    threshold
        The signal-to-noise at which light is free of the cost on flux; 0 for no prior.
    template
        The structure that this band shares with others.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        smooth: np.ndarray,
        points: Points,
        loss: str,
        threshold: float,
        template: Template | None = None,
    ) -> None:
        self.likelihood, self._loss, self.has_prior = likelihood, loss, threshold > 0
        self.surrogate = surrogate = Surrogate(likelihood)
        self.terms = Terms(points, surrogate)
        self.start = Unknowns(np.sqrt(smooth), self.terms.start)
        self.first = first = likelihood.evaluate(self.sky(self.start).total, loss)
        """The pass at the first guess."""

        if not np.isfinite(first.loss):
            raise DivergenceError(0)
        self.prior = Prior.flat(likelihood.convolution.grid_shape)
        if self.has_prior:
            weight = surrogate.weight(first.weight)
            matched = first.descent + apply(smooth, surrogate.transfer, weight)
            self.prior = Prior.from_data(
                surrogate, matched, weight, first.weight > 0, points, threshold, template
            )

    def sky(self, unknowns: Unknowns) -> Sky:
        """Return the sky that some unknowns stand for."""
        smooth = np.square(unknowns.root)
        return Sky(smooth, self.terms.points(unknowns.terms), self.terms.add(unknowns.terms, smooth))

    def penalty(self, unknowns: Unknowns) -> float:
        """Return the priors' part of the objective."""
        return (
            self.prior.penalty(unknowns.root) + self.terms.penalty(unknowns.terms) if self.has_prior else 0.0
        )

    def evaluate(self, unknowns: Unknowns, descends: bool = True) -> tuple[float, Evaluation]:
        """Return the objective, and the pass over the frames that measured its loss."""
        found = self.likelihood.evaluate(self.sky(unknowns).total, self._loss, descends)
        return found.loss + self.penalty(unknowns), found
