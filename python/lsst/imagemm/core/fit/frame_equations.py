"""The normal equations of each frame's astrometry and flux scale, from its residual."""

import numpy as np

from ...options import SolverOptions
from ..model.calibration import Piece
from ..model.points import Points, draw
from ..model.psf import field_places
from ..model.significance import MANY_STARS, OUTLYING
from ..operators.kernels import slope
from ..operators.windows import Windows
from ..start.outliers import find_outlying
from .draft import Draft

UNKNOWNS = 7
DISTORTION = slice(3, UNKNOWNS)
"""A frame's unknowns are its two shifts, the logarithm of its scale, and then the shifts' slopes."""


def frame_equations(
    draft: Draft, options: SolverOptions, piece: Piece, is_scene_free: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return each frame's normal matrix and right-hand side, for a draft of a piece.

    A scene that is free will take up what all frames have in common, which is then left out.
    """
    likelihood = draft.likelihood
    data = likelihood.data
    points = draft.scene.points
    width = np.median(data.psf.widths)
    variables = points.select(points.rows["variable"])
    variables = variables.select(np.argsort(-variables.rows["flux"]))
    windows = Windows(variables.positions, data.psf.stamps.shape[-1] // 2, data.shape)

    def clear_of(points: Points) -> np.ndarray:
        return draw(points.updated(flux=1), data.shape, 1, width) * (2 * np.pi * width**2) < np.exp(-10)

    # A variable says where a frame lies, but neither it nor the light around it says how bright that is.
    calm = clear_of(variables)
    # The fluxes of a few are fitted beside the corrections, and fainter ones are masked, like what moves.
    free = [Windows(place[None], windows.reach, data.shape) for place in variables.positions[:MANY_STARS]]
    # A variable that no search has found to be a point may be a blend, whose parts vary apart.
    is_unsure = (np.arange(len(variables)) >= MANY_STARS) | np.isnan(variables.rows["size"])
    unsure = variables.select(is_unsure) + points.select(points.rows["moving"])
    # Pieces overlap, and no source may count twice.
    counted = np.zeros(data.shape, bool)
    counted[piece.own] = (draft.guess.settled & clear_of(unsure))[piece.own]
    variance = likelihood.own_psf_variance + len(data) * likelihood.psf_variance

    def robust(residual: np.ndarray, weight: np.ndarray) -> np.ndarray:
        high, low = find_outlying(residual, weight, likelihood.tolerance, OUTLYING)
        weight = (counted & ~(high | low)) * weight / (1 + weight * variance)
        return weight * (options.delta / np.maximum(np.abs(residual) * np.sqrt(weight), options.delta))

    # Light too faint for the latent is in every frame's residual, and is no error of any.
    common, depth, light = np.zeros((3, *data.shape), np.float32)
    for _, model, residual, weight in likelihood.residuals(draft.scene.total):
        weight = robust(residual, weight)
        common += weight * residual
        depth += weight
        np.maximum(light, model, out=light)
    np.divide(common, depth, out=common, where=depth > 0)
    # Blank sky says nothing of these unknowns.
    lit = np.nonzero(counted & (light > data.noise / 2))
    places = piece.center + field_places(np.column_stack(lit[::-1]), data.shape) * piece.span
    u, v = places.T.astype(np.float32)
    normal = np.zeros((len(data), UNKNOWNS, UNKNOWNS))
    vector = np.zeros((len(data), UNKNOWNS))
    for index, model, residual, weight in likelihood.residuals(draft.scene.total):
        residual -= is_scene_free * common
        root = np.sqrt(robust(residual, weight)[lit])
        constant = model
        if len(variables):
            psfs = data.psf.light(index, windows)
            constant = (model - windows.paste(psfs * variables.rows["flux"][:, None, None])) * calm
            model = model + windows.paste(psfs * variables.changes[:, index, None, None])
        along_x = slope(model, 1)
        along_y = slope(model, 0)
        x = -along_x[lit]
        y = -along_y[lit]
        # An error in the PSF's width would pass for one of scale, and a variable's flux for a shift.
        nuisances = [slope(along_x, 1) + slope(along_y, 0)]
        nuisances += [one.paste(data.psf.light(index, one, 1e3 * data.noise)) for one in free]
        columns = [x, y, constant[lit], x * u, x * v, y * u, y * v, *(image[lit] for image in nuisances)]
        normal[index], vector[index] = _without_nuisances(np.array(columns) * root, residual[lit] * root)
    # What all frames ask for alike is the scene's error.
    balance = np.sqrt(np.einsum("fii->i", normal).clip(1e-100))
    inverse = np.linalg.pinv(normal.sum(axis=0) / np.outer(balance, balance), 1e-6)
    shared = inverse @ (vector.sum(axis=0) / balance) / balance
    return normal, vector - is_scene_free * normal @ shared


def _without_nuisances(design: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal equations of the first rows of a whitened design. The others have unit priors."""
    design = design.astype(float)
    matrix = design @ design.T
    asked = design @ residual
    wanted = np.s_[:UNKNOWNS]
    rest = np.s_[UNKNOWNS:]
    coupling = matrix[wanted, rest] @ np.linalg.inv(matrix[rest, rest] + np.eye(len(design) - UNKNOWNS))
    return matrix[wanted, wanted] - coupling @ matrix[rest, wanted], asked[wanted] - coupling @ asked[rest]
