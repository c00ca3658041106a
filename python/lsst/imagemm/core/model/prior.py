"""The noise-aware prior: empty sky stays empty, and light is as smooth as the data allow.

The penalty is convex and is fixed from the data before the fit. It has two terms:

- a cost on flux wherever a matched filter finds nothing, at the PSF's scale or at 3 wider ones;
- Good's roughness, the squared gradient of the latent's square root. It is linear in flux, so it
  weighs on faint light and not on bright, and among profiles of one size it favours the Gaussian.
  It is relaxed where the data show compact structure.

Where bands are fitted together, a `Template` of the light that they share takes part in both: flux
costs less where any band shows light, and the roughness is that of a band's ratio to the template.

Both are in units of the local noise and of the PSF's width, so the constants suit any survey.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.fft
import scipy.ndimage

from ..operators.filters import largest_nearby, smoothed, surroundings
from ..operators.fourier import Filter
from .hosts import host_shapes
from .points import Points
from .surrogate import Surrogate, neighbours

_SCALES = (1, 2, 4)
"""The wider scales at which light is sought, as Gaussians in PSF widths."""

_ROUGHNESS = 3.0
_RELAXATION = 1.1
_COMPACT_SIGNAL = (5.0, 10.0), (2.0, 1.0)
"""Roughness costs `_ROUGHNESS` noise / (1 + c)^`_RELAXATION`, where c is the signal-to-noise of structure
finer than the PSF, less 2; or less 1, as the source itself rises from 5 to 10. All three were tuned
on the simulated and JWST scenes of `benchmarks.quality`."""

_COLOUR_STIFFNESS = 2.0, 11.0, 10.0
"""How many times more a change of colour costs than the same change of light: on a bright source, on a faint
one, and the signal-to-noise between them. Tuned on HSC's five bands against HST, and on simulated bulges."""

_FLAT_STIFFNESS = 10.0, 2.2
"""What a bright source adds to that where it has no peak; and a peak's contrast between 0.4 and 1.5 PSF
widths. Tuned on HSC's spirals, and on simulated bulges."""

SHARED_COST = 0.5
"""The share of the cost on flux that stays where only other bands show light. Without any, a band that has
none there would keep the positive half of its noise. Tuned on simulated galaxies that one band lacks."""

_HOLE_STIFFNESS = 0.01
"""The share of the light at a hole's rim that adds to the noise across it. Tuned on masked galaxies."""


def undetected(signal: np.ndarray, threshold: float) -> np.ndarray:
    """Return the share of the cost on flux that light pays at some signal-to-noise."""
    return np.clip(threshold + 0.5 - signal, 0, 1)


def _bridge(
    holes: np.ndarray,
    width: float,
    roughness: np.ndarray,
    rim: np.ndarray,
    flux_cost: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Continue the strengths into the field's holes, in place, so that the latent spans them smoothly."""
    field, box = np.s_[: holes.shape[0], : holes.shape[1]], surroundings(holes, round(4 * width) + 1)
    holes, roughness, rim, flux_cost, noise = (
        plane[field][box] for plane in (holes, roughness, rim, flux_cost, noise)
    )
    distance, nearest = scipy.ndimage.distance_transform_edt(holes, return_indices=True)
    nearest, distance = tuple(nearest[:, holes]), distance[holes] / width
    # Near the rim, and in a single bad pixel, the data still decide.
    added = np.zeros(holes.shape, np.float32)
    added[holes] = np.clip(distance - 0.5, 0, 1) * rim[nearest]
    # It fades outward, or the rim would take the light that the hole is denied.
    roughness += np.maximum(added, 2 * smoothed(added, width))
    flux_cost[holes] = np.maximum(flux_cost[nearest], 0.1 * noise[nearest] * np.clip(distance - 4, 0, 1))


class Template(NamedTuple):
    """The smooth light of all bands together, on one band's padded latent grid."""

    light: np.ndarray
    """Positive, and in any unit."""

    blank: np.ndarray
    """`Prior.blank` of its own fit."""


class Prior(NamedTuple):
    """Per-pixel strengths, on the padded latent grid."""

    flux_cost: np.ndarray
    stiffness: np.ndarray
    """Neighbours i and j cost s[i] s[j] (u[i] - u[j])^2, with s = stiffness hosts and u = root / hosts."""

    hosts: np.ndarray
    """The shape of the latent's square root that counts as perfectly smooth."""

    blank: np.ndarray
    """From 0 where light is detected to 1 on empty sky."""

    @classmethod
    def flat(cls, shape: tuple[int, int]) -> Self:
        """Return the prior that costs nothing."""
        return cls(*(np.full(shape, value, np.float32) for value in (0, 0, 1, 0)))

    @classmethod
    def from_data(
        cls,
        surrogate: Surrogate,
        matched: np.ndarray,
        weight: np.ndarray,
        covered: np.ndarray,
        points: Points,
        threshold: float,
        template: Template | None = None,
    ) -> Self:
        """Fix the prior.

        Parameters
        ----------
        surrogate
            Gives the data's effective PSF.
        matched
            The matched-filter image: the weighted frames, back-projected.
        weight
            `Surrogate.weight`'s result.
        covered
            Where any frame has data, in the frames' pixels.
        points
            The points, whose light is not in ``matched``.
        threshold
            The signal-to-noise at which light is free of the cost on flux.
        template
            The structure that the band shares with others.
        """
        amplitude, width = surrogate.amplitude, surrogate.width
        rows, columns = scipy.fft.fftfreq(weight.shape[0]), scipy.fft.rfftfreq(weight.shape[1])

        def lowpass(scale: float) -> np.ndarray:
            along = (
                np.exp(-2 * (np.pi * scale * width * k) ** 2).astype(np.float32) for k in (rows, columns)
            )
            return np.outer(*along)

        def smooth(image: np.ndarray, transfer: np.ndarray) -> np.ndarray:
            return Filter(transfer)(image)

        def significance(image: np.ndarray, transfer: np.ndarray) -> np.ndarray:
            return smooth(image, transfer) * (
                surrogate.gain(amplitude) / surrogate.gain(amplitude * transfer)
            )

        depth = np.maximum(smooth(weight, lowpass(0.7)), 1e-4 * weight.max())
        noise = np.sqrt(depth) * surrogate.gain(amplitude)
        signal = matched / noise
        blank = undetected(signal, threshold)
        # The PSFs' error is as smooth as their wings, so unlike the noise it does not average out.
        convolution = surrogate.likelihood.convolution
        variance = convolution.embed(convolution.replicate(surrogate.likelihood.psf_variance), "constant")
        wing_over_noise = variance * depth * np.float32(4 * np.pi * width**2 / convolution.factor**4)
        for scale in _SCALES:
            # What is found already is left out, or each bright star would claim a wide disk.
            found = significance(signal * blank, lowpass(scale))
            found /= np.sqrt(1 + wing_over_noise * (1 + scale**2))
            blank = np.minimum(blank, undetected(found, threshold))
        needed = np.interp(signal, *_COMPACT_SIGNAL).astype(np.float32)
        peaks = np.maximum(significance(signal, 1 - lowpass(1)) - needed, 0)
        compact = np.sqrt(np.maximum(smooth(peaks**2, lowpass(0.6)), 0))
        roughness = noise / (1 + compact) ** _RELAXATION
        if template is None:
            hosts = host_shapes(points, surrogate, matched, noise)
        else:
            hosts, blank = (
                np.sqrt(template.light),
                np.minimum(blank, np.maximum(template.blank, SHARED_COST)),
            )
            (bright, faint, middle), (added, contrast) = _COLOUR_STIFFNESS, _FLAT_STIFFNESS
            # Colour changes where light does. On a flat disc, fine changes of colour are noise.
            near, far = (
                smooth(template.light, lowpass(scale)).clip(template.light.min()) for scale in (0.4, 1.5)
            )
            bright += added / (1 + (largest_nearby(near / far, round(width)).clip(0, 100) / contrast) ** 8)
            roughness *= bright + (faint - bright) / (1 + np.square(np.maximum(signal, 0) / middle))
        # On blank sky, light must have a signal-to-noise of 1 in the matched filter to pay for itself.
        flux_cost = noise * blank
        if not covered.all():
            holes = convolution.replicate(~covered)
            light = np.maximum(matched, 0)
            _bridge(holes, width, roughness, noise + _HOLE_STIFFNESS * light, flux_cost, noise)
        roughness *= _ROUGHNESS * width**2
        return cls(flux_cost, np.sqrt(roughness), hosts, blank)

    @property
    def diagonal(self) -> np.ndarray:
        """The stiffness of each pixel's four links, summed."""
        return self.stiffness / self.hosts * neighbours(self.stiffness * self.hosts)

    def penalty(self, root: np.ndarray) -> float:
        """Return the cost of the latent whose square root is given."""
        flux_cost, stiffness, hosts, _ = self
        cost, strength, level = flux_cost * np.square(root), stiffness * hosts, root / hosts
        for axis in (0, 1):
            cost += strength * np.roll(strength, 1, axis) * np.square(level - np.roll(level, 1, axis))
        return float(cost.sum(dtype=float))
