"""The smooth light and the points' means: many cheap surrogate steps between exact passes.

The images stay on the device throughout. Only the objective and the points' small tables come back.
"""

import numpy as np

from ..device import download
from ..graph import Tensor, graph, tf
from ..model.objective import Objective, Unknowns
from ..model.scene import Scene
from .steps import Problem, Trajectory, take_steps

_RETREATS = 2
"""How often a refused step is halved before the surrogate is made stiffer."""

_SHARPENING = 0.5
"""Of the strongest unsharp mask that is safe. At more than this, compact bright sources ring."""

_FRICTION = 0.06
"""The share of its momentum that a step loses at factor 1, which damps what oscillates between two passes.
A finer latent has slower modes, and loses less. Tuned on a dense field, crowds and HSC's galaxies."""


class Descent:
    """The scene on its way down one objective, which never rises.

    ``kappa`` bounds a step's factor. Unless it ``sharpens`` its steps, fine structure comes late.
    """

    def __init__(self, objective: Objective, kappa: float, sharpens: bool = True) -> None:
        self.objective = objective
        self._clip = np.sqrt(kappa)
        self._sharpening = objective.surrogate.sharpening(_SHARPENING * sharpens)
        self._best = self._tried = _at_rest(objective.start)
        self._damping = 1.0
        self._failures = 0
        self._evaluation = objective.first
        self._weigh(objective.weight)
        self.value = objective.first.loss + objective.penalty(objective.start)
        """The objective at the best scene so far."""

    @property
    def state(self) -> Unknowns:
        """The best so far."""
        return self._best.state

    @property
    def scene(self) -> Scene:
        """The scene that `state` stands for."""
        # The likelihood knows the image that it last saw, and may still have its predictions.
        return self.objective.scene(self.state)._replace(total=self._evaluation.latent)

    @property
    def is_at_proposal(self) -> bool:
        """Whether the last `check` took the scene that was proposed."""
        return not self._failures

    @property
    def blank(self) -> np.ndarray:
        """Where the prior takes the sky for empty."""
        return download(self.objective.prior.blank)

    @property
    def error_ratios(self) -> np.ndarray:
        """How many times the freedom of its shape and place raises the error of each point's flux."""
        return self.objective.terms.error_ratios(self._term_curvature)

    def advance(self, steps: int) -> Scene:
        """Return the first scene at which the objective is lower. No step can follow."""
        for _ in range(_RETREATS * (_RETREATS + 1)):
            self.propose(steps)
            self.check(is_last=True)
            if self.is_at_proposal:
                break
        return self.scene

    def iterate(self, steps: int, weigh: bool = False) -> None:
        """`propose` a scene, and `check` it."""
        self.propose(steps)
        self.check(weigh)

    def propose(self, steps: int) -> tuple[Unknowns, float]:
        """Return the next state to be tried, and the fraction of a full step that it stands for."""
        retreat = self._failures % (_RETREATS + 1)
        self._tried = _at_rest(_halfway(self.state, self._tried.state)) if retreat else self._descend(steps)
        return self._tried.state, 0.5**retreat / self._damping

    def check(self, weigh: bool = False, is_last: bool = False) -> None:
        """Make one exact pass, and take the proposed scene only if the objective falls.

        With ``weigh``, the surrogate takes the new robust weights. No step can follow one that ``is_last``.
        """
        retreat = self._failures % (_RETREATS + 1)
        # A failure suggests that the weights are out of date.
        weigh = (weigh or self._failures > 0) and not is_last
        value, evaluation = self.objective.evaluate(self._tried.state, not is_last, weigh)
        if value <= self.value:
            self._best = self._tried
            self._evaluation = evaluation
            self.value = value
            self._damping = self._damping * 1.5 if retreat else max(1.0, self._damping / 1.1)
            self._failures = 0
            if weigh:
                self._weigh(self.objective.surrogate.weight(evaluation.weight))
        else:
            self._best = _at_rest(self.state)
            self._failures += 1
            if retreat == _RETREATS:
                self._damping = min(4 * self._damping, 1e4)

    def _weigh(self, weight: Tensor) -> None:
        self._weight = weight
        self._term_curvature = self.objective.terms.curvature(self._weight)

    def _descend(self, steps: int) -> Trajectory:
        objective = self.objective
        likelihood = objective.likelihood
        problem = Problem(
            transfer=objective.surrogate.transfer,
            bound=objective.surrogate.bound,
            weight=self._weight,
            damping=self._damping,
            descent=self._evaluation.descent,
            prior=objective.prior,
            basis=objective.terms.basis,
            precision=objective.precision,
            # After failures the points slow down more than the latent, in case the two overshoot together.
            term_steps=objective.terms.steps(self._term_curvature * self._damping**1.5),
            sharpening=self._sharpening,
            noise=likelihood.data.noise / likelihood.convolution.factor**2,
            clip=self._clip,
            momentum=1 - _FRICTION / likelihood.convolution.factor,
        )
        return Trajectory(*take_steps(problem, self._best, steps), self._best.age + steps)


def _at_rest(state: Unknowns) -> Trajectory:
    return Trajectory(state, state, 0)


@graph
def _halfway(first: Unknowns, second: Unknowns) -> Unknowns:
    root = tf.sqrt((tf.square(first.root) + tf.square(second.root)) / 2)
    return Unknowns(root, (first.terms + second.terms) / 2)
