"""Rejection of trails, cosmic rays and other light that only a minority of frames show."""

import numpy as np

from .graph import Tensor
from .likelihood import Likelihood

_SMOOTHING = 2
_GROWTH = 3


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


def reject_outliers(likelihood: Likelihood, latent: Tensor, limit: float) -> list[np.ndarray]:
    """Zero the weights of outlying pixels, and return each frame's flat indices of them.

    A pixel is outlying if its residual, or the mean one around it, exceeds ``limit`` times the combined
    error of data and model. A margin takes the wings too. What most frames agree on is the model's
    fault, and stays.
    """
    stack, area = likelihood.stack, (2 * _SMOOTHING + 1) ** 2
    depth = np.zeros(stack.shape, np.int32)
    votes = np.zeros((2, depth.size), np.int32)
    suspects = []
    for _, _, residual, weight in likelihood.frames(latent):
        usable = weight > 0
        depth += usable
        score, leeway = residual * np.sqrt(weight), weight * likelihood.model_variance
        around = _box_sum(score, _SMOOTHING) / np.sqrt(area + area**2 * leeway)
        score /= np.sqrt(1 + leeway)
        flags = np.maximum(score, around) > limit, np.minimum(score, around) < -limit
        found = [np.flatnonzero(_box_sum(flag, _GROWTH) & usable if flag.any() else False) for flag in flags]
        for tally, indices in zip(votes, found, strict=True):
            tally[indices] += 1
        suspects.append([indices.astype(np.int32) for indices in found])
    minority = 2 * votes <= depth.ravel()
    # An excess in one frame pulls the model up, which makes the sound frames look too low.
    minority[1] &= 2 * votes.sum(axis=0) <= depth.ravel()
    rejected = [np.union1d(high[minority[0, high]], low[minority[1, low]]) for high, low in suspects]
    for index, indices in enumerate(rejected):
        if indices.size:
            likelihood.discard(index, indices)
    return rejected
