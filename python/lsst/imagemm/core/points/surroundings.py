"""What points ask of the prior nearby.

Beside a bright point the PSF's error outweighs the noise, so light must exceed both to enter the latent.
Beneath a point the data say nothing of the latent, so the prior continues a host's slope inward: a prior
that wants it flat would hand its centre to the point and leave a dark ring.
"""

from typing import NamedTuple

import numpy as np
import scipy.spatial

from ..operators.surrogate import Surrogate, apply
from .catalog import Points, add_stamps
from .terms import bare_image

_WING_ERROR = 0.05
"""The PSF's error, as a fraction of a point's matched-filter light at any radius."""

_RINGS = 3.0, 4.2
"""In PSF widths: the radii at which a host is sought, and between which its slope is measured."""

_DIRECTIONS = np.exp(2j * np.pi * np.arange(16) / 16)
_SHARPENING = 1.4
"""How much faster an exponential host falls than its image in the matched filter does."""

_OUTSHINING = 5.0, 20.0
_USUAL_SLOPE = 0.7
"""The fall that is assumed at least, as a point grows from 5 to 20 times the light beneath it."""

_STEEPEST = 1.5
"""The fastest fall of a host that is continued, in e-foldings over a PSF width."""


class Surroundings(NamedTuple):
    """Images on the padded latent grid. The first two are in the units of the matched filter."""

    glare: np.ndarray
    """The light of all points."""

    doubt: np.ndarray
    """The light that PSF errors could mimic around points without a host."""

    cusp: np.ndarray
    """The shape, in the latent's square root, that counts as perfectly smooth."""


def surround(
    points: Points, surrogate: Surrogate, matched: np.ndarray, weight: np.ndarray, noise: np.ndarray
) -> Surroundings:
    """Judge each point's surroundings in ``matched``, the matched-filter image without the points."""
    points = points.select(points.rows["flux"] > 0)
    if not len(points):
        return Surroundings(np.zeros_like(matched), np.zeros_like(matched), np.ones_like(matched))
    width = surrogate.width

    def light(shares: np.ndarray) -> np.ndarray:
        image = bare_image(points.updated(flux=shares * points.rows["flux"]), surrogate.likelihood)
        return np.maximum(apply(image, surrogate.transfer, weight).numpy(), 0)

    glare = light(np.ones(len(points)))
    centers = (points.positions + 0.5) * surrogate.likelihood.convolution.factor - 0.5

    def ring(image: np.ndarray, radius: float) -> np.ndarray:
        places = centers @ [[1], [1j]] + radius * width * _DIRECTIONS
        rows, columns = np.rint(places.imag).astype(int), np.rint(places.real).astype(int)
        return image[rows % image.shape[0], columns % image.shape[1]]

    # A host lies on most sides; a companion does not.
    excess = ring(matched, _RINGS[0]) - _WING_ERROR * ring(glare, _RINGS[0]) - 2 * ring(noise, _RINGS[0])
    hosted = np.percentile(excess, 40, axis=1) > 0
    # The noise goes as the root of the weight, which a bright point lowers.
    inner, outer = (np.maximum(ring(matched, r), ring(noise, r)) / ring(noise, r) ** 2 for r in _RINGS)
    falls = np.log(inner / outer) / np.ptp(_RINGS)
    # A host that is centred elsewhere falls off to one side only.
    lopsided = 2 * np.abs((falls * _DIRECTIONS).mean(axis=1))
    slope = (_SHARPENING * np.median(falls, axis=1) - 2 * lopsided) * hosted
    # Neighbours can hide the slope. Whatever lies under a point that outshines it is best taken as its own.
    contrast = ring(glare, 0)[:, 0] / np.maximum(ring(matched, 0), ring(noise, 0))[:, 0]
    slope = slope.clip(np.interp(contrast, _OUTSHINING, [0, _USUAL_SLOPE]), _STEEPEST)
    # Neighbours see the same host, and share its cusp.
    flux, tree = points.rows["flux"], scipy.spatial.KDTree(centers / width)
    nearby = tree.sparse_distance_matrix(tree, _RINGS[1], output_type="ndarray")
    slope *= flux / np.bincount(
        nearby["i"], flux[nearby["j"]] * (1 - (nearby["v"] / _RINGS[1]) ** 2), len(flux)
    )
    return Surroundings(
        glare,
        light(_WING_ERROR * ~(hosted | points.rows["saturated"])),
        _cusps(centers, slope, width, matched.shape),
    )


def _cusps(centers: np.ndarray, slopes: np.ndarray, width: float, shape: tuple[int, ...]) -> np.ndarray:
    reach = int(np.ceil(_RINGS[1] * width))
    corners = np.rint(centers).astype(int) - reach
    x, y = np.moveaxis((corners[..., None] + np.arange(2 * reach + 1) - centers[..., None]) / width, 1, 0)
    depth = np.maximum(_RINGS[1] - np.sqrt(x[:, None, :] ** 2 + y[:, :, None] ** 2 + 0.1), 0)
    # The slope is eased in, or the rim would count as a crease.
    height = np.where(depth < 1, depth**2 / 2, depth - 0.5)
    logarithm = np.zeros(shape, np.float32)
    add_stamps(logarithm, 0.5 * slopes[:, None, None] * height, corners)
    return np.exp(np.minimum(logarithm, 20))
