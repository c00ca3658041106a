"""The model that a fit leaves behind. It holds plain arrays, and none of the frames' pixels."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..operators.kernels import resized, shifted
from .calibration import Corrections
from .moved import moved_back
from .observations import smooth_sky
from .points import Points
from .psf import Psf


@dataclasses.dataclass(frozen=True)
class FittedModel:
    """A scene, and all that the `Renderer` needs to predict its calibrated frames."""

    total: np.ndarray
    points: Points
    psf: Psf
    shape: tuple[int, int]
    rim: int
    factor: int
    sigma: float
    skies: np.ndarray | None
    common_sky: float

    def frame(self, index: int) -> np.ndarray:
        """Return a frame with its sky, as calibration left it."""
        from ..device import Device
        from .renderer import Renderer

        alone = np.array([index])
        device = Device.chosen("cpu")
        renderer = Renderer(self.psf.select(alone), self.shape, self.rim, self.factor, self.sigma, device)
        image = renderer.render(device.upload(self.total), self.points.select(np.s_[:], alone), 0)
        if self.skies is not None:
            image += smooth_sky(self.skies[index], self.shape)
        return image + np.float32(self.common_sky)


class FittedPiece(NamedTuple):
    """The model of one piece of sky, with the way back to its frames as they were given."""

    model: FittedModel
    corrections: Corrections

    def frame(self, index: int) -> np.ndarray:
        """Return a frame in its own flux scale and astrometry, with its own sky."""
        image = moved_back(self.model.frame(index), self.corrections.maps[index])
        return image * np.float32(self.corrections.scales[index]) + np.float32(self.corrections.skies[index])

    def at_means(self) -> "FittedPiece":
        """Return the model in which no point varies or moves, as in the latent."""
        points = self.model.points.updated(moving=False).with_visits(change=0, offset=0)
        return self._replace(model=dataclasses.replace(self.model, points=points))

    def psf(self, index: int, x: float, y: float) -> np.ndarray:
        """Return a frame's corrected PSF at a place, centred and with unit sum."""
        return self.mean_psf(np.eye(len(self.model.psf))[index], x, y)

    def mean_psf(self, weights: np.ndarray, x: float, y: float) -> np.ndarray:
        """Work like `psf`, for a weighted sum of the frames. Their shifts from each other widen it."""
        frames = np.flatnonzero(weights)
        stamps = self.model.psf.select(frames).at(np.array([x, y]), self.model.shape)
        reach = stamps.shape[-1] // 2
        moves = self.corrections.maps[frames] @ (x, y, 1) - (x, y)
        center = np.average(moves + self.corrections.shifts[frames], 0, weights[frames])
        if (moves != center).any():
            stamps = shifted(stamps, moves - center)
        stamp = resized(np.tensordot(weights[frames], stamps, 1), reach)
        return stamp / stamp.sum()
