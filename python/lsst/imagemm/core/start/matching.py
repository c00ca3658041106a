"""One list of points from those that each band has found alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.spatial

from ..model.points import Points
from ..model.significance import LIKELY
from .kinds import STRICT

_SHARP = 1.5
"""The size of a nucleus, in its errors. That parts HSC's quasars from the compact galaxies around them."""


class BandSources(NamedTuple):
    """What one band shows."""

    points: Points
    others: Points
    width: float
    dates: np.ndarray


def shared_points(bands: Sequence[BandSources]) -> list[Points]:
    """Return the same points for each band, numbered by ``shared``. One that a band lacked has no flux yet.

    The band that measures a source best decides on its place, and on how many points it is.
    """
    doubts = [_doubts(band.points, band.width) for band in bands]
    ranked = sorted(
        (not band.points.certain[row], doubts[number][row], number, int(row))
        for number, band in enumerate(bands)
        for row in np.flatnonzero(
            band.points.certain | ~_is_resolved_elsewhere(number, doubts[number], bands)
        )
    )
    places = np.reshape([bands[number].points.positions[row] for *_, number, row in ranked], (-1, 2))
    finders, chosen = np.array([number for *_, number, _ in ranked], int), np.zeros(len(ranked), bool)
    reaches = np.array([band.width for band in bands])[finders]
    for index, near in enumerate(scipy.spatial.KDTree(places).query_ball_point(places, reaches)):
        chosen[index] = not (chosen[near] & (finders[near] != finders[index])).any()
    origins = [
        (bands[number], row) for (*_, number, row), is_kept in zip(ranked, chosen, strict=True) if is_kept
    ]
    return [_in_band(band, origins, places[chosen]) for band in bands]


def _doubts(points: Points, width: float) -> np.ndarray:
    """Return the errors of some sources' sizes, with the PSF's share."""
    return np.hypot(np.nan_to_num(points.rows["size_err"], nan=width**2), STRICT * width**2)


def _is_resolved_elsewhere(number: int, doubts: np.ndarray, bands: Sequence[BandSources]) -> np.ndarray:
    """Return which of a band's points are galaxies to a band that measures them better, or to all together.

    That does not hold for one that is bright, and sharp beyond doubt, in its own band: it is a nucleus.
    """
    points = bands[number].points
    is_outdone = np.zeros(len(points), bool)
    total = np.zeros(len(points))
    weight = np.zeros(len(points))
    for band in bands:
        sources = band.points + band.others
        if len(sources):
            distance, nearest = scipy.spatial.KDTree(sources.positions).query(points.positions)
            theirs = np.where(distance < band.width, _doubts(sources, band.width)[nearest], np.inf)
            is_outdone |= (nearest >= len(band.points)) & (theirs < doubts)
            total += np.nan_to_num(sources.rows["size"][nearest]) / theirs**2
            weight += theirs**-2
    is_bright = points.rows["size_err"] <= STRICT * bands[number].width ** 2 / 2
    is_nucleus = is_bright & (points.rows["size"] < _SHARP * doubts)
    return (is_outdone | (total > LIKELY * np.sqrt(weight))) & ~is_nucleus


def _in_band(band: BandSources, origins: list[tuple[BandSources, int]], places: np.ndarray) -> Points:
    """Return the shared points in a band: its own version of each, if it has one."""
    points, frames = Points.at(places, len(band.dates)), np.arange(len(band.dates))
    for index, (finder, row) in enumerate(origins):
        points.rows["given"][index] = finder.points.rows["given"][row]
        if finder.points.rows["transient"][row]:
            # Too faint to be seen to vary here, it is absent until it first shows in the other band.
            is_quiet = finder.points.visits["quiet"][row]
            before = band.dates < finder.dates[~is_quiet].min(initial=np.inf)
            points.visits["quiet"][index, frames[before] if before.any() else frames] = True
            points.rows["transient"][index] = points.rows["pinned"][index] = True
    if len(band.points) and len(places):
        distance, nearest = scipy.spatial.KDTree(places).query(band.points.positions)
        for row in np.argsort(-distance):
            if distance[row] < band.width:
                points.rows[nearest[row]], points.visits[nearest[row]] = (
                    band.points.rows[row],
                    band.points.visits[row],
                )
    return points.updated(shared=np.arange(1, len(places) + 1))
