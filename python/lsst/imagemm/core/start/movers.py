"""Proposing one moving point where the sky changes.

In the mean of the frames such a point is a streak or a pair, and its first model is a galaxy or several
variables. In each single frame it is the PSF.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..model import point_fit
from ..model.observations import Observations
from ..model.points import Points
from ..model.significance import DETECTED, LIKELY, MANY_STARS, STEADY, WINDOW
from ..operators.filters import smoothed
from ..operators.kernels import resized
from ..operators.windows import Windows

_LEAST_SPREAD = 0.15
"""In PSF widths. A point whose offsets scatter less still passes for a star in the mean of the frames."""


class Mover(NamedTuple):
    """A proposal."""

    point: Points
    replaces: np.ndarray
    """The indices of the points whose light it has."""

    was_smooth: bool
    """Whether it also has the smooth light along its track."""


class Region:
    """A connected area in which the sky changes, and what each frame has there."""

    def __init__(self, inside: np.ndarray, box: tuple[slice, ...], width: float) -> None:
        center = np.array([[(part.start + part.stop) // 2 for part in box[::-1]]], float)
        reach = max(part.stop - part.start for part in box) // 2 + round(WINDOW * width)
        self._window = Windows(center, reach, inside.shape)
        self._width = width
        grown = scipy.ndimage.binary_dilation(self._window.cut(inside)[0], iterations=round(width))
        # A bright star's core is allowed large errors, so it may be a hole amid the changes on its wings.
        self._inside = scipy.ndimage.binary_fill_holes(grown)
        self._planes: list[list[np.ndarray]] = []

    def add(self, image: np.ndarray, residual: np.ndarray, steady: np.ndarray, weight: np.ndarray) -> None:
        """Add a frame. ``steady`` is its residual without the changes of points that stay in place."""
        self._planes.append([self._window.cut(plane)[0] for plane in (image, residual, steady, weight)])

    def mover(self, data: Observations, points: Points, probes: Points) -> Mover | None:
        """Return one moving point, if that explains the frames better than variables at the probes do."""
        images, residuals, steady, weights = np.swapaxes(self._planes, 0, 1)
        width = self._width
        is_member = self._holds(points) & ~points.rows["saturated"]
        if points.rows["moving"][is_member].any() or points.rows["transient"][is_member].any():
            return None
        trials = [images - self._light(data, points.select(~is_member))]
        if is_member.any():
            trials.append(residuals + self._light(data, points.select(is_member)))
        peaks = np.abs(images).max(axis=(1, 2), keepdims=True)
        weights = weights / (1 + weights * np.square(STEADY * peaks))
        stamps = resized(data.psf.stamps, self._window.reach)
        fits = [_follow(trial, weights, stamps, self._inside, width) for trial in trials]
        costs = [float((weights * self._inside * left**2).sum()) for *_, left in fits]
        # The first trial gives the point all the light there, which clears its streak but would take a host.
        was_smooth = costs[0] <= min(costs) + 2 * len(data) * LIKELY
        flux, error, places, _ = fits[0 if was_smooth else 1]
        seen = (weights > 0)[:, self._inside].mean(axis=1) > 0.8
        found = seen & (flux > DETECTED * error) & (flux > np.median(flux[seen] if seen.any() else 0) / 3)
        if found.sum() < max(3, 0.8 * seen.sum()):
            return None
        mean = places[found].mean(axis=0)
        offsets = (places - mean) * found[:, None]
        noise = 4 * np.square(width * error[found] / flux[found]).mean()
        # Each unknown of a frame lowers the chi-squared by one, and is charged as much again.
        charge = 2 * len(data) * (3 - 2 * min(int(self._holds(probes).sum()), 2))
        # A variable beside steady light pulls their centroid to and fro.
        pull = np.column_stack([np.ones(found.sum()), 1 / flux[found]])
        is_variable = flux[found].std() > LIKELY * np.hypot(np.median(error), STEADY * flux[found].mean())
        wander = offsets[found] - is_variable * pull @ np.linalg.lstsq(pull, offsets[found])[0]
        if np.square(wander).sum(axis=1).mean() < (_LEAST_SPREAD * width) ** 2 + LIKELY * noise or (
            min(costs) + charge > (weights * self._inside * steady**2).sum()
        ):
            return None
        given = points.rows["given"][is_member].any()
        point = Points.at(self._window.positions + mean, len(data), moving=True, given=given)
        point = point.updated(flux=flux[found].mean()).with_visits(offset=offsets)
        return Mover(point, np.flatnonzero(is_member), was_smooth)

    def _holds(self, points: Points) -> np.ndarray:
        local = Windows(points.positions - self._window.corners, 0, self._inside.shape)
        return local.cut(self._inside).ravel()

    def _light(self, data: Observations, points: Points) -> np.ndarray:
        """Return some points' light in each frame's window."""
        reach = data.psf.stamps.shape[-1] // 2
        distance = np.abs(points.positions - self._window.positions).max(axis=1, initial=0)
        near = points.select(distance < self._window.reach + WINDOW * self._width)
        light = []
        for frame, stamp in enumerate(data.psf.stamps):
            places = near.positions + near.offsets[:, frame] - self._window.corners
            local = Windows(places, reach, self._inside.shape)
            flux = near.rows["flux"] + near.changes[:, frame]
            light.append(local.paste(local.place(stamp) * flux[:, None, None]))
        return np.array(light)


def regions(peaks: np.ndarray, changes: np.ndarray, width: float) -> list[Region]:
    """Return the areas around the highest peaks of `ChangeMap.result`. A small motion leaves two lobes."""
    if not len(peaks):
        return []
    labels = scipy.ndimage.label(scipy.ndimage.binary_dilation(changes, iterations=max(round(width), 1)))[0]
    boxes, (x, y) = scipy.ndimage.find_objects(labels), peaks.astype(int).T
    chosen = [n for n in dict.fromkeys(labels[y, x].tolist()) if max(labels[boxes[n - 1]].shape) < 40 * width]
    return [Region(labels == n, boxes[n - 1], width) for n in chosen[:MANY_STARS]]


def _follow(
    images: np.ndarray, weights: np.ndarray, stamps: np.ndarray, inside: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Fit one PSF on a constant to each window. Return fluxes, errors, places from the centre, residuals."""
    count, side, _ = images.shape
    smooth = smoothed(images * (weights > 0), width)
    rows, columns = np.divmod(np.where(inside, smooth, -np.inf).reshape(count, -1).argmax(axis=1), side)
    places = np.column_stack([columns, rows]).astype(float)
    for _ in range(4):
        psfs = np.zeros(images.shape, np.float32)
        for stamp, place, psf in zip(stamps, places, psfs, strict=True):
            window = Windows(place[None], side // 2, psf.shape)
            window.paste(window.place(stamp), psf)
        design = point_fit.columns(psfs)
        normal = point_fit.normal_matrices(design, weights)
        vector = point_fit.projections(design, weights, images)
        amounts, covariance = point_fit.solved(normal, vector, point_fit.without_shape(normal))
        flux = amounts[:, point_fit.FLUX]
        places += np.clip(amounts[:, point_fit.SHIFT] / (np.abs(flux[:, None]) + 1e-30), -width, width)
    error = np.sqrt(covariance[:, point_fit.FLUX, point_fit.FLUX])
    left = images - point_fit.light_of(design, amounts).reshape(images.shape)
    return flux, error, places - side // 2, left
