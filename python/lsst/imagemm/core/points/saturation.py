"""Saturated stars, known by their wings alone.

Only the wings tie down the light in a masked core, and they do it too weakly for an iteration that
starts from a plateau. So each such star starts as the point source that fits its wings.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..operators.filters import largest_nearby, smallest_nearby
from ..operators.kernels import refine
from ..operators.likelihood import Likelihood
from ..stack import DX, DY, SCALE, SKY, Stack
from .catalog import SATURATED_ERROR, Points
from .photometry import PointLight

_BRIGHT = 200.0
_WIDEST_BLEED = 49
_WING_ERROR = 0.05
_RIM_ERROR = 0.3
"""How much more slowly than the PSF the brightest data may fall, and still be a star's."""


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
    if not (typical > _BRIGHT * stack.noise).any():
        return []
    depth = stack.depth()
    # A closing keeps the steps at detector edges, and fills only what is enclosed.
    reach = max(stack.psfs.shape[-1], _WIDEST_BLEED) // 2
    missing = 3 * depth < 2 * smallest_nearby(largest_nearby(depth, reach), reach)
    if not (largest_nearby(missing, 1) & (typical > _BRIGHT * stack.noise)).any():
        return []
    inside, nearest = scipy.ndimage.distance_transform_edt(missing, return_indices=True)
    filled = np.where(depth > 0, typical, typical[tuple(nearest)])
    labels = scipy.ndimage.label(missing & (filled > _BRIGHT * stack.noise), np.ones((3, 3)))[0]
    stars: list[SaturatedStar] = []
    for label, box in enumerate(scipy.ndimage.find_objects(labels), 1):
        # The rims on either side of a wide bleed must blur into one peak.
        sigma = max(3.0, 0.8 * inside[box].max())
        box = tuple(
            slice(max(part.start - round(4 * sigma), 0), part.stop + round(4 * sigma)) for part in box
        )
        smooth = scipy.ndimage.gaussian_filter(filled[box], sigma)
        peaks = smooth == scipy.ndimage.maximum_filter(smooth, 4 * round(sigma) + 1)
        for y, x in np.argwhere(peaks & scipy.ndimage.maximum_filter(labels[box] == label, 3)):
            star = _fit_star(stack, box[0].start + y, box[1].start + x)
            if star and all(np.hypot(star.x - other.x, star.y - other.y) > 3 for other in stars):
                stars.append(star)
    return stars


def _fit_star(stack: Stack, row: int, column: int) -> SaturatedStar | None:
    reach = stack.psfs.shape[-1] // 2
    rows, columns = (
        slice(max(center - reach, 0), min(center + reach + 1, side))
        for center, side in zip((row, column), stack.shape, strict=True)
    )
    gain = 1 + stack.corrections[:, SCALE, None, None]
    data = (stack.images[:, rows, columns] - stack.corrections[:, SKY, None, None]) / gain
    weight = stack.weights[:, rows, columns] * gain**2
    if min(data.shape[1:]) < 3:
        return None
    offset, model = np.zeros(2), np.abs(data)
    for _ in range(8):
        psfs = refine(stack.psfs, 1, 0, stack.corrections[:, [DX, DY]] + offset)
        top, left = psfs.shape[-1] // 2 - row, psfs.shape[-1] // 2 - column
        psfs = psfs[:, rows.start + top : rows.stop + top, columns.start + left : columns.stop + left]
        design = np.stack([psfs, -np.gradient(psfs, axis=2), -np.gradient(psfs, axis=1), psfs * 0 + 1], -1)
        root = np.sqrt(weight / (1 + weight * (_WING_ERROR * np.maximum(model, np.abs(data))) ** 2))
        design = (design * root[..., None]).reshape(-1, 4).astype(float)
        normal, pull = design.T @ design, (data * root).ravel() @ design
        scale = (normal.diagonal() + 1e-300) ** -0.5
        terms = np.linalg.lstsq(normal * np.outer(scale, scale), pull * scale)[0] * scale
        if terms[0] <= 0:
            return None
        model = terms[0] * psfs
        offset += np.clip(terms[1:3] / terms[0], -1, 1)
    if np.abs(terms[1:3]).max() > 0.2 * terms[0]:
        return None
    remainder = np.ma.median(np.ma.array(data - model, mask=weight <= 0), axis=0).filled(0)
    profile, seen = model.mean(axis=0), (weight > 0).any(axis=0)
    # Far out a PSF model is mostly noise, so the brightest data have the last word on flux and kind.
    level = np.where(seen, profile, 0) / max(profile.max(where=seen, initial=0), 1e-30)
    rims = level > 0.4, (level > 0.15) & (level <= 0.4)
    inner, outer = (1 + (remainder - terms[3])[rim].sum() / max(profile[rim].sum(), 1e-30) for rim in rims)
    is_point = inner > 0 and abs(outer / inner - 1) < _RIM_ERROR
    more = inner - 1 if is_point else 0.0
    y, x, remainder = row + offset[1], column + offset[0], remainder - more * profile * seen
    return SaturatedStar(
        y, x, terms[0] * (1 + more), (rows, columns), profile * (1 + more), remainder, is_point
    )


def distrust_wings(likelihood: Likelihood, stars: Points) -> None:
    """Lower the weights around saturated stars, where the PSF model's error is far above the noise."""
    if not len(stars):
        return
    stack = likelihood.stack
    light = PointLight(stack, stars)
    before, after = np.zeros((2, *stack.shape), np.float32)
    for frame in range(len(stack)):
        weight, wings = stack.weights[frame], light(frame) * np.float32(1 + stack.corrections[frame, SCALE])
        # Only the wings are in doubt: a frame that saw the core keeps its say on the flux.
        error = SATURATED_ERROR * np.minimum(largest_nearby(np.abs(wings), 2), 0.02 * wings.max())
        before += weight
        after += (weight := weight / (1 + weight * error**2))
        likelihood.reweigh(frame, weight)
    likelihood.drowned = 3 * after < before
