"""What bright, isolated sources say of the PSFs, as normal equations and stacked residuals."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.spatial
import scipy.stats

from ..model.calibration import Piece
from ..model.observations import Observations
from ..model.points import Points
from ..model.psf import POINT_ERROR, SHARED_ERROR, Psf, field_places
from ..model.psf_correction import LARGEST, MODES, modes
from ..model.significance import DETECTED, FEWEST_STARS, LIKELY, MANY_STARS, MOST_STARS, OUTLYING, WINDOW
from ..operators.kernels import DAMPING, resized, slope
from ..operators.windows import Windows
from .star_residuals import own_changes

_COMPANION = 0.1
"""A neighbour with less of a star's flux may be a part of its PSF. One with more disqualifies it if close."""

_HOSTED = 0.007
"""The share of their flux, at 3 to 4 PSF widths beyond the PSF's own, from which a few sources are taken
for quasars on hosts. Tuned between DECam's stars and simulated hosts."""


class Stars(NamedTuple):
    """Measures of some candidates, which are the first index of each."""

    places: np.ndarray
    """Rows of u and v in the field."""

    flux: np.ndarray
    residual: np.ndarray
    """In a window on the frames' mean, moved to be centred on the star."""

    weight: np.ndarray
    companions: np.ndarray
    """The light of faint points nearby that was taken out of ``residual``."""

    normal: np.ndarray
    """Indexed (star, frame, mode, mode), with the star's flux, place and sky in that frame eliminated."""

    vector: np.ndarray
    """The right-hand sides of those normal equations, for what each frame shows beyond the frames' mean."""

    size_vector: np.ndarray
    """Indexed (star, frame): that of the first mode, for all that the frame shows."""


class Candidates(NamedTuple):
    """The sources of one piece."""

    stars: Points
    rest: Points
    """The other compact sources, as the points that best match them."""

    @classmethod
    def among(cls, points: Points, others: Points, piece: Piece) -> "Candidates":
        """Choose the bright, compact sources without a close rival that the piece has for its own."""
        data, every = piece.data, points + others
        width, flux, positions = data.mean_psf.widths[0], every.rows["flux"], every.positions
        own = np.zeros(data.shape, np.float32)
        own[piece.own] = data.coverage[1][piece.own]
        depth = Windows(positions, 0, data.shape).cut(own).ravel()
        # Its size is then known to about 1%.
        eligible = flux * np.sqrt(depth / (4 * np.pi)) / width > 10 * DETECTED
        eligible &= ~every.rows["masked"] & (np.abs(every.rows["size"]) < 4 * LARGEST * width**2)
        pairs = scipy.spatial.KDTree(positions).query_pairs(2 * WINDOW * width, output_type="ndarray")
        is_close = np.linalg.norm(np.subtract(*positions[pairs.T]), axis=1) < WINDOW * width
        for star, neighbour in (pairs.T, pairs.T[::-1]):
            # Farther out, a source is no star if it may be a ghost of its neighbour.
            limit = np.where(is_close, _COMPANION, 1 / _COMPANION) * flux[star]
            eligible[star[flux[neighbour] > limit]] = False
        chosen = np.flatnonzero(eligible)[np.argsort(-flux[eligible])[:MOST_STARS]]
        size = np.append(np.zeros(len(points)), np.nan_to_num(others.rows["size"]).clip(0))
        rest = every.updated(flux=flux / (1 + size / (2 * width**2)))
        return cls(every.select(chosen), rest.select(np.setdiff1d(np.arange(len(every)), chosen)))


def measure_stars(piece: Piece, candidates: Candidates, reach: int) -> tuple[Stars, Candidates]:
    """Measure the candidates in windows of ``reach`` pixels; also return their better fluxes and places."""
    data, (stars, rest) = piece.data, candidates
    flux, width = stars.rows["flux"], data.mean_psf.widths[0]
    wide = Windows(stars.positions, reach, data.shape)
    neighbours = _neighbours(wide, rest)
    near = Windows(stars.positions, min(reach, int(np.ceil(WINDOW * width))), data.shape)
    total, shares, variance = np.zeros((3, len(stars), 2 * reach + 1, 2 * reach + 1), np.float32)
    cores = []
    for frame, stamp in enumerate(data.psf.stamps):
        light = data.psf.light(frame, wide, flux)
        drawn = sum((own.paste(data.psf.light(frame, own, f)) for own, f in neighbours), wide.paste(light))
        residual, weight = wide.cut(data.image(frame) - drawn), wide.cut(data.weight(frame))
        # The neighbours' light is known no better than a PSF's wings are.
        weight /= 1 + weight * len(data) * np.square(_COMPANION * (wide.cut(drawn) - light))
        peak = (flux * stamp.max()).astype(np.float32)[:, None, None]
        core, core_weight, core_light = (resized(plane, near.reach) for plane in (residual, weight, light))
        cores.append((core, core_weight / (1 + core_weight * SHARED_ERROR**2 * peak * np.abs(core_light))))
        # No error of a PSF is this large, but a cosmic ray or a bright neighbour is.
        excess = (np.abs(residual) - _COMPANION * peak - np.abs(light)) * np.sqrt(weight)
        share = np.float32(data.levels[frame]) * ((weight > 0) & (excess < OUTLYING))
        total += share * residual
        shares += share
        variance += share**2 / np.maximum(weight, np.float32(1e-30))
    weight = np.divide(shares**2, variance, out=np.zeros_like(variance), where=variance > 0)
    residual = np.divide(total, shares, out=total, where=shares > 0)
    equations = _frame_equations(data, near, flux, cores, residual)
    faint = _companions(data.mean_psf, wide, flux, rest)
    # The windows are moved back by the stars' fractions of a pixel.
    back = Windows(np.rint(stars.positions) - stars.positions, reach, data.shape)
    residual, faint = back.place(residual), back.place(faint)
    places = piece.center + field_places(stars.positions, data.shape) * piece.span
    changes = own_changes(resized(data.mean_psf.stamps[0], reach), residual, weight, flux)
    moved = stars.updated(
        flux=flux * (1 + changes[:, 0]), x=stars.rows["x"] + changes[:, 1], y=stars.rows["y"] + changes[:, 2]
    )
    return Stars(places, flux, residual, weight, faint, *equations), Candidates(moved, rest)


def _neighbours(stars: Windows, rest: Points) -> list[tuple[Windows, np.ndarray]]:
    """Return the windows and fluxes of the bright sources, and the faint, that reach some stars' windows."""
    distance = scipy.spatial.KDTree(np.rint(stars.positions)).query(np.rint(rest.positions), p=np.inf)[0]
    bright, faint = np.split(np.argsort(-rest.rows["flux"]), [MOST_STARS])
    groups = []
    # Only the brightest neighbours have far wings that matter.
    for some, reach in ((bright, stars.reach), (faint, stars.reach // 2)):
        near = some[distance[some] <= stars.reach + reach]
        groups.append((Windows(rest.positions[near], reach, stars.shape), rest.rows["flux"][near]))
    return groups


def _frame_equations(
    data: Observations,
    near: Windows,
    flux: np.ndarray,
    cores: list[tuple[np.ndarray, np.ndarray]],
    mean: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Return the last three fields of `Stars`, from each frame's residuals and weights ``near`` the stars.

    Their ``mean`` residual is taken for sky, and each frame sees it through its own PSF. Otherwise faint
    neighbours, which spill into a window in poor seeing, would pass for an error of that frame's PSF.
    """
    reach, equations = 2 * near.reach, []
    period = scipy.fft.next_fast_len((side := 2 * reach + 1) + near.reach, real=True)

    def spectrum(stamps: np.ndarray) -> np.ndarray:
        return scipy.fft.rfft2(resized(stamps, reach).astype(np.float32), (period, period))

    sky, usual = spectrum(mean), spectrum(data.mean_psf.stamps[0])
    for stamp, (residual, weight) in zip(data.psf.stamps, cores, strict=True):
        ratio = (spectrum(stamp) * usual.conj() + DAMPING) / (np.abs(usual) ** 2 + DAMPING)
        steady = resized(scipy.fft.irfft2(sky * ratio, (period,) * 2)[:, :side, :side], near.reach)
        stamp = resized(stamp, min(len(stamp) // 2, 2 * near.reach))
        shapes = [near.place(shape) for shape in (*modes(stamp), stamp, slope(stamp, 0), slope(stamp, 1))]
        design = np.stack([*shapes, np.full_like(shapes[0], stamp.max())], axis=1) * flux[:, None, None, None]
        equations.append(_shape_equations(design, residual, steady, weight))
    return tuple(np.stack(parts, axis=1) for parts in zip(*equations, strict=True))


def _companions(psf: Psf, windows: Windows, flux: np.ndarray, rest: Points) -> np.ndarray:
    """Return, in each star's window, the light of the points that are faint enough to be its PSF's."""
    side = 2 * windows.reach + 1
    light = np.zeros((len(flux), side, side), np.float32)
    for index, found in enumerate(
        scipy.spatial.KDTree(rest.positions).query_ball_point(windows.positions, windows.reach)
    ):
        if faint := [n for n in found if 0 < rest.rows["flux"][n] < _COMPANION * flux[index]]:
            local = Windows(rest.positions[faint] - windows.corners[index], windows.reach // 2, (side, side))
            light[index] = local.paste(local.place(psf.stamps[0]) * rest.rows["flux"][faint, None, None])
    return light


def _shape_equations(
    design: np.ndarray, residual: np.ndarray, sky: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the modes' normal equations in one frame, with the last four of its columns eliminated."""
    root, count = np.sqrt(weights).reshape(len(design), -1), len(MODES)
    design, data = design.reshape(*design.shape[:2], -1) * root[:, None], residual.reshape(root.shape) * root
    normal, vector = design @ design.transpose(0, 2, 1), np.einsum("spi,si->sp", design, data)
    steady = normal + np.diag([LARGEST**-2] * count + [1e-3] * 4)
    solution = np.linalg.solve(steady, vector[..., None])[..., 0]
    pixels = np.count_nonzero(root, axis=1)
    misfit = np.square(data - np.einsum("spi,sp->si", design, solution)).sum(axis=1) / np.maximum(pixels, 1)
    # A cosmic ray or a neighbour lowers a star's say; so does a masked core, or a star far from its mean.
    say = (pixels > 0.8 * root.shape[1]) * (np.abs(solution[:, count]) < 0.5) / np.maximum(misfit, 1) ** 2
    coupling = normal[:, :count, count:] @ np.linalg.inv(steady[:, count:, count:])
    reduced = normal[:, :count, :count] - coupling @ normal[:, count:, :count]
    vectors = np.dstack([vector - np.einsum("spi,si->sp", design, sky.reshape(root.shape) * root), vector])
    brightness = 1 + solution[:, count].clip(-0.5, 0.5)
    asked = (vectors[:, :count] - coupling @ vectors[:, count:]) * (say * brightness)[:, None, None]
    return reduced * (say * brightness**2)[:, None, None], asked[..., 0], asked[:, 0, 1]


def true_stars(size: np.ndarray, information: np.ndarray, halo: np.ndarray) -> np.ndarray:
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
    # A larger PSF has that much more light in the ring too.
    hosted = np.median((halo - 0.15 * size)[members]) > _HOSTED
    # A few small galaxies can be alike within their errors, but not as closely as stars are.
    precise = np.count_nonzero(information[members] > POINT_ERROR**-2) >= FEWEST_STARS
    is_sure = members.sum() >= MANY_STARS or (precise and not hosted)
    return members & (is_sure and 2 * members.sum() >= usable.sum())
