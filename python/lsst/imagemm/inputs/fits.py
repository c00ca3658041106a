"""Opening FITS files as people save them: gzipped, tile-compressed, scaled, in any extension."""

import contextlib
import dataclasses
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import astropy.io.fits
import numpy as np
from astropy.utils.exceptions import AstropyUserWarning

from ..errors import InputError, UnreadableError, is_io_failure
from ..limits import check_image_shape
from ..mask_planes import TO_AFW

_EXTENSION_NAMES = {
    "image": {"IMAGE", "SCI", "SCIENCE"},
    "variance": {"VARIANCE", "VAR", "STAT"},
    "error": {"ERR", "ERROR", "ERRORS", "SIGMA", "RMS", "NOISE", "STDDEV", "UNC", "UNCERT", "UNCERTAINTY"},
    "weight": {"WEIGHT", "WEIGHTS", "WHT", "WGT", "INVVAR", "IVAR"},
    "mask": {"MASK", "MSK", "DQ", "FLAG", "FLAGS", "BPM", "QUALITY", "QUAL"},
    "psf": {"PSF", "PSFIMAGE", "DET_SAMP"},
}
_LOOKUP_TABLES = "WCSDVARR", "D2IMARR"
_UNCERTAINTIES = {"VarianceUncertainty": "variance", "InverseVariance": "weight"}


def role_of(header: astropy.io.fits.Header) -> str | None:
    """Return the role that an extension's name gives it."""
    labels = {str(header.get(key, "")).strip().upper() for key in ("EXTTYPE", "EXTNAME")}
    role = next((role for role, names in _EXTENSION_NAMES.items() if labels & names), None)
    # This is how a CCDData says what its uncertainty is.
    return _UNCERTAINTIES.get(header.get("UTYPE", ""), role)


type Source = Path | str


@contextlib.contextmanager
def open_fits(path: Source) -> Iterator[astropy.io.fits.HDUList]:
    """Open a file; damage, found then or later, is an `InputError` that names it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyUserWarning)
            warnings.filterwarnings("error", "File may have been truncated|Error validating header")
            with astropy.io.fits.open(path, memmap=False) as hdus:
                yield hdus
    except InputError:
        raise
    except FileNotFoundError as error:
        raise UnreadableError(f"{path} does not exist.") from error
    except (OSError, EOFError, ValueError, TypeError, LookupError, AstropyUserWarning, zlib.error) as error:
        if is_io_failure(error):
            raise
        raise UnreadableError(f"{path} is truncated, damaged or not FITS: {error}") from error


@dataclasses.dataclass(frozen=True)
class FitsName:
    """A file, and perhaps one of its extensions, written ``file.fits[2]`` or ``file.fits[SCI]``."""

    path: Path
    extension: int | str | None = None

    @classmethod
    def parse(cls, text: str, directory: Path) -> Self:
        """Read a name that is relative to a directory."""
        match = re.fullmatch(r"(.+)\[\s*([^\[\]]+?)\s*\]", text)
        if match is None or (directory / text).exists():
            return cls(directory / text)
        return cls(directory / match[1], int(match[2]) if match[2].isdigit() else match[2])

    def __str__(self) -> str:
        return str(self.path) if self.extension is None else f"{self.path}[{self.extension}]"

    def read(self, role: str) -> tuple[np.ndarray, astropy.io.fits.Header, astropy.io.fits.Header]:
        """Return the pixels that play a role, their header and the primary header."""
        with open_fits(self.path) as hdus:
            hdu = self._choose(hdus, role)
            shape = tuple(hdu.shape[-2:] if set(hdu.shape[:-2]) <= {1} else hdu.shape)
            if len(shape) > 2:
                raise InputError(
                    f"{self} is a cube of shape {shape}, not one image in one band. Save each plane apart."
                )
            check_image_shape(shape, str(self))
            pixels = hdu.data.reshape(shape)
            return pixels.astype(pixels.dtype.newbyteorder("="), copy=False), hdu.header, hdus[0].header

    def cards(self) -> dict[str, Any]:
        """Return the image's cards, with the primary header's beneath them."""
        with open_fits(self.path) as hdus:
            return {**hdus[0].header, **self._choose(hdus, "image").header}

    def companions(self) -> dict[str, Self]:
        """Return, by their roles, this image's own extensions: its PSF, and planes of its shape."""
        with open_fits(self.path) as hdus:
            image = self._choose(hdus, "image")
            found: dict[str, Self] = {}
            is_alone = (
                sum(
                    hdu.is_image and len(hdu.shape) > 1 and role_of(hdu.header) == role_of(image.header)
                    for hdu in hdus
                )
                == 1
            )
            for index, hdu in enumerate(hdus):
                is_own = is_alone or ("EXTVER" in image.header and hdu.ver == image.ver)
                if (
                    hdu is not image
                    and hdu.is_image
                    and is_own
                    and (role := role_of(hdu.header))
                    and (hdu.shape == image.shape or (role == "psf" and len(hdu.shape) == 2))
                ):
                    found.setdefault(role, type(self)(self.path, index))
            return found

    def _choose(self, hdus: astropy.io.fits.HDUList, role: str) -> Any:
        images = [
            hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2 and hdu.name not in _LOOKUP_TABLES
        ]
        tables = (
            [hdu for hdu in hdus if not hdu.is_image and hasattr(hdu, "columns")] if role == "image" else []
        )
        if any({"TIME", "FLUX", "CADENCENO"} <= set(hdu.columns.names) for hdu in tables):
            raise InputError(
                f"{self.path} is a target pixel file or a light curve of Kepler or TESS: a time series in a "
                "table, not a sky image."
            )
        if self.extension is not None:
            with contextlib.suppress(LookupError):
                if hdus[self.extension] in images:
                    return hdus[self.extension]
            raise InputError(f"{self.path} has no image in extension {self.extension}.")
        if not images:
            held = "tables, but no image" if len(hdus) > 1 else "no image"
            raise InputError(f"{self.path} holds {held}. If it should have one, it may be truncated.")
        roles = [role_of(hdu.header) for hdu in images]
        wanted = [role, "error"] if role == "variance" else [role]
        named = next(
            filter(None, ([h for h, r in zip(images, roles, strict=True) if r == name] for name in wanted)),
            [],
        )
        if not named and role == "image":
            named = [hdu for hdu, other in zip(images, roles, strict=True) if other is None]
            if not named:
                raise InputError(f"{self.path} holds only a {images[0].name} extension; it may be truncated.")
        if len(choice := named or images) > 1:
            raise InputError(
                f"{self.path} holds {len(choice)} images; say which is the {role}, as in "
                f"{self.path.name}[{hdus.index(choice[0])}]."
            )
        return choice[0]


def is_images_archive(path: Source) -> bool:
    """Return whether lsst.images wrote a FITS file."""
    with open_fits(path) as hdus:
        return "INDXADDR" in hdus[0].header


def mask_bits(header: astropy.io.fits.Header) -> dict[str, int]:
    """Return the planes that the cards of afw or of lsst.images name, with their bit numbers."""
    bits = {key[3:]: int(bit) for key, bit in header.items() if key.startswith("MP_")}
    for key, name in header.items():
        if key.startswith("MSKN") and (value := header.get("MSKM" + key[4:])):
            bits[TO_AFW.get(name, name)] = int(value).bit_length() - 1
    return bits
