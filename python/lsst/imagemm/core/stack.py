"""The registered frames of one piece of sky, and the images made from them without a model."""

import concurrent.futures
import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self

import numpy as np
import scipy.ndimage

from . import collector
from .native import native

CHUNK_PIXELS = 3_000_000
"""Frames are taken this many pixels at a time, so memory does not grow with their number."""

_STRIP_PIXELS = 500_000

DX, DY, SCALE, SKY = range(4)


class FrameArray(Protocol):
    """A float32 (frame, y, x) array, in memory or on disk."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape."""

    def __getitem__(self, index: Any, /) -> np.ndarray: ...

    def take(self, frames: np.ndarray, /, *, axis: int) -> "FrameArray":
        """Return some of the frames; the axis is always 0."""

    def __setitem__(self, index: Any, value: np.ndarray, /) -> None: ...


@dataclasses.dataclass
class Stack:
    """Frames on one pixel grid."""

    images: FrameArray
    weights: FrameArray
    """Inverse variances; zero marks a pixel without data. Rejection writes zeros here."""

    psfs: np.ndarray
    """Square, odd-sided stamps; one unit of latent flux makes a stamp."""

    levels: np.ndarray
    """Each frame's typical weight, once corrected."""

    corrections: np.ndarray
    """For each frame: its sources' offset (DX, DY), their relative excess of flux (SCALE) and its SKY."""

    cached_pixels: int = 100_000_000
    """How many pixels of data, and of transfer functions, may stay ready between passes."""

    threads: int = 1
    """Threads that share a pass. They gain more than splitting each operation does."""

    chunk_pixels: int = CHUNK_PIXELS
    """How many pixels all threads together take at a time."""

    rim: int = 0
    """The pixels along each edge whose results the caller throws away."""

    def __len__(self) -> int:
        return len(self.psfs)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one frame."""
        return self.images.shape[1], self.images.shape[2]

    @property
    def noise(self) -> float:
        """The typical noise of the frames' mean, were they all to overlap."""
        return float(self.levels.sum(dtype=float) ** -0.5)

    def loaded(self) -> Self:
        """Return the stack with its frames in memory, unless they exceed `cached_pixels`."""
        if np.prod(self.images.shape) > self.cached_pixels:
            return self
        return dataclasses.replace(self, images=self.images[:], weights=self.weights[:])

    def corrected(self) -> Self:
        """Return the stack with skies and scales taken out of its arrays, in place if in memory."""
        if not (isinstance(self.images, np.ndarray) and isinstance(self.weights, np.ndarray)):
            return self
        for image, weight, (scale, sky) in zip(
            self.images, self.weights, self.corrections[:, [SCALE, SKY]].astype(np.float32), strict=True
        ):
            if scale or sky:
                image -= sky
                image *= 1 / (1 + scale)
                weight *= (1 + scale) ** 2
        return dataclasses.replace(self, corrections=self.corrections * (np.arange(4) < SCALE))

    def select(self, frames: np.ndarray) -> Self:
        """Return a stack of some of the frames."""
        images, weights = (planes.take(frames, axis=0) for planes in (self.images, self.weights))
        parts = {name: getattr(self, name)[frames] for name in ("psfs", "levels", "corrections")}
        return dataclasses.replace(self, images=images, weights=weights, **parts)

    def corrected_images(self, frames: int | slice, rows: slice = slice(None)) -> np.ndarray:
        """Return the image of a frame, or of several, with its sky and scale taken out."""
        scale, sky = (self.corrections[frames, n, None, None].astype(np.float32) for n in (SCALE, SKY))
        images = self.images[frames, rows]
        if scale.any() or sky.any():
            images = images - sky
            images *= 1 / (1 + scale)
        return images

    def corrected_weights(self, frames: int | slice) -> np.ndarray:
        """Return the weights that go with `corrected_images`."""
        scale = self.corrections[frames, SCALE, None, None].astype(np.float32)
        return self.weights[frames] * (1 + scale) ** 2 if scale.any() else self.weights[frames]

    def depth(self) -> np.ndarray:
        """Return the number of frames with data at each pixel."""
        depth = np.zeros(self.shape, np.int16)
        for frame in range(len(self)):
            depth += self.weights[frame] > 0
        return depth.astype(np.int32)

    def count_usable(self) -> int:
        """Return the number of pixels with data, over all frames."""
        return sum(int(np.count_nonzero(self.weights[chunk] > 0)) for chunk in self.chunks())

    def chunks(self) -> list[slice]:
        """Return slices that cover the frames in whole pairs, as many for each thread."""
        pairs, area = (len(self) + 1) // 2, self.shape[0] * self.shape[1]
        count = self.threads * -(-2 * pairs * area // (self.chunk_pixels * self.threads**2))
        edges = np.unique(np.minimum(2 * (np.arange(count + 1) * pairs // count), len(self))).tolist()
        return [slice(*ends) for ends in itertools.pairwise(edges)]

    def share[T](self, work: Callable[[list[slice]], T], parts: list[slice] | None = None) -> list[T]:
        """Deal out the chunks, or other parts, among `threads` calls of ``work``; return their results."""
        parts = self.chunks() if parts is None else parts
        count = min(self.threads, len(parts))
        if count == 1:
            return [work(parts)]
        with collector.paused(), concurrent.futures.ThreadPoolExecutor(count) as pool:
            return list(pool.map(work, (parts[first::count] for first in range(count))))

    def fold(self, add: Callable[[Any, slice], Any], zeros: tuple[Any, ...]) -> list[Any]:
        """Sum over all frames. ``add`` takes a tuple of sums and a chunk, and returns new sums."""
        return add_up(self.share(lambda chunks: functools.reduce(add, chunks, zeros)))


def add_up(shares: Sequence[Sequence[Any]]) -> list[Any]:
    """Sum, part by part, the tuples that `Stack.share` returns."""
    return [sum(parts[1:], parts[0]) for parts in zip(*shares, strict=True)]


def weighted_mean(stack: Stack) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse-variance mean of the frames and its weight."""
    total, weight = np.zeros((2, *stack.shape), np.float32)
    for chunk in stack.chunks():
        for image, frame_weight in zip(
            stack.corrected_images(chunk), stack.corrected_weights(chunk), strict=True
        ):
            total += image * frame_weight
            weight += frame_weight
    return np.divide(total, weight, out=total, where=weight > 0), weight


@native
def _by_pixel(images: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a row of values for each pixel, infinite where not usable; and how many are."""
    frames, rows, columns = images.shape
    values, count = np.empty((rows * columns, frames), np.float32), np.zeros(rows * columns, np.int64)
    for y in range(rows):
        for frame in range(frames):
            for x in range(columns):
                values[y * columns + x, frame] = images[frame, y, x] if usable[frame, y, x] else np.inf
                count[y * columns + x] += usable[frame, y, x]
    return values, count


def median(stack: Stack) -> np.ndarray:
    """Return the median of each pixel's usable, corrected values; zero where there are none."""
    result = np.zeros(stack.shape, np.float32)

    def fill(strips: list[slice]) -> None:
        for rows in strips:
            images, usable = stack.corrected_images(slice(None), rows), stack.weights[:, rows] > 0
            values, count = _by_pixel(np.ascontiguousarray(images), usable)
            values.sort(axis=-1)
            pixels = np.arange(len(values))
            middle = (values[pixels, (count - 1) // 2] + values[pixels, count // 2]) / 2
            result[rows] = np.where(count > 0, middle, 0).reshape(-1, stack.shape[1])

    step = max(1, _STRIP_PIXELS // (len(stack) * stack.shape[1]))
    stack.share(fill, [slice(first, first + step) for first in range(0, stack.shape[0], step)])
    return result


def fill_holes(image: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """Give each pixel without data about the value of the nearest one with data, fading with distance."""
    if covered.all() or not covered.any():
        return image
    distance, nearest = scipy.ndimage.distance_transform_edt(~covered, return_indices=True)
    smooth = scipy.ndimage.gaussian_filter(image[tuple(nearest)], 2)
    return (np.where(covered, image, smooth) * np.exp(-(np.minimum(distance / 12, 3) ** 4))).astype(
        np.float32
    )


def frame_statistics(
    tallies: np.ndarray, corrections: np.ndarray, variance_scale: np.ndarray, more: dict[str, np.ndarray]
) -> np.ndarray:
    """Return a row for each frame, from its chi-squared and its pixels used and rejected."""
    chi2, used, rejected = tallies.T
    with np.errstate(invalid="ignore"):
        columns = {
            "chi2": chi2 / used,
            "rejected_fraction": rejected / (used + rejected),
            "variance_scale": variance_scale,
            "dx": corrections[:, DX],
            "dy": corrections[:, DY],
            "flux_scale": 1 + corrections[:, SCALE],
            "sky": corrections[:, SKY],
            **more,
        }
    return np.array(list(zip(*columns.values(), strict=True)), [(name, float) for name in columns])


def coadd(stack: Stack, frame_weights: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean with one weight for each frame, as the standard coadd takes it, and its variance."""
    total, weight, spread = np.zeros((3, *stack.shape), np.float32)
    largest = max(frame_weights)
    for index, frame_weight in enumerate(frame_weights):
        inverse = stack.corrected_weights(index)
        share = np.float32(frame_weight / largest) * (inverse > 0)
        total += share * stack.corrected_images(index)
        weight += share
        spread += share**2 / np.maximum(inverse, np.float32(1e-37))
    covered = weight > 0
    variance = np.divide(spread, weight**2, out=np.full_like(spread, np.inf), where=covered)
    return np.divide(total, weight, out=total, where=covered), variance
