"""Piff PSFs: from afw's pickles, from Piff's own files, and made from any other model."""

import base64
import copy
import pickle
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import astropy.io.fits
import galsim
import numpy as np
import piff

from ..core.operators.kernels import normalize, pad_to_square
from ..detector import Psf
from ..errors import InputError
from ..geometry import Box
from ..limits import check_psf_shape
from . import safe_pickle
from .ast_wcs import AstWcs

_FILE_STAMP = 41
_FIT_TOLERANCE = 2e-3
_INTERPOLANT = re.compile(
    r"(galsim\.)?(Lanczos|Quintic|Cubic|Linear)\(([\d.,\s=()e+-]|True|False|(gsparams=)?galsim\.GSParams)*\)"
)


class _StackWcs(galsim.wcs.CelestialWCS):
    """Stands in for the stack's GalSim view of a ``SkyWcs``; unpickling sets its attributes."""

    _pix_to_sky: AstWcs
    _origin: galsim.PositionD

    @property
    def origin(self) -> galsim.PositionD:
        return self._origin

    def _radec(self, x: Any, y: Any, color: None = None) -> tuple[Any, Any]:
        ra, dec = self._pix_to_sky.pixel_to_sky(np.ravel(x), np.ravel(y))
        return ra.reshape(np.shape(x))[()], dec.reshape(np.shape(x))[()]

    def _xy(self, ra: Any, dec: Any, color: None = None) -> tuple[Any, Any]:
        x, y = self._pix_to_sky.sky_to_pixel(np.ravel(ra), np.ravel(dec))
        return x.reshape(np.shape(ra))[()], y.reshape(np.shape(ra))[()]

    def _newOrigin(self, origin: galsim.PositionD) -> "_StackWcs":
        moved = copy.copy(self)
        moved._origin = origin
        return moved


_STACK_NAMES = {
    "lsst.meas.extensions.piff.wcs_wrapper.CelestialWcsWrapper": _StackWcs,
    "lsst.afw.geom.SkyWcs": "SkyWcs",
    "lsst.afw.geom._python._transform.unpickleTransform": lambda _, text: AstWcs.from_afw_text(text),
}


def _drawer(model: Any, side: int) -> Psf:
    check_psf_shape((side, side))
    properties = {}
    # As in the stack, a model that depends on colour is drawn for its stars' mean colour.
    for name in set(model.interp_property_names) - set("xyuv"):
        stars = [star for star in model.stars if not star.is_flagged and not star.is_reserve]
        properties[name] = np.nanmean([star.data.properties[name] for star in stars])

    def draw(x: float, y: float) -> np.ndarray:
        try:
            stamp = model.draw(x, y, stamp_size=side, center=True, **properties).array
        except AttributeError as error:
            raise InputError(
                f"Piff {piff.__version__} cannot draw this model from another version: {error}"
            ) from error
        return stamp / stamp.sum()

    return draw


def from_afw_pickle(data: bytes) -> Psf:
    """Read the contents of an afw ``PiffPsf``."""
    side, _, model = safe_pickle.load(data, _STACK_NAMES)
    # Attributes that Piff gained in version 1.4.
    for part, name in (
        (model, "_num"),
        (model.model, "_num"),
        (model.model, "_fit_flux"),
        (model.interp, "_num"),
    ):
        vars(part).setdefault(name, None)
    # Since version 1.7, a model without a pointing leaves the attribute out.
    vars(model).setdefault("pointing", None)
    return _drawer(model, side)


def from_file(path: Path, hdus: Any) -> Psf:
    """Read a Piff file, given its open HDUs, once the pickles and expressions in it are seen to be safe."""
    has_known_wcs = True
    for table in (hdu.data for hdu in hdus if not hdu.is_image and hdu.data is not None):
        chunks = sorted(name for name in table.names if name.startswith("wcs_str"))
        for row in table if chunks else ():
            pickled = base64.b64decode("".join(row[name] for name in chunks))
            # DES's astrometry is a pickle of a package that few have. It is never loaded.
            if b"pixmappy" in pickled[:200] and len(table) == 1:
                has_known_wcs = False
            else:
                safe_pickle.load(pickled)
        for text in table["interp"] if "interp" in table.names else ():
            if isinstance(text, str) and not _INTERPOLANT.fullmatch(text):
                raise InputError(f"{path} names the interpolant {text!r}, which is not allowed.")
    model = piff.read(str(path)) if has_known_wcs else _read_with_local_wcs(hdus)
    if len(model.wcs) != 1:
        raise InputError(f"{path} holds PSFs of {len(model.wcs)} chips; a file for one chip is needed.")
    draw = _drawer(model, _FILE_STAMP)
    # Piff counts the pixels of a FITS image from 1.
    return lambda x, y: draw(x + 1, y + 1)


def _read_with_local_wcs(hdus: Any) -> Any:
    """Read a one-chip model with its WCS replaced by the affine one that its stars lie on."""
    stars = hdus["PSF_STARS"].data
    design = np.column_stack([stars["x"], stars["y"], np.ones(len(stars))])
    (dudx, dvdx), (dudy, dvdy), origin = np.linalg.lstsq(design, np.column_stack([stars["u"], stars["v"]]))[0]
    wcs = galsim.AffineTransform(dudx, dudy, dvdx, dvdy, world_origin=galsim.PositionD(*origin))
    text = base64.b64encode(pickle.dumps(wcs))
    row = [(hdus["PSF_WCS"].data["chipnums"][0], 1, text)]
    table = np.array(row, [("chipnums", int), ("nchunks", int), ("wcs_str_0000", f"S{len(text)}")])
    kept = [
        hdu
        for hdu in hdus
        if not any(name.startswith("wcs_str") for name in ([] if hdu.is_image else hdu.columns.names))
    ]
    with tempfile.TemporaryDirectory() as directory, warnings.catch_warnings():
        warnings.simplefilter("ignore", galsim.GalSimDeprecationWarning)
        local = astropy.io.fits.BinTableHDU(table, astropy.io.fits.Header({"EXTNAME": "psf_wcs"}))
        astropy.io.fits.HDUList([*kept, local]).writeto(path := Path(directory, "model.piff"))
        return piff.read(str(path))


def _powers(order: int) -> list[tuple[int, int]]:
    """Return the powers of x and y in the terms of Piff's polynomial."""
    return [(i, j) for i in range(order + 1) for j in range(order + 1 - i)]


def read_off(model: Any, side: int, place: tuple[float, float]) -> Psf | None:
    """Return a model that `approximate` could have made, without Piff's drawing; `None` for any other.

    Its grid is the detector's pixels, so the interpolation that takes nearly all the time changes nothing.
    """
    if type(model) is not piff.SimplePSF or [*model.wcs.values()] != [galsim.PixelScale(1.0)]:
        return None
    grid, interp = model.model, model.interp
    if not (type(grid) is piff.PixelGrid and (grid.scale, grid.size) == (1, side) and side % 2):
        return None
    if type(interp) is not piff.BasisPolynomial or tuple(interp.property_names) != ("u", "v"):
        return None
    terms = np.asarray(interp.q, float)
    if len(powers := np.array(_powers(round((np.sqrt(8 * terms.shape[1] + 1) - 3) / 2)))) != terms.shape[1]:
        return None

    def draw(x: float, y: float) -> np.ndarray:
        stamp = terms @ np.prod(np.array([x, y], float) ** powers, axis=1)
        return stamp.reshape(side, side) / stamp.sum()

    # Piff's own drawing at one place has the last word, since its polynomials can have other terms.
    theirs = _drawer(model, side)(*place)
    return draw if np.abs(draw(*place) - theirs).max() < 1e-5 * theirs.max() else None


def approximate(psf: Psf, box: Box) -> tuple[Any, int]:
    """Return the Piff pixel grid, polynomial in position, that matches a PSF over a box; and its side.

    It is the one spatially varying PSF that a ``VisitImage`` can store without the stack.
    """
    nodes = np.cos(np.pi * (np.arange(7) + 0.5) / 7)
    u, v = (axis.ravel() for axis in np.meshgrid(nodes, nodes))
    (x_mid, y_mid), radius = box.center, max(box.shape) / 2
    u, v = u * box.shape[1] / 2 / radius, v * box.shape[0] / 2 / radius
    stamps = pad_to_square(
        [normalize(psf(x_mid + a * radius, y_mid + b * radius)) for a, b in zip(u, v, strict=True)]
    )
    values = stamps.reshape(len(stamps), -1)
    for order in range(6):
        powers = _powers(order)
        design = np.stack([u**i * v**j for i, j in powers], axis=1)
        terms = np.linalg.lstsq(design, values)[0]
        if (error := np.abs(design @ terms - values).max() / values.max()) < _FIT_TOLERANCE:
            break
    if error > 10 * _FIT_TOLERANCE:
        raise InputError(
            f"Its PSF varies too abruptly to be stored: a polynomial is off by {error:.0%} of the peak."
        )
    # Piff's polynomial is in pixel coordinates, not in the centred ones that keep the fit well conditioned.
    x_terms, y_terms = (
        [
            np.pad(((np.polynomial.Polynomial([-mid, 1]) / radius) ** n).coef, (0, order - n))
            for n in range(order + 1)
        ]
        for mid in (x_mid, y_mid)
    )
    expand = np.array([[x_terms[i][a] * y_terms[j][b] for i, j in powers] for a, b in powers])
    interp = piff.BasisPolynomial(order)
    interp.q = (expand @ terms).T.copy()
    model = piff.SimplePSF(piff.PixelGrid(1.0, len(stamps[0]), centered=False), interp)
    model.wcs, model.pointing, model.stars = {0: galsim.PixelScale(1.0)}, None, []
    return model, len(stamps[0])
