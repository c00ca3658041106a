"""Errors too large for a linear fit: a frame whose WCS is wrong, or that was taken through cloud.

Each frame is compared with the median of all frames, at the median's brightest sources.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..model.calibration import ALIKE, DX, DY, SCALE, Calibration, Piece
from ..model.observations import Observations
from ..model.significance import CORRECTED, DETECTED, MOST_STARS
from .coadds import median

LARGEST_SHIFT = 3.0
"""In pixels. A WCS that is farther off is unlikely to be wrong by a shift alone."""

SEARCH = 16
"""How far, in pixels, a frame's sources are sought."""


class Comparison(NamedTuple):
    """One frame's sources."""

    ratios: np.ndarray
    """Indexed (source, y, x): the flux at each offset, over the median's at none."""

    errors: np.ndarray


class Reading(NamedTuple):
    """What a frame's comparisons show."""

    scale: float
    shift: np.ndarray
    margin: float
    """How far the scale's logarithm may be off before that counts as a gross error."""


def compare(data: Observations, expected: np.ndarray | None = None) -> list[Comparison]:
    """Compare each frame with an ``expected`` image, or else with their median. Their skies must be out."""
    typical = median(data) if expected is None else expected
    depth = data.coverage[0] + (expected is not None)
    widths = data.psf.widths
    width = float(np.median(widths))
    # A band-pass filter ignores the sky. This one is wide, so that the seeing matters little.
    sigmas = 1.2 * width, 2.8 * width
    filtered = np.subtract(*(scipy.ndimage.gaussian_filter(typical, sigma) for sigma in sigmas))
    peaks = filtered == scipy.ndimage.maximum_filter(filtered, 2 * round(4 * width) + 1)
    peaks &= scipy.ndimage.minimum_filter(depth, 2 * round(2 * width) + 1, mode="constant") > 1
    reach = SEARCH + round(3 * sigmas[1])
    lags = np.arange(-SEARCH, SEARCH + 1)[:, None] - np.arange(-reach, reach + 1)
    filters = [np.exp(-0.5 * (lags / sigma) ** 2) for sigma in sigmas]
    filters = [(taps / taps.sum(axis=1, keepdims=True)).astype(np.float32) for taps in filters]
    gain = np.linalg.norm(np.subtract(*(np.outer(taps[SEARCH], taps[SEARCH]) for taps in filters)))
    # Shallow frames can make the median so noisy that its highest peaks are none of the sky's.
    peaks &= filtered > CORRECTED * gain * np.median(data.levels) ** -0.5
    rows, columns = np.argwhere(peaks)[np.argsort(-filtered[peaks])[: MOST_STARS // 2]].T
    responses = np.subtract(*(1 / (np.square(widths) + sigma**2) for sigma in sigmas))
    core = np.s_[
        :, reach - round(width) : reach + round(width) + 1, reach - round(width) : reach + round(width) + 1
    ]

    def windows(image: np.ndarray) -> np.ndarray:
        view = np.lib.stride_tricks.sliding_window_view(np.pad(image, reach), (2 * reach + 1,) * 2)
        return view[rows, columns]

    comparisons = []
    for frame in range(len(data)):
        image, weight = data.image(frame), data.weight(frame)
        weights = windows(weight)
        parts = windows(np.where(weight > 0, image, typical))
        peak = filtered[rows, columns] * responses[frame] / np.median(responses)
        noise = gain / np.sqrt(weights[core].mean(axis=(1, 2)) + 1e-30)
        used = ((weights[core] > 0).mean(axis=(1, 2)) > 0.8) & (peak > 0)
        maps = np.subtract(*(taps @ parts @ taps.T for taps in filters))
        # A frame on a far larger scale has noise to match, and shows by its own sources.
        own = maps[:, SEARCH, SEARCH] * (peak > DETECTED * gain * np.median(data.levels) ** -0.5)
        used &= np.maximum(peak, own) > DETECTED * noise
        comparisons.append(Comparison(maps[used] / peak[used, None, None], noise[used] / peak[used]))
    return comparisons


def read(parts: Sequence[Comparison], has_zero_points: bool) -> Reading | str | None:
    """Return what one frame's comparisons show, or why it contradicts the others; `None` if neither."""
    ratios, errors = (np.concatenate([part[n] for part in parts]) for n in (0, 1))
    if not len(ratios):
        return None
    stacked = np.median(ratios, axis=0)
    few = len(ratios) < 3
    # A frame that has the same sources in place may have brighter ones at some offset too.
    in_place = np.mean(np.abs(ratios[:, SEARCH, SEARCH] - 1) < ALIKE + 3 * errors) > 0.6
    is_sought = np.hypot(*np.indices(stacked.shape) - SEARCH) <= (LARGEST_SHIFT if in_place else np.inf)
    row, column = np.unravel_index(np.where(is_sought, stacked, -np.inf).argmax(), stacked.shape)
    peak = stacked[row, column]
    shift = np.array([column, row]) - SEARCH
    error = np.median(errors) / np.sqrt(len(errors))
    found = peak > 5 * error
    agree = np.abs(ratios[:, row, column] - peak) < 0.35 * peak + 3 * errors
    # One or two sources may vary. They set the scale only where nothing else does.
    if few and not (0.6 < peak < 1.6 or (found and not has_zero_points)):
        return None
    # Sources at a frame's limit may fall short of a detection, and still agree.
    if in_place and not found:
        return None
    if not found or (len(ratios) >= 5 and agree.mean() < 0.5):
        return "It does not show the sources of the other frames: its WCS is wrong, or cloud hid them."
    if np.abs(shift).max() > LARGEST_SHIFT and peak > 1.2 * stacked[SEARCH, SEARCH] + 3 * error:
        return f"Its WCS is wrong: its sources lie {np.hypot(*shift):.0f} pixels from the other frames'."
    if (few and has_zero_points) or agree.mean() <= 0.6:
        return None
    shift *= np.abs(shift).max() > 1 and peak > stacked[SEARCH, SEARCH] + error
    return Reading(peak, shift.clip(-LARGEST_SHIFT, LARGEST_SHIFT), ALIKE + 4 * error / peak)


def enter(reading: Reading, frame: int, calibration: Calibration, standard: float = 1.0) -> None:
    """Enter a frame's first guesses, given the scale that counts as right."""
    if abs(np.log(reading.scale / standard)) > reading.margin:
        calibration.corrections[frame, SCALE] = reading.scale / standard - 1
    calibration.corrections[frame, [DX, DY]] = reading.shift


def judge(
    pieces: Sequence[Piece],
    comparisons: Sequence[list[Comparison]],
    calibration: Calibration,
    has_zero_points: bool,
) -> None:
    """Enter first guesses at the corrections, and refuse the frames that contradict a majority."""
    by_frame: dict[int, list[Comparison]] = {}
    for piece, parts in zip(pieces, comparisons, strict=True):
        for frame, part in zip(piece.frames.tolist(), parts, strict=True):
            by_frame.setdefault(frame, []).append(part)
    outcomes = {frame: read(parts, has_zero_points) for frame, parts in by_frame.items()}
    refused = {frame: outcome for frame, outcome in outcomes.items() if isinstance(outcome, str)}
    readings = {frame: outcome for frame, outcome in outcomes.items() if isinstance(outcome, Reading)}
    compared = sum(any(len(part.errors) for part in parts) for parts in by_frame.values())
    if 2 * len(refused) < compared:
        calibration.refused |= refused
    else:
        calibration.disputed = bool(refused)
    if readings:
        # The largest group of frames that agree sets the scale; of two, the brighter, since cloud only dims.
        levels = np.log(sorted((reading.scale for reading in readings.values()), reverse=True))
        alike = np.abs(levels[:, None] - levels) < ALIKE
        standard = np.exp(np.median(levels[alike[alike.sum(axis=1).argmax()]]))
        for frame, reading in readings.items():
            enter(reading, frame, calibration, standard)
