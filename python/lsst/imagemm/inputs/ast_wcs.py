"""World coordinate systems through AST, the library behind both afw's and lsst.images'."""

import warnings
from collections.abc import Mapping
from typing import Any, Self

import astropy.io.fits
import astropy.wcs
import numpy as np

from lsst.images import Box, SkyFrame, SkyProjection, Transform

# lsst.images has no public way in for AST objects, and only this module makes one of astshim and PyAST.
from lsst.images._transforms import _ast
from lsst.images.cameras import CameraFrameSet

from ..errors import InputError
from ..registration.geometry import Pair


class AstWcs:
    """A WCS held as an AST frame set from parent pixels to ICRS."""

    def __init__(self, frames: Any) -> None:
        self._frames = frames
        self._mapping = frames.getMapping()

    @classmethod
    def from_afw_text(cls, text: str) -> Self:
        """Read what afw's ``SkyWcs.writeString`` wrote."""
        version, name, rest = text.split(maxsplit=2)
        if (version, name) != ("1", "SkyWcs"):
            raise InputError(f"A WCS stored as {name} version {version} is not supported.")
        return cls(_ast.FrameSet.fromString(rest[rest.index("Begin") :]))

    @classmethod
    def from_header(cls, header: Mapping[str, Any], x0: int = 0, y0: int = 0) -> Self:
        """Read a FITS WCS for an image whose first pixel is at x0, y0."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", astropy.wcs.FITSFixedWarning)
                wcs = astropy.wcs.WCS(astropy.io.fits.Header(header), naxis=2)
        except (ValueError, KeyError, MemoryError) as error:
            raise InputError(
                f"The WCS in its header is invalid: {str(error).strip().splitlines()[-1]}"
            ) from error
        if not wcs.has_celestial:
            raise InputError("Its header has no celestial WCS.")
        stream = _ast.StringStream(wcs.to_header_string(relax=True))
        frames = _ast.FitsChan(stream, "Encoding=FITS-WCS, SipReplace=0, IWC=1").read()
        frames.system = "ICRS"
        if wcs.wcs.lng == 1:
            raise InputError("A WCS with latitude on its first axis is not supported.")
        sky, first = frames.current, frames.base
        frames.addFrame(first, _ast.ShiftMap([x0 - 1.0, y0 - 1.0]), _ast.Frame(2, "Domain=PIXELS"))
        frames.base, frames.current = frames.current, sky
        return cls(frames)

    def pixel_to_sky(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """Return right ascension and declination."""
        return _finite(self._mapping.applyForward(np.array([x, y], float)))

    def sky_to_pixel(self, ra: np.ndarray, dec: np.ndarray) -> Pair:
        """Return x and y."""
        return _finite(self._mapping.applyInverse(np.array([ra, dec], float)))

    def to_projection(self, frame: Any) -> SkyProjection:
        """Return the same WCS for lsst.images, on a pixel frame of its."""
        return SkyProjection(Transform(frame, SkyFrame.ICRS, self._mapping))


class ProjectionWcs:
    """An lsst.images sky projection."""

    def __init__(self, projection: SkyProjection) -> None:
        self._transform = projection.pixel_to_sky_transform

    def pixel_to_sky(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """Return right ascension and declination."""
        return _finite(self._transform.apply_forward(x=x, y=y))

    def sky_to_pixel(self, ra: np.ndarray, dec: np.ndarray) -> Pair:
        """Return x and y."""
        return _finite(self._transform.apply_inverse(x=ra, y=dec))


def nominal_camera(instrument: str, detector: int, box: Box) -> CameraFrameSet:
    """Return a camera of one detector whose place in the focal plane is unknown."""
    frames = _ast.FrameSet(_ast.Frame(2, "Ident=FOCAL_PLANE, Unit(1)=mm, Unit(2)=mm"))
    frames.addFrame(1, _ast.ZoomMap(2, 1e-6), _ast.Frame(2, "Ident=FIELD_ANGLE, Unit(1)=rad, Unit(2)=rad"))
    limits = f"Bottom(1)={box.x.min}, Top(1)={box.x.max}, Bottom(2)={box.y.min}, Top(2)={box.y.max}"
    frames.addFrame(1, _ast.UnitMap(2), _ast.Frame(2, f"Ident=DETECTOR_{detector}, {limits}"))
    return CameraFrameSet(instrument, frames)


def _finite(points: Any) -> Pair:
    """Turn AST's mark for a bad value, the most negative double, into NaN."""
    points = np.array(points, float)
    first, second = np.where(np.abs(points) < 1e300, points, np.nan)
    return first, second
