"""One exact pass over the frames: the loss at a latent, and its gradient."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from ..operators.convolution import Convolution
from ..operators.kernels import refine
from ..operators.windows import Windows
from .observations import Observations
from .points import Points
from .schedule import ChunkCache
from .scoring import LOSS_CODES, score_pair


class Evaluation(NamedTuple):
    """What one pass finds."""

    loss: float
    """The sum of rho over all usable pixels."""

    descent: np.ndarray
    """Minus the loss's gradient, on the padded latent grid; empty if it was not asked for."""

    weight: np.ndarray
    """The robust weights, summed over frames."""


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
        self._transfers, self._images, self._weights = self.cache(factor**2), self.cache(), self.cache()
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
            other._images = self.cache()
        stars = points if stars is None else points + stars
        other.psf_variance = data.mean_psf.error_variance(stars.positions, stars.rows["flux"], data.shape)
        return other

    def without(self, pixels: list[np.ndarray]) -> Self:
        """Return the likelihood with more pixels rejected, given each frame's as flat indices."""
        other = copy.copy(self)
        other.data = self.data.without(pixels)
        if other.data is not self.data:
            other._weights = self.cache()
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

    def evaluate(self, latent: np.ndarray, loss: str, descends: bool = True) -> Evaluation:
        """Make one pass. Unless it ``descends`` it has no gradient, and makes `residuals` cheaper."""
        convolution, spectra = self.convolution, self.convolution.analyse(latent)
        allowance, kept = (
            np.stack([self.weight_share, self.tolerance], dtype=np.float32),
            self._predictions(latent),
        )
        settings = allowance, self.delta**2, LOSS_CODES[loss]

        def add(chunks: list[slice]) -> tuple[float, np.ndarray, np.ndarray]:
            summed, descent, sums = 0.0, convolution.no_projection(), np.zeros_like(allowance)
            room = np.empty((2, *self.data.shape), np.float32)
            for frames, transfer, images, weights in self._pairs(chunks):
                predicted, weighted = convolution.predict(transfer, spectra, len(images)), room[: len(images)]
                summed += score_pair(
                    predicted, images, weights, self._sharpness[frames], *settings, weighted, sums
                )
                if descends:
                    convolution.back_project(transfer, weighted, descent)
                elif self._has_room:
                    kept[frames.start] = predicted
            return summed, descent, sums

        summed, descent, sums = self.data.schedule.total(add, self.data.chunks)
        descent = convolution.synthesise(descent) if descends else np.zeros(0)
        # Where only the sharpest frames have data, their curvature exceeds the average's.
        return Evaluation(summed, descent, sums.max(axis=0))

    def cache(self, planes: int = 1) -> ChunkCache:
        """Return an empty cache for so many planes of the periodic grid for each frame."""
        return ChunkCache(self.data.schedule, planes * int(np.prod(self.convolution.period)))

    def _pairs(self, chunks: list[slice]) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each pair's frames, transfer function, images less the points' own light, and weights."""
        data = self.data

        def less_own_light(chunk: slice) -> np.ndarray:
            images = np.array(data.image(chunk), np.float32, order="C", copy=bool(self._own_light) or None)
            if self._own_light:
                for frame, image in enumerate(images, chunk.start):
                    self._own_light(frame, image)
            return images

        for chunk in chunks:
            images = self._images.get(chunk, less_own_light)
            read = self._weights.get(chunk, data.weight) if data.on_disk else None
            for pair, transfer in enumerate(self._transfers.get(chunk, self.convolution.transfers)):
                part, first = np.s_[2 * pair : 2 * pair + 2], chunk.start + 2 * pair
                frames = slice(first, min(first + 2, chunk.stop))
                weights = data.weight(frames) if read is None else read[part]
                yield frames, transfer, images[part], np.ascontiguousarray(weights, np.float32)

    def _predictions(self, latent: np.ndarray) -> dict[int, np.ndarray]:
        """Return the pairs that are kept of a latent, by their first frames. Another's are dropped."""
        known, pairs = self._predicted[0]
        if not np.array_equal(known, latent):
            # One assignment, so that no other thread sees this latent with the last one's pairs.
            self._predicted[0] = np.array(latent), (pairs := {})
        return pairs

    def residuals(
        self, latent: np.ndarray, chunks: list[slice] | None = None
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each frame's index, the latent's light in it, its residual and its weight."""
        spectra, kept = functools.cache(lambda: self.convolution.analyse(latent)), self._predictions(latent)
        for frames, transfer, images, weights in self._pairs(chunks or self.data.chunks):
            if (predicted := kept.get(frames.start)) is None:
                predicted = self.convolution.predict(transfer, spectra(), len(images))
                if self._has_room:
                    kept[frames.start] = predicted
            for frame, (model, image, weight) in enumerate(
                zip(predicted, images, weights, strict=True), frames.start
            ):
                yield frame, model, image - model, weight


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
