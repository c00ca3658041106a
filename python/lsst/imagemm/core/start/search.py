"""Proposing points from one deep image.

Sizes are second moments in excess of the PSF's, in units of the PSF's width squared.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.spatial

from ..model.points import Points
from ..model.significance import DETECTED, LIKELY, WINDOW
from ..operators.windows import add_stamp
from .blends import Blend, BlendFitter
from .deep import DeepImage, variation_light
from .kinds import LENIENT, VARIABLE_ODDS, Measure, baseline_error, star_chances
from .peaks import PeakFinder
from .profiles import FLUX, X, Y, stamp_of

_LINK, _CLOSEST = 2.4, 0.6
"""In PSF widths: sources closer than the first are fitted together, and than twice the second may be one."""

_ALIASING = 0.06
"""The scatter of stars' sizes that resampling adds to a PSF one pixel wide. Tuned on ZTF's stamps."""

_MOST_LINKED = 5
_SPLIT_GAIN = 20.0
"""The fall in chi-squared that admits one more source. Tuned on edge-on galaxies and close pairs."""


class Findings(NamedTuple):
    """What a search leaves."""

    points: Points
    others: Points
    """The compact sources that are not points."""

    remainder: np.ndarray
    """The image less the points."""

    odds: np.ndarray | None = None
    """What `star_chances` has learnt of how common stars are."""


def search(deep: DeepImage, known: Points, tolerance: float, most: int | None = None) -> Findings:
    """Judge the known points again, and look for more. Stars' sizes may scatter by ``tolerance``.

    With ``most``, only so many of the brightest peaks are looked at, and no faint ones.
    """
    if min(deep.image.shape) < 5 or not deep.weight.any():
        return Findings(known, known.select(np.s_[:0]), deep.image)
    field = _Field(deep, known, tolerance)
    field.explore(most)
    return field.findings()


def search_near(
    deep: DeepImage, known: Points, tolerance: float, last: Findings, places: np.ndarray
) -> Findings:
    """Repeat the ``last`` search, but only within two windows of some rows of x and y."""
    if min(deep.image.shape) < 5 or not deep.weight.any():
        return last._replace(points=known)
    tree = scipy.spatial.KDTree(places)

    def is_near(positions: np.ndarray) -> np.ndarray:
        return tree.query(positions)[0] < 2 * WINDOW * deep.width

    field = _Field(deep, known, tolerance, is_near)
    field.explore(None)
    found = field.findings(last.odds)
    return found._replace(others=found.others + last.others.select(~is_near(last.others.positions)))


def refit(deep: DeepImage, known: Points, tolerance: float) -> Findings:
    """Fit the known points again, and look for no others."""
    if min(deep.image.shape) < 5 or not deep.weight.any():
        return Findings(known, known.select(np.s_[:0]), deep.image)
    field = _Field(deep, known, tolerance)
    field.visit_all(field.unjudged(), may_gain=False)
    return field.findings()


class _Window(NamedTuple):
    """The pixels of one fit."""

    data: np.ndarray
    weight: np.ndarray
    origin: np.ndarray
    """The parameters of an empty source at its centre."""


class _Source:
    """One source in the making."""

    def __init__(self, parameters: np.ndarray, origin: int = -1, certain: bool = False) -> None:
        self.stamp: np.ndarray | None = None
        self.parameters, self.origin, self.certain = parameters, origin, certain
        self.measure: Measure | None = None
        self.loose = self.frozen = self.protected = self.judged = False
        self.shift_error, self.crowding = np.inf, 1.0
        self.anchor: np.ndarray | None = None
        """The x and y from which every fit starts, if more than this image says where the source is."""

    @property
    def parameters(self) -> np.ndarray:
        return self._parameters

    @parameters.setter
    def parameters(self, values: np.ndarray) -> None:
        self._parameters, self.stamp = values, None
        _, self.x, self.y, *_ = values.tolist()


class _Field:
    """The sources of an image, and what is left of it without them. Only places that are open may change."""

    def __init__(
        self,
        deep: DeepImage,
        known: Points,
        tolerance: float,
        is_open: Callable[[np.ndarray], np.ndarray] = lambda places: np.ones(len(places), bool),
    ) -> None:
        self._deep, self._known, self._is_open = deep, known, is_open
        self._tolerance = math.hypot(tolerance, _ALIASING / deep.width**4)
        self._fitter = fitter = BlendFitter(deep.psf.stamps[0])
        self._width, self._margin = fitter.width, fitter.reach + 1
        self._weight, self._left = (np.pad(plane.astype(float), self._margin) for plane in deep[1::-1])
        self._inner = (slice(self._margin, -self._margin),) * 2
        self._cells: dict[tuple[int, int], list[_Source]] = {}
        self._peaks = PeakFinder(deep.weight, fitter.width)
        lags = np.arange(2 * fitter.reach + 1)
        self._smoothing = np.exp(-0.5 * ((lags[:, None] - lags) / (0.8 * fitter.width)) ** 2)
        is_closed = ~is_open(known.positions)
        is_held, is_certain = known.held(fitter.width) | is_closed, known.certain | is_closed
        for index, row in enumerate(known.rows):
            source = _Source(np.array([row["flux"], row["x"], row["y"], 0, 0, 0]), index, is_certain[index])
            source.crowding = row["crowding"] if is_closed[index] else 1.0
            source.frozen = source.judged = bool(row["masked"] or is_held[index])
            source.protected = bool(row["given"] or row["shared"] or known.visits["quiet"][index].any())
            source.shift_error = 1e-3 if row["pinned"] else 0.2 * fitter.width if source.certain else np.inf
            source.anchor = known.positions[index] if row["pinned"] or row["given"] else None
            self._insert([source])

    @property
    def _sources(self) -> list[_Source]:
        return [source for cell in self._cells.values() for source in cell]

    def _cell(self, x: float, y: float) -> tuple[int, int]:
        return int(x // (_LINK * self._width)), int(y // (_LINK * self._width))

    def _near(self, x: float, y: float, radius: float) -> list[_Source]:
        """Return the sources within at most `_LINK` widths, nearest first."""
        column, row = self._cell(x, y)
        found = [
            s for i in (-1, 0, 1) for j in (-1, 0, 1) for s in self._cells.get((column + i, row + j), ())
        ]
        distances = [math.hypot(s.x - x, s.y - y) for s in found]
        return [
            found[n]
            for n in sorted(range(len(found)), key=distances.__getitem__)
            if distances[n] < radius * self._width
        ]

    def _paint(self, image: np.ndarray, sources: list[_Source], sign: float) -> None:
        for source in sources:
            if source.stamp is None:
                source.stamp = stamp_of(self._fitter.profile, source.parameters)
            corner = self._margin - len(source.stamp) // 2
            add_stamp(image, source.stamp, round(source.x) + corner, round(source.y) + corner, sign)

    def _insert(self, sources: list[_Source]) -> None:
        self._paint(self._left, sources, -1.0)
        for source in sources:
            self._cells.setdefault(self._cell(source.x, source.y), []).append(source)

    def _remove(self, sources: list[_Source]) -> None:
        self._paint(self._left, sources, 1.0)
        for source in sources:
            self._cells[self._cell(source.x, source.y)].remove(source)

    def explore(self, most: int | None) -> None:
        """Detect and fit sources; and without ``most``, once more in what those leave."""
        for _ in range(1 if most else 2):
            if not self.visit_all(self.detect(most)):
                break

    def detect(self, most: int | None) -> list[_Source]:
        """Add a source at each compact peak that is left, and return those that are yet to be judged."""
        deep, left, fresh = self._deep, self._left[self._inner].copy(), []
        peaks = self._peaks.find(left, DETECTED * (LIKELY if most else 1))[:most]
        for (y, x, flux), is_open in zip(
            peaks, self._is_open(np.reshape(peaks, (-1, 3))[:, 1::-1]), strict=True
        ):
            if is_open and not self._near(x, y, 2 * _CLOSEST):
                self._insert([_Source(np.array([flux, x, y, 0, 0, 0]))])
                fresh.append((x, y))
        if fresh and deep.psf.variation is not None:
            # The image is to have one PSF. The known points' own has been taken out of it already.
            varied = variation_light(left, deep.psf, np.array(fresh))
            self._left[self._inner] -= varied
            self._deep = deep._replace(image=deep.image - varied)
        return self.unjudged()

    def unjudged(self) -> list[_Source]:
        """Return the sources that are yet to be judged, having allowed for the PSF's error around all."""
        deep, rows = self._deep, np.reshape([source.parameters for source in self._sources], (-1, 6))
        variance = deep.psf.error_variance(rows[:, [X, Y]], rows[:, FLUX], deep.image.shape)
        self._weight[self._inner] = deep.weight / (1 + deep.weight * variance)
        return [source for source in self._sources if not source.judged]

    def visit_all(self, sources: list[_Source], may_gain: bool = True) -> bool:
        """Fit and judge some sources, brightest first. Return whether there were any."""
        queue = sorted(sources, key=lambda source: -source.parameters[FLUX])
        gained = [new for source in queue if not source.judged for new in self._visit(source, may_gain)]
        # These may gain no more in this round, or a source that fits nothing could come and go for ever.
        for source in gained:
            if not source.judged:
                self._visit(source, False)
        return bool(queue)

    def _visit(self, source: _Source, may_gain: bool) -> list[_Source]:
        """Refit a source with its neighbours. Return the sources that it has gained, to be visited too."""
        fitter, source.judged = self._fitter, True
        center = round(source.x), round(source.y)
        group = [s for s in self._near(source.x, source.y, _LINK) if not s.frozen][:_MOST_LINKED]
        group.sort(key=lambda member: member is not source)
        rows, columns = (slice(at + 1, at + 2 * fitter.reach + 2) for at in center[::-1])
        weight = self._weight[rows, columns][fitter.disk] if self._inside(*center) else np.zeros(1)
        if np.count_nonzero(weight) < 12:
            source.measure = None
            return []
        self._remove(group)
        origin = np.array([0, *center, 0, 0, 0])
        window = _Window(self._left[rows, columns][fitter.disk], weight, origin)
        try:
            blend, group, gained = self._refit(window, group, may_gain)
        except (np.linalg.LinAlgError, RuntimeError):
            # A blend that the data do not settle stays as it was, and is left to the latent.
            source.measure = None
            self._insert(group)
            return []
        kept = []
        for index, member in enumerate(group):
            member.parameters, member.loose = blend.sources[index] + origin, bool(blend.loose[index])
            signal = blend.sources[index, FLUX] / blend.flux_error[index]
            if member.certain or (signal > 2 and self._inside(member.x, member.y)):
                kept.append(member)
            else:
                member.judged = True
            # Near the window's middle, a source is judged as well here as in a window of its own.
            if member is source or math.hypot(member.x - center[0], member.y - center[1]) < 1.2 * self._width:
                member.judged, member.crowding = True, float(blend.crowding[index])
                member.measure = Measure(
                    blend.moments[index], blend.moment_errors[index], signal, blend.host[index]
                )
        self._insert(kept)
        return gained

    def _refit(
        self, window: _Window, group: list[_Source], may_gain: bool
    ) -> tuple[Blend, list[_Source], list[_Source]]:
        """Fit a group, less its idle members and with any new ones. Return the fit, the group and those."""
        group, (_, weight, origin) = group.copy(), window
        blend = self._classify(window, np.array([member.parameters - origin for member in group]), group)
        while (idle := self._idle(blend, group)) is not None:
            (lost := group.pop(idle)).judged = True
            # What was measured in single frames goes to the source that it has merged with.
            places = np.delete(blend.sources, idle, axis=0)[:, X : Y + 1] - blend.sources[idle, X : Y + 1]
            heir = group[(distances := np.hypot(*places.T)).argmin()]
            if lost.certain and not heir.certain and distances.min() < 2 * _CLOSEST * self._width:
                heir.origin, heir.certain = lost.origin, True
            blend = self._classify(window, np.delete(blend.sources, idle, axis=0), group)
        # The halves of a faint source could not be shown to be points.
        may_gain &= blend.sources[:, FLUX].max() > 5 * DETECTED * self._width * np.sqrt(
            4 * np.pi / weight.max()
        )
        gained: list[_Source] = []
        while may_gain and len(group) < _MOST_LINKED and (better := self._extend(window, blend, group)):
            blend, group = better
            gained.append(group[-1])
        return blend, group, gained

    def _idle(self, blend: Blend, group: list[_Source]) -> int | None:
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
        return distance < 2 * _CLOSEST and share * (1 - share) * distance**2 / 2 < LENIENT

    def _inside(self, x: float, y: float) -> bool:
        height, width = self._deep.image.shape
        return -0.5 <= x < width - 0.5 and -0.5 <= y < height - 0.5

    def _excess(self, blend: Blend, index: int) -> float:
        """Return by how many of its errors a source's shape differs from a star's."""
        size, *stretch = (
            blend.moments[index] / np.hypot(blend.moment_errors[index], self._tolerance)
        ).tolist()
        # The stretch has two components, so chance alone makes it larger.
        excess = max(abs(size), math.hypot(*stretch) - math.sqrt(0.5))
        return np.inf if math.isnan(excess) else excess

    def _classify(
        self,
        window: _Window,
        parameters: np.ndarray,
        group: list[_Source],
        loose: np.ndarray | None = None,
        to_beat: float = np.inf,
    ) -> Blend:
        """Fit a group, and free the shape of one source after another until the rest pass for points."""
        loose = np.array([member.loose for member in group]) if loose is None else loose
        shift_errors = np.array([min(member.shift_error, self._width) for member in group])
        while True:
            for row, member in zip(parameters, group, strict=True):
                if member.anchor is not None:
                    row[X : Y + 1] = member.anchor - window.origin[X : Y + 1]
            blend = self._fitter.fit(window.data, window.weight, parameters, loose, shift_errors, to_beat)
            excess = [
                -np.inf if loose[n] or member.certain else self._excess(blend, n)
                for n, member in enumerate(group)
            ]
            if max(excess) < LIKELY or blend.cost > 2 * to_beat:
                return blend
            parameters, loose = blend.sources, loose.copy()
            loose[excess.index(max(excess))] = True

    def _extend(
        self, window: _Window, blend: Blend, group: list[_Source]
    ) -> tuple[Blend, list[_Source]] | None:
        """Try one more source, and return the larger group if it fits much better."""
        # Where the model fits badly anyway, one more source always helps a little.
        misfit = max(blend.cost / len(blend.residual), 1)
        for start, loose in self._proposals(blend, window.weight, misfit):
            larger, to_beat = [*group, _Source(start[-1])], blend.cost - _SPLIT_GAIN * np.sqrt(misfit)
            trial = self._classify(window, start, larger, loose, to_beat)
            if trial.cost < to_beat and self._idle(trial, larger) is None:
                return trial, larger
        return None

    def _proposals(
        self, blend: Blend, weight: np.ndarray, misfit: float
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return first guesses with one more source: a peak of the residual, or the first one in two."""
        fitter, smoothing, proposals = self._fitter, self._smoothing, []
        loose = np.append(blend.loose, False)
        weighted, weights = np.zeros((2, *fitter.disk.shape))
        weighted[fitter.disk], weights[fitter.disk] = blend.residual * np.sqrt(weight), weight
        weighted, weights = smoothing @ weighted @ smoothing, smoothing**2 @ weights @ smoothing**2 + 1e-300
        lags = np.arange(len(weighted)) - fitter.reach
        score = weighted / np.sqrt(weights) * (np.hypot(lags[:, None], lags) < _LINK * self._width)
        row, column = np.unravel_index(score.argmax(), score.shape)
        if score[row, column] < 2.5 * misfit**0.25:
            return []
        flux = 3 * weighted[row, column] / weights[row, column] * 2 * np.pi * self._width**2
        start = np.vstack([blend.sources, np.array([flux, lags[column], lags[row], 0, 0, 0])])
        proposals.append((start, loose & (np.arange(len(loose)) > 0)))
        first = blend.sources[0]
        size, stretch, skew = blend.moments[0] * self._width**2
        values, vectors = np.linalg.eigh([[size + stretch, skew], [skew, size - stretch]])
        if values[1] > max(2 * values[0], 0.09 * self._width**2):
            start = np.vstack([blend.sources, first])
            start[[0, -1], FLUX] /= 2
            start[[0, -1], X : Y + 1] += np.outer([1, -1], vectors[:, 1]) * min(
                np.sqrt(values[1]), 1.5 * self._width
            )
            proposals.insert(0, (start, proposals[0][1]))
        return proposals

    def findings(self, odds: np.ndarray | None = None) -> Findings:
        """Tell the points from the other sources."""
        for source in self._sources:
            # What was measured in single frames belongs to the place, which a split may have left.
            if source.certain and not any(
                self._known.rows[source.origin][name] for name in ("given", "shared")
            ):
                is_left = (
                    math.dist(self._known.positions[source.origin], (source.x, source.y))
                    > _CLOSEST * self._width
                )
                source.certain, source.origin = (False, -1) if is_left else (True, source.origin)
        sources = [s for s in self._sources if s.certain or (s.measure and s.measure.signal > DETECTED)]
        sources.sort(key=lambda source: (source.y, source.x))
        found = Points.at(np.zeros((len(sources), 2)), self._known.changes.shape[1])
        for index, source in enumerate(sources):
            if source.origin >= 0:
                found.rows[index] = self._known.rows[source.origin]
                found.visits[index] = self._known.visits[source.origin]
            values = dict(zip(("flux", "x", "y"), source.parameters, strict=False), crowding=source.crowding)
            if source.measure is not None:
                values["size"], values["size_err"] = (part[0] * self._width**2 for part in source.measure[:2])
            for name, value in values.items():
                found.rows[name][index] = value
        is_point = np.array([source.certain for source in sources], bool)
        doubtful = [(s.measure, s) for s in sources if s.measure and not s.certain]
        # Chance seldom puts a galaxy so close to a star, so a companion shares its primary's odds.
        brightness = [
            max(n.measure.signal * n.crowding for n in self._near(s.x, s.y, _LINK) if n.measure)
            for _, s in doubtful
        ]
        # What is left of a variable at its faintest is judged like any other source.
        levels = found.rows["flux"] + _floors(found)
        resting = {
            n: source.measure.of_part(levels[n] / max(found.rows["flux"][n], 1e-30), self._tolerance)
            for n, source in enumerate(sources)
            if source.measure and found.rows["variable"][n]
        }
        brightness += [VARIABLE_ODDS * measure.signal * sources[n].crowding for n, measure in resting.items()]
        chances, odds = star_chances(
            [*(pair[0] for pair in doubtful), *resting.values()], brightness, self._tolerance, odds
        )
        is_point[~is_point] = chances[: len(doubtful)] > 0.5
        for (n, measure), chance in zip(resting.items(), chances[len(doubtful) :], strict=True):
            row = found.rows[n]
            row["transient"] = chance < 0.5 and found.visits["quiet"][n].any() and not row["moving"]
            row["baseline_err"] = baseline_error(levels[n], measure, chance, row["transient"])
            if row["transient"]:
                row["flux"], row["moments"], row["crowding"], row["pinned"] = (
                    row["flux"] - levels[n],
                    0,
                    1,
                    True,
                )
                sources[n].parameters = np.array([row["flux"], row["x"], row["y"], 0, 0, 0])
        remainder = np.pad(self._deep.image.astype(float), self._margin)
        self._paint(remainder, [source for source, kept in zip(sources, is_point, strict=True) if kept], -1.0)
        return Findings(
            found.select(is_point), found.select(~is_point), remainder[self._inner].astype(np.float32), odds
        )


def _floors(points: Points) -> np.ndarray:
    """Return each point's change in its quiet frames, or else its lowest."""
    quiet, lowest = points.visits["quiet"], points.changes.min(axis=1, initial=0)
    return np.where(
        quiet.any(axis=1), (points.changes * quiet).sum(axis=1) / quiet.sum(axis=1).clip(1), lowest
    )
