"""The smooth light and the points' means: many cheap surrogate steps between exact passes."""

from typing import Any, NamedTuple

import numpy as np

from ..graph import IMAGE, SCALAR, Tensor, compiled, tf
from ..lanes import aligned
from ..model.likelihood import Evaluation
from ..model.objective import Objective, Sky, Unknowns
from ..model.surrogate import apply, neighbours

_MOMENTUM = 0.97
"""Nesterov's factor is held here, which damps what oscillates within about the steps between two passes."""

_RETREATS = 2
"""How often a refused step is halved before the surrogate is made stiffer."""


class _Problem(NamedTuple):
    """What the steps of the smooth light need of the surrogate and the prior."""

    curvature: Tensor
    stiffness: Tensor
    diagonal: Tensor
    sharpening: Tensor
    floor: Tensor
    clip: Tensor


_PROBLEM = _Problem(IMAGE, IMAGE, IMAGE, IMAGE, SCALAR, SCALAR)


def _sharpened(gradient: Tensor, root: Tensor, scale: Tensor, amount: Tensor) -> Tensor:
    """Return the step ``gradient / scale``, with the relative changes of neighbours pulled apart.

    The majorizer's step is right for a source's flux, but the PSF hides fine structure, which therefore
    creeps. An unsharp mask makes up for part of that. It leaves a change of all light by one factor alone.
    """
    inertia = scale * root
    relative, mass = gradient / inertia, amount * inertia * root
    # The fainter pixel limits a link, so that no pixel is thrown about by a bright neighbour.
    flows = [
        tf.minimum(mass, tf.roll(mass, 1, axis)) * (relative - tf.roll(relative, 1, axis)) for axis in (0, 1)
    ]
    outflow = flows[0] + flows[1] - tf.roll(flows[0], -1, 0) - tf.roll(flows[1], -1, 1)
    return relative * root + outflow / inertia


def _momentum(age: int) -> np.float32:
    return np.float32(min(age / (age + 2), _MOMENTUM))


@compiled(_PROBLEM, IMAGE, IMAGE, SCALAR)
def _ahead(problem: _Problem, root: Tensor, previous: Tensor, momentum: Tensor) -> tuple[Tensor, Tensor]:
    """Return where momentum carries the smooth light's root, and the least that the next step may leave."""
    low = tf.maximum(root * (1 / problem.clip), problem.floor)
    return tf.maximum(root + momentum * (root - previous), low), low


def _stepper(has_prior: bool) -> Any:
    @compiled(_PROBLEM, *[IMAGE] * 5, SCALAR)
    def step(
        problem: _Problem,
        root: Tensor,
        ahead: Tensor,
        low: Tensor,
        blurred: Tensor,
        slope: Tensor,
        momentum: Tensor,
    ) -> tuple[Tensor, ...]:
        """Step from what `_ahead` gave, scaled by the paper's majorizer. Also return what it gives next."""
        gradient, shared = ahead * slope, tf.maximum(blurred, problem.curvature)
        if has_prior:
            gradient -= problem.stiffness * neighbours(problem.stiffness * ahead, tf.roll, tf.add_n)
        scale = tf.add_n([shared, shared, tf.abs(slope), problem.diagonal])
        change = _sharpened(gradient, ahead, scale, problem.sharpening)
        after = tf.maximum(tf.minimum(ahead - change, root * problem.clip), low)
        return after, *_ahead(problem, after, root, momentum)

    return step


_STEPS = {has_prior: _stepper(has_prior) for has_prior in (False, True)}


class Descent:
    """The sky on its way down one objective, which never rises.

    ``kappa`` bounds a step's factor. Unless it ``sharpens`` its steps, fine structure comes late.
    """

    def __init__(self, objective: Objective, kappa: float, sharpens: bool = True) -> None:
        self._objective, self._clip = objective, np.sqrt(kappa)
        self._sharpening = objective.surrogate.sharpening * sharpens
        self._surrogate, self._terms, self._prior = objective.surrogate, objective.terms, objective.prior
        self._noise = objective.likelihood.data.noise / objective.likelihood.convolution.factor**2
        self._state = self._previous = self._tried = self._before_tried = objective.start
        self._age, self._tried_age, self._damping, self._failures = 0, 0, 1.0, 0
        self._evaluation, self._diagonal = objective.first, objective.prior.diagonal
        self._weigh(self._evaluation)
        self.value = objective.first.loss + objective.penalty(self._state)
        """The objective at the best sky so far."""

    @property
    def sky(self) -> Sky:
        """The best so far."""
        return self._objective.sky(self._state)

    @property
    def is_at_proposal(self) -> bool:
        """Whether the last `check` took the sky that was proposed."""
        return not self._failures

    @property
    def blank(self) -> np.ndarray:
        """Where the prior takes the sky for empty."""
        return self._prior.blank

    @property
    def error_ratios(self) -> np.ndarray:
        """How many times the freedom of its shape and place raises the error of each point's flux."""
        return self._terms.error_ratios(self._term_curvature)

    def advance(self, steps: int) -> Sky:
        """Iterate until the objective falls. If it does at once, go as far again without a further check."""
        for attempt in range(_RETREATS * (_RETREATS + 1)):
            self.iterate(steps, weigh=True)
            if not self._failures:
                return self.sky if attempt else self._objective.sky(self._descend(steps)[0])
        return self.sky

    def iterate(self, steps: int, weigh: bool = False) -> None:
        """`propose` a sky, and `check` it."""
        self.propose(steps)
        self.check(weigh)

    def propose(self, steps: int) -> tuple[Sky, float]:
        """Return the next sky to be tried, and the fraction of a full step that it stands for."""
        if retreat := self._failures % (_RETREATS + 1):
            root = np.sqrt(0.5 * (np.square(self._state.root) + np.square(self._tried.root)))
            state = Unknowns(root, 0.5 * (self._state.terms + self._tried.terms))
            self._tried, self._before_tried, self._tried_age = state, state, 0
        else:
            (self._tried, self._before_tried), self._tried_age = self._descend(steps), self._age + steps
        return self._objective.sky(self._tried), 0.5**retreat / self._damping

    def check(self, weigh: bool = False, is_last: bool = False) -> None:
        """Make one exact pass, and take the proposed sky only if the objective falls.

        With ``weigh``, the surrogate takes the new robust weights. No step can follow one that ``is_last``.
        """
        retreat = self._failures % (_RETREATS + 1)
        # A failure suggests that the weights are out of date.
        weigh = weigh or self._failures > 0
        value, evaluation = self._objective.evaluate(self._tried, not is_last)
        if value <= self.value:
            self._state, self._previous, self._age = self._tried, self._before_tried, self._tried_age
            self._evaluation, self.value = evaluation, value
            self._damping = self._damping * 1.5 if retreat else max(1.0, self._damping / 1.1)
            self._failures = 0
            if weigh:
                self._weigh(evaluation)
        else:
            self._previous, self._age = self._state, 0
            self._failures += 1
            if retreat == _RETREATS:
                self._damping = min(4 * self._damping, 1e4)

    def _weigh(self, evaluation: Evaluation) -> None:
        self._weight = self._surrogate.weight(evaluation.weight)
        self._term_curvature = self._terms.curvature(self._weight)

    def _descend(self, steps: int) -> tuple[Unknowns, Unknowns]:
        """Take Nesterov steps on the surrogate. Return the last two states."""
        smooth, weight = np.square(self._state.root), self._weight * np.float32(self._damping)
        bound = apply(smooth, self._surrogate.bound, weight)
        # The small constant stops rounding noise from driving pixels that no frame sees.
        curvature = 0.7 * bound + 1e-3 * weight.max() * self._noise
        blurred, cost = (
            apply(smooth, self._surrogate.transfer, weight),
            self._prior.flux_cost + self._diagonal,
        )
        # A mask lifts the finest structure 8 times its amount, and only the data's curvature is blurred.
        own = np.abs(cost - self._evaluation.descent) + self._diagonal
        with np.errstate(divide="ignore", over="ignore"):
            sharpening = np.minimum(np.maximum(blurred, curvature) / (4 * own), self._sharpening)
        planes = curvature, self._prior.stiffness, self._diagonal, sharpening
        problem = _Problem(
            *(tf.constant(part, tf.float32) for part in (*planes, np.sqrt(1e-6 * self._noise), self._clip))
        )
        # The cost is in the target to spare an addition, but the points do not pay it.
        basis, target = self._terms.basis, self._evaluation.descent + blurred - cost
        offset, step = basis.project(cost), _STEPS[self._objective.has_prior]
        # After failures the points slow down more than the latent, in case the two overshoot together.
        term_steps = self._terms.steps(self._term_curvature * self._damping**1.5)
        (root, terms), (last_root, last_terms) = self._state, self._previous
        ahead, low = _ahead(problem, root, last_root, _momentum(self._age))
        for age in range(self._age, self._age + steps):
            last_root, last_terms, terms = root, terms, terms + _momentum(age) * (terms - last_terms)
            # The target holds the points as they were, so that bright ones cost no precision.
            light = basis.add(terms - self._state.terms, np.square(ahead))
            blurred = apply(light, self._surrogate.transfer, weight)
            slope = np.subtract(blurred, target, out=aligned(light.size).reshape(light.shape))
            gradient = basis.project(slope) - offset + self._terms.precision * terms
            terms -= (gradient[:, None] @ term_steps)[:, 0]
            root, ahead, low = step(problem, root, ahead, low, blurred, slope, _momentum(age + 1))
        return Unknowns(np.array(root), terms), Unknowns(np.array(last_root), last_terms)
