"""From a variance plane to weights that neither bias fluxes nor trust a frame too much."""

import numpy as np

from ..native import native
from ..operators.medians import median_of
from .scatter import measure_scatter
from .significance import DETECTED, LIKELY

_BLOCK = 64
_STRIDE = 4
_SKY_BAND = 1.3
_MISSTATED = 1.5
"""Single pixels show the noise of their sums no better than this. Calibration measures it more closely."""

_ROUNDING = 1e-7
"""A smaller share of the stated variance is the rounding error of a noiseless image."""


def inverse_variance(
    image: np.ndarray,
    variance: np.ndarray,
    good: np.ndarray | None,
    unit: float = 1.0,
    out: tuple[np.ndarray, np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the image and its weights as float32 in ``unit``, both zero where a pixel cannot be used."""
    pixels, weight = out or np.empty((2, *image.shape), np.float32)
    with np.errstate(all="ignore"):
        np.multiply(image, 1 / unit, out=pixels, dtype=np.result_type(image, np.float32))
        np.divide(unit**2, variance, out=weight, dtype=np.result_type(variance, np.float32))
    _clear_unusable(
        pixels, weight, np.ones(image.shape, bool) if good is None else np.ascontiguousarray(good, bool)
    )
    return pixels, weight


@native
def _clear_unusable(pixels: np.ndarray, weight: np.ndarray, good: np.ndarray) -> None:
    zero, largest = np.float32(0), np.finfo(np.float32).max
    for y in range(len(pixels)):
        values, weights, flags = pixels[y], weight[y], good[y]
        for x in range(len(values)):
            # In single precision, whether this overflows would depend on the compiler's order of factors.
            chi2 = np.float64(values[x]) * values[x] * weights[x]
            usable = flags[x] & (weights[x] > zero) & (chi2 <= largest)
            values[x], weights[x] = values[x] if usable else zero, weights[x] if usable else zero


def condition(image: np.ndarray, weight: np.ndarray, scale: float | None = None) -> float:
    """Make the weights safe to fit with, in place. Return the variance's ``scale``, measured if not given."""
    _steady(weight)
    if (scale := scale or _misstatement(image, weight)) != 1:
        weight /= scale
    return scale


def typical_weight(weight: np.ndarray) -> float:
    """Return the median of the positive weights, or zero if there are none."""
    for stride in (max(1, min(weight.shape) // 48), 1):
        sample = weight[::stride, ::stride].ravel()
        if (sample := sample[sample > 0]).size:
            return median_of(sample)
    return 0.0


def _steady(weight: np.ndarray) -> None:
    """Replace, in place, the weights of sky-dominated pixels by their local median.

    On a source, a pixel takes the mean variance of its four neighbours. So does every pixel of a dark sky,
    whose few counts scatter too widely to be told from a source.

    A variance plane made from a pixel's own counts gives low pixels more weight, which biases every
    pixel by minus one electron: as much as a faint source holds.
    """
    band = float(np.exp(DETECTED * _roughness(weight)))
    if is_dark := band > _SKY_BAND:
        _smooth(weight, weight > 0, band)
    columns = np.arange(weight.shape[1]) // _BLOCK
    on_sources = np.zeros(weight.shape, bool)
    for first in range(0, len(weight), _BLOCK):
        strip = weight[first : first + _BLOCK]
        sample = strip[::_STRIDE, ::_STRIDE]
        blocks = np.zeros((len(sample), (columns[-1] + 1) * _BLOCK // _STRIDE), np.float32)
        blocks[:, : sample.shape[1]] = sample
        blocks = np.sort(blocks.T.reshape(columns[-1] + 1, -1), axis=1)
        middle = blocks.shape[1] - 1 - np.count_nonzero(blocks, axis=1) // 2
        _level_sky(strip, blocks[np.arange(len(blocks)), middle][columns], on_sources[first : first + _BLOCK])
    if not is_dark:
        _smooth(weight, on_sources, _SKY_BAND)


def _roughness(weight: np.ndarray) -> float:
    """Return the scatter of the weights' logarithm from pixel to pixel, as a second difference shows it."""
    rows = weight[:: max(1, len(weight) // 16)]
    with np.errstate(all="ignore"):
        bends = np.abs(np.diff(np.log(rows), 2))
    bends = bends[np.isfinite(bends)]
    return median_of(bends) / (0.6745 * np.sqrt(6)) if bends.size else 0.0


def _smooth(weight: np.ndarray, flagged: np.ndarray, band: float) -> None:
    with np.errstate(divide="ignore", over="ignore"):
        _take_neighbours(weight, flagged, np.float32(min(band, 1e3)))


@native
def _take_neighbours(weight: np.ndarray, flagged: np.ndarray, band: np.float32) -> None:
    """Give flagged pixels the mean variance that their four neighbours had, if it is within a factor."""
    below, here = weight[0].copy(), weight[0].copy()
    one = np.float32(1)
    for y in range(1, len(weight) - 1):
        below, here = here, below
        line, above, flags = weight[y], weight[y + 1], flagged[y]
        for x in range(len(line)):
            here[x] = line[x]
        for x in range(1, len(line) - 1):
            if flags[x]:
                around = np.float32(4) / (
                    one / below[x] + one / above[x] + one / here[x - 1] + one / here[x + 1]
                )
                if here[x] / band < around < here[x] * band:
                    line[x] = around


@native
def _level_sky(weight: np.ndarray, level: np.ndarray, on_sources: np.ndarray) -> None:
    """Give the weights that are near their column's level that level, and flag those well below it."""
    low, high = level / np.float32(_SKY_BAND), level * np.float32(_SKY_BAND)
    for y in range(len(weight)):
        line, flags = weight[y], on_sources[y]
        for x in range(len(line)):
            flags[x] = (line[x] > 0) & (line[x] <= low[x])
            line[x] = level[x] if (line[x] > low[x]) & (line[x] < high[x]) else line[x]


def _misstatement(image: np.ndarray, weight: np.ndarray) -> float:
    """Return how many times more the pixels scatter than they claim; 1 for a plane that is about right."""
    scatter = measure_scatter(image, weight)
    if scatter is None or not scatter.is_noise:
        return 1.0
    limit = _MISSTATED * (1 + LIKELY * np.sqrt(2 / scatter.samples))
    least, most = scatter.bounds
    if not (least > limit or _ROUNDING < most < 1 / limit):
        return 1.0
    return scatter.summed
