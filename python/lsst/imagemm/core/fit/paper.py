"""The published update and stopping rule (Sukurdeep et al., Algorithms 1 to 3 and Appendix C)."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import DivergenceError
from ...options import SolverOptions
from ..graph import FRAMES, IMAGE, SCALAR, SPECTRA, TOTAL, Tensor, compiled, tf
from ..model.likelihood import Likelihood
from ..model.observations import Observations
from ..operators.graph_convolution import TRANSFER, GraphConvolution, Transfer, fold_pairs
from ..operators.losses import LOSSES, Loss
from ..start.guess import Start, first_latent, sketch
from .result import Fit

_MU = 0.1
"""The paper's share of the frames that must see a pixel, for it to count in the stopping rule."""

_TINY = np.finfo(np.float32).tiny
_UNSEEN = 1e-6
"""A padding pixel with less than this share of the weight is below the FFT's rounding error."""


_SHARED_BATCH_PIXELS = 10_000_000
"""TensorFlow splits each operation among its threads, and loses less time doing so with a large one."""


def _total(twice_rho: Tensor) -> Tensor:
    """Sum the loss of some frames, precisely enough to tell one iteration from the next."""
    return 0.5 * tf.reduce_sum(tf.cast(tf.reduce_sum(twice_rho, axis=2), tf.float64))


def _pass_graph(loss: Loss) -> Any:
    @compiled((TOTAL, SPECTRA, SPECTRA), TRANSFER, FRAMES, FRAMES, SPECTRA, SCALAR)
    def accumulate(
        sums: tuple[Tensor, ...],
        transfer: Transfer,
        images: Tensor,
        weights: Tensor,
        spectra: Tensor,
        delta: Tensor,
    ) -> tuple[Tensor, ...]:
        def step(transfer: Transfer, image: Tensor, weight: Tensor) -> tuple[Tensor, ...]:
            model = transfer.forward(spectra)
            twice_rho, robust = loss(weight * tf.math.squared_difference(image, model), delta**2)
            weight *= robust
            return _total(twice_rho), transfer.adjoint(weight * image), transfer.adjoint(weight * model)

        return fold_pairs(step, sums, transfer, images, weights)

    return accumulate


_ROBUST_PASSES = {name: _pass_graph(loss) for name, loss in LOSSES.items() if name != "l2"}


def _normal_graph(batched: bool) -> Any:
    @compiled((SPECTRA,), TRANSFER, FRAMES, SPECTRA)
    def accumulate(sums: tuple[Tensor], transfer: Transfer, weights: Tensor, spectra: Tensor) -> Any:
        def step(transfer: Transfer, weights: Tensor) -> tuple[Tensor]:
            return (transfer.normal(spectra, weights),)

        return (
            (sums[0] + step(transfer, weights)[0],) if batched else fold_pairs(step, sums, transfer, weights)
        )

    return accumulate


_NORMALS = {batched: _normal_graph(batched) for batched in (False, True)}


@compiled(IMAGE, IMAGE, IMAGE, SCALAR)
def _clipped_update(above: Tensor, below: Tensor, seen: Tensor, kappa: Tensor) -> Tensor:
    # Negative kernel lobes can leave no positive denominator; the gradient's sign then decides.
    return tf.clip_by_value(1 + seen * (above - below) / tf.maximum(below, _TINY), 1 / kappa, kappa)


@compiled(IMAGE, IMAGE, IMAGE, IMAGE, IMAGE)
def _quadratic_change(above: Tensor, below: Tensor, latent: Tensor, old_below: Tensor, old: Tensor) -> Tensor:
    """Return how much the L2 loss rose in a step. For a quadratic, the trapezoid rule is exact."""
    return _total((((below - above) + (old_below - above)) * (latent - old))[None])


class _Passes:
    """Passes over a likelihood's frames, as graphs."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, self._data = likelihood, likelihood.data
        self._convolution = GraphConvolution(likelihood.convolution)
        self._transfers, self._planes = likelihood.cache(likelihood.convolution.factor**2), likelihood.cache()

    def _transfer(self, chunk: slice) -> Transfer:
        return self._transfers.get(chunk, self._convolution.transfer)

    def back_project(self, frames: Callable[[slice], np.ndarray]) -> Tensor:
        """Return the sum of the back-projections of what ``frames`` gives for each chunk."""

        def add(sums: tuple[Tensor], chunk: slice) -> tuple[Tensor]:
            return (sums[0] + self._convolution.adjoint(self._transfer(chunk), frames(chunk)),)

        return self._convolution.synthesise(*self._data.fold(add, (0,)))


class _RobustSweeps(_Passes):
    """Passes that give the update's numerator and denominator, and the loss."""

    def __init__(self, likelihood: Likelihood, loss: str) -> None:
        super().__init__(likelihood)
        self._graph = _ROBUST_PASSES[loss]

    def __call__(self, latent: Tensor) -> tuple[float, Tensor, Tensor]:
        data, convolution = self._data, self._convolution
        spectra, delta = convolution.analyse(latent), tf.constant(self._likelihood.delta, tf.float32)

        def paired(chunk: slice) -> tuple[Tensor, Tensor]:
            return convolution.pair(data.image(chunk)), convolution.pair(data.weight(chunk))

        def add(sums: tuple[Tensor, ...], chunk: slice) -> tuple[Tensor, ...]:
            return self._graph(sums, self._transfer(chunk), *self._planes.get(chunk, paired), spectra, delta)

        zeros = tf.zeros([], tf.float64), *[tf.zeros_like(spectra)] * 2
        value, above, below = data.fold(add, zeros)
        return float(value), convolution.synthesise(above), convolution.synthesise(below)

    def offset(self) -> float:
        """Return what must be added to the losses."""
        return 0.0


class _QuadraticSweeps(_Passes):
    """The same for L2, whose passes never touch the images: the loss is known up to an offset."""

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self._above = self.back_project(lambda chunk: self._data.images[chunk] * self._data.weights[chunk])
        self._value = 0.0
        self._last: tuple[Tensor, ...] = ()

    def _normal(self, latent: Tensor) -> Tensor:
        """Return the sum over frames of F' W F times a latent."""
        data, convolution, spectra = self._data, self._convolution, self._convolution.analyse(latent)
        signs = np.tile(np.array([1, -1], np.float32), convolution.period[1])

        def add(sums: tuple[Tensor], chunk: slice) -> tuple[Tensor]:
            weights = self._planes.get(chunk, lambda chunk: convolution.pair(data.weight(chunk)) * signs)
            # A batch splits better among threads; one thread does better to keep a pair in its cache.
            return _NORMALS[data.schedule.threads > 1](sums, self._transfer(chunk), weights, spectra)

        return convolution.synthesise(*data.fold(add, (tf.zeros_like(spectra),)))

    def __call__(self, latent: Tensor) -> tuple[float, Tensor, Tensor]:
        below = self._normal(latent)
        self._value += float(_quadratic_change(self._above, below, latent, *self._last or (below, latent)))
        self._last = below, latent
        return self._value, self._above, below

    def offset(self) -> float:
        """Return what must be added to the losses. The last, which is the least, is measured directly."""
        frames = self._likelihood.residuals(self._last[1].numpy())
        chi2 = sum((weight * residual * residual).sum(dtype=float) for _, _, residual, weight in frames)
        return float(0.5 * chi2 - self._value)


def fit_paper(data: Observations, options: SolverOptions, start: Start) -> Fit:
    """Iterate the multiplicative update."""
    if options.loss == "l2" and data.schedule.threads > 1:
        data = dataclasses.replace(
            data,
            schedule=dataclasses.replace(
                data.schedule, chunk_pixels=_SHARED_BATCH_PIXELS // options.factor**2
            ),
        )
    likelihood = Likelihood(data, options.factor, options.width, options.delta)
    convolution = likelihood.convolution
    sweep = _QuadraticSweeps(likelihood) if options.loss == "l2" else _RobustSweeps(likelihood, options.loss)
    coverage = sweep.back_project(lambda part: (data.weights[part] > 0).astype(np.float32)).numpy()
    seen = tf.constant(coverage > _UNSEEN * coverage.max(), tf.float32)
    # Many detectors may each cover a part of the field, so the fraction is of the deepest pixel.
    effective = coverage > _MU * min(len(data), coverage.max() * 1.001)
    image = sketch(data, options.start_kind)[0]
    latent = tf.constant(first_latent(data, convolution, options, image, start))
    floor = np.float32(1e-20 * data.noise)
    history: list[float] = []
    previous, converged = None, False
    while True:
        objective, above, below = sweep(latent)
        if not np.isfinite(objective):
            raise DivergenceError(len(history))
        history.append(objective)
        if converged or len(history) > options.iteration_limit:
            break
        update = _clipped_update(above, below, seen, np.float32(options.kappa))
        latent = tf.maximum(latent * update, floor)
        if previous is not None and options.tolerance > 0:
            mean_ratio = (update / previous).numpy().mean(where=effective, dtype=float)
            converged = bool(abs(mean_ratio - 1) < options.tolerance)
        previous = update
    objectives = (np.array(history) + sweep.offset()) / data.coverage[0].sum()
    if not np.isfinite(objectives[-1]):
        raise DivergenceError(len(history) - 1)
    total = latent.numpy()
    return Fit(convolution.crop(total), objectives.tolist(), converged, likelihood, total)
