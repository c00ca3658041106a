"""The deep image in which points are sought, and what else one sweep over the residuals shows."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.spatial

from ..calibration.outliers import find_outlying
from ..calibration.weights import typical_weight
from ..graph import Tensor
from ..native import native
from ..operators.filters import largest_nearby
from ..operators.likelihood import Likelihood
from ..stack import Stack
from .catalog import Points
from .photometry import Curves, Photometer
from .search import DeepImage
from .stamps import psf_width, shifted_psfs

_OUTLYING = 5.0
_MOST_FLASHES = 200


@native
def _accumulate(
    total: np.ndarray,
    shares: np.ndarray,
    variance: np.ndarray,
    share: float,
    image: np.ndarray,
    weight: np.ndarray,
) -> None:
    for y in range(len(image)):
        for x in range(image.shape[1]):
            part = share if weight[y, x] > 0 else np.float32(0)
            total[y, x] += part * image[y, x]
            shares[y, x] += part
            variance[y, x] += part * part / max(weight[y, x], np.float32(1e-30))


class _Mean:
    """A mean of frames that favours the sharp ones, which say most about sizes."""

    def __init__(self, stack: Stack) -> None:
        self._sharpness = np.square(stack.psfs).sum(axis=(1, 2)) * stack.noise**2
        shares = stack.levels * self._sharpness
        self.shares = (shares / shares.sum()).astype(np.float32)
        self.psf = np.tensordot(self.shares, shifted_psfs(stack), 1)
        self._total, self._share, self._variance = np.zeros((3, *stack.shape), np.float32)

    def add(self, frame: int, image: np.ndarray, weight: np.ndarray) -> None:
        # Where it has data, a frame counts in full, however little of the field it covers.
        share = np.float32(typical_weight(weight) * self._sharpness[frame])
        _accumulate(self._total, self._share, self._variance, share, image, np.ascontiguousarray(weight))

    def result(self, base: np.ndarray | float = 0.0) -> DeepImage:
        seen = self._variance > 0
        weight = np.divide(self._share**2, self._variance, out=np.zeros_like(self._share), where=seen)
        mean = np.divide(self._total, self._share, out=np.zeros_like(self._share), where=seen)
        return DeepImage(np.nan_to_num(base + mean, posinf=0, neginf=0), weight, self.psf)


def clipped_mean(stack: Stack, typical: np.ndarray) -> DeepImage:
    """Return a deep image without a model, given the frames' median. Its PSF is only roughly right."""
    mean, peaks = _Mean(stack), stack.psfs.max(axis=(1, 2))
    envelope = largest_nearby(np.abs(typical), round(psf_width(mean.psf)))
    # Only what no seeing can explain is left out.
    allowances = (1.5 * np.maximum(peaks / np.median(peaks), 1)).astype(np.float32)
    for frame in range(len(stack)):
        image, weight = stack.corrected_images(frame), stack.corrected_weights(frame)
        excess = image - typical
        wild = (np.abs(excess) - allowances[frame] * envelope) * np.sqrt(weight) > _OUTLYING
        if wild.any():
            # A flaring star must go whole: what a clip left of it would pass for several.
            weight = weight * ~largest_nearby(wild, 2 * round(psf_width(mean.psf)))
        mean.add(frame, excess, weight)
    return mean.result(typical)


class Sweep(NamedTuple):
    """What the residuals of a model show."""

    deep: DeepImage
    """The model through the mean PSF, plus the mean residual: masks leave its PSF the same everywhere."""

    curves: Curves
    flashes: np.ndarray
    """Rows of x and y at which two frames or more have a compact excess."""


def sweep(likelihood: Likelihood, model: Tensor, probes: Points) -> Sweep:
    """Go through all frames once, and measure light curves at some points."""
    stack = likelihood.stack
    mean, photometer = _Mean(stack), Photometer(stack, probes)
    width, blurred, peaks = psf_width(mean.psf), np.zeros(stack.shape, np.float32), []
    for frame, prediction, residual, weight in likelihood.frames(model):
        steady = photometer.measure(frame, prediction, residual, weight)
        blurred += mean.shares[frame] * prediction
        if len(stack) > 1:
            high, low = find_outlying(steady, weight, likelihood.model_variance, _OUTLYING)
            if high.any():
                peaks += [(x, y, frame) for x, y in _peaks(np.where(high, steady, 0), high, width)]
            if high.any() or low.any():
                weight = weight * ~(high | low)
        mean.add(frame, residual, weight)
    return Sweep(mean.result(blurred), photometer.curves, _repeated(np.reshape(peaks, (-1, 3)), width))


def _peaks(excess: np.ndarray, where: np.ndarray, width: float) -> list[tuple[float, float]]:
    """Return the centroids of the peaks that are round and of about the PSF's width."""
    found = []
    for box in scipy.ndimage.find_objects(scipy.ndimage.label(where)[0])[:_MOST_FLASHES]:
        part = excess[box]
        smooth = scipy.ndimage.gaussian_filter(part, 0.7 * width, mode="constant")
        row, column = np.unravel_index(smooth.argmax(), smooth.shape)
        y, x = np.ogrid[-row : part.shape[0] - row, -column : part.shape[1] - column]
        light = np.maximum(part, 0) * np.exp(-0.5 * (x**2 + y**2) / width**2)
        if (total := light.sum()) > 0 and smooth.max() > 0.25 * part.max():
            # The window pulls the centroid halfway to its own centre.
            dx, dy = (2 * (light * lag).sum() / total for lag in (x, y))
            found.append((box[1].start + column + dx, box[0].start + row + dy))
    return found


def _repeated(peaks: np.ndarray, width: float) -> np.ndarray:
    """Return the places of the peaks, given as x, y and frame, that recur in another frame."""
    places, taken = [], np.zeros(len(peaks), bool)
    groups = scipy.spatial.KDTree(peaks[:, :2]).query_ball_point(peaks[:, :2], 0.8 * width)
    for group in sorted(groups, key=len, reverse=True):
        if not taken[group].any() and len(set(peaks[group, 2])) > 1:
            places.append(np.median(peaks[group, :2], axis=0))
            taken[group] = True
    return np.reshape(places, (-1, 2))
