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


def compare(data: Observations) -> list[Comparison]:
    """Compare each frame with the median. Their skies must be out."""
    typical, widths = median(data), data.psf.widths
    width, depth = float(np.median(widths)), data.coverage[0]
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
        expected = filtered[rows, columns] * responses[frame] / np.median(responses)
        noise = gain / np.sqrt(weights[core].mean(axis=(1, 2)) + 1e-30)
        used = ((weights[core] > 0).mean(axis=(1, 2)) > 0.8) & (expected > 0)
        maps = np.subtract(*(taps @ parts @ taps.T for taps in filters))
        # A frame on a far larger scale has noise to match, and shows by its own sources.
        own = maps[:, SEARCH, SEARCH] * (expected > DETECTED * gain * np.median(data.levels) ** -0.5)
        used &= np.maximum(expected, own) > DETECTED * noise
        comparisons.append(Comparison(maps[used] / expected[used, None, None], noise[used] / expected[used]))
    return comparisons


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
    scales, shifts, margins, refused = {}, {}, {}, {}
    for frame, parts in by_frame.items():
        ratios, errors = (np.concatenate([part[n] for part in parts]) for n in (0, 1))
        if not len(ratios):
            continue
        stacked, few = np.median(ratios, axis=0), len(ratios) < 3
        # A frame that has the same sources in place may have brighter ones at some offset too.
        in_place = np.mean(np.abs(ratios[:, SEARCH, SEARCH] - 1) < ALIKE + 3 * errors) > 0.6
        is_sought = np.hypot(*np.indices(stacked.shape) - SEARCH) <= (LARGEST_SHIFT if in_place else np.inf)
        row, column = np.unravel_index(np.where(is_sought, stacked, -np.inf).argmax(), stacked.shape)
        peak, shift = stacked[row, column], np.array([column, row]) - SEARCH
        error = np.median(errors) / np.sqrt(len(errors))
        found = peak > 5 * error
        agree = np.abs(ratios[:, row, column] - peak) < 0.35 * peak + 3 * errors
        # One or two sources may vary. They set the scale only where nothing else does.
        if few and not (0.6 < peak < 1.6 or (found and not has_zero_points)):
            continue
        # Sources at a frame's limit may fall short of a detection, and still agree.
        if in_place and not found:
            continue
        if not found or (len(ratios) >= 5 and agree.mean() < 0.5):
            refused[frame] = (
                "It does not show the sources of the other frames: its WCS is wrong, or cloud hid them."
            )
        elif np.abs(shift).max() > LARGEST_SHIFT and peak > 1.2 * stacked[SEARCH, SEARCH] + 3 * error:
            refused[frame] = (
                f"Its WCS is wrong: its sources lie {np.hypot(*shift):.0f} pixels from the other frames'."
            )
        elif not (few and has_zero_points) and agree.mean() > 0.6:
            scales[frame], shifts[frame] = (
                peak,
                shift * (np.abs(shift).max() > 1 and peak > stacked[SEARCH, SEARCH] + error),
            )
            margins[frame] = ALIKE + 4 * error / peak
    if 2 * len(refused) < len(refused) + sum(
        any(len(p.errors) for p in by_frame[n]) for n in by_frame.keys() - refused
    ):
        calibration.refused |= refused
    else:
        calibration.disputed = bool(refused)
    if scales:
        # The largest group of frames that agree sets the scale; of two, the brighter, since cloud only dims.
        levels = np.log(sorted(scales.values(), reverse=True))
        alike = np.abs(levels[:, None] - levels) < ALIKE
        standard = np.exp(np.median(levels[alike[alike.sum(axis=1).argmax()]]))
        for frame, scale in scales.items():
            if abs(np.log(scale / standard)) > margins[frame]:
                calibration.corrections[frame, SCALE] = scale / standard - 1
            calibration.corrections[frame, [DX, DY]] = shifts[frame].clip(-LARGEST_SHIFT, LARGEST_SHIFT)
