"""One exact pass over the frames: the loss at a latent, and its gradient.

The frames go to the device when a pass first needs them, and stay there. Only `Likelihood.residuals` brings
any back, for the searches.
"""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np
import scipy.spatial

from ..device import Device, download
from ..graph import Tensor, graph, tf
from ..operators.convolution import Pairs, analyse, back_project, predict, synthesise
from ..operators.losses import robust_loss
from ..operators.periodic import replicated
from .observations import Observations
from .points import Points
from .renderer import OwnLight, Renderer
from .schedule import ChunkCache
from .significance import WINDOW

_OWN_SHARE = 1 / 3
"""One frame's PSF is taken to be off by this share of what makes an outlier."""

_STARS_WITH_WINGS = 200
"""The wings of fainter ones are lost in the noise, or in those of brighter ones."""


class Evaluation(NamedTuple):
    """What one pass finds. Images are on the padded latent grid, and `None` if they were not asked for."""

    latent: Tensor
    loss: float
    """The sum of rho over all usable pixels."""

    descent: Tensor | None
    """Minus the loss's gradient."""

    weight: Tensor | None
    """The robust weights, summed over frames, of the frames' pixel that each latent pixel lies in."""


class _Chunk(NamedTuple):
    """Some pairs of frames, on the device."""

    transfer: Tensor
    images: Pairs
    weights: Pairs


class _Allowance(NamedTuple):
    """What all frames are allowed for the errors of the model."""

    weight_share: Tensor
    widening: Tensor
    """What the square of the loss's parameter gains for each unit of weight."""

    limit: Tensor
    """That square."""


class _Sums(NamedTuple):
    """What a pass adds up. It leaves out those that are `None`."""

    loss: Tensor
    projection: Tensor | None
    weight: Tensor | None


class Likelihood:
    """The frames, against what a `Renderer` predicts of them.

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
        self.data = data
        self.sigma = sigma
        self.delta = delta
        self.device = device = Device.chosen(data.schedule.device)
        self._schedule = data.schedule if device.is_host else data.schedule.off_host()
        self.renderer = Renderer(data.psf, data.shape, data.rim, factor, sigma, device)
        self.convolution = self.renderer.convolution
        self.chunks = self._schedule.chunks(len(data), int(np.prod(self.convolution.grid_shape)))
        """The slices in which a pass takes the frames."""

        self.tolerance = np.zeros(data.shape, np.float32)
        """The square of how far one frame may be off the model before that counts against it."""

        self.psf_variance = np.zeros(data.shape, np.float32)
        """What the error that all PSFs share leaves on bright light."""

        self._stars = Points.none(len(data))
        self._psf_error = 0.0
        self._own_light: OwnLight | None = None
        self._transfers = self._cache(factor**2)
        self._images = self._cache()
        self._weights = self._cache()
        self._predictions = _Predictions(self._cache())

    def given(
        self,
        points: Points,
        tolerance: np.ndarray,
        stars: Points | None = None,
        psf_error: float = 0.0,
        light: np.ndarray | None = None,
    ) -> Self:
        """Return the likelihood in which some points have their own flux, place and PSF in each frame.

        The PSFs' error is allowed for around them, around any further ``stars``, and on the rest of a
        typical frame's ``light``. ``psf_error`` is the share of that light that ``tolerance`` was made from.
        """
        data = self.data
        other = self._copy()
        other.tolerance = tolerance
        other._own_light = self.renderer.own_light(points)
        if other._own_light or self._own_light:
            other._images = self._images.handed_on()
        stars = points if stars is None else points + stars
        other._stars = stars
        other._psf_error = psf_error
        other.psf_variance = data.mean_psf.error_variance(stars.positions, stars.rows["flux"], data.shape)
        if light is not None:
            other.psf_variance += data.mean_psf.smooth_error_variance(
                light, stars.positions, stars.rows["flux"]
            )
        return other

    def with_skies(self, data: Observations) -> Self:
        """Return the likelihood of the same frames with other skies."""
        other = self._copy()
        other.data = data
        other._images = self._images.handed_on()
        return other

    def without(self, pixels: list[np.ndarray]) -> Self:
        """Return the likelihood with more pixels rejected, given each frame's as flat indices."""
        other = self._copy()
        other.data = self.data.without(pixels)
        if other.data is not self.data:
            other._weights = self._weights.handed_on()
        return other

    @functools.cached_property
    def rms_transfer(self) -> np.ndarray:
        """The frames' weighted `Convolution.rms_transfer`."""
        return self.convolution.rms_transfer(self.data.levels / self.data.levels.sum())

    @property
    def own_psf_variance(self) -> np.ndarray:
        """What the error of one frame's PSF leaves on the sources."""
        return self.tolerance * _OWN_SHARE**2

    def own_wing_variance(self, positions: np.ndarray) -> np.ndarray:
        """Return the variance of the flux that the same error mimics at some places, on the stars' wings.

        It falls like a diffraction spike, as the inverse square of the distance, and outreaches any stamp.
        """
        width = self.data.mean_psf.widths[0]
        stars = self._stars.select(np.argsort(-self._stars.rows["flux"])[:_STARS_WITH_WINGS])
        squares = scipy.spatial.distance.cdist(positions, stars.positions, "sqeuclidean") / width**2
        # Within a point's window, the error of a neighbour's PSF is measured instead.
        squares[squares < WINDOW**2] = np.inf
        return np.square(self._psf_error * _OWN_SHARE * stars.rows["flux"] / squares).sum(axis=1)

    def transfer(self, chunk: slice) -> Tensor:
        """Return a chunk's transfer functions."""
        return self._transfers.get(chunk, self.convolution.transfer)

    def images(self, chunk: slice) -> Pairs:
        """Return a chunk's images, less the points' own light."""
        return self._images.get(chunk, self._less_own_light)

    def weights(self, chunk: slice) -> Pairs:
        """Return a chunk's weights."""
        return self._weights.get(chunk, lambda chunk: self.convolution.pair(self.data.weight(chunk)))

    def fold[T](self, add: Callable[[T, slice], T], zeros: T) -> T:
        """Sum tensors over all frames. ``add`` takes the sums so far and a chunk, and returns new sums."""
        parts = self._schedule.share(lambda chunks: functools.reduce(add, chunks, zeros), self.chunks)
        return functools.reduce(_added, parts)

    def evaluate(self, latent: Tensor, loss: str, descends: bool = True, weighs: bool = True) -> Evaluation:
        """Make one pass. Unless it ``descends`` it measures the loss alone, and makes `residuals` cheaper."""
        factor = self.convolution.factor
        spectra = analyse(latent, factor)
        allowance = self._allowance
        predictions = self._predictions.of(latent)

        def add(sums: _Sums, chunk: slice) -> _Sums:
            frames = _Chunk(self.transfer(chunk), self.images(chunk), self.weights(chunk))
            sums, predicted = _add_chunk(sums, frames, spectra, allowance, loss)
            if not descends:
                predictions.get(chunk, lambda _: predicted)
            return sums

        sums = self.fold(add, _no_sums(spectra, allowance, bool(descends), bool(descends and weighs)))
        return Evaluation(
            latent,
            float(download(sums.loss)),
            None if sums.projection is None else synthesise(sums.projection, factor),
            None if sums.weight is None else _on_latent_grid(sums.weight, self._stiffening, factor),
        )

    def residuals(
        self, latent: Tensor, chunks: list[slice] | None = None
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each frame's index, the latent's light in it, its residual and its weight, as arrays."""
        convolution = self.convolution
        spectra = functools.cache(lambda: analyse(latent, convolution.factor))
        predictions = self._predictions.of(latent)
        for chunk in chunks or self.chunks:
            predicted = predictions.get(chunk, lambda chunk: predict(self.transfer(chunk), spectra()))
            planes = (convolution.unpair(pairs, chunk) for pairs in (predicted, self.images(chunk)))
            for frame, (model, image) in enumerate(zip(*planes, strict=True), chunk.start):
                yield frame, model, image - model, np.ascontiguousarray(self.data.weight(frame), np.float32)

    def _copy(self) -> Self:
        other = copy.copy(self)
        vars(other).pop("_allowance", None)
        return other

    def _cache(self, planes: int = 1) -> ChunkCache:
        """Return an empty cache for so many planes of the periodic grid for each frame."""
        return ChunkCache(self._schedule.cached_pixels // (planes * int(np.prod(self.convolution.period))))

    def _less_own_light(self, chunk: slice) -> Pairs:
        images = self.convolution.padded(self.data.image(chunk))
        if self._own_light is not None:
            # What falls on the padding has no weight.
            for frame, image in enumerate(images, chunk.start):
                self._own_light(frame, image, -1)
        return self.convolution.in_pairs(images)

    @functools.cached_property
    def _allowance(self) -> _Allowance:
        # Each frame keeps such a share of its weight that their mean gains `psf_variance`.
        share = 1 / (1 + self.data.coverage[1] * self.psf_variance)
        limit = self.delta**2
        padded = self.convolution.padded
        return _Allowance(
            *map(self.device.upload, (padded(share), padded(limit * self.tolerance), np.array(limit)))
        )

    @functools.cached_property
    def _stiffening(self) -> Tensor:
        """Where only the sharpest frames have data, their curvature exceeds the average's by this factor."""
        data = self.data
        sharpness = (
            sum(np.square(np.diff(data.psf.stamps, 2, axis)).sum(axis=(1, 2)) for axis in (1, 2)) + 1e-12
        )
        sharp = np.zeros(data.shape, np.float32)
        for frame, relative in enumerate(sharpness / np.average(sharpness, weights=data.levels)):
            sharp += np.float32(relative) * data.weight(frame)
        np.divide(sharp, data.coverage[1], out=sharp, where=sharp > 0)
        return self.device.upload(self.convolution.padded(np.maximum(sharp, 1)))


class _Predictions:
    """The frames that were predicted from the last latent. Threads and copies of a likelihood share them."""

    def __init__(self, cache: ChunkCache) -> None:
        self._last: tuple[Tensor | None, ChunkCache] = None, cache

    def of(self, latent: Tensor) -> ChunkCache:
        known, cache = self._last
        if known is not latent:
            cache = cache.handed_on()
            # One assignment, so that no other thread sees this latent with the last one's frames.
            self._last = latent, cache
        return cache


@graph
def _no_sums(spectra: Tensor, allowance: _Allowance, descends: bool, weighs: bool) -> _Sums:
    projection = tf.zeros_like(spectra) if descends else None
    weight = tf.zeros_like(allowance.weight_share) if weighs else None
    return _Sums(tf.zeros([], tf.float64), projection, weight)


@graph
def _add_chunk(
    sums: _Sums, chunk: _Chunk, spectra: Tensor, allowance: _Allowance, loss: str
) -> tuple[_Sums, Pairs]:
    """Return the sums with some more frames, and the prediction of those."""
    total, projection, _ = sums
    predicted = predict(chunk.transfer, spectra)
    pulls = []
    weights = []
    for half in (0, 1):
        residual = chunk.images[half] - predicted[half]
        weight = chunk.weights[half] * allowance.weight_share
        pull = weight * residual
        # The tolerance widens the loss's quadratic part, and leaves the weights inside it alone.
        value, robust = robust_loss(loss, pull * residual, allowance.limit + weight * allowance.widening)
        total += value
        pulls.append(pull * robust)
        weights.append(tf.reduce_sum(weight * robust, axis=0))
    if projection is not None:
        projection += back_project(chunk.transfer, (pulls[0], pulls[1]))
    summed = None if sums.weight is None else tf.add_n([sums.weight, *weights])
    return _Sums(total, projection, summed), predicted


@graph
def _on_latent_grid(weight: Tensor, stiffening: Tensor, factor: Tensor) -> Tensor:
    return replicated(weight * stiffening, factor)


@graph
def _added[T](first: T, second: T) -> T:
    return tf.nest.map_structure(lambda a, b: None if a is None else a + b, first, second)
