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
    return np.array(pairs, np.uint64).reshape(-1, 2)


@inner
def _ordered(bits: np.int32) -> np.int32:
    """Turn a float's bits into an integer of the same order, or back. Integers sort four times as fast."""
    return np.int32(bits ^ ((bits >> 31) & _LAST))


@native
def _medians(images: np.ndarray, weights: np.ndarray, network: np.ndarray, result: np.ndarray) -> None:
    """Fill in some rows of the median. The network sorts a whole row of pixels at once."""
    (frames, _, columns), bits = images.shape, images.view(np.int32)
    # A whole number of the machine's vectors, so that no loop ends in single pixels.
    stride, middles = np.uint64(-(-columns // 32) * 32), np.empty((2, columns), np.int32)
    keys, counts = np.zeros((frames, np.int64(stride)), np.int32), np.empty(columns, np.int32)
    flat, floats = keys.ravel(), middles.view(np.float32)
    for y in range(len(result)):
        counts[:] = 0
        for frame in range(frames):
            line, image, weight = keys[frame], bits[frame, y], weights[frame, y]
            for x in range(columns):
                key, is_seen = _ordered(image[x]), weight[x] > 0
                line[x] = key if is_seen else np.int32(_LAST)
                counts[x] += np.int32(is_seen)
        for pair in range(len(network)):
            lower, upper = network[pair, 0] * stride, network[pair, 1] * stride
            for x in range(stride):
                a, b = flat[lower + x], flat[upper + x]
                flat[lower + x], flat[upper + x] = min(a, b), max(a, b)
        for x, count in enumerate(counts):
            middles[0, x], middles[1, x] = _ordered(keys[(count - 1) // 2, x]), _ordered(keys[count // 2, x])
        for x, count in enumerate(counts):
            result[y, x] = (floats[0, x] + floats[1, x]) / 2 if count else 0


def median(data: Observations) -> np.ndarray:
    """Return the median of each pixel's usable values; zero where there are none."""
    result, network = np.zeros(data.shape, np.float32), _network(len(data))

    def fill(strips: list[slice]) -> None:
        for rows in strips:
            planes = data.image(slice(None), rows), data.weights[:, rows]
            _medians(*(np.ascontiguousarray(plane, np.float32) for plane in planes), network, result[rows])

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
