"""One exact pass over the frames: the loss at a latent, and its gradient."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from ..graph import FRAMES, IMAGE, SCALAR, SPECTRA, TOTAL, Tensor, compiled, tf
from ..operators.convolution import TRANSFER, Convolution, Transfer, fold_pairs
from ..operators.kernels import refine
from ..operators.losses import LOSSES, Loss
from ..operators.windows import Windows
from .observations import Observations
from .points import Points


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

    @compiled(sums, TRANSFER, FRAMES, FRAMES, FRAMES, SPECTRA, IMAGE, IMAGE, SCALAR)
    def accumulate(
        sums: tuple[Tensor, ...],
        transfer: Transfer,
        images: Tensor,
        weights: Tensor,
        sharpness: Tensor,
        latent_spectra: Tensor,
        share: Tensor,
        tolerance: Tensor,
        limit: Tensor,
    ) -> tuple[Tensor, ...]:
        def step(transfer: Transfer, image: Tensor, weight: Tensor, sharpness: Tensor) -> tuple[Tensor, ...]:
            residual, weight = image - transfer.forward(latent_spectra), weight * share
            weighted = weight * residual
            # The tolerance widens the loss's quadratic part, and leaves the weights inside it alone.
            twice_rho, robust = loss(weighted * residual, limit + weight * tolerance)
            if robust is not None:
                weighted, weight = weighted * robust, weight * robust
            return (
                total(twice_rho),
                transfer.adjoint(weighted),
                *([weight[0], (weight * sharpness)[0]] * weigh),
            )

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


class Likelihood:
    """The frames, each modelled as D(h * latent) plus what its points add of their own.

    Parameters
    ----------
    data
        The frames.
    factor, sigma
        The latent's sampling, and the width of the Gaussian that its kernels are refined by.
    delta
        The loss's parameter.
    """

    def __init__(self, data: Observations, factor: int, sigma: float, delta: float) -> None:
        self.data, self.sigma, self.delta = data, sigma, delta
        stamps = data.psf.stamps
        self.convolution = Convolution(refine(stamps, factor, sigma), data.shape, factor, data.rim)
        self._cache: dict[str, dict[int, Any]] = {"transfer": {}, "images": {}, "weights": {}, "signed": {}}
        self._own_light: Callable[[int], np.ndarray] | None = None
        self.tolerance = np.zeros(data.shape, np.float32)
        """The square of how far one frame may be off the model before that counts against it."""

        self.psf_variance = np.zeros(data.shape, np.float32)
        """What the error that all PSFs share leaves around the points."""

        sharpness = sum(np.square(np.diff(stamps, 2, axis=axis)).sum(axis=(1, 2)) for axis in (1, 2)) + 1e-12
        sharpness = np.pad(sharpness / np.average(sharpness, weights=data.levels), (0, len(data) % 2))
        self._sharpness = np.tile(sharpness.astype(np.float32).reshape(-1, 1, 2), self.convolution.period[1])

    def given(self, points: Points, tolerance: np.ndarray, stars: Points | None = None) -> Self:
        """Return the likelihood in which some points have their own flux, place and PSF in each frame.

        The PSFs' error is allowed for around them, and around any further ``stars``.
        """
        other, data = copy.copy(self), self.data
        other.tolerance, other._own_light = tolerance, own_light(data, points)
        if other._own_light or self._own_light:
            other._cache = self._cache | {"images": {}}
        stars = points if stars is None else points + stars
        other.psf_variance = data.mean_psf.error_variance(stars.positions, stars.rows["flux"], data.shape)
        return other

    def without(self, pixels: list[np.ndarray]) -> Self:
        """Return the likelihood with more pixels rejected, given each frame's as flat indices."""
        other = copy.copy(self)
        other.data = self.data.without(pixels)
        if other.data is not self.data:
            other._cache = self._cache | {"weights": {}, "signed": {}}
        return other

    @functools.cached_property
    def rms_transfer(self) -> np.ndarray:
        """The frames' weighted `Convolution.rms_transfer`."""
        return self.convolution.rms_transfer(self.data.levels / self.data.levels.sum())

    @property
    def weight_share(self) -> np.ndarray:
        """The share of its weight that each frame keeps, so that their mean gains `psf_variance`."""
        if not self.psf_variance.any():
            return np.ones(self.data.shape, np.float32)
        return 1 / (1 + self.data.coverage[1] * self.psf_variance)

    def evaluate(self, latent: Tensor, loss: str, weigh: bool = False) -> Evaluation:
        """Make one pass; with ``weigh``, sum the weights too."""
        convolution, limit = self.convolution, tf.constant(self.delta**2, tf.float32)
        spectra = convolution.analyse(latent)
        share, tolerance = (
            convolution.pair(np.stack([plane] * 2))[0]
            for plane in (self.weight_share, self.delta**2 * self.tolerance)
        )
        zeros = tf.zeros([], tf.float64), tf.zeros_like(spectra), *[tf.zeros_like(share)] * (2 * weigh)

        def add(sums: tuple[Tensor, ...], chunk: slice) -> tuple[Tensor, ...]:
            frames = *self.paired(chunk), self._sharpness[chunk.start // 2 : (chunk.stop + 1) // 2]
            return _PASSES[loss, weigh](sums, self.transfer(chunk), *frames, spectra, share, tolerance, limit)

        summed, descent, *weights = self.data.fold(add, zeros)
        # Where only the sharpest frames have data, their curvature exceeds the average's.
        weight = np.maximum(*(convolution.unpair(sums).sum(axis=0) for sums in weights)) if weigh else None
        return Evaluation(float(summed), convolution.synthesise(descent), weight)

    def normal(self, latent: Tensor) -> Tensor:
        """Return the sum over frames of F' W F times a latent, which needs no images."""
        convolution, spectra = self.convolution, self.convolution.analyse(latent)
        signs = np.tile(np.array([1, -1], np.float32), convolution.period[1])

        def add(sums: tuple[Tensor], chunk: slice) -> tuple[Tensor]:
            weights = self._kept("signed", chunk, lambda: convolution.pair(self.data.weight(chunk)) * signs)
            # A batch splits better among threads; one thread does better to keep a pair in its cache.
            return _NORMALS[self.data.schedule.threads > 1](sums, self.transfer(chunk), weights, spectra)

        return convolution.synthesise(*self.data.fold(add, (tf.zeros_like(spectra),)))

    def transfer(self, chunk: slice) -> Transfer:
        """Return a chunk's transfer functions."""
        return self._kept(
            "transfer", chunk, lambda: self.convolution.transfer(chunk), self.convolution.factor**2
        )

    def paired(self, chunk: slice) -> tuple[Tensor, Tensor]:
        """Return a chunk's images, less the points' own light, and its weights, laid out in pairs."""

        def images() -> Tensor:
            frames, light = self.data.image(chunk), self._own_light
            own = None if light is None else np.array([*map(light, range(chunk.start, chunk.stop))])
            return self.convolution.pair(frames if own is None else frames - own)

        weights = self._kept("weights", chunk, lambda: self.convolution.pair(self.data.weight(chunk)))
        return self._kept("images", chunk, images), weights

    def _kept[T](self, kind: str, chunk: slice, make: Callable[[], T], phases: int = 1) -> T:
        """Keep what was made for the first frames, as many as the schedule allows, for the next pass."""
        if (made := self._cache[kind].get(chunk.start)) is None:
            made = make()
            if chunk.stop * phases * np.prod(self.convolution.period) <= self.data.schedule.cached_pixels:
                self._cache[kind][chunk.start] = made
        return made

    def residuals(
        self, latent: Tensor, chunks: list[slice] | None = None
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each frame's index, the latent's light in it, its residual and its weight."""
        convolution, spectra = self.convolution, self.convolution.analyse(latent)
        for chunk in chunks or self.data.chunks:
            images, weights = (np.asarray(pairs) for pairs in self.paired(chunk))
            planes = (
                (convolution.single(images, n), convolution.single(weights, n))
                for n in range(chunk.stop - chunk.start)
            )
            rows = zip(planes, convolution.forward(self.transfer(chunk), spectra), strict=False)
            for index, ((image, weight), model) in enumerate(rows, chunk.start):
                yield index, model, image - model, np.ascontiguousarray(weight)


def own_light(data: Observations, points: Points) -> Callable[[int], np.ndarray] | None:
    """Return what draws, for a frame, its points' light beyond their mean flux through the mean stamp."""
    psf, parts, is_moving = data.psf, [], points.rows["moving"]
    is_variable = points.changes.any(axis=1) & ~is_moving
    # A change of flux shows far into the wings, but a change of the PSF only in its core.
    if is_variable.any():
        parts.append((points.select(is_variable), psf.stamps.shape[-1] // 2))
    if psf.variation is not None and not (is_variable | is_moving).all():
        parts.append((points.select(~(is_variable | is_moving)), psf.variation.shape[-1] // 2))
    groups = [(some, Windows(some.positions, reach, data.shape)) for some, reach in parts]
    movers = points.select(is_moving)
    homes = Windows(movers.positions, psf.stamps.shape[-1] // 2, data.shape)

    def draw(frame: int) -> np.ndarray:
        images = []
        for some, windows in groups:
            flux = some.rows["flux"] + some.changes[:, frame]
            images.append(windows.paste(psf.light(frame, windows, flux, some.rows["flux"])))
        if len(movers):
            now = Windows(movers.positions + movers.offsets[:, frame], homes.reach, data.shape)
            images.append(now.paste(psf.light(frame, now, movers.rows["flux"] + movers.changes[:, frame])))
            images.append(homes.paste(homes.place(psf.stamps[frame]) * -movers.rows["flux"][:, None, None]))
        return sum(images[1:], images[0])

    return draw if groups or len(movers) else None
