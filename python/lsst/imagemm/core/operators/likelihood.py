"""One exact pass over the frames: the objective at a latent, and its gradient."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..graph import FRAMES, IMAGE, SCALAR, SPECTRA, TOTAL, Tensor, compiled, tf
from ..stack import DX, DY, Stack
from .convolution import TRANSFER, Convolution, Transfer, fold_pairs
from .kernels import refine
from .losses import LOSSES, Loss


class Evaluation(NamedTuple):
    """What one pass finds."""

    loss: float
    """The sum of rho over all usable pixels."""

    descent: Tensor
    """Minus the loss's gradient, on the padded latent grid."""

    weight: Any
    """The robust weights, summed over frames; `None` unless asked for."""


def total(twice_rho: Tensor) -> Tensor:
    """Sum the loss of some frames, precisely enough to tell one iteration from the next."""
    return 0.5 * tf.reduce_sum(tf.cast(tf.reduce_sum(twice_rho, axis=2), tf.float64))


def _pass_graph(loss: Loss, weigh: bool) -> Any:
    sums = (TOTAL, SPECTRA, IMAGE, IMAGE) if weigh else (TOTAL, SPECTRA)

    @compiled(sums, TRANSFER, FRAMES, FRAMES, FRAMES, SPECTRA, IMAGE, SCALAR)
    def accumulate(
        sums: tuple[Tensor, ...],
        transfer: Transfer,
        images: Tensor,
        weights: Tensor,
        sharpness: Tensor,
        latent_spectra: Tensor,
        leeway: Tensor,
        limit: Tensor,
    ) -> tuple[Tensor, ...]:
        def step(transfer: Transfer, image: Tensor, weight: Tensor, sharpness: Tensor) -> tuple[Tensor, ...]:
            residual = image - transfer.forward(latent_spectra)
            pull = weight * residual
            # Model error widens the loss's quadratic part, and leaves the weights inside it alone.
            twice_rho, trust = loss(pull * residual, limit + weight * leeway)
            if trust is not None:
                pull, weight = pull * trust, weight * trust
            return total(twice_rho), transfer.adjoint(pull), *([weight[0], (weight * sharpness)[0]] * weigh)

        return fold_pairs(step, sums, transfer, images, weights, sharpness)

    return accumulate


_PASSES = {
    (name, weigh): _pass_graph(loss, weigh) for name, loss in LOSSES.items() for weigh in (False, True)
}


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
_OF_IMAGES = "images", "steady"


class Likelihood:
    """The frames, each modelled as D(h * latent) once its sky and its scale are taken out.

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
        self.stack, self.sigma, self.delta = stack, sigma, delta
        kernels = refine(stack.psfs, factor, sigma, stack.corrections[:, [DX, DY]])
        self.convolution = Convolution(kernels, stack.shape, factor, stack.rim >= stack.psfs.shape[-1] // 2)
        self._cache: dict[tuple[str, int, int], Any] = {}
        self._varying: Callable[[int], np.ndarray] | None = None
        self.discarded = [np.zeros(0, np.int32)] * len(stack)
        """For each frame, the flat indices of its rejected pixels."""

        self.drowned = np.zeros(stack.shape, bool)
        """Where a saturated star's wings leave the data little to say."""

        self.allow(np.zeros(stack.shape, np.float32))

        bends = [np.square(np.diff(stack.psfs, 2, axis=axis)).sum(axis=(1, 2)) for axis in (1, 2)]
        sharpness = bends[0] + bends[1] + 1e-12
        sharpness = np.pad(sharpness / np.average(sharpness, weights=stack.levels), (0, len(stack) % 2))
        self._sharpness = np.tile(sharpness.astype(np.float32).reshape(-1, 1, 2), self.convolution.period[1])

    def allow(self, model_variance: np.ndarray) -> None:
        """Set how far the model may be off, squared, before a residual counts as an outlier."""
        self.model_variance = model_variance
        self._leeway = self.convolution.pair(np.stack([self.delta**2 * model_variance] * 2))[0]

    def vary(self, light: Callable[[int], np.ndarray] | None) -> None:
        """Set the light, beyond the static sky, that each frame holds: a function of its index."""
        if light is not None or self._varying is not None:
            self._cache = {key: value for key, value in self._cache.items() if key[0] not in _OF_IMAGES}
        self._varying = light

    def evaluate(self, latent: Tensor, loss: str, weigh: bool = False) -> Evaluation:
        """Make one pass; with ``weigh``, sum the weights too."""
        convolution, limit = self.convolution, tf.constant(self.delta**2, tf.float32)
        spectra = convolution.analyse(latent)

        zeros = (
            tf.zeros([], tf.float64),
            tf.zeros_like(spectra),
            *([tf.zeros_like(self._leeway)] * 2 if weigh else []),
        )

        def add(sums: tuple[Tensor, ...], chunk: slice) -> tuple[Tensor, ...]:
            data = *self.paired(chunk), self._sharpness[chunk.start // 2 : (chunk.stop + 1) // 2]
            return _PASSES[loss, weigh](sums, self.transfer(chunk), *data, spectra, self._leeway, limit)

        summed, descent, *weights = self.stack.fold(add, zeros)
        weight = None
        if weigh:
            # Where only the sharpest frames have data, their curvature exceeds the average's.
            weight = np.maximum(*(convolution.unpair(sums).sum(axis=0) for sums in weights))
        return Evaluation(float(summed), convolution.synthesise(descent), weight)

    def normal(self, latent: Tensor) -> Tensor:
        """Return the sum over frames of F' W F times a latent, which needs no images."""
        spectra = self.convolution.analyse(latent)

        def add(sums: tuple[Tensor], chunk: slice) -> tuple[Tensor]:
            weights = self._kept("signed weights", chunk, 1, self._signed_weights)
            # A batch splits better among threads; one thread does better to keep a pair in its cache.
            return _NORMALS[self.stack.threads > 1](sums, self.transfer(chunk), weights, spectra)

        return self.convolution.synthesise(*self.stack.fold(add, (tf.zeros_like(spectra),)))

    def transfer(self, chunk: slice) -> Transfer:
        """Return a chunk's transfer functions."""
        return self._kept("transfer", chunk, self.convolution.factor**2, self.convolution.transfer)

    def paired(self, chunk: slice) -> tuple[Tensor, Tensor]:
        """Return a chunk's corrected images and weights, as `Convolution.pair` lays them out."""
        return self._kept("images", chunk, 1, self._images), self._kept("weights", chunk, 1, self._weights)

    def _images(self, chunk: slice) -> Tensor:
        return self.convolution.pair(self._steady(chunk))

    def _steady(self, chunk: slice) -> np.ndarray:
        """Return a chunk's corrected images without their varying light."""
        if (light := self._varying) is None:
            return self.stack.corrected_images(chunk)

        def subtract(chunk: slice) -> np.ndarray:
            return self.stack.corrected_images(chunk) - np.array(
                [*map(light, range(chunk.start, chunk.stop))]
            )

        return self._kept("steady", chunk, 1, subtract)

    def _weights(self, chunk: slice) -> Tensor:
        return self.convolution.pair(self.stack.corrected_weights(chunk))

    def _signed_weights(self, chunk: slice) -> Tensor:
        return self._weights(chunk) * np.tile(np.array([1, -1], np.float32), self.convolution.period[1])

    def _kept[T](self, kind: str, chunk: slice, phases: int, make: Callable[[slice], T]) -> T:
        """Keep what was made for the first frames, as many as the stack allows, for the next pass."""
        key = kind, chunk.start, chunk.stop
        if key in self._cache:
            return self._cache[key]
        made = make(chunk)
        if chunk.stop * phases * np.prod(self.convolution.period) <= self.stack.cached_pixels:
            self._cache[key] = made
        return made

    def discard(self, frame: int, pixels: np.ndarray) -> None:
        """Stop using some pixels of a frame, given by their flat indices."""
        weight = self.stack.weights[frame]
        self.discarded[frame] = np.union1d(self.discarded[frame], pixels[weight.ravel()[pixels] > 0])
        weight.ravel()[pixels] = 0
        self.reweigh(frame, weight)

    def reweigh(self, frame: int, weight: np.ndarray) -> None:
        """Replace a frame's weights in the stack."""
        self.stack.weights[frame] = weight
        for kind, first, last in list(self._cache):
            if kind.endswith("weights") and first <= frame < last:
                del self._cache[kind, first, last]

    def frames(
        self, latent: Tensor, chunks: list[slice] | None = None
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each frame's index, model, residual and weight, with its scale and sky taken out."""
        spectra = self.convolution.analyse(latent)
        for chunk in chunks or self.stack.chunks():
            models = self.convolution.forward(self.transfer(chunk), spectra)
            rows = zip(models, self._steady(chunk), self.stack.corrected_weights(chunk), strict=False)
            for index, (model, image, weight) in enumerate(rows, chunk.start):
                yield index, model, image - model, weight
