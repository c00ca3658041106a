"""How many sources a group of neighbours holds, and which of them are too large for points."""

import math
from typing import NamedTuple

import numpy as np

from ..model.significance import DETECTED, LIKELY
from ..native import native
from .blends import Blend, BlendFitter
from .kinds import LENIENT
from .profiles import FLUX, X, Y
from .sources import CLOSEST, LINK, Source

MOST_LINKED = 5
_SPLIT_GAIN = 20.0
"""The fall in chi-squared that admits one more source. Tuned on edge-on galaxies and close pairs."""


class Window(NamedTuple):
    """The pixels of one fit."""

    data: np.ndarray
    weight: np.ndarray
    origin: np.ndarray
    """The parameters of an empty source at its centre."""


class GroupFitter:
    """Fits groups of sources. The sizes of stars may scatter by ``tolerance``."""

    def __init__(self, fitter: BlendFitter, tolerance: float) -> None:
        self._fitter, self._width, self._tolerance = fitter, fitter.width, tolerance
        lags = np.arange(2 * fitter.reach + 1)
        self._smoothing = np.exp(-0.5 * ((lags[:, None] - lags) / (0.8 * fitter.width)) ** 2)
        lags -= fitter.reach
        self._is_linked = np.hypot(lags[:, None], lags) < LINK * fitter.width

    def fit(
        self, window: Window, group: list[Source], may_gain: bool
    ) -> tuple[Blend, list[Source], list[Source]]:
        """Fit a group, less its idle members and with any new ones. Return the fit, the group and those."""
        group, (_, weight, origin) = group.copy(), window
        blend = self._classify(window, np.array([member.parameters - origin for member in group]), group)
        while (idle := self._idle(blend, group)) is not None:
            (lost := group.pop(idle)).judged = True
            # What was measured in single frames goes to the source that it has merged with.
            places = np.delete(blend.sources, idle, axis=0)[:, X : Y + 1] - blend.sources[idle, X : Y + 1]
            heir = group[(distances := np.hypot(*places.T)).argmin()]
            if lost.certain and not heir.certain and distances.min() < 2 * CLOSEST * self._width:
                heir.origin, heir.certain = lost.origin, True
            blend = self._classify(window, np.delete(blend.sources, idle, axis=0), group)
        # The halves of a faint source could not be shown to be points.
        faintest = 5 * DETECTED * self._width * math.sqrt(4 * math.pi / weight.max())
        may_gain = may_gain and max(blend.sources[:, FLUX].tolist()) > faintest
        gained: list[Source] = []
        while may_gain and len(group) < MOST_LINKED and (better := self._extend(window, blend, group)):
            blend, group = better
            gained.append(group[-1])
        return blend, group, gained

    def _idle(self, blend: Blend, group: list[Source]) -> int | None:
        """Return a source that the blend can do without: one that is lost in the noise, or in another."""
        if len(group) < 2:
            return None
        rows, signals = blend.sources.tolist(), (blend.sources[:, FLUX] / blend.flux_error).tolist()
        idle = [
            (signal, index)
            for index, (row, signal, member) in enumerate(zip(rows, signals, group, strict=True))
            if not member.protected
            and (
                signal < (-3 if member.certain else 2)
                or any(
                    (row[FLUX] < other[FLUX] or (rival.protected and not blend.loose[index]))
                    and self._are_one(row, other)
                    for other, rival in zip(rows, group, strict=True)
                )
            )
        ]
        return min(idle)[1] if idle else None

    def _are_one(self, first: list[float], second: list[float]) -> bool:
        """Return whether two sources overlap, and stretch their image no more than a PSF's error can."""
        distance = math.dist(first[X : Y + 1], second[X : Y + 1]) / self._width
        share = min(max(first[FLUX] / (first[FLUX] + second[FLUX] + 1e-30), 0), 1)
        return distance < 2 * CLOSEST and share * (1 - share) * distance**2 / 2 < LENIENT

    def _classify(
        self,
        window: Window,
        parameters: np.ndarray,
        group: list[Source],
        loose: np.ndarray | None = None,
        to_beat: float = np.inf,
    ) -> Blend:
        """Fit a group, and free the shape of one source after another until the rest pass for points."""
        loose = np.array([member.loose for member in group]) if loose is None else loose
        shift_errors = np.array([min(member.shift_error, self._width) for member in group])
        is_certain = np.array([member.certain for member in group])
        while True:
            for index, member in enumerate(group):
                if member.anchor is not None:
                    parameters[index, X : Y + 1] = member.anchor - window.origin[X : Y + 1]
            blend = self._fitter.fit(window.data, window.weight, parameters, loose, shift_errors, to_beat)
            worst = _least_starlike(blend.moments, blend.moment_errors, loose, is_certain, self._tolerance)
            if worst < 0 or blend.cost > 2 * to_beat:
                return blend
            parameters, loose = blend.sources, loose.copy()
            loose[worst] = True

    def _extend(self, window: Window, blend: Blend, group: list[Source]) -> tuple[Blend, list[Source]] | None:
        """Try one more source, and return the larger group if it fits much better."""
        # Where the model fits badly anyway, one more source always helps a little.
        misfit = max(blend.cost / len(blend.residual), 1)
        for start, loose in self._proposals(blend, window.weight, misfit):
            larger, to_beat = [*group, Source(start[-1])], blend.cost - _SPLIT_GAIN * np.sqrt(misfit)
            trial = self._classify(window, start, larger, loose, to_beat)
            if trial.cost < to_beat and self._idle(trial, larger) is None:
                return trial, larger
        return None

    def _proposals(
        self, blend: Blend, weight: np.ndarray, misfit: float
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return first guesses with one more source: a peak of the residual, or the first one in two."""
        fitter = self._fitter
        score, level, row, column = _highest_peak(
            blend.residual, weight, fitter.disk, self._smoothing, self._is_linked
        )
        if score < 2.5 * misfit**0.25:
            return []
        loose = np.append(blend.loose, False)
        peak = 3 * level * 2 * np.pi * self._width**2, column - fitter.reach, row - fitter.reach, 0, 0, 0
        proposals = [(np.concatenate([blend.sources, [peak]]), loose & (np.arange(len(loose)) > 0))]
        first = blend.sources[0]
        size, stretch, skew = (blend.moments[0] * self._width**2).tolist()
        major, angle = size + math.hypot(stretch, skew), math.atan2(skew, stretch) / 2
        if major > max(2 * (2 * size - major), 0.09 * self._width**2):
            start = np.vstack([blend.sources, first])
            start[[0, -1], FLUX] /= 2
            start[[0, -1], X : Y + 1] += np.outer([1, -1], [math.cos(angle), math.sin(angle)]) * min(
                math.sqrt(major), 1.5 * self._width
            )
            proposals.insert(0, (start, proposals[0][1]))
        return proposals


@native
def _least_starlike(
    moments: np.ndarray, errors: np.ndarray, loose: np.ndarray, certain: np.ndarray, tolerance: float
) -> int:
    """Return the source in doubt whose shape differs from a star's by the most errors; -1 if none does."""
    worst, most = -1, LIKELY
    for index in range(len(moments)):
        size, stretch, skew = moments[index] / np.hypot(errors[index], tolerance)
        # The stretch has two components, so chance alone makes it larger.
        excess = np.inf if np.isnan(size) else max(abs(size), math.hypot(stretch, skew) - math.sqrt(0.5))
        if excess > most and not (loose[index] or certain[index]):
            worst, most = index, excess
    return worst


@native
def _highest_peak(
    residual: np.ndarray, weight: np.ndarray, disk: np.ndarray, smoothing: np.ndarray, allowed: np.ndarray
) -> tuple[float, float, int, int]:
    """Return the signal-to-noise, level, row and column of the peak of a disk's whitened residual."""
    side, pixel, squared = len(disk), 0, smoothing * smoothing
    weighted, weights = np.zeros((side, side)), np.zeros((side, side))
    for y in range(side):
        for x in range(side):
            if disk[y, x]:
                weighted[y, x], weights[y, x] = residual[pixel] * np.sqrt(weight[pixel]), weight[pixel]
                pixel += 1
    weighted, weights = smoothing @ weighted @ smoothing, squared @ weights @ squared + 1e-300
    best = 0.0, 0.0, 0, 0
    for y in range(side):
        for x in range(side):
            score = weighted[y, x] / np.sqrt(weights[y, x])
            if allowed[y, x] and score > best[0]:
                best = score, weighted[y, x] / weights[y, x], y, x
    return best
