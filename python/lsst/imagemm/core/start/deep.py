"""The deep image in which points are sought."""

from typing import NamedTuple

import numpy as np

from ..model.observations import Observations
from ..model.psf import Psf
from ..model.significance import OUTLYING
from ..model.weights import typical_weight
from ..operators.filters import largest_nearby
from ..operators.kernels import psf_width
from ..operators.windows import Windows
from .coadds import add_frame


class DeepImage(NamedTuple):
    """A mean of the frames."""

    image: np.ndarray
    weight: np.ndarray
    psf: Psf

    @property
    def width(self) -> float:
        """Of its PSF."""
        return psf_width(self.psf.stamps[0])


class SharpMean:
    """A mean of frames that favours the sharp ones, which say most about sizes."""

    def __init__(self, data: Observations) -> None:
        self._sharpness = np.square(data.psf.stamps).sum(axis=(1, 2)) * data.noise**2
        shares = data.levels * self._sharpness
        self.shares = (shares / shares.sum()).astype(np.float32)
        self.psf = data.psf.mean(self.shares)
        self._total, self._share, self._variance = self._sums = np.zeros((3, *data.shape), np.float32)

    def add(self, frame: int, image: np.ndarray, weight: np.ndarray) -> None:
        """Add a frame."""
        # Where it has data, a frame counts in full, however little of the field it covers.
        share = np.float32(typical_weight(weight) * self._sharpness[frame])
        add_frame(image, np.ascontiguousarray(weight), share, self._sums)

    def result(self, base: np.ndarray | float = 0.0) -> DeepImage:
        """Return the mean, on top of an image."""
        seen = self._variance > 0
        weight = np.divide(self._share**2, self._variance, out=np.zeros_like(self._share), where=seen)
        mean = np.divide(self._total, self._share, out=np.zeros_like(self._share), where=seen)
        return DeepImage(np.nan_to_num(base + mean, posinf=0, neginf=0), weight, self.psf)


def clipped_mean(data: Observations, typical: np.ndarray) -> DeepImage:
    """Return a deep image without a model, given the frames' median. Its PSF is only roughly right."""
    mean, peaks = SharpMean(data), data.psf.stamps.max(axis=(1, 2))
    envelope = largest_nearby(np.abs(typical), round(mean.psf.widths[0]))
    # Only what no seeing can explain is left out.
    allowances = (1.5 * np.maximum(peaks / np.median(peaks), 1)).astype(np.float32)
    for frame in range(len(data)):
        image, weight = data.image(frame), data.weight(frame)
        excess = image - typical
        wild = (np.abs(excess) - allowances[frame] * envelope) * np.sqrt(weight) > OUTLYING
        if wild.any():
            # A flaring star must go whole: what a clip left of it would pass for several.
            weight = weight * ~largest_nearby(wild, 2 * round(mean.psf.widths[0]))
        mean.add(frame, excess, weight)
    return mean.result(typical)


def variation_light(image: np.ndarray, psf: Psf, peaks: np.ndarray) -> np.ndarray:
    """Return the light that points at some peaks of an image have beyond that of its mean stamp."""
    assert psf.variation is not None
    core = Windows(peaks.astype(float), round(2 * psf.widths[0]), image.shape)
    shapes, seen = psf.light(0, core), core.cut(np.ones_like(image))
    shapes = seen * (shapes - (seen * shapes).sum((1, 2), keepdims=True) / seen.sum((1, 2), keepdims=True))
    flux = (shapes * core.cut(image)).sum(axis=(1, 2)) / np.square(shapes).sum(axis=(1, 2))
    windows = Windows(core.positions, psf.variation.shape[-1] // 2, image.shape)
    return windows.paste(psf.light(0, windows, flux, flux))
