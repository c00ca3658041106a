"""The accelerated iteration: many cheap surrogate steps between exact passes, which keep it honest."""

from typing import Any, NamedTuple

import numpy as np

from ...errors import DivergenceError
from ...options import SolverOptions
from ..graph import COUNT, FRAMES, IMAGE, MATRIX, SCALAR, Tensor, compiled, tf
from ..operators.likelihood import Evaluation, Likelihood
from ..operators.surrogate import Surrogate, apply, neighbours
from ..points.catalog import Points
from ..points.terms import BASIS, Basis, Terms
from .prior import Prior

_MOMENTUM = 0.97
_RETREATS = 2
"""How often a refused step is halved before the surrogate is made stiffer."""


class Model(NamedTuple):
    """The static sky."""

    latent: Tensor
    """The smooth light, on the padded grid."""

    points: Points
    total: Tensor
    """The latent and the points: what the likelihood predicts the frames from."""


class _State(NamedTuple):
    root: Tensor
    """The square root of the latent."""

    terms: Tensor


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


_STATE = _State(IMAGE, IMAGE)
_PROBLEM = _Problem(IMAGE, MATRIX, IMAGE, IMAGE, IMAGE, IMAGE, IMAGE, SCALAR, SCALAR, BASIS, IMAGE, FRAMES)


def _minimizer(has_prior: bool) -> Any:
    @compiled(_PROBLEM, _STATE, _STATE, COUNT, COUNT)
    def minimize(problem: _Problem, state: _State, previous: _State, first: Tensor, last: Tensor) -> Tensor:
        """Take Nesterov steps, scaled by the paper's majorizer. Each uses only nearby pixels."""

        def step(count: Tensor, state: _State, previous: _State) -> tuple[Tensor, _State, _State]:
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
                pull = problem.basis.project(slope) + problem.precision * terms
                terms -= tf.linalg.matvec(problem.term_steps, pull)
                slope += problem.flux_cost
            gradient, scale = ahead * slope, 2 * tf.maximum(blurred, problem.curvature) + tf.abs(slope)
            if has_prior:
                gradient -= problem.stiffness * neighbours(problem.stiffness * ahead)
                scale += problem.diagonal
            root = tf.maximum(tf.minimum(ahead - gradient / scale, root * problem.clip), low)
            return count + 1, _State(root, tf.ensure_shape(terms, [None, None])), state

        problem_terms = state.terms
        return tf.while_loop(lambda count, *_: count < last, step, (first, state, previous))[1:]

    return minimize


_MINIMIZERS = {has_prior: _minimizer(has_prior) for has_prior in (False, True)}


class Descent:
    """A latent and its points on their way down a fixed objective, which never rises.

    Parameters
    ----------
    likelihood
        The data.
    start
        A positive latent on the padded grid.
    points
        The first guess at the points. Without a prior there must be none.
    options
        Gives ``threshold`` and ``kappa``.
    loss
        The loss's name.
    """

    def __init__(
        self, likelihood: Likelihood, start: Tensor, points: Points, options: SolverOptions, loss: str
    ) -> None:
        self._likelihood, self._loss, self._clip = likelihood, loss, np.sqrt(options.kappa)
        self._surrogate = Surrogate(likelihood)
        self._terms = Terms(points, self._surrogate)
        self._noise = likelihood.stack.noise / likelihood.convolution.factor**2
        self._state = self._previous = self._refused = _State(tf.sqrt(start), self._terms.start)
        self._age, self._caution, self._failures = 0, 1.0, 0
        model = self.model
        self._evaluation = likelihood.evaluate(model.total, loss, weigh=True)
        if not np.isfinite(self._evaluation.loss):
            raise DivergenceError(0)
        self._weigh(self._evaluation)
        self._has_prior = options.threshold > 0
        covered = (self._evaluation.weight > 0) & ~likelihood.drowned
        self._prior = (
            Prior.from_data(
                self._surrogate,
                self._matched(),
                self._weight,
                covered,
                points,
                options.threshold,
            )
            if self._has_prior
            else Prior.flat(self._weight.shape)
        )
        self._diagonal = self._prior.diagonal
        self.objective = self._total(self._evaluation, self._state)

    @property
    def model(self) -> Model:
        """The best model so far."""
        return self._model(self._state)

    @property
    def error_ratios(self) -> np.ndarray:
        """How many times the freedom of its shape and place raises the error of each point's flux."""
        return self._terms.error_ratios(self._term_curvature)

    def propose(self, steps: int) -> Model:
        """Return the model after ``steps`` surrogate steps, without checking it against the data."""
        return self._model(self._descend(steps)[0])

    def iterate(self, steps: int, weigh: bool = False) -> tuple[Model, float]:
        """Make one exact pass, and move only if the objective falls.

        With ``weigh``, the surrogate takes the new robust weights. Returns the model that was tried, and
        the fraction of a full step that it stands for.
        """
        retreat = self._failures % (_RETREATS + 1)
        if retreat:
            root = tf.sqrt(0.5 * (tf.square(self._state.root) + tf.square(self._refused.root)))
            state = previous = _State(root, 0.5 * (self._state.terms + self._refused.terms))
        else:
            state, previous = self._descend(steps)
        tried, fraction = self._model(state), 0.5**retreat / self._caution
        # A failure suggests that the weights are out of date.
        weigh = weigh or self._failures > 0
        evaluation = self._likelihood.evaluate(tried.total, self._loss, weigh)
        objective = self._total(evaluation, state)
        if objective <= self.objective:
            self._state, self._previous = state, previous
            self._evaluation, self.objective = evaluation, objective
            self._age = 0 if retreat else self._age + steps
            self._caution = self._caution * 1.5 if retreat else max(1.0, self._caution / 1.1)
            self._failures = 0
            if weigh:
                self._weigh(evaluation)
        else:
            self._refused, self._previous, self._age = state, self._state, 0
            self._failures += 1
            if retreat == _RETREATS:
                self._caution = min(4 * self._caution, 1e4)
        return tried, fraction

    def _model(self, state: _State) -> Model:
        latent = tf.square(state.root)
        return Model(latent, self._terms.points(state.terms), self._terms.add(state.terms, latent))

    def _weigh(self, evaluation: Evaluation) -> None:
        self._weight = self._surrogate.weight(evaluation.weight)
        self._term_curvature = self._terms.curvature(self._weight)

    def _matched(self, caution: float = 1.0) -> Tensor:
        """Return the frames less the points, weighted and back-projected."""
        blurred = apply(tf.square(self._state.root), self._surrogate.transfer, self._weight)
        return self._evaluation.descent + caution * blurred

    def _total(self, evaluation: Evaluation, state: _State) -> float:
        prior = self._prior.penalty(state.root) + self._terms.penalty(state.terms) if self._has_prior else 0.0
        return evaluation.loss + prior

    def _descend(self, steps: int) -> tuple[_State, _State]:
        weight = self._weight * np.float32(self._caution)
        bound = apply(tf.square(self._state.root), self._surrogate.bound, weight)
        # The small constant stops rounding noise from driving pixels that no frame sees.
        curvature = 0.7 * bound + 1e-3 * weight.max() * self._noise
        problem = _Problem(
            target=self._matched(self._caution),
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
            term_steps=self._terms.steps(self._term_curvature * self._caution**1.5),
        )
        return _MINIMIZERS[self._has_prior](
            problem, self._state, self._previous, self._age, self._age + steps
        )
