"""The flux and the offset of each point in each frame, from the frame's residual.

The residual holds only what changes, so a steady neighbour or host does not disturb the measure. Points
that change in the same frame are solved together.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.spatial

from ..model.likelihood import Likelihood
from ..model.points import Points
from ..model.significance import FEWEST_STARS, LIKELY, MOST_STARS, WINDOW
from ..native import native
from ..operators.windows import Windows

_UNEXPLAINED = 0.15
"""The share of a change's chi-squared that may stay, if it counts as the point's. Tuned on cosmic rays."""


class Curves(NamedTuple):
    """Measures indexed (point, frame)."""

    change: np.ndarray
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
    """Indexed (point, frame, 2): the offset in x and y from the model's place, times the flux."""

    shift_error: np.ndarray
    spilled: np.ndarray
    """What the change gains if it is the sum over the window, whatever the PSF's shape."""

    spilled_error: np.ndarray
    misfit: np.ndarray
    """The variance of the change as the pixels' residuals show it, over that which their weights state."""

    psf_error: np.ndarray
    """For each point alone: the flux that the error of its PSF, and of its neighbours', could mimic."""

    apart: np.ndarray
    """For each point alone: whether it is the brightest in its window."""

    alone: np.ndarray
    """For each point alone: whether no other is in its window."""

    sharpness: np.ndarray
    """For each frame alone: its PSF's peak."""

    width: float

    def with_measured_noise(self) -> Self:
        """Raise the errors where residuals are clearly larger than the weights allow."""
        # So many pixels share the weight of a fit; its three unknowns and the mean sky take up part of them.
        pixels, seen = 2 * np.pi * self.width**2, np.isfinite(self.error)
        frames, spread = np.maximum(seen.sum(axis=1, keepdims=True), 1), np.sqrt(2 / pixels)
        misfit = self.misfit * (1 + 2.5 / pixels) * (1 + 0.5 / frames)
        ranked = np.sort(np.where(seen, misfit, np.inf), axis=1)
        usual = np.nan_to_num(np.take_along_axis(ranked, (frames - 1) // 2, 1), posinf=1)
        usual = np.where(usual > 1 + LIKELY * spread / np.sqrt(frames), usual, 1)
        factor = np.sqrt(np.where(misfit > usual * (1 + 2 * LIKELY * spread), misfit, usual))
        names = "error", "lone_error", "shift_error"
        return self._replace(**{name: factor * getattr(self, name) for name in names})

    def with_spilled_light(self) -> Self:
        """Count the light that a lone point has beside its PSF, as far as its frames clearly show any.

        That happens where few stars, or coarse pixels, leave the PSFs in doubt.
        """
        usable = self.sound & self.alone[:, None] & np.isfinite(self.spilled_error)
        spilled, noise = self.spilled * usable, np.where(usable, self.spilled_error, np.inf) ** 2
        count, scale = usable.sum(axis=1, keepdims=True), np.square(self.light) + 1e-30
        # The largest may be a flaw.
        chi2 = (spilled**2 / noise).sum(axis=1, keepdims=True) - (spilled**2 / noise).max(
            axis=1, keepdims=True
        )
        excess = np.maximum(chi2 - count - LIKELY * np.sqrt(2 * count), 0) * (count > 2 * FEWEST_STARS - 2)
        prior = scale * excess / ((scale / noise).sum(axis=1, keepdims=True) + 1e-300)
        gain = prior / (prior + noise)
        added = np.sqrt(prior * (1 - gain)) * usable
        return self._replace(
            change=self.change + gain * spilled,
            error=np.hypot(self.error, added),
            lone_error=np.hypot(self.lone_error, added),
        )


class Photometer:
    """Measures some points on one frame after another. Threads may share it."""

    def __init__(self, likelihood: Likelihood, points: Points) -> None:
        data, shape = likelihood.data, (len(points), len(likelihood.data))
        self._points, self._psf = points, data.psf
        width = float(np.median(data.psf.widths))
        # Resampling spreads an undersampled star over its kernel, twice.
        reach = max(int(np.ceil(WINDOW * width)), 6)
        self._windows = Windows(points.positions, reach, data.shape)
        at_points = Windows(points.positions, 0, data.shape)
        # One frame's PSF is taken to be off by a third of what makes an outlier.
        self._tolerance = np.sqrt(at_points.cut(likelihood.tolerance).ravel()) / 3
        psf_error = np.sqrt(at_points.cut(likelihood.psf_variance).ravel()) / data.mean_psf.stamps.max()
        pairs = scipy.spatial.KDTree(points.positions).query_pairs(1.5 * reach, output_type="ndarray")
        apart = np.ones(len(points), bool)
        apart[pairs[np.arange(len(pairs)), points.rows["flux"][pairs].argmin(axis=1)]] = False
        change, error, lone_error, light, shift_error, spilled, spilled_error, misfit = np.zeros((8, *shape))
        sound, shift = np.zeros(shape, bool), np.zeros((*shape, 2))
        self._curves = Curves(
            *(change, error, lone_error, light, sound, shift, shift_error, spilled, spilled_error, misfit),
            *(psf_error, apart, ~np.isin(range(len(points)), pairs), data.psf.stamps.max(axis=(1, 2)), width),
        )

    @property
    def curves(self) -> Curves:
        """The measures, once every frame has been seen."""
        return self._curves.with_measured_noise().with_spilled_light()

    def measure(self, frame: int, model: np.ndarray, residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Measure the points in a frame. Return the residual without their sound changes."""
        points, windows, curves = self._points, self._windows, self._curves
        if not len(points):
            return residual
        home = windows
        if points.rows["moving"].any():
            windows = Windows(points.positions + points.offsets[:, frame], windows.reach, windows.shape)
        psfs = self._psf.light(frame, windows)
        weights, residuals = windows.cut(weight), windows.cut(residual)
        normal, covered, asked, light = _matched_sums(
            *map(_rows, (psfs, weights, residuals, home.cut(model)))
        )
        # With so little of the PSF on good pixels, the measure would be one of its wings.
        seen = covered > 0.01 * np.square(self._psf.stamps[frame]).sum()
        seen &= ~points.rows["saturated"] | (weights[:, windows.reach, windows.reach] > 0)
        variance = np.divide(1, normal, out=np.full_like(normal, np.inf), where=seen & (normal > 0))
        seen = np.isfinite(variance)
        response = np.where(seen, variance, 0)
        change = asked * response
        curves.lone_error[:, frame], curves.light[:, frame] = np.sqrt(variance), light * response
        priority = np.abs(change) / np.sqrt(variance + (self._tolerance / curves.sharpness.mean()) ** 2)
        priority[(points.rows["variable"] | points.rows["transient"]) & seen] = np.inf
        active = np.argsort(-priority)[: min(np.count_nonzero(priority > LIKELY), 8 * MOST_STARS)]
        left = residual
        remaining = residuals
        if len(active):
            changing = Windows(windows.positions[active], windows.reach, windows.shape)
            own, own_weights = psfs[active], weights[active]
            coupled = _overlaps(own, own * own_weights, changing.corners)
            covariance = np.linalg.inv(coupled + 1e-6 * np.diag(coupled.diagonal()))
            solved = covariance @ (change[active] * normal[active])
            left = changing.paste(own * -solved[:, None, None], residual.copy())
            remaining = windows.cut(left)
        shift, (change, curvature, spilled, spread, scatter, excess) = _shapes(
            *map(_rows, (psfs, weights, remaining)), psfs.shape[1], response, self._tolerance
        )
        sound = seen.copy()
        if len(active):
            change[active], variance[active] = solved, covariance.diagonal()
            changes = residuals[active] - remaining[active]
            tolerant = own_weights / (1 + own_weights * self._tolerance[active, None, None] ** 2)
            explained = _sums(tolerant * changes, changes)
            noise = np.sqrt(2 * np.count_nonzero(tolerant, axis=(1, 2)))
            sound[active] &= excess[active] < 4 * noise + _UNEXPLAINED * explained
            if not sound[active].all():
                left = changing.paste(own * -(solved * sound[active])[:, None, None], residual.copy())
        curves.change[:, frame] = points.changes[:, frame] + change
        curves.error[:, frame], curves.sound[:, frame] = np.sqrt(variance), sound
        curves.shift[:, frame], curves.misfit[:, frame] = shift, scatter * response
        curves.shift_error[:, frame] = np.where(seen, curvature**-0.5, np.inf)
        curves.spilled[:, frame], curves.spilled_error[:, frame] = spilled, np.where(seen, spread, np.inf)
        return left


def _rows(windows: np.ndarray) -> np.ndarray:
    """Flatten each window. Its loops then take several pixels at a time."""
    return windows.reshape(len(windows), -1)


@native
def _matched_sums(
    psfs: np.ndarray, weights: np.ndarray, residuals: np.ndarray, models: np.ndarray
) -> np.ndarray:
    """Return four rows, for some flat windows.

    They are each PSF's weighted square, its plain square on usable pixels, and its weighted products with the
    residual and with the model.
    """
    sums = np.empty((4, len(psfs)))
    zero = np.float32(0)
    for n in range(len(psfs)):
        psf, weight, residual, model = psfs[n], weights[n], residuals[n], models[n]
        normal = covered = asked = light = zero
        for i in range(len(psf)):
            matched = psf[i] * weight[i]
            square = psf[i] * psf[i]
            normal += matched * psf[i]
            covered += square if weight[i] > 0 else zero
            asked += matched * residual[i]
            light += matched * model[i]
        sums[0, n], sums[1, n], sums[2, n], sums[3, n] = normal, covered, asked, light
    return sums


@native
def _shapes(
    psfs: np.ndarray,
    weights: np.ndarray,
    residuals: np.ndarray,
    side: int,
    response: np.ndarray,
    tolerance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a change of flux to each flat window of a residual, given its variance, and then the PSF's slopes.

    Returns the slopes' amounts, and six rows. The first two are the change and the weight of either slope.
    The others are of what remains: its sum as a flux, with its error; its square as a fit of the flux weighs
    it; and its excess chi-squared.
    """
    count, area = psfs.shape
    shift, figures = np.empty((count, 2)), np.empty((6, count))
    zero, one, eight = np.float32(0), np.float32(1), np.float32(8)
    interior, along_x, along_y = (
        np.zeros(area, np.float32),
        np.zeros(area, np.float32),
        np.zeros(area, np.float32),
    )
    for j in range(2, side - 2):
        for i in range(2, side - 2):
            interior[j * side + i] = 1 / 12
    beside, above = np.uint64(1), np.uint64(side)
    for n in range(count):
        psf, weight, residual = psfs[n], weights[n], residuals[n]
        asked = zero
        for i in range(len(psf)):
            asked += psf[i] * weight[i] * residual[i]
        figures[0, n] = asked * response[n]
        flux, allowance = np.float32(figures[0, n]), np.float32(tolerance[n] ** 2)
        for slope, step in ((along_x, beside), (along_y, above)):
            for k in range(np.uint64(2 * side), np.uint64(area - 2 * side)):
                near, far = psf[k - step] - psf[k + step], psf[k - step - step] - psf[k + step + step]
                slope[k] = interior[k] * (eight * near - far)
        xx = xy = yy = asked_x = asked_y = zero
        for i in range(len(psf)):
            x, y, w = along_x[i], along_y[i], weight[i]
            weighted = w * (residual[i] - flux * psf[i])
            xx, xy, yy = xx + w * x * x, xy + w * x * y, yy + w * y * y
            asked_x, asked_y = asked_x + weighted * x, asked_y + weighted * y
        a, b, c = xx + 1e-30, xy + 1e-30, yy + 1e-30
        determinant = a * c * (1 + 1e-6) - b * b
        dx = np.float32((c * asked_x - b * asked_y) / determinant)
        dy = np.float32((a * asked_y - b * asked_x) / determinant)
        total = variance = scatter = excess = zero
        light = np.float32(1e-30)
        for i in range(len(psf)):
            w, seen = weight[i], one if weight[i] > 0 else zero
            rest = seen * (residual[i] - flux * psf[i] - dx * along_x[i] - dy * along_y[i])
            total, variance, light = total + rest, variance + seen / (w + (one - seen)), light + seen * psf[i]
            scatter += (w * psf[i] * rest) * (w * psf[i] * rest)
            excess += w * rest * rest / (one + w * allowance) - seen
        shift[n, 0], shift[n, 1], figures[1, n] = dx, dy, 2 * determinant / (a + c)
        figures[2, n], figures[3, n] = total / light, np.sqrt(variance) / abs(light)
        figures[4, n], figures[5, n] = scatter, excess
    return shift, figures


@native
def _overlaps(psfs: np.ndarray, weighted: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return the normal matrix of some points' fluxes, from their windows and those times the weights."""
    count, side = len(psfs), psfs.shape[1]
    normal = np.zeros((count, count))
    for a in range(count):
        for b in range(a + 1):
            dx, dy = corners[b, 0] - corners[a, 0], corners[b, 1] - corners[a, 1]
            if max(abs(dx), abs(dy)) < side:
                for y in range(max(dy, 0), side + min(dy, 0)):
                    for x in range(max(dx, 0), side + min(dx, 0)):
                        normal[a, b] += np.float64(weighted[a, y, x]) * psfs[b, y - dy, x - dx]
                normal[b, a] = normal[a, b]
    return normal


def _sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("pij,pij->p", first, second).astype(float)
