"""Fitting the unknowns of whole frames, on a few pieces of the field, before any piece's scene is fitted."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ...options import SolverOptions
from ..model.calibration import Calibration, Piece
from ..model.observations import Observations
from ..model.psf import POINT_ERROR
from ..model.significance import FEWEST_STARS, LIKELY
from ..start import agreement
from ..start.guess import Guess, first_guess
from .frames import fit_frames
from .noise import fit_noise, measure_noise
from .psfs import fit_psfs
from .skies import with_skies
from .stars import StarField, Stars

type Mapper = Callable[[Any, Any], Iterable[Any]]

_PSF_TURNS = 5
"""The stars are measured at most so often, which allows four steps."""

_NEGLIGIBLE_STEP = POINT_ERROR / 4
"""Well below the differences among the stars."""

_STALLED = 0.98
"""A step that leaves this share of the stars' misfit is the last. Tuned on simulated stars and crowds."""


def calibrate(
    pieces: Sequence[Piece],
    star_pieces: Sequence[Piece],
    count: int,
    options: SolverOptions,
    mapper: Mapper = map,
    has_zero_points: bool = True,
) -> Calibration:
    """Return the calibration of ``count`` frames.

    Parameters
    ----------
    pieces
        The data on which frames are compared. Frames that are in none of them keep their place and scale.
    star_pieces
        The data in which stars are sought, spread over the field. They may be among ``pieces``.
    count
        The number of frames.
    options
        The solver's options. The fit is at the frames' own resolution whatever the factor.
    mapper
        Works like `map`, perhaps in parallel.
    has_zero_points
        Whether the frames are meant to be on one flux scale already.
    """
    calibration = Calibration.none(count)
    options = dataclasses.replace(options.at_frame_resolution(), start=None)
    guesses: dict[int, Guess] = {}

    def usable(some: Sequence[Piece], fewest: int) -> list[Piece]:
        return [piece for piece in some if len(calibration.usable(piece).frames) >= fewest]

    def look(piece: Piece) -> Guess:
        if id(piece) in guesses:
            return guesses[id(piece)]
        piece = calibration.apply(piece)
        return first_guess(with_skies(piece.data.loaded()), options, piece.named)

    def fit_frames_on(some: list[Piece]) -> None:
        fitted = fit_frames(some, list(mapper(look, some)), calibration, options, mapper, has_zero_points)
        guesses.update(zip(map(id, some), fitted, strict=True))

    def without_skies(piece: Piece) -> Observations:
        return with_skies(calibration.apply(piece).data.loaded())

    fit_noise(pieces, mapper(lambda piece: measure_noise(without_skies(piece)), pieces), calibration)
    if not options.corrects_frames:
        return calibration
    if pieces := usable(pieces, 2):
        comparisons = mapper(lambda piece: agreement.compare(without_skies(piece)), pieces)
        agreement.judge(pieces, list(comparisons), calibration, has_zero_points)
    if pieces := usable(pieces, 2):
        fit_frames_on(pieces)
    # A distortion that shows on a few pieces must be measured over the field before it is applied there.
    if calibration.distortions.any() and any(id(piece) not in guesses for piece in usable(star_pieces, 2)):
        fit_frames_on(usable(star_pieces, 2))
    if star_pieces := usable(star_pieces, 1) * options.fits_points:
        seen = list(zip(star_pieces, mapper(look, star_pieces), strict=True))
        calibration.landmarks = np.vstack([_landmarks(piece, guess) for piece, guess in seen])
        fields = mapper(lambda pair: StarField.of(pair[0], pair[1], calibration), seen)
        correct_psfs([field for field in fields if field.stars], calibration, options, mapper)
    return calibration


def _landmarks(piece: Piece, guess: Guess) -> np.ndarray:
    """Return a piece's part of `Calibration.landmarks`."""
    data = piece.data
    sources = guess.points + guess.others
    sources = sources.select((sources.rows["flux"] > 0) & ~sources.rows["masked"] & ~sources.rows["moving"])
    sides = np.array(data.shape[::-1])
    places = sources.positions - (sides - 1) / 2 + piece.center / np.maximum(piece.span, 1e-9) * sides / 2
    width = data.mean_psf.widths[0]
    errors = np.sqrt(8 * np.pi) * width**2 * data.noise / sources.rows["flux"]
    # A galaxy's centre moves with the band, by up to about half of its own width.
    size = np.nan_to_num(sources.rows["size"] - LIKELY * sources.rows["size_err"], nan=width**2)
    return np.column_stack([places, np.hypot(errors * sources.rows["crowding"], np.sqrt(size.clip(0)) / 2)])


def correct_psfs(
    fields: Sequence[Any], calibration: Calibration, options: SolverOptions, mapper: Mapper
) -> None:
    """Fit the scenes and correct the PSFs in turn. A step is kept only if the stars then fit better.

    Each field works like a `StarField`.
    """
    if sum(field.stars for field in fields) < FEWEST_STARS:
        return
    width = round(float(np.median([field.piece.data.mean_psf.widths[0] for field in fields])), 1)
    kept = calibration.psf = dataclasses.replace(calibration.psf, width=width)

    def measure(field: StarField) -> tuple[Stars, StarField]:
        return field.measure(calibration, options)

    for _ in range(_PSF_TURNS):
        stars, fields = map(list, zip(*mapper(measure, fields), strict=True))
        judged, stepped = fit_psfs(calibration.psf, stars)
        # In a crowd the misfit is mostly the neighbours', and only the stars' stack shows the PSFs' part.
        is_cleaner = judged.mismatch < kept.mismatch / 2
        if not (is_cleaner or judged.misfit < kept.misfit):
            break
        has_stalled = not is_cleaner and judged.misfit > _STALLED * kept.misfit
        kept = judged
        if has_stalled or stepped.distance(kept) <= _NEGLIGIBLE_STEP:
            break
        calibration.psf = stepped
    calibration.psf = kept
