"""The accelerated iteration: many cheap surrogate steps between exact passes, which keep it honest."""

from typing import Any, NamedTuple

import numpy as np

from ...errors import DivergenceError
from ...options import SolverOptions
from ..graph import COUNT, IMAGE, MATRIX, SCALAR, Tensor, compiled, tf
from ..operators.likelihood import Evaluation, Likelihood
from ..operators.surrogate import Surrogate, apply, neighbours
from .prior import Prior

_MOMENTUM = 0.97
_RETREATS = 2


class _Problem(NamedTuple):
    """The surrogate and the prior, as a function of the latent's square root."""

    target: Tensor
    transfer: Tensor
    weight: Tensor
    curvature: Tensor
    stiffness: Tensor
    diagonal: Tensor
    floor: Tensor
    clip: Tensor


def _minimizer(has_prior: bool) -> Any:
    @compiled(_Problem(IMAGE, MATRIX, IMAGE, IMAGE, IMAGE, IMAGE, SCALAR, SCALAR), IMAGE, IMAGE, COUNT, COUNT)
    def minimize(problem: _Problem, root: Tensor, previous: Tensor, first: Tensor, last: Tensor) -> Tensor:
        """Take Nesterov steps, scaled by the paper's majorizer. Each uses only nearby pixels."""

        def step(count: Tensor, root: Tensor, previous: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            age = tf.cast(count, tf.float32)
            low = tf.maximum(root * (1 / problem.clip), problem.floor)
            ahead = tf.maximum(root + tf.minimum(age / (age + 3), _MOMENTUM) * (root - previous), low)
            blurred = apply(tf.square(ahead), problem.transfer, problem.weight)
            slope = blurred - problem.target
            gradient, scale = ahead * slope, 2 * tf.maximum(blurred, problem.curvature) + tf.abs(slope)
            if has_prior:
                gradient -= problem.stiffness * neighbours(problem.stiffness * ahead)
                scale += problem.diagonal
            return count + 1, tf.maximum(tf.minimum(ahead - gradient / scale, root * problem.clip), low), root

        return tf.while_loop(lambda count, *_: count < last, step, (first, root, previous))[1:]

    return minimize


_MINIMIZERS = {has_prior: _minimizer(has_prior) for has_prior in (False, True)}


class Descent:
    """A latent on its way down a fixed objective, which never rises.

    Parameters
    ----------
    likelihood
        The data.
    start
        A positive latent on the padded grid.
    options
        Gives ``threshold`` and ``kappa``.
    loss
        The loss's name.
    """

    def __init__(self, likelihood: Likelihood, start: Tensor, options: SolverOptions, loss: str) -> None:
        self._likelihood, self._loss, self._clip = likelihood, loss, np.sqrt(options.kappa)
        self._surrogate = Surrogate(likelihood)
        self._noise = likelihood.stack.noise / options.factor**2
        self._root = self._previous = tf.sqrt(start)
        self._age, self._caution, self._failures = 0, 1.0, 0
        self._refused: Tensor = None
        self._evaluation = likelihood.evaluate(self.latent, loss, weigh=True)
        if not np.isfinite(self._evaluation.loss):
            raise DivergenceError(0)
        self._weight = self._surrogate.weight(self._evaluation.weight)
        self._has_prior = options.threshold > 0
        if self._has_prior:
            self._prior = Prior.from_data(self._surrogate, self._matched(), self._weight, options.threshold)
        else:
            self._prior = Prior.flat(self._weight.shape)
        self._diagonal = self._prior.diagonal
        self.objective = self._total(self._evaluation, self._root)

    @property
    def latent(self) -> Tensor:
        """The best latent so far, on the padded grid."""
        return tf.square(self._root)

    def propose(self, steps: int) -> Tensor:
        """Return the latent after ``steps`` surrogate steps, without checking it against the data."""
        return tf.square(self._descend(steps)[0])

    def iterate(self, steps: int, weigh: bool = False) -> tuple[Tensor, float]:
        """Make one exact pass, and move only if the objective falls.

        With ``weigh``, the surrogate takes the new robust weights. Returns the latent that was tried, and
        the fraction of a full step that it stands for.
        """
        retreat = self._failures % (_RETREATS + 1)
        if retreat:
            root = previous = tf.sqrt(0.5 * (self.latent + tf.square(self._refused)))
        else:
            root, previous = self._descend(steps)
        tried, fraction = tf.square(root), 0.5**retreat / self._caution
        # A failure suggests that the weights are out of date.
        weigh = weigh or self._failures > 0
        evaluation = self._likelihood.evaluate(tried, self._loss, weigh)
        objective = self._total(evaluation, root)
        if objective <= self.objective:
            self._root, self._previous, self._evaluation, self.objective = (
                root,
                previous,
                evaluation,
                objective,
            )
            self._age = 0 if retreat else self._age + steps
            self._caution = self._caution * 1.5 if retreat else max(1.0, self._caution / 1.1)
            self._failures = 0
            if weigh:
                self._weight = self._surrogate.weight(evaluation.weight)
        else:
            self._refused, self._previous, self._age = root, self._root, 0
            self._failures += 1
            if retreat == _RETREATS:
                self._caution = min(4 * self._caution, 1e4)
        return tried, fraction

    def _matched(self, caution: float = 1.0) -> Tensor:
        return self._evaluation.descent + caution * apply(self.latent, self._surrogate.transfer, self._weight)

    def _total(self, evaluation: Evaluation, root: Tensor) -> float:
        return evaluation.loss + (self._prior.penalty(root) if self._has_prior else 0.0)

    def _descend(self, steps: int) -> tuple[Tensor, Tensor]:
        weight = self._weight * np.float32(self._caution)
        # The small constant stops rounding noise from driving pixels that no frame sees.
        curvature = (
            0.7 * apply(self.latent, self._surrogate.bound, weight) + 1e-3 * weight.max() * self._noise
        )
        problem = _Problem(
            target=self._matched(self._caution) - self._prior.flux_cost - self._diagonal,
            transfer=self._surrogate.transfer,
            weight=weight,
            curvature=curvature,
            stiffness=self._prior.stiffness,
            diagonal=self._diagonal,
            floor=np.float32(np.sqrt(1e-6 * self._noise)),
            clip=np.float32(self._clip),
        )
        return _MINIMIZERS[self._has_prior](problem, self._root, self._previous, self._age, self._age + steps)
