"""Telling the points of a finished search from its other sources."""

from typing import NamedTuple

import numpy as np
import scipy.spatial

from ..model.points import Points
from ..model.significance import DETECTED
from .blends import CLOSEST, LINK
from .deep import DeepImage
from .kinds import VARIABLE_ODDS, Measure, baseline_error, star_chances
from .profiles import X, Y
from .sources import Sources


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
    width, indices = deep.width, np.flatnonzero(field.rows["present"])
    sources = field.rows[indices]
    x, y = (places := sources["parameters"][:, X : Y + 1]).T
    for n in np.flatnonzero(sources["certain"]):
        # What was measured in single frames belongs to the place, which a split may have left.
        row = known.rows[sources["origin"][n]]
        if (
            not (row["given"] or row["shared"])
            and np.hypot(row["x"] - x[n], row["y"] - y[n]) > CLOSEST * width
        ):
            sources["certain"][n], sources["origin"][n] = False, -1
    # Chance seldom puts a galaxy so close to a star, so a companion shares its primary's odds.
    alone = np.where(sources["measured"], sources["signal"] * sources["crowding"], -np.inf)
    pairs, brightness = (
        scipy.spatial.KDTree(places).query_pairs(LINK * width, output_type="ndarray"),
        alone.copy(),
    )
    np.maximum.at(brightness, pairs, alone[pairs[:, ::-1]])
    order = np.lexsort((x, y))
    order = order[(sources["certain"] | (sources["measured"] & (sources["signal"] > DETECTED)))[order]]
    sources, indices = sources[order], indices[order]
    found, is_point = _as_points(sources, known, width), sources["certain"].copy()
    measures = [*map(Measure, *(sources[name] for name in Measure._fields))]
    # What is left of a variable at its faintest is judged like any other source.
    levels, doubtful = found.rows["flux"] + _floors(found), np.flatnonzero(~is_point)
    resting = {
        n: measures[n].of_part(levels[n] / max(found.rows["flux"][n], 1e-30), tolerance)
        for n in np.flatnonzero(sources["measured"] & found.rows["variable"])
    }
    chances, odds = star_chances(
        [*(measures[n] for n in doubtful), *resting.values()],
        [
            *brightness[order[doubtful]],
            *(VARIABLE_ODDS * m.signal * sources["crowding"][n] for n, m in resting.items()),
        ],
        tolerance,
        odds,
    )
    is_point[doubtful] = chances[: len(doubtful)] > 0.5
    for (n, measure), chance in zip(resting.items(), chances[len(doubtful) :], strict=True):
        row = found.rows[n]
        row["transient"] = chance < 0.5 and found.visits["quiet"][n].any() and not row["moving"]
        row["baseline_err"] = baseline_error(levels[n], measure, chance, row["transient"])
        if row["transient"]:
            row["flux"], row["moments"], row["crowding"], row["pinned"] = row["flux"] - levels[n], 0, 1, True
            field.redraw(indices[n], np.array([row["flux"], row["x"], row["y"], 0, 0, 0]))
    remainder = field.without(deep.image, indices[is_point])
    return Findings(found.select(is_point), found.select(~is_point), remainder, odds)


def _as_points(sources: np.ndarray, known: Points, width: float) -> Points:
    """Return some sources with their measures. Those that were known keep all else that was."""
    found = Points.at(np.zeros((len(sources), 2)), known.changes.shape[1])
    rows, origins, is_measured = found.rows, sources["origin"], sources["measured"]
    kept = origins >= 0
    rows[kept], found.visits[kept] = known.rows[origins[kept]], known.visits[origins[kept]]
    (rows["flux"], rows["x"], rows["y"]), rows["crowding"] = sources["parameters"].T[:3], sources["crowding"]
    for column, name in (("size", "moments"), ("size_err", "errors")):
        rows[column][is_measured] = sources[name][is_measured, 0] * width**2
    return found


def _floors(points: Points) -> np.ndarray:
    """Return each point's change in its quiet frames, or else its lowest."""
    quiet, lowest = points.visits["quiet"], points.changes.min(axis=1, initial=0)
    return np.where(
        quiet.any(axis=1), (points.changes * quiet).sum(axis=1) / quiet.sum(axis=1).clip(1), lowest
    )
