"""The block of the PSFs' correction, fitted to the scene's residual around its stars.

Comparing frames cannot show an error that all models share, since the smooth light absorbs it. Stars can.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..model.psf import SHARED_ERROR, field_terms
from ..model.psf_correction import LARGEST, MODES, PsfCorrection, modes, scattering_basis
from ..model.significance import LIKELY, MANY_STARS
from ..operators.filters import convolved
from .star_residuals import (
    judged,
    misfit,
    own_design,
    radii,
    robust_weights,
    sizes,
    taken_from_psf,
    with_error,
)
from .stars import Stars, true_stars

_HELD_OUT = 5
"""One star in so many is left out of the fit, to test it. That raises its errors by a tenth."""

_ORDERS = np.array([0, 1, 1, 2, 2, 2])
"""Of `field_terms`."""

_CLEAR_EVIDENCE = 3.5**2
"""The fall in chi-squared that frees a group. Some twenty are tried, and one fit in a hundred frees one by
chance."""

_PRIOR_SCALES = 0.0, *np.geomspace(0.01, 1, 5)
"""The widths that the evidence chooses among for each group of unknowns, as shares of the widest."""


def fit_psfs(correction: PsfCorrection, parts: Sequence[Stars]) -> tuple[PsfCorrection, PsfCorrection]:
    """Return the correction that some pieces' stars were measured with, judged; and after one more step."""
    stamp = np.average([part.stamp for part in parts], 0, [len(part.flux) for part in parts])
    places, flux, residual, weight, beside, absorbed = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("places", "flux", "residual", "weight", "beside", "absorbed")
    )
    information = np.concatenate([part.normal[:, :, 0, 0].sum(axis=1) for part in parts]) + 1e-9
    size = sizes(stamp, residual, weight)
    inner, outer = (np.abs(radii(stamp) - middle) < 0.5 for middle in (3.5, 5.5))
    around = residual + absorbed
    halo = (np.median(around[:, inner], axis=1) - np.median(around[:, outer], axis=1)) * inner.sum()
    members = information > LARGEST**-2 if parts[0].are_known else true_stars(size, information, halo, flux)
    if not members.any():
        return correction, correction
    residual[members] += taken_from_psf(stamp, beside[members], weight[members])
    by_flux = np.flatnonzero(members)[np.argsort(-flux[members])]
    are_held_out = len(by_flux) >= MANY_STARS
    tested = by_flux[1::_HELD_OUT] if are_held_out else by_flux
    fitted = members & ~(np.isin(np.arange(len(flux)), tested) & are_held_out)
    correction = dataclasses.replace(correction, misfit=misfit(stamp, residual[members], weight[members]))
    weight[members] = robust_weights(stamp, residual[members], weight[members])
    correction = judged(correction, stamp, residual[tested], weight[tested], are_held_out)
    if np.isinf(correction.brightest):
        correction = dataclasses.replace(correction, brightest=float(flux[fitted].max()))
    terms = np.column_stack([field_terms(places), np.minimum(flux / correction.brightest, 1)])
    stepped = _fit_shared(correction, stamp, terms[fitted], residual[fitted], weight[fitted])
    ends = np.cumsum([len(part.flux) for part in parts])[:-1]
    stepped = _fit_own(stepped, parts, np.split(members, ends), np.split(fitted, ends))
    return dataclasses.replace(correction, stars=stepped.stars), stepped


def shared_equations(
    stamp: np.ndarray,
    shapes: np.ndarray,
    kernels: np.ndarray,
    terms: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal equations of some ``shapes`` over the field, the fattening and the scattering.

    ``terms`` has each star's `field_terms` and its brightness. Its own unknowns are eliminated.
    """
    own, precision = own_design(stamp)
    count = len(shapes) + len(kernels)
    scattered = convolved(kernels.astype(np.float32), stamp.astype(np.float32))
    rows = np.vstack([part.reshape(len(part), -1) for part in (shapes, scattered, own)], dtype=float)
    weight = with_error(stamp, weight).reshape(len(terms), -1)
    shape = np.s_[: len(shapes)]
    scattering = np.s_[len(shapes) : count]
    few = np.r_[: len(shapes), count : len(rows)]
    size = len(shapes) * (terms.shape[1] - 1) + 1
    normal = np.zeros((size + len(kernels),) * 2)
    vector = np.zeros(size + len(kernels))
    # The kernels are many, and alike for every star, so their own products are made once for all.
    normal[size:, size:] = (rows[scattering] * weight.sum(axis=0)) @ rows[scattering].T
    identity = np.eye(len(shapes))
    for place, left, weights in zip(terms, residual, weight, strict=True):
        products = (np.vstack([rows[few], left.ravel()]) * weights) @ rows.T
        of_own = products[len(shapes) : -1]
        coupling = of_own[:, :count].T @ np.linalg.inv(of_own[:, count:] + precision)
        taken = coupling @ of_own[:, :count]
        asked = products[-1, :count] - coupling @ products[-1, count:]
        spread = np.vstack([np.kron(identity, place[:-1, None]), place[-1] * identity[0]])
        of_shapes = spread @ (products[shape, :count] - taken[shape])
        normal[:size] += np.hstack([of_shapes[:, shape] @ spread.T, of_shapes[:, scattering]])
        normal[size:, size:] -= taken[scattering, scattering]
        vector += np.append(spread @ asked[shape], asked[scattering])
    normal[size:, :size] = normal[:size, size:].T
    return normal, vector


def _shape_priors(stars: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the widest prior of each mode and field term, and its group: by the kind and order of both."""
    # A polynomial needs twice as many stars as it has terms.
    widest = LARGEST / 2 * (stars >= (_ORDERS + 1) * (_ORDERS + 2))
    return np.tile(widest, len(MODES)), (3 * np.c_[0, 1, 1, 2, 3, 3, 3, 3].T + _ORDERS).ravel()


def _fit_shared(
    correction: PsfCorrection, stamp: np.ndarray, terms: np.ndarray, residual: np.ndarray, weight: np.ndarray
) -> PsfCorrection:
    """Step what all frames share. The scattering's growth can be fitted once there is some."""
    kernels, priors, is_ring = scattering_basis(correction.width)
    scattering = correction.scattering if correction.scattering.size else 0 * priors
    scattered = convolved(np.tensordot(scattering, kernels, 1), stamp)
    shapes = np.concatenate([modes(stamp), scattered[None]])
    normal, vector = shared_equations(stamp, shapes, kernels, terms, residual, weight)
    widest, groups = _shape_priors(len(terms))
    # The scattering may double over the field, and the fattening is a slope of the size as those there are.
    growth = (widest[: len(_ORDERS)] > 0) * (_ORDERS > 0) * scattering.any()
    widths = [widest, growth, widest[1:2], LIKELY * SHARED_ERROR * priors]
    groups = np.append(groups, groups.max() + 1 + np.r_[_ORDERS, 3, 4 + ~is_ring])
    now = np.concatenate([correction.shared.ravel(), correction.growth, [correction.fattening], scattering])
    (best,) = most_evident(normal[None], (vector + normal @ now)[None], np.concatenate(widths), groups)
    shared, growth, (fattening,), fitted = np.split(best, np.cumsum([*map(len, widths[:-1])]))
    # No PSF is negative. Wings that would make it so have fitted something else.
    corrected = stamp + convolved(np.tensordot(fitted - scattering, kernels, 1), stamp)
    rings = np.bincount(np.rint(radii(stamp)).astype(int).ravel(), corrected.ravel())
    if rings.sum(where=rings < 0) > -LIKELY * SHARED_ERROR:
        scattering = fitted
    shared = shared.reshape(len(MODES), -1)
    return dataclasses.replace(
        correction, shared=shared, growth=growth, fattening=fattening, scattering=scattering
    )


def _fit_own(
    correction: PsfCorrection,
    parts: Sequence[Stars],
    members: Sequence[np.ndarray],
    fitted: Sequence[np.ndarray],
) -> PsfCorrection:
    """Step how each frame's stars differ from their own means over the frames."""
    now = correction.own.reshape(len(correction.own), -1)
    normal = np.zeros((*now.shape, now.shape[1]))
    vector = np.zeros(now.shape)
    stars = np.zeros(len(now), int)
    for part, checked, used in zip(parts, members, fitted, strict=True):
        stars[part.frames] += (part.normal[checked, :, 0, 0] > 0).sum(axis=0)
        own = part.normal[used]
        terms = field_terms(part.places[used])
        mean = np.linalg.solve(own.sum(axis=1) + np.eye(len(MODES)), part.vector[used].sum(axis=1)[..., None])
        asked = part.vector[used] - (own @ mean[:, None])[..., 0]
        blocks = np.einsum("sfmn,sij->fminj", own, terms[:, :, None] * terms[:, None], optimize=True)
        normal[part.frames] += blocks.reshape(len(part.frames), *normal.shape[1:])
        vector[part.frames] += np.einsum("sfm,si->fmi", asked, terms).reshape(len(part.frames), -1)
    best = most_evident(normal, vector + (normal @ now[..., None])[..., 0], *_shape_priors(stars.max()))
    return dataclasses.replace(correction, own=best.reshape(correction.own.shape), stars=stars)


def most_evident(
    normal: np.ndarray, vector: np.ndarray, widest: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Solve some sets of normal equations under one Gaussian prior, chosen group by group for its evidence.

    A group stays at zero unless the evidence for it is clear.
    """

    def solve(scales: np.ndarray) -> tuple[float, np.ndarray]:
        sigma = widest * scales[groups]
        free = np.flatnonzero(sigma)
        result = np.zeros_like(vector)
        matrix = normal[:, free[:, None], free] * np.outer(sigma[free], sigma[free]) + np.eye(len(free))
        result[:, free] = np.linalg.solve(matrix, (vector * sigma)[:, free, None])[..., 0] * sigma[free]
        evidence = (result * vector).sum() - np.linalg.slogdet(matrix)[1].sum()
        return evidence - _CLEAR_EVIDENCE * np.count_nonzero(scales), result

    scales = np.zeros(groups.max() + 1)
    for group in [*np.unique(groups[widest > 0])] * 2:
        trials = [np.where(np.arange(len(scales)) == group, scale, scales) for scale in _PRIOR_SCALES]
        scales = max(trials, key=lambda trial: solve(trial)[0])
    return solve(scales)[1]
