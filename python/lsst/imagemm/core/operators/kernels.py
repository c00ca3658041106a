"""PSF stamps: putting them in one form, and refining them for the latent grid.

A stamp is centred on its geometric centre, which lies between pixels along an even side.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from ...errors import InputError
from ...limits import check_psf_shape
from ...options import SolverOptions

DAMPING = 1e-3
"""Keeps refinement from amplifying the noise of a real PSF model more than 16 times."""

_WING_REACH = 24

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


def extend_wings(stamp: np.ndarray) -> np.ndarray:
    """Continue a stamp's power-law wings outward, and fade them to zero.

    Light beyond a stamp can only go into the latent, as a square halo around each bright star. The
    stamp itself is unchanged, so a star's flux stays the one it was calibrated to. A stamp whose edge
    shows no such wings is returned as it is.
    """
    edge = min(stamp.shape) // 2
    reach = min(2 * edge, _WING_REACH)
    if edge < 7 or reach <= max(stamp.shape) // 2:
        return stamp
    wide = np.pad(stamp, [(reach - side // 2,) * 2 for side in stamp.shape])
    radius = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1])
    inner, outer = (wide[np.abs(radius - ring) < 1] for ring in (edge - 4, edge - 2))
    if min(inner.mean(), outer.mean() - 3 * outer.std() / np.sqrt(outer.size)) <= 0:
        return stamp
    slope = np.log(inner.mean() / outer.mean()) / np.log((edge - 2) / (edge - 4))
    if slope > 6:
        return stamp
    wings = outer.mean() * (np.maximum(radius, 1) / (edge - 2)) ** -max(slope, 3)
    wings *= np.clip(2 * (reach + 1 - radius) / (reach - edge), 0, 1)
    return np.where((radius > edge - 1) & (wide == 0) | (radius > edge), wings, wide)


def stack_stamps(stamps: Sequence[np.ndarray], options: SolverOptions) -> np.ndarray:
    """Stack normalised stamps, with their wings if asked for, padded to one square."""
    if options.distrusts_data and options.extend_psfs:
        stamps = [extend_wings(stamp) for stamp in stamps]
    return pad_to_square(stamps)


def pad_to_square(stamps: Sequence[np.ndarray]) -> np.ndarray:
    """Stack odd-sided stamps of any shapes."""
    side = max(max(stamp.shape) for stamp in stamps)
    return np.stack([np.pad(stamp, [((side - n) // 2,) * 2 for n in stamp.shape]) for stamp in stamps])


def gaussian(sigma: float) -> np.ndarray:
    """Return a unit-sum Gaussian sampled at pixel centres; a single pixel for a width of zero."""
    if sigma == 0:
        return np.ones((1, 1))
    reach = int(np.ceil(5 * sigma))
    profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return np.outer(profile, profile) / profile.sum() ** 2


def refine(psfs: np.ndarray, factor: int, sigma: float, shifts: np.ndarray | None = None) -> np.ndarray:
    """Find the kernels h on the latent grid with f = D(h * g), the paper's variational problem.

    It is solved in closed form, for a star at every sub-pixel position at once, with a penalty on the
    frequencies that D and g remove. The kernels have odd sides, so no factor shifts the image.

    Parameters
    ----------
    psfs
        Square, odd-sided stamps f, one for each frame.
    factor
        Latent pixels per stamp pixel.
    sigma
        Width of g in latent pixels.
    shifts
        (dx, dy) for each frame, in stamp pixels, by which to move its PSF.
    """
    if shifts is None:
        shifts = np.zeros((len(psfs), 2))
    if factor == 1 and sigma == 0 and not shifts.any():
        return psfs
    side = psfs.shape[-1]
    if factor == 1 and sigma == 0:
        return shifted(psfs, shifts)
    period = side + 12
    frequency = scipy.fft.fftfreq(period)
    reach = factor * (side // 2) + factor // 2 + factor * int(np.ceil(np.abs(shifts).max()))
    analyse = np.exp(-2j * np.pi * np.outer(frequency, np.arange(side) - side // 2))
    synthesise = np.exp(2j * np.pi * np.outer(np.arange(-reach, reach + 1) / factor, frequency))
    pooling = np.sinc(frequency) / np.sinc(frequency / factor)
    along_axis = pooling * np.exp(-2 * (np.pi * sigma * frequency / factor) ** 2)
    transfer = np.outer(along_axis, along_axis)
    inverse = transfer / (transfer**2 + DAMPING * (1 - transfer) ** 2)
    along_x, along_y = np.moveaxis(np.exp(-2j * np.pi * shifts[..., None] * frequency), 1, 0)
    # A real stamp's spectrum is known from its half.
    half = slice(period // 2 + 1)
    inverse = inverse[:, half] * np.where(frequency[half] > 0, 2, 1)
    spectra = (analyse @ (psfs @ analyse[half].T)) * inverse * along_y[:, :, None] * along_x[:, None, half]
    kernels = (synthesise @ spectra @ synthesise[:, half].T).real
    return (kernels * (psfs.sum(axis=(1, 2)) / kernels.sum(axis=(1, 2)))[:, None, None]).astype(np.float32)


def shifted(psfs: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Move square stamps by rows of dx and dy, keeping their sums. The stamps grow to make room."""
    side, more = psfs.shape[-1], int(np.ceil(np.abs(shifts).max()))
    period, lags = side + 12, np.arange(1 - side - more, side + more) - shifts[..., None]
    # The periodic sinc: a shift by phases, on a grid with room around the stamp.
    lags = (lags + period / 2) % period - period / 2
    taps = (np.sinc(lags) / np.sinc(lags / period)).astype(np.float32)
    along_x, along_y = np.moveaxis(
        taps[..., np.arange(side + 2 * more)[:, None] - np.arange(side) + side - 1], 1, 0
    )
    moved = along_y @ psfs.astype(np.float32) @ along_x.swapaxes(1, 2)
    return moved * (psfs.sum(axis=(1, 2)) / moved.sum(axis=(1, 2))).astype(np.float32)[:, None, None]


def slope(image: np.ndarray, axis: int) -> np.ndarray:
    """Differentiate to fourth order; zero within two pixels of the ends."""
    result = np.zeros_like(image)
    values, inner = image.swapaxes(0, axis), result.swapaxes(0, axis)[2:-2]
    if len(inner):
        inner[:] = (8 * (values[3:-1] - values[1:-3]) - (values[4:] - values[:-4])) / 12
    return result
