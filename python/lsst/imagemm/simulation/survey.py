"""A survey of dithered, rotated, distorted detectors, written as ``VisitImage`` files with its truth."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import astropy.io.fits
import astropy.table
import numpy as np

from ..detector import Detector, Pixels, Timing, constant
from ..geometry import Box
from ..inputs.ast_wcs import AstWcs
from ..inputs.lsst_images import to_visit_image
from ..units import njy_per_count
from .observing import Conditions, count_photons, trail
from .scene import PIXEL_SCALE, ZERO_POINT, Scene

INSTRUMENT = "simulated"
_LARGEST_DETECTOR = 2048, 4096
_BATCH = 50_000
_FIRST_NIGHT, _SECONDS = 60000.2, 200.0
_GAP = 12
_MARGIN = 48
_DISTORTION = 0.004
_BITS = {"BAD": 0, "SAT": 1}


def _tan_header(reference: complex, turn: complex = 1, parity: int = 1) -> dict[str, float | str]:
    """Return a WCS with east to the left, or that turned and perhaps mirrored."""
    scale = PIXEL_SCALE / 3600
    return {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "RADESYS": "ICRS",
        "CRVAL1": 150.0,
        "CRVAL2": 2.0,
        "CRPIX1": reference.real + 1,
        "CRPIX2": reference.imag + 1,
        "CD1_1": -scale * turn.real,
        "CD1_2": scale * turn.imag * parity,
        "CD2_1": scale * turn.imag,
        "CD2_2": scale * turn.real * parity,
    }


@dataclasses.dataclass(frozen=True)
class Survey:
    """Visits to one square field. Positions in a plane are complex numbers, x + iy."""

    scene: Scene
    size: int
    seed: int = 1
    band: str = "i"
    trail_peak: float = 30.0
    """The brightness, in counts, of the satellite trail in the second visit."""

    psf_gradient: float = 0.03
    """The relative change of the PSF's size from the field's centre to its edge."""

    saturation: float = np.inf
    miscalibration: float = 0.0
    """The visits' unreported error in flux scale; in position it is 5 times this, in pixels."""

    @property
    def _middle(self) -> complex:
        return (self.size - 1) / 2 * (1 + 1j)

    @property
    def header(self) -> dict[str, float | str]:
        """The WCS of the scene's grid."""
        return _tan_header(self._middle)

    def detectors(self, visit: int) -> Iterator[tuple[int, Detector]]:
        """Yield the number and the image of each detector of a visit that sees the field."""
        rng = np.random.default_rng([self.seed, visit, *self.band.encode()])
        conditions = Conditions.random(rng)
        turn, parity = np.exp(2j * np.pi * rng.random()), int(rng.choice([1, -1]))
        bend = _DISTORTION / self.size**2

        def to_focal_plane(position: np.ndarray) -> np.ndarray:
            ideal = (position - self._middle) / turn
            result = ideal = ideal if parity == 1 else ideal.conj()
            for _ in range(3):
                result = ideal / (1 + bend * (result.real**2 + result.imag**2))
            return result

        position, deflection = conditions.photons(self.scene, rng)
        error = 5 * self.miscalibration * complex(*rng.normal(size=2))
        to_njy = constant(njy_per_count(ZERO_POINT) * rng.normal(1, self.miscalibration))
        width, height = (min(side, 2 * self.size) for side in _LARGEST_DETECTOR)
        dither = complex(*rng.uniform(-0.4, 0.4, 2) * min(self.size, width))
        # The focal plane's pixels are counted from the corner of one detector, and kept near the field.
        x, y = Box(0, 0, self.size, self.size).grown(_MARGIN).outline(64)
        edge = to_focal_plane(x + 1j * y) - dither
        plane = Box(*(int(end(axis)) for end in (np.min, np.max) for axis in (edge.real, edge.imag)))

        def arrivals() -> Iterator[np.ndarray]:
            for first in range(0, len(position), _BATCH):
                aimed = to_focal_plane(position[first : first + _BATCH])
                blur = deflection[first : first + _BATCH] * self._dilation(aimed.real)
                yield aimed + blur + (error - dither - complex(plane.x0, plane.y0))

        source = count_photons(arrivals(), plane.shape)
        steps = range(-(self.size // width) - 2, self.size // width + 2)
        for number, (row, column) in enumerate(itertools.product(steps, steps)):
            left, bottom = column * (width + _GAP), row * (height + _GAP)
            seen = plane.clipped(Box(left, bottom, left + width, bottom + height))
            if min(seen.shape) < 32:
                continue
            box = Box(seen.x0 - left, seen.y0 - bottom, seen.x1 - left, seen.y1 - bottom)
            corner, origin = dither + complex(left, bottom), dither + complex(seen.x0, seen.y0)
            image, variance = conditions.expose(source[seen.within(plane)], rng)
            if visit == 2 and self.trail_peak:
                image += trail(box.shape, self.trail_peak, center=-origin)
            header = _tan_header(-origin, turn, parity) | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"}
            header |= {"A_ORDER": 3, "B_ORDER": 3} | dict.fromkeys(("A_3_0", "A_1_2", "B_2_1", "B_0_3"), bend)
            wcs = AstWcs.from_header(header, box.x0, box.y0)
            psf = functools.partial(self._stamp, conditions, corner)
            yield (
                number,
                Detector(
                    box=box,
                    read=self._flawed(box, image, variance, rng),
                    wcs=wcs,
                    psf=psf,
                    to_njy=to_njy,
                    timing=Timing(_FIRST_NIGHT + visit, _SECONDS),
                ),
            )

    def _dilation(self, x: np.ndarray | float) -> np.ndarray:
        return 1 + self.psf_gradient * np.clip(2 * x / self.size, -4, 4)

    def _stamp(self, conditions: Conditions, corner: complex, x: float, y: float) -> np.ndarray:
        return conditions.stamp(float(self._dilation(x + corner.real)))

    def _flawed(
        self, whole: Box, image: np.ndarray, variance: np.ndarray, rng: np.random.Generator
    ) -> Callable[[Box], Pixels]:
        """Add bad pixels, a bad column and saturation, and return the pixels' reader."""
        mask = (rng.random(whole.shape, dtype=np.float32) < 3e-4).astype(np.int32) << _BITS["BAD"]
        mask[:, rng.integers(whole.shape[1])] |= 1 << _BITS["BAD"]
        mask[image > self.saturation] |= 1 << _BITS["SAT"]
        image[mask != 0] = 1e3

        def read(box: Box) -> Pixels:
            part = box.within(whole)
            return Pixels.with_bits(image[part], variance[part], mask[part], _BITS)

        return read

    def write_visit(self, directory: Path, visit: int) -> list[Path]:
        """Write a visit's detectors, and return their files."""
        paths, identifier = [], 1000 * sum(self.band.encode()) + visit
        for number, detector in self.detectors(visit):
            paths.append(directory / f"visit-{self.band}-{visit:04d}-{number:03d}.fits")
            image = to_visit_image(
                detector, instrument=INSTRUMENT, visit=identifier, detector=number, band=self.band
            )
            image.write(str(paths[-1]))
        return paths

    def write_truth(self, path: Path) -> None:
        """Write the perfect latent at factor 1, in nJy, and a table of the sky's components."""
        unit, rows = njy_per_count(ZERO_POINT), self.scene.components
        header = astropy.io.fits.Header({**self.header, "BUNIT": "nJy", "IMM_SIGM": 1.0})
        image = (self.scene.render(self.size, 1, 1.0) * unit).astype(np.float32)
        kinds = np.array(["star", "disk", "bulge", "elliptical"])[rows["kind"]]
        table = astropy.table.Table(
            {"kind": kinds, "x": rows["x"], "y": rows["y"], "flux": rows["flux"] * unit}
        )
        sources = astropy.io.fits.BinTableHDU(table, name="SOURCES")
        astropy.io.fits.HDUList([astropy.io.fits.PrimaryHDU(image, header), sources]).writeto(path)
