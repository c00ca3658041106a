"""A frame's variance and mask, from the files that its row names or else from its own extensions."""

import logging
from typing import Any

import numpy as np

from ...errors import InputError
from ...estimation import flaws
from ...mask_planes import OF_SOME_INPUT, is_coadd
from ..fits import FitsName, mask_bits, role_of
from .cards import Cards, linearised
from .exposure_list import ListedExposure

_LOG = logging.getLogger(__name__)


def _read(file: FitsName, role: str, shape: tuple[int, ...]) -> tuple[np.ndarray, Any]:
    plane, header, _ = file.read(role)
    if plane.shape != shape:
        raise InputError(f"Its {role}, {file}, has shape {plane.shape}, but the image has {shape}.")
    # An image's own scale, in the primary header, is not its other planes'.
    return plane if role == "mask" else linearised(plane, header), header


def read_mask(
    row: ListedExposure, own: dict[str, FitsName], cards: Cards, image: np.ndarray
) -> tuple[np.ndarray, dict[str, int]]:
    """Return planes by name if the header names them; else any bit is BAD, unless it marks sources."""
    shape = image.shape
    if (file := row.mask or own.get("mask")) is None:
        return np.zeros(shape, np.uint8), {"BAD": 0}
    mask, header = _read(file, "mask", shape)
    if bits := mask_bits(header):
        mask = mask.astype(np.int64)
        # Only a coadd has pixels at which its PSF model is inexact.
        if is_coadd(cards) or (mask & 1 << bits.get("INEXACT_PSF", 62)).any():
            bits = {name: bit for name, bit in bits.items() if name not in OF_SOME_INPUT} or {"BAD": 62}
        return mask & sum({1 << bit for bit in bits.values()}), bits
    if cards.get("TELESCOP") == "JWST" and header.get("EXTNAME") == "DQ":
        # Its other bits only inform.
        return (mask.astype(np.int64) & 1).astype(np.uint8), {"BAD": 0}
    if mask.dtype.kind == "f" and not np.array_equal(mask, np.rint(mask)):
        return (mask != 0).astype(np.uint8), {"BAD": 0}
    mask = mask.astype(np.int64) if mask.dtype.kind in "fb" else mask.view(f"u{mask.dtype.itemsize}")
    if detections := flaws.detection_bits(image, mask):
        _LOG.warning(
            "%s: the mask's value %d covers the sources and little else, and is ignored.", file, detections
        )
        mask = mask - (mask & detections)
    return (mask != 0).astype(np.uint8), {"BAD": 0}


def read_noise_plane(
    row: ListedExposure, own: dict[str, FitsName], shape: tuple[int, ...]
) -> tuple[np.ndarray, str] | None:
    """Return the plane that states the noise, with what it is: "variance", "error" or "weight"."""
    listed = {role: file for role in ("variance", "weight") if (file := getattr(row, role))}
    for role in ("variance", "error", "weight"):
        if file := (listed or own).get(role):
            plane, header = _read(file, role, shape)
            # A list has no column for errors, so their extension's own name counts for more.
            return plane, "error" if role_of(header) == "error" else role
    return None
