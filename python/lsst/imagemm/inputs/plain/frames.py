"""A listed frame as a `Detector`: what its files state is read, and the rest estimated."""

import logging

import numpy as np

from ...core.model.noise_map import noise_map
from ...core.start.readout import remove_readout_pattern
from ...detector import Detector, Pixels, Psf, Timing, constant
from ...errors import InputError
from ...estimation import flaws, noise, psf, sky
from ...geometry import Box, pixel_areas, pixel_sides
from ...mask_planes import DEFAULT_BAD
from ...units import NJY, njy_per_count
from .. import timing, zenith
from . import astrometry, cards, planes
from .exposure_list import ListedExposure
from .psf_files import read_psf

_LOG = logging.getLogger(__name__)

_TAI_LESS_UTC = 40 / 86400
"""In days, at most."""

_FEWEST_STARS = 3
_FEW_STARS = (
    "the PSF was measured from only one or two sources, which may be the target itself, or no stars. "
    "Name a psf file, or use a larger frame."
)
_MOSTLY_MASKED = (
    "the mask rejects most of the pixels that have data. A mask must be zero on good pixels: if yours is 1 "
    "there, give it as the weight."
)


def read_frame(
    row: ListedExposure, sky_subtracted: bool, uncalibrated: tuple[float, str] | None = None
) -> tuple[Detector, str]:
    """Return a listed frame and its band.

    ``uncalibrated`` is a factor for its pixels and the unit that this gives them, in place of a zero point.
    """
    pixels, header, primary = row.image.read("image")
    name, header_cards = row.image.path.name, {**primary, **header}
    with np.errstate(over="ignore"):
        image = np.require(cards.linearised(pixels, header_cards), np.float32, ["C", "W"])
    if cards.names_mosaic(header_cards) or flaws.is_mosaic(image):
        raise InputError(
            "It is a Bayer mosaic, with pixels of three colours. Split it into a frame for each colour."
        )
    whole = Box(0, 0, image.shape[1], image.shape[0])
    if cards.is_rubin_alert(header_cards):
        sky_subtracted = True
        for key, projection in (("CTYPE1", "RA---TAN"), ("CTYPE2", "DEC--TAN")):
            header.setdefault(key, projection)
    wcs, true_wcs = astrometry.read_wcs(row.image, header, whole)
    if (band := row.band or cards.band(header_cards)) == cards.UNKNOWN_BAND:
        _LOG.warning("%s names no filter, and is fitted in the band %r.", name, band)
    when = _timing(name, row, header_cards)
    own = row.image.companions()
    mask, bits = planes.read_mask(row, own, header_cards, image)
    stated = planes.read_noise_plane(row, own, image.shape)
    missing = ~np.isfinite(image) | flaws.blank(image)
    if stated is not None:
        missing |= ~(np.isfinite(stated[0]) & (stated[0] > 0))
        if stated[1] == "weight" and ((stated[0] == 1) | missing).all():
            _LOG.info("%s: its weights are only 0 and 1, and are taken as a mask.", name)
            stated = None
    is_mostly_masked = [*bits] == ["BAD"] and _is_mostly_masked(mask, ~missing)
    level = flaws.saturation_level(image, pixels.dtype.kind == "u" and pixels.dtype.itemsize == 2)
    saturated = image >= min(
        level, max(timing.number(header_cards, "SATURATE", "SATLEVEL") or 0, 0) or np.inf
    )
    for plane, flags in (("NO_DATA", missing), ("SAT", saturated)):
        mask[flags] |= 1 << bits.setdefault(plane, min(set(range(63)) - set(bits.values())))
    bad = Pixels.with_bits(image, image, mask, bits).select(DEFAULT_BAD)
    if bad.all():
        raise InputError(
            "None of its pixels is usable: all are masked or not finite, or lack variance."
            + " A mask must be zero on good pixels." * is_mostly_masked
        )
    variance = _remove_sky(name, image, bad, stated, header_cards, 0.0 if sky_subtracted else row.fitted_sky)
    pixel_area = pixel_sides(wcs, *whole.center).prod()
    if (psf_file := row.psf or own.get("psf")) is None:
        stamp, stars = psf.measure_psf(image, variance, bad)
        model: Psf = lambda x, y: stamp  # noqa: E731
        _LOG.info("%s: no PSF given; measured it from %d stars.", name, stars)
    else:
        model, stars = read_psf(psf_file, header_cards, 3600 * np.degrees(np.sqrt(pixel_area))), _FEWEST_STARS
    if true_wcs is not None:
        _LOG.info("%s: resampled, to take out a distortion that no polynomial follows.", name)
        image, variance, saturated = astrometry.straightened(
            true_wcs, wcs, np.where(bad, np.nan, image), variance, saturated
        )
        mask, bits = np.isnan(image) + 2 * saturated, {"NO_DATA": 0, "SAT": 1}
    scale, unit = uncalibrated or _calibration(name, row, header_cards)
    is_per_area = (
        not uncalibrated and row.zeropoint is None and cards.units(header_cards).is_surface_brightness
    )

    def read(box: Box) -> Pixels:
        part = box.within(whole)
        return Pixels.with_bits(image[part], variance[part], mask[part], bits)

    detector = Detector(
        box=whole,
        read=read,
        wcs=wcs,
        psf=model,
        to_njy=(lambda x, y: scale * pixel_areas(wcs, x, y)) if is_per_area else constant(scale),
        unit=unit,
        timing=when,
        zenith=zenith.from_cards(header_cards, wcs, whole, when.mjd),
        doubts=(_FEW_STARS,) * (stars < _FEWEST_STARS) + (_MOSTLY_MASKED,) * is_mostly_masked,
    )
    return detector, band


def _is_mostly_masked(mask: np.ndarray, has_data: np.ndarray) -> bool:
    return bool(np.count_nonzero(np.logical_and(mask, has_data)) > np.count_nonzero(has_data) / 2)


def _timing(name: str, row: ListedExposure, header: cards.Cards) -> Timing:
    """Return the header's timing, with the list's date in place of its own."""
    own = timing.from_header(header)
    if row.date is None:
        if timing.time_scale(header) is None:
            _LOG.warning("%s: its date is not used, since TIMESYS = %r is unknown.", name, header["TIMESYS"])
        return own
    # A list may name only the night, which says less than the header's time in that night.
    is_only_a_day = abs(row.date - round(row.date)) < _TAI_LESS_UTC and abs(own.mjd - row.date - 0.5) < 1.5
    return own if is_only_a_day else own._replace(mjd=row.date)


def _remove_sky(
    name: str,
    image: np.ndarray,
    bad: np.ndarray,
    stated: tuple[np.ndarray, str] | None,
    header: cards.Cards,
    level: float | None,
) -> np.ndarray:
    """Subtract a sky level, or else an estimate, in place; return the variance."""
    if stated is None:
        sigma = noise.estimate_noise(image, bad)
        _LOG.info("%s: no variance given; estimated a noise of %.4g.", name, sigma)
    else:
        variance, remark = noise.as_variance(*stated, image, bad)
        step = max(3, min(image.shape) // 256)
        sample = variance[::step, ::step][~bad[::step, ::step]]
        sigma = float(np.sqrt(np.median(sample if sample.size else variance[~bad])))
        if remark:
            _LOG.warning("%s: %s.", name, remark)
    if level is None:
        # A smooth sky would blur the steps, which could then not be taken out any more.
        for pattern in remove_readout_pattern(image, ~bad * np.float32(sigma**-2)):
            _LOG.info("%s: took out %s.", name, pattern)
        estimate = sky.estimate_sky(image, bad, sigma)
        _LOG.info("%s: estimated and removed a sky of %.5g.", name, np.median(estimate[::32, ::32]))
    image -= estimate if level is None else np.float32(level)
    if stated is None:
        variance = np.full(image.shape, sigma**2, np.float32)
        if (gain := noise.plausible_gain(timing.number(header, "GAIN", "EGAIN"), sigma)) is not None:
            variance += np.fmax(image, 0) / gain
        variance *= noise_map(image, np.where(bad, np.float32(0), 1 / variance))
    with np.errstate(over="ignore"):
        return variance.astype(np.float32, copy=False)


def _calibration(name: str, row: ListedExposure, header: cards.Cards) -> tuple[float, str]:
    if row.zeropoint is not None:
        return njy_per_count(row.zeropoint), NJY
    units = cards.units(header)
    if units.zero_point is None:
        return 1.0, "count"
    _LOG.info("%s: calibrated by its header's %s.", name, units.origin)
    return njy_per_count(units.zero_point), NJY
