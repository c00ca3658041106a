"""The smooth light and the points' means: many cheap surrogate steps between exact passes."""

from typing import Any, NamedTuple

import numpy as np

from ..graph import COUNT, FRAMES, IMAGE, MATRIX, SCALAR, Tensor, compiled, tf
from ..model.likelihood import Evaluation
from ..model.objective import Objective, Sky, Unknowns
from ..model.surrogate import apply, neighbours
from ..model.terms import BASIS, Basis

_MOMENTUM = 0.97
"""Nesterov's factor is held here, which damps what oscillates within about the steps between two passes."""

_RETREATS = 2
"""How often a refused step is halved before the surrogate is made stiffer."""


class _Problem(NamedTuple):
    """The surrogate and the prior, as a function of the state."""

    target: Tensor
    transfer: Tensor
    weight: Tensor
    flux_cost: Tensor
    curvature: Tensor
    stiffness: Tensor
    diagonal: Tensor
    floor: Tensor
    clip: Tensor
    basis: Basis
    precision: Tensor
    term_steps: Tensor


_STATE = Unknowns(IMAGE, IMAGE)
_PROBLEM = _Problem(IMAGE, MATRIX, IMAGE, IMAGE, IMAGE, IMAGE, IMAGE, SCALAR, SCALAR, BASIS, IMAGE, FRAMES)


def _minimizer(has_prior: bool) -> Any:
    @compiled(_PROBLEM, _STATE, _STATE, COUNT, COUNT)
    def minimize(
        problem: _Problem, state: Unknowns, previous: Unknowns, first: Tensor, last: Tensor
    ) -> Tensor:
        """Take Nesterov steps, scaled by the paper's majorizer. Each uses only nearby pixels."""

        def step(count: Tensor, state: Unknowns, previous: Unknowns) -> tuple[Tensor, Unknowns, Unknowns]:
            age, (root, terms) = tf.cast(count, tf.float32), state
            momentum = tf.minimum(age / (age + 3), _MOMENTUM)
            low = tf.maximum(root * (1 / problem.clip), problem.floor)
            ahead = tf.maximum(root + momentum * (root - previous.root), low)
            light = tf.square(ahead)
            if has_prior:
                terms += momentum * (terms - previous.terms)
                # The target holds the points as they were, so that bright ones cost no precision.
                light = problem.basis.add(terms - problem_terms, light)
            blurred = apply(light, problem.transfer, problem.weight)
            slope = blurred - problem.target
            if has_prior:
                term_gradient = problem.basis.project(slope) + problem.precision * terms
                terms -= tf.matmul(term_gradient[:, None], problem.term_steps)[:, 0]
                slope += problem.flux_cost
            gradient, scale = ahead * slope, 2 * tf.maximum(blurred, problem.curvature) + tf.abs(slope)
            if has_prior:
                gradient -= problem.stiffness * neighbours(problem.stiffness * ahead)
                scale += problem.diagonal
            root = tf.maximum(tf.minimum(ahead - gradient / scale, root * problem.clip), low)
            return count + 1, Unknowns(root, tf.ensure_shape(terms, [None, None])), state

        problem_terms = state.terms
        return tf.while_loop(lambda count, *_: count < last, step, (first, state, previous))[1:]

    return minimize


_MINIMIZERS = {has_prior: _minimizer(has_prior) for has_prior in (False, True)}


class Descent:
    """The sky on its way down one objective, which never rises. ``kappa`` bounds a step's factor."""

    def __init__(self, objective: Objective, kappa: float) -> None:
        self._objective, self._clip = objective, np.sqrt(kappa)
        self._surrogate, self._terms, self._prior = objective.surrogate, objective.terms, objective.prior
        self._noise = objective.likelihood.data.noise / objective.likelihood.convolution.factor**2
        self._state = self._previous = self._refused = objective.start
        self._age, self._damping, self._failures = 0, 1.0, 0
        self._evaluation, self._diagonal = objective.first, objective.prior.diagonal
        self._weigh(self._evaluation)
        self.value = objective.first.loss + objective.penalty(self._state)
        """The objective at the best sky so far."""

    @property
    def sky(self) -> Sky:
        """The best so far."""
        return self._objective.sky(self._state)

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

    def iterate(self, steps: int, weigh: bool = False) -> tuple[Sky, float]:
        """Make one exact pass, and move only if the objective falls.

        With ``weigh``, the surrogate takes the new robust weights. Returns the sky that was tried, and the
        fraction of a full step that it stands for.
        """
        retreat = self._failures % (_RETREATS + 1)
        if retreat:
            root = tf.sqrt(0.5 * (tf.square(self._state.root) + tf.square(self._refused.root)))
            state = previous = Unknowns(root, 0.5 * (self._state.terms + self._refused.terms))
        else:
            state, previous = self._descend(steps)
        fraction = 0.5**retreat / self._damping
        # A failure suggests that the weights are out of date.
        weigh = weigh or self._failures > 0
        value, evaluation = self._objective.evaluate(state, weigh)
        if value <= self.value:
            self._state, self._previous = state, previous
            self._evaluation, self.value = evaluation, value
            self._age = 0 if retreat else self._age + steps
            self._damping = self._damping * 1.5 if retreat else max(1.0, self._damping / 1.1)
            self._failures = 0
            if weigh:
                self._weigh(evaluation)
        else:
            self._refused, self._previous, self._age = state, self._state, 0
            self._failures += 1
            if retreat == _RETREATS:
                self._damping = min(4 * self._damping, 1e4)
        return self._objective.sky(state), fraction

    def _weigh(self, evaluation: Evaluation) -> None:
        self._weight = self._surrogate.weight(evaluation.weight)
        self._term_curvature = self._terms.curvature(self._weight)

    def _descend(self, steps: int) -> tuple[Unknowns, Unknowns]:
        smooth, weight = tf.square(self._state.root), self._weight * np.float32(self._damping)
        bound = apply(smooth, self._surrogate.bound, weight)
        # The small constant stops rounding noise from driving pixels that no frame sees.
        curvature = 0.7 * bound + 1e-3 * weight.max() * self._noise
        problem = _Problem(
            target=self._evaluation.descent + apply(smooth, self._surrogate.transfer, weight),
            transfer=self._surrogate.transfer,
            weight=weight,
            flux_cost=self._prior.flux_cost + self._diagonal,
            curvature=curvature,
            stiffness=self._prior.stiffness,
            diagonal=self._diagonal,
            floor=np.float32(np.sqrt(1e-6 * self._noise)),
            clip=np.float32(self._clip),
            basis=self._terms.basis,
            precision=self._terms.precision,
            # After failures the points slow down more than the latent, in case the two overshoot together.
            term_steps=self._terms.steps(self._term_curvature * self._damping**1.5),
        )
        return _MINIMIZERS[self._objective.has_prior](
            problem, self._state, self._previous, self._age, self._age + steps
        )
