"""A PSF convolved with elliptical Gaussians and moved, drawn from its spectrum."""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.fft

from ..lanes import LANES, aligned, load, product, spread, store, whole
from ..native import inner, native
from ..operators.least_squares import empty_rows

FLUX, X, Y, XX, XY, YY = range(6)
"""A source's parameters."""

_FAINTEST = 5e-4
"""Frequencies at which the PSF passes less than this are not carried."""

_DERIVATIVES = (0, 0), (0, 1), (1, 0), (0, 2), (1, 1), (2, 0)
"""For each parameter, the order in y and in x of the derivative that it adds."""


class Profile(NamedTuple):
    """One PSF's spectrum, and real matrices that take a spectrum to pixels."""

    spectrum: np.ndarray
    """Indexed (ky, sign of ky, real or imaginary part, kx). Both count from zero, and kx in whole vectors."""

    step: float
    """Between two frequencies."""

    window_rows: np.ndarray
    """To a window's rows, followed by their first and second derivatives."""

    window_columns: np.ndarray
    picks: np.ndarray
    """Indexed (parameter, pixel): where in the product of those two each pixel of the window's disk is. Any
    others follow, up to whole vectors."""

    stamp_rows: np.ndarray
    stamp_columns: np.ndarray

    @classmethod
    def of(cls, psf: np.ndarray, disk: np.ndarray) -> Self:
        """Prepare a PSF for the pixels of a square window that are set in ``disk``."""
        side, period = len(disk), max(len(psf) + 2, 2 * len(disk) - 1) | 1
        spectrum = scipy.fft.rfft2(scipy.fft.ifftshift(np.pad(psf, (period - len(psf)) // 2)))
        ky, kx = (2 * np.pi * k for k in (scipy.fft.fftfreq(period), scipy.fft.rfftfreq(period)))
        passed = np.abs(spectrum) > _FAINTEST
        highest = max(kx[passed.any(axis=0)].max(), np.abs(ky)[passed.any(axis=1)].max())
        count = len(k := kx[kx <= highest])
        halves = spectrum[np.outer(range(count), [1, -1]), :count]
        planes = np.zeros((count, 2, 2, whole(count)), np.float32)
        planes[..., :count] = np.stack([halves.real, halves.imag], axis=2)

        def waves(side: int, orders: int) -> tuple[np.ndarray, np.ndarray]:
            phases = np.exp(1j * np.outer(np.arange(side) - side // 2, k)) / period
            rows = np.vstack([phases * (-1j * k) ** n for n in range(orders)]) * np.where(k > 0, 1, 0.5)
            columns = aligned(2 * count * whole(len(rows))).reshape(2 * count, -1)
            columns[:] = np.pad(2 * np.vstack([rows.real.T, -rows.imag.T]), [(0, 0), (0, -len(rows) % LANES)])
            return rows.astype(np.complex64).view(np.float32), columns

        rows, columns = np.pad(np.nonzero(disk), [(0, 0), (0, -int(disk.sum()) % LANES)])
        picks = np.array(
            [(i * side + rows) * whole(3 * side) + j * side + columns for i, j in _DERIVATIVES], np.uint32
        )
        return cls(planes, float(kx[1]), *waves(side, 3), picks, *waves(period, 1))


@inner
def _blur(exponent: Any) -> Any:
    """Return exp(-exponent). Sharpening is linear instead: an exponential would blow up a PSF's noise."""
    one, gain = spread(1), max(spread(0) - exponent, spread(0))
    # A series for a small part of the exponent, which is then squared up. Kept less 1, it loses no digits.
    part = max(spread(0) - exponent - gain, spread(-20)) * spread(1 / 32)
    change = part * (one + part * (spread(1 / 2) + part * (spread(1 / 6) + part * spread(1 / 24))))
    for _ in range(5):
        change = change * (spread(2) + change)
    return one + change + gain


@native
def _image(
    profile: Profile, source: np.ndarray, flux: float, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Return a source with some flux, through two of the profile's matrices. Its rows are whole vectors."""
    spectrum, step, (count, _, _, length) = profile.spectrum, profile.step, profile.spectrum.shape
    along, phase, turn = np.empty((3, length), np.float32), complex(flux), np.exp(-1j * source[X] * step)
    for i in range(length):
        along[0, i], along[1, i], along[2, i] = phase.real, phase.imag, i * step
        phase *= turn
    # Opposite ky are added for the cosines and subtracted for the sines. Each has real, then imaginary parts.
    width, phase, turn = whole(2 * count), complex(1), np.exp(-1j * source[Y] * step)
    block, lines = aligned(2 * count * width + length), np.empty((4, length), np.float32)
    for j in range(count):
        ky, cosine, sine = j * step, spread(phase.real), spread(phase.imag)
        for i in range(0, length, LANES):
            c, s, kx = load(along, i), load(along, length + i), load(along, 2 * length + i)
            even, odd = (
                spread(source[XX] / 2) * kx * kx + spread(source[YY] * ky * ky / 2),
                spread(source[XY] * ky) * kx,
            )
            up, down, at = _blur(even + odd), _blur(even - odd), 4 * j * length + i
            a, b = up * load(spectrum, at), up * load(spectrum, at + length)
            p, q = down * load(spectrum, at + 2 * length), down * load(spectrum, at + 3 * length)
            a, b, p, q = (
                a * cosine - b * sine,
                b * cosine + a * sine,
                p * cosine + q * sine,
                q * cosine - p * sine,
            )
            for part, (real, imag) in enumerate(((a + p, b + q), (q - b, a - p))):
                store(lines, 2 * part * length + i, real * c - imag * s)
                store(lines, (2 * part + 1) * length + i, real * s + imag * c)
        # What spills past a part is zero, and the next one writes over it.
        for part in range(4):
            for i in range(0, length, LANES):
                store(
                    block, (2 * j + part // 2) * width + part % 2 * count + i, load(lines, part * length + i)
                )
        phase *= turn
    return product(product(rows, block[: 2 * count * width].reshape(-1, width)), columns)


@native
def derivatives(profile: Profile, sources: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return each unit source and its derivatives on the window's disk, times ``root``: six rows each."""
    result = empty_rows(6 * len(sources), len(root))
    for index in range(len(sources)):
        grid = _image(profile, sources[index], 1.0, profile.window_rows, profile.window_columns).ravel()
        for parameter in range(6):
            factor = 0.5 if parameter in (XX, YY) else 1.0
            row, picks = result[6 * index + parameter], profile.picks[parameter]
            for pixel in range(len(root)):
                row[pixel] = factor * root[pixel] * grid[picks[pixel]]
    return result


@native
def stamp_of(profile: Profile, source: np.ndarray) -> np.ndarray:
    """Return a source's light around its nearest pixel: a square, and zeros to its right."""
    local = source.copy()
    local[X], local[Y] = source[X] - round(source[X]), source[Y] - round(source[Y])
    return _image(profile, local, source[FLUX], profile.stamp_rows, profile.stamp_columns)
