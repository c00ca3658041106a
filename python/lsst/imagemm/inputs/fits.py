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

from ..errors import InputError
from ..limits import check_image_shape

_EXTENSION_NAMES = {
    "image": {"IMAGE", "SCI", "SCIENCE"},
    "variance": {"VARIANCE", "VAR"},
    "weight": {"WEIGHT", "WHT", "WGT", "INVVAR", "IVAR"},
    "mask": {"MASK", "MSK", "DQ", "FLAGS"},
    "psf": {"PSF"},
}


@contextlib.contextmanager
def open_fits(path: Path | str) -> Iterator[astropy.io.fits.HDUList]:
    """Open a file; any failure to read it, then or later, is an `InputError` that names it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyUserWarning)
            warnings.filterwarnings("error", "File may have been truncated|Error validating header")
            with astropy.io.fits.open(path, memmap=False) as hdus:
                yield hdus
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except (OSError, EOFError, ValueError, TypeError, LookupError, AstropyUserWarning, zlib.error) as error:
        raise InputError(f"{path} is truncated, damaged or not FITS: {error}") from error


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
            check_image_shape(shape, str(self))
            return hdu.data.reshape(shape), hdu.header, hdus[0].header

    def _choose(self, hdus: astropy.io.fits.HDUList, role: str) -> Any:
        images = [hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2]
        if self.extension is not None:
            with contextlib.suppress(LookupError):
                if hdus[self.extension] in images:
                    return hdus[self.extension]
            raise InputError(f"{self.path} has no image in extension {self.extension}.")
        if not images:
            raise InputError(f"{self.path} holds no image; it may be truncated.")
        labels = [str(hdu.header.get("EXTTYPE", hdu.name)).strip().upper() for hdu in images]
        named = [hdu for hdu, label in zip(images, labels, strict=True) if label in _EXTENSION_NAMES[role]]
        if (
            not named
            and role == "image"
            and any(labels == [name] for names in _EXTENSION_NAMES.values() for name in names)
        ):
            raise InputError(f"{self.path} holds only a {labels[0]} extension; it may be truncated.")
        if len(choice := named or images) > 1:
            raise InputError(
                f"{self.path} holds {len(choice)} images; say which is the {role}, as in "
                f"{self.path.name}[{hdus.index(choice[0])}]."
            )
        return choice[0]


def mask_bits(header: astropy.io.fits.Header) -> dict[str, int]:
    """Return the planes that afw's cards name, with their bit numbers."""
    return {key[3:]: int(bit) for key, bit in header.items() if key.startswith("MP_")}
