"""Proposing points from one deep image.

Sizes are second moments in excess of the PSF's, in units of the PSF's width squared.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.spatial
import threadpoolctl

from ..model.points import Points
from ..model.significance import DETECTED, WINDOW
from .blends import CLOSEST, BlendFitter
from .deep import DeepImage, variation_light
from .findings import Findings, findings
from .groups import MOST_LINKED, visit
from .peaks import PeakFinder
from .profiles import FLUX, X, Y
from .sources import Sources, crop, new_sources, pad

_ALIASING = 0.06
"""The scatter of stars' sizes that resampling adds to a PSF one pixel wide. Tuned on ZTF's stamps."""

_libraries = functools.cache(threadpoolctl.ThreadpoolController)


def search(
    deep: DeepImage,
    known: Points,
    tolerance: float,
    last: Findings | None = None,
    places: np.ndarray | None = None,
    may_gain: bool = True,
    faintest: float = DETECTED,
) -> Findings:
    """Judge the known points again, and with ``may_gain`` look for more.

    Stars' sizes may scatter by ``tolerance``. With the ``last`` search, it is repeated only within two
    windows of ``places``, which are rows of x and y. Peaks below a signal-to-noise of ``faintest`` are
    listed among the others as they are.
    """
    if min(deep.image.shape) < 5 or not deep.weight.any():
        return Findings(known, known.select(np.s_[:0]), deep.image)
    tree = last and scipy.spatial.KDTree(places)

    def is_open(positions: np.ndarray) -> np.ndarray:
        return tree.query(positions)[0] < 2 * WINDOW * deep.width if tree else np.ones(len(positions), bool)

    tolerance = math.hypot(tolerance, _ALIASING / deep.width**4)
    field = _Search(deep, known, tolerance, is_open)
    # The local fits' matrices are so small that BLAS's threads would only wait for each other.
    with _libraries().limit(limits=1, user_api="blas"):
        # The second round looks in what the first has left.
        for _ in range(2 if may_gain else 1):
            if may_gain:
                field.detect(faintest)
            if not field.visit_all(may_gain):
                break
    found = findings(field.sources, known, field.deep, tolerance, last.odds if last else None)
    if faintest > DETECTED:
        found = found._replace(others=found.others + field.faint_peaks(known.changes.shape[1]))
    if last is None:
        return found
    return found._replace(others=found.others + last.others.select(~is_open(last.others.positions)))


class _Search:
    """One search under way. Only places that are open may change."""

    def __init__(
        self, deep: DeepImage, known: Points, tolerance: float, is_open: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        fitter = BlendFitter.of(deep.psf.stamps[0])
        self.deep, self._tolerance, self._is_open = deep, tolerance, is_open
        self._peaks, given, is_closed = (
            PeakFinder(deep.weight, fitter.width),
            known.rows,
            ~is_open(known.positions),
        )
        rows = new_sources(np.column_stack([given["flux"], known.positions, np.zeros((len(known), 3))]))
        rows["origin"], rows["certain"] = range(len(known)), known.certain | is_closed
        rows["crowding"][is_closed] = given["crowding"][is_closed]
        rows["frozen"] = rows["judged"] = given["masked"] | known.held(fitter.width) | is_closed
        rows["protected"] = given["given"] | (given["shared"] > 0) | known.visits["quiet"].any(axis=1)
        rows["shift_error"][rows["certain"]], rows["shift_error"][given["pinned"]] = 0.2 * fitter.width, 1e-3
        rows["anchor"] = np.where((given["pinned"] | given["given"])[:, None], known.positions, np.nan)
        self.sources = Sources.of(deep.image, fitter).added(rows)

    def detect(self, faintest: float) -> None:
        """Add a source at each compact peak that is left."""
        deep, left, first = self.deep, crop(self.sources.padded, self.sources.fitter), self.sources.used[0]
        peaks = self._peaks.find(image := left.copy(), faintest)
        peaks = np.pad(peaks[self._is_open(peaks[:, X : Y + 1])], [(0, 0), (0, 3)])
        self.sources = sources = self.sources.added(new_sources(peaks), 2 * CLOSEST)
        fresh = sources.rows["parameters"][first : sources.used[0], X : Y + 1]
        if len(fresh) and deep.psf.variation is not None:
            # The image is to have one PSF. The known points' own has been taken out of it already.
            left -= (varied := variation_light(image, deep.psf, fresh))
            self.deep = deep._replace(image=deep.image - varied)

    def faint_peaks(self, frames: int) -> Points:
        """Return the peaks that are still left, as points with some number of frames."""
        peaks = self._peaks.find(crop(self.sources.padded, self.sources.fitter), DETECTED)
        return Points.at(peaks[:, X : Y + 1], frames, flux=peaks[:, FLUX])

    def visit_all(self, may_gain: bool) -> bool:
        """Fit the sources that are yet to be judged, brightest first. Return whether there were any."""
        deep, rows, first = self.deep, self.sources.rows, self.sources.used[0]
        if not len(queue := np.flatnonzero(rows["present"] & ~rows["judged"])):
            return False
        present = rows["parameters"][rows["present"]]
        variance = deep.psf.error_variance(present[:, [X, Y]], present[:, FLUX], deep.image.shape)
        weight = pad(deep.weight / (1 + deep.weight * variance), self.sources.fitter)
        queue = queue[np.argsort(-rows["parameters"][queue, FLUX], kind="stable")]
        for batch in np.array_split(queue, math.ceil(math.sqrt(len(queue)))):
            self.sources = self.sources.with_room(MOST_LINKED * len(batch))
            visit(self.sources, weight, batch, self._tolerance, may_gain)
        # These may gain no more in this round, or a source that fits nothing could come and go for ever.
        gained = first + np.flatnonzero(self.sources.rows["present"][first:])
        visit(self.sources, weight, gained, self._tolerance, False)
        return True
