"""Each frame's small errors in position, flux scale and sky level, fitted against the model.

Only differences between frames can be seen, so these refinements average to zero: the latent keeps the
astrometry and the photometry of the frames' mean, gross errors aside.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.ndimage

from ...options import SolverOptions
from ..methods.rough import Draft, prepare, resume, steady
from ..operators.kernels import slope
from ..points.catalog import Points, draw
from ..points.photometry import PointLight
from ..points.stamps import psf_width
from ..stack import DX, DY, SCALE, SKY
from .agreement import ALIKE, LARGEST_SHIFT
from .outliers import find_outlying
from .record import Calibration, Piece

_ROUNDS = 3
_MOST_POINTS = 60
"""Fainter points are left to the latent here."""

_OUTLYING = 5.0
_SIGNIFICANCE = 4.0
"""Hundreds of corrections are tested, and none should pass by chance."""

_EXPECTED = {DX: 0.5, DY: 0.5, SCALE: 0.1}
_MOST_VARIABLES = 8
"""The fluxes of this many are fitted beside the corrections. Fainter ones are masked."""

_LARGEST_SCALE = 0.5
"""As a fraction of the first guess."""

type Mapper = Callable[[Any, Any], Iterable[Any]]


def fit_corrections(
    pieces: Sequence[Piece], calibration: Calibration, options: SolverOptions, mapper: Mapper
) -> None:
    """Refine the first guesses in ``calibration.corrections``, by rounds of linear fits."""
    # Rejection writes into the weights, which are the final fit's too.
    options = dataclasses.replace(options.at_frame_resolution(), start=None, reject=0)
    count, guess = len(calibration.corrections), calibration.corrections.copy()
    corrections, gain = calibration.corrections, 1 + guess[:, SCALE]
    # The sky's first guess is rough, and its prior wide.
    guess[:, SKY] = 0
    pieces = [piece for piece in pieces if len(set(piece.frames.tolist()) - calibration.refused.keys()) > 1]
    memories: list[Any] = [None] * len(pieces)
    units = np.ones((count, 4))
    for frames, stack, *_ in pieces:
        units[frames, SKY] = stack.levels**-0.5 / gain[frames]
    # In these units the prior is a unit Gaussian; a sky level may be off by many times the noise.
    units *= [*_EXPECTED.values(), 100.0]
    applied = np.column_stack([np.ones((count, 2)), gain, gain])

    def measure(index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        frames, stack, *_ = calibration.apply(pieces[index])
        if memories[index] is None:
            draft = steady(
                prepare(stack.loaded(), options, None, None, _MOST_POINTS), options, options.fits_points
            )
        else:
            draft = resume(stack.loaded(), options, memories[index])
        memories[index] = draft.memory
        return frames, *_linearize(draft, options, units[frames], pieces[index].own)

    for _ in range(_ROUNDS):
        normal, pull = np.tile(np.eye(4), (count, 1, 1)), (guess - corrections) / (units * applied)
        for frames, piece_normal, piece_pull in mapper(measure, range(len(pieces))):
            normal[frames] += piece_normal
            pull[frames] += piece_pull
        # The fit sees each frame with its scale taken out.
        applied[:, [SCALE, SKY]] = 1 + corrections[:, SCALE, None]
        step = np.linalg.solve(normal, pull[..., None])[..., 0] * units * applied
        variance = np.einsum("fii->fi", np.linalg.inv(normal)) * (units * applied) ** 2
        wanted = corrections + step
        reach = np.column_stack(
            [np.full((count, 2), LARGEST_SHIFT), _LARGEST_SCALE * gain, np.full(count, np.inf)]
        )
        center = guess * (np.arange(4) == SCALE)
        corrections[:] = wanted.clip(center - reach, center + reach)
        calibration.at_limit = set(np.flatnonzero((wanted != corrections).any(axis=1)).tolist())
        # Steps no larger than their errors leave nothing for another round.
        if np.mean(step**2 / variance) < 1.5:
            break
    _anchor(
        corrections,
        1 / variance,
        sorted({n for piece in pieces for n in piece.frames.tolist()} - calibration.refused.keys()),
    )
    # A correction that the data barely support would only add noise.
    significant = corrections**2 > _SIGNIFICANCE**2 * variance
    corrections[:] = _recenter(corrections * significant, significant / variance, 1 / variance, corrections)


def _anchor(corrections: np.ndarray, weight: np.ndarray, fitted: list[int]) -> None:
    """Make the ``fitted`` frames' corrections average to zero, gross ones aside."""
    ordinary = weight[fitted] * (np.abs(corrections[fitted]) < [1.5, 1.5, ALIKE, np.inf])
    mean = (ordinary * corrections[fitted]).sum(axis=0) / np.maximum(ordinary.sum(axis=0), 1e-300)
    scales = 1 + corrections[fitted, SCALE]
    corrections[fitted] -= mean
    corrections[fitted, SCALE] = scales / (1 + mean[SCALE]) - 1


def _recenter(kept: np.ndarray, movable: np.ndarray, weight: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Restore the weighted mean that dropping the small corrections has moved."""
    lost = (weight * (fitted - kept)).sum(axis=0) / weight.sum(axis=0)
    return np.where(movable.any(axis=0), kept + lost, 0.0)


def _linearize(
    draft: Draft, options: SolverOptions, units: np.ndarray, own: tuple[slice, slice]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each frame's normal equations."""
    likelihood, settled, (_, points, latent) = draft.likelihood, draft.settled, draft.model
    stack, variables = likelihood.stack, points.select(points.rows["variable"])
    variables = variables.select(np.argsort(-variables.rows["flux"]))
    mean_light = PointLight(stack, variables)
    swinging_light = PointLight(stack, variables, variables.swings)
    width = np.median([psf_width(psf) for psf in stack.psfs])

    def clear_of(points: Points) -> np.ndarray:
        return draw(points.updated(flux=1), stack.shape, 1, width) * (2 * np.pi * width**2) < np.exp(-10)

    # A variable says where a frame lies, but neither it nor the light around it says how bright that is.
    calm, settled = clear_of(variables), settled & clear_of(variables.select(np.s_[_MOST_VARIABLES:]))
    # A saturated star's halo is its PSF's beyond the stamp, and changes with the seeing.
    saturated = draw(points.select(points.rows["saturated"]).updated(flux=1), stack.shape, 1, 0) > 0
    settled = settled & ~scipy.ndimage.maximum_filter(saturated, 2 * stack.psfs.shape[-1] + 1)
    # Pieces overlap, and no source may count twice.
    counted = np.zeros(stack.shape, bool)
    counted[own] = True
    settled &= counted
    free = [variables.select(np.s_[n : n + 1]) for n in range(min(len(variables), _MOST_VARIABLES))]
    lights = [PointLight(stack, one, np.ones((1, len(stack))) * stack.noise * 1e3) for one in free]

    def trusted(residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
        # The sky may still be far off, so outliers are judged from the frame's own level.
        sample = residual[::4, ::4][weight[::4, ::4] > 0]
        residual = residual - (np.median(sample) if sample.size else 0)
        high, low = find_outlying(residual, weight, likelihood.model_variance, _OUTLYING)
        # A third of the allowance keeps one bright star with a poor PSF from deciding the fit.
        weight = (settled & ~(high | low)) * weight / (1 + weight * likelihood.model_variance / 9)
        return weight * (options.delta / np.maximum(np.abs(residual) * np.sqrt(weight), options.delta))

    # Light too faint for the latent is in every frame's residual, and is no error of any.
    common, depth = np.zeros((2, *stack.shape), np.float32)
    for _, _, residual, weight in likelihood.frames(latent):
        weight = trusted(residual, weight)
        common += weight * residual
        depth += weight
    np.divide(common, depth, out=common, where=depth > 0)
    normal, pull = np.zeros((len(stack), 4, 4)), np.zeros((len(stack), 4))
    for index, model, residual, weight in likelihood.frames(latent):
        residual -= common
        root = np.sqrt(trusted(residual, weight))
        constant, model = (model - mean_light(index)) * calm, model + swinging_light(index)
        along_x, along_y = slope(model, 1), slope(model, 0)
        # An error in the PSF's width would pass for one of scale, and a variable's flux for a shift.
        blur = slope(along_x, 1) + slope(along_y, 0)
        columns = np.stack(
            [-along_x, -along_y, constant, np.ones_like(model), blur, *(f(index) for f in lights)]
        )
        columns[:4] *= units[index].astype(np.float32)[:, None, None]
        design = (columns * root).reshape(len(columns), -1)
        matrix, vector = (design @ design.T).astype(float), design @ (residual * root).ravel()
        coupling = matrix[:4, 4:] @ np.linalg.inv(matrix[4:, 4:] + np.eye(len(columns) - 4))
        normal[index] = matrix[:4, :4] - coupling @ matrix[4:, :4]
        pull[index] = vector[:4] - coupling @ vector[4:]
    # What all frames ask for alike is the model's error.
    scaled = normal / units[:, :, None] / units[:, None, :]
    balance = np.sqrt(np.einsum("fii->i", scaled).clip(1e-100))
    shared = np.linalg.pinv(scaled.sum(axis=0) / np.outer(balance, balance), 1e-6)
    shared = shared @ ((pull / units).sum(axis=0) / balance) / balance
    return normal, pull - scaled @ shared * units
