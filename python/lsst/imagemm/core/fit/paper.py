"""The published update and stopping rule (Sukurdeep et al., Algorithms 1 to 3 and Appendix C)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...errors import DivergenceError
from ...options import SolverOptions
from ..device import download
from ..graph import Tensor, graph, tf
from ..model.likelihood import Likelihood
from ..model.observations import Observations
from ..operators.convolution import Pairs, analyse, back_project, predict, synthesise
from ..operators.losses import robust_loss
from ..operators.periodic import total
from ..start.guess import Start, first_latent, sketch
from .result import Fit

_MU = 0.1
"""The paper's share of the frames that must see a pixel, for it to count in the stopping rule."""

_TINY = np.finfo(np.float32).tiny
_UNSEEN = 1e-6
"""A padding pixel with less than this share of the weight is below the FFT's rounding error."""


class _Sweep(NamedTuple):
    """What a pass finds at a latent."""

    loss: float
    numerator: Tensor
    denominator: Tensor


def fit_paper(data: Observations, options: SolverOptions, start: Start) -> Fit:
    """Iterate the multiplicative update."""
    likelihood = Likelihood(data, options.factor, options.width, options.delta)
    convolution = likelihood.convolution
    sweep = _QuadraticSweeps(likelihood) if options.loss == "l2" else _RobustSweeps(likelihood, options.loss)
    seen, effective = _masks(sweep.projected(_add_coverage, lambda _: ()), float(len(data)))
    image = sketch(data, options.start_kind)[0]
    latent = likelihood.device.upload(first_latent(data, convolution, options, image, start))
    history: list[float] = []
    previous = None
    converged = False
    while True:
        loss, numerator, denominator = sweep(latent)
        if not np.isfinite(loss):
            raise DivergenceError(len(history))
        history.append(loss)
        if converged or len(history) > options.iteration_limit:
            break
        latent, update = _updated(
            latent, numerator, denominator, seen, float(options.kappa), 1e-20 * data.noise
        )
        if previous is not None and options.tolerance > 0:
            converged = bool(abs(download(_drift(update, previous, effective))) < options.tolerance)
        previous = update
    if options.loss == "l2":
        # Its passes give only the changes of the loss. The last loss, which is the least, is measured.
        offset = likelihood.evaluate(latent, "l2", descends=False).loss - history[-1]
        history = [loss + offset for loss in history]
    if not np.isfinite(history[-1]):
        raise DivergenceError(len(history) - 1)
    objectives = np.array(history) / data.coverage[0].sum()
    field = np.array(convolution.crop(download(latent)))
    return Fit(field, field.copy(), objectives.tolist(), converged, likelihood, latent)


class _Sweeps:
    """Passes over a likelihood's frames."""

    def __init__(self, likelihood: Likelihood) -> None:
        convolution = likelihood.convolution
        self._likelihood = likelihood
        self._factor = convolution.factor
        self._blank = likelihood.device.upload(np.zeros((self._factor**2, *convolution.period)), np.complex64)

    def projected(self, add: Callable[..., Tensor], more: Callable[[slice], tuple[Any, ...]]) -> Tensor:
        """Sum back-projections. ``add`` takes the sum, a chunk's transfer and weights, and ``more`` of it."""
        likelihood = self._likelihood

        def add_chunk(projection: Tensor, chunk: slice) -> Tensor:
            return add(projection, likelihood.transfer(chunk), likelihood.weights(chunk), *more(chunk))

        return synthesise(likelihood.fold(add_chunk, self._blank), self._factor)


class _RobustSweeps(_Sweeps):
    """Passes that weigh the frames anew."""

    def __init__(self, likelihood: Likelihood, loss: str) -> None:
        super().__init__(likelihood)
        self._loss = loss
        self._zeros = likelihood.device.upload(np.zeros(()), np.float64), self._blank, self._blank

    def __call__(self, latent: Tensor) -> _Sweep:
        likelihood = self._likelihood
        spectra = analyse(latent, self._factor)

        def add(sums: tuple[Tensor, ...], chunk: slice) -> tuple[Tensor, ...]:
            frames = likelihood.transfer(chunk), likelihood.weights(chunk), likelihood.images(chunk)
            return _add_robust(sums, *frames, spectra, float(likelihood.delta**2), self._loss)

        loss, *projections = likelihood.fold(add, self._zeros)
        return _Sweep(float(download(loss)), *(synthesise(part, self._factor) for part in projections))


class _QuadraticSweeps(_Sweeps):
    """The passes of L2, which never touch the images. Their losses count from the first."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self._numerator = self.projected(_add_weighted, lambda chunk: (likelihood.images(chunk),))
        self._loss = 0.0
        self._last: tuple[Tensor, Tensor] | None = None

    def __call__(self, latent: Tensor) -> _Sweep:
        spectra = analyse(latent, self._factor)
        denominator = self.projected(_add_normal, lambda _: (spectra,))
        if self._last is not None:
            self._loss += float(download(_rise(self._numerator, self._last, (latent, denominator))))
        self._last = latent, denominator
        return _Sweep(self._loss, self._numerator, denominator)


@graph
def _add_weighted(projection: Tensor, transfer: Tensor, weights: Pairs, images: Pairs) -> Tensor:
    return projection + back_project(transfer, (weights[0] * images[0], weights[1] * images[1]))


@graph
def _add_coverage(projection: Tensor, transfer: Tensor, weights: Pairs) -> Tensor:
    return projection + back_project(transfer, (tf.sign(weights[0]), tf.sign(weights[1])))


@graph
def _add_normal(projection: Tensor, transfer: Tensor, weights: Pairs, spectra: Tensor) -> Tensor:
    return _add_weighted(projection, transfer, weights, predict(transfer, spectra))


@graph
def _add_robust(
    sums: tuple[Tensor, ...],
    transfer: Tensor,
    weights: Pairs,
    images: Pairs,
    spectra: Tensor,
    limit: Tensor,
    loss: str,
) -> tuple[Tensor, ...]:
    value, numerator, denominator = sums
    predicted = predict(transfer, spectra)

    def weighed(half: int) -> tuple[Tensor, Tensor]:
        residual = images[half] - predicted[half]
        value, robust = robust_loss(loss, weights[half] * residual * residual, limit)
        return value, weights[half] * robust

    values, robust = zip(weighed(0), weighed(1), strict=True)
    numerator = _add_weighted(numerator, transfer, robust, images)
    denominator = _add_weighted(denominator, transfer, robust, predicted)
    return value + sum(values), numerator, denominator


@graph
def _rise(numerator: Tensor, before: tuple[Tensor, Tensor], after: tuple[Tensor, Tensor]) -> Tensor:
    """Return the rise of the L2 loss between two latents, each with its denominator.

    For a quadratic, the trapezoid rule is exact.
    """
    gradients = (before[1] - numerator) + (after[1] - numerator)
    return total(gradients * (after[0] - before[0])) / 2


@graph
def _masks(coverage: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
    """Return which pixels any frame sees, and the paper's effective mask."""
    deepest = tf.reduce_max(coverage)
    # Many detectors may each cover a part of the field, so the fraction is of the deepest pixel.
    effective = coverage > _MU * tf.minimum(frames, deepest * 1.001)
    return tf.cast(coverage > _UNSEEN * deepest, tf.float32), tf.cast(effective, tf.float32)


@graph
def _updated(
    latent: Tensor, numerator: Tensor, denominator: Tensor, seen: Tensor, kappa: Tensor, floor: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the next latent, and the clipped update that leads to it."""
    # Negative kernel lobes can leave no positive denominator; the gradient's sign then decides.
    update = 1 + seen * (numerator - denominator) / tf.maximum(denominator, _TINY)
    update = tf.clip_by_value(update, 1 / kappa, kappa)
    return tf.maximum(latent * update, floor), update


@graph
def _drift(update: Tensor, previous: Tensor, effective: Tensor) -> Tensor:
    """Return by how much the mean ratio of two updates exceeds 1."""
    return total((update / previous - 1) * effective) / total(effective)
