"""One exact pass over the frames: the objective at a latent, and its gradient."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .convolution import TRANSFER, Convolution, Transfer
from .graph import FRAMES, IMAGE, SCALAR, SPECTRA, VECTOR, Tensor, compiled, tf
from .kernels import refine
from .losses import LOSSES, Loss
from .stack import DX, DY, SCALE, SKY, Stack


class Evaluation(NamedTuple):
    """What one pass finds."""

    loss: float
    """The sum of rho over all usable pixels."""

    descent: Tensor
    """Minus the loss's gradient, on the padded latent grid."""

    weight: np.ndarray
    """The robust weights, summed over frames."""


def total(twice_rho: Tensor) -> Tensor:
    """Sum the loss of some frames, precisely enough to tell one iteration from the next."""
    return 0.5 * tf.reduce_sum(tf.cast(tf.reduce_sum(twice_rho, axis=2), tf.float64))


def _pass_graph(loss: Loss, weigh: bool) -> Any:
    @compiled(TRANSFER, SPECTRA, FRAMES, FRAMES, VECTOR, VECTOR, IMAGE, SCALAR, SPECTRA, IMAGE, IMAGE)
    def accumulate(
        transfer: Transfer,
        latent_spectra: Tensor,
        images: Tensor,
        weights: Tensor,
        sky: Tensor,
        sharpness: Tensor,
        leeway: Tensor,
        limit: Tensor,
        descent: Tensor,
        coarse: Tensor,
        fine: Tensor,
    ) -> tuple[Tensor, ...]:
        residual = images - transfer.forward(latent_spectra) - sky[:, None, None]
        pull = weights * residual
        # Model error widens the loss's quadratic part, and leaves the weights inside it alone.
        twice_rho, trust = loss(pull * residual, limit + weights * leeway)
        if trust is not None:
            pull, weights = pull * trust, weights * trust
        if weigh:
            coarse += tf.reduce_sum(weights, axis=0)
            fine += tf.reduce_sum(weights * sharpness[:, None, None], axis=0)
        return total(twice_rho), descent + transfer.adjoint(pull), coarse, fine

    return accumulate


_PASSES = {
    (name, weigh): _pass_graph(loss, weigh) for name, loss in LOSSES.items() for weigh in (False, True)
}


class Likelihood:
    """The frames, each modelled as scale x D(h * latent) + sky.

    Parameters
    ----------
    stack
        The data.
    factor, sigma
        The latent's sampling, and the width of the Gaussian that its kernels are refined by.
    delta
        The loss's parameter.
    """

    def __init__(self, stack: Stack, factor: int, sigma: float, delta: float) -> None:
        self.stack, self.delta = stack, delta
        self.gain = (1 + stack.corrections[:, SCALE]).astype(np.float32)
        self.sky = stack.corrections[:, SKY].astype(np.float32)
        kernels = refine(stack.psfs, factor, sigma, stack.corrections[:, [DX, DY]])
        self.convolution = Convolution(
            kernels * self.gain[:, None, None], stack.shape, factor, stack.cached_pixels
        )
        self._cache: dict[tuple[int, ...], tuple[Tensor, Tensor]] = {}
        self.model_variance = np.zeros(stack.shape, np.float32)
        """How far the model may be off, squared, before a residual counts as an outlier."""

        bends = [np.square(np.diff(stack.psfs, 2, axis=axis)).sum(axis=(1, 2)) for axis in (1, 2)]
        sharpness = bends[0] + bends[1] + 1e-12
        self._sharpness = (sharpness / np.average(sharpness, weights=stack.levels)).astype(np.float32)

    def evaluate(self, latent: Tensor, loss: str, weigh: bool = False) -> Evaluation:
        """Make one pass. `Evaluation.weight` is zero unless ``weigh`` is set."""
        spectra, limit = self.convolution.analyse(latent), tf.constant(self.delta**2, tf.float32)
        leeway, descent = limit * self.convolution.pad(self.model_variance), tf.zeros_like(spectra)
        summed, coarse, fine = 0.0, tf.zeros_like(leeway), tf.zeros_like(leeway)
        for chunk in self.stack.chunks():
            data = *self.padded(chunk), self.sky[chunk], self._sharpness[chunk]
            value, descent, coarse, fine = _PASSES[loss, weigh](
                self.convolution.transfer(chunk), spectra, *data, leeway, limit, descent, coarse, fine
            )
            summed += float(value)
        # Where only the sharpest frames have data, their curvature exceeds the average's.
        weight = np.maximum(coarse, fine)[: self.stack.shape[0], : self.stack.shape[1]]
        return Evaluation(summed, self.convolution.synthesise(descent), weight)

    def padded(self, chunk: slice) -> tuple[Tensor, Tensor]:
        """Return some frames' images and weights on the periodic grid. A bounded number are kept."""
        key = chunk.indices(len(self.stack))
        if key in self._cache:
            return self._cache[key]
        pair = self.convolution.pad(self.stack.images[chunk]), self.convolution.pad(self.stack.weights[chunk])
        if key[1] * np.prod(self.convolution.period) <= self.stack.cached_pixels:
            self._cache[key] = pair
        return pair

    def discard(self, frame: int, pixels: np.ndarray) -> None:
        """Stop using some pixels of a frame, given by their flat indices."""
        weight = self.stack.weights[frame]
        weight.ravel()[pixels] = 0
        self.stack.weights[frame] = weight
        self._cache = {key: pair for key, pair in self._cache.items() if frame not in range(*key)}

    def frames(self, latent: Tensor) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each frame's index, model, residual and weight, with its scale and sky taken out."""
        spectra = self.convolution.analyse(latent)
        for chunk in self.stack.chunks():
            models = self.convolution.forward(spectra, chunk)
            rows = zip(models, self.stack.images[chunk], self.stack.weights[chunk], strict=True)
            for index, (model, image, weight) in enumerate(rows, chunk.start):
                residual, gain, sky = image - model, self.gain[index], self.sky[index]
                if gain != 1 or sky != 0:
                    model, residual, weight = model / gain, (residual - sky) / gain, weight * gain**2
                yield index, model, residual, weight
