"""Proposing points from one deep image.

Sizes are second moments in excess of the PSF's, in units of the PSF's width squared.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy.spatial

from ..model.points import Points
from ..model.significance import DETECTED, WINDOW
from .blends import BlendFitter
from .deep import DeepImage, variation_light
from .findings import Findings, findings
from .groups import MOST_LINKED, GroupFitter, Window
from .kinds import Measure
from .peaks import PeakFinder
from .profiles import FLUX, X, Y
from .sources import CLOSEST, LINK, Source, Sources

_ALIASING = 0.06
"""The scatter of stars' sizes that resampling adds to a PSF one pixel wide. Tuned on ZTF's stamps."""


def search(
    deep: DeepImage,
    known: Points,
    tolerance: float,
    last: Findings | None = None,
    places: np.ndarray | None = None,
    may_gain: bool = True,
) -> Findings:
    """Judge the known points again, and with ``may_gain`` look for more.

    Stars' sizes may scatter by ``tolerance``. With the ``last`` search, it is repeated only within two
    windows of ``places``, which are rows of x and y.
    """
    if min(deep.image.shape) < 5 or not deep.weight.any():
        return Findings(known, known.select(np.s_[:0]), deep.image)
    tree = last and scipy.spatial.KDTree(places)

    def is_open(positions: np.ndarray) -> np.ndarray:
        return tree.query(positions)[0] < 2 * WINDOW * deep.width if tree else np.ones(len(positions), bool)

    tolerance = math.hypot(tolerance, _ALIASING / deep.width**4)
    field = _Search(deep, known, tolerance, is_open)
    # The second round looks in what the first has left.
    for _ in range(2 if may_gain else 1):
        if may_gain:
            field.detect()
        if not field.visit_all(may_gain):
            break
    found = findings(field.sources, known, field.deep, tolerance, last.odds if last else None)
    if last is None:
        return found
    return found._replace(others=found.others + last.others.select(~is_open(last.others.positions)))


class _Search:
    """One search under way. Only places that are open may change."""

    def __init__(
        self, deep: DeepImage, known: Points, tolerance: float, is_open: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        fitter = BlendFitter(deep.psf.stamps[0])
        self.deep, self.sources, self._is_open = deep, Sources(deep.image, fitter), is_open
        self._groups, self._peaks = GroupFitter(fitter, tolerance), PeakFinder(deep.weight, fitter.width)
        self._width, self._weight = fitter.width, self.sources.pad(deep.weight)
        is_closed = ~is_open(known.positions)
        is_held, is_certain = known.held(fitter.width) | is_closed, known.certain | is_closed
        rows, positions = known.rows, known.positions
        starts = np.column_stack([rows["flux"], positions, np.zeros((len(known), 3))])
        crowding, is_frozen = np.where(is_closed, rows["crowding"], 1.0), rows["masked"] | is_held
        is_protected = rows["given"] | (rows["shared"] > 0) | known.visits["quiet"].any(axis=1)
        shift_errors = np.where(rows["pinned"], 1e-3, np.where(is_certain, 0.2 * fitter.width, np.inf))
        columns = is_certain, crowding, is_frozen, is_protected, shift_errors, rows["pinned"] | rows["given"]
        for index, values in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
            source = Source(starts[index], index)
            source.certain, source.crowding, source.frozen, source.protected, source.shift_error, is_fixed = (
                values
            )
            source.judged, source.anchor = source.frozen, positions[index] if is_fixed else None
            self.sources.insert([source])

    def detect(self) -> None:
        """Add a source at each compact peak that is left."""
        deep, left, fresh = self.deep, self.sources.crop(self.sources.padded), []
        peaks = self._peaks.find(image := left.copy(), DETECTED)
        are_open = self._is_open(np.reshape(peaks, (-1, 3))[:, 1::-1])
        for y, x, flux in itertools.compress(peaks, are_open):
            if not self.sources.near(x, y, 2 * CLOSEST):
                self.sources.insert([Source(np.array([flux, x, y, 0, 0, 0]))])
                fresh.append((x, y))
        if fresh and deep.psf.variation is not None:
            # The image is to have one PSF. The known points' own has been taken out of it already.
            left -= (varied := variation_light(image, deep.psf, np.array(fresh)))
            self.deep = deep._replace(image=deep.image - varied)

    def visit_all(self, may_gain: bool) -> bool:
        """Fit the sources that are yet to be judged, brightest first. Return whether there were any."""
        deep, rows = self.deep, np.reshape([source.parameters for source in self.sources], (-1, 6))
        variance = deep.psf.error_variance(rows[:, [X, Y]], rows[:, FLUX], deep.image.shape)
        self._weight = self.sources.pad(deep.weight / (1 + deep.weight * variance))
        queue = sorted((s for s in self.sources if not s.judged), key=lambda source: -source.parameters[FLUX])
        gained = [new for source in queue if not source.judged for new in self._visit(source, may_gain)]
        # These may gain no more in this round, or a source that fits nothing could come and go for ever.
        for source in gained:
            if not source.judged:
                self._visit(source, False)
        return bool(queue)

    def _visit(self, source: Source, may_gain: bool) -> list[Source]:
        """Refit a source with its neighbours. Return the sources that it has gained, to be visited too."""
        sources, center, source.judged = self.sources, (round(source.x), round(source.y)), True
        group = [s for s in sources.near(source.x, source.y, LINK) if not s.frozen][:MOST_LINKED]
        group.sort(key=lambda member: member is not source)
        weight = sources.window(self._weight, *center) if sources.holds(*center) else np.zeros(1)
        if np.count_nonzero(weight) < 12:
            source.measure = None
            return []
        sources.remove(group)
        origin = np.array([0.0, *center, 0, 0, 0])
        window = Window(sources.window(sources.padded, *center), weight, origin)
        try:
            blend, group, gained = self._groups.fit(window, group, may_gain)
        except (np.linalg.LinAlgError, RuntimeError):
            # A blend that the data do not settle stays as it was, and is left to the latent.
            source.measure = None
            sources.insert(group)
            return []
        kept = []
        for index, member in enumerate(group):
            member.parameters, member.loose = blend.sources[index] + origin, bool(blend.loose[index])
            signal = blend.sources[index, FLUX] / blend.flux_error[index]
            if member.certain or (signal > 2 and sources.holds(member.x, member.y)):
                kept.append(member)
            else:
                member.judged = True
            # Near the window's middle, a source is judged as well here as in a window of its own.
            if member is source or math.hypot(member.x - center[0], member.y - center[1]) < 1.2 * self._width:
                member.judged, member.crowding = True, float(blend.crowding[index])
                member.measure = Measure(
                    blend.moments[index], blend.moment_errors[index], signal, blend.host[index]
                )
        sources.insert(kept)
        return gained
