"""From a variance plane to weights that neither bias fluxes nor trust a frame too much."""

import numpy as np

_BLOCK = 64
_STRIDE = 4
_SKY_BAND = 1.3
_UNDERSTATED = 4.0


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
        usable = weight > 0
        usable &= np.isfinite(pixels * weight * pixels)
    if good is not None:
        usable &= good
    unusable = np.flatnonzero(~usable)
    pixels.ravel()[unusable] = weight.ravel()[unusable] = 0
    return pixels, weight


def condition(image: np.ndarray, weight: np.ndarray) -> float:
    """Make the weights safe to fit with, in place, and return the factor applied to the variance."""
    _steady(weight)
    return _rescale_understated(image, weight)


def typical_weight(weight: np.ndarray) -> float:
    """Return the median of the positive weights, or zero if there are none."""
    for stride in (max(1, min(weight.shape) // 48), 1):
        sample = weight[::stride, ::stride]
        if (sample > 0).any():
            return float(np.median(sample[sample > 0]))
    return 0.0


def _steady(weight: np.ndarray) -> None:
    """Replace, in place, the weights of sky-dominated pixels by their local median.

    A variance plane made from a pixel's own counts gives low pixels more weight, which biases every
    pixel by minus one electron: as much as a faint source holds.
    """
    columns = np.arange(weight.shape[1]) // _BLOCK
    for first in range(0, len(weight), _BLOCK):
        strip = weight[first : first + _BLOCK]
        sample = strip[::_STRIDE, ::_STRIDE]
        blocks = np.zeros((len(sample), (columns[-1] + 1) * _BLOCK // _STRIDE), np.float32)
        blocks[:, : sample.shape[1]] = sample
        blocks = np.sort(blocks.T.reshape(columns[-1] + 1, -1), axis=1)
        middle = blocks.shape[1] - 1 - np.count_nonzero(blocks, axis=1) // 2
        level = blocks[np.arange(len(blocks)), middle][columns]
        np.copyto(strip, level, where=(strip > level / _SKY_BAND) & (strip < level * _SKY_BAND))


def _rescale_understated(image: np.ndarray, weight: np.ndarray) -> float:
    """Lower the weights, in place, if the pixels scatter far more than they claim.

    Returns the factor applied to the variance: 1 for a plane that is about right or too large.
    """
    stride = max(1, min(image.shape) // 64)
    rows, columns = (np.arange(1, side - 1, stride)[:, None] + np.arange(-1, 2) for side in image.shape)
    around = rows[:, None, :, None], columns[None, :, None, :]
    least = weight[around].min(axis=(2, 3), initial=np.inf)
    if np.count_nonzero(least) < 100:
        return 1.0
    # A second difference along both axes is blind to anything as smooth as a PSF.
    curvature = image[around].astype(float) @ [1, -2, 1] @ [1, -2, 1] / 6
    excess = float(np.median((curvature**2 * least)[least > 0])) / 0.4549
    if excess < _UNDERSTATED:
        return 1.0
    weight /= excess
    return excess
