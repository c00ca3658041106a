"""What a plain frame does not bring with it: its sky, its noise and its PSF."""

import numpy as np
import scipy.ndimage
import sep
from astropy.stats import mad_std

from ..errors import InputError

_SKY_BOX = 128
_NOISE_BIN = 4
_MIN_STAR_SIGNAL = 25.0
_MAX_STARS = 60


def _sources(image: np.ndarray, bad: np.ndarray, noise: float) -> np.ndarray:
    """Return where a sky-subtracted image has sources, generously."""
    smooth = scipy.ndimage.uniform_filter(np.where(bad, 0, image), 5)
    return scipy.ndimage.maximum_filter(smooth > noise, 9)


def estimate_sky(image: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """Return a smooth sky, measured away from sources. The image is native float32."""
    first = sep.Background(image, mask=bad, bw=_SKY_BOX, bh=_SKY_BOX)
    hidden = bad | _sources(image - first.back(), bad, first.globalrms)
    if hidden.mean() > 0.9:
        return first.back()
    return sep.Background(image, mask=hidden, bw=_SKY_BOX, bh=_SKY_BOX).back()


def estimate_noise(image: np.ndarray, bad: np.ndarray) -> float:
    """Return a sky-subtracted frame's noise; if it was resampled, the white noise that sums alike."""
    noise = float(mad_std(image[~bad]))
    if not noise > 0:
        raise InputError("It has no variance, and no noise from which to estimate one.")
    sky = np.where(bad | _sources(image, bad, noise), np.nan, image)
    rows, columns = (side // _NOISE_BIN for side in image.shape)
    blocks = sky[: rows * _NOISE_BIN, : columns * _NOISE_BIN].reshape(rows, _NOISE_BIN, columns, _NOISE_BIN)
    steps = np.diff(blocks.sum(axis=(1, 3)), axis=1)
    steps = steps[np.isfinite(steps)]
    return noise if steps.size < 300 else max(noise, float(mad_std(steps)) / (_NOISE_BIN * np.sqrt(2)))


def measure_psf(image: np.ndarray, variance: np.ndarray, bad: np.ndarray) -> tuple[np.ndarray, int]:
    """Stack a sky-subtracted frame's stars into one stamp; return it with their number."""
    image, noise = np.where(bad, np.float32(0), image), float(np.sqrt(np.median(variance[~bad])))
    sep.set_extract_pixstack(max(sep.get_extract_pixstack(), image.size // 4))
    found, labels = sep.extract(image, 3, err=noise, mask=bad, segmentation_map=True)
    signal = found["flux"] / (noise * np.sqrt(found["npix"]))
    usable = np.flatnonzero((signal > _MIN_STAR_SIGNAL) & (found["a"] < 1.5 * found["b"]))
    radius = sep.flux_radius(image, found["x"][usable], found["y"][usable], 5 * found["a"][usable], 0.5)[0]
    # Cosmic rays are smaller than any star, and galaxies larger than the smallest.
    usable, radius = usable[radius > 0.9], radius[radius > 0.9]
    if not len(usable):
        raise InputError("It has no PSF, and no star bright enough to measure one from; name a psf file.")
    size = np.percentile(radius, 20)
    reach, stamps, fluxes = int(np.clip(np.ceil(5.5 * size), 7, 40)), [], []
    stars = usable[np.abs(radius / size - 1) < 0.15]
    for index in stars[np.argsort(-signal[stars])]:
        x, y, _ = sep.winpos(image, found["x"][index], found["y"][index], size / 1.18)
        stamp = _cut_star(image, bad, labels, index + 1, float(x), float(y), reach, size)
        if stamp is not None:
            fluxes.append(np.nansum(stamp[_radii(reach) < 2 * size]))
            stamps.append(stamp / fluxes[-1])
        if len(stamps) == _MAX_STARS:
            break
    if not stamps:
        raise InputError("It has no PSF, and its stars are all masked or at its edge; name a psf file.")
    return _combine(np.array(stamps), noise / np.array(fluxes), size), len(stamps)


def _radii(reach: int) -> np.ndarray:
    return np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1])


def _cut_star(
    image: np.ndarray,
    bad: np.ndarray,
    labels: np.ndarray,
    label: int,
    x: float,
    y: float,
    reach: int,
    size: float,
) -> np.ndarray | None:
    """Return a centred stamp, NaN where it is bad or a neighbour's; `None` if its core is."""
    row, column, margin = round(y), round(x), reach + 4
    if not (margin <= row < image.shape[0] - margin and margin <= column < image.shape[1] - margin):
        return None
    window = np.s_[row - margin : row + margin + 1, column - margin : column + margin + 1]
    foreign = bad[window] | ~np.isin(labels[window], (0, label))
    foreign = scipy.ndimage.binary_dilation(foreign, iterations=2)[4:-4, 4:-4]
    if foreign[_radii(reach) < 2 * size].any():
        return None
    stamp = scipy.ndimage.shift(image[window].astype(float), (row - y, column - x), order=5)[4:-4, 4:-4]
    return np.where(foreign, np.nan, stamp)


def _combine(stamps: np.ndarray, noise: np.ndarray, size: float) -> np.ndarray:
    """Average stamps without their outliers, and replace the noisy wings by their radial profile."""
    masked, error = np.ma.masked_invalid(stamps), noise[:, None, None]
    typical = np.ma.median(masked, axis=0)
    if len(stamps) > 2:
        masked = np.ma.masked_where(np.abs(masked - typical) > 4 * error + 0.15 * np.abs(typical), masked)
    mean = np.ma.average(masked, axis=0, weights=np.broadcast_to(error**-2, stamps.shape))
    radii = _radii(len(mean) // 2)
    rings = [np.ma.median(mean[np.abs(radii - ring) < 0.75]) for ring in range(len(mean) // 2 + 1)]
    profile = np.interp(radii, np.arange(len(rings)), np.ma.array(rings).filled(0).clip(0), right=0)
    share = np.clip(3.5 - radii / size, 0, 1)
    return share * np.where(np.ma.getmaskarray(mean), profile, mean.data) + (1 - share) * profile
