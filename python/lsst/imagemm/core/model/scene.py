"""The scene: the light that all frames show."""

from typing import NamedTuple

import numpy as np

from ..graph import Tensor
from .points import Points


class Scene(NamedTuple):
    """The smooth light and the points."""

    smooth: np.ndarray
    """On the padded latent grid."""

    points: Points
    """With their fluxes and places in each frame."""

    total: Tensor | None
    """The smooth light plus the points at their means, on the device. It is `None` before the first fit."""
