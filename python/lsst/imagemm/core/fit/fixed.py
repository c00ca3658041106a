"""Calibrating one frame against a fixed scene, by the blocks that calibrate frames against a free one."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ...errors import InputError
from ...options import SolverOptions
from ..model.calibration import Calibration, Piece
from ..model.fixed_scene import FixedScene
from ..model.likelihood import Likelihood
from ..model.observations import Observations
from ..model.points import Points
from ..model.scene import Scene
from ..model.terms import with_bare_points
from ..operators.filters import largest_nearby, smoothed
from ..start import agreement
from ..start.guess import Guess
from .calibrate import Mapper, correct_psfs
from .draft import Draft
from .frame_equations import DISTORTION
from .frames import HELD, frame_prior, step_frames
from .new_points import with_changes, with_new_points, with_points
from .noise import fit_noise, measure_noise
from .skies import fit_skies
from .stars import Stars, likely_stars, measure_stars

_HIDDEN_ERROR = 0.06
"""Of the smooth light's structure that is finer than the scene's seeing, and that a sharper frame shows.
Tuned on JWST's galaxies, as simulated visits show them."""

_UNKNOWN_SHARE = 0.1
"""Where more of the sky within two PSF widths has no data, light from there may outweigh the scene's own."""


def fixed_draft(data: Observations, scene: FixedScene, options: SolverOptions) -> Draft:
    """Return the draft of a calibrated frame, with its sky fitted and the scene's error in its weights."""
    likelihood = Likelihood(data, scene.factor, scene.core, options.delta)
    smooth = likelihood.convolution.embed(scene.sharp)
    total = with_bare_points(likelihood.device.upload(smooth), scene.points, likelihood)
    typical = likelihood.renderer.render(total, scene.points, 0)
    known = 1 / scene_variance(likelihood, smooth, scene)
    weight = data.weight(0)
    weight = weight * known / (weight + known).clip(1e-30)
    data = dataclasses.replace(data, images=data.image(slice(1)), weights=weight[None], scaling=None)
    data = fit_skies(data, [(0, typical, data.image(0) - typical, weight)], is_scene_free=False)
    settled = unknown_share(scene, data.psf.widths[0]) < 1
    none = Points.none(1)
    guess = Guess(typical, scene.points, none, none, typical, settled, np.zeros(0, int))
    likelihood = Likelihood(data, scene.factor, scene.core, options.delta)
    return with_points(Draft(likelihood, Scene(smooth, scene.points, total), guess), scene.points, options)


def scene_variance(likelihood: Likelihood, smooth: np.ndarray, scene: FixedScene) -> np.ndarray:
    """Return the variance of a scene's smooth light in a frame: from its noise, the PSF and its seeing."""
    psf = likelihood.data.psf
    width = psf.widths[0]
    none = Points.none(1)
    light = likelihood.renderer.render(likelihood.device.upload(smooth), none, 0)
    # A source's flux keeps its error when a sharper PSF puts it into fewer pixels.
    variance = scene.variance * np.float32(max(scene.seeing / width, 1) ** 2)
    variance += psf.smooth_error_variance(light, none.positions, none.rows["flux"])
    if width < scene.seeing:
        hidden = light - smoothed(light, np.sqrt(scene.seeing**2 - width**2))
        variance += np.square(np.float32(_HIDDEN_ERROR) * largest_nearby(np.abs(hidden), 1))
    return variance


def unknown_share(scene: FixedScene, width: float) -> np.ndarray:
    """Return how far a frame may show light of which the scene knows nothing, from 0 to 1."""
    seen = smoothed(np.isfinite(scene.variance), 2 * width, "constant")
    return ((1 - seen) / np.float32(_UNKNOWN_SHARE)).clip(0, 1)


def calibrate_frame(
    pieces: Sequence[Piece],
    scenes: Sequence[FixedScene],
    options: SolverOptions,
    mapper: Mapper = map,
    has_zero_points: bool = True,
) -> Calibration:
    """Return the calibration of one frame, given some pieces of it and each one's scene.

    Raises
    ------
    InputError
        If the frame is sharper than the scene, or does not show its sources.
    """
    calibration = Calibration.none(1)
    _check_sharpness(pieces, scenes[0])

    def drafts() -> list[Draft]:
        frames = [calibration.apply(piece).data.loaded() for piece in pieces]
        return list(mapper(lambda n: fixed_draft(frames[n], scenes[n], options), range(len(pieces))))

    first = drafts()
    comparisons = [agreement.compare(draft.likelihood.data, draft.guess.typical)[0] for draft in first]
    if isinstance(reading := agreement.read(comparisons, has_zero_points), str):
        raise InputError(
            reading.replace("the other frames'", "the template's").replace("the other frames", "the template")
        )
    if reading is not None:
        agreement.enter(reading, 0, calibration)
    prior = frame_prior(pieces, [draft.guess for draft in first], has_zero_points)

    def roughly(index: int, data: Observations) -> Draft:
        # Until the frame is aligned, each source leaves a dipole that would pass for a new point.
        return with_changes(fixed_draft(data, scenes[index], options), options)

    def fully(index: int, data: Observations) -> Draft:
        return with_new_points(roughly(index, data), options)

    # A star that has moved would pass for a distortion, until the rest have shown that it is alone.
    rigid = prior.copy()
    rigid[DISTORTION] *= HELD
    step_frames(pieces, roughly, rigid, calibration, options, mapper, is_scene_free=False)
    residuals = [_residual(piece, draft, calibration) for piece, draft in zip(pieces, drafts(), strict=True)]
    fit_noise(pieces, mapper(measure_noise, residuals), calibration)
    fields = [_FixedStars.of(piece, scene, calibration) for piece, scene in zip(pieces, scenes, strict=True)]
    correct_psfs([field for field in fields if field.stars], calibration, options, mapper)
    step_frames(pieces, fully, prior, calibration, options, mapper, is_scene_free=False)
    return calibration


def _check_sharpness(pieces: Sequence[Piece], scene: FixedScene) -> None:
    width = min(piece.data.psf.widths[0] for piece in pieces)
    if width < (least := scene.sigma / scene.factor):
        to_fwhm = np.sqrt(8 * np.log(2))
        raise InputError(
            f"It is sharper than the latent: its PSF has a FWHM of {to_fwhm * width:.2f} pixels, and the "
            f"latent's has {to_fwhm * least:.2f}. Restore the template with a higher factor."
        )


def _residual(piece: Piece, draft: Draft, calibration: Calibration) -> Observations:
    """Return a frame less its model, with its own weights wherever the scene is known."""
    data = calibration.apply(piece).data
    ((_, _, residual, weight),) = draft.likelihood.residuals(draft.scene.total)
    weights = data.weight(slice(1)) * (weight > 0)
    return dataclasses.replace(data, images=residual[None], weights=weights, scaling=None)


class _FixedStars(NamedTuple):
    """Works like a `StarField`, for a scene that cannot take up any error of the PSF."""

    piece: Piece
    scene: FixedScene
    chosen: np.ndarray
    """The indices of the points that may be stars."""

    @classmethod
    def of(cls, piece: Piece, scene: FixedScene, calibration: Calibration) -> Self:
        return cls(piece, scene, likely_stars(scene.points, calibration.apply(piece).data, piece.own))

    @property
    def stars(self) -> int:
        return len(self.chosen)

    def measure(self, calibration: Calibration, options: SolverOptions) -> tuple[Stars, Self]:
        piece = calibration.apply(self.piece)
        draft = with_changes(fixed_draft(piece.data.loaded(), self.scene, options), options)
        stars = measure_stars(draft, piece, draft.scene.points.select(self.chosen), calibration)
        return stars._replace(are_known=True), self
