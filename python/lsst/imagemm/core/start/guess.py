"""The first guess at the sky, from plain combinations of the frames."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.spatial

from ...options import SolverOptions
from ..model.observations import Observations
from ..model.points import Points, draw
from ..model.significance import DETECTED
from ..operators.filters import smallest_nearby
from ..operators.grid import PaddedGrid
from .coadds import fill_holes, median, weighted_mean
from .deep import clipped_mean
from .kinds import LENIENT
from .outliers import find_spikes
from .saturation import find_saturated
from .search import search

type Start = float | np.ndarray | None
"""A first guess given by the caller, in flux per latent pixel."""

FLOOR = 0.1
"""In units of the coadd's noise. A multiplicative update never moves a zero, and is slow near it."""


class Guess(NamedTuple):
    """A sky on the frames' pixels, and what else was seen on the way. It holds none of the frames."""

    smooth: np.ndarray
    points: Points
    others: Points
    """Compact sources that are not points. One that varies becomes a point."""

    masked: Points
    """Sources with masked cores that are not points."""

    typical: np.ndarray
    """The light against which one frame's errors are judged."""

    settled: np.ndarray
    """Where the data can settle the smooth light."""

    spikes: np.ndarray
    """The flat indices of the flaws that all frames share."""


def sketch(data: Observations, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a simple combination of the frames, with its holes filled, and where it has data."""
    covered = data.coverage[0] > 0
    image = median(data) if kind == "median" else weighted_mean(data)[0]
    if kind == "constant":
        image[:] = np.abs(image[covered]).mean()
    return fill_holes(image, covered), covered


def first_latent(
    data: Observations, grid: PaddedGrid, options: SolverOptions, image: np.ndarray, given: Start
) -> np.ndarray:
    """Return a positive latent on the padded grid: ``given``, or else an image on the frames' pixels."""
    area = options.factor**2
    floor = np.float32(FLOOR * data.noise / area)
    if given is None:
        return grid.embed(np.maximum(grid.replicate(image) / area, floor))
    field = np.broadcast_to(given, [side * options.factor for side in data.shape])
    return grid.embed(np.where(field > 0, field, floor))


def first_guess(
    data: Observations,
    options: SolverOptions,
    given: Points | None = None,
    faintest: float = DETECTED,
) -> Guess:
    """Look at the frames. ``given`` has the points that the user names.

    Sources below a signal-to-noise of ``faintest`` stay in the smooth light without being judged.
    """
    image, covered = sketch(data, options.start_kind)
    # Light beyond an edge, or in a hole, is barely constrained and may drift without changing the fit.
    settled = smallest_nearby(covered, 4, "constant")
    typical = image
    stars = []
    if options.distrusts_data or options.fits_points:
        typical = image.copy() if options.start_kind == "median" else sketch(data, "median")[0]
        stars = [star for star in find_saturated(data, typical) if star.is_saturated or options.fits_points]
    spikes = np.zeros(0, int)
    if options.distrusts_data and options.reject > 0 and len(spikes := find_spikes(data, typical, covered)):
        data = data.without([spikes] * len(data))
        image, covered = sketch(data, options.start_kind)
        typical = sketch(data, "median")[0]
    masked = Points.at(np.array([(star.x, star.y) for star in stars]), len(data), masked=True)
    masked.rows["flux"] = [star.flux for star in stars]
    masked.rows["saturated"] = [star.is_saturated for star in stars]
    is_point = np.array([star.is_point and options.fits_points for star in stars], bool)
    points = others = Points.none(len(data))
    if options.fits_points:
        deep = clipped_mean(data, typical)
        known = masked.select(is_point)
        if given:
            known = _with_given(known, given, deep.width)
        points, others, remainder, _ = search(deep, known, LENIENT, faintest=faintest)
        image = fill_holes(remainder, covered) if options.start_kind != "constant" else image
    for star in (star for star in stars if star.is_saturated):
        typical[star.window] += star.profile
        settled[star.window] = False
        if not options.fits_points:
            image[star.window] = star.remainder
    smooth = scipy.ndimage.uniform_filter(image, 3)
    if not options.fits_points:
        smooth = np.maximum(smooth, 0) + draw(masked, data.shape, 1, 0)
    settled = settled if settled.any() else covered
    return Guess(smooth, points, others, masked.select(~is_point), typical, settled, spikes)


def _with_given(known: Points, given: Points, width: float) -> Points:
    """Add the user's points, except where a saturated star stands already."""
    tree = scipy.spatial.KDTree(known.positions)
    distance, nearest = tree.query(given.positions, distance_upper_bound=width)
    known.rows["given"][nearest[np.isfinite(distance)]] = True
    is_stated = given.visits["absent"].any(axis=1)
    return known + given.updated(transient=is_stated, pinned=is_stated).select(np.isinf(distance))
