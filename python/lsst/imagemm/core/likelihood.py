"""One exact pass over the frames: the objective at a latent, and its gradient."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .convolution import BLUR, Blur, Convolution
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
    """The robust weights, summed over frames in two ways: see `Likelihood.emphasis`."""


def total(frames: Tensor) -> Tensor:
    """Sum frames precisely enough to tell one iteration from the next."""
    return tf.reduce_sum(tf.cast(tf.reduce_sum(frames, axis=2), tf.float64))


def _pass_graph(loss: Loss) -> Any:
    @compiled(BLUR, SPECTRA, FRAMES, FRAMES, VECTOR, IMAGE, IMAGE, SCALAR, SPECTRA, IMAGE)
    def accumulate(
        blur: Blur,
        latent_spectra: Tensor,
        images: Tensor,
        weights: Tensor,
        sky: Tensor,
        emphasis: Tensor,
        model_variance: Tensor,
        delta: Tensor,
        descent: Tensor,
        weight_sums: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        transfer = blur.transfer()
        residual = images - transfer.forward(latent_spectra, tf.shape(images)) - sky[:, None, None]
        pull = weights * residual
        if loss is LOSSES["l2"]:
            rho, _ = loss(pull * residual, delta)
        else:
            # Model error widens the loss's quadratic part, and leaves the weights inside it alone.
            leeway = 1 + weights * model_variance
            rho, trust = loss(pull * residual / leeway, delta)
            rho, pull, weights = rho * leeway, pull * trust, weights * trust
        return (
            total(rho),
            descent + transfer.adjoint(pull),
            weight_sums + tf.matmul(emphasis, tf.reshape(weights, [tf.shape(weights)[0], -1])),
        )

    return accumulate


_PASSES = {name: _pass_graph(loss) for name, loss in LOSSES.items()}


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
        self.convolution = Convolution(kernels * self.gain[:, None, None], stack.shape, factor)
        self.model_variance = np.zeros(stack.shape, np.float32)
        """How far the model may be off, squared, before a residual counts as an outlier."""

        sharpness = sum(np.square(np.diff(stack.psfs, 2, axis=axis)).sum(axis=(1, 2)) for axis in (1, 2))
        sharpness = sharpness + 1e-12
        relative = sharpness / np.average(sharpness, weights=stack.levels)
        self.emphasis = np.stack([np.ones(len(stack)), relative]).astype(np.float32)
        """Each frame's share, per unit weight, in the coarse and in the fine detail of the latent."""

    def evaluate(self, latent: Tensor, loss: str) -> Evaluation:
        """Make one pass."""
        spectra = self.convolution.analyse(latent)
        descent = tf.zeros_like(spectra)
        weight = tf.zeros([2, self.model_variance.size])
        model_variance, delta = tf.constant(self.model_variance), tf.constant(self.delta, tf.float32)
        summed = 0.0
        for chunk in self.stack.chunks():
            value, descent, weight = _PASSES[loss](
                self.convolution.blur(chunk),
                spectra,
                self.stack.images[chunk],
                self.stack.weights[chunk],
                self.sky[chunk],
                self.emphasis[:, chunk],
                model_variance,
                delta,
                descent,
                weight,
            )
            summed += float(value)
        planes = weight.numpy().reshape(2, *self.stack.shape)
        return Evaluation(summed, self.convolution.synthesise(descent), planes)

    def frames(self, latent: Tensor) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each frame's index, model, residual and weight, with its scale and sky taken out."""
        spectra = self.convolution.analyse(latent)
        for chunk in self.stack.chunks():
            models = self.convolution.forward(spectra, chunk)
            rows = zip(models, self.stack.images[chunk], self.stack.weights[chunk], strict=True)
            for index, (model, image, weight) in enumerate(rows, chunk.start):
                gain = self.gain[index]
                yield index, model / gain, (image - self.sky[index] - model) / gain, weight * gain**2
