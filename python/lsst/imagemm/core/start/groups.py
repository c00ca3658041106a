"""How many sources a group of neighbours holds, and which of them are too large for points."""

import math

import numpy as np

from ..model.significance import DETECTED, LIKELY
from ..native import inlined, inner, native
from .blends import CLOSEST, LINK, Blend, Window, fit_blend, weighed
from .kinds import LENIENT
from .profiles import FLUX, Profile, X, Y
from .sources import Sources, holds, insert, near, remove, window

MOST_LINKED = 5

_SPLIT_GAIN = 20.0
"""The fall in chi-squared that admits one more source. Tuned on edge-on galaxies and close pairs."""


@native
def visit(sources: Sources, weights: np.ndarray, queue: np.ndarray, tolerance: float, may_gain: bool) -> None:
    """Refit each of some sources with its neighbours, unless it has been judged by then.

    The sizes of stars may scatter by ``tolerance``. There must be room for each to gain `MOST_LINKED` more.
    """
    fitter, rows = sources.fitter, sources.rows
    for index in queue:
        source = rows[index]
        if source.judged:
            continue
        x, y = source.parameters[X], source.parameters[Y]
        column, row, source.judged = round(x), round(y), True
        weight = window(weights, fitter.disk, column, row) if holds(sources, column, row) else np.zeros(1)
        usable = 0
        for value in weight:
            usable += value != 0
        if usable < 12:
            source.measured = False
            continue
        group = near(sources, x, y, LINK, MOST_LINKED, False)
        for member in group:
            remove(sources, member)
        pixels = weighed(fitter.blobs, window(sources.padded, fitter.disk, column, row), weight)
        blend, members = _fit_group(sources, pixels, (column, row), group, tolerance, may_gain)
        if np.isfinite(blend.cost):
            _enter(sources, blend, members, index, column, row)
            continue
        # A blend that the data do not settle stays as it was, and is left to the latent.
        source.measured = False
        for member in group:
            insert(sources, member)


@inlined
def _enter(sources: Sources, blend: Blend, group: np.ndarray, visited: int, column: int, row: int) -> None:
    """Put a fitted group back, without what is lost in the noise or has left the image."""
    for n, index in enumerate(group):
        member, fitted = sources.rows[index], blend.sources[n]
        for k in range(6):
            member.parameters[k] = fitted[k] + column * (k == X) + row * (k == Y)
        member.loose, signal = blend.loose[n], fitted[FLUX] / blend.flux_error[n]
        if member.certain or (signal > 2 and holds(sources, member.parameters[X], member.parameters[Y])):
            insert(sources, index)
        else:
            member.judged = True
        # Near the window's middle, a source is judged as well here as in a window of its own.
        if index == visited or math.hypot(fitted[X], fitted[Y]) < 1.2 * sources.fitter.width:
            member.judged = member.measured = True
            member.signal, member.host, member.crowding = signal, blend.host[n], blend.crowding[n]
            for k in range(3):
                member.moments[k], member.errors[k] = blend.moments[n, k], blend.moment_errors[n, k]


@inlined
def _fit_group(
    sources: Sources,
    pixels: Window,
    center: tuple[int, int],
    given: np.ndarray,
    tolerance: float,
    may_gain: bool,
) -> tuple[Blend, np.ndarray]:
    """Fit a group, less its idle members and with any new ones. Return the fit and the group."""
    fitter, rows, count = sources.fitter, sources.rows, len(given)
    group, start, loose = (
        np.empty(MOST_LINKED, np.intp),
        np.empty((MOST_LINKED, 6)),
        np.empty(MOST_LINKED, np.bool_),
    )
    for n, index in enumerate(given):
        group[n] = index
        for k in range(6):
            start[n, k] = rows[index].parameters[k] - center[0] * (k == X) - center[1] * (k == Y)
    while True:
        for n in range(count):
            loose[n] = rows[group[n]].loose
        blend = _classify(
            fitter.profile,
            fitter.width,
            rows,
            pixels,
            center,
            group[:count],
            start[:count],
            loose[:count],
            tolerance,
            np.inf,
        )
        idle = _idle(rows, fitter.width, blend, group[:count])
        if idle < 0 or not np.isfinite(blend.cost):
            break
        _bequeath(rows, fitter.width, blend, group[:count], idle)
        count -= 1
        for n in range(count):
            group[n] = group[n + (n >= idle)]
            for k in range(6):
                start[n, k] = blend.sources[n + (n >= idle), k]
    # The halves of a faint source could not be shown to be points.
    faintest = 5 * DETECTED * fitter.width * math.sqrt(4 * math.pi) * pixels.noise
    is_gaining = False
    for n in range(count):
        is_gaining |= may_gain and blend.sources[n, FLUX] > faintest
    while is_gaining and np.isfinite(blend.cost) and count < MOST_LINKED:
        # Where the model fits badly anyway, one more source always helps a little.
        misfit, is_gaining, group[count] = (
            max(blend.cost / len(pixels.root), 1),
            False,
            sources.used[0],
        )
        to_beat, larger = blend.cost - _SPLIT_GAIN * math.sqrt(misfit), group[: count + 1]
        for n in range(count + 1):
            loose[n] = 0 < n < count and blend.loose[n]
        proposals = _proposals(fitter.probes, fitter.width, blend, pixels.root, misfit)
        for n in range(len(proposals)):
            trial = _classify(
                fitter.profile,
                fitter.width,
                rows,
                pixels,
                center,
                larger,
                proposals[n],
                loose[: count + 1],
                tolerance,
                to_beat,
            )
            if not np.isfinite(trial.cost) or (
                trial.cost < to_beat and _idle(rows, fitter.width, trial, larger) < 0
            ):
                blend, count, is_gaining = trial, count + 1, True
                sources.used[0] += 1
                break
    return blend, group[:count]


@inner
def _bequeath(rows: np.ndarray, width: float, blend: Blend, group: np.ndarray, idle: int) -> None:
    """Give up a source. What was measured of it in single frames goes to the one that it has merged with."""
    lost, heir, least = rows[group[idle]], idle, 2 * CLOSEST * width
    lost.judged = True
    for n in range(len(group)):
        distance = _distance(blend.sources[n], blend.sources[idle])
        if n != idle and distance < least:
            heir, least = n, distance
    other = rows[group[heir]]
    if lost.certain and not other.certain:
        other.origin, other.certain = lost.origin, True


@inner
def _distance(first: np.ndarray, second: np.ndarray) -> float:
    return math.hypot(first[X] - second[X], first[Y] - second[Y])


@inner
def _idle(rows: np.ndarray, width: float, blend: Blend, group: np.ndarray) -> int:
    """Return a source that the blend can do without, being lost in the noise or in another; or else -1."""
    idle, least = -1, np.inf
    for n in range(len(group) if len(group) > 1 else 0):
        member, own = rows[group[n]], blend.sources[n]
        signal = own[FLUX] / blend.flux_error[n]
        is_idle = signal < (-3 if member.certain else 2)
        for other, index in enumerate(group):
            yields = own[FLUX] < blend.sources[other, FLUX] or (rows[index].protected and not blend.loose[n])
            is_idle |= yields and _are_one(own, blend.sources[other], width)
        if is_idle and not member.protected and signal < least:
            idle, least = n, signal
    return idle


@inner
def _are_one(first: np.ndarray, second: np.ndarray, width: float) -> bool:
    """Return whether two sources overlap, and stretch their image no more than a PSF's error can."""
    distance = _distance(first, second) / width
    share = min(max(first[FLUX] / (first[FLUX] + second[FLUX] + 1e-30), 0), 1)
    return distance < 2 * CLOSEST and share * (1 - share) * distance**2 / 2 < LENIENT


@inner
def _classify(
    profile: Profile,
    width: float,
    rows: np.ndarray,
    pixels: Window,
    center: tuple[int, int],
    group: np.ndarray,
    start: np.ndarray,
    loose: np.ndarray,
    tolerance: float,
    to_beat: float,
) -> Blend:
    """Fit a group, and free the shape of one source after another until the rest pass for points."""
    loose, shift_errors = loose.copy(), np.empty(len(group))
    while True:
        for n, index in enumerate(group):
            member = rows[index]
            shift_errors[n] = min(member.shift_error, width)
            if not np.isnan(member.anchor[0]):
                start[n, X], start[n, Y] = member.anchor[0] - center[0], member.anchor[1] - center[1]
        blend, worst, most = (
            fit_blend(profile, width, pixels, start, loose, shift_errors, to_beat),
            -1,
            LIKELY,
        )
        for n, index in enumerate(group):
            excess = _excess(blend.moments[n], blend.moment_errors[n], tolerance)
            if excess > most and not (loose[n] or rows[index].certain):
                worst, most = n, excess
        if worst < 0 or not np.isfinite(blend.cost) or blend.cost > 2 * to_beat:
            return blend
        start, loose[worst] = blend.sources, True


@inner
def _excess(moments: np.ndarray, errors: np.ndarray, tolerance: float) -> float:
    """Return by how many of its errors a source's shape differs from a star's."""
    size = abs(moments[0]) / math.hypot(errors[0], tolerance)
    stretch = math.hypot(
        moments[1] / math.hypot(errors[1], tolerance), moments[2] / math.hypot(errors[2], tolerance)
    )
    # The stretch has two components, so chance alone makes it larger.
    return np.inf if np.isnan(size) else max(size, stretch - math.sqrt(0.5))


@inner
def _proposals(probes: np.ndarray, width: float, blend: Blend, root: np.ndarray, misfit: float) -> np.ndarray:
    """Return first guesses with one more source: the first one in two, and a peak of the residual."""
    score, level, x, y = _highest_peak(probes, blend.residual, root)
    starts = np.empty((2, len(blend.sources) + 1, 6))
    halves, peak = starts[0], starts[1]
    for n in range(len(halves)):
        for k in range(6):
            halves[n, k] = blend.sources[n % len(blend.sources), k]
            peak[n, k] = halves[n, k] if n < len(blend.sources) else 0
    peak[-1, FLUX], peak[-1, X], peak[-1, Y] = 3 * level * 2 * np.pi * width**2, x, y
    size, stretch, skew = blend.moments[0, 0], blend.moments[0, 1], blend.moments[0, 2]
    major, angle = size + math.hypot(stretch, skew), math.atan2(skew, stretch) / 2
    for n, sign in ((0, 1), (-1, -1)):
        offset = sign * width * min(np.sqrt(max(major, 0.0)), 1.5)
        halves[n, FLUX] /= 2
        halves[n, X] += offset * math.cos(angle)
        halves[n, Y] += offset * math.sin(angle)
    is_long = major > max(2 * (2 * size - major), 0.09)
    return starts[2 if score < 2.5 * misfit**0.25 else 0 if is_long else 1 :]


@inner
def _highest_peak(
    probes: np.ndarray, residual: np.ndarray, root: np.ndarray
) -> tuple[float, float, float, float]:
    """Return the signal-to-noise, level, x and y of the peak of a disk's whitened residual."""
    best = 0.0, 0.0, 0.0, 0.0
    for place in range(len(probes)):
        total = 0.0
        depth = 1e-300
        for pixel in range(len(root)):
            matched = probes[place, pixel + 2] * root[pixel]
            total += matched * residual[pixel]
            depth += matched * matched
        if total / np.sqrt(depth) > best[0]:
            best = total / np.sqrt(depth), total / depth, probes[place, 0], probes[place, 1]
    return best
