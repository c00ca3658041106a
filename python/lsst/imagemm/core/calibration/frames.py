"""Calibrating the frames against each other and against their stars, from coarse to fine."""

from collections.abc import Sequence

from ...options import SolverOptions
from . import agreement, psfs
from .corrections import Mapper, fit_corrections
from .record import Calibration, Piece

_LINEAR = 0.015
"""A larger correction of a PSF is measured again."""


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
        The data in which stars are sought, spread over the field.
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
    if pieces := [piece for piece in pieces if len(piece.frames) > 1]:
        comparisons = list(mapper(lambda piece: agreement.compare(piece.stack.loaded()), pieces))
        agreement.judge(pieces, comparisons, calibration, has_zero_points)
        fit_corrections(pieces, calibration, options, mapper)

    def measure(piece: Piece) -> psfs.Stars:
        return psfs.measure_stars(piece._replace(stack=piece.stack.loaded()))

    for _ in range(3 * options.fits_points):
        corrected = [piece for piece in map(calibration.apply, star_pieces) if len(piece.frames)]
        if not corrected or psfs.correct(corrected, list(mapper(measure, corrected)), calibration) < _LINEAR:
            break
    return calibration
