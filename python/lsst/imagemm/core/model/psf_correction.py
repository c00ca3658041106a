"""The unknowns by which the true PSFs differ from the given ones, with their priors.

    true[t](position) = given[t] + sum of shape[t, mode](position) modes(given[t])
                        + gain(position) given[t] * scattering

``shape`` is a quadratic over the field: one that all frames share, plus each frame's own. Its size also
grows with a point's flux. ``scattering`` is a free-form kernel that all frames share, and ``gain`` a
quadratic that is 1 at the field's centre.
"""

import dataclasses
import functools
from typing import Self

import numpy as np

from ..operators.filters import convolved
from ..operators.kernels import psf_width, resized, slope
from .psf import SHARED_ERROR, Psf, field_terms
from .significance import WINDOW

MODES = "size", "e1", "e2", "blur", "coma_x", "coma_y", "trefoil_x", "trefoil_y"
"""A dilation, the two shears, a convolution that widens the core alone, and four lopsided ones."""

LARGEST = 0.12
"""The largest amount of a mode at the field's centre. A model that is worse is no start for a fit."""

LINEAR = 0.015
"""Up to this amount of a mode, its second order is below a thousandth of the peak."""

LATTICE_RADIUS = 7.0
_FREE_FORM_RADII = 1.8, LATTICE_RADIUS, 14.0
"""In PSF widths: where the modes give way to a lattice, that to rings, and those to the given wings."""


def modes(psf: np.ndarray) -> np.ndarray:
    """Return a stamp's derivative by each of `MODES`. None changes its sum, or the place that it fits at."""
    x = np.arange(len(psf), dtype=psf.dtype) - len(psf) // 2
    y = x[:, None]
    width = psf_width(psf)
    wide = -slope(x * psf, 1)
    tall = -slope(y * psf, 0)
    along = np.array([slope(psf, 1), slope(psf, 0)])
    xx = width**2 * slope(along[0], 1)
    yy = width**2 * slope(along[1], 0)
    third = [slope(xx + yy, 1), slope(xx + yy, 0), slope(xx - 3 * yy, 1), slope(3 * xx - yy, 0)]
    lopsided = width / 3 * np.reshape(third, (4, -1))
    shifts = along.reshape(2, -1)
    lopsided -= lopsided @ shifts.T @ np.linalg.pinv(shifts @ shifts.T) @ shifts
    even = [wide + tall, wide - tall, -slope(y * psf, 1) - slope(x * psf, 0), xx + yy]
    result = np.concatenate([even, lopsided.reshape(4, *psf.shape)])
    return result - result.sum(axis=(1, 2), keepdims=True) * psf / psf.sum()


def _reshaped(psf: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Apply amounts of `MODES`, in steps small enough to be linear."""
    steps = int(np.ceil(np.abs(amounts).max() / LINEAR))
    for _ in range(steps):
        psf = psf + np.tensordot(amounts.astype(np.float32) / steps, modes(psf.astype(np.float32)), 1)
    return psf


def _variation(cores: np.ndarray, amounts: np.ndarray, nodes: np.ndarray, fattening: float) -> np.ndarray:
    """Return `Psf.variation` for amounts of the modes, indexed (frame, mode, node), whose mean is zero."""
    is_linear = np.abs(amounts).max() < 2 * LINEAR
    # The square of a quadratic has 15 terms.
    to_terms, result = np.linalg.pinv(field_terms(nodes, 6 if is_linear else 15)), []
    for core, amount in zip(cores, amounts, strict=True):
        result.append(np.tensordot([fattening * np.eye(len(MODES))[0], *to_terms @ amount.T], modes(core), 1))
        if not is_linear:
            # The second order matters along the one direction in which the PSF changes most.
            along = np.linalg.svd(amount)[0][:, 0]
            ahead, behind = (modes(_reshaped(core, sign * LINEAR * along)) for sign in (1, -1))
            bend = np.tensordot(along, ahead - behind, 1) / (4 * LINEAR)
            result[-1][1:] += np.multiply.outer(to_terms @ (along @ amount) ** 2, bend)
    return np.array(result)


@functools.lru_cache(maxsize=2)
def scattering_basis(width: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return kernels of about unit sum, each one's prior in units of `SHARED_ERROR`, and which are rings."""
    inner, middle, outer = np.multiply(_FREE_FORM_RADII, width)
    reach, step = int(np.ceil(outer)), max(1, round(width))
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    radius, angle = np.hypot(x, y), np.arctan2(y, x)
    nodes = np.flatnonzero((x % step == 0) & (y % step == 0) & (radius > inner) & (radius <= middle))
    lattice = (np.arange(radius.size) == nodes[:, None]).reshape(-1, *radius.shape)
    knots = np.geomspace(inner, outer, 7)
    hats = [np.interp(radius, knots, row) for row in np.eye(len(knots))[1:-1]]
    harmonics = [1, np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)]
    rings = [hat / hat.sum() * harmonic for hat in hats for harmonic in harmonics]
    # Each e-fold of the radius may hold as much stray light as any other.
    priors = np.append(np.ones(len(rings)), step / radius.ravel()[nodes])
    return np.concatenate([rings, lattice]), priors, np.arange(len(priors)) < len(rings)


@dataclasses.dataclass(frozen=True)
class PsfCorrection:
    """The correction of all frames' PSFs."""

    shared: np.ndarray
    """Indexed (mode, term), for `MODES` and `field_terms`."""

    own: np.ndarray
    """Indexed (frame, mode, term)."""

    stars: np.ndarray
    """The number of stars that each frame's PSF was checked on."""

    width: float = 0.0
    """Of the PSF that `scattering_basis` is made for."""

    scattering: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    """The amount of each of that basis' kernels."""

    growth: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(6))
    """The amount of each of `field_terms` by which the scattering's gain exceeds 1."""

    fattening: float = 0.0
    """The size that a point gains if it is as bright as ``brightest``: the brighter-fatter effect."""

    brightest: float = np.inf
    error: float = SHARED_ERROR
    """What is left, as `Psf.error`."""

    residual: np.ndarray | None = None
    """The stacked residual of stars that were held out of the fit, over the PSF's peak."""

    mismatch: float = 0.0
    """The largest value of that stack, smoothed, that is beyond its noise."""

    misfit: float = np.inf
    """How badly the stars fit the correction that they were last measured with."""

    @classmethod
    def none(cls, count: int) -> Self:
        """Return the correction of ``count`` frames that changes nothing."""
        shape = len(MODES), field_terms(np.zeros(2)).size
        return cls(np.zeros(shape), np.zeros((count, *shape)), np.zeros(count, int))

    @property
    def shape(self) -> np.ndarray:
        """Each frame's whole amount of the modes, indexed as ``own``."""
        return self.shared + self.own

    @property
    def kernel(self) -> np.ndarray:
        """The scattering, as an image."""
        return np.tensordot(self.scattering, scattering_basis(self.width)[0], 1)

    def distance(self, other: Self) -> float:
        """Return the largest change of a mode, or of all the scattered light, from another correction."""
        mine, theirs = (each.scattering if each.scattering.size else 0 for each in (self, other))
        changes = (
            self.shape - other.shape,
            np.abs(mine - theirs).sum(),
            self.fattening - other.fattening,
            (self.growth - other.growth) * np.sum(mine),
        )
        return float(max(np.abs(change).max() for change in changes))

    def apply(self, psf: Psf, frames: np.ndarray, center: np.ndarray, span: np.ndarray) -> Psf:
        """Correct some frames' PSFs on a piece of the field, given its centre and half sides in u and v."""
        psf = dataclasses.replace(psf, error=self.error, brightest=self.brightest)
        nodes = np.stack(np.meshgrid(*[np.linspace(-0.8, 0.8, 5)] * 2), axis=-1).reshape(-1, 2)
        terms = field_terms(center + span * nodes)
        amounts = (self.shape[frames] @ terms.T).clip(-3 * LARGEST, 3 * LARGEST)
        gains = (1 + terms @ self.growth).clip(0)
        if not (amounts.any() or self.fattening or self.scattering.any()):
            return psf
        stamps = np.array([*map(_reshaped, psf.stamps, amounts.mean(axis=2))])
        reach = int(np.ceil(2 * WINDOW * np.median(psf.widths)))
        variation = psf.variation
        if self.fattening or np.ptp(amounts, axis=2).any() or np.ptp(gains):
            amounts -= amounts.mean(axis=2, keepdims=True)
            variation = _variation(resized(stamps, reach), amounts, nodes, self.fattening)
            if psf.variation is not None:
                variation[:, : psf.variation.shape[1]] += resized(psf.variation, reach)
            variation = variation.astype(np.float32)
        if self.scattering.any():
            stamps = resized(stamps, max(len(self.kernel), stamps.shape[-1]) // 2)
            scattered = convolved(stamps, self.kernel)
            if variation is not None and np.ptp(gains):
                # Light that is scattered is lost from the core.
                moved = resized(scattered, reach)
                moved -= moved.sum(axis=(1, 2), keepdims=True) * resized(stamps, reach)
                slopes = np.linalg.pinv(field_terms(nodes)) @ (gains - gains.mean())
                variation[:, 1 : 1 + len(slopes)] += slopes[:, None, None] * moved[:, None]
            stamps = stamps + gains.mean() * scattered
        return dataclasses.replace(psf, variation=variation).reshaped(stamps)

    def columns(self) -> dict[str, np.ndarray]:
        """Return the four even modes at the field's centre, and their slopes, as table columns."""
        return {"psf_stars": self.stars} | {
            f"psf_{mode}{suffix}": self.shape[:, index, term]
            for term, suffix in enumerate(("", "_x", "_y"))
            for index, mode in enumerate(MODES[:4])
        }
