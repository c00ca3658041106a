"""A head start for saturated stars.

Only the wings tie down the light in a masked core, and they do it too weakly for an iteration that
starts from a plateau. So each such star starts as the point source that fits its wings.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..operators.kernels import refine
from ..stack import DX, DY, SCALE, SKY, Stack

_BRIGHT = 200.0
_WING_ERROR = 0.05
_RIM_ERROR = 0.35
"""How far the brightest data may typically be from a star's profile, as a fraction of it."""


class SaturatedStar(NamedTuple):
    """A point source, in the frames' pixels."""

    y: float
    x: float
    flux: float
    window: tuple[slice, slice]
    profile: np.ndarray
    """The star in the mean frame, within ``window``."""

    remainder: np.ndarray
    """The median frame less the star, within ``window``."""

    is_point: bool
    """Whether the wings are a star's, rather than a masked galaxy's."""


def find_saturated(stack: Stack, typical: np.ndarray) -> list[SaturatedStar]:
    """Fit a star to each bright peak of ``typical`` where over a third of the frames lack data."""
    bright = typical > _BRIGHT * stack.noise
    if not bright.any():
        return []
    depth = stack.depth()
    # A closing keeps the steps at detector edges, and fills only what is enclosed.
    missing = bright & (3 * depth < 2 * scipy.ndimage.grey_closing(depth, stack.psfs.shape[-1]))
    if not missing.any():
        return []
    smooth = scipy.ndimage.gaussian_filter(typical, 3)
    peaks = (smooth == scipy.ndimage.maximum_filter(smooth, 13)) & scipy.ndimage.maximum_filter(missing, 3)
    labels, count = scipy.ndimage.label(peaks)
    centers = scipy.ndimage.center_of_mass(peaks, labels, range(1, count + 1))
    return [star for y, x in centers if (star := _fit_star(stack, round(y), round(x)))]


def _fit_star(stack: Stack, row: int, column: int) -> SaturatedStar | None:
    reach = stack.psfs.shape[-1] // 2
    rows, columns = (
        slice(max(center - reach, 0), min(center + reach + 1, side))
        for center, side in zip((row, column), stack.shape, strict=True)
    )
    gain = 1 + stack.corrections[:, SCALE, None, None]
    data = (stack.images[:, rows, columns] - stack.corrections[:, SKY, None, None]) / gain
    weight = stack.weights[:, rows, columns]
    if min(data.shape[1:]) < 3:
        return None
    offset, model = np.zeros(2), np.abs(data)
    for _ in range(5):
        psfs = refine(stack.psfs, 1, 0, stack.corrections[:, [DX, DY]] + offset)
        top, left = psfs.shape[-1] // 2 - row, psfs.shape[-1] // 2 - column
        psfs = psfs[:, rows.start + top : rows.stop + top, columns.start + left : columns.stop + left]
        design = np.stack([psfs, -np.gradient(psfs, axis=2), -np.gradient(psfs, axis=1), psfs * 0 + 1], -1)
        root = np.sqrt(weight / (1 + weight * (_WING_ERROR * np.maximum(model, np.abs(data))) ** 2))
        terms = np.linalg.lstsq((design * root[..., None]).reshape(-1, 4), (data * root).ravel())[0]
        if terms[0] <= 0:
            return None
        model = terms[0] * psfs
        offset += np.clip(terms[1:3] / terms[0], -1, 1)
    if np.abs(terms[1:3]).max() > 0.2 * terms[0]:
        return None
    remainder = np.ma.median(np.ma.array(data - model, mask=weight <= 0), axis=0).filled(0)
    profile, seen = model.mean(axis=0), (weight > 0).any(axis=0)
    rim = seen & (profile > 0.2 * profile.max(where=seen, initial=0))
    is_point = rim.any() and np.median(np.abs(remainder - terms[3])[rim] / profile[rim]) < _RIM_ERROR
    y, x = row + offset[1], column + offset[0]
    return SaturatedStar(y, x, terms[0], (rows, columns), profile, remainder, bool(is_point))
