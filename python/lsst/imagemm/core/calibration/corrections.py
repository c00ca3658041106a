"""Each frame's small errors in position, flux scale and sky level, fitted against the model.

Only differences between frames can be seen, so the corrections average to zero: the latent keeps the
astrometry and the photometry of the frames' mean.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ...options import SolverOptions
from ..graph import Tensor
from ..methods.accelerated import fit_roughly, prepare
from ..stack import DX, DY, SCALE, SKY, Stack
from .outliers import find_outlying

_ROUNDS = 3
_OUTLYING = 5.0
_SIGNIFICANCE = 2.5
_EXPECTED = {DX: 0.5, DY: 0.5, SCALE: 0.1}
_LARGEST = {DX: 3.0, DY: 3.0, SCALE: 0.5}

type Piece = tuple[np.ndarray, Stack]
"""A piece of sky: the number that each of its frames has among all frames, and its data."""


def fit_corrections(
    pieces: Sequence[Piece],
    count: int,
    options: SolverOptions,
    mapper: Callable[[Any, Any], Iterable[Any]] = map,
) -> np.ndarray:
    """Return the corrections of ``count`` frames, laid out as `Stack.corrections`.

    Parameters
    ----------
    pieces
        The data to fit. Frames that are in none of them stay uncorrected.
    count
        The number of frames.
    options
        The solver's options. The fit is at the frames' own resolution whatever the factor.
    mapper
        Works like `map`, perhaps in parallel.
    """
    options = dataclasses.replace(options, factor=1, sigma=None, start=None)
    corrections = np.zeros((count, 4))
    latents: list[Tensor] = [None] * len(pieces)
    units = np.ones((count, 4))
    for frames, stack in pieces:
        units[frames, SKY] = stack.levels**-0.5
    # In these units the prior is a unit Gaussian; a sky level may be off by many times the noise.
    units *= [*_EXPECTED.values(), 100.0]

    def measure(index: int) -> tuple[np.ndarray, np.ndarray]:
        frames, stack = pieces[index]
        corrected = dataclasses.replace(stack, corrections=corrections[frames]).loaded()
        latents[index], normal, pull = _linearize(corrected, latents[index], options, units[frames])
        return normal, pull

    for _ in range(_ROUNDS):
        normal, pull = np.tile(np.eye(4), (count, 1, 1)), -corrections / units
        for (frames, _), (piece_normal, piece_pull) in zip(
            pieces, mapper(measure, range(len(pieces))), strict=True
        ):
            normal[frames] += piece_normal
            pull[frames] += piece_pull
        step = np.linalg.solve(normal, pull[..., None])[..., 0] * units
        variance = np.einsum("fii->fi", np.linalg.inv(normal)) * units**2
        corrections += step
        for column, largest in _LARGEST.items():
            corrections[:, column] = corrections[:, column].clip(-largest, largest)
        # Steps no larger than their errors leave nothing for another round.
        if np.mean(step**2 / variance) < 1.5:
            break
    # A correction that the data barely support would only add noise.
    significant = corrections**2 > _SIGNIFICANCE**2 * variance
    return _recenter(corrections * significant, significant / variance, 1 / variance, corrections)


def _recenter(kept: np.ndarray, movable: np.ndarray, weight: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Restore the weighted mean that dropping the small corrections has moved."""
    lost = (weight * (fitted - kept)).sum(axis=0) / weight.sum(axis=0)
    return np.where(movable.any(axis=0), kept + lost, 0.0)


def _linearize(
    stack: Stack, latent: Tensor, options: SolverOptions, units: np.ndarray
) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """Improve the field's latent; return it with each frame's normal equations."""
    likelihood, start, settled = prepare(stack, options, None)
    latent = fit_roughly(
        likelihood, start if latent is None else likelihood.convolution.embed(latent), options
    )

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
        along_x, along_y = _slope(model, 1), _slope(model, 0)
        # The last column takes up an error in the PSF's width, which would pass for one of scale.
        blur = _slope(along_x, 1) + _slope(along_y, 0)
        columns = np.stack([-along_x, -along_y, model, np.ones_like(model), blur])
        columns *= root * np.append(units[index], 1).astype(np.float32)[:, None, None]
        design = columns.reshape(5, -1)
        matrix, vector = (design @ design.T).astype(float), design @ (residual * root).ravel()
        coupling = matrix[:4, 4] / (matrix[4, 4] + 1)
        normal[index] = matrix[:4, :4] - np.outer(coupling, matrix[4, :4])
        pull[index] = vector[:4] - coupling * vector[4]
    # What all frames ask for alike is the model's error.
    scaled = normal / units[:, :, None] / units[:, None, :]
    balance = np.sqrt(np.einsum("fii->i", scaled).clip(1e-100))
    shared = np.linalg.pinv(scaled.sum(axis=0) / np.outer(balance, balance), 1e-6)
    shared = shared @ ((pull / units).sum(axis=0) / balance) / balance
    return likelihood.convolution.crop(latent), normal, pull - scaled @ shared * units


def _slope(image: np.ndarray, axis: int) -> np.ndarray:
    """Differentiate to fourth order; zero within two pixels of the ends."""
    slope = np.zeros_like(image)
    values, inner = image.swapaxes(0, axis), slope.swapaxes(0, axis)[2:-2]
    if len(inner):
        inner[:] = (8 * (values[3:-1] - values[1:-3]) - (values[4:] - values[:-4])) / 12
    return slope
