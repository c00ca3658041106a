"""The registered frames of one piece of sky. Nothing in the fit writes into them."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np

from .moved import IDENTITY, MovedFrames
from .psf import Psf
from .schedule import Schedule

CIRCUMSTANCES = np.dtype([("mjd", float), ("refraction", float, 2)])
"""A frame's date, and tan z times the direction of the zenith in x and y. What is unknown is NaN."""


def unknown_circumstances(frames: int) -> np.ndarray:
    """Return the `CIRCUMSTANCES` of frames of which nothing is known."""
    return np.full(frames, np.nan, CIRCUMSTANCES)


@functools.lru_cache(16)
def sky_basis(side: int, terms: int) -> np.ndarray:
    """Return the first Legendre polynomials along an axis, indexed (pixel, term), to be read only."""
    places = (2 * np.arange(side) + 1) / side - 1
    return np.polynomial.legendre.legvander(places, terms - 1).astype(np.float32)


def smooth_sky(terms: np.ndarray, shape: tuple[int, int], rows: slice = slice(None)) -> np.ndarray:
    """Return some rows of the images that have amounts of `sky_basis`, in y and x on the last two axes."""
    down, across = (sky_basis(side, terms.shape[-1]) for side in shape)
    return down[rows] @ terms @ across.T


class FrameArray(Protocol):
    """A float32 (frame, y, x) array, in memory or on disk."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape."""

    def __getitem__(self, index: Any, /) -> np.ndarray: ...

    def take(self, frames: np.ndarray, /, *, axis: int) -> "FrameArray":
        """Return some of the frames; the axis is always 0."""


@dataclasses.dataclass(frozen=True)
class Observations:
    """Frames on one pixel grid. `image` and `weight` read them through their scales, skies and rejections."""

    images: FrameArray
    weights: FrameArray
    """Inverse variances; zero marks a pixel without data."""

    psf: Psf
    levels: np.ndarray
    """Each frame's typical `weight`."""

    schedule: Schedule = dataclasses.field(default_factory=Schedule)
    rim: int = 0
    """The pixels along each edge whose results the caller throws away."""

    scaling: np.ndarray | None = None
    """For each frame: the flux scale and the sky that are taken out of it, and a factor for its weights."""

    rejected: tuple[np.ndarray, ...] = ()
    """For each frame, if there are any, the flat indices of the pixels that are left out."""

    skies: np.ndarray | None = None
    """Indexed (frame, term in y, term in x) of `sky_basis`: a smooth sky that is taken out after that."""

    known: np.ndarray | None = None
    """Each frame's `CIRCUMSTANCES`, if any are known."""

    common_sky: float = 0.0
    """A level that is taken out of all frames, last of all."""

    def __len__(self) -> int:
        return len(self.psf)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one frame."""
        return self.images.shape[1], self.images.shape[2]

    @property
    def on_disk(self) -> bool:
        """Whether a frame is read from a file, or resampled, whenever it is asked for."""
        return not isinstance(self.images, np.ndarray)

    @property
    def noise(self) -> float:
        """The typical noise of the frames' mean, were they all to overlap."""
        return float(self.levels.sum(dtype=float) ** -0.5)

    @property
    def circumstances(self) -> np.ndarray:
        """Each frame's `CIRCUMSTANCES`."""
        return unknown_circumstances(len(self)) if self.known is None else self.known

    @functools.cached_property
    def mean_psf(self) -> Psf:
        """The PSF of the frames' mean."""
        return self.psf.mean(self.levels)

    @functools.cached_property
    def coverage(self) -> tuple[np.ndarray, np.ndarray]:
        """At each pixel, the number of frames with data, and the sum of their weights."""
        count, depth = np.zeros(self.shape, np.int32), np.zeros(self.shape, np.float32)
        for frame in range(len(self)):
            count += (weight := self.weight(frame)) > 0
            depth += weight
        return count, depth

    def image(self, frames: int | slice, rows: slice = slice(None)) -> np.ndarray:
        """Return the image of a frame, or of several."""
        images = self.images[frames, rows]
        if self.scaling is not None:
            images = images - self.scaling[frames, 1, None, None]
            images *= 1 / self.scaling[frames, 0, None, None]
        if self.skies is None or not self.skies[frames].any():
            return images - np.float32(self.common_sky) if self.common_sky else images
        terms = self.skies[frames].copy()
        terms[..., 0, 0] += self.common_sky
        skies = smooth_sky(terms, self.shape, rows)
        return np.subtract(images, skies, out=skies)

    def weight(self, frames: int | slice) -> np.ndarray:
        """Return the weights that go with `image`."""
        weights = self.weights[frames]
        if self.scaling is not None:
            weights = weights * self.scaling[frames, 2, None, None]
        elif self.rejected:
            weights = weights.copy()
        if self.rejected:
            numbers = np.atleast_1d(np.arange(len(self))[frames])
            for plane, frame in zip(weights.reshape(-1, *self.shape), numbers, strict=True):
                plane.flat[self.rejected[frame]] = 0
        return weights

    def loaded(self) -> Self:
        """Return the frames in memory, unless the schedule has no room for them."""
        if not self.on_disk or np.prod(self.images.shape) > self.schedule.cached_pixels:
            return self
        images, weights = np.empty((2, *self.images.shape), np.float32)
        scaling = [(1, 0, 1)] * len(self) if self.scaling is None else self.scaling
        for frame, (scale, sky, gain) in enumerate(scaling):
            np.subtract(self.images[frame], sky, out=images[frame])
            images[frame] *= 1 / scale
            np.multiply(self.weights[frame], gain, out=weights[frame])
        return dataclasses.replace(self, images=images, weights=weights, scaling=None)

    def select(self, frames: np.ndarray) -> Self:
        """Return some of the frames, with nothing rejected."""
        images, weights = (planes.take(frames, axis=0) for planes in (self.images, self.weights))
        rows = {name: getattr(self, name) for name in ("levels", "scaling", "skies", "known")}
        rows = {name: None if part is None else part[frames] for name, part in rows.items()}
        return dataclasses.replace(
            self, images=images, weights=weights, psf=self.psf.select(frames), rejected=(), **rows
        )

    def rescaled(self, scales: np.ndarray, skies: np.ndarray, noise: np.ndarray) -> Self:
        """Return the frames with a further sky taken out of each, and then a flux scale.

        Their variances are multiplied by ``noise``.
        """
        if (scales == 1).all() and (noise == 1).all() and not skies.any():
            return self
        scale, sky, gain = (1, 0, 1) if self.scaling is None else self.scaling.T
        gains = scales**2 / noise
        scaling = np.column_stack([scale * scales, sky + scale * skies, gain * gains]).astype(np.float32)
        return dataclasses.replace(self, levels=self.levels * gains, scaling=scaling)

    def moved(self, maps: np.ndarray) -> Self:
        """Return the frames resampled through a map for each, as `MovedFrames` has them."""
        if (maps == IDENTITY).all():
            return self
        images, weights = (MovedFrames(self.images, self.weights, maps, plane) for plane in (0, 1))
        return dataclasses.replace(self, images=images, weights=weights)

    def without(self, pixels: Sequence[np.ndarray]) -> Self:
        """Return the frames with more pixels rejected, given each frame's as flat indices."""
        if not any(map(len, pixels)):
            return self
        rejected = (
            np.union1d(old, new[self.weights[frame].ravel()[new] > 0]) if len(new) else old
            for frame, new in enumerate(pixels)
            for old in [self.rejected[frame] if self.rejected else new[:0]]
        )
        return dataclasses.replace(self, rejected=tuple(rejected))
