"""A frame's variance: estimated where it has none, and checked where it has."""

import numpy as np

from ..core.model.correlation import lag_sums, plain_noise, reach_of_noise, summed_variance
from ..core.model.scatter import measure_scatter
from ..core.operators.filters import largest_nearby, smoothed
from ..errors import InputError
from .sky import block_means, estimate_sky

_MEASURED_SIDE = 512
_USUAL_WIDTH = 2
"""Of a PSF, in pixels. The frame's own is not known yet."""

_PLAUSIBLE = 2.5
"""A stated variance within this factor of the pixels' is taken to be one."""


def estimate_noise(image: np.ndarray, bad: np.ndarray) -> float:
    """Return the sky's noise; if the frame was resampled, the white noise that sums alike."""
    scatter = measure_scatter(image, ~bad)
    if scatter is None or not scatter.summed > 0:
        raise InputError("It has no variance, and no noise from which to estimate one.")
    if scatter.correlation and (variance := _from_blank_sky(image, bad, scatter.pixel)):
        return float(np.sqrt(variance))
    if scatter.correlation:
        blocks = block_means(image, bad, 4)
        if (coarse := measure_scatter(blocks, np.isfinite(blocks))) and coarse.is_noise:
            # Blocks show how the noise sums, but also see faint stars and share some of it.
            return float(
                np.sqrt(
                    np.clip(
                        16 * coarse.finest * (1 + 0.5 * scatter.correlation),
                        0.8 * scatter.pixel,
                        scatter.most,
                    )
                )
            )
    return float(np.sqrt(scatter.summed))


def _from_blank_sky(image: np.ndarray, bad: np.ndarray, pixel_variance: float) -> float:
    """Return the variance that the correlations in the frame's middle show; zero if no sky is blank there."""
    middle = tuple(
        slice(max(side - _MEASURED_SIDE, 0) // 2, (side + _MEASURED_SIDE) // 2) for side in bad.shape
    )
    is_good = ~bad[middle]
    if not is_good.any():
        return 0.0
    left = image[middle] - estimate_sky(image[middle], ~is_good, float(np.sqrt(pixel_variance)))
    left = np.where(is_good, left - np.median(left[is_good]), 0)
    light = smoothed(left, _USUAL_WIDTH)
    dark, reach = reach_of_noise(light[is_good])
    is_blank = is_good & (largest_nearby(light, 2 * _USUAL_WIDTH) < dark + reach)
    products, pairs = map(lag_sums, plain_noise(left, is_blank))
    if not products[0] > 0:
        return 0.0
    variance, error = summed_variance(products, pairs, _USUAL_WIDTH)
    return variance if np.isfinite(error) else 0.0


def plausible_gain(gain: float | None, sigma: float) -> float | None:
    """Return a header's gain, unless the frame was rescaled since: the noise would be under an electron."""
    return gain if gain is not None and gain * sigma > 0.5 else None


def as_variance(plane: np.ndarray, role: str, image: np.ndarray, bad: np.ndarray) -> tuple[np.ndarray, str]:
    """Turn a "variance", "weight" or "error" plane into a variance, by the reading that fits the pixels.

    Returns it with a remark, which is empty if the plane is what it was said to be.
    """
    powers, usable = {"variance": 1, "error": 2, "weight": -1}, ~bad & np.isfinite(plane) & (plane > 0)
    scatter, remark, factor = measure_scatter(image, usable), "", 1.0
    if scatter is not None and scatter.is_noise:
        step = max(1, min(plane.shape) // 200)
        typical = float(
            np.median(
                plane[::step, ::step][usable[::step, ::step]]
                if step > 1 and usable[::step, ::step].any()
                else plane[usable]
            )
        )

        def misfit(name: str) -> float:
            stated = powers[name] * np.log(typical)
            return max(np.log(scatter.finest) - stated, stated - np.log(scatter.most), 0)

        if misfit(role) > np.log(_PLAUSIBLE):
            best = min(powers, key=misfit)
            if misfit(best) < np.log(1.3):
                role, remark = (
                    best,
                    f"its {role} plane fits the pixels' scatter only as {_NOUNS[best]}, and is read so",
                )
            else:
                factor = scatter.summed / typical ** powers[role]
                remark = f"its {role} plane is far from the pixels' scatter; variance scaled by {factor:.3g}"
    with np.errstate(all="ignore"):
        variance = plane.astype(np.result_type(plane, np.float32), copy=False) ** powers[role]
        variance *= factor
    variance[~(plane > 0)] = np.nan
    return variance, remark


_NOUNS = {"variance": "a variance", "error": "a standard deviation", "weight": "an inverse variance"}
