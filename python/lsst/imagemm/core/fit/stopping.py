"""The latent as users get it, and the rule by which it has stopped changing. Both work on the device."""

from typing import NamedTuple

import numpy as np

from ...options import SolverOptions
from ..device import download
from ..graph import Tensor, graph, tf
from ..model.likelihood import Likelihood
from ..model.points import Points, gaussian_profiles
from ..operators.filters import gaussian_taps
from ..operators.kernels import split_width
from ..operators.periodic import blurred, largest_nearby, pooled
from ..operators.stamps import SeparableStamps, square_pixels

_QUICKEST_DECAY = 0.4
"""A pixel's next change is expected to shrink as its last one did, but to no less than this share. It is the
quickest that simulated fields show."""

_LOBE = 2
"""In pixels. A change moves light between neighbours and is zero where they meet, so one pixel alone would
show a trend that is not there."""

_NEARBY, _FAINTEST = 5, 10
"""A change is taken relative to the brightest light within so many pixels, plus so many coadd sigma."""


def latent_image(root: Tensor, points: Points, likelihood: Likelihood, options: SolverOptions) -> Tensor:
    """Return the field with the declared PSF, given its points and the root of its smooth light."""
    corners, profiles = gaussian_profiles(points, options.factor, options.width)
    shape = tuple(side * options.factor for side in likelihood.data.shape)
    places = corners[..., None] + np.arange(profiles.shape[-1])
    # Light that leaves the field must not come back at the opposite edge.
    profiles *= (places >= 0) & (places < np.array(shape[::-1])[:, None])
    tables = (table.astype(np.float32) for table in (profiles[:, 1:], profiles[:, :1], points.rows["flux"]))
    taps = gaussian_taps(split_width(options.width)[1], truncate=5)
    return _latent_image(root, taps, shape, corners, *tables)


@graph
def _latent_image(
    root: Tensor,
    taps: Tensor,
    shape: tuple[Tensor, ...],
    corners: Tensor,
    along_y: Tensor,
    along_x: Tensor,
    flux: Tensor,
) -> Tensor:
    field = tf.slice(blurred(tf.square(root), taps), [0, 0], shape)
    stamps = SeparableStamps(along_y, along_x, square_pixels(corners, tf.shape(along_x)[2], shape))
    return tf.maximum(stamps.added_to(field, tf.reshape(flux, [-1, 1, 1])), 0)


class Change(NamedTuple):
    """How much one step has changed the latent, in the frames' pixels."""

    each: Tensor
    """The largest around each pixel."""

    largest: float
    expected: float
    """The largest that one more step is expected to make."""


class ChangeMeter:
    """Measures changes in the ``watched`` pixels of a likelihood's frames."""

    def __init__(self, likelihood: Likelihood, watched: np.ndarray) -> None:
        self._watched = likelihood.device.upload(watched)
        self._unknown = likelihood.device.upload(np.zeros_like(watched))
        self._factor = likelihood.convolution.factor
        self._floor = _FAINTEST * likelihood.data.noise

    def measure(self, before: Tensor, after: Tensor, earlier: Change | None) -> Change:
        """Compare two results of `latent_image`. With the ``earlier`` change, there is a trend to go by."""
        trend = self._unknown if earlier is None else earlier.each
        each, figures = _changes(before, after, trend, self._watched, self._factor, self._floor)
        return Change(each, *download(figures).tolist())


@graph
def _changes(
    before: Tensor, after: Tensor, earlier: Tensor, watched: Tensor, factor: Tensor, floor: Tensor
) -> tuple[Tensor, Tensor]:
    light = pooled(before, factor)
    # Beside a bright source the data cannot tell small changes apart, however long they go on.
    brightest = largest_nearby(tf.pad(light, [[0, _NEARBY]] * 2), _NEARBY)[:-_NEARBY, :-_NEARBY]
    moved = tf.abs(pooled(after, factor) - light) / (brightest + floor)
    around = largest_nearby(moved, _LOBE)
    decay = tf.maximum(tf.where(earlier > around, around / earlier, 1.0), _QUICKEST_DECAY)
    # A change that is not finite must not pass for a small one.
    counted = tf.where(watched > 0, tf.where(tf.math.is_finite(moved), moved, np.inf), 0.0)
    return around, tf.stack([tf.reduce_max(counted), tf.reduce_max(counted * decay)])
