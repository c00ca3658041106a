"""The record that every kind of input becomes."""

import contextlib
import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.interpolate

from .errors import InputError
from .geometry import Box, Wcs
from .units import NJY

type Psf = Callable[[float, float], np.ndarray]
"""Draws a stamp, centred on its geometric centre, for the position x, y."""

type Field = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A smooth function of x and y."""

PSF_FLUX_NAMES = "base_PsfFlux_instFlux", "base_PsfFlux", "base_PsfFlux_flux"
_FIELD_STEP = 64


class Pixels(NamedTuple):
    """The planes of a box, in the detector's own units."""

    image: np.ndarray
    variance: np.ndarray
    planes: Collection[str]
    """The names of the mask planes, in afw's spelling."""

    flagged: Callable[[Collection[str]], np.ndarray]
    """Returns where any of some of those planes is set."""

    @classmethod
    def with_bits(
        cls, image: np.ndarray, variance: np.ndarray, mask: np.ndarray, bits: Mapping[str, int]
    ) -> "Pixels":
        """Wrap an integer mask, given each plane's bit number."""

        def flagged(names: Collection[str]) -> np.ndarray:
            wanted = np.array(sum({1 << bits[name] for name in names}), np.uint64).astype(mask.dtype)
            return (mask & wanted) != 0 if wanted else np.zeros(mask.shape, bool)

        return cls(image, variance, bits.keys(), flagged)

    def select(self, names: Collection[str]) -> np.ndarray:
        """Return where any of the named planes is set. A plane that the mask lacks is set nowhere."""
        return self.flagged([name for name in names if name in self.planes])


class Timing(NamedTuple):
    """When an exposure was taken. What is unknown is NaN."""

    mjd: float = np.nan
    """Its middle, in TAI."""

    seconds: float = np.nan


class Aperture(NamedTuple):
    """An exposure's aperture corrections."""

    psf_flux: Field
    """The factor from the flux that fits its unit PSF to the flux in the aperture that calibrates it."""

    names: tuple[str, ...] = ()
    """All the measures that it has corrections for."""

    @classmethod
    def among(cls, names: Collection[str], read: Callable[[str], Field]) -> Self | None:
        """Pick from the names of a map of corrections; `None` if it has none for PSF fluxes."""
        name = next((name for name in PSF_FLUX_NAMES if name in names), None)
        return None if name is None else cls(read(name), tuple(names))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Calibrations:
    """What an exposure, or its row in a visit summary, says about its pixels. `None` means missing."""

    wcs: Wcs | None = None
    psf: Psf | None = None
    aperture: Aperture | None = None
    to_njy: Field | None = None
    polygon: np.ndarray | None = None
    """The valid area's vertices, as rows of x and y."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Detector(Calibrations):
    """One detector image, whose pixels are read only where they are needed."""

    box: Box
    read: Callable[[Box], Pixels]
    reads_in_any_thread: bool = False
    inner: Box | None = None
    """Of a coadd, the part that it shares with no other patch."""

    is_calibrated: bool = False
    """Whether the pixels are in nJy already."""

    unit: str = NJY
    """What ``to_njy`` gives. Anything else means that the detector has no true calibration."""

    doubts: tuple[str, ...] = ()
    """What reading it left in doubt, each as the rest of a sentence that starts with the frames it is in."""

    timing: Timing = dataclasses.field(default_factory=Timing)
    zenith: tuple[float, float] | None = None
    """Its right ascension and declination, in radians, during the exposure."""

    statistics: Mapping[str, float] = dataclasses.field(default_factory=dict)
    """What was measured of its PSF, by the names of a visit summary's columns."""

    def in_njy(self) -> Self:
        """Return the detector as one whose pixels are in nJy, and are never calibrated again."""
        return dataclasses.replace(self, is_calibrated=True, to_njy=constant(1))

    def require(self) -> tuple[Wcs, Psf, Field]:
        """Return the parts that registration needs, or refuse by naming those that are missing."""
        if self.wcs is None or self.psf is None or self.to_njy is None:
            parts = {"WCS": self.wcs, "PSF": self.psf, "photometric calibration": self.to_njy}
            raise InputError(
                f"It has no {' and no '.join(name for name, part in parts.items() if part is None)}."
            )
        return self.wcs, self.psf, self.to_njy

    def calibration(self, box: Box) -> np.ndarray:
        """Return nJy per unit for a box, as an array that broadcasts to its shape."""
        if self.to_njy is None:
            raise InputError("It has no photometric calibration.")
        y, x = (
            np.linspace(a, max(b - 1, a + 1e-3), (b - a) // _FIELD_STEP + 8) for a, b in (box[1::2], box[::2])
        )
        nodes = self.to_njy(*(axis.ravel() for axis in np.meshgrid(x, y))).reshape(len(y), len(x))
        if not (np.isfinite(nodes) & (nodes > 0)).all():
            raise InputError("Its photometric calibration is not finite and positive.")
        if np.ptp(nodes) == 0:
            return nodes[:1, :1].astype(np.float32)
        rows, columns = (
            scipy.interpolate.make_interp_spline(axis, np.eye(len(axis)))(np.arange(a, b)).astype(np.float32)
            for axis, (a, b) in ((y, box[1::2]), (x, box[::2]))
        )
        return rows @ nodes.astype(np.float32) @ columns.T

    def outside_polygon(self, box: Box) -> np.ndarray:
        """Return which pixels of a box lie outside the valid polygon."""
        if self.polygon is None:
            return np.zeros(box.shape, bool)
        crossings = np.zeros((box.shape[0], box.shape[1] + 1), bool)
        for (xa, ya), (xb, yb) in zip(self.polygon, np.roll(self.polygon, -1, axis=0), strict=True):
            y = np.arange(box.y0, box.y1)
            y = y[(ya <= y) != (yb <= y)]
            x = np.ceil(xa + (y - ya) * (xb - xa) / ((yb - ya) or 1))
            crossings[y - box.y0, (x - box.x0).clip(0, box.shape[1]).astype(int)] ^= True
        return ~np.logical_xor.accumulate(crossings, axis=1)[:, :-1]


class Exposure(NamedTuple):
    """One detector image that has not been opened yet."""

    visit: int
    detector: int
    """-1 for a warp."""

    open: Callable[[], contextlib.AbstractContextManager[Detector]]
    timing: Timing = Timing()
    labels: Mapping[str, Any] = {}
    """Its ``instrument``, ``physical_filter`` and ``day_obs``, as far as they are known."""


def constant(value: float) -> Field:
    """Return the field with one value everywhere."""
    return lambda x, y: np.full(np.shape(x), value, float)
