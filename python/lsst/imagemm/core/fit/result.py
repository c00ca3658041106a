"""What a method returns."""

from typing import NamedTuple

import numpy as np

from ..graph import Tensor
from ..model.likelihood import Likelihood
from ..model.points import Points


class Fit(NamedTuple):
    """A fitted model of one piece of sky."""

    latent: np.ndarray
    """The field, with the declared Gaussian PSF."""

    smooth: np.ndarray
    """The same without its points."""

    objective: list[float]
    """Per usable pixel, at the start and after each iteration."""

    converged: bool
    likelihood: Likelihood
    total: Tensor
    """The padded image, on the device, that ``likelihood`` predicts the frames from."""

    points: Points | None = None
    drawn: Points | None = None
    """The points as ``likelihood`` has their own light: before the last descent refined their means."""
