"""The flux of each point in each frame, from the frame's residual.

The residual holds only what changes, so a steady neighbour or host does not disturb the measure. Points
that change in the same frame are solved together.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.spatial

from ..stack import Stack
from .catalog import Points, add_stamps
from .stamps import Stamps, glare, psf_width, shifted_psfs

_REACH = 3.0
"""The radius of a point's window, in widths of a typical PSF."""

_CHANGED = 3.0
_MOST_CHANGED = 400
_PSF_ERROR = 0.03
"""What one frame's PSF may be off by, as a fraction of a point's peak."""

_UNEXPLAINED = 0.15
"""The share of a change's chi-squared that may stay, if it is to count as the point's."""


class Curves(NamedTuple):
    """Measures indexed (point, frame)."""

    swing: np.ndarray
    """The flux, less the point's ``flux``."""

    error: np.ndarray
    """From the noise alone; infinite without data."""

    lone_error: np.ndarray
    """The same, were no neighbour changing."""

    light: np.ndarray
    """The model's light under the PSF, as a point's flux: the point, its neighbours and its host."""

    sound: np.ndarray
    """Whether the change has the PSF's shape, unlike a cosmic ray or a trail."""

    shift: np.ndarray
    """Indexed (point, frame, 2): the change's offset in x and y, times its flux."""

    crosstalk: np.ndarray
    """What errors of the neighbours' PSFs could add."""

    apart: np.ndarray
    """For each point alone: whether it is the brightest in its window."""

    sharpness: np.ndarray
    """For each frame alone: its PSF's peak."""


class Photometer:
    """Measures some points on one frame after another. Threads may share it."""

    def __init__(self, stack: Stack, points: Points) -> None:
        self._points, self._psfs = points, shifted_psfs(stack)
        reach = int(np.ceil(_REACH * np.median([psf_width(psf) for psf in stack.psfs])))
        self._stamps = Stamps(points.positions, max(reach, 3), self._psfs.shape[-1], stack.shape)
        shape = len(points), len(stack)
        self._glare = glare(points.positions, self._psfs.mean(axis=0))
        pairs = scipy.spatial.KDTree(points.positions).query_pairs(1.5 * reach, output_type="ndarray")
        apart = np.ones(len(points), bool)
        apart[pairs[np.arange(len(pairs)), points.rows["flux"][pairs].argmin(axis=1)]] = False
        swing, error, lone_error, light, crosstalk = np.zeros((5, *shape))
        sound, shift, sharpness = np.zeros(shape, bool), np.zeros((*shape, 2)), self._psfs.max(axis=(1, 2))
        self.curves = Curves(swing, error, lone_error, light, sound, shift, crosstalk, apart, sharpness)

    def measure(self, frame: int, model: np.ndarray, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Fill a frame's column of `curves`. Return the residual without the points' sound changes."""
        if not len(self._points):
            return residual
        stamps, curves = self._stamps, self.curves
        psfs, weights, left = stamps.draw(self._psfs[frame]), stamps.cut(weight), stamps.cut(residual)
        matched = psfs * weights
        normal = _sums(matched, psfs)
        # With so little of the PSF on good pixels, the measure would be one of its wings.
        seen = _sums(psfs, psfs * (weights > 0)) > 0.01 * np.square(self._psfs[frame]).sum()
        seen &= ~self._points.rows["saturated"] | (weights[:, *(weights.shape[1] // 2,) * 2] > 0)
        variance = np.divide(1, normal, out=np.full_like(normal, np.inf), where=seen & (normal > 0))
        seen = np.isfinite(variance)
        response = np.where(seen, variance, 0)
        change, light = _sums(matched, left) * response, _sums(matched, stamps.cut(model)) * response
        curves.lone_error[:, frame], curves.light[:, frame] = np.sqrt(variance), light
        priority = np.abs(change) / np.sqrt(variance + (_PSF_ERROR * light) ** 2)
        priority[self._points.rows["variable"] & seen] = np.inf
        active = np.argsort(-priority)[: min(np.count_nonzero(priority > _CHANGED), _MOST_CHANGED)]
        sound = seen.copy()
        if len(active):
            pull = change[active] * normal[active]
            design, covariance = self._couple(psfs[active], active, weight)
            solved = covariance @ pull
            changes = (design.T @ solved).reshape(residual.shape).astype(np.float32)
            left = stamps.cut(residual - changes)
            change = _sums(matched, left) * response
            change[active], variance[active] = solved, covariance.diagonal()
            peak = (np.abs(light) + np.abs(self._points.swings[:, frame]))[active] * self._psfs[frame].max()
            tolerant = weights[active] / (1 + weights[active] * (_PSF_ERROR * peak[:, None, None]) ** 2)
            count = np.count_nonzero(tolerant, axis=(1, 2))
            explained = _sums(tolerant, np.square(stamps.cut(changes)[active]))
            misfit = _sums(tolerant * left[active], left[active]) - count
            sound[active] &= misfit < 4 * np.sqrt(2 * count) + _UNEXPLAINED * explained
            for axis in (0, 1):
                slopes = -np.gradient(psfs[active], axis=2 - axis) * weights[active]
                curvature = -_sums(slopes, np.gradient(psfs[active], axis=2 - axis))
                curves.shift[active, frame, axis] = _sums(slopes, left[active]) / (curvature + 1e-30)
            residual = residual - (design.T @ (solved * sound[active])).reshape(residual.shape)
        curves.swing[:, frame] = self._points.swings[:, frame] + change
        curves.crosstalk[:, frame] = self._glare @ np.abs(self._points.rows["flux"] + curves.swing[:, frame])
        curves.error[:, frame], curves.sound[:, frame] = np.sqrt(variance), sound
        return residual.astype(np.float32, copy=False)

    def _couple(
        self, psfs: np.ndarray, active: np.ndarray, weight: np.ndarray
    ) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """Return the design matrix of some points, and the covariance of their fluxes."""
        indices, starts = self._stamps.indices[active].ravel(), np.arange(len(active) + 1) * psfs[0].size
        values, shape = (psfs * self._stamps.inside[active]).ravel().astype(float), (len(active), weight.size)
        design = scipy.sparse.csr_array((values, indices, starts), shape)
        weighted = scipy.sparse.csr_array((values * weight.ravel()[indices], indices, starts), shape)
        normal = (weighted @ design.T).toarray()
        return design, np.linalg.inv(normal + 1e-6 * np.diag(normal.diagonal()))


def _sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("pij,pij->p", first, second).astype(float)


class PointLight:
    """The light of some points in each frame, at their mean fluxes or at some indexed (point, frame)."""

    def __init__(self, stack: Stack, points: Points, fluxes: np.ndarray | None = None) -> None:
        if fluxes is None:
            fluxes = np.tile(points.rows["flux"][:, None], len(stack))
        lit, self._psfs, self._shape = fluxes.any(axis=1), shifted_psfs(stack), stack.shape
        self._fluxes, side = fluxes[lit].astype(np.float32), self._psfs.shape[-1]
        self._stamps = Stamps(points.positions[lit], side // 2, side, stack.shape)

    def __call__(self, frame: int) -> np.ndarray:
        """Draw a frame's."""
        image = np.zeros(self._shape, np.float32)
        stamps = self._stamps.draw(self._psfs[frame]) * self._fluxes[:, frame, None, None]
        add_stamps(image, stamps, self._stamps.corners)
        return image


def variable_light(stack: Stack, points: Points) -> PointLight | None:
    """Return the light by which the variables exceed their means, if there is any."""
    return PointLight(stack, points, points.swings) if points.swings.any() else None
