"""A PSF convolved with elliptical Gaussians and moved, drawn from its spectrum."""

from typing import NamedTuple, Self

import numpy as np
import scipy.fft

from ..native import native

FLUX, X, Y, XX, XY, YY = range(6)
"""A source's parameters."""

_FAINTEST = 5e-4
"""Frequencies at which the PSF passes less than this are not carried."""

_DERIVATIVES = (0, 0), (0, 1), (1, 0), (0, 2), (1, 1), (2, 0)
"""For each parameter, the order in y and in x of the derivative that it adds."""


class Profile(NamedTuple):
    """One PSF's spectrum, and real matrices that take a spectrum to pixels."""

    spectrum: np.ndarray
    ky: np.ndarray
    kx: np.ndarray
    window_rows: np.ndarray
    """To a window's rows, followed by their first and second derivatives."""

    window_columns: np.ndarray
    picks: np.ndarray
    """Indexed (parameter, pixel): where in the product of those two each pixel of the window's disk is."""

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
        spectrum = np.ascontiguousarray(spectrum[np.ix_(np.abs(ky) <= highest, kx <= highest)])
        ky, kx = ky[np.abs(ky) <= highest], kx[kx <= highest]

        def waves(side: int, orders: int) -> tuple[np.ndarray, np.ndarray]:
            lags = np.arange(side) - side // 2
            rows, columns = (
                np.vstack([np.exp(1j * np.outer(lags, k)) * (-1j * k) ** n for n in range(orders)]) / period
                for k in (ky, kx)
            )
            columns = (columns * np.where(kx > 0, 2, 1)).T
            parts = np.hstack([rows.real, rows.imag]), np.vstack([columns.real, -columns.imag])
            return np.ascontiguousarray(parts[0], np.float32), np.ascontiguousarray(parts[1], np.float32)

        rows, columns = np.nonzero(disk)
        picks = np.array(
            [(i * side + rows) * 3 * side + j * side + columns for i, j in _DERIVATIVES], np.uint32
        )
        return cls(spectrum, ky, kx, *waves(side, 3), picks, *waves(period, 1))


@native
def _image(profile: Profile, source: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return a source of unit flux, through two of the profile's matrices."""
    ny, nx = profile.spectrum.shape
    block, along = np.empty((2 * ny, 2 * nx), np.float32), np.empty(nx, np.complex128)
    for i in range(nx):
        along[i] = complex(np.cos(source[X] * profile.kx[i]), -np.sin(source[X] * profile.kx[i]))
    step = profile.kx[min(1, nx - 1)]
    ratio = np.exp(-source[XX] * step * step)
    for j in range(ny):
        ky = profile.ky[j]
        down = complex(np.cos(source[Y] * ky), -np.sin(source[Y] * ky))
        # Along a row the Gaussian is a product of factors that shrink in a constant ratio.
        gaussian = np.exp(-source[YY] * ky * ky / 2)
        factor = np.exp(-source[XX] * step * step / 2 - source[XY] * step * ky)
        for i in range(nx):
            kx = profile.kx[i]
            exponent = source[XX] * kx * kx / 2 + source[XY] * kx * ky + source[YY] * ky * ky / 2
            # Sharpening is linear: an exponential would blow up the PSF model's noise.
            blur = 1 - exponent if exponent <= 0 else gaussian if gaussian > 1e-17 else 0.0
            gaussian, factor = gaussian * factor, factor * ratio
            value = profile.spectrum[j, i] * (down * along[i]) * blur
            block[j, i] = block[ny + j, nx + i] = value.real
            block[j, nx + i], block[ny + j, i] = value.imag, -value.imag
    return np.dot(np.dot(rows, block), columns)


@native
def derivatives(profile: Profile, sources: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return each unit source and its derivatives on the window's disk, times ``root``: six rows each."""
    result = np.empty((6 * len(sources), len(root)))
    for index in range(len(sources)):
        grid = _image(profile, sources[index], profile.window_rows, profile.window_columns).ravel()
        for parameter in range(6):
            factor = 0.5 if parameter in (XX, YY) else 1.0
            for pixel in range(len(root)):
                result[6 * index + parameter, pixel] = (
                    factor * root[pixel] * grid[profile.picks[parameter, pixel]]
                )
    return result


@native
def stamp_of(profile: Profile, source: np.ndarray) -> np.ndarray:
    """Return a source's light around its nearest pixel."""
    local = source.copy()
    local[X], local[Y] = source[X] - round(source[X]), source[Y] - round(source[Y])
    return _image(profile, local, profile.stamp_rows, profile.stamp_columns) * np.float32(source[FLUX])
