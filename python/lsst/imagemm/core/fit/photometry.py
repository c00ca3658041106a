"""The flux and the place of each point in each frame, from the frame's residual.

The residual holds only what changes, so a steady neighbour or host does not disturb the measure. The points
that change in a frame are solved together, with a prior on each one's place.

A frame also has errors of its own: of its PSF, of its neighbours' wings, and of its sky. Those are smooth,
so they show in a point's shape and in the level around it as much as in its flux. Their variance is measured
there, and serves both as the prior of that shape and level and as a further variance of the flux.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.spatial

from ..model import point_fit
from ..model.likelihood import Likelihood
from ..model.point_fit import FLUX, SHIFT
from ..model.points import Points
from ..model.significance import LIKELY, OUTLYING, STEADY, WINDOW
from ..native import native
from ..operators.windows import Windows

_UNEXPLAINED = 0.15
"""The share of a change's chi-squared that may stay, if it counts as the point's. Tuned on cosmic rays."""

_MOST_JOINED = 300
_MOST_SHIFTED = 60
"""The points of a frame that are solved together, and those of them whose place is free. The cost grows as
the cube of their number. The rest, which differ least from the model, are each fitted to what those leave."""

_OWN = slice(0, SHIFT.stop)
_FRAMES = slice(SHIFT.stop, point_fit.COLUMNS)
"""The columns that belong to the point, and those that show the frame's own errors."""


class Curves(NamedTuple):
    """Measures indexed (point, frame)."""

    change: np.ndarray
    """The flux, less the point's ``flux``."""

    error: np.ndarray
    """From the noise and the frame's own errors; infinite without data."""

    lone_error: np.ndarray
    """The same, were no neighbour changing."""

    light: np.ndarray
    """The model's light under the PSF, as a point's flux: the point, its neighbours and its host."""

    sound: np.ndarray
    """Whether the change has the PSF's shape, unlike a cosmic ray or a trail."""

    shift: np.ndarray
    """Indexed (point, frame, 2): the offset in x and y from the model's place, times the flux."""

    shift_error: np.ndarray
    misfit: np.ndarray
    """The variance of the change as the pixels' residuals show it, over that which their weights state."""

    psf_error: np.ndarray
    """For each point alone: the flux that the error of its PSF, and of its neighbours', could mimic."""

    apart: np.ndarray
    """For each point alone: whether it is the brightest in its window."""

    sharpness: np.ndarray
    """For each frame alone: its PSF's peak."""

    width: float

    def with_measured_noise(self) -> Self:
        """Raise the errors where residuals are clearly larger than the weights allow."""
        # So many pixels share the weight of a fit; its unknowns and the mean sky take up part of them.
        pixels = 2 * np.pi * self.width**2
        spread = np.sqrt(2 / pixels)
        seen = np.isfinite(self.error)
        frames = np.maximum(seen.sum(axis=1, keepdims=True), 1)
        misfit = self.misfit * (1 + 4 / pixels) * (1 + 0.5 / frames)
        ranked = np.sort(np.where(seen, misfit, np.inf), axis=1)
        usual = np.nan_to_num(np.take_along_axis(ranked, (frames - 1) // 2, 1), posinf=1)
        usual = np.where(usual > 1 + LIKELY * spread / np.sqrt(frames), usual, 1)
        factor = np.sqrt(np.where(misfit > usual * (1 + 2 * LIKELY * spread), misfit, usual))
        names = "error", "lone_error", "shift_error"
        return self._replace(**{name: factor * getattr(self, name) for name in names})


class _Joint(NamedTuple):
    """The solution for the points that change in one frame."""

    amounts: np.ndarray
    """Rows of a change of flux, and the flux times a shift in x and y."""

    variance: np.ndarray
    """Of each change."""

    shift: np.ndarray
    shift_error: np.ndarray
    """These two are what the data alone say of the points whose place was free."""


class Photometer:
    """Measures some points on one frame after another. Threads may share it."""

    def __init__(self, likelihood: Likelihood, points: Points) -> None:
        data = likelihood.data
        self._points = points
        self._psf = data.psf
        width = float(np.median(data.psf.widths))
        # Resampling spreads an undersampled star over its kernel, twice.
        reach = max(int(np.ceil(WINDOW * width)), 6)
        self._windows = Windows(points.positions, reach, data.shape)
        at_points = Windows(points.positions, 0, data.shape)
        self._allowance = at_points.cut(likelihood.own_psf_variance).ravel()
        pairs = scipy.spatial.KDTree(points.positions).query_pairs(1.5 * reach, output_type="ndarray")
        distances = np.linalg.norm(np.subtract(*points.positions[pairs.T]), axis=1)
        self._overlapping = pairs[distances < WINDOW * width]
        apart = np.ones(len(points), bool)
        apart[pairs[np.arange(len(pairs)), points.rows["flux"][pairs].argmin(axis=1)]] = False
        shared = at_points.cut(likelihood.psf_variance).ravel() / data.mean_psf.stamps.max() ** 2
        shape = len(points), len(data)
        planes = "change", "error", "lone_error", "light", "shift_error", "misfit"
        self._curves = Curves(
            **{name: np.zeros(shape) for name in planes},
            sound=np.zeros(shape, bool),
            shift=np.zeros((*shape, 2)),
            psf_error=np.sqrt(shared + likelihood.own_wing_variance(points.positions)),
            apart=apart,
            sharpness=data.psf.stamps.max(axis=(1, 2)),
            width=width,
        )

    @property
    def curves(self) -> Curves:
        """The measures, once every frame has been seen."""
        return self._curves.with_measured_noise()

    def measure(self, frame: int, model: np.ndarray, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Measure the points in a frame. Return the residual without their sound changes."""
        points = self._points
        curves = self._curves
        if not len(points):
            return residual
        windows = self._windows
        if points.rows["moving"].any():
            windows = Windows(points.positions + points.offsets[:, frame], windows.reach, windows.shape)
        psfs = self._psf.light(frame, windows)
        design = point_fit.columns(psfs)
        weights = windows.cut(weight)
        # With so little of the PSF on good pixels, the measure would be one of its wings.
        seen = _sums(psfs * (weights > 0), psfs) > 0.01 * np.square(self._psf.stamps[frame]).sum()
        seen &= ~points.rows["saturated"] | (weights[:, windows.reach, windows.reach] > 0)
        normal = point_fit.normal_matrices(design, weights)
        seen &= normal[:, FLUX, FLUX] > 0
        response = seen / np.where(seen, normal[:, FLUX, FLUX], 1)
        curves.light[:, frame] = _sums(psfs * weights, self._windows.cut(model)) * response
        residuals = windows.cut(residual)
        vector = point_fit.projections(design[:, _OWN], weights, residuals)
        now = points.changes[:, frame] + vector[:, FLUX] * response
        # Two close points that change in opposite ways look like one that shifts.
        gain = (vector**2 / (np.einsum("pii->pi", normal)[:, _OWN] + 1e-60)).sum(axis=1) - 2
        joined, freedom = self._changing(np.sqrt(gain.clip(0) * response), response, now)
        changes = np.zeros_like(residuals[joined])
        if len(joined):
            near = Windows(windows.positions[joined], windows.reach, windows.shape)
            joint = _solve_together(design[joined], weights[joined], residuals[joined], near.corners, freedom)
            changes = point_fit.light_of(design[joined], joint.amounts).reshape(changes.shape)
            # Each point is left its own change, without those of its neighbours.
            residuals = windows.cut(near.paste(-changes, residual.copy()))
            residuals[joined] += changes
        flux = np.abs(points.rows["flux"] + now) + np.sqrt(response)
        self._measure_each(frame, design, normal, weights, residuals, seen, flux)
        curves.sound[:, frame] = seen
        if not len(joined):
            return residual
        curves.error[joined, frame] = np.sqrt(
            curves.error[joined, frame] ** 2 + np.maximum(joint.variance - response[joined], 0)
        )
        curves.shift[joined[freedom > 0], frame] = joint.shift
        curves.shift_error[joined[freedom > 0], frame] = joint.shift_error
        sound = self._are_sound(frame, joined, design, normal, weights, residuals)
        curves.sound[joined, frame] = sound
        return near.paste(-changes * sound[:, None, None], residual.copy())

    def _changing(
        self, unexplained: np.ndarray, response: np.ndarray, change: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the points that may differ from the model in a frame, and the priors on their shifts.

        ``unexplained`` is the residual at each as a flux, and ``response`` the variance of that flux.
        """
        rows = self._points.rows
        curves = self._curves
        priority = unexplained / np.sqrt(response + self._allowance / curves.sharpness.mean() ** 2 + 1e-60)
        is_free = rows["variable"] | rows["transient"] | rows["moving"]
        priority[is_free & (response > 0)] = np.inf
        is_joined = priority > LIKELY
        # Of two points that overlap, neither's change can be measured without the other's.
        for point, neighbour in (self._overlapping.T, self._overlapping.T[::-1]):
            is_joined[point[(priority[neighbour] > LIKELY) & (response[point] > 0)]] = True
        joined = np.flatnonzero(is_joined)[np.argsort(-priority[is_joined])[:_MOST_JOINED]]
        # The descent has placed a point's mean light, so only its change can be elsewhere, unless it moves.
        freedom = np.hypot(change * rows["place_err"], rows["flux"] * curves.width * rows["moving"] / 2)
        least = np.hypot(STEADY * curves.width * rows["flux"], np.sqrt(response) * curves.width / 10)
        freedom = np.where(is_free | (freedom > 0), np.hypot(freedom, least), 0)[joined]
        return joined, freedom * (np.cumsum(freedom > 0) <= _MOST_SHIFTED)

    def _measure_each(
        self,
        frame: int,
        design: np.ndarray,
        normal: np.ndarray,
        weights: np.ndarray,
        residuals: np.ndarray,
        seen: np.ndarray,
        flux: np.ndarray,
    ) -> None:
        """Fit each point to its own window, with the errors that the frame shows there."""
        curves = self._curves
        vector = point_fit.projections(design, weights, residuals)
        amounts, covariance = point_fit.solved(normal, vector)
        weights = _rows(weights)
        residuals = _rows(residuals)
        off, allowed = _with_psf_error(design, weights, residuals, amounts)
        if len(off):
            weights = weights.copy()
            weights[off] = allowed
            normal = normal.copy()
            normal[off] = point_fit.normal_matrices(design[off], allowed)
            vector[off] = point_fit.projections(design[off], allowed, residuals[off])
            amounts[off], covariance[off] = point_fit.solved(normal[off], vector[off])
        information = np.where(seen, normal[:, FLUX, FLUX], 1)
        rest = residuals - point_fit.light_of(design, amounts)
        misfit = np.square(design[:, FLUX] * weights * rest).sum(axis=1) / information
        variances = np.einsum("pii->pi", covariance)[:, _FRAMES]
        scores = (amounts[:, _FRAMES] ** 2 / variances).mean(axis=1) / np.maximum(misfit, 1)
        # The variance of the frame's own errors, over that of the noise. Chance alone makes the scores 1.
        excess = np.maximum(scores - 1 - LIKELY * np.sqrt(2 / variances.shape[1]), 0)
        precision = np.zeros_like(vector)
        # The prior on the shift is wide, and only steadies a point that is half masked.
        precision[:, SHIFT] = (flux[:, None] * curves.width + 1e-30) ** -2
        precision[:, _FRAMES] = 1 / (variances * (excess[:, None] + 1e-6))
        amounts, covariance = point_fit.solved(normal, vector, precision)
        shift, shift_error = _without_prior(amounts[:, SHIFT], covariance[:, SHIFT, SHIFT], precision[:, 1])
        error = np.sqrt(covariance[:, FLUX, FLUX] + excess / information)
        curves.change[:, frame] = self._points.changes[:, frame] + amounts[:, FLUX] * seen
        curves.error[:, frame] = curves.lone_error[:, frame] = np.where(seen, error, np.inf)
        curves.shift[:, frame] = shift * seen[:, None]
        curves.shift_error[:, frame] = np.where(seen, shift_error * np.sqrt(1 + excess), np.inf)
        curves.misfit[:, frame] = misfit * seen

    def _are_sound(
        self,
        frame: int,
        chosen: np.ndarray,
        design: np.ndarray,
        normal: np.ndarray,
        weights: np.ndarray,
        residuals: np.ndarray,
    ) -> np.ndarray:
        """Return whether a flux and a shift explain most of how some points differ from their means."""
        design = design[chosen]
        weights = _rows(weights[chosen])
        residuals = _rows(residuals[chosen])
        vector = point_fit.projections(design[:, _OWN], weights, residuals)
        amounts, _ = point_fit.solved(normal[chosen, _OWN, _OWN], vector)
        tolerant = weights / (1 + weights * self._allowance[chosen, None])
        pixels = np.count_nonzero(weights, axis=1)
        # A change that the model already holds counts too, or it would be sound only until it is fitted.
        step = amounts[:, :1]
        change = np.maximum(np.abs(step), np.abs(step + self._points.changes[chosen, frame, None]))
        explained = (tolerant * np.square(design[:, FLUX] * change)).sum(axis=1)
        excess = (tolerant * np.square(residuals - point_fit.light_of(design, amounts))).sum(axis=1) - pixels
        return excess < 4 * np.sqrt(2 * pixels) + _UNEXPLAINED * explained


def _with_psf_error(
    design: np.ndarray, weights: np.ndarray, residuals: np.ndarray, amounts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points that are clearly not of the PSF's shape, and their weights with a variance for that.

    It goes as the light, so a fit tends to the plain sum of the pixels, which no error of the shape changes.
    """
    plain = amounts.copy()
    plain[:, point_fit.SHAPE] = 0
    # The shape's columns hold some of the PSF itself, which belongs to the flux.
    left = residuals - point_fit.light_of(design, plain)
    psfs = design[:, FLUX]
    matched = psfs * weights
    left -= psfs * ((matched * left).sum(axis=1) / ((matched * psfs).sum(axis=1) + 1e-30))[:, None]
    shares = np.abs(psfs) * (weights > 0)
    total = shares.sum(axis=1) + 1e-30
    excess = (shares * weights * left**2).sum(axis=1) / total - 1
    chance = np.sqrt(2 * np.square(shares).sum(axis=1)) / total
    (off,) = np.nonzero(excess > OUTLYING * chance)
    amount = excess[off] * total[off] / (np.square(shares[off]) * weights[off]).sum(axis=1)
    return off, weights[off] / (1 + weights[off] * shares[off] * amount[:, None].astype(np.float32))


def _solve_together(
    design: np.ndarray, weights: np.ndarray, residuals: np.ndarray, corners: np.ndarray, freedom: np.ndarray
) -> _Joint:
    """Fit some points' fluxes to one frame, and the shifts of those whose prior has some ``freedom``."""
    count = len(design)
    is_fitted = np.column_stack([np.ones(count, bool), freedom > 0, freedom > 0])
    owners, kinds = np.nonzero(is_fitted)
    columns = design[owners, kinds].reshape(-1, *weights.shape[1:])
    weighted = columns * weights[owners]
    precision = np.divide(1, freedom[owners] ** 2, out=np.zeros(len(owners)), where=kinds != FLUX)
    normal = _overlaps(columns, weighted, corners[owners])
    solution, covariance = point_fit.solved(normal, _sums(weighted, residuals[owners]), precision)
    amounts = np.zeros(is_fitted.shape)
    amounts[is_fitted] = solution
    pairs = np.flatnonzero(kinds != FLUX).reshape(-1, 2)
    blocks = covariance[pairs[:, :, None], pairs[:, None]]
    shifts = _without_prior(solution[pairs], blocks, precision[pairs[:, 0]])
    return _Joint(amounts, covariance.diagonal()[kinds == FLUX], *shifts)


def _without_prior(
    shifts: np.ndarray, covariance: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what the data alone say of some shifts, and their errors, given what they say under a prior."""
    posterior = np.linalg.inv(covariance)
    spread = np.linalg.inv(posterior - 0.9999 * precision[:, None, None] * np.eye(2))
    return (spread @ posterior @ shifts[..., None])[..., 0], np.sqrt(np.abs(np.einsum("pii->p", spread)) / 2)


@native
def _overlaps(columns: np.ndarray, weighted: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return the normal matrix of some columns, from their windows and those times the weights."""
    count, side, _ = columns.shape
    normal = np.zeros((count, count))
    for a in range(count):
        for b in range(a + 1):
            dx = corners[b, 0] - corners[a, 0]
            dy = corners[b, 1] - corners[a, 1]
            if max(abs(dx), abs(dy)) < side:
                for y in range(max(dy, 0), side + min(dy, 0)):
                    for x in range(max(dx, 0), side + min(dx, 0)):
                        normal[a, b] += np.float64(weighted[a, y, x]) * columns[b, y - dy, x - dx]
                normal[b, a] = normal[a, b]
    return normal


def _rows(windows: np.ndarray) -> np.ndarray:
    return windows.reshape(len(windows), -1)


def _sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("pij,pij->p", first, second).astype(float)
