"""Images that are made from the frames without a model."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from ..model.observations import Observations
from ..native import inner, native
from ..operators.filters import smoothed, surroundings

_LAST = 2**31 - 1


def weighted_mean(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse-variance mean of the frames and its weight."""
    total, weight = np.zeros((2, *data.shape), np.float32)
    for frame in range(len(data)):
        frame_weight = data.weight(frame)
        total += data.image(frame) * frame_weight
        weight += frame_weight
    return np.divide(total, weight, out=total, where=weight > 0), weight


@functools.cache
def _network(count: int) -> np.ndarray:
    """Return the pairs that Batcher's network compares, in order, to sort so many values."""
    pairs, run, gap = [], 1, 1
    while run < count:
        for first in range(gap % run, count - gap, 2 * gap):
            lows = range(first, min(first + gap, count - gap))
            pairs += [(low, low + gap) for low in lows if low // (2 * run) == (low + gap) // (2 * run)]
        run, gap = (run, gap // 2) if gap > 1 else (2 * run, 2 * run)
    return np.array(pairs, np.intp).reshape(-1, 2)


@inner
def _ordered(bits: np.int32) -> np.int32:
    """Turn a float's bits into an integer of the same order, or back. Integers sort four times as fast."""
    return np.int32(bits ^ ((bits >> 31) & _LAST))


@native
def _medians(bits: np.ndarray, weights: np.ndarray, network: np.ndarray, result: np.ndarray) -> None:
    """Fill in the two middle values of some rows. They and the images are given as their bits.

    The network sorts a whole row of pixels at once.
    """
    frames, _, columns = bits.shape
    # A whole number of the machine's vectors, so that no loop ends in single pixels.
    stride = -(-columns // 32) * 32
    keys = np.zeros(frames * stride, np.int32)
    for y in range(result.shape[1]):
        counts = np.zeros(columns, np.int32)
        for frame in range(frames):
            line, image, weight = keys[frame * stride :], bits[frame, y], weights[frame, y]
            for x in range(columns):
                key, is_seen = _ordered(image[x]), weight[x] > 0
                line[x] = key if is_seen else np.int32(_LAST)
                counts[x] += np.int32(is_seen)
        for pair in range(len(network)):
            lower, upper = keys[network[pair, 0] * stride :], keys[network[pair, 1] * stride :]
            for x in range(stride):
                a, b = lower[x], upper[x]
                lower[x], upper[x] = min(a, b), max(a, b)
        for x in range(columns):
            if counts[x]:
                result[0, y, x] = _ordered(keys[(counts[x] - 1) // 2 * stride + x])
                result[1, y, x] = _ordered(keys[counts[x] // 2 * stride + x])


def median(data: Observations) -> np.ndarray:
    """Return the median of each pixel's usable values; zero where there are none."""
    result, network = np.zeros(data.shape, np.float32), _network(len(data))

    def fill(strips: list[slice]) -> None:
        for rows in strips:
            planes = data.image(slice(None), rows), data.weights[:, rows]
            images, weights = (np.ascontiguousarray(plane, np.float32) for plane in planes)
            middles = np.zeros((2, *images.shape[1:]), np.float32)
            _medians(images.view(np.int32), weights, network, middles.view(np.int32))
            result[rows] = (middles[0] + middles[1]) / 2

    step = max(1, data.schedule.chunk_pixels // (len(data) * data.shape[1]))
    data.schedule.share(fill, [slice(first, first + step) for first in range(0, data.shape[0], step)])
    return result


def fill_holes(image: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """Give each pixel without data about the value of the nearest one with data, fading with distance."""
    if covered.all() or not covered.any():
        return image
    box, filled = surroundings(~covered, 9), image.astype(np.float32)
    distance, nearest = scipy.ndimage.distance_transform_edt(holes := ~covered[box], return_indices=True)
    fading = np.exp(-(np.minimum(distance[holes] / 12, 3) ** 4))
    filled[box][holes] = smoothed(image[box][tuple(nearest)], 2)[holes] * fading
    return filled


@native
def add_frame(image: np.ndarray, inverse: np.ndarray, frame_weight: float, sums: np.ndarray) -> None:
    """Add a frame to the three sums of a mean with one weight for each frame: light, weight and variance."""
    for y in range(len(image)):
        total, weight, spread = sums[0, y], sums[1, y], sums[2, y]
        for x in range(image.shape[1]):
            share = np.float32(frame_weight) * np.float32(inverse[y, x] > 0)
            total[x] += share * image[y, x]
            weight[x] += share
            spread[x] += share * share / max(inverse[y, x], np.float32(1e-37))


def coadd(data: Observations, frame_weights: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean with one weight for each frame, as the standard coadd takes it, and its variance."""
    total, weight, spread = sums = np.zeros((3, *data.shape), np.float32)
    largest = max(frame_weights)
    for index, frame_weight in enumerate(frame_weights):
        add_frame(data.image(index), data.weight(index), frame_weight / largest, sums)
    covered = weight > 0
    variance = np.divide(spread, weight**2, out=np.full_like(spread, np.inf), where=covered)
    return np.divide(total, weight, out=total, where=covered), variance
