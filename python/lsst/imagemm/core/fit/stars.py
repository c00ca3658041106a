"""What a scene's bright stars say of the PSFs, as normal equations and as windows of the mean residual."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
import scipy.stats

from ...options import SolverOptions
from ..model import point_fit
from ..model.calibration import Calibration, Piece
from ..model.observations import Observations
from ..model.points import Points, draw
from ..model.psf import POINT_ERROR, SHARED_ERROR, field_places
from ..model.psf_correction import LARGEST, LATTICE_RADIUS, MODES, modes, scattering_basis
from ..model.scene import Scene
from ..model.significance import (
    DETECTED,
    FEWEST_STARS,
    LIKELY,
    MANY_STARS,
    MOST_STARS,
    OUTLYING,
    STEADY,
    WINDOW,
)
from ..model.terms import with_bare_points
from ..operators.filters import convolved, largest_nearby, smallest_nearby
from ..operators.kernels import resized
from ..operators.refinement import refine
from ..operators.windows import Windows
from ..start.deep import SharpMean
from ..start.guess import Guess
from ..start.outliers import find_outlying
from .draft import Draft, vicinity
from .skies import with_skies
from .star_residuals import radii

_HOSTED = 0.007
"""The share of their flux, at 3 to 4 PSF widths beyond the PSF's own, from which a few sources are taken
for quasars on hosts. Tuned between DECam's stars and simulated hosts."""


class Stars(NamedTuple):
    """Measures of one piece's stars. Windows are centred on them, and scaled to a star of unit flux."""

    frames: np.ndarray
    stamp: np.ndarray
    """The PSF of the frames' mean, in such a window."""

    places: np.ndarray
    """Rows of u and v in the field."""

    flux: np.ndarray
    residual: np.ndarray
    weight: np.ndarray
    beside: np.ndarray
    """The scene's other compact light, before any PSF."""

    absorbed: np.ndarray
    """The smooth light alone, through the PSF."""

    normal: np.ndarray
    """Indexed (star, frame, mode, mode), with the star's flux, place and sky in that frame eliminated."""

    vector: np.ndarray
    """The right-hand sides of those normal equations."""

    are_known: bool = False
    """Whether other frames have shown that they are points."""


class StarField(NamedTuple):
    """A piece, and a guess at its scene whose first points may be stars."""

    piece: Piece
    guess: Guess
    stars: int
    """The number of those."""

    @classmethod
    def of(cls, piece: Piece, guess: Guess, calibration: Calibration) -> Self:
        """Make points of the bright, compact sources, however wrong the PSFs have made them look."""
        data = calibration.apply(piece).data
        width = data.mean_psf.widths[0]
        every = guess.points + guess.others
        chosen = likely_stars(every, data, piece.own)
        promoted = every.select(chosen[chosen >= len(guess.points)])
        windows = Windows(promoted.positions, data.psf.stamps.shape[-1] // 2, data.shape)
        smooth = guess.smooth - windows.paste(data.mean_psf.light(0, windows, promoted.rows["flux"]))
        smooth *= 1 - vicinity(promoted.positions, data.shape, width)
        rest = guess.points.select(np.setdiff1d(np.arange(len(guess.points)), chosen))
        return cls(piece, guess._replace(smooth=smooth, points=every.select(chosen) + rest), len(chosen))

    def measure(self, calibration: Calibration, options: SolverOptions) -> tuple[Stars, Self]:
        """Fit the scene through a calibration's PSFs, and measure its stars. Also return that scene."""
        piece = calibration.apply(self.piece)
        # What the PSFs may still lack in their cores is to go into the points' shapes, not the smooth light.
        psf = dataclasses.replace(piece.data.psf, point_error=LARGEST)
        data = with_skies(dataclasses.replace(piece.data, psf=psf).loaded())
        draft = Draft.of(data, self.guess, options).improved(options)
        count = self.stars
        # A point that loses half its flux to a correction was proposed for an error of the PSFs.
        is_real = draft.scene.points.rows["flux"] > self.guess.points.rows["flux"] / 2
        if calibration.psf.scattering.any() and not is_real.all() and is_real[:count].any():
            count = int(is_real[:count].sum())
            scene = Scene(draft.scene.smooth, draft.scene.points.select(is_real), None)
            draft = draft.with_scene(scene, options).improved(options)
        stars = measure_stars(draft, piece, draft.scene.points.select(np.s_[:count]), calibration)
        return _with_taken_light(stars, draft), self._replace(guess=draft.as_guess(), stars=count)


def likely_stars(sources: Points, data: Observations, own: tuple[slice, slice]) -> np.ndarray:
    """Return the indices of the bright, compact sources in a part of some frames, from the brightest."""
    width = data.mean_psf.widths[0]
    flux = sources.rows["flux"]
    weight = np.zeros(data.shape, np.float32)
    weight[own] = data.coverage[1][own]
    depth = Windows(sources.positions, 0, data.shape).cut(weight).ravel()
    # Its size is then known to about 1%.
    eligible = flux * np.sqrt(depth / (4 * np.pi)) / width > 10 * DETECTED
    eligible &= np.abs(sources.rows["size"]) < 4 * LARGEST * width**2
    eligible &= ~(sources.rows["masked"] | sources.held(width))
    return np.flatnonzero(eligible)[np.argsort(-flux[eligible])[:MOST_STARS]]


def measure_stars(draft: Draft, piece: Piece, stars: Points, calibration: Calibration) -> Stars:
    """Measure the residual around some of a draft's points."""
    reach = scattering_basis(calibration.psf.width)[0].shape[-1] // 2
    likelihood = draft.likelihood
    data = likelihood.data
    smooth, points, _ = draft.scene
    flux = np.maximum(stars.rows["flux"], data.noise)
    width = data.mean_psf.widths[0]
    near = Windows(stars.positions, min(reach, int(np.ceil(WINDOW * width))), data.shape)
    # The points' own shapes are left in the residual, since what they share is the PSFs'.
    bare = with_bare_points(likelihood.device.upload(smooth), points, likelihood)
    mean = SharpMean(data)
    light = np.zeros(data.shape, np.float32)
    equations = []
    for frame, model, residual, weight in likelihood.residuals(bare):
        now = flux + stars.changes[:, frame]
        equations.append(
            _frame_equations(data.psf.stamps[frame], near, now, near.cut(residual), near.cut(weight))
        )
        # The tolerance allows for the PSFs' error, so what is left is a cosmic ray or a trail.
        high, low = find_outlying(residual, weight, likelihood.tolerance + np.square(model), OUTLYING)
        mean.add(frame, residual, weight * ~(high | low) if len(data) > 1 else weight)
        light += mean.shares[frame] * model
    deep = mean.result()
    wide = Windows(stars.positions, reach, data.shape)
    # The windows are moved back by the stars' fractions of a pixel.
    back = Windows(np.rint(stars.positions) - stars.positions, reach, data.shape)
    stamp = resized(deep.psf.stamps[0], reach)
    scale = flux[:, None, None].astype(np.float32)
    others = wide.cut(light) - wide.place(deep.psf.stamps[0]) * scale
    weight = wide.cut(deep.weight)
    # A neighbour's light is known no better than its own PSF, and that error is smooth.
    weight /= 1 + weight * np.float32(4 * np.pi * width**2) * np.square(STEADY * others)
    residual = back.place(wide.cut(deep.image)) / scale
    nothing = np.zeros_like(residual)
    return Stars(
        piece.frames,
        stamp,
        piece.center + field_places(stars.positions, data.shape) * piece.span,
        flux,
        residual,
        weight * scale**2,
        nothing,
        nothing,
        np.stack([normal for normal, _ in equations], axis=1),
        np.stack([vector for _, vector in equations], axis=1),
    )


def _with_taken_light(measures: Stars, draft: Draft) -> Stars:
    """Add to the measures of a draft's first points the light that its scene may have taken from the PSF."""
    likelihood = draft.likelihood
    data = likelihood.data
    smooth, points, _ = draft.scene
    stars = points.select(np.s_[: len(measures.flux)])
    stamp = measures.stamp
    reach = len(stamp) // 2
    width = data.mean_psf.widths[0]
    wide = Windows(stars.positions, reach, data.shape)
    back = Windows(np.rint(stars.positions) - stars.positions, reach, data.shape)
    sharp = resized(refine(SharpMean(data).psf.stamps, 1, likelihood.sigma)[0], reach).astype(np.float32)
    scale = measures.flux[:, None, None].astype(np.float32)
    field = likelihood.convolution.crop(smooth)
    # A star has no host, so smooth light that peaks under it is the PSF's.
    core = (WINDOW - radii(stamp)).clip(0, 1).astype(np.float32)
    under = back.place(wide.cut(_finer_than(field, round(WINDOW * width)))) * core
    absorbed = back.place(wide.cut(_finer_than(field, round(2 * WINDOW * width)))) * (1 - core)
    companions = wide.cut(draw(points, data.shape, 1, likelihood.sigma))
    for number, window in enumerate(companions):
        x, y = stars.positions[number] - wide.corners[number]
        window -= draw(
            stars.select(np.s_[number : number + 1]).updated(x=x, y=y), window.shape, 1, likelihood.sigma
        )
    # Farther out the correction is smooth, so no point can be a part of it.
    companions = back.place(companions) * (radii(stamp) < LATTICE_RADIUS)
    return measures._replace(
        residual=measures.residual + convolved(under, sharp) / scale,
        beside=(companions + absorbed) / scale,
        absorbed=convolved(absorbed, sharp) / scale,
    )


def _finer_than(image: np.ndarray, reach: int) -> np.ndarray:
    """Return the light of an image that is narrower than a square of some reach."""
    return image - largest_nearby(smallest_nearby(image, reach), reach)


def _frame_equations(
    stamp: np.ndarray, near: Windows, flux: np.ndarray, residual: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the last two fields of `Stars` for one frame, from its residual ``near`` the stars."""
    count = len(MODES)
    stamp = resized(stamp, min(len(stamp) // 2, 2 * near.reach))
    psfs = near.place(stamp)
    shapes = np.stack([near.place(shape).reshape(len(flux), -1) for shape in modes(stamp)], axis=1)
    of_star = point_fit.columns(psfs)[:, [point_fit.FLUX, 1, 2, point_fit.SKY]]
    of_star[:, -1] *= stamp.max()
    design = np.hstack([shapes, of_star]) * flux[:, None, None].astype(np.float32)
    weight = weight / (
        1 + weight * np.square(SHARED_ERROR * flux[:, None, None]) * stamp.max() * np.abs(psfs)
    )
    normal = point_fit.normal_matrices(design, weight)
    vector = point_fit.projections(design, weight, residual)
    precision = np.array([LARGEST**-2] * count + [1e-3] * of_star.shape[1])
    amounts, _ = point_fit.solved(normal, vector, precision)
    left = residual - point_fit.light_of(design, amounts).reshape(residual.shape)
    pixels = np.count_nonzero(weight, axis=(1, 2))
    misfit = (weight * left**2).sum(axis=(1, 2)) / np.maximum(pixels, 1)
    # A cosmic ray lowers a star's say; so does a masked core, or a flux far from the model's.
    say = (pixels > 0.8 * weight[0].size) * (np.abs(amounts[:, count]) < 0.5) / np.maximum(misfit, 1) ** 2
    coupling = normal[:, :count, count:] @ np.linalg.inv(
        normal[:, count:, count:] + np.diag(precision[count:])
    )
    reduced = normal[:, :count, :count] - coupling @ normal[:, count:, :count]
    asked = vector[:, :count] - np.einsum("smn,sn->sm", coupling, vector[:, count:])
    brightness = 1 + amounts[:, count].clip(-0.5, 0.5)
    asked *= (say * brightness)[:, None]
    return reduced * (say * brightness**2)[:, None, None], asked


def _clipped(size: np.ndarray, variance: np.ndarray, flux: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Drop the members that are larger than the others' own scatter allows: a deep field's small galaxies."""
    # The brightest are hardly ever galaxies, and are wider by the brighter-fatter effect.
    is_faint = flux < np.percentile(flux[members], 75)
    while members.sum() >= MANY_STARS:
        excess = size - np.median(size[members])
        # Galaxies lie on one side only, so the smaller half shows how the stars scatter.
        spread = np.sqrt(np.mean(np.square(excess[members & (excess <= 0)])))
        is_larger = members & is_faint & (excess > LIKELY * np.sqrt(np.maximum(variance, spread**2)))
        if not is_larger.any():
            break
        members = members & ~is_larger
    return members


def true_stars(size: np.ndarray, information: np.ndarray, halo: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """Return which candidates share one size, if they are enough and are no quasars on hosts."""
    variance = 1 / information + POINT_ERROR**2 / 4
    usable = (variance < (LARGEST / DETECTED) ** 2) & (np.abs(size) < LARGEST)
    if usable.sum() < FEWEST_STARS:
        return np.zeros(len(size), bool)
    # Over a field the error itself may vary, which only many stars can show.
    spread = scipy.stats.median_abs_deviation(size[usable], scale="normal") * (usable.sum() >= MANY_STARS)
    allowed = variance[:, None] + variance + min(spread, LARGEST / DETECTED) ** 2
    alike = np.square(size[:, None] - size) < LIKELY**2 * allowed
    # Hosts and companions only make a source larger.
    members = alike[np.lexsort((size, -(alike & usable).sum(axis=1) * usable))[0]] & usable
    is_majority = 2 * members.sum() >= usable.sum()
    members = _clipped(size, variance, flux, members)
    # A larger PSF has that much more light in the ring too.
    hosted = np.median((halo - 0.15 * size)[members]) > _HOSTED
    # A few small galaxies can be alike within their errors, but not as closely as stars are.
    precise = np.count_nonzero(information[members] > POINT_ERROR**-2) >= FEWEST_STARS
    is_sure = members.sum() >= MANY_STARS or (precise and not hosted)
    return members & (is_sure and is_majority)
