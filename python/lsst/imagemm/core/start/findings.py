"""Telling the points of a finished search from its other sources."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..model.points import Points
from ..model.significance import DETECTED
from .deep import DeepImage
from .kinds import VARIABLE_ODDS, baseline_error, star_chances
from .sources import CLOSEST, LINK, Source, Sources


class Findings(NamedTuple):
    """What a search leaves."""

    points: Points
    others: Points
    """The compact sources that are not points."""

    remainder: np.ndarray
    """The image less the points."""

    odds: np.ndarray | None = None
    """What `star_chances` has learnt of how common stars are."""


def findings(
    field: Sources, known: Points, deep: DeepImage, tolerance: float, odds: np.ndarray | None
) -> Findings:
    """Judge the sources of a deep image, some of which were ``known``. ``odds`` are not learnt again."""
    width = deep.width
    for source in field:
        # What was measured in single frames belongs to the place, which a split may have left.
        if source.certain and not ((row := known.rows[source.origin])["given"] or row["shared"]):
            is_there = math.hypot(row["x"] - source.x, row["y"] - source.y) <= CLOSEST * width
            source.certain, source.origin = (True, source.origin) if is_there else (False, -1)
    sources = [s for s in field if s.certain or (s.measure and s.measure.signal > DETECTED)]
    sources.sort(key=lambda source: (source.y, source.x))
    found, is_point = _as_points(sources, known, width), np.array([s.certain for s in sources], bool)
    doubtful = [(s.measure, s) for s in sources if s.measure and not s.certain]
    # Chance seldom puts a galaxy so close to a star, so a companion shares its primary's odds.
    brightness = [
        max(n.measure.signal * n.crowding for n in field.near(s.x, s.y, LINK) if n.measure)
        for _, s in doubtful
    ]
    # What is left of a variable at its faintest is judged like any other source.
    levels = found.rows["flux"] + _floors(found)
    resting = {
        n: source.measure.of_part(levels[n] / max(found.rows["flux"][n], 1e-30), tolerance)
        for n, source in enumerate(sources)
        if source.measure and found.rows["variable"][n]
    }
    brightness += [VARIABLE_ODDS * measure.signal * sources[n].crowding for n, measure in resting.items()]
    measures = [*(measure for measure, _ in doubtful), *resting.values()]
    chances, odds = star_chances(measures, brightness, tolerance, odds)
    is_point[~is_point] = chances[: len(doubtful)] > 0.5
    for (n, measure), chance in zip(resting.items(), chances[len(doubtful) :], strict=True):
        row = found.rows[n]
        row["transient"] = chance < 0.5 and found.visits["quiet"][n].any() and not row["moving"]
        row["baseline_err"] = baseline_error(levels[n], measure, chance, row["transient"])
        if row["transient"]:
            row["flux"], row["moments"], row["crowding"], row["pinned"] = row["flux"] - levels[n], 0, 1, True
            sources[n].parameters = np.array([row["flux"], row["x"], row["y"], 0, 0, 0])
    field.paint(remainder := field.pad(deep.image), itertools.compress(sources, is_point), -1.0)
    return Findings(
        found.select(is_point), found.select(~is_point), field.crop(remainder).astype(np.float32), odds
    )


def _as_points(sources: list[Source], known: Points, width: float) -> Points:
    """Return some sources with their measures. Those that were known keep all else that was."""
    found = Points.at(np.zeros((len(sources), 2)), known.changes.shape[1])
    origins, rows = np.array([source.origin for source in sources], int), found.rows
    kept = origins >= 0
    rows[kept], found.visits[kept] = known.rows[origins[kept]], known.visits[origins[kept]]
    rows["flux"], rows["x"], rows["y"] = np.reshape([source.parameters for source in sources], (-1, 6)).T[:3]
    rows["crowding"] = [source.crowding for source in sources]
    is_measured = np.array([source.measure is not None for source in sources], bool)
    sizes = [(measure.moments[0], measure.errors[0]) for source in sources if (measure := source.measure)]
    rows["size"][is_measured], rows["size_err"][is_measured] = np.reshape(sizes, (-1, 2)).T * width**2
    return found


def _floors(points: Points) -> np.ndarray:
    """Return each point's change in its quiet frames, or else its lowest."""
    quiet, lowest = points.visits["quiet"], points.changes.min(axis=1, initial=0)
    return np.where(
        quiet.any(axis=1), (points.changes * quiet).sum(axis=1) / quiet.sum(axis=1).clip(1), lowest
    )
