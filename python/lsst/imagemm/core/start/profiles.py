"""A PSF convolved with elliptical Gaussians and moved, drawn from its spectrum."""

from typing import NamedTuple, Self

import numpy as np
import scipy.fft

from ..native import inner, native
from ..operators.kernels import resized
from ..operators.least_squares import products

FLUX, X, Y, XX, XY, YY = range(6)
"""A source's parameters."""

type Moments = tuple[float, float, float]
"""Its xx, xy and yy."""

_FAINTEST = 5e-4
"""Frequencies at which the PSF passes less than this are not carried."""

_DERIVATIVES = (0, 0), (0, 1), (1, 0), (0, 2), (1, 1), (2, 0)
"""For each parameter, the order in y and in x of the derivative that it adds."""


class Spectrum(NamedTuple):
    """A PSF's spectrum, and real matrices that take a spectrum to the pixels of a square."""

    table: np.ndarray
    """Rows of kx, ky and the spectrum's real and imaginary parts. Each is flat over (sign of ky, kx, ky)."""

    waves: np.ndarray
    """Indexed (y or x, pixel, wave). The pixels are followed by those of any derivatives."""

    @classmethod
    def of(cls, psf: np.ndarray, side: int, orders: int) -> Self:
        """Take a PSF's stamp as one period, for a square and so many derivatives, counting the zeroth."""
        period = len(psf)
        spectrum = scipy.fft.rfft2(scipy.fft.ifftshift(psf))
        ky, kx = (2 * np.pi * k for k in (scipy.fft.fftfreq(period), scipy.fft.rfftfreq(period)))
        passed = np.abs(spectrum) > _FAINTEST
        k = kx[kx <= max(kx[passed.any(axis=0)].max(), np.abs(ky)[passed.any(axis=1)].max(), kx[1])]
        sign, across, down = np.indices((2, len(k), len(k))).reshape(3, -1)
        down *= 1 - 2 * sign
        table = np.array([kx[across], ky[down], spectrum[down, across].real, spectrum[down, across].imag])
        phases = np.exp(1j * np.outer(np.arange(side) - side // 2, k)) / period
        waves = np.vstack([phases * (-1j * k) ** n for n in range(orders)]) * np.where(k > 0, 1, 0.5)
        return cls(
            table.astype(np.float32), np.array([waves, 2 * waves.conj()], np.complex64).view(np.float32)
        )


class Profile(NamedTuple):
    """One PSF, ready to be drawn on a window's disk."""

    spectrum: Spectrum
    picks: np.ndarray
    """Indexed (parameter, pixel): where in the flat `unit_image` each pixel of the disk is."""

    @classmethod
    def of(cls, psf: np.ndarray, disk: np.ndarray) -> Self:
        """Prepare a PSF for the pixels of a square window that are set in ``disk``."""
        side = len(disk)
        rows, columns = np.nonzero(disk)
        picks = [(i * side + rows) * 3 * side + j * side + columns for i, j in _DERIVATIVES]
        # A source in the window casts no light on it from farther out than the window's side.
        return cls(Spectrum.of(resized(psf, side), side, 3), np.array(picks, np.uint32))

    def on_disk(self, source: np.ndarray) -> np.ndarray:
        """Return a unit source's light on the disk."""
        return unit_image(self.spectrum, tuple(source[XX:]), source[X], source[Y]).ravel()[self.picks[0]]


@inner
def _blurs(table: np.ndarray, moments: Moments) -> np.ndarray:
    """Return the spectrum of a source's Gaussian. Sharpening is linear instead, or it would blow up noise."""
    xx, xy, yy = np.float32(moments[0] / 2), np.float32(moments[1]), np.float32(moments[2] / 2)
    kx, ky = table[0], table[1]
    zero, one, two = np.float32(0), np.float32(1), np.float32(2)
    result = np.empty(len(kx), np.float32)
    for i in range(len(kx)):
        exponent = -(xx * kx[i] * kx[i] + xy * kx[i] * ky[i] + yy * ky[i] * ky[i])
        gain = exponent if exponent > zero else zero
        # Calls of exp would take most of a search's time. This is a series for a part of the exponent, which
        # is then squared up. Kept less 1, it loses no digits.
        part = (exponent - gain if exponent > np.float32(-20) else np.float32(-20)) * np.float32(1 / 32)
        change = part * (
            one + part * (np.float32(1 / 2) + part * (np.float32(1 / 6) + part * np.float32(1 / 24)))
        )
        for _ in range(5):
            change *= two + change
        result[i] = one + change + gain
    return result


@native
def unit_image(spectrum: Spectrum, moments: Moments, x: float, y: float) -> np.ndarray:
    """Return a unit source with some moments at x and y from the middle of a spectrum's square."""
    table, waves = spectrum
    count = waves.shape[2] // 2
    blurs = _blurs(table, moments)
    real, imag = table[2], table[3]
    # Rows of the cosines and sines of the phases by which x and y turn each wave.
    turns = np.empty((4, count), np.float32)
    for axis, shift in enumerate((x, y)):
        phase = 1 + 0j
        turn = complex(np.cos(shift * table[1, 1]), -np.sin(shift * table[1, 1]))
        for n in range(count):
            turns[2 * axis, n], turns[2 * axis + 1, n] = phase.real, phase.imag
            phase *= turn
    # Opposite ky are added for the cosines and subtracted for the sines.
    block = np.empty((2 * count, 2 * count), np.float32)
    for i in range(count):
        c, s = turns[0, i], turns[1, i]
        real_parts, imag_parts = block[2 * i], block[2 * i + 1]
        for j in range(count):
            up, down = np.uint64(i * count + j), np.uint64((count + i) * count + j)
            a, b = blurs[up] * real[up], blurs[up] * imag[up]
            p, q = blurs[down] * real[down], blurs[down] * imag[down]
            cosine, sine = turns[2, j], turns[3, j]
            a, b = a * cosine - b * sine, b * cosine + a * sine
            p, q = p * cosine + q * sine, q * cosine - p * sine
            even, odd = np.uint64(2 * j), np.uint64(2 * j + 1)
            real_parts[even], imag_parts[even] = (a + p) * c - (b + q) * s, (a + p) * s + (b + q) * c
            real_parts[odd], imag_parts[odd] = (q - b) * c - (a - p) * s, (q - b) * s + (a - p) * c
    return products(products(waves[0], block), waves[1])


@inner
def derivatives(profile: Profile, sources: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return each unit source and its derivatives on the window's disk, times ``root``: six rows each."""
    spectrum, picks = profile
    result = np.empty((6 * len(sources), len(root)))
    for index in range(len(sources)):
        source = sources[index]
        grid = unit_image(spectrum, (source[XX], source[XY], source[YY]), source[X], source[Y]).ravel()
        for parameter in range(6):
            factor = 0.5 if parameter in (XX, YY) else 1.0
            row = result[6 * index + parameter]
            for pixel in range(len(root)):
                row[pixel] = factor * root[pixel] * grid[picks[parameter, pixel]]
    return result


@inner
def unit_stamp(spectrum: Spectrum, source: np.ndarray) -> np.ndarray:
    """Return a unit source's light around its nearest pixel."""
    moments = source[XX], source[XY], source[YY]
    return unit_image(spectrum, moments, source[X] - np.rint(source[X]), source[Y] - np.rint(source[Y]))
