"""Each frame's astrometry, flux scale and sky level, fitted to the residuals of a few pieces of the field.

While the scene is free, only differences between frames can be seen. These refinements then average to zero:
the latent keeps the astrometry and the photometry of the frames' mean, gross errors aside.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.stats

from ...options import SolverOptions
from ..model.calibration import ALIKE, DX, DY, SCALE, SKY, Calibration, Piece
from ..model.observations import Observations, smooth_sky
from ..model.significance import CORRECTED, FALSE_ALARM, FEWEST_STARS, LIKELY, MANY_STARS, WINDOW
from ..operators.filters import largest_nearby
from ..start.agreement import LARGEST_SHIFT
from ..start.guess import Guess
from .draft import Draft
from .frame_equations import DISTORTION, UNKNOWNS, frame_equations
from .loop import settle
from .skies import with_skies
from .visits import Candidates

ROUNDS = 3
"""Of a linear fit to what is not quite linear. Each leaves about a tenth of the last one's error."""

_SCENE_ROUNDS = 3
"""Of a piece's scene in each of those: to find its points, to find what varies, and to fit it again."""

_SHIFT_PRIOR = 0.5
_SCALE_PRIOR = 0.1
_DISTORTION_PRIOR = 1.0
"""Lengths are in pixels, and a distortion is counted at the field's edge. All three are wider than a survey's
errors, and only steady frames that show little."""

HELD = 1e-5
"""A prior that is narrowed by this factor holds its unknown."""

_GROSS_SHIFT = 1.5
"""In pixels. A frame that is so far off has no say in where the others lie."""

_PLAIN = slice(0, DISTORTION.start)


class _Measure(NamedTuple):
    """What one piece says of its frames."""

    frames: np.ndarray
    normal: np.ndarray
    vector: np.ndarray
    skies: np.ndarray
    """Rows of a frame's fitted sky summed over its usable pixels, and their number."""


def fit_frames(
    pieces: Sequence[Piece],
    guesses: list[Guess],
    calibration: Calibration,
    options: SolverOptions,
    mapper: Any,
    has_zero_points: bool,
) -> list[Guess]:
    """Fit the calibration of the frames and the pieces' scenes in turn, and return the guesses at those."""

    def drafted(index: int, data: Observations) -> Draft:
        draft = Draft.of(with_skies(data), guesses[index], options)
        # Until the frames are calibrated the whole sky seems to change, so only known sources are tried.
        draft = settle(draft, options, Candidates.known, _SHIFT_PRIOR, _SCENE_ROUNDS)
        guesses[index] = draft.as_guess()
        return draft

    prior = frame_prior(pieces, guesses, has_zero_points)
    step_frames(pieces, drafted, prior, calibration, options, mapper, is_scene_free=True)
    return guesses


def step_frames(
    pieces: Sequence[Piece],
    drafted: Callable[[int, Observations], Draft],
    prior: np.ndarray,
    calibration: Calibration,
    options: SolverOptions,
    mapper: Any,
    is_scene_free: bool,
) -> None:
    """Fit the frames' unknowns to the drafts that are made of each piece's number and calibrated frames."""
    corrections = calibration.corrections
    corrections[:, SKY] = 0
    first = _unknowns(calibration)
    fitted = sorted({n for piece in pieces for n in piece.frames.tolist()} - calibration.refused.keys())
    precision = prior**-2

    def measure(index: int) -> _Measure:
        piece = calibration.usable(pieces[index])
        draft = drafted(index, calibration.apply(piece).data.loaded())
        normal, vector = frame_equations(draft, options, piece, is_scene_free)
        vector -= np.einsum("fij,fj->fi", normal, _left_in(piece, calibration))
        return _Measure(piece.frames, normal, vector, _sky_sums(draft.likelihood.data))

    for _ in range(ROUNDS):
        now = _unknowns(calibration)
        normal = np.tile(np.diag(precision), (len(now), 1, 1))
        vector = precision * (first - now)
        skies = np.zeros((len(now), 2))
        for part in mapper(measure, range(len(pieces))):
            normal[part.frames] += part.normal
            vector[part.frames] += part.vector
            skies[part.frames] += part.skies
        # The fit sees each frame with its scale taken out.
        levels = (1 + corrections[:, SCALE]) * skies[:, 0] / skies[:, 1].clip(1)
        wanted, variance = _stepped(now, normal, vector, fitted, is_scene_free)
        allowed = wanted.copy()
        allowed[:, [DX, DY]] = wanted[:, [DX, DY]].clip(-LARGEST_SHIFT, LARGEST_SHIFT)
        allowed[:, SCALE] = first[:, SCALE] + (wanted - first)[:, SCALE].clip(np.log(0.5), np.log(1.5))
        calibration.at_limit = set(np.flatnonzero(~np.isclose(wanted, allowed).all(axis=1)).tolist())
        corrections[:, [DX, DY]] = allowed[:, [DX, DY]]
        corrections[:, SCALE] = np.expm1(allowed[:, SCALE])
        calibration.distortions = allowed[:, DISTORTION].reshape(-1, 2, 2)
        # Steps no larger than their errors leave nothing for another round.
        if (np.square(wanted - now) / variance).sum() <= 1.5 * np.count_nonzero(wanted != now):
            break
    if is_scene_free:
        corrections[:, _PLAIN] = _settled(corrections[:, _PLAIN], variance[:, _PLAIN], fitted)
    else:
        corrections[:, _PLAIN] *= np.square(allowed[:, _PLAIN]) > LIKELY**2 * variance[:, _PLAIN]
    corrections[:, SKY] = levels


def _unknowns(calibration: Calibration) -> np.ndarray:
    """Return each frame's shifts, the logarithm of its scale, and its distortion."""
    corrections = calibration.corrections
    scales = np.log1p(corrections[:, SCALE])
    return np.column_stack([corrections[:, [DX, DY]], scales, calibration.distortions.reshape(-1, 4)])


def frame_prior(pieces: Sequence[Piece], guesses: Sequence[Guess], has_zero_points: bool) -> np.ndarray:
    """Return the widths of the priors. What the sources are too few to tell from their changes is held."""
    standards = sum(map(_standards, pieces, guesses))
    widths = np.array([_SHIFT_PRIOR, _SHIFT_PRIOR, _SCALE_PRIOR, *[_DISTORTION_PRIOR] * 4])
    if has_zero_points and standards < FEWEST_STARS:
        widths[SCALE] *= HELD
    if standards < MANY_STARS:
        widths[DISTORTION] *= HELD
    return widths


def _standards(piece: Piece, guess: Guess) -> int:
    """Return how many separate sources of a piece show a frame's scale to the width of its prior."""
    width = piece.data.mean_psf.widths[0]
    noise = np.median(piece.data.levels) ** -0.5
    signal = scipy.ndimage.gaussian_filter(guess.typical, width) * np.sqrt(4 * np.pi) * width / noise
    peaks = (signal > 1 / _SCALE_PRIOR) & (signal == largest_nearby(signal, round(WINDOW * width)))
    return int(peaks[piece.own].sum())


def _left_in(piece: Piece, calibration: Calibration) -> np.ndarray:
    """Return the unknowns that are fitted but still in a piece: a distortion too slight to resample for."""
    is_resampled = (calibration.on(piece).maps[:, :, :2] != np.eye(2)).any(axis=(1, 2))
    distortions = calibration.distortions[piece.frames] * ~is_resampled[:, None, None]
    left = np.zeros((len(distortions), UNKNOWNS))
    left[:, [DX, DY]] = -distortions @ piece.center
    left[:, DISTORTION] = distortions.reshape(-1, 4)
    return left


def _sky_sums(data: Observations) -> np.ndarray:
    sums = np.zeros((len(data), 2))
    for frame in range(len(data)):
        is_usable = data.weight(frame) > 0
        sums[frame, 1] = np.count_nonzero(is_usable)
        if data.skies is not None:
            sums[frame, 0] = smooth_sky(data.skies[frame], data.shape).sum(dtype=float, where=is_usable)
    return sums


def _stepped(
    now: np.ndarray, normal: np.ndarray, vector: np.ndarray, fitted: list[int], is_scene_free: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the unknowns after a step, and their variances. Only a clear distortion is kept."""
    covariance = np.linalg.inv(normal)
    variance = np.einsum("fii->fi", covariance).copy()
    distortions = (now + np.einsum("fij,fj->fi", covariance, vector))[:, DISTORTION]
    inverse = np.linalg.inv(covariance[:, DISTORTION, DISTORTION])

    def differs_from(usual: np.ndarray) -> np.ndarray:
        chi2 = np.einsum("fi,fij,fj->f", distortions - usual, inverse, distortions - usual)
        return (chi2 > scipy.stats.chi2.isf(FALSE_ALARM, 4)) & np.isin(range(len(now)), fitted)

    # Frames that agree are right. Without such a majority the distortion stays that of the frames' mean.
    standards = np.array(fitted)
    if 2 * (agree := ~differs_from(np.median(distortions[fitted], axis=0))[fitted]).sum() > len(fitted):
        standards = standards[agree]
    usual = is_scene_free * np.average(distortions[standards], 0, 1 / variance[standards, DISTORTION])
    is_distorted = differs_from(usual)
    wanted = now.copy()
    wanted[:, DISTORTION] = (distortions - usual) * is_distorted[:, None]
    taken = (wanted - now)[:, DISTORTION] + usual
    asked = vector[:, _PLAIN] - np.einsum("fij,fj->fi", normal[:, _PLAIN, DISTORTION], taken)
    held = np.linalg.inv(normal[:, _PLAIN, _PLAIN])
    wanted[fitted, _PLAIN] += np.einsum("fij,fj->fi", held, asked)[fitted]
    variance[~is_distorted, _PLAIN] = np.einsum("fii->fi", held)[~is_distorted]
    return wanted, variance


def _settled(corrections: np.ndarray, variance: np.ndarray, fitted: list[int]) -> np.ndarray:
    """Return shifts and scales that average to zero, gross ones aside, without those that may be noise."""
    is_ordinary = np.abs(corrections[fitted]) < [_GROSS_SHIFT, _GROSS_SHIFT, ALIKE]
    # All frames cannot be grossly off. A false first guess has then dragged the scene with it.
    is_ordinary |= ~is_ordinary.any(axis=0)
    weight = is_ordinary / variance[fitted]
    mean = (weight * corrections[fitted]).sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-300)
    centred = corrections.copy()
    centred[fitted] -= mean
    centred[fitted, SCALE] /= 1 + mean[SCALE]
    errors = np.sqrt(variance)
    errors[:, SCALE] *= 1 + centred[:, SCALE]
    is_clear = np.abs(centred) > CORRECTED * errors
    # Dropping the small corrections moves the mean, which is put back.
    lost = np.average(centred * ~is_clear, 0, errors**-2)
    return np.where(is_clear.any(axis=0), centred * is_clear + lost, 0.0)
