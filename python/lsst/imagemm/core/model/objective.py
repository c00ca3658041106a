"""The objective of the default method. Frame t is modelled as

    y[t] = scale[t] D( psf[t](position) * (smooth + sum over points k of flux[k, t] at place[k, t]) ) + sky[t]

and each block of unknowns steps against the residual of that model, under its own prior:

=========================== ================================================= ==================
Block                       Prior                                             Stepped by
=========================== ================================================= ==================
smooth light                `Prior`: a cost on blank sky, and Good's          `fit.descent`
                            roughness of the light, or of its colour
points' means and shapes    `Terms`: flat in flux, Gaussian in the rest       `fit.descent`
points' fluxes and places   the mean, unless the point is shown to vary or    `fit.visits`
in each frame               to move
skies                       each frame's is zero unless it clearly differs;   `fit.skies`
                            the shared one is the highest that the data allow
astrometry and flux scales  Gaussian, and zero unless they clearly differ     `fit.frames`
PSF corrections             Gaussian, as wide as the stars' evidence asks     `fit.psfs`
=========================== ================================================= ==================

The residuals are weighted by the frames' variances, at the level that `fit.noise` measures, and by
`Likelihood.psf_variance`. An `Objective` holds all but the first two blocks fixed inside its `Likelihood`,
and is a convex function of those two.
"""

from typing import NamedTuple

import numpy as np

from ...errors import DivergenceError
from ..device import download
from ..graph import Tensor, graph, tf
from ..operators.periodic import total
from .likelihood import Evaluation, Likelihood
from .points import Points
from .prior import Prior, Template
from .scene import Scene
from .surrogate import Surrogate
from .terms import Basis, Terms


class Unknowns(NamedTuple):
    """A `Scene` in the form in which it is fitted, on the device."""

    root: Tensor
    """The square root of the smooth light."""

    terms: Tensor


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
        upload = likelihood.device.upload
        self.likelihood = likelihood
        self._loss = loss
        self.surrogate = Surrogate(likelihood)
        self.terms = Terms(points, self.surrogate)
        self.precision = upload(self.terms.precision)
        self.start = Unknowns(upload(np.sqrt(smooth)), upload(self.terms.start))
        self.first = first = likelihood.evaluate(self.total(self.start), loss)
        """The pass at the first guess."""

        if not np.isfinite(first.loss):
            raise DivergenceError(0)
        self.weight = self.surrogate.weight(first.weight)
        """The surrogate's, at the first guess."""

        if threshold > 0:
            self.prior = Prior.from_data(
                self.surrogate, self.start.root, first.descent, self.weight, points, threshold, template
            )
        else:
            self.prior = Prior.flat(self.surrogate)

    def total(self, unknowns: Unknowns) -> Tensor:
        """Return the `Scene.total` that some unknowns stand for."""
        return _total_light(unknowns, self.terms.basis)

    def points(self, unknowns: Unknowns) -> Points:
        """Return the points that they stand for."""
        return self.terms.points(download(unknowns.terms))

    def scene(self, unknowns: Unknowns) -> Scene:
        """Return the whole scene, which brings its smooth light back from the device."""
        return Scene(np.square(download(unknowns.root)), self.points(unknowns), self.total(unknowns))

    def penalty(self, unknowns: Unknowns) -> float:
        """Return the priors' part of the objective."""
        return float(download(_penalty(unknowns, self.prior, self.precision)))

    def evaluate(
        self, unknowns: Unknowns, descends: bool = True, weighs: bool = True
    ) -> tuple[float, Evaluation]:
        """Return the objective, and the pass over the frames that measured its loss."""
        found = self.likelihood.evaluate(self.total(unknowns), self._loss, descends, weighs)
        return found.loss + self.penalty(unknowns), found


@graph
def _total_light(unknowns: Unknowns, basis: Basis) -> Tensor:
    return basis.added_to(tf.square(unknowns.root), unknowns.terms)


@graph
def _penalty(unknowns: Unknowns, prior: Prior, precision: Tensor) -> Tensor:
    return prior.penalty(unknowns.root) + total(precision * tf.square(unknowns.terms)) / 2
