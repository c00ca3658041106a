"""The shape that the prior expects of the smooth light beneath a point.

There the data cannot tell the two apart, so the prior continues a host's slope inward. A prior that wants
the light flat would hand the host's centre to the point, and leave a dark ring.
"""

import numpy as np
import scipy.spatial

from ..device import download
from ..graph import Tensor, graph, tf
from ..operators.stamps import gathered, scattered, square_pixels
from ..operators.windows import Windows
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

_UNSEEN_SHARE, _MOST_TAKEN = 0.08, 3.0
"""So much of a point's flux can be a compact host's without making it look larger; but no more than so many
times the peak that is left of that host. Both were measured on simulated quasars in Sersic hosts."""

_LARGEST_SHARE = 0.4
"""Of a point's flux. Three such errors allow that all of it is the host's."""


def host_shapes(points: Points, surrogate: Surrogate, matched: Tensor, noise: Tensor) -> Tensor:
    """Return `Prior.hosts`, given ``matched``: the matched-filter image without the points."""
    convolution = surrogate.likelihood.convolution
    width = surrogate.width
    # A passing point says nothing of where its host's centre is.
    is_held = points.held(width / convolution.factor)
    points = points.select((points.rows["flux"] > 0) & ~is_held)
    centers = (points.positions + 0.5) * convolution.factor - 0.5
    places = (centers @ [1, 1j])[:, None] + width * np.multiply.outer([0, *_RINGS], _DIRECTIONS)[:, None]
    rows, columns = np.rint([places.imag, places.real]).astype(int)
    pixels = np.ravel_multi_index((rows, columns), convolution.grid_shape, "wrap")
    slopes = _slopes(points.rows["flux"], *download(_samples(matched, noise, pixels)))
    slopes *= _shares(points.rows["flux"], centers / width)
    reach = int(np.ceil(_RINGS[1] * width))
    corners = np.rint(centers).astype(np.int64) - reach
    offsets = (corners[..., None] + np.arange(2 * reach + 1) - centers[..., None]) / width
    x, y = np.moveaxis(offsets, 1, 0)
    stamps = 0.5 * slopes[:, None, None] * _height(x[:, None, :] ** 2 + y[:, :, None] ** 2)
    return _cusps(surrogate.likelihood.device.upload(stamps), corners, convolution.grid_shape)


def traded_light(points: Points, smooth: np.ndarray, width: float) -> np.ndarray:
    """Return the error of each point's flux for its not being told from the ``smooth`` light under it.

    Only the prior decides how much of a peak is the point's. A flat or sloping host has no peak to give.
    """
    windows = Windows(points.positions, int(np.ceil(_RINGS[1] * width)), smooth.shape)
    offsets = windows.corners[..., None] + np.arange(2 * windows.reach + 1) - points.positions[..., None]
    squares = (offsets[:, 0, None, :] ** 2 + offsets[:, 1, :, None] ** 2) / width**2
    light = windows.cut(smooth)
    is_inside = windows.cut(np.ones_like(smooth))
    near = np.exp(-squares / 2) * is_inside
    around = (np.exp(-squares / 8) * is_inside - near) * (squares < _RINGS[1] ** 2)
    level = (around * light).sum(axis=(1, 2)) / around.sum(axis=(1, 2)).clip(1e-30)
    peak = np.abs((near * (light - level[:, None, None])).sum(axis=(1, 2)))
    flux = np.abs(points.rows["flux"])
    return np.minimum(np.clip(_UNSEEN_SHARE * flux, peak, _MOST_TAKEN * peak), _LARGEST_SHARE * flux)


def _slopes(flux: np.ndarray, matched: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return how fast each point's host falls. Samples are indexed (centre or ring, point, direction)."""
    # A host lies on most sides; a companion does not.
    hosted = np.percentile(matched[1] - 2 * noise[1], 40, axis=1) > 0
    light = np.maximum(matched, noise)
    # The noise goes as the root of the weight, which a bright point lowers.
    inner, outer = light[1:] / noise[1:] ** 2
    falls = np.log(inner / outer) / np.ptp(_RINGS)
    # A host that is centred elsewhere falls off to one side only.
    lopsided = 2 * np.abs((falls * _DIRECTIONS).mean(axis=1))
    slope = (_SHARPENING * np.median(falls, axis=1) - 2 * lopsided) * hosted
    # Neighbours can hide the slope. Whatever lies under a point that outshines it is best taken as its own.
    contrast = flux * noise[0, :, 0] ** 2 / light[0, :, 0]
    return slope.clip(np.interp(contrast, _OUTSHINING, [0, _SLOPES[0]]), _SLOPES[1])


def _shares(flux: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """Return each point's share of a cusp: neighbours see the same host. Places are in PSF widths."""
    tree = scipy.spatial.KDTree(centers)
    nearby = tree.sparse_distance_matrix(tree, _RINGS[1], output_type="ndarray")
    overlap = _height(nearby["v"] ** 2) / _height(np.zeros(1))
    return flux / np.bincount(nearby["i"], flux[nearby["j"]] * overlap, len(flux))


def _height(squared_radius: np.ndarray) -> np.ndarray:
    """Return the logarithm of a cusp of unit slope, at some squared distances in PSF widths."""
    depth = np.maximum(_RINGS[1] - np.sqrt(squared_radius + 0.1), 0)
    # The slope is eased in, or the rim would count as a crease.
    return np.where(depth < 1, depth**2 / 2, depth - 0.5)


@graph
def _samples(matched: Tensor, noise: Tensor, pixels: Tensor) -> Tensor:
    return tf.stack([gathered(matched, pixels), gathered(noise, pixels)])


@graph
def _cusps(logarithms: Tensor, corners: Tensor, shape: tuple[Tensor, Tensor]) -> Tensor:
    pixels = square_pixels(corners, tf.shape(logarithms)[1], shape)
    return tf.exp(tf.minimum(scattered(logarithms, pixels, tf.stack(shape)), 20))
