"""PSF stamps: putting them in one form, mending them and moving them.

A stamp is centred on its geometric centre, which lies between pixels along an even side.
"""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from ...errors import InputError
from ...limits import check_psf_shape

DAMPING = 1e-3
"""Keeps refinement from amplifying the noise of a real PSF model more than 16 times."""

_WING_SLOPES = 3.0, 4.5, 6.0
"""Powers of the radius. Real wings fall as about the first, a stamp that steepens past the second may be
tapered, and one that ends steeper than the third has no wings. Tuned on HSC's and DECam's stamps."""

_WING_LIMITS = 0.005, 60
"""Wings are continued until this share of the light is left beyond them, but for at most so many pixels."""

_CORE_SIGMA = 0.6
"""The narrowest Gaussian that a pixel grid can place anywhere without widening it."""


def split_width(sigma: float) -> tuple[float, float]:
    """Share the latent's PSF between the kernels and a final smoothing.

    Refining the kernels by all of it lets the latent hold noise finer than its own PSF. Refining by
    none leaves a star between pixels too wide.
    """
    if sigma < 1.5 * _CORE_SIGMA:
        return sigma, 0.0
    return _CORE_SIGMA, float(np.sqrt(sigma**2 - _CORE_SIGMA**2))


def normalize(stamp: np.ndarray) -> np.ndarray:
    """Return a stamp with odd sides and unit sum."""
    check_psf_shape(np.shape(stamp))
    stamp = np.array(stamp, dtype=float)
    if not np.isfinite(stamp).all():
        raise InputError("The PSF has pixels that are not finite.")
    if stamp.sum() <= 1e-3 * np.abs(stamp).sum():
        raise InputError("The PSF does not have a positive sum.")
    for axis, side in enumerate(stamp.shape):
        if side % 2 == 0:
            offset = np.arange(side + 1)[:, None] - 0.5 - np.arange(side)
            halfway = np.sinc(offset) * np.sinc(offset / 7) * (np.abs(offset) < 7)
            stamp = halfway @ stamp if axis == 0 else stamp @ halfway.T
    return stamp / stamp.sum()


def peak_offset(stamp: np.ndarray) -> tuple[float, float]:
    """Return the x and y from a stamp's geometric centre to the centroid of its core."""
    core = np.square(np.maximum(stamp - 0.2 * stamp.max(), 0))
    y, x = (
        core.sum(axis=1 - axis) @ np.arange(side) / core.sum() - (side - 1) / 2
        for axis, side in enumerate(stamp.shape)
    )
    return float(x), float(y)


def on_peak_pixel(stamp: np.ndarray) -> np.ndarray:
    """Pad a stamp to odd sides if it has even ones and peaks on a middle pixel, as FFTs make them."""
    if stamp.ndim != 2 or not (stamp.size and np.isfinite(stamp).all() and stamp.max() > 0):
        return stamp
    offsets = np.array(peak_offset(stamp))[::-1]
    if (np.mod(stamp.shape, 2) == 0).all() and (np.abs(np.abs(offsets) - 0.5) < 0.2).all():
        return np.pad(stamp, [(0, 1) if offset > 0 else (1, 0) for offset in offsets])
    return stamp


def psf_width(psf: np.ndarray) -> float:
    """Return the sigma of the Gaussian that has a PSF's noise-equivalent area."""
    return float((4 * np.pi * np.square(psf).sum()) ** -0.5)


def without_noise(stamp: np.ndarray, negligible: float) -> np.ndarray:
    """Smooth a stamp wherever its finest structure is no more than its noise: a local Wiener filter.

    A model that was measured from few stars would print that noise around every bright one. A stamp whose
    noise is below the ``negligible`` share of its peak is returned as it is.
    """
    fine, inside = stamp, stamp != 0
    is_wing = inside & (np.abs(stamp) < np.sqrt(negligible) * stamp.max())
    # One in nine pixels of noise is a peak, and none of a smooth wing, however steep.
    if np.count_nonzero(is_wing & (stamp == scipy.ndimage.maximum_filter(stamp, 3))) <= is_wing.sum() / 100:
        return stamp
    # Twice, so that the wings' curvature does not count.
    for _ in range(2):
        fine = fine - scipy.ndimage.gaussian_filter(fine, 1)
    power = scipy.ndimage.gaussian_filter(fine**2, 1)
    if (noise := np.median(power[is_wing])) < (negligible * stamp.max()) ** 2:
        return stamp
    # Structure must reach twice the noise's amplitude to be kept at all.
    return stamp - inside * fine * np.minimum(4 * noise / (power + 1e-300), 1)


def extend_wings(stamp: np.ndarray) -> np.ndarray:
    """Continue a stamp's power-law wings outward, from its edge or from where it is tapered.

    Light that the PSF lacks can only go into the latent, as a ring around each bright star. A stamp that
    shows no such wings is returned as it is.
    """
    (usual, tapered, steepest), (missing, farthest) = _WING_SLOPES, _WING_LIMITS
    edge = min(stamp.shape) // 2
    if not 7 <= edge < farthest:
        return stamp
    ring = np.rint(_radii(edge)).astype(int).ravel()
    counts, values = np.bincount(ring), resized(stamp, edge).ravel()
    means, squares = (np.bincount(ring, part)[:edge] / counts[:edge] for part in (values, values**2))
    is_measured = means > 3 * np.sqrt(np.maximum(squares - means**2, 0) / counts[:edge])
    radii = np.arange(3, edge)
    with np.errstate(all="ignore"):
        slopes = np.log(means[radii - 2] / means[radii]) / np.log(radii / (radii - 2))
    slopes[~(is_measured[radii] & is_measured[radii - 2])] = np.inf
    start, power = edge - 1, max(slopes[-1], usual)
    if len(wing := radii[(slopes < tapered) & (radii > 4 * psf_width(stamp))]) and (
        means[-1] < means[wing[-1]] * (wing[-1] / edge) ** steepest
    ):
        start, power = wing[-1] - 1, usual
    if power > steepest:
        return stamp
    beyond = 2 * np.pi * means[start] * start**2 / (power - 2)
    reach = int(np.clip(start * (beyond / missing) ** (1 / (power - 2)), min(2 * edge, edge + 12), farthest))
    radius, wide = _radii(reach), resized(stamp, reach)
    wings = means[start] * (np.maximum(radius, 1) / start) ** -power
    wings *= np.clip(2 * (reach + 1 - radius) / max(reach - edge, 1), 0, 1)
    lacking = np.maximum(wings - np.interp(radius, range(edge), means), 0) * (radius > start)
    return np.where(radius > edge - 1, wings, wide + lacking)


@functools.lru_cache(8)
def _radii(reach: int) -> np.ndarray:
    return np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1])


def resized(stamps: np.ndarray, reach: int) -> np.ndarray:
    """Crop or pad odd-sided stamps, on the last two axes, to ``reach`` pixels around their centre."""
    result = np.zeros((*stamps.shape[:-2], 2 * reach + 1, 2 * reach + 1), stamps.dtype)
    kept = [min(side // 2, reach) for side in stamps.shape[-2:]]
    rows, columns = (
        slice(side // 2 - n, side // 2 + n + 1) for side, n in zip(stamps.shape[-2:], kept, strict=True)
    )
    height, width = (slice(reach - n, reach + n + 1) for n in kept)
    result[..., height, width] = stamps[..., rows, columns]
    return result


def pad_to_square(stamps: Sequence[np.ndarray]) -> np.ndarray:
    """Stack odd-sided stamps of any shapes."""
    reach = max(max(stamp.shape) for stamp in stamps) // 2
    return np.stack([resized(stamp, reach) for stamp in stamps])


def gaussian(sigma: float) -> np.ndarray:
    """Return a unit-sum Gaussian sampled at pixel centres; a single pixel for a width of zero."""
    if sigma == 0:
        return np.ones((1, 1))
    reach = int(np.ceil(5 * sigma))
    profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return np.outer(profile, profile) / profile.sum() ** 2


def shifted(stamps: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Move square stamps by rows of dx and dy. The stamps grow to make room."""
    side, more = stamps.shape[-1], int(np.ceil(np.abs(shifts).max()))
    period, lags = side + 12, np.arange(1 - side - more, side + more) - shifts[..., None]
    # The periodic sinc: a shift by phases, on a grid with room around the stamp.
    lags = (lags + period / 2) % period - period / 2
    taps = (np.sinc(lags) / np.sinc(lags / period))[
        ..., np.arange(side + 2 * more)[:, None] - np.arange(side) + side - 1
    ]
    along_x, along_y = np.moveaxis(taps.astype(np.float32), -3, 0)
    moved = along_y @ stamps.astype(np.float32) @ along_x.swapaxes(-1, -2)
    # The sinc's far lobes are cut off, and their light is put back.
    lost, whole = (part.sum((-2, -1), np.float32, keepdims=True) for part in (stamps, np.abs(moved)))
    return moved + np.abs(moved) * (lost - moved.sum((-2, -1), keepdims=True)) / (whole + np.float32(1e-30))


def slope(image: np.ndarray, axis: int) -> np.ndarray:
    """Differentiate to fourth order; zero within two pixels of the ends."""
    result = np.zeros_like(image)
    values, inner = image.swapaxes(0, axis), result.swapaxes(0, axis)[2:-2]
    if len(inner):
        inner[:] = (8 * (values[3:-1] - values[1:-3]) - (values[4:] - values[:-4])) / 12
    return result
