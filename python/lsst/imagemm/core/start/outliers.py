"""Rejection of trails, cosmic rays and other light that only a minority of frames show."""

import numpy as np

from ..graph import Tensor
from ..model.likelihood import Likelihood
from ..model.observations import Observations
from ..model.significance import OUTLYING
from ..native import native
from ..operators.filters import largest_nearby
from .coadds import weighted_mean

_SMOOTHING = 2
"""In pixels, the reach of the mean that finds faint trails. What is found is dropped with one pixel more."""


def _box_sum(image: np.ndarray, reach: int) -> np.ndarray:
    """Sum over a square around each pixel; for booleans, a dilation."""
    height, width = image.shape
    padded = np.pad(image, reach)
    rows = padded[:height].copy()
    for offset in range(1, 2 * reach + 1):
        rows += padded[offset : offset + height]
    result = rows[:, :width].copy()
    for offset in range(1, 2 * reach + 1):
        result += rows[:, offset : offset + width]
    return result


def model_tolerance(data: Observations, typical: np.ndarray, fraction: float) -> np.ndarray:
    """Return `Likelihood.tolerance`, for a fraction of the brightest light nearby in a typical frame."""
    # A PSF's errors scale with its peak, not with the local value of its wings.
    reach = int(np.ceil(0.4 * np.median(np.square(data.psf.stamps).sum(axis=(1, 2))) ** -0.5))
    return np.square(fraction * largest_nearby(np.maximum(typical, 0), reach)).astype(np.float32)


def find_outlying(
    residual: np.ndarray, weight: np.ndarray, tolerance: np.ndarray, limit: float
) -> list[np.ndarray]:
    """Return where a frame is too high, and where too low.

    A pixel is outlying if its residual, or the mean one around it, exceeds ``limit`` times the combined
    error of data and model. A margin takes the wings too.
    """
    flags, counts = _exceeding(
        residual, np.ascontiguousarray(weight), tolerance.astype(np.float32, copy=False), float(limit)
    )
    return [
        largest_nearby(flag, _SMOOTHING + 1) & (weight > 0) if count else flag
        for flag, count in zip(flags, counts, strict=True)
    ]


@native
def _exceeding(
    residual: np.ndarray, weight: np.ndarray, tolerance: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixels that are too high and too low, and how many there are of each."""
    (rows, columns), side = residual.shape, 2 * _SMOOTHING + 1
    scores, sums = np.zeros((rows + side, columns + side), np.float32), np.zeros(columns + side, np.float32)
    for y in range(rows):
        line = scores[y + _SMOOTHING, _SMOOTHING:]
        for x in range(columns):
            line[x] = residual[y, x] * np.sqrt(weight[y, x])
    flags, counts = np.empty((2, rows, columns), np.bool_), np.zeros(2, np.int64)
    one, area, bound = np.float32(1), np.float32(side**2), np.float32(limit**2)
    for y in range(rows):
        for x in range(columns + side):
            total = np.float32(0)
            for j in range(2 * _SMOOTHING + 1):
                total += scores[y + j, x]
            sums[x] = total
        line, highs, lows = scores[y + _SMOOTHING, _SMOOTHING:], 0, 0
        for x in range(columns):
            around, allowed = np.float32(0), weight[y, x] * tolerance[y, x]
            for i in range(2 * _SMOOTHING + 1):
                around += sums[x + i]
            alone = (line[x] * line[x] > bound * (one + allowed)) & (weight[y, x] > 0)
            together = (around * around > bound * area * (one + area * allowed)) & (weight[y, x] > 0)
            high, low = (
                (alone & (line[x] > 0)) | (together & (around > 0)),
                (alone & (line[x] < 0)) | (together & (around < 0)),
            )
            flags[0, y, x], flags[1, y, x] = high, low
            highs, lows = highs + high, lows + low
        counts[0] += highs
        counts[1] += lows
    return flags, counts


def find_spikes(data: Observations, typical: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """Return the flat indices of flaws in the frames' median that are too sharp for the PSF: hot pixels."""
    psf = data.mean_psf.stamps[0]
    radius = 2 if psf.max() < 0.06 else 1

    def profile(image: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each pixel and the ring around it, above a wider ring; NaN where a ring has few data."""
        rings = []
        for reach in (radius, radius + 2):
            total, count = (_box_sum(a, reach) - _box_sum(a, reach - 1) for a in (image, seen))
            rings.append(total / np.where(count >= 3 * reach, count, np.float32(np.nan)))
        return image - rings[1], rings[0] - rings[1]

    psf_peak, psf_ring = (part[(len(psf) // 2,) * 2] for part in profile(psf, np.ones_like(psf)))
    peak, ring = profile(typical * covered, covered.astype(np.float32))
    spikes = peak > 3 * OUTLYING * data.noise
    spikes &= np.abs(ring) + 2 * data.noise < 0.15 * psf_ring / psf_peak * peak
    if not spikes.any() or psf_ring < 0.25 * psf_peak:
        return np.zeros(0, int)
    # Shallow frames make the median far noisier than the weighted mean, which a shared flaw is in as well.
    mean_peak, _ = profile(weighted_mean(data)[0], covered.astype(np.float32))
    spikes &= mean_peak > np.maximum(peak / 2, OUTLYING * data.noise)
    return np.flatnonzero(_box_sum(spikes & (typical == largest_nearby(typical, 2)), radius))


def reject_outliers(likelihood: Likelihood, latent: Tensor, limit: float) -> Likelihood:
    """Return the likelihood without its outlying pixels.

    What most frames agree on is the model's fault, and stays.
    """
    data = likelihood.data
    suspects: dict[int, list[np.ndarray]] = {}
    peaks = data.psf.stamps.max(axis=(1, 2))
    # The allowance was set on a typical frame. A sharper one has higher peaks, and errors to match.
    sharper = np.square(np.maximum(peaks / np.median(peaks), 1)).astype(np.float32)

    def search(chunks: list[slice]) -> np.ndarray:
        depth = np.zeros(data.shape, np.int32)
        for index, _, residual, weight in likelihood.residuals(latent, chunks):
            depth += weight > 0
            flags = find_outlying(residual, weight, likelihood.tolerance * sharper[index], limit)
            suspects[index] = [np.flatnonzero(flag).astype(np.int32) for flag in flags]
        return depth

    depth = np.sum(data.schedule.share(search, likelihood.chunks), axis=0, dtype=np.int32)
    votes = np.zeros((2, depth.size), np.int32)
    for high, low in suspects.values():
        votes[0, high] += 1
        votes[1, low] += 1
    minority = 2 * votes <= depth.ravel()
    # An excess in one frame pulls the model up, which makes the sound frames look too low.
    minority[1] &= 2 * votes.sum(axis=0) <= depth.ravel()
    rejected = [
        np.union1d(high[minority[0, high]], low[minority[1, low]])
        for _, (high, low) in sorted(suspects.items())
    ]
    return likelihood.without(rejected)
