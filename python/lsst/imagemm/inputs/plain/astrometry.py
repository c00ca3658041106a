"""A frame's WCS as astropy evaluates it, in a form that a ``VisitImage`` can store."""

import contextlib
import logging
import warnings
from typing import Any

import astropy.wcs
import numpy as np

from ...core.operators.lanczos import warp
from ...geometry import Box, Pair
from ..ast_wcs import AstWcs
from ..fits import FitsName, open_fits
from ..fits_wcs import astropy_to_sky, has_stray_sip, parse_wcs

_LOG = logging.getLogger(__name__)

_RESAMPLED = 0.02
"""In pixels: a distortion that no polynomial follows this closely is taken out of the pixels."""

_STEP, _ORDER = 4, 5


def read_wcs(file: FitsName, header: Any, box: Box) -> tuple[AstWcs, astropy.wcs.WCS | None]:
    """Return the WCS to store; and the true one, if the pixels must be resampled to match."""
    has_tables = any(key.startswith(("CPDIS", "D2IM")) for key in header) or "-TAB" in str(
        header.get("CTYPE1")
    )
    with open_fits(file.path) if has_tables else contextlib.nullcontext() as hdus, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        true = parse_wcs(header, hdus)
    if has_stray_sip(header) and not str(header.get("CTYPE1")).endswith(("TPV", "TNX", "ZPX")):
        _LOG.warning(
            "%s: its SIP cards are ignored, since its CTYPE does not end in -SIP. Add that if they apply.",
            file.path.name,
        )
    wcs = AstWcs.like(true, box)
    return wcs, true if wcs.offset_from(true, box) > _RESAMPLED else None


def straightened(
    true: astropy.wcs.WCS, wcs: AstWcs, image: np.ndarray, variance: np.ndarray, saturated: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Resample a frame, with NaN for bad pixels, from its true WCS onto one that is close to it."""
    y, x = np.mgrid[: image.shape[0] + 2 * _STEP : _STEP, : image.shape[1] + 2 * _STEP : _STEP].astype(float)
    source: Pair = x, y
    for _ in range(3):
        seen = np.reshape(wcs.sky_to_pixel(*astropy_to_sky(true, *map(np.ravel, source))), (2, *x.shape))
        source = source[0] + x - seen[0], source[1] + y - seen[1]
    (x_y, x_x), (y_y, y_x) = (np.gradient(axis, _STEP) for axis in source)
    nodes = np.dstack([*source, np.abs(x_x * y_y - x_y * y_x)])
    weight = np.where(np.isfinite(image), 1 / variance, 0).astype(np.float32)
    (pixels, weight), flags = warp(image, weight, saturated, nodes, _STEP, (0, 0), image.shape, _ORDER)
    with np.errstate(divide="ignore"):
        return np.where(weight > 0, pixels, np.nan), 1 / weight, flags
