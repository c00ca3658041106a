"""Correcting the PSF models from stars.

Comparing frames cannot show an error that all models share, since the latent absorbs it. A star, taken as
a point, can. Each frame's correction is a plane over the field that all frames share, plus one of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.spatial
import scipy.stats

from ..operators.kernels import slope
from ..points.catalog import Points
from ..points.deep import clipped_mean
from ..points.photometry import PointLight
from ..points.search import LENIENT, search
from ..points.stamps import Stamps, psf_width, shifted_psfs
from ..stack import median
from .record import PSF_MODES, Calibration, Piece, psf_modes

_SIGNAL = 60.0
"""The signal-to-noise that a star needs in all frames together."""

_MOST_STARS = 40
_FEWEST_STARS = 3
_MANY_STARS = 8
"""So many sources of one size are stars, whatever their wings."""

_REACH = 3.5
_PIXEL_ERROR = 0.005
"""As a fraction of a star's peak. It keeps the brightest star from deciding alone."""

_STAR_TO_STAR = 0.003
"""How much true stars differ in size, by their colours and brightness."""

_LARGEST = 0.12
_SHARED_PRIOR = np.outer([0.05, 0.02, 0.02, 0.01], [1, 0.5, 0.5]).ravel()
_OWN_PRIOR = np.outer([0.02, 0.02, 0.02, 0.005], [1, 0.5, 0.5]).ravel()
_FALSE_ALARM = 0.003
_MODES = len(PSF_MODES)


class Stars(NamedTuple):
    """What a piece's bright points say of the PSFs."""

    normal: np.ndarray
    """Indexed (star, frame, mode, mode)."""

    pull: np.ndarray
    """The right-hand sides of those normal equations."""

    halo: np.ndarray
    """Each one's light beyond the PSF's at 3 to 4 widths, as a fraction of its flux."""


def measure_stars(piece: Piece) -> Stars:
    """Fit the modes to each bright, isolated point in each frame."""
    stack = piece.stack
    deep = clipped_mean(stack, median(stack))
    width = psf_width(deep.psf)
    points, others, remainder = search(deep, Points.none(len(stack)), LENIENT, 2 * _MOST_STARS)
    flux, everything = points.rows["flux"], np.vstack([points.positions, others])
    signal = flux * np.sqrt(
        Stamps(points.positions, 0, 1, stack.shape).cut(deep.weight).ravel() / (4 * np.pi)
    )
    nearest = scipy.spatial.KDTree(everything).query(points.positions, 2)[0][:, 1]
    eligible = np.flatnonzero((signal / width > _SIGNAL) & (nearest > 2.5 * width))
    chosen = eligible[np.argsort(-flux[eligible])[:_MOST_STARS]]
    normal, pull = (
        np.zeros((len(chosen), len(stack), _MODES, _MODES)),
        np.zeros((len(chosen), len(stack), _MODES)),
    )
    if not len(chosen):
        return Stars(normal, pull, np.zeros(0))
    psfs, light = shifted_psfs(stack), PointLight(stack, points)
    stamps = Stamps(points.positions[chosen], int(np.ceil(_REACH * width)), psfs.shape[-1], stack.shape)
    for frame, psf in enumerate(psfs):
        image, weight = stack.corrected_images(frame), stack.corrected_weights(frame)
        residual, weights = stamps.cut(image - light(frame)), stamps.cut(weight).astype(float)
        weights /= 1 + weights * (_PIXEL_ERROR * psf.max() * flux[chosen, None, None]) ** 2
        shapes = [stamps.draw(shape) for shape in (*psf_modes(psf), psf, slope(psf, 0), slope(psf, 1))]
        design = (
            np.stack([*shapes, np.full_like(residual, psf.max())], axis=1) * flux[chosen, None, None, None]
        )
        normal[:, frame], pull[:, frame] = _solve_stars(design, residual, weights)
    wide = Stamps(points.positions[chosen], int(np.ceil(6 * width)), 1, stack.shape)
    radius, left = (
        np.hypot(*np.indices(wide.inside.shape[1:]) - wide.inside.shape[1] // 2) / width,
        wide.cut(remainder),
    )
    inner, outer = (np.abs(radius - middle) < 0.5 for middle in (3.5, 5.5))
    halo = (
        (np.median(left[:, inner], axis=1) - np.median(left[:, outer], axis=1)) * inner.sum() / flux[chosen]
    )
    return Stars(normal, pull, halo)


def _solve_stars(
    design: np.ndarray, residual: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the modes' normal equations, with the star's brightness, place and sky eliminated."""
    root = np.sqrt(weights).reshape(len(design), -1)
    design, data = design.reshape(*design.shape[:2], -1) * root[:, None], residual.reshape(root.shape) * root
    normal, pull = design @ design.transpose(0, 2, 1), np.einsum("spi,si->sp", design, data)
    steady = normal + np.diag([_LARGEST**-2] * _MODES + [1e-3] * 4)
    solution = np.linalg.solve(steady, pull[..., None])[..., 0]
    count = np.count_nonzero(root, axis=1)
    misfit = np.square(data - np.einsum("spi,sp->si", design, solution)).sum(axis=1) / np.maximum(count, 1)
    # A cosmic ray or a neighbour lowers a star's say; so does a masked core, or a star far from its mean.
    trust = (count > 0.8 * root.shape[1]) * (np.abs(solution[:, _MODES]) < 0.5) / np.maximum(misfit, 1) ** 2
    coupling = normal[:, :_MODES, _MODES:] @ np.linalg.inv(steady[:, _MODES:, _MODES:])
    reduced = normal[:, :_MODES, :_MODES] - coupling @ normal[:, _MODES:, :_MODES]
    pulled = pull[:, :_MODES] - np.einsum("smn,sn->sm", coupling, pull[:, _MODES:])
    brightness = 1 + solution[:, _MODES].clip(-0.5, 0.5)
    return reduced * (trust * brightness**2)[:, None, None], pulled * (trust * brightness)[:, None]


def _true_stars(stars: Sequence[Stars]) -> tuple[np.ndarray, np.ndarray]:
    """Return which points share one size, if they are enough; and the share of its weight that each keeps."""
    information = np.concatenate([part.normal[:, :, 0, 0].sum(axis=1) for part in stars]) + 1e-9
    size = np.concatenate([part.pull[:, :, 0].sum(axis=1) for part in stars]) / information
    variance = 1 / information + _STAR_TO_STAR**2
    usable = (variance < 0.02**2) & (np.abs(size) < _LARGEST)
    share = 1 / (information * variance)
    if usable.sum() < _FEWEST_STARS:
        return np.zeros(len(size), bool), share
    # Over a field the error itself may vary, which only many stars can show.
    spread = scipy.stats.median_abs_deviation(size[usable], scale="normal") * (usable.sum() >= _MANY_STARS)
    alike = np.square(size[:, None] - size) < 2.5**2 * (variance[:, None] + variance + min(spread, 0.02) ** 2)
    agreement = (alike & usable).sum(axis=1) * usable
    # Hosts and companions only make a source larger.
    members = alike[np.lexsort((size, -agreement))[0]] & usable
    halo = np.median(np.concatenate([part.halo for part in stars])[members])
    hosted = members.sum() < _MANY_STARS and halo > 0.003 + 0.15 * np.median(size[members])
    return members & (members.sum() >= max(_FEWEST_STARS, usable.sum() / 2)) & (not hosted), share


def correct(pieces: Sequence[Piece], stars: Sequence[Stars], calibration: Calibration) -> float:
    """Add to the calibration what the stars show beyond their noise; return the largest change."""
    members, shares = _true_stars(stars)
    count, size = len(calibration.psf), 3 * _MODES
    normal, pull, first = np.zeros((2, count, size, size)), np.zeros((2, count, size)), 0
    calibration.psf_stars[:] = 0
    for piece, part in zip(pieces, stars, strict=True):
        here, basis = slice(first, first := first + len(part.halo)), np.array([1, *piece.center])
        calibration.psf_stars[piece.frames] += (part.normal[members[here], :, 0, 0] > 0).sum(axis=0)
        # A star's own colour is the same in all frames: it limits the shared part, not the frames' own.
        for kind, weights in enumerate(((members * shares)[here], 1.0 * members[here])):
            normal[kind, piece.frames] += np.kron(
                np.tensordot(weights, part.normal, 1), np.outer(basis, basis)
            )
            pull[kind, piece.frames] += np.kron(np.tensordot(weights, part.pull, 1), basis)
    if not members.any():
        return 0.0
    # The frames' own errors are eliminated, so that no frame with many stars decides for all.
    own = np.linalg.inv(np.eye(size) + normal[0] * _OWN_PRIOR**2) if count > 1 else np.eye(size)[None]
    shared = _significant((own @ normal[0]).sum(axis=0), np.einsum("fij,fj->i", own, pull[0]), _SHARED_PRIOR)
    if not shared.any():
        shared = _significant(normal[0].sum(axis=0), pull[0].sum(axis=0), _SHARED_PRIOR)
    change = np.tile(shared, (count, 1))
    left = pull[1] - normal[1] @ shared
    # What all frames ask for alike has been judged already.
    left -= normal[1] @ np.linalg.solve(normal[1].sum(axis=0) + np.diag(_SHARED_PRIOR**-2), left.sum(axis=0))
    for frame in np.flatnonzero(calibration.psf_stars >= _FEWEST_STARS):
        change[frame] += _significant(normal[1, frame], left[frame], _OWN_PRIOR)
    calibration.psf = (calibration.psf + change.reshape(calibration.psf.shape)).clip(-_LARGEST, _LARGEST)
    return float(np.abs(change).max())


def _significant(normal: np.ndarray, pull: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Solve for a constant, and for slopes too if they add to it; a correction within the noise is zero."""
    result, explained, freedom = np.zeros_like(pull), 0.0, 0
    for terms in (np.arange(0, len(pull), 3), np.arange(len(pull))):
        solution = np.linalg.solve(normal[np.ix_(terms, terms)] + np.diag(prior[terms] ** -2), pull[terms])
        if solution @ pull[terms] - explained > scipy.stats.chi2.isf(_FALSE_ALARM, len(terms) - freedom):
            result[terms], explained, freedom = solution, solution @ pull[terms], len(terms)
    return result
