"""The noise-aware prior: empty sky stays empty, and light is as smooth as the data allow.

The penalty is convex and is fixed from the data before the fit. It has two terms:

- a cost on flux wherever a matched filter finds nothing, at the PSF's scale or at 3 wider ones;
- Good's roughness, the squared gradient of the latent's square root. It is linear in flux, so it
  weighs on faint light and not on bright, and among profiles of one size it favours the Gaussian.
  It is relaxed where the data show compact structure, but less on a source that is so bright that its
  smooth profile alone would pass for such structure.

Where bands are fitted together, a `Template` of the light that they share takes part in both: flux
costs less where any band shows light, and the roughness is that of a band's ratio to the template.

Both are in units of the local noise and of the PSF's width, so the constants suit any survey.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.ndimage

from ..graph import Tensor, graph, tf
from ..operators.filters import surroundings
from ..operators.grid import PaddedGrid
from ..operators.periodic import (
    filtered,
    frequencies,
    largest_nearby,
    neighbours,
    noise_gain,
    replicated,
    total,
)
from ..operators.stamps import gathered
from .hosts import host_shapes
from .points import Points
from .surrogate import Surrogate, apply

_SCALES = (1, 2, 4)
"""The wider scales at which light is sought, as Gaussians in PSF widths."""

_ROUGHNESS = 3.3
_RELAXATION = 1.35
_COMPACT_SIGNAL = (5.0, 10.0), (2.0, 1.0)
"""Roughness costs `_ROUGHNESS` noise / (1 + c)^`_RELAXATION`, where c is the signal-to-noise of structure
finer than the PSF, less 2; or less 1, as the source itself rises from 5 to 10. All three were tuned
on the simulated and JWST scenes of `benchmarks.quality`, and the first two again on HSC's fields."""

_STEEP_SIGNAL, _STEEP_STIFFNESS = 145.0, 14.0
"""From about this signal-to-noise, c mostly measures how steep a galaxy's smooth profile is, and roughness
costs so many times more again. Both were tuned on HSC's COSMOS fields against HST."""

_COLOUR_STIFFNESS = 2.0, 11.0, 10.0
"""How many times more a change of colour costs than the same change of light: on a bright source, on a faint
one, and the signal-to-noise between them. Tuned on HSC's five bands against HST, and on simulated bulges."""

_FLAT_STIFFNESS = 60.0, 2.2
"""What a bright source adds to that where it has no peak; and a peak's contrast between 0.4 and 1.5 PSF
widths. Tuned on HSC's spirals, and on simulated bulges."""

SHARED_COST = 0.5
"""The share of the cost on flux that stays where only other bands show light. Without any, a band that has
none there would keep the positive half of its noise. Tuned on simulated galaxies that one band lacks."""

_HOLE_STIFFNESS = 0.01
"""The share of the light at a hole's rim that adds to the noise across it. Tuned on masked galaxies."""


@graph
def undetected(signal: Tensor, threshold: Tensor) -> Tensor:
    """Return the share of the cost on flux that light pays at some signal-to-noise."""
    return _between(threshold + 0.5 - signal, 0.0, 1.0)


class Template(NamedTuple):
    """The smooth light of all bands together, on one band's padded latent grid."""

    light: np.ndarray
    """Positive, and in any unit."""

    blank: np.ndarray
    """`Prior.blank` of its own fit."""


class _Evidence(NamedTuple):
    """What the data show at each pixel."""

    matched: Tensor
    """The matched-filter image: the weighted frames less the points, back-projected."""

    noise: Tensor
    """Of that image."""

    blank: Tensor
    roughness: Tensor
    """Its cost, but for `_ROUGHNESS` and the PSF's area."""


class _Holes(NamedTuple):
    """Where no frame has data."""

    distance: np.ndarray
    """To the nearest pixel with data, in PSF widths. Past the field's edges it is mirrored."""

    nearest: np.ndarray
    """That pixel's flat index."""

    inside: np.ndarray
    """One in the field, and zero in its padding."""

    @classmethod
    def of(cls, holes: np.ndarray, grid: PaddedGrid, width: float) -> Self:
        box = surroundings(holes, 1)
        steps, places = scipy.ndimage.distance_transform_edt(holes[box], return_indices=True)
        distance = np.zeros(holes.shape, np.float32)
        distance[box] = steps / width
        nearest = grid.crop(np.arange(np.prod(grid.grid_shape)).reshape(grid.grid_shape))
        nearest[box] = nearest[box][tuple(places)]
        inside = grid.embed(np.ones_like(distance), "constant")
        return cls(grid.embed(distance, "symmetric"), grid.embed(nearest, "symmetric", np.int64), inside)


class Prior(NamedTuple):
    """Per-pixel strengths, on the padded latent grid and on the device."""

    flux_cost: Tensor
    stiffness: Tensor
    """Neighbours i and j cost s[i] s[j] (u[i] - u[j])^2, with s = stiffness hosts and u = root / hosts."""

    hosts: Tensor
    """The shape of the latent's square root that counts as perfectly smooth."""

    blank: Tensor
    """From 0 where light is detected to 1 on empty sky."""

    @classmethod
    def flat(cls, surrogate: Surrogate) -> Self:
        """Return the prior that costs nothing."""
        likelihood = surrogate.likelihood
        shape = likelihood.convolution.grid_shape
        zeros, ones = (likelihood.device.upload(np.full(shape, value, np.float32)) for value in (0, 1))
        return cls(zeros, zeros, ones, zeros)

    @staticmethod
    def from_data(
        surrogate: Surrogate,
        root: Tensor,
        descent: Tensor,
        weight: Tensor,
        points: Points,
        threshold: float,
        template: Template | None = None,
    ) -> "Prior":
        """Fix the prior.

        Parameters
        ----------
        surrogate
            Gives the data's effective PSF.
        root, descent, weight
            The square root of a first guess at the smooth light, and `Evaluation.descent` and
            `Surrogate.weight` at that guess.
        points
            The guess's points.
        threshold
            The signal-to-noise at which light is free of the cost on flux.
        template
            The structure that the band shares with others.
        """
        likelihood = surrogate.likelihood
        grid = likelihood.convolution
        width = surrogate.width
        psf_error = grid.padded(likelihood.psf_variance), grid.factor
        evidence = _evidence(root, descent, weight, surrogate.transfer, width, psf_error, float(threshold))
        if template is None:
            hosts = host_shapes(points, surrogate, evidence.matched, evidence.noise)
        else:
            evidence, hosts = _beside_other_bands(evidence, template, surrogate.transfer, width)
        uncovered = likelihood.data.coverage[0] == 0
        holes = _Holes.of(grid.replicate(uncovered), grid, width) if uncovered.any() else None
        return _strengths(evidence, hosts, holes, surrogate.transfer, width)

    @graph
    def diagonal(self) -> Tensor:
        """Return the stiffness of each pixel's four links, summed."""
        return self.stiffness / self.hosts * neighbours(self.stiffness * self.hosts)

    @graph
    def pull(self, root: Tensor) -> Tensor:
        """Return what its neighbours take off half the gradient of the roughness, at each pixel of a root."""
        return self.stiffness * neighbours(self.stiffness * root)

    def penalty(self, root: Tensor) -> Tensor:
        """Return the cost of the latent whose square root is given."""
        cost = self.flux_cost * tf.square(root)
        strength = self.stiffness * self.hosts
        level = root / self.hosts
        for axis in (0, 1):
            cost += strength * tf.roll(strength, 1, axis) * tf.square(level - tf.roll(level, 1, axis))
        return total(cost)


def _between(values: Tensor, low: float, high: float) -> Tensor:
    return tf.minimum(tf.maximum(values, low), high)


def _lowpass(transfer: Tensor, width: Tensor) -> Callable[[float], Tensor]:
    """Return what gives the transfer function of a Gaussian, of some PSF widths, in another's layout."""
    down, across = (-2 * tf.square(np.pi * width * k) for k in frequencies(transfer))
    return lambda scale: tf.exp(scale**2 * down) * tf.exp(scale**2 * across)


@graph
def _evidence(
    root: Tensor,
    descent: Tensor,
    weight: Tensor,
    transfer: Tensor,
    width: Tensor,
    psf_error: tuple[Tensor, Tensor],
    threshold: Tensor,
) -> _Evidence:
    """Search the data for light. ``psf_error`` is `Likelihood.psf_variance`, padded, and the factor."""
    amplitude = tf.math.real(transfer)
    gain = noise_gain(amplitude)
    lowpass = _lowpass(transfer, width)

    def significance(image: Tensor, passed: Tensor) -> Tensor:
        return filtered(image, passed) * (gain / noise_gain(amplitude * passed))

    matched = descent + apply(tf.square(root), transfer, weight)
    depth = tf.maximum(filtered(weight, lowpass(0.7)), 1e-4 * tf.reduce_max(weight))
    noise = tf.sqrt(depth) * gain
    signal = matched / noise
    blank = undetected(signal, threshold)
    # The PSFs' error is as smooth as their wings, so unlike the noise it does not average out.
    area = 4 * np.pi * tf.square(width) / tf.cast(psf_error[1], tf.float32) ** 4
    wing_over_noise = replicated(*psf_error) * depth * area
    for scale in _SCALES:
        # What is found already is left out, or each bright star would claim a wide disk.
        found = significance(signal * blank, lowpass(scale))
        found /= tf.sqrt(1 + wing_over_noise * (1 + scale**2))
        blank = tf.minimum(blank, undetected(found, threshold))
    (faint, bright), (most, least) = _COMPACT_SIGNAL
    needed = most + (least - most) / (bright - faint) * (_between(signal, faint, bright) - faint)
    peaks = tf.maximum(significance(signal, 1 - lowpass(1)) - needed, 0)
    compact = tf.sqrt(tf.maximum(filtered(tf.square(peaks), lowpass(1)), 0))
    roughness = noise * tf.exp(-_RELAXATION * tf.math.log(1 + compact))
    brightest = filtered(largest_nearby(signal, tf.cast(tf.round(width), tf.int32)), lowpass(0.5))
    steepness = 1 - 1 / (1 + _between(brightest / _STEEP_SIGNAL, 0.0, 100.0) ** 8)
    return _Evidence(matched, noise, blank, roughness * (1 + _STEEP_STIFFNESS * steepness))


@graph
def _beside_other_bands(
    evidence: _Evidence, template: Template, transfer: Tensor, width: Tensor
) -> tuple[_Evidence, Tensor]:
    """Return the evidence with the other bands' say in it, and `Prior.hosts`."""
    bright, faint, middle = _COLOUR_STIFFNESS
    added, contrast = _FLAT_STIFFNESS
    lowpass = _lowpass(transfer, width)
    darkest = tf.reduce_min(template.light)
    # Colour changes where light does. On a flat disc, fine changes of colour are noise.
    near, far = (tf.maximum(filtered(template.light, lowpass(scale)), darkest) for scale in (0.4, 1.5))
    peak = _between(largest_nearby(near / far, tf.cast(tf.round(width), tf.int32)), 0.0, 100.0)
    on_sources = bright + added / (1 + (peak / contrast) ** 8)
    signal = tf.maximum(evidence.matched / evidence.noise, 0)
    stiffening = on_sources + (faint - on_sources) / (1 + tf.square(signal / middle))
    blank = tf.minimum(evidence.blank, tf.maximum(template.blank, SHARED_COST))
    return evidence._replace(blank=blank, roughness=evidence.roughness * stiffening), tf.sqrt(template.light)


@graph
def _strengths(
    evidence: _Evidence, hosts: Tensor, holes: _Holes | None, transfer: Tensor, width: Tensor
) -> Prior:
    """Return the prior. It is continued into the field's holes, so that the latent spans them smoothly."""
    matched, noise, blank, roughness = evidence
    # On blank sky, light must have a signal-to-noise of 1 in the matched filter to pay for itself.
    flux_cost = noise * blank
    if holes is not None:
        rim = gathered(noise + _HOLE_STIFFNESS * tf.maximum(matched, 0), holes.nearest)
        # Near the rim, and in a single bad pixel, the data still decide.
        added = _between(holes.distance - 0.5, 0.0, 1.0) * rim
        # It fades outward, or the rim would take the light that the hole is denied.
        roughness += holes.inside * tf.maximum(added, 2 * filtered(added, _lowpass(transfer, width)(1)))
        least = 0.1 * gathered(noise, holes.nearest) * _between(holes.distance - 4, 0.0, 1.0)
        flux_cost = tf.where(
            holes.inside > 0, tf.maximum(gathered(flux_cost, holes.nearest), least), flux_cost
        )
    return Prior(flux_cost, tf.sqrt(roughness * (_ROUGHNESS * tf.square(width))), hosts, blank)
