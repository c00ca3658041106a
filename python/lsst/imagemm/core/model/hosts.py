"""The shape that the prior expects of the smooth light beneath a point.

There the data cannot tell the two apart, so the prior continues a host's slope inward. A prior that wants
the light flat would hand the host's centre to the point, and leave a dark ring.
"""

import functools

import numpy as np
import scipy.spatial

from ..operators.windows import add_stamps
from .points import Points
from .surrogate import Surrogate

_RINGS = 3.0, 4.2
"""In PSF widths: the radii at which a host is sought, and between which its slope is measured."""

_DIRECTIONS = np.exp(2j * np.pi * np.arange(16) / 16)
_SHARPENING = 1.4
"""How much faster an exponential host falls than its image in the matched filter does."""

_SLOPES = 0.7, 1.5
"""In e-foldings over a PSF width: a usual host's fall, and the fastest that is continued."""

_OUTSHINING = 5.0, 20.0
"""A point that grows between so many times the light beneath it is given the usual fall at least. These
constants were tuned on simulated quasars in exponential discs."""


def host_shapes(points: Points, surrogate: Surrogate, matched: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return `Prior.hosts`, given ``matched``: the matched-filter image without the points."""
    width = surrogate.width
    # A passing point says nothing of where its host's centre is.
    is_held = points.held(width / surrogate.likelihood.convolution.factor)
    points = points.select((points.rows["flux"] > 0) & ~is_held)
    if not len(points):
        return np.ones_like(matched)
    centers = (points.positions + 0.5) * surrogate.likelihood.convolution.factor - 0.5

    @functools.cache
    def pixels(radius: float) -> np.ndarray:
        places = centers @ [[1], [1j]] + radius * width * (_DIRECTIONS if radius else 0)
        return np.ravel_multi_index(
            tuple(np.rint([places.imag, places.real]).astype(int)), matched.shape, "wrap"
        )

    def ring(image: np.ndarray, radius: float) -> np.ndarray:
        return image.take(pixels(radius))

    # A host lies on most sides; a companion does not.
    excess = ring(matched, _RINGS[0]) - 2 * ring(noise, _RINGS[0])
    hosted = np.percentile(excess, 40, axis=1) > 0
    # The noise goes as the root of the weight, which a bright point lowers.
    inner, outer = (np.maximum(ring(matched, r), ring(noise, r)) / ring(noise, r) ** 2 for r in _RINGS)
    falls = np.log(inner / outer) / np.ptp(_RINGS)
    # A host that is centred elsewhere falls off to one side only.
    lopsided = 2 * np.abs((falls * _DIRECTIONS).mean(axis=1))
    slope = (_SHARPENING * np.median(falls, axis=1) - 2 * lopsided) * hosted
    # Neighbours can hide the slope. Whatever lies under a point that outshines it is best taken as its own.
    peak = points.rows["flux"] * ring(noise, 0)[:, 0] ** 2
    contrast = peak / np.maximum(ring(matched, 0), ring(noise, 0))[:, 0]
    slope = slope.clip(np.interp(contrast, _OUTSHINING, [0, _SLOPES[0]]), _SLOPES[1])
    # Neighbours see the same host, and share its cusp.
    flux, tree = points.rows["flux"], scipy.spatial.KDTree(centers / width)
    nearby = tree.sparse_distance_matrix(tree, _RINGS[1], output_type="ndarray")
    overlap = _height(nearby["v"] ** 2) / _height(np.zeros(1))
    slope *= flux / np.bincount(nearby["i"], flux[nearby["j"]] * overlap, len(flux))
    return _cusps(centers, slope, width, matched.shape)


def _height(squared_radius: np.ndarray) -> np.ndarray:
    """Return the logarithm of a cusp of unit slope, at some squared distances in PSF widths."""
    depth = np.maximum(_RINGS[1] - np.sqrt(squared_radius + 0.1), 0)
    # The slope is eased in, or the rim would count as a crease.
    return np.where(depth < 1, depth**2 / 2, depth - 0.5)


def _cusps(centers: np.ndarray, slopes: np.ndarray, width: float, shape: tuple[int, ...]) -> np.ndarray:
    reach = int(np.ceil(_RINGS[1] * width))
    corners = np.rint(centers).astype(int) - reach
    x, y = np.moveaxis((corners[..., None] + np.arange(2 * reach + 1) - centers[..., None]) / width, 1, 0)
    height, logarithm = _height(x[:, None, :] ** 2 + y[:, :, None] ** 2), np.zeros(shape, np.float32)
    add_stamps(logarithm, 0.5 * slopes[:, None, None] * height, corners)
    return np.exp(np.minimum(logarithm, 20))
