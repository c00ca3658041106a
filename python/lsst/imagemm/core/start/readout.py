"""What a detector's electronics leave in an image: stripes along its rows or columns, and amplifiers' steps.

Both follow the detector's own axes, so they are taken out before it is resampled. An image that shows neither
clearly is left as it is.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special

from ..model.observations import sky_basis
from ..model.significance import DETECTED, LIKELY, OUTLYING
from ..model.weights import typical_weight
from ..native import native
from ..operators.blocks import BLOCK, block_means, on_blocks
from ..operators.filters import largest_nearby, smallest_nearby
from ..operators.medians import median_where, percentiles

_STRIP = 2 * BLOCK
_FEWEST_STRIPS = 4

_SOURCE = 3.5
"""In sigma, for a block. A tenth of the sky is then lost to the margins of noise peaks."""

_WIDEST_SOURCE = 4
"""In blocks to either side. What is narrower than this along both axes is a source, and no amplifier."""

_NEGLIGIBLE_STRIPE, _NEGLIGIBLE_STEP = 0.08, 0.1
"""In a pixel's noise. These raise the error of an aperture of 200 pixels by 5%, and by 20% beside a step."""

_SKY_SCALE = 64
"""In pixels, the sigma of the Gaussian that parts stripes from the sky."""

_STRIPE_WIDTHS = 1, 4
_STEP_WINDOW, _SHARP_WINDOW = 16, 4
"""The pixels to either side over which a step is sought, and over which it must show too, unlike a slope."""

_MOST_OF = 0.6
"""The share of a step that must show in that narrow window, and in the median strip. A slope gives 0.25."""

_FURTHER_STEP = 3.0
"""In sigma. A false one costs little, since its height is fitted."""

_MOST_STEPS = 15
_REWEIGHTINGS = 4


class _Profiles(NamedTuple):
    """The blank pixels of some strips, summed across each. Both are indexed (strip, place along it)."""

    sums: np.ndarray
    counts: np.ndarray

    @property
    def means(self) -> np.ndarray:
        return self.sums / self.counts.clip(1)

    def flattened(self) -> "_Profiles":
        """Return the profiles less their skies."""
        places = np.linspace(-1, 1, self.sums.shape[1])
        design = np.vander(places, 2)
        normal = np.tensordot(self.counts, design[:, :, None] * design[:, None], 1) + 1e-3 * np.eye(2)
        lines = np.linalg.solve(normal, (self.sums @ design)[..., None])[..., 0] @ design.T
        sums = self.sums - self.counts * lines
        total, count = (_gaussian(part) for part in (sums, self.counts))
        return self._replace(sums=sums - self.counts * total / count.clip(1e-3))


def _gaussian(profiles: np.ndarray) -> np.ndarray:
    """Smooth over `_SKY_SCALE`. Two boxes are near enough to a Gaussian, and cost nothing for their width."""
    for _ in range(2):
        profiles = scipy.ndimage.uniform_filter1d(profiles, 2 * round(1.2 * _SKY_SCALE) + 1, mode="constant")
    return profiles


def remove_readout_pattern(image: np.ndarray, weight: np.ndarray) -> list[str]:
    """Subtract stripes and steps from a float32 image, in place. Return the names of what was found."""
    if min(image.shape) < _FEWEST_STRIPS * _STRIP or not (level := typical_weight(weight)):
        return []
    noise = level**-0.5
    found = []
    blank, profiles = _look(image, weight)
    for axis, name in enumerate(("stripes along its columns", "stripes along its rows")):
        if _has_stripes(profiles[axis], noise):
            image -= np.expand_dims(_stripes(profiles[axis].flattened(), noise), axis).astype(np.float32)
            found.append(name)
            blank, profiles = _look(image, weight)
    if any(_steps(part, noise, DETECTED) for part in profiles):
        # One clear step makes others likely.
        columns, rows = (_steps(part, noise, _FURTHER_STEP) for part in profiles)
        _level_amplifiers(image, weight, blank, rows, columns)
        found.append("steps between its amplifiers")
    return found


def _look(image: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, list[_Profiles]]:
    """Return the blocks without sources, and their profiles along x and along y."""
    means, depth = block_means(image, weight)
    is_seen = depth > 0
    filled = np.where(is_seen, means, means.max()).astype(np.float32)
    # An opening removes sources, and keeps steps and slopes.
    excess = filled - largest_nearby(smallest_nearby(filled, _WIDEST_SOURCE), _WIDEST_SOURCE)
    low, middle = percentiles(excess[is_seen], (16, 50))
    is_source = is_seen & (excess > middle + _SOURCE * (middle - low))
    blank = is_seen & ~largest_nearby(is_source, 1)
    rows, columns = image.shape
    along_x = np.zeros((2, -(-rows // _STRIP), columns), np.float32)
    along_y = np.zeros((2, -(-columns // _STRIP), rows), np.float32)
    usable = np.ascontiguousarray(weight, np.float32)
    level = np.float32(percentiles(means[is_seen], [50])[0])
    _add_strips(image, usable, blank.astype(np.float32).repeat(BLOCK, 1), level, along_x, along_y)
    return blank, [_Profiles(*part) for part in (along_x, along_y)]


@native
def _add_strips(
    image: np.ndarray,
    weight: np.ndarray,
    blank: np.ndarray,
    level: np.float32,
    along_x: np.ndarray,
    along_y: np.ndarray,
) -> None:
    """Sum the blank pixels less a level, and count them. ``blank`` has a row for each row of blocks."""
    rows, columns = image.shape
    values = np.zeros(along_y.shape[1] * _STRIP, np.float32)
    seen = np.zeros_like(values)
    for y in range(rows):
        sums = along_x[0, y // _STRIP]
        counts = along_x[1, y // _STRIP]
        flags = blank[y // BLOCK]
        # Each loop writes one array, and reads without a condition, so that it takes many pixels at a time.
        for x in range(columns):
            seen[x] = flags[x] * np.float32(weight[y, x] > 0)
        for x in range(columns):
            value = image[y, x] - level
            values[x] = value if seen[x] > 0 else np.float32(0)
        for x in range(columns):
            sums[x] += values[x]
        for x in range(columns):
            counts[x] += seen[x]
        for strip in range(along_y.shape[1]):
            total = count = np.float32(0)
            for x in range(_STRIP):
                total += values[np.uint64(strip * _STRIP + x)]
                count += seen[np.uint64(strip * _STRIP + x)]
            along_y[0, strip, y] = total
            along_y[1, strip, y] = count


def _halves(profiles: _Profiles) -> _Profiles:
    """Return the profiles of the image's two halves, less their skies."""
    sums = (
        np.array([half.sum(axis=0) for half in np.split(part, [len(part) // 2])], float) for part in profiles
    )
    return _Profiles(*sums).flattened()


def _has_stripes(profiles: _Profiles, noise: float) -> bool:
    """Return whether both halves of the image show the same fine pattern, as neither noise nor sources do."""
    halves = _halves(profiles)
    for width in _STRIPE_WIDTHS:
        starts = np.arange(0, halves.sums.shape[1], width)
        binned = _Profiles(*(np.add.reduceat(part, starts, axis=1) for part in halves))
        is_known = scipy.ndimage.minimum_filter1d(binned.counts.min(axis=0), 3)[1:-1] > 0
        bends = np.diff(binned.means, 2)[:, is_known] / np.sqrt(6)
        if bends.size:
            # A few bad columns or bleed trails are no pattern.
            limit = 3 * np.median(np.abs(bends))
            first, second = bends.clip(-limit, limit)
            shared = np.mean(first * second)
            chance = np.sqrt(2 * np.mean(first**2) * np.mean(second**2) / len(first))
            # Rows of faint sources look like wide stripes, so those must be higher.
            if shared > max(OUTLYING * chance, width * (_NEGLIGIBLE_STRIPE * noise) ** 2):
                return True
    return False


def _stripes(profiles: _Profiles, noise: float) -> np.ndarray:
    """Return the offset at each place, as a mean over the strips in which a source has little say."""
    means = profiles.means
    middle = median_where(means, profiles.counts > 0, 0)
    limit = LIKELY * noise / np.sqrt(profiles.counts.clip(1))
    excess = ((means - middle).clip(-limit, limit) * profiles.counts).sum(axis=0)
    return middle + excess / profiles.counts.sum(axis=0).clip(1)


def _jumps(halves: _Profiles, window: int, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean after each place less that before it, and the weight of that difference."""
    sums, counts = (np.pad(part, [(0, 0), (window + 1, window)]).cumsum(axis=1) for part in halves)
    side = halves.sums.shape[1]
    totals, numbers = (part[:, window:] - part[:, :-window] for part in (sums, counts))
    means = totals / numbers.clip(1)
    before = np.s_[:, :side]
    after = np.s_[:, window : window + side]
    weight = numbers[before] * numbers[after] / (numbers[before] + numbers[after]).clip(1) / noise**2
    return means[after] - means[before], weight


def _steps(profiles: _Profiles, noise: float, significance: float) -> list[int]:
    """Return the places at which a new amplifier begins, in either half of the image."""
    halves = _halves(profiles)
    jumps, weight = _jumps(halves, _STEP_WINDOW, noise)
    sharp, _ = _jumps(halves, _SHARP_WINDOW, noise)
    chi2 = weight * jumps**2
    # Faint sources and correlated noise make the sky rougher than its variance says.
    roughness = max(np.median(chi2) / scipy.special.ndtri(0.75) ** 2, 1)
    total = chi2.sum(axis=0)
    is_step = total == scipy.ndimage.maximum_filter1d(total, 4 * _STEP_WINDOW + 1)
    is_step &= total > significance**2 * roughness
    is_step &= (weight * jumps * sharp).sum(axis=0) > _MOST_OF * total
    is_step &= total > weight.max(axis=0) * (_NEGLIGIBLE_STEP * noise) ** 2
    found = [x for x in np.flatnonzero(is_step).tolist() if _runs_through(profiles, x, jumps[:, x])]
    places = np.array(found, np.intp)
    return sorted(places[np.argsort(-total[places])[:_MOST_STEPS]].tolist())


def _runs_through(profiles: _Profiles, place: int, jumps: np.ndarray) -> bool:
    """Return whether most strips show the larger of the two halves' jumps, as no row of sources does."""
    half = int(np.abs(jumps).argmax())
    strips = np.split(np.arange(len(profiles.sums)), [len(profiles.sums) // 2])[half]
    near = np.s_[max(place - _STEP_WINDOW, 0) : place + _STEP_WINDOW]
    own, weight = _jumps(_Profiles(*(part[strips, near] for part in profiles)), _STEP_WINDOW, 1.0)
    middle = place - near.start
    return bool(median_where(own[:, middle], weight[:, middle] > 0, 0) / jumps[half] > _MOST_OF)


def _level_amplifiers(
    image: np.ndarray, weight: np.ndarray, blank: np.ndarray, rows: list[int], columns: list[int]
) -> None:
    """Fit a level to each rectangle between some steps, beside a smooth sky, and subtract those levels."""
    means, depth = block_means(image, weight)
    down, across = (
        np.searchsorted(steps, np.arange(side), "right")
        for steps, side in zip((rows, columns), image.shape, strict=True)
    )
    shares = [on_blocks(np.eye(owners[-1] + 1)[owners]) for owners in (down, across)]
    order = 2 + min(max(image.shape) // 512, 4)
    skies = [on_blocks(sky_basis(side, order + 1)) for side in image.shape]
    # So many blocks fix the levels to a hundredth of a pixel's noise.
    y, x = np.argwhere(blank)[:: max(1, np.count_nonzero(blank) // 20_000)].T
    levels = (shares[0][y, :, None] * shares[1][x, None]).reshape(len(y), -1)
    smooth = [skies[0][y, j] * skies[1][x, i] for j in range(order + 1) for i in range(order + 1 - j)]
    design = np.column_stack([levels, *smooth[1:]])
    values = means[y, x] - np.median(means[y, x])
    root = np.sqrt(depth[y, x])
    robust = np.ones(len(y))
    for _ in range(_REWEIGHTINGS):
        terms = np.linalg.lstsq(design * (root * robust)[:, None], values * root * robust, 1e-6)[0]
        scores = np.abs(values - design @ terms) * root
        robust = np.maximum(1 - np.square(scores / (OUTLYING * max(1.5 * np.median(scores), 1))), 0)
    offsets = terms[: levels.shape[1]]
    offsets -= np.mean(levels @ offsets)
    image -= offsets.reshape(down[-1] + 1, -1).astype(np.float32)[np.ix_(down, across)]
