"""The PSFs' correction, fitted to stars.

Comparing frames cannot show an error that all models share, since the smooth light absorbs it. Stars can.
Whatever else lies beside one star is not beside the others, and is left out as an outlier.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from ..model.psf import SHARED_ERROR, field_terms
from ..model.psf_correction import LARGEST, MODES, PsfCorrection, modes, scattering_basis
from ..model.significance import LIKELY, MANY_STARS
from ..operators.filters import convolved
from .star_residuals import confusion, judged, misfit, own_design, radii, with_error, without_neighbours
from .stars import Stars, true_stars

_HELD_OUT = 5
"""One star in so many is left out of the fit, to test it. That raises its errors by a tenth."""

_PRIOR_SCALES = 0.0, *np.geomspace(0.01, 1, 5)
"""The widths that the evidence chooses among for each group of unknowns, as shares of the widest."""


def fit_psfs(
    correction: PsfCorrection, frames: Sequence[np.ndarray], parts: Sequence[Stars], stamp: np.ndarray
) -> PsfCorrection:
    """Take one Gauss-Newton step, and judge the correction that the stars were measured with.

    ``parts`` has the measures of each piece, ``frames`` the numbers of its frames, and ``stamp`` is the
    mean PSF in a star's window.
    """
    places, flux, residual, weight, companions = (
        np.concatenate([part[n] for part in parts]) for n in range(5)
    )
    correction = dataclasses.replace(correction, misfit=misfit(stamp, residual + companions, weight, flux))
    weight = weight / (1 + weight * confusion(stamp, residual, weight))
    # From here on a star has unit flux.
    residual, companions = (plane / flux[:, None, None] for plane in (residual, companions))
    weight = weight * flux[:, None, None] ** 2
    information = np.concatenate([part.normal[:, :, 0, 0].sum(axis=1) for part in parts]) + 1e-9
    size = np.concatenate([part.size_vector.sum(axis=1) for part in parts]) / information
    inner, outer = (np.abs(radii(stamp) - middle) < 0.5 for middle in (3.5, 5.5))
    halo = (np.median(residual[:, inner], axis=1) - np.median(residual[:, outer], axis=1)) * inner.sum()
    if not (members := true_stars(size, information, halo)).any():
        return PsfCorrection.none(len(correction.own))
    by_flux = np.flatnonzero(members)[np.argsort(-flux[members])]
    tested = by_flux[1::_HELD_OUT] if len(by_flux) >= MANY_STARS else by_flux
    fitted = members & ~(np.isin(np.arange(len(flux)), tested) & (len(by_flux) >= MANY_STARS))
    residual[members], weight[members] = without_neighbours(
        stamp, residual[members], weight[members], companions[members]
    )
    correction = judged(correction, stamp, residual[tested], weight[tested], len(by_flux) >= MANY_STARS)
    if np.isinf(correction.brightest):
        correction = dataclasses.replace(correction, brightest=float(flux[fitted].max()))
    terms = np.column_stack([field_terms(places), np.minimum(flux / correction.brightest, 1)])
    correction = _fit_shared(correction, stamp, terms[fitted], residual[fitted], weight[fitted])
    ends = np.cumsum([0, *(len(part.flux) for part in parts)])
    return _fit_own(
        correction,
        frames,
        parts,
        *([each[a:b] for a, b in itertools.pairwise(ends)] for each in (members, fitted)),
    )


def shared_equations(
    stamp: np.ndarray, kernels: np.ndarray, terms: np.ndarray, residual: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal equations of the shared shape, fattening and scattering.

    ``terms`` has each star's `field_terms` and its brightness. Its own unknowns are eliminated.
    """
    (own, precision), count = own_design(stamp), len(MODES) + len(kernels)
    rows = np.concatenate([modes(stamp), convolved(kernels, stamp)]).reshape(count, -1)
    rows, weight = np.vstack([rows, own]), with_error(stamp, weight).reshape(len(terms), -1)
    # The kernels are many, and alike for every star, so their own products are made once for all.
    shape, scattering, few = (
        np.s_[: len(MODES)],
        np.s_[len(MODES) : count],
        np.r_[: len(MODES), count : len(rows)],
    )
    size = len(MODES) * (terms.shape[1] - 1) + 1
    normal, vector = np.zeros((size + len(kernels),) * 2), np.zeros(size + len(kernels))
    normal[size:, size:] = (rows[scattering] * weight.sum(axis=0)) @ rows[scattering].T
    for place, left, weights in zip(terms, residual, weight, strict=True):
        products = (np.vstack([rows[few], left.ravel()]) * weights) @ rows.T
        of_modes, of_own, asked = products[shape, :count], products[len(MODES) : -1], products[-1]
        coupling = of_own[:, :count].T @ np.linalg.inv(of_own[:, count:] + precision)
        taken, asked = coupling @ of_own[:, :count], asked[:count] - coupling @ asked[count:]
        spread = np.vstack([np.kron(np.eye(len(MODES)), place[:-1, None]), place[-1] * np.eye(len(MODES))[0]])
        of_modes = spread @ (of_modes - taken[shape])
        normal[:size] += np.hstack([of_modes[:, shape] @ spread.T, of_modes[:, scattering]])
        normal[size:, size:] -= taken[scattering, scattering]
        vector += np.append(spread @ asked[shape], asked[scattering])
    normal[size:, :size] = normal[:size, size:].T
    return normal, vector


def _shape_priors(stars: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the widest prior of each mode and field term, and its group: by the kind and order of both."""
    orders = np.array([0, 1, 1, 2, 2, 2])
    # A polynomial needs twice as many stars as it has terms.
    widest = LARGEST / 2 * (stars >= (orders + 1) * (orders + 2))
    return np.tile(widest, len(MODES)), (3 * np.c_[0, 1, 1, 2, 3, 3, 3, 3].T + orders).ravel()


def _fit_shared(
    correction: PsfCorrection, stamp: np.ndarray, terms: np.ndarray, residual: np.ndarray, weight: np.ndarray
) -> PsfCorrection:
    (kernels, priors, is_ring), (widest, groups) = (
        scattering_basis(correction.width),
        _shape_priors(len(terms)),
    )
    normal, vector = shared_equations(stamp, kernels, terms, residual, weight)
    scattering = correction.scattering if correction.scattering.size else 0 * priors
    now = np.concatenate([correction.shared.ravel(), [correction.fattening], scattering])
    ends = len(widest), len(widest) + 1
    # The fattening is a slope of the size, as along the field.
    widest = np.concatenate([widest, widest[1:2], LIKELY * SHARED_ERROR * priors])
    groups = np.append(groups, groups.max() + 1 + np.append(0, 1 + ~is_ring))
    (best,) = most_evident(normal[None], (vector + normal @ now)[None], widest, groups)
    shared, (fattening,), scattering = np.split(best, ends)
    # No PSF is negative. Wings that would make it so have fitted something else.
    corrected = stamp + convolved(np.tensordot(scattering - now[ends[1] :], kernels, 1), stamp)
    rings = np.bincount(np.rint(radii(stamp)).astype(int).ravel(), corrected.ravel())
    if rings.sum(where=rings < 0) < -LIKELY * SHARED_ERROR:
        scattering = now[ends[1] :]
    return dataclasses.replace(
        correction, shared=shared.reshape(len(MODES), -1), fattening=fattening, scattering=scattering
    )


def _fit_own(
    correction: PsfCorrection,
    frames: Sequence[np.ndarray],
    parts: Sequence[Stars],
    members: Sequence[np.ndarray],
    fitted: Sequence[np.ndarray],
) -> PsfCorrection:
    """Fit how each frame's stars differ from their own means over the frames."""
    now = correction.own.reshape(len(correction.own), -1)
    normal, vector, stars = np.zeros((*now.shape, now.shape[1])), np.zeros(now.shape), np.zeros(len(now), int)
    for numbers, part, checked, used in zip(frames, parts, members, fitted, strict=True):
        stars[numbers] += (part.normal[checked, :, 0, 0] > 0).sum(axis=0)
        own, asked, terms = part.normal[used], part.vector[used], field_terms(part.places[used])
        mean = np.linalg.solve(own.sum(axis=1) + np.eye(len(MODES)), asked.sum(axis=1)[..., None])
        asked = asked - (own @ mean[:, None])[..., 0]
        blocks = np.einsum("sfmn,sij->fminj", own, terms[:, :, None] * terms[:, None], optimize=True)
        normal[numbers] += blocks.reshape(len(numbers), *normal.shape[1:])
        vector[numbers] += np.einsum("sfm,si->fmi", asked, terms).reshape(len(numbers), -1)
    best = most_evident(normal, vector + (normal @ now[..., None])[..., 0], *_shape_priors(stars.max()))
    return dataclasses.replace(correction, own=best.reshape(correction.own.shape), stars=stars)


def most_evident(
    normal: np.ndarray, vector: np.ndarray, widest: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Solve some sets of normal equations under one Gaussian prior, chosen group by group for its evidence.

    A group stays at zero unless the evidence for it is clear.
    """

    def solve(scales: np.ndarray) -> tuple[float, np.ndarray]:
        free, result = np.flatnonzero(sigma := widest * scales[groups]), np.zeros_like(vector)
        matrix = normal[:, free[:, None], free] * np.outer(sigma[free], sigma[free]) + np.eye(len(free))
        result[:, free] = np.linalg.solve(matrix, (vector * sigma)[:, free, None])[..., 0] * sigma[free]
        evidence = (result * vector).sum() - np.linalg.slogdet(matrix)[1].sum()
        return evidence - (LIKELY + 1) ** 2 * np.count_nonzero(scales), result

    scales = np.zeros(groups.max() + 1)
    for group in [*np.unique(groups[widest > 0])] * 2:
        trials = [np.where(np.arange(len(scales)) == group, scale, scales) for scale in _PRIOR_SCALES]
        scales = max(trials, key=lambda trial: solve(trial)[0])
    return solve(scales)[1]
