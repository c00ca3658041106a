"""Images that are made from the frames without a model."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from ..model.observations import Observations
from ..native import native


def weighted_mean(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse-variance mean of the frames and its weight."""
    total, weight = np.zeros((2, *data.shape), np.float32)
    for chunk in data.chunks:
        for image, frame_weight in zip(data.image(chunk), data.weight(chunk), strict=True):
            total += image * frame_weight
            weight += frame_weight
    return np.divide(total, weight, out=total, where=weight > 0), weight


@native
def _medians(images: np.ndarray, weights: np.ndarray, result: np.ndarray) -> None:
    """Fill in some rows of the median. Batcher's network sorts a whole row of pixels at once."""
    frames, _, columns = images.shape
    values, counts = np.empty((frames, columns), np.float32), np.empty(columns, np.int32)
    for y in range(len(result)):
        counts[:] = 0
        for frame in range(frames):
            for x in range(columns):
                values[frame, x] = images[frame, y, x] if weights[frame, y, x] > 0 else np.inf
                counts[x] += weights[frame, y, x] > 0
        run = gap = 1
        while run < frames:
            for first in range(gap % run, frames - gap, 2 * gap):
                for low in range(first, min(first + gap, frames - gap)):
                    if low // (2 * run) == (low + gap) // (2 * run):
                        lower, upper = values[low], values[low + gap]
                        for x in range(columns):
                            a, b = lower[x], upper[x]
                            lower[x], upper[x] = min(a, b), max(a, b)
            run, gap = (run, gap // 2) if gap > 1 else (2 * run, 2 * run)
        for x, count in enumerate(counts):
            result[y, x] = (values[(count - 1) // 2, x] + values[count // 2, x]) / 2 if count else 0


def median(data: Observations) -> np.ndarray:
    """Return the median of each pixel's usable values; zero where there are none."""
    result = np.zeros(data.shape, np.float32)

    def fill(strips: list[slice]) -> None:
        for rows in strips:
            planes = data.image(slice(None), rows), data.weights[:, rows]
            _medians(*(np.ascontiguousarray(plane, np.float32) for plane in planes), result[rows])

    # A strip well below a chunk's size stays in the cache.
    step = max(1, data.schedule.chunk_pixels // (8 * len(data) * data.shape[1]))
    data.schedule.share(fill, [slice(first, first + step) for first in range(0, data.shape[0], step)])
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


def coadd(data: Observations, frame_weights: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean with one weight for each frame, as the standard coadd takes it, and its variance."""
    total, weight, spread = np.zeros((3, *data.shape), np.float32)
    largest = max(frame_weights)
    for index, frame_weight in enumerate(frame_weights):
        inverse = data.weight(index)
        share = np.float32(frame_weight / largest) * (inverse > 0)
        total += share * data.image(index)
        weight += share
        spread += share**2 / np.maximum(inverse, np.float32(1e-37))
    covered = weight > 0
    variance = np.divide(spread, weight**2, out=np.full_like(spread, np.inf), where=covered)
    return np.divide(total, weight, out=total, where=covered), variance
