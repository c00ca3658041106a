"""The published update and stopping rule (Sukurdeep et al., Algorithms 1 to 3 and Appendix C)."""

from typing import Any

import numpy as np

from ..errors import DivergenceError
from ..options import SolverOptions
from .convolution import TRANSFER, Transfer
from .fit import Fit
from .graph import FRAMES, IMAGE, SCALAR, SPECTRA, Tensor, compiled, tf
from .likelihood import Likelihood, total
from .losses import LOSSES, Loss
from .stack import Stack
from .start import Start, first_guess, sketch

_MU = 0.1
_UNSEEN = 1e-6
"""A padding pixel with less than this share of the weight is below the FFT's rounding error."""


def _pass_graph(loss: Loss) -> Any:
    @compiled(TRANSFER, SPECTRA, FRAMES, FRAMES, SCALAR, SPECTRA, SPECTRA)
    def accumulate(
        transfer: Transfer,
        spectra: Tensor,
        images: Tensor,
        weights: Tensor,
        delta: Tensor,
        above: Tensor,
        below: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        model = transfer.forward(spectra)
        twice_rho, trust = loss(weights * tf.math.squared_difference(images, model), delta**2)
        if trust is not None:
            weights *= trust
            above += transfer.adjoint(weights * images)
        return total(twice_rho), above, below + transfer.adjoint(weights * model)

    return accumulate


_PASSES = {name: _pass_graph(loss) for name, loss in LOSSES.items()}


@compiled(IMAGE, IMAGE, IMAGE, SCALAR)
def _clipped_update(above: Tensor, below: Tensor, seen: Tensor, kappa: Tensor) -> Tensor:
    # Negative kernel lobes can leave no positive denominator; the gradient's sign then decides.
    ratio = tf.where(below > 0, above / below, tf.where(above > below, kappa, 1 / kappa))
    return tf.where(seen > 0, tf.clip_by_value(ratio, 1 / kappa, kappa), 1.0)


def fit_paper(stack: Stack, options: SolverOptions, start: Start) -> Fit:
    """Iterate the multiplicative update."""
    likelihood = Likelihood(stack, options.factor, options.width, options.delta)
    convolution, loss = likelihood.convolution, options.loss

    def back_project(frames: Any) -> Tensor:
        return convolution.synthesise(sum(convolution.adjoint(frames(part), part) for part in stack.chunks()))

    def sweep(latent: Tensor) -> tuple[float, Tensor, Tensor]:
        spectra = convolution.analyse(latent)
        value, above, below = 0.0, tf.zeros_like(spectra), tf.zeros_like(spectra)
        for part in stack.chunks():
            data = *likelihood.padded(part), np.float32(options.delta)
            rho, above, below = _PASSES[loss](convolution.transfer(part), spectra, *data, above, below)
            value += float(rho)
        numerator = fixed_numerator if loss == "l2" else convolution.synthesise(above)
        return value / pixels, numerator, convolution.synthesise(below)

    pixels = stack.count_usable()
    fixed_numerator = back_project(lambda part: stack.images[part] * stack.weights[part])
    coverage = back_project(lambda part: (stack.weights[part] > 0).astype(np.float32)).numpy()
    seen = tf.constant(coverage > _UNSEEN * coverage.max(), tf.float32)
    # Many detectors may each cover a part of the field, so the fraction is of the deepest pixel.
    effective = coverage > _MU * min(len(stack), coverage.max() * 1.001)
    latent = tf.constant(
        first_guess(stack, convolution, options, sketch(stack, options.start_kind)[0], start)
    )
    floor = np.float32(1e-20 * stack.noise)
    history: list[float] = []
    previous, converged = None, False
    while True:
        objective, above, below = sweep(latent)
        if not np.isfinite(objective):
            raise DivergenceError(len(history))
        history.append(objective)
        if converged or len(history) > options.iteration_limit:
            return Fit(convolution.crop(latent), history, converged, likelihood, latent, [])
        update = _clipped_update(above, below, seen, np.float32(options.kappa))
        latent = tf.maximum(latent * update, floor)
        if previous is not None and options.tolerance > 0:
            mean_ratio = (update / previous).numpy().mean(where=effective, dtype=float)
            converged = bool(abs(mean_ratio - 1) < options.tolerance)
        previous = update
