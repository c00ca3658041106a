"""One band's arrays, checked and calibrated for the solver."""

import concurrent.futures
import dataclasses
import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .array_inputs import as_array, own_variances, unit_of
from .core import collector
from .core.model import weights
from .core.model.calibration import Calibration, Piece
from .core.model.noise_map import noise_map
from .core.model.observations import Observations, unknown_circumstances
from .core.model.points import Points
from .core.model.psf import Psf
from .core.model.schedule import Schedule
from .core.operators import kernels
from .core.start.coadds import weighted_mean
from .core.start.readout import remove_readout_pattern
from .errors import InputError, NoUsableInputError
from .limits import check_frame_count, check_image_shape
from .named_points import absences, is_absent, to_mjd
from .options import SolverOptions

_LOG = logging.getLogger("lsst.imagemm.arrays")
_CORRECTION_WINDOW = 320
_STAR_WINDOW = 800
_THREADS = 2
"""Fixed, so that results do not depend on the machine."""


class Frames(NamedTuple):
    """A band's frames."""

    given: Piece
    """Those that are used, as they were given."""

    calibration: Calibration
    used: np.ndarray
    """For each of the caller's frames, whether it is among them."""

    variance_scale: np.ndarray
    unit: float
    """Of their fluxes, in the caller's."""

    caller_unit: Any
    start: np.ndarray | None

    def calibrated(self) -> Piece:
        """Return the frames with their calibration applied."""
        piece = self.calibration.apply(self.given)
        return piece._replace(data=piece.data.loaded())


def calibrated_frames(
    arrays: Sequence[Any],
    options: SolverOptions,
    start: Any,
    positions: Any,
    absent: Any,
    dates: Any,
    refraction: Any,
) -> Frames:
    """Check and calibrate images, variances, PSFs and good pixels.

    The other arguments are those of `restore`.
    """
    data, used, variance_scale, unit = observations(*arrays, options=options)
    first = (
        None
        if start is None or isinstance(start, str)
        else _check_start(start, data.shape, options.factor) / unit
    )
    circumstances = _circumstances(dates, refraction, len(used))
    named = _named_points(positions, absent, circumstances["mjd"], data.shape, options).select(np.s_[:], used)
    data, calibration = dataclasses.replace(data, known=circumstances[used]), Calibration.none(len(data))
    from .core.device import Device

    _LOG.info("Fitting on %s.", Device.chosen(options.device))
    if options.distrusts_data:
        from .core.fit.calibrate import calibrate

        pieces = _richest_pieces(data, named, (_CORRECTION_WINDOW, _STAR_WINDOW))
        calibration = calibrate(pieces[:1], pieces[1:], len(data), options)
    for frame, reason in calibration.refused.items():
        _LOG.warning("Frame %d is left out. %s", np.flatnonzero(used)[frame], reason)
    used[np.flatnonzero(used)[list(calibration.refused)]] = False
    piece = calibration.usable(Piece(np.arange(len(data)), data, named=named))
    return Frames(piece, calibration, used, variance_scale, unit, unit_of(arrays[0]), first)


def _circumstances(dates: Any, refraction: Any, count: int) -> np.ndarray:
    known = unknown_circumstances(count)
    if dates is not None:
        if (days := to_mjd("dates", dates)).shape != (count,):
            raise InputError(f"dates must be {count} dates, one for each image.")
        known["mjd"] = np.where(np.isfinite(days), days, np.nan)
    if refraction is not None:
        if (rows := as_array("refraction", refraction)).shape != (count, 2):
            raise InputError(f"refraction must be {count} rows of x and y, one for each image.")
        known["refraction"] = np.where(np.isfinite(rows), rows, np.nan)
    return known


def _named_points(
    positions: Any, absent: Any, dates: np.ndarray, shape: tuple[int, int], options: SolverOptions
) -> Points:
    rows = np.zeros((0, 2)) if positions is None else check_positions(positions, shape, options)
    flags = is_absent(spans := absences(absent, len(rows)), dates)
    for (x, y), own, row in zip(rows, spans, flags, strict=True):
        if own and not row.any():
            reason = "no frame is from those dates" if np.isfinite(dates).any() else "dates is not given"
            raise InputError(f"absent says when the source at x={x}, y={y} is not there, but {reason}.")
    return Points.named(rows, flags)


def check_positions(positions: Any, shape: tuple[int, int], options: SolverOptions) -> np.ndarray:
    """Return the caller's positions as rows of x and y."""
    rows = np.atleast_2d(as_array("positions", positions)).astype(float)
    if not rows.size:
        return np.zeros((0, 2))
    if rows.ndim != 2 or rows.shape[1] != 2:
        raise InputError(f"positions has shape {rows.shape}; it must be rows of x and y.")
    options.require_points("positions")
    for x, y in rows[~((rows >= -0.5) & (rows < np.array(shape[::-1]) - 0.5)).all(axis=1)]:
        raise InputError(f"positions has x={x}, y={y}, outside the images of {shape[1]} x {shape[0]} pixels.")
    return rows


def observations(
    images: Any, variances: Any, psfs: Any, good: Any = None, *, options: SolverOptions
) -> tuple[Observations, np.ndarray, np.ndarray, float]:
    """Return the usable frames, which those are, their variance scales, and their new unit of flux."""
    flux_unit, variances = unit_of(images), own_variances(images) if variances is None else variances
    images = as_array("images", images, unit=flux_unit)
    if images.ndim != 3 or not len(images):
        raise InputError(f"images has shape {images.shape}; it must be (frames, rows, columns).")
    check_frame_count(len(images))
    check_image_shape(images.shape[1:], "Each image")
    check_image_shape(tuple(side * options.factor for side in images.shape[1:]), "The latent")
    variances = as_array("variances", variances, images.shape, None if flux_unit is None else flux_unit**2)
    good = (
        None if good is None else as_array("good", good, images.shape, blank=False).astype(bool, copy=False)
    )
    psfs = list(psfs) if np.iterable(psfs) else []
    if len(psfs) != len(images):
        raise InputError(f"psfs must be {len(images)} stamps, one for each image.")
    unit = _noise_unit(variances, good)
    pixels, inverse = np.empty((2, *images.shape), np.float32)

    def load(index: int) -> tuple[float, float]:
        image, weight, usable = pixels[index], inverse[index], None if good is None else good[index]
        weights.inverse_variance(images[index], variances[index], usable, unit, out=(image, weight))
        if options.distrusts_data and not np.ptp(variances[index]):
            weight /= noise_map(image, weight)
        scale = (
            1.0
            if options.is_paper
            else weights.condition(image, weight, None if options.distrusts_data else 1.0)
        )
        if options.corrects_frames:
            for pattern in remove_readout_pattern(image, weight):
                _LOG.info("Frame %d had %s, which were taken out.", index, pattern)
        return weights.typical_weight(weight), scale

    with collector.paused(), concurrent.futures.ThreadPoolExecutor(_THREADS) as pool:
        levels, scales = np.transpose(list(pool.map(load, range(len(images)))))
    used, stamps = levels > 0, []
    if not used.any():
        raise NoUsableInputError(
            "No pixel is usable: each is masked or not finite, or has no positive variance."
        )
    for index, scale in enumerate(scales):
        if not used[index]:
            _LOG.warning("Frame %d has no usable pixels and is left out.", index)
            continue
        if scale != 1:
            _LOG.warning(
                "Frame %d is %s than its variance says; scaled by %.3g.",
                index,
                "noisier" if scale > 1 else "less noisy",
                scale,
            )
        try:
            stamps.append(kernels.normalize(as_array("psfs", psfs[index])))
        except InputError as error:
            raise InputError(f"Frame {index}: {error}") from None
    if not used.all():
        pixels, inverse = pixels[used], inverse[used]
    psf = Psf.given(stamps, options.extends_psfs)
    data = Observations(pixels, inverse, psf, levels[used], Schedule(_THREADS, device=options.device))
    return data, used, scales[used], unit


def _noise_unit(variances: np.ndarray, good: np.ndarray | None) -> float:
    """Return a power of two near the noise: dividing by it is exact, and keeps float32 in range."""
    stride = max(1, min(variances.shape[1:]) // 16)
    sample = variances[:, ::stride, ::stride].astype(float)
    valid = np.isfinite(sample) & (sample > 0) & (True if good is None else good[:, ::stride, ::stride])
    return 2.0 ** round(np.log2(np.median(sample[valid])) / 2) if valid.any() else 1.0


def _check_start(start: Any, shape: tuple[int, int], factor: int) -> np.ndarray:
    given, expected = as_array("start", start).astype(float), (shape[0] * factor, shape[1] * factor)
    if given.shape not in ((), expected):
        raise InputError(f"start has shape {given.shape}, but the latent has {expected}.")
    if not np.isfinite(given).all():
        raise InputError("start has values that are not finite.")
    return given


def _richest_pieces(data: Observations, named: Points, sides: Sequence[int]) -> list[Piece]:
    """Cut out the windows with the most light: corrections need no more, and the whole costs time."""
    image, weight = weighted_mean(data)
    light = np.log1p(np.maximum(image * np.sqrt(weight) - 5, 0))
    pieces: list[Piece] = []
    for side in sides:
        ys, xs = (np.linspace(0, max(0, n - side), -(-2 * n // side)).astype(int) for n in data.shape)
        windows = [np.s_[y : y + side, x : x + side] for y in ys for x in xs]
        rows, columns = max(windows, key=lambda window: (light[window].sum(), weight[window].sum()))
        images, inverse = data.images[:, rows, columns], data.weights[:, rows, columns]
        span = np.divide(images.shape[:0:-1], data.shape[::-1])
        center = 2 * np.divide((columns.start, rows.start), data.shape[::-1]) + span - 1
        part = dataclasses.replace(data, images=images, weights=inverse)
        is_new = not pieces or part.shape != pieces[-1].data.shape
        frames = np.arange(len(data))
        own = named.within((columns.start, rows.start), part.shape, frames)
        pieces.append(Piece(frames, part, tuple(center), tuple(span), named=own) if is_new else pieces[-1])
    return pieces
