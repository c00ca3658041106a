"""The first guess at the latent."""

import numpy as np

from ...options import SolverOptions
from ..operators.convolution import Convolution
from ..stack import Stack, fill_holes, median, weighted_mean

type Start = float | np.ndarray | None
"""A first guess given by the caller, in flux per latent pixel."""

FLOOR = 0.1
"""In units of the coadd's noise. A multiplicative update never moves a zero, and is slow near it."""


def sketch(stack: Stack, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a simple combination of the frames, with its holes filled, and where it has data."""
    covered = stack.depth() > 0
    image = median(stack) if kind == "median" else weighted_mean(stack)[0]
    if kind == "constant":
        image[:] = np.abs(image[covered]).mean()
    return fill_holes(image, covered), covered


def first_guess(
    stack: Stack, convolution: Convolution, options: SolverOptions, image: np.ndarray, given: Start
) -> np.ndarray:
    """Return a positive latent on the padded grid: ``given``, or else ``image`` from `sketch`."""
    area = options.factor**2
    floor = np.float32(FLOOR * stack.noise / area)
    if given is None:
        return convolution.embed(np.maximum(convolution.replicate(image) / area, floor))
    field = np.broadcast_to(given, [side * options.factor for side in stack.shape])
    return convolution.embed(np.where(field > 0, field, floor))
