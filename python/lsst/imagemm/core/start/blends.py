"""The local fit that tells a point from a small galaxy, or from two points.

Each source is the PSF convolved with an elliptical Gaussian, whose second moments are its size. Behind
them may lie a non-negative background of blobs as wide as the PSF, which stands for hosts and arcs.
"""

from typing import NamedTuple, Self

import numpy as np

from ..model.psf import POINT_ERROR
from ..model.significance import WINDOW
from ..native import inlined, inner
from ..operators.kernels import psf_width, resized
from ..operators.least_squares import add_rows, invert, products, solve, times
from .profiles import FLUX, XX, XY, YY, Profile, Spectrum, X, Y, derivatives

LINK, CLOSEST = 2.4, 0.6
"""In PSF widths: sources closer than the first are fitted together, and than twice the second may be one."""

_BLOB_WIDTH, _BLOB_SPACING = 1.05, 1.4
"""Blobs too wide to pass for a point, and close enough to add up smoothly. Lengths here are in PSF widths,
and moments in their squares."""

_LEAST_MOMENT, _MOST_MOMENT = -0.35, 1.5
_LONGEST_SHIFT, _LONGEST_GROWTH = 0.5, 0.4
"""The most that one step changes a position, and a moment."""

_ITERATIONS = 10


class Blend(NamedTuple):
    """Sources fitted in one window."""

    sources: np.ndarray
    """Indexed (source, parameter), with positions counted from the window's centre."""

    loose: np.ndarray
    """Whose moments were free."""

    cost: float
    """Chi-squared, with the priors."""

    residual: np.ndarray
    flux_error: np.ndarray
    crowding: np.ndarray
    """Each flux's error over what it would be if the source were alone."""

    moments: np.ndarray
    """What the data alone say of each source's size (xx + yy) / 2, stretch (xx - yy) / 2 and xy."""

    moment_errors: np.ndarray
    host: np.ndarray
    """The background's rise under each source's PSF, as a fraction of the source's flux."""


class BlendFitter(NamedTuple):
    """What it takes to fit sources in round windows of an image with one PSF."""

    profile: Profile
    stamp: Spectrum
    """Draws a source with all its wings."""

    width: float
    reach: int
    disk: np.ndarray
    """Which pixels of a square window are fitted."""

    blobs: np.ndarray
    probes: np.ndarray
    """A row for each place where one more source is sought: its x and y, then a Gaussian on the disk."""

    @classmethod
    def of(cls, psf: np.ndarray) -> Self:
        """Prepare for a PSF."""
        reach = max(int(np.ceil(WINDOW * (width := psf_width(psf)))), 4)
        disk = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) <= reach + 0.5
        profile = Profile.of(psf, disk)
        blobs = [*map(profile.on_disk, _blob_sources(width, reach)), np.ones(disk.sum())]
        whole = resized(psf, max(len(psf) // 2 + 1, 2 * reach))
        return cls(
            profile,
            Spectrum.of(whole, len(whole), 1),
            width,
            reach,
            disk,
            np.array(blobs),
            _probes(disk, width),
        )


def _blob_sources(width: float, reach: int) -> np.ndarray:
    i, j = np.mgrid[-5:6, -5:6].reshape(2, -1)
    places = _BLOB_SPACING * width * (i + j * np.exp(1j * np.pi / 3))
    places = places[np.abs(places) < reach + 0.7 * width]
    blobs = np.zeros((len(places) + 1, 6))
    blobs[1:, X], blobs[1:, Y] = places.real, places.imag
    blobs[:, [XX, YY]] = (_BLOB_WIDTH * width) ** 2
    blobs[0] *= 3
    return blobs


def _probes(disk: np.ndarray, width: float) -> np.ndarray:
    pixels = np.argwhere(disk)[:, ::-1] - len(disk) // 2
    places = pixels[np.hypot(*pixels.T) < LINK * width]
    squared_distance = np.square(places[:, None] - pixels).sum(axis=2)
    return np.ascontiguousarray(np.hstack([places, np.exp(-0.5 * squared_distance / (0.8 * width) ** 2)]))


class Window(NamedTuple):
    """The pixels of a fitter's disk."""

    data: np.ndarray
    root: np.ndarray
    """Of their weights."""

    blobs: np.ndarray
    gram: np.ndarray
    noise: float
    """Of the best pixel."""


@inner
def weighed(blobs: np.ndarray, data: np.ndarray, weight: np.ndarray) -> Window:
    """Prepare some pixels for any number of fits, given a fitter's blobs."""
    root = np.empty(len(weight))
    best = 0.0
    for pixel in range(len(weight)):
        root[pixel] = np.sqrt(weight[pixel])
        best = max(best, root[pixel])
    whitened = _whitened(blobs, root)
    return Window(data, root, whitened, products(whitened, whitened), 1 / best)


@inlined
def fit_blend(
    profile: Profile,
    width: float,
    window: Window,
    start: np.ndarray,
    loose: np.ndarray,
    shift_errors: np.ndarray,
    to_beat: float,
) -> Blend:
    """Fit sources by Gauss-Newton steps. Positions have priors about their first values.

    The fit is given up early if its cost stays above ``to_beat``. If it fails, its cost is not finite.
    """
    data, root, blobs, gram, noise = window
    count, pixels, sources = len(start), len(root), start.copy()
    flux_noise = width * np.sqrt(4 * np.pi) * noise
    precision, wanted = np.zeros(6 * count), np.zeros(6 * count)
    for s in range(count):
        precision[6 * s + FLUX] = 1e-6 / max(abs(start[s, FLUX]), flux_noise) ** 2
        precision[6 * s + X] = precision[6 * s + Y] = 1 / shift_errors[s] ** 2
        for k in range(XX, 6):
            precision[6 * s + k] = 1 / ((1.0 if loose[s] else 3 * POINT_ERROR) * width**2) ** 2
            sources[s, k] *= loose[s]
    last = np.inf
    for iteration in range(_ITERATIONS):
        design, left = derivatives(profile, sources, root), np.empty(pixels)
        for pixel in range(pixels):
            left[pixel] = data[pixel] * root[pixel]
        for s in range(count):
            for pixel in range(pixels):
                left[pixel] -= sources[s, FLUX] * design[6 * s, pixel]
            for k in range(1, 6):
                wanted[6 * s + k] = (start[s, k] if k < XX else 0.0) - sources[s, k]
                scale = max(sources[s, FLUX], flux_noise)
                for pixel in range(pixels):
                    design[6 * s + k, pixel] *= scale
            wanted[6 * s] = -sources[s, FLUX]
        step, cost, normal, covariance, amounts = solve(design, left, precision, wanted, blobs, gram)
        is_small, change = True, abs(cost - last)
        for i in range(len(step)):
            is_small &= step[i] ** 2 < 0.25 * covariance[i, i]
        last = cost
        if not _advance(sources, step, width):
            cost = np.nan
            break
        if is_small or change < 0.5 + 0.005 * cost or (iteration > 1 and cost - 2 * change > to_beat):
            break
    hosts, figures = _hosts(design, amounts, blobs, root), np.empty((3, count))
    moments, errors = np.empty((count, 3)), np.empty((count, 3))
    for s in range(count):
        figures[0, s] = np.sqrt(abs(covariance[6 * s, 6 * s]))
        figures[1, s] = figures[0, s] / np.sqrt(abs(invert(normal, 6 * s, 6)[0, 0]))
        figures[2, s] = hosts[6 * s] / max(sources[s, FLUX], flux_noise)
        _shape(
            sources[s], invert(covariance, 6 * s + XX, 3), precision[6 * s + XX], width, moments[s], errors[s]
        )
    return Blend(sources, loose, cost, left, figures[0], figures[1], moments, errors, figures[2])


@inner
def _whitened(blobs: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return rows times ``root``, each of unit length."""
    result = np.empty(blobs.shape)
    for i in range(len(blobs)):
        square = 1e-60
        for j in range(len(root)):
            square += (blobs[i, j] * root[j]) ** 2
        scale = 1 / np.sqrt(square)
        for j in range(len(root)):
            result[i, j] = blobs[i, j] * root[j] * scale
    return result


@inner
def _advance(sources: np.ndarray, step: np.ndarray, width: float) -> bool:
    """Take a step in place, and return whether it was finite."""
    excess, total, least, most = 1.0, 0.0, _LEAST_MOMENT * width**2, _MOST_MOMENT * width**2
    for i in range(len(step)):
        total += step[i]
        if i % 6 != FLUX:
            excess = max(
                excess, abs(step[i]) / (_LONGEST_SHIFT * width if i % 6 < XX else _LONGEST_GROWTH * width**2)
            )
    for s in range(len(sources)):
        # The step is shortened as a whole: in a blend its parts only make sense together.
        for k in range(6):
            sources[s, k] += step[6 * s + k] / excess
        for k in (XX, YY):
            sources[s, k] = min(max(sources[s, k], least), most)
        bound = np.sqrt((sources[s, XX] - least) * (sources[s, YY] - least))
        sources[s, XY] = min(max(sources[s, XY], -bound), bound)
    return bool(np.isfinite(total))


@inner
def _hosts(design: np.ndarray, amounts: np.ndarray, blobs: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return the amount of each row of the design that the background has above its lower quartile."""
    has_background = False
    for amount in amounts:
        has_background |= amount > 0
    if not has_background:
        return np.zeros(len(design))
    rise, levels, count = np.zeros(len(root)), np.empty(len(root)), 0
    add_rows(rise, amounts, blobs, 1.0)
    for pixel in range(len(root)):
        if root[pixel] > 0:
            levels[count], count = rise[pixel] / root[pixel], count + 1
    quartile = _ranked(levels, count, (count - 1) // 4)
    for pixel in range(len(root)):
        rise[pixel] -= quartile * root[pixel]
    result = times(design, rise)
    for row in range(0, len(design), 6):
        square = 1e-300
        for pixel in range(len(root)):
            square += design[row, pixel] ** 2
        result[row] /= square
    return result


@inner
def _ranked(values: np.ndarray, count: int, rank: int) -> float:
    """Return the value of a rank among the first ``count``. Numba's own sort takes seconds to compile."""
    low, high = -np.inf, np.inf
    for i in range(count):
        # Each value that is tried halves those that can still have the rank, on average.
        if low < values[i] < high:
            below = not_above = 0
            for j in range(count):
                below += values[j] < values[i]
                not_above += values[j] <= values[i]
            if below <= rank < not_above:
                return values[i]
            low, high = (values[i], high) if not_above <= rank else (low, values[i])
    return np.nan


@inner
def _shape(
    source: np.ndarray,
    posterior: np.ndarray,
    prior: float,
    width: float,
    moments: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Fill in a source's size, stretch and xy, and their errors, with the prior taken back out."""
    pull = times(posterior, source[XX:])
    for k in range(3):
        posterior[k, k] -= 0.99999 * prior
    spread = invert(posterior, 0, 3)
    fitted = times(spread, pull)
    xx, xy, yy = fitted[0], fitted[1], fitted[2]
    for k in range(2):
        sign = 1 - 2 * k
        moments[k] = (xx + sign * yy) / 2 / width**2
        errors[k] = np.sqrt(abs(spread[0, 0] + spread[2, 2] + 2 * sign * spread[0, 2])) / 2 / width**2
    moments[2], errors[2] = xy / width**2, np.sqrt(abs(spread[1, 1])) / width**2
