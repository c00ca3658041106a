"""Telling a point that varies from a frame that does, and the errors of light curves."""

from typing import NamedTuple

import numpy as np
import scipy.special
import scipy.stats

from ..model.points import Points
from ..model.significance import FALSE_ALARM, FEWEST_STARS, LIKELY, STEADY
from ..operators.medians import median_where
from .photometry import Curves

_FRAMES_FOR_TREND = 10, 30, 60
"""From these numbers of frames, a trend with the seeing of order 1, 2 and 3 is allowed."""

_FLOOR_PASSES = 3
"""A floor is the mean of the frames near it, which rises from the lowest of them in so many passes."""


class Repeatability(NamedTuple):
    """What the steady sources of a field show, for each frame."""

    gain: np.ndarray
    """The fraction by which they are all too bright."""

    floor: np.ndarray
    """Their scatter beyond the noise, as a fraction of their light."""

    excess: np.ndarray
    """The factor by which the faint ones scatter more than their errors."""


def repeatability_of(curves: Curves, is_variable: np.ndarray) -> Repeatability:
    """Find the common mode and the scatter, if most sources agree on one; otherwise assume none."""
    frames = curves.change.shape[1]
    nothing = Repeatability(np.zeros(frames), np.zeros(frames), np.ones(frames))
    usable = curves.sound & (curves.light > 1e-3 * curves.error)
    light = np.where(usable, curves.light, 1)
    noise, ratio = (np.where(usable, part / light, 1) for part in (curves.error, curves.change))
    # A blend counts once: the images of a lensed quasar vary together, and are no measure of the air.
    typical = np.where(curves.apart, median_where(noise, usable, 1, np.inf), np.inf)
    bright = np.argsort(typical)[: np.clip(np.count_nonzero(typical < 3 * STEADY), 0, 100)]
    if len(bright) < FEWEST_STARS or frames < 2:
        return nothing
    ratio = ratio - median_where(ratio, usable, 1)[:, None]
    gain = median_where(ratio[bright], usable[bright], 0)
    # A few variables also have a median, but they do not follow it.
    chi2 = (ratio - gain)[bright] ** 2 / (noise[bright] ** 2 + (2 * STEADY) ** 2)
    steady = bright[mean_over_frames(chi2, usable[bright]) < 3]
    if len(steady) < max(FEWEST_STARS, 0.5 * len(bright) + 0.5) and len(bright) < 20:
        return nothing
    standards = steady if 2 * len(steady) > len(bright) else bright
    shares = usable[standards] / (noise[standards] ** 2 + STEADY**2)
    scores = (ratio[standards] - gain) * np.sqrt(shares)
    shares = shares / np.maximum(np.abs(scores) / 2, 1) ** 2
    gain = mean_over_frames(ratio[standards].T, shares.T) * (usable[standards].sum(axis=0) >= FEWEST_STARS)
    if len(standards) < 2 * FEWEST_STARS:
        return nothing._replace(gain=gain)
    deviation = np.abs(ratio - gain) / scipy.special.ndtri(0.75)
    # With enough stars each frame has a floor of its own: a trailed or ill-modelled one then counts less.
    floors = np.append(0, np.geomspace(1e-3, 0.5, 28))
    columns = frames if len(standards) >= 40 else 1
    scaled = deviation[standards] / np.hypot(noise[standards], floors[:, None, None])
    medians = median_where(
        scaled.reshape(len(floors), -1, columns), usable[standards].reshape(-1, columns), 1
    )
    floor = floors[np.minimum((medians > 1.1).sum(axis=0), len(floors) - 1)] * np.ones(frames)
    is_steady = ~is_variable | np.isin(range(len(noise)), standards)
    columns = frames if is_steady.sum() >= 100 else 1
    scores, counted = (
        part[is_steady].reshape(-1, columns) for part in (deviation / np.hypot(noise, floor), usable)
    )
    excess = median_where(scores, counted, 0, 1)
    return Repeatability(gain, floor, np.where(excess > 1.1, excess, 1) * np.ones(frames))


def with_own_floor(curves: Curves, scatter: Repeatability, is_steady: np.ndarray) -> Repeatability:
    """Where stars are too few for a median, take the floor from the steady ones' mean scatter."""
    usable = curves.sound & is_steady[:, None] & (curves.light * STEADY > curves.error)
    usable &= usable.sum(axis=1, keepdims=True) > 2
    if scatter.floor.any() or not 0 < (count := int(usable.any(axis=1).sum())) < 2 * FEWEST_STARS:
        return scatter
    light = np.where(usable, curves.light, 1)
    ratio = curves.change / light - scatter.gain
    noise = (curves.error / light)[usable]
    left = (ratio - mean_over_frames(ratio, usable)[:, None])[usable]
    free = (usable.sum() - count) * (1 - scatter.gain.any() / max(count, 2))
    floors = np.append(0, np.geomspace(1e-3, 0.5, 56))
    chi2 = (left**2 / (noise**2 + floors[:, None] ** 2)).sum(axis=1)
    is_clear = chi2[0] > free + LIKELY * np.sqrt(2 * free)
    return scatter._replace(floor=scatter.floor + is_clear * floors[np.count_nonzero(chi2[:-1] > free)])


def stated_errors(curves: Curves, scatter: Repeatability) -> np.ndarray:
    """Return the errors of light curves: the noise, and what steady sources show beyond it."""
    return scatter.excess * np.hypot(curves.error, scatter.floor * curves.light)


def varies(curves: Curves, scatter: Repeatability, is_point: np.ndarray, is_source: np.ndarray) -> np.ndarray:
    """Return which curves are not constant. A source that is not yet a point needs more evidence."""
    floor = np.maximum(np.where(is_point, 1.5, 3)[:, None] * scatter.floor, STEADY)
    variance = curves.error**2 + (floor * curves.light) ** 2 + curves.psf_error[:, None] ** 2
    weight = curves.sound / (scatter.excess**2 * variance)
    change = curves.change - scatter.gain * curves.light
    count = np.count_nonzero(weight, axis=1)
    # A change that follows the seeing is a host's, a neighbour's or a saturated core's.
    seeing = np.vander(scipy.stats.rankdata(curves.sharpness) / len(curves.sharpness) - 0.5, 4, True)
    seeing = seeing[:, : np.searchsorted(_FRAMES_FOR_TREND, len(seeing), "right") + 1]
    normal = np.tensordot(weight, seeing[:, :, None] * seeing[:, None], 1)
    trend = np.linalg.pinv(normal, hermitian=True) @ ((weight * change) @ seeing)[..., None]
    chi2 = weight * (change - trend[..., 0] @ seeing.T) ** 2
    limit = scipy.stats.chi2.isf(FALSE_ALARM, np.maximum(count - 1, 1))
    # With hundreds of frames, errors a little too small would pass the first test alone.
    limit = np.maximum(limit, np.minimum(2.0 * count, count + 150))
    level = median_where(change, weight != 0, 1)
    beyond = np.count_nonzero(weight * (change - level[:, None]) ** 2 > 4.0**2, axis=1)
    # What shows in one frame alone is moving or is a flaw, unless it is centred on a compact source.
    largest = np.arange(len(chi2)), chi2.argmax(axis=1)
    is_centred = np.linalg.norm(curves.shift[largest], axis=1) < curves.width / 2 * np.ptp(change, axis=1)
    return (count > 1) & (chi2.sum(axis=1) > limit) & (is_point | (beyond > 1) | (is_source & is_centred))


def still_varies(points: Points, curves: Curves) -> np.ndarray:
    """Return the variables whose measures are mostly unsound, as while a neighbour is being refitted.

    The rest cannot show that one is constant, and as a constant it would have its brightest frames rejected.
    """
    return points.rows["variable"] & (2 * curves.sound.sum(axis=1) < np.isfinite(curves.error).sum(axis=1))


def mean_over_frames(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return each point's mean over the frames; zero without weight."""
    return (values * weight).sum(axis=1) / np.maximum(weight.sum(axis=1), 1e-300)


def quiet_frames(changes: np.ndarray, variance: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Return the frames in which each light curve lies on its floor, if enough do to show that it has one."""
    error = np.sqrt(variance)
    seen = np.isfinite(variance)
    level = (changes + error).min(axis=1, initial=np.inf)
    for _ in range(_FLOOR_PASSES):
        quiet = seen & (changes < level[:, None] + LIKELY * error)
        level = mean_over_frames(changes, quiet / variance)
    fewest = np.maximum(np.clip(seen.sum(axis=1) // 2, 2, FEWEST_STARS), seen.sum(axis=1) / 5)[:, None]
    # A transient fades slowly, so the frames before its rise are the safer floor.
    before = quiet & (dates < np.where(seen & ~quiet, dates, np.inf).min(axis=1, keepdims=True))
    quiet = np.where(before.sum(axis=1, keepdims=True) >= fewest, before, quiet)
    return quiet & (quiet.sum(axis=1, keepdims=True) >= fewest)


def with_changes(points: Points, curves: Curves, scatter: Repeatability, dates: np.ndarray) -> Points:
    """Give the variables their measured changes, about a flux that is their mean over the frames."""
    is_free = points.rows["variable"] | points.rows["transient"]
    usable = curves.sound & (is_free | points.held(curves.width))[:, None]
    changes = np.where(usable, curves.change - scatter.gain * curves.light, points.changes)
    variance = np.where(usable, curves.error**2, np.inf)
    # A frame keeps its last sound change, and without it the mean would be that of the other frames.
    counted = np.where(usable | (points.changes != 0), curves.error**2, np.inf)
    spread = mean_over_frames((changes - mean_over_frames(changes, 1 / counted)[:, None]) ** 2, 1 / counted)
    # Frames count alike, except those so poor that their noise rivals the variation.
    mean = mean_over_frames(changes, 1 / (counted + spread[:, None]))
    kept = (changes - mean[:, None]) * is_free[:, None]
    quiet = quiet_frames(kept, variance + np.square(STEADY / 3 * curves.light), dates) & is_free[:, None]
    is_known = points.visits["absent"].any(axis=1) | (points.rows["transient"] & ~quiet.any(axis=1))
    quiet[is_known] = points.visits["quiet"][is_known]
    flux = np.where(
        points.rows["transient"], -mean_over_frames(kept, quiet / variance), points.rows["flux"] + mean
    )
    # Where a transient is absent, its noise is the host's to fit.
    kept = np.where(quiet & points.rows["transient"][:, None], -flux[:, None], kept)
    return points.updated(flux=flux).with_visits(change=kept, quiet=quiet)
