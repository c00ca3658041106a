"""Plain FITS frames, with whatever files their list names."""

import logging
from typing import Any

import numpy as np

from ..core.operators.kernels import normalize
from ..errors import InputError
from ..registration.detector import Detector, Pixels, Psf, constant
from ..registration.geometry import Box
from ..units import NJY_ZERO_POINT, njy_per_count
from . import estimation, timing
from .ast_wcs import AstWcs
from .exposure_list import ListedExposure
from .fits import FitsName, mask_bits, open_fits
from .mask_planes import DEFAULT_BAD
from .psfex import PsfexModel

_LOG = logging.getLogger(__name__)


def read_frame(row: ListedExposure, sky_subtracted: bool) -> tuple[Detector, str]:
    """Return a listed frame and its band. Without a zero point, its values are taken as nJy."""
    pixels, header, primary = row.image.read("image")
    name, wcs = row.image.path.name, AstWcs.from_header(header)
    band = row.band or next(iter(str(_card("FILTER", header, primary) or "").split()), None)
    if band is None:
        raise InputError("It has no band: the list gives none, and its header has no FILTER.")
    with np.errstate(over="ignore"):
        image = np.array(pixels, np.float32, order="C")
    mask, bits = _read_mask(row.mask, image.shape)
    variance = _read_variance(row, image.shape)
    bad = ~np.isfinite(image) if variance is None else ~(np.isfinite(image + variance) & (variance > 0))
    saturated = np.zeros(image.shape, bool)
    if isinstance(level := _card("SATURATE", header, primary), int | float) and level > 0:
        saturated = image >= level
    for plane, flags in (("NO_DATA", bad), ("SAT", saturated)):
        mask[flags] |= 1 << bits.setdefault(plane, max(bits.values()) + 1)
    bad |= Pixels.with_bits(image, image, mask, bits).select(DEFAULT_BAD)
    if bad.all():
        raise InputError("None of its pixels is usable: all are masked or not finite, or lack variance.")
    if not sky_subtracted and row.fitted_sky is not None:
        image -= np.float32(row.fitted_sky)
    elif not sky_subtracted:
        sky = estimation.estimate_sky(image, bad)
        image -= sky
        _LOG.info("%s: estimated and removed a sky of %.4g.", name, np.median(sky))
    if variance is None:
        noise, gain = estimation.estimate_noise(image, bad), _card("GAIN", header, primary)
        variance = np.full(image.shape, noise**2, np.float32)
        if isinstance(gain, int | float) and gain > 0:
            variance += np.fmax(image, 0) / gain
        _LOG.info("%s: no variance given; estimated a noise of %.4g.", name, noise)
    if row.psf is None:
        stamp, stars = estimation.measure_psf(image, variance, bad)
        psf: Psf = lambda x, y: stamp  # noqa: E731
        _LOG.info("%s: no PSF given; measured it from %d stars.", name, stars)
    else:
        psf = _read_psf(row.psf)
    whole = Box(0, 0, image.shape[1], image.shape[0])
    zeropoint = NJY_ZERO_POINT if row.zeropoint is None else row.zeropoint

    def read(box: Box) -> Pixels:
        part = box.within(whole)
        return Pixels.with_bits(image[part], variance[part], mask[part], bits)

    when, to_njy = timing.from_header({**primary, **header}), constant(njy_per_count(zeropoint))
    return Detector(box=whole, read=read, wcs=wcs, psf=psf, to_njy=to_njy, timing=when), band


def _card(key: str, header: Any, primary: Any) -> Any:
    return header.get(key, primary.get(key))


def _read_plane(file: FitsName, role: str, shape: tuple[int, ...]) -> tuple[np.ndarray, Any]:
    plane, header, _ = file.read(role)
    if plane.shape != shape:
        raise InputError(f"Its {role}, {file}, has shape {plane.shape}, but the image has {shape}.")
    return plane, header


def _read_mask(file: FitsName | None, shape: tuple[int, ...]) -> tuple[np.ndarray, dict[str, int]]:
    """Return planes by name if the header names them; otherwise anything but zero is BAD."""
    if file is None:
        return np.zeros(shape, np.int64), {"BAD": 0}
    mask, header = _read_plane(file, "mask", shape)
    if bits := mask_bits(header):
        return mask.astype(np.int64) & sum({1 << bit for bit in bits.values()}), bits
    return (mask != 0).astype(np.int64), {"BAD": 0}


def _read_variance(row: ListedExposure, shape: tuple[int, ...]) -> np.ndarray | None:
    with np.errstate(all="ignore"):
        if row.weight is not None:
            return 1 / _read_plane(row.weight, "weight", shape)[0].astype(np.float32)
        return (
            None
            if row.variance is None
            else _read_plane(row.variance, "variance", shape)[0].astype(np.float32)
        )


def _read_psf(file: FitsName) -> Psf:
    with open_fits(file.path) as hdus:
        for hdu in hdus if file.extension is None else [hdus[file.extension]]:
            if not hdu.is_image and "PSF_MASK" in map(str.upper, hdu.columns.names):
                if file.extension is None and len(hdus) > 2:
                    raise InputError(
                        f"{file} holds several PSFEx models; say which, as in {file.path.name}[1]."
                    )
                return PsfexModel.from_hdu(hdu)
            if not hdu.is_image and "piff_version" in hdu.columns.names:
                from . import piff_models

                return piff_models.from_file(file.path, hdus)
    stamp = normalize(file.read("psf")[0])
    return lambda x, y: stamp
