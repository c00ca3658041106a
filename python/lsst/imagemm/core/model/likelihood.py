"""One exact pass over the frames: the loss at a latent, and its gradient."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from ..graph import FRAMES, SPECTRA, Tensor, compiled, tf
from ..operators.convolution import TRANSFER, Convolution, Transfer, fold_pairs
from ..operators.kernels import refine
from ..operators.windows import Windows
from .observations import Observations
from .points import Points
from .scoring import LOSS_CODES, score_pair, split

_OF_WEIGHTS = "weights", "signed", "paired"
"""The kinds of what a `Likelihood` keeps that a rejection outdates."""


class Evaluation(NamedTuple):
    """What one pass finds."""

    loss: float
    """The sum of rho over all usable pixels."""

    descent: Tensor
    """Minus the loss's gradient, on the padded latent grid."""

    weight: np.ndarray
    """The robust weights, summed over frames."""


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
        self._cache: dict[str, dict[int, Any]] = {kind: {} for kind in ("transfer", "images", *_OF_WEIGHTS)}
        self._predicted: list[tuple[Any, dict[int, np.ndarray]]] = [((), {})]
        self._has_room = len(data) * np.prod(self.convolution.period) <= data.schedule.cached_pixels
        self._own_light: Callable[[int, np.ndarray], None] | None = None
        self.tolerance = np.zeros(data.shape, np.float32)
        """The square of how far one frame may be off the model before that counts against it."""

        self.psf_variance = np.zeros(data.shape, np.float32)
        """What the error that all PSFs share leaves around the points."""

        sharpness = sum(np.square(np.diff(stamps, 2, axis=axis)).sum(axis=(1, 2)) for axis in (1, 2)) + 1e-12
        self._sharpness = (sharpness / np.average(sharpness, weights=data.levels)).astype(np.float32)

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
            other._cache = self._cache | {kind: {} for kind in _OF_WEIGHTS}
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

    def evaluate(self, latent: Tensor, loss: str, descends: bool = True) -> Evaluation:
        """Make one pass. Unless it ``descends`` it has no gradient, and makes `residuals` cheaper."""
        convolution, spectra = self.convolution, self.convolution.analyse(latent)
        allowance, kept = (
            np.stack([self.weight_share, self.tolerance], dtype=np.float32),
            self._predictions(latent),
        )
        settings = allowance, self.delta**2, LOSS_CODES[loss]

        def add(chunks: list[slice]) -> tuple[float, Tensor, np.ndarray]:
            summed, descent, sums = 0.0, tf.zeros_like(spectra), np.zeros_like(allowance)
            for frames, transfer, images, weights in self._pairs(chunks):
                predicted, conjugates = convolution.predict(transfer, spectra), convolution.empty_pair()
                summed += score_pair(
                    predicted, images, weights, self._sharpness[frames], *settings, conjugates, sums
                )
                if descends:
                    descent = convolution.back_project(transfer, conjugates, descent)
                elif self._has_room:
                    kept[frames.start] = predicted
            return summed, descent, sums

        summed, descent, sums = self.data.schedule.total(add, self.data.chunks)
        # Where only the sharpest frames have data, their curvature exceeds the average's.
        return Evaluation(summed, convolution.synthesise(descent) if descends else None, sums.max(axis=0))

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
        """Return a chunk's images and its weights, laid out in pairs."""
        data, pair = self.data, self.convolution.pair
        return self._kept("paired", chunk, lambda: (pair(data.image(chunk)), pair(data.weight(chunk))))

    def _pairs(self, chunks: list[slice]) -> Iterator[tuple[slice, Tensor, np.ndarray, np.ndarray]]:
        """Yield each pair's frames, transfer function, images less the points' own light, and weights."""
        data = self.data

        def less_own_light(chunk: slice) -> np.ndarray:
            images = np.array(data.image(chunk), np.float32, order="C", copy=bool(self._own_light) or None)
            if self._own_light:
                for frame, image in enumerate(images, chunk.start):
                    self._own_light(frame, image)
            return images

        for chunk in chunks:
            images = self._kept("images", chunk, functools.partial(less_own_light, chunk))
            read = (
                self._kept("weights", chunk, functools.partial(data.weight, chunk)) if data.on_disk else None
            )
            for pair, transfer in enumerate(tf.unstack(self.transfer(chunk).spectra)):
                part, first = np.s_[2 * pair : 2 * pair + 2], chunk.start + 2 * pair
                frames = slice(first, min(first + 2, chunk.stop))
                weights = data.weight(frames) if read is None else read[part]
                yield frames, transfer, images[part], np.ascontiguousarray(weights, np.float32)

    def _predictions(self, latent: Tensor) -> dict[int, np.ndarray]:
        """Return the pairs that are kept of a latent, by their first frames. Another's are dropped."""
        known, pairs = self._predicted[0]
        if not np.array_equal(known, latent):
            # One assignment, so that no other thread sees this latent with the last one's pairs.
            self._predicted[0] = np.array(latent), (pairs := {})
        return pairs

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
        spectra, kept = functools.cache(lambda: self.convolution.analyse(latent)), self._predictions(latent)
        for frames, transfer, images, weights in self._pairs(chunks or self.data.chunks):
            if (predicted := kept.get(frames.start)) is None:
                predicted = self.convolution.predict(transfer, spectra())
                if self._has_room:
                    kept[frames.start] = predicted
            for second, (image, weight) in enumerate(zip(images, weights, strict=True)):
                model, residual = split(predicted, second, image)
                yield frames.start + second, model, residual, weight


def own_light(data: Observations, points: Points) -> Callable[[int, np.ndarray], None] | None:
    """Return what takes out of a frame its points' light beyond their mean flux through the mean stamp."""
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

    def subtract(frame: int, image: np.ndarray) -> None:
        for some, windows in groups:
            flux = some.rows["flux"] + some.changes[:, frame]
            windows.paste(-psf.light(frame, windows, flux, some.rows["flux"]), image)
        if len(movers):
            now = Windows(movers.positions + movers.offsets[:, frame], homes.reach, data.shape)
            now.paste(-psf.light(frame, now, movers.rows["flux"] + movers.changes[:, frame]), image)
            homes.paste(homes.place(psf.stamps[frame]) * movers.rows["flux"][:, None, None], image)

    return subtract if groups or len(movers) else None
