"""The frames' PSFs over one piece of sky, and the error that is left in them."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..operators.filters import smoothed
from ..operators.kernels import extend_wings, pad_to_square, psf_width, resized, without_noise
from ..operators.windows import Windows, add_stamps
from .significance import STEADY, WINDOW

SHARED_ERROR = 0.007
"""The prior on `Psf.error`, which is all that is known without stars. Tuned on HSC's PSFs against HST."""

_SMOOTH_ERROR = 3.0
"""The share by which a galaxy's light is uncertain in each pixel, over `Psf.error`. That error is alike over
some ten pixels, so it counts as the root of so many independent ones. Checked on HSC's galaxies."""

POINT_ERROR = 0.005
"""The prior on how one point differs from the PSF, by its colour and brightness: on each of its moments of
order n, in units of the PSF's width to the n. Surveys' stars scatter by about this much."""

CALIBRATION_RADIUS = 12
"""In pixels: the light within it is what Rubin and HSC call a star's flux."""


def _aperture_light(stamps: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return each stamp's light in the calibration's aperture, or in a wider one if its PSF is that wide."""
    radius = np.hypot(*np.indices(stamps.shape[1:]) - stamps.shape[-1] // 2)
    return (stamps * (radius <= np.fmax(WINDOW * widths, CALIBRATION_RADIUS)[:, None, None])).sum(axis=(1, 2))


def field_terms(places: np.ndarray, count: int = 6) -> np.ndarray:
    """Return the first of 1, u, v, u^2, uv, v^2, u^3 and so on, for rows of u and v from -1 to 1."""
    u, v = np.moveaxis(places, -1, 0)
    powers = ((order - n, n) for order in itertools.count() for n in range(order + 1))
    return np.stack([u**i * v**j for i, j in itertools.islice(powers, count)], axis=-1)


def field_places(positions: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return u and v for rows of x and y in an image."""
    return (2 * positions + 1) / shape[::-1] - 1


@dataclasses.dataclass(frozen=True)
class Psf:
    """A PSF for each frame, as a function of position. Stamps are square, odd-sided and centred."""

    stamps: np.ndarray
    """Indexed (frame, y, x): what one unit of flux makes, as a mean over the frame's data."""

    variation: np.ndarray | None = None
    """Indexed (frame, term, y, x): what a point's brightness, and then each of `field_terms`, adds to the
    core; `None` if nothing does."""

    aperture_corrections: np.ndarray | None = None
    """For each frame, the factor in its pixels that brings a fit of the stamp as given to the flux in the
    calibration's aperture. It is NaN where that aperture is not known on these pixels."""

    error: float = 0.0
    """The error that all frames share, as a fraction of the peak there. Farther out it falls as the root of
    the light, like that of a model which was measured from stars' photons."""

    brightest: float = np.inf
    """The flux of a point whose brightness is 1. No star shows how the PSF goes on widening beyond it."""

    point_error: float = POINT_ERROR
    """How far one point may differ from it, in the units of that constant."""

    @classmethod
    def given(
        cls,
        stamps: Sequence[np.ndarray],
        extend: bool = False,
        variation: np.ndarray | None = None,
        aperture_corrections: np.ndarray | None = None,
    ) -> Self:
        """Take stamps of unit sum, and with ``extend`` take out their noise and continue their wings."""
        psf = cls(pad_to_square(stamps), variation, aperture_corrections, SHARED_ERROR)
        if not extend:
            return psf
        # Noise below this stays within the variance of `error_kernel`.
        mended = [extend_wings(without_noise(stamp, SHARED_ERROR**2)) for stamp in stamps]
        return psf.reshaped(pad_to_square(mended))

    def __len__(self) -> int:
        return len(self.stamps)

    @property
    def widths(self) -> np.ndarray:
        """Each frame's `psf_width`."""
        return np.array([*map(psf_width, self.stamps)])

    def reshaped(self, stamps: np.ndarray) -> Self:
        """Return the PSFs with other stamps, scaled so that a star keeps its calibrated flux."""
        if self.aperture_corrections is None:
            light = _aperture_light(stamps, self.widths) / _aperture_light(self.stamps, self.widths)
        else:
            matched = (self.stamps * resized(stamps, self.stamps.shape[-1] // 2)).sum(axis=(1, 2))
            light = matched / np.square(self.stamps).sum(axis=(1, 2))
        return dataclasses.replace(self, stamps=stamps / light[:, None, None])

    def on_aperture_scale(self) -> Self:
        """Return the PSFs scaled halfway to where their light in the aperture is the aperture correction.

        The two are equal if the correction and the wings are both right. If not, the aperture's is the true
        flux, and the fit's is what the survey's catalogues have.
        """
        if self.aperture_corrections is None:
            return self
        ratios = self.aperture_corrections / _aperture_light(self.stamps, 0 * self.aperture_corrections)
        scales = np.sqrt(np.where(np.abs(ratios - 1) < 3 * STEADY, ratios, 1)).astype(self.stamps.dtype)
        return dataclasses.replace(self, stamps=self.stamps * scales[:, None, None])

    def select(self, frames: np.ndarray) -> Self:
        """Return some frames' PSFs."""
        variation, gains = (
            None if part is None else part[frames] for part in (self.variation, self.aperture_corrections)
        )
        return dataclasses.replace(
            self, stamps=self.stamps[frames], variation=variation, aperture_corrections=gains
        )

    def mean(self, weights: np.ndarray) -> Self:
        """Return the one PSF of a weighted mean of the frames."""
        shares = weights[None] / weights.sum()
        variation = None if self.variation is None else np.tensordot(shares, self.variation, 1)
        stamps = np.tensordot(shares, self.stamps, 1)
        return dataclasses.replace(self, stamps=stamps, variation=variation, aperture_corrections=None)

    def light(self, frame: int, windows: Windows, flux: Any = 1.0, less: Any = 0.0) -> np.ndarray:
        """Draw a point in each window, with a frame's PSF at its own place.

        With ``less``, so much flux through the mean stamp is left out: the latent's convolution has it.
        """
        flux = flux * np.ones(len(windows.positions))
        stacks, amounts = [self.stamps[frame][None]], [flux - less]
        if self.variation is not None:
            terms = field_terms(field_places(windows.positions, windows.shape), self.variation.shape[1] - 1)
            stacks.append(self.variation[frame])
            amounts += flux * (flux / self.brightest).clip(0, 1), flux[:, None] * terms
        return windows.mix(stacks, np.column_stack(amounts))

    def at(self, position: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """Return each frame's stamp for a faint point at an x and y of an image."""
        if self.variation is None:
            return self.stamps
        terms = field_terms(field_places(position, shape), self.variation.shape[1] - 1)
        changes = np.tensordot(terms, self.variation[:, 1:], (0, 1))
        return self.stamps + resized(changes, self.stamps.shape[-1] // 2)

    def error_kernel(self) -> np.ndarray:
        """Return the variance that the error leaves around a point of unit flux, for a PSF from `mean`."""
        (stamp,) = self.stamps
        return self.error**2 * stamp.max() * np.abs(stamp).astype(float)

    def error_variance(self, positions: np.ndarray, fluxes: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
        """Return that variance around some points, as an image."""
        variance = np.zeros(shape, np.float32)
        kernel = self.error_kernel().astype(np.float32)
        corners = np.rint(positions).astype(int).clip(0, np.subtract(shape[::-1], 1)) - len(kernel) // 2
        add_stamps(variance, kernel[None], corners, np.square(fluxes, dtype=float))
        return variance

    def smooth_error_variance(
        self, image: np.ndarray, positions: np.ndarray, fluxes: np.ndarray
    ) -> np.ndarray:
        """Return the variance that the error leaves on the light of an image, apart from its points'."""
        windows = Windows(positions, self.stamps.shape[-1] // 2, image.shape)
        light = windows.paste(self.light(0, windows, -fluxes), image.astype(np.float32))
        return np.square(np.float32(_SMOOTH_ERROR * self.error) * smoothed(light, 1).clip(0))
