"""The block of the frames' noise: how much more each scatters over a PSF than its variances say.

It is measured on blank sky. What the frames have in common there is no noise, and is taken out wherever
other frames are deep enough to show it.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.special

from ..model.calibration import Calibration, Piece
from ..model.correlation import LAGS, lag_sums, plain_noise, reach_of_noise, summed_variance
from ..model.observations import Observations
from ..model.significance import CORRECTED, LIKELY
from ..operators.blocks import BLOCK, block_means
from ..operators.filters import largest_nearby, smoothed
from ..start.coadds import weighted_mean

_LARGEST_SHARE = 0.6
"""Of the mean's weight. A deeper frame differs from the mean mostly by the noise of the others."""

_BRIGHTEST_BLANK = 3.0
"""One frame's signal-to-noise on blank sky. Seeing changes such light by about a fifth of itself, which
adds less than a tenth to the variance."""

_NOISIEST = 10.0
"""The same, where the frames' mean shows that the noise may be larger than is stated."""

_LEAST = 0.1
"""Single pixels would have shown a variance that is so much too large. Frames that differ by less share their
noise, or have none."""

_NEGLIGIBLE = 0.1
"""A variance that is off by this share changes an error by less than its own uncertainty."""

_APERTURE = 2
"""In blocks, the side of the squares on which the sky is checked for noise that is smoother than a PSF."""


class NoiseSums(NamedTuple):
    """Sums over the blank sky of each frame of a piece, in units of its stated variance."""

    products: np.ndarray
    """Indexed (frame, lag): their `lag_sums`."""

    pairs: np.ndarray
    """Their numbers."""

    squares: np.ndarray
    """Rows of the squared sums of apertures over their areas, and the number of those."""

    shares: np.ndarray
    """Each frame's part in the mean that was taken out of it; zero if none was."""

    @classmethod
    def none(cls, count: int) -> Self:
        """Return the sums of some frames that show nothing."""
        products, pairs = np.zeros((2, count, LAGS + 1))
        return cls(products, pairs, np.zeros((count, 2)), np.zeros(count))


def measure_noise(data: Observations) -> NoiseSums:
    """Measure frames whose skies are out."""
    count = len(data)
    totals = NoiseSums.none(count)
    mean, depth = weighted_mean(data)
    width = data.mean_psf.widths[0]
    light = smoothed(mean, width)
    if not depth.any() or min(data.shape) <= 2 * LAGS:
        return totals
    dark, reach = reach_of_noise(light[depth > 0])
    # The margin takes a source's wings, which lie below any threshold.
    nearby = largest_nearby(light, round(2 * width))
    for frame in range(count):
        weight = data.weight(frame)
        share = weight / depth.clip(1e-30)
        is_seen = weight > 0
        if not is_seen.any():
            continue
        if (usual := float(share.mean(where=is_seen))) < _LARGEST_SHARE:
            noise = 1 / (np.sqrt(4 * np.pi * data.levels[frame]) * width)
            is_blank = is_seen & (share < (1 + _LARGEST_SHARE) / 2)
            is_blank &= nearby < dark + max(_BRIGHTEST_BLANK * noise, min(reach, _NOISIEST * noise))
            scores = (data.image(frame) - mean) * np.sqrt(weight / (1 - share).clip(0.1))
            totals.shares[frame] = usual
        else:
            is_blank = is_seen & (nearby < dark + reach)
            scores = (data.image(frame) - np.float32(dark)) * np.sqrt(weight)
        _add_frame(totals, frame, *plain_noise(scores, is_blank))
    return totals


def _add_frame(totals: NoiseSums, frame: int, scores: np.ndarray, blank: np.ndarray) -> None:
    totals.products[frame] = lag_sums(scores)
    totals.pairs[frame] = lag_sums(blank)
    means, areas = block_means(scores, blank)
    rows, columns = (side // _APERTURE for side in means.shape)
    sums, areas = (
        part[: rows * _APERTURE, : columns * _APERTURE]
        .reshape(rows, _APERTURE, columns, _APERTURE)
        .sum((1, 3))
        for part in (means * areas, areas)
    )
    is_whole = areas > (_APERTURE * BLOCK) ** 2 / 2
    if is_whole.any():
        # A median leaves out trails and ghosts, which rejection deals with.
        typical = np.median(sums[is_whole] ** 2 / areas[is_whole]) / scipy.special.ndtri(0.75) ** 2
        totals.squares[frame] = typical * is_whole.sum(), is_whole.sum()


def fit_noise(pieces: Sequence[Piece], measures: Iterable[NoiseSums], calibration: Calibration) -> None:
    """Enter the frames' noise. It stays as stated, or as the others', unless it clearly differs."""
    count = len(calibration.noise)
    total = NoiseSums.none(count)
    for piece, measure in zip(pieces, measures, strict=True):
        total.products[piece.frames] += measure.products
        total.pairs[piece.frames] += measure.pairs
        total.squares[piece.frames] += measure.squares
        total.shares[piece.frames] += measure.shares * measure.pairs[:, 0]
    (frames,) = np.nonzero(total.products[:, 0] > 0)
    if not len(frames):
        return
    # Frames that were compared with the others hold no sources.
    widths = np.where(total.shares > 0, np.inf, min(piece.data.psf.widths.min() for piece in pieces))
    rows = (part[frames] for part in (total.products, total.pairs, widths))
    measured, errors = np.transpose([*map(summed_variance, *rows)])
    is_known = np.isfinite(errors) & (measured > _LEAST)
    if not is_known.any():
        return
    frames, measured, errors = (part[is_known] for part in (frames, measured, errors))
    products, pairs, squares, shares = (part[frames] for part in total)
    shares = shares / pairs[:, 0]
    pixels = products[:, 0] / pairs[:, 0]
    # The mean that was taken out has brought in the other frames' noise.
    others = np.divide(
        measured @ shares - measured * shares,
        shares.sum() - shares,
        out=measured.copy(),
        where=shares < shares.sum(),
    )
    own = np.maximum((measured - shares * others) / (1 - shares), measured / 4)
    usual = np.median(own)
    usual = usual if _is_clear(usual, np.median(errors) / np.sqrt(len(own))) else 1.0
    calibration.noise[:] = usual
    calibration.noise[frames] = np.where(_is_clear(own / usual, errors / (1 - shares)), own, usual)
    calibration.correlation = float(np.median(measured / pixels))
    calibration.mottling = _mottling(squares * (shares > 0)[:, None], measured)


def _is_clear(ratio: np.ndarray | float, error: np.ndarray | float) -> np.ndarray:
    return np.abs(np.log(np.maximum(ratio, 1e-9))) > np.maximum(CORRECTED * error, _NEGLIGIBLE)


def _mottling(squares: np.ndarray, variances: np.ndarray) -> float:
    """Return the least by which apertures scatter more than their errors, given `NoiseSums.squares`."""
    if not (count := squares[:, 1].sum()):
        return 1.0
    # The median of squares is 2.3 times less certain than the root of their number.
    return float(np.sqrt((squares[:, 0] / variances).sum() / count / (1 + LIKELY * 2.3 / np.sqrt(count))))
