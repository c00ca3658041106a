"""Each band's offset from the others. Bands share only the places of their sources, so those measure it."""

from collections.abc import Sequence

import numpy as np
import scipy.spatial

from ..model.calibration import DX, DY, Calibration
from ..model.significance import CORRECTED, FEWEST_STARS
from ..start.agreement import SEARCH

_BRIGHTEST = 300
"""The landmarks of a band that are matched. More would add chance pairs, and little weight."""

_COLOUR_SCATTER = 0.1
"""In pixels: how far a compact source's place is taken to move with the band, by refraction and colour."""

_SAME_SOURCE = 1.0
"""In pixels. Landmarks that are farther apart say nothing of an offset, however large their errors."""


def align_bands(calibrations: Sequence[Calibration]) -> None:
    """Add to the shifts of each band's frames how far it clearly lies off the median band."""
    marks = [each.landmarks[np.argsort(each.landmarks[:, 2])[:_BRIGHTEST]] for each in calibrations]
    reference = max(marks, key=len)
    offsets = np.array([np.zeros(2) if own is reference else _offset(own, reference) for own in marks])
    is_known = np.isfinite(offsets[:, 0])
    usual = np.median(offsets[is_known], axis=0)
    for calibration, offset in zip(calibrations, offsets, strict=True):
        calibration.band_offset = np.nan_to_num(offset - usual)
        calibration.corrections[:, [DX, DY]] += calibration.band_offset


def _offset(marks: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the x and y by which most landmarks lie off a reference's, or NaN if too few agree."""
    trees = (scipy.spatial.KDTree(rows[:, :2]) for rows in (marks, reference))
    pairs = scipy.spatial.KDTree.sparse_distance_matrix(*trees, SEARCH, output_type="ndarray")
    if len(pairs) < FEWEST_STARS:
        return np.full(2, np.nan)
    steps = marks[pairs["i"], :2] - reference[pairs["j"], :2]
    variance = marks[pairs["i"], 2] ** 2 + reference[pairs["j"], 2] ** 2 + _COLOUR_SCATTER**2
    # True pairs heap up at one step, and chance pairs lie anywhere.
    votes = scipy.spatial.KDTree(steps).query_ball_point(steps, 0.5, return_length=True)
    offset = steps[votes.argmax()]
    for _ in range(2):
        agree = np.square(steps - offset).sum(axis=1) < np.minimum(CORRECTED**2 * variance, _SAME_SOURCE**2)
        offset = np.average(steps[agree], 0, 1 / variance[agree])
    if agree.sum() < max(FEWEST_STARS, len(set(pairs["i"].tolist())) / 3):
        return np.full(2, np.nan)
    # Blends and knots can line up by chance, but seldom better than the sources do in place.
    if np.hypot(*offset) > 2 * _SAME_SOURCE and np.sum(np.hypot(*steps.T) < _SAME_SOURCE) >= agree.sum() / 2:
        return np.zeros(2)
    return offset * (offset @ offset * (1 / variance[agree]).sum() > CORRECTED**2)
