"""Stars whose cores are saturated or masked, and that are known by their wings alone.

Only the wings tie down the light in such a core, and they do it too weakly for an iteration that starts
from a plateau. So each such star starts as the point source that fits its wings.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..model import point_fit
from ..model.observations import Observations
from ..model.psf import POINT_ERROR
from ..model.significance import DETECTED
from ..operators.filters import largest_nearby, smallest_nearby
from ..operators.windows import Windows
from .kinds import STRICT, Measure, star_chances

_BRIGHT = 200.0
"""In coadd sigma: beside such light even a single masked pixel may be a saturated core."""

_REACH = 24
"""In pixels: half the widest bleed that is bridged, and the radius of the wings that are fitted."""

WING_ERROR = 0.3
"""How far the brightest data may be off the PSF's wings and still be a star's, and so the error of its flux.
Tuned on DECam's saturated stars."""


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

    is_saturated: bool
    """Whether it is that bright, or wholly hidden. Any other merely lies in a gap of some frames."""


def find_saturated(data: Observations, typical: np.ndarray) -> list[SaturatedStar]:
    """Fit a star to each peak of ``typical`` where over a third of the frames lack data."""
    depth, signal = data.coverage[0], typical / data.noise
    # A closing keeps the steps at detector edges, and fills only what is enclosed.
    missing = 3 * depth < 2 * smallest_nearby(largest_nearby(depth, _REACH), _REACH)
    # Where a whole core is missing from every frame, the search for points finds no peak however faint.
    hidden = largest_nearby(smallest_nearby(missing & (depth == 0), 1), 2)
    # In a wide gap of some frames their mean has no one PSF, and the search would misjudge a star.
    gaps = largest_nearby(smallest_nearby(missing, 1), 2)
    needed = np.where(hidden, DETECTED, np.where(gaps, _BRIGHT / 10, _BRIGHT))
    if not (largest_nearby(missing, 1) & (signal > needed)).any():
        return []
    inside, nearest = scipy.ndimage.distance_transform_edt(missing, return_indices=True)
    filled = np.where(depth > 0, typical, typical[tuple(nearest)])
    labels = scipy.ndimage.label(missing & (filled > needed * data.noise), np.ones((3, 3)))[0]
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
            at = box[0].start + y, box[1].start + x
            near = tuple(slice(max(n - 3, 0), n + 4) for n in at)
            is_saturated = hidden[near].any() or filled[near].max() > _BRIGHT * data.noise
            star = _fit_star(data, *at, bool(is_saturated))
            if star and all(np.hypot(star.x - other.x, star.y - other.y) > 3 for other in stars):
                stars.append(star)
    return stars


def _fit_star(data: Observations, row: int, column: int, is_saturated: bool) -> SaturatedStar | None:
    reach = min(data.psf.stamps.shape[-1] // 2, _REACH)
    rows, columns = (
        slice(max(center - reach, 0), min(center + reach + 1, side))
        for center, side in zip((row, column), data.shape, strict=True)
    )
    images = data.image(slice(None), rows)[..., columns]
    weight = np.array([data.weight(frame)[rows, columns] for frame in range(len(data))])
    if min(images.shape[1:]) < 5:
        return None
    place = np.array([column, row], float)
    model = np.abs(images) * (weight > 0)
    for turn in range(8):
        if np.abs(place - (column, row)).max() > reach - 1:
            return None
        windows = Windows(place[None], 2 * reach, data.shape)
        x0, y0 = windows.corners[0]
        part = np.s_[0, rows.start - y0 : rows.stop - y0, columns.start - x0 : columns.stop - x0]
        psfs = np.array([data.psf.light(frame, windows)[part] for frame in range(len(data))])
        # The variance of the PSFs' error grows with the flux, which is yet unknown.
        variance = data.psf.error**2 * model.max() * np.maximum(model, np.abs(images))
        allowed = weight / (1 + weight * len(data) * variance)
        design = point_fit.columns(psfs)
        normal = point_fit.normal_matrices(design, allowed).sum(axis=0)
        vector = point_fit.projections(design, allowed, images).sum(axis=0)
        amounts, _ = point_fit.solved(normal, vector, point_fit.without_shape(normal))
        if (flux := amounts[point_fit.FLUX]) <= 0:
            return None
        model = flux * psfs
        step = amounts[point_fit.SHIFT] / flux
        place += step.clip(-1, 1)
        if turn and np.abs(step).max() < POINT_ERROR:
            break
    if np.abs(step).max() > 0.2 or not (is_saturated or _is_star(normal, vector, flux, data)):
        return None
    remainder = np.ma.median(np.ma.array(images - model, mask=weight <= 0), axis=0).filled(0)
    profile = model.mean(axis=0)
    seen = (weight > 0).any(axis=0)
    # Far out a PSF model is mostly noise, so the brightest data have the last word on flux and kind.
    level = np.where(seen, profile, 0) / max(profile.max(where=seen, initial=0), 1e-30)
    inner, outer = (
        1 + (remainder - amounts[point_fit.SKY])[rim].sum() / max(profile[rim].sum(), 1e-30)
        for rim in (level > 0.4, (level > 0.15) & (level <= 0.4))
    )
    is_point = not is_saturated or (inner > 0 and abs(outer / inner - 1) < WING_ERROR)
    gain = inner if is_point and is_saturated else 1.0
    remainder -= (gain - 1) * profile * seen
    x, y = place
    return SaturatedStar(
        y, x, flux * gain, (rows, columns), profile * gain, remainder, is_point, is_saturated
    )


def _is_star(normal: np.ndarray, vector: np.ndarray, flux: float, data: Observations) -> bool:
    """Judge a source's shape, given the normal equations of its fit to all frames."""
    amounts, covariance = point_fit.solved(normal, vector)
    unit = flux * data.mean_psf.widths[0] ** 2
    errors = np.sqrt(covariance.diagonal())
    signal = flux * np.sqrt(normal[point_fit.FLUX, point_fit.FLUX])
    measure = Measure(amounts[point_fit.SHAPE] / unit, errors[point_fit.SHAPE] / unit, signal, 0.0)
    return bool(star_chances([measure], [signal], STRICT)[0][0] > 0.5)
