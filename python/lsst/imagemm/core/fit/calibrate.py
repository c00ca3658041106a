"""Fitting the unknowns of whole frames, on a few pieces of the field, before every piece's sky is fitted."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ...options import SolverOptions
from ..model.calibration import Calibration, Piece
from ..model.psf import POINT_ERROR
from ..model.psf_correction import scattering_basis
from ..operators.kernels import resized
from ..start import agreement
from ..start.guess import Guess, first_guess
from .frames import ROUNDS, fit_frames
from .psfs import fit_psfs
from .stars import Candidates, measure_stars

type Mapper = Callable[[Any, Any], Iterable[Any]]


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
    calibration, options = (
        Calibration.none(count),
        dataclasses.replace(options.at_frame_resolution(), start=None),
    )

    def usable(some: Sequence[Piece], fewest: int) -> list[Piece]:
        return [
            piece for piece in some if len({*piece.frames.tolist()} - calibration.refused.keys()) >= fewest
        ]

    def look(piece: Piece) -> Guess:
        piece = calibration.apply(piece)
        return first_guess(piece.data.loaded(), options, piece.named)

    guesses: dict[int, Guess] = {}
    if pieces := usable(pieces, 2):
        comparisons = list(mapper(lambda piece: agreement.compare(piece.data.loaded()), pieces))
        agreement.judge(pieces, comparisons, calibration, has_zero_points)
    if pieces := usable(pieces, 2):
        fitted = fit_frames(pieces, list(mapper(look, pieces)), calibration, options, mapper, has_zero_points)
        guesses = dict(zip(map(id, pieces), fitted, strict=True))
    if options.fits_points and (star_pieces := usable(star_pieces, 1)):

        def choose(piece: Piece) -> Candidates:
            guess = guesses.get(id(piece)) or look(piece)
            return Candidates.among(guess.points, guess.others, calibration.apply(piece))

        _fit_psfs(star_pieces, list(mapper(choose, star_pieces)), calibration, mapper)
    return calibration


def _fit_psfs(
    pieces: Sequence[Piece], candidates: list[Candidates], calibration: Calibration, mapper: Mapper
) -> None:
    """Measure the stars and correct the PSFs in turn. A step is kept only if the stars then fit better."""
    if not (found := [pair for pair in zip(pieces, candidates, strict=True) if len(pair[1].stars)]):
        return
    width = round(float(np.median([piece.data.mean_psf.widths[0] for piece, _ in found])), 1)
    calibration.psf, reach = (
        dataclasses.replace(calibration.psf, width=width),
        scattering_basis(width)[0].shape[-1] // 2,
    )

    def measure(pair: tuple[Piece, Candidates]) -> tuple[Any, ...]:
        piece = calibration.apply(pair[0])
        stars, moved = measure_stars(piece._replace(data=piece.data.loaded()), pair[1], reach)
        return piece.frames, stars, resized(piece.data.mean_psf.stamps[0], reach), (pair[0], moved)

    kept = step = calibration.psf
    for turn in range(ROUNDS + 1):
        frames, stars, stamps, moved = map(list, zip(*mapper(measure, found), strict=True))
        stamp, tried = np.average(stamps, 0, [len(part.flux) for part in stars]), calibration.psf
        after = fit_psfs(tried, frames, stars, stamp)
        # Of all the unknowns, the far wings are the most easily misled by neighbours. They must clearly help.
        if after.misfit < kept.misfit - (not np.array_equal(tried.scattering, kept.scattering)):
            figures = "stars", "error", "residual", "mismatch", "misfit"
            # A step well below the differences among the stars is not worth another measurement.
            is_last = turn > 0 and after.distance(tried) < POINT_ERROR / 4
            kept = dataclasses.replace(tried, **{name: getattr(after, name) for name in figures})
            step, found = kept if is_last else after, moved
        else:
            step = dataclasses.replace(tried, scattering=kept.scattering)
        if not (step.distance(kept) and step.distance(tried)):
            break
        calibration.psf = step
    calibration.psf = kept
