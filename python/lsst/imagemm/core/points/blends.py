"""The local fit that tells a point from a small galaxy, or from two points.

Each source is the PSF convolved with an elliptical Gaussian, whose second moments are its size. Behind
them may lie a non-negative background of blobs as wide as the PSF, which stands for hosts and arcs.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.optimize

from .stamps import psf_width

FLUX, X, Y, XX, XY, YY = range(6)

_REACH = 3.4
"""The window's radius. Like the lengths below, it is in PSF widths; moments are in their squares."""

_BLOB_WIDTH = 1.05
_BLOB_SPACING = 1.4
_POINT_ERROR = 0.015
"""The prior on the moments of a source that is taken as a point."""

_LEAST_MOMENT, _MOST_MOMENT = -0.35, 1.5
_BACKGROUND_GAIN = 10.0
"""The fall in chi-squared for which a background is admitted. An idle one would hide galaxies' wings."""

_FAINTEST = 5e-4
_ITERATIONS = 10


class Blend(NamedTuple):
    """Sources fitted in one window."""

    sources: np.ndarray
    """Indexed (source, parameter), with positions counted from the window's centre."""

    loose: np.ndarray
    """Whose moments were free."""

    cost: float
    """Chi-squared, with the priors."""

    residual: np.ndarray
    covariance: np.ndarray
    """Indexed (source, parameter, parameter)."""

    crowding: np.ndarray
    """Each flux's error over what it would be if the source were alone."""

    moments: np.ndarray
    """What the data alone say of each source's size (xx + yy) / 2, stretch (xx - yy) / 2 and xy."""

    moment_errors: np.ndarray
    host: np.ndarray
    """The background's rise under each source's PSF, as a fraction of the source's flux."""


class BlendFitter:
    """Fits sources in round windows of an image with one PSF."""

    def __init__(self, psf: np.ndarray) -> None:
        self.width = width = psf_width(psf)
        self.reach = reach = max(int(np.ceil(_REACH * width)), 4)
        self.period = period = max(len(psf) + 2, 4 * reach + 1) | 1
        padded = np.pad(psf, (period - len(psf)) // 2)
        spectrum = scipy.fft.rfft2(scipy.fft.ifftshift(padded))
        ky, kx = (2 * np.pi * k for k in (scipy.fft.fftfreq(period), scipy.fft.rfftfreq(period)))
        # A wide PSF passes few frequencies, and the rest need not be carried.
        highest = max(
            kx[np.abs(spectrum).max(axis=0) > _FAINTEST].max(),
            np.abs(ky)[np.abs(spectrum).max(axis=1) > _FAINTEST].max(),
        )
        self._ky, self._kx = ky[np.abs(ky) <= highest], kx[kx <= highest]
        self._spectrum = spectrum[np.ix_(np.abs(ky) <= highest, kx <= highest)].astype(np.complex64)
        ky, kx = np.broadcast_arrays(self._ky[:, None], self._kx)
        self._squares = np.array([kx * kx / 2, kx * ky, ky * ky / 2], np.float32).reshape(3, -1)
        everywhere = np.arange(period) - period // 2
        self._stamp_rows = (np.exp(1j * np.outer(everywhere, self._ky)) / period).astype(np.complex64)
        self._stamp_columns = (
            np.exp(1j * np.outer(self._kx, everywhere)) * np.where(self._kx > 0, 2, 1)[:, None] / period
        ).astype(np.complex64)
        lags = np.arange(-reach, reach + 1)
        self._to_rows, to_columns = (
            np.vstack([np.exp(1j * np.outer(lags, k)) * (-1j * k) ** n for n in range(3)]).astype(
                np.complex64
            )
            / period
            for k in (self._ky, self._kx)
        )
        self._to_columns = np.ascontiguousarray((to_columns * np.where(self._kx > 0, 2, 1)).T, np.complex64)
        self.disk = np.hypot(lags[:, None], lags) <= reach + 0.5
        rows, columns = np.nonzero(self.disk)
        side = len(lags)
        self._pick = np.array(
            [(i * side + rows) * 3 * side + j * side + columns for i, j in _DERIVATIVES], np.intp
        )
        self._blobs = np.vstack([self._columns(self._blob_sources())[:, FLUX], np.ones(len(rows))])

    def _blob_sources(self) -> np.ndarray:
        i, j = np.mgrid[-5:6, -5:6].reshape(2, -1)
        places = _BLOB_SPACING * self.width * (i + j * np.exp(1j * np.pi / 3))
        places = places[np.abs(places) < self.reach + 0.7 * self.width]
        blobs = np.zeros((len(places) + 1, 6))
        blobs[1:, X], blobs[1:, Y] = places.real, places.imag
        blobs[:, [XX, YY]] = (_BLOB_WIDTH * self.width) ** 2
        blobs[0] *= 3
        return blobs

    def _spectra(self, sources: np.ndarray) -> np.ndarray:
        exponent = (sources[:, XX:].astype(np.float32) @ self._squares).reshape(-1, *self._spectrum.shape)
        # Sharpening is linear: an exponential would blow up the PSF model's noise.
        blur = np.exp(-exponent.clip(0, 40)) - np.minimum(exponent, 0)
        rows, columns = (
            np.exp(-1j * sources[:, axis, None] * k).astype(np.complex64)
            for axis, k in ((Y, self._ky), (X, self._kx))
        )
        return self._spectrum * blur * (rows[:, :, None] * columns[:, None, :])

    def _columns(self, sources: np.ndarray) -> np.ndarray:
        """Return each unit source and its derivatives, indexed (source, parameter, pixel)."""
        grids = (self._to_rows @ self._spectra(sources) @ self._to_columns).real
        return grids.reshape(len(sources), -1)[:, self._pick] * _FACTORS

    def draw(self, sources: np.ndarray) -> np.ndarray:
        """Return some sources in stamps of side `period`, centred on their origins."""
        stamps = (self._stamp_rows @ self._spectra(sources) @ self._stamp_columns).real
        return stamps * sources[:, FLUX, None, None]

    def fit(
        self,
        data: np.ndarray,
        weight: np.ndarray,
        sources: np.ndarray,
        loose: np.ndarray,
        shift_errors: np.ndarray,
        to_beat: float = np.inf,
    ) -> Blend:
        """Fit the pixels of `disk` by Gauss-Newton steps. Positions have priors about their first values.

        The fit is given up early if its cost stays above ``to_beat``.
        """
        count, root = len(sources), np.sqrt(weight)
        center = np.zeros_like(sources)
        center[:, [X, Y]] = sources[:, [X, Y]]
        precision = np.zeros_like(sources)
        precision[:, [X, Y]] = shift_errors[:, None] ** -2.0
        precision[:, XX:] = (np.where(loose, 1, _POINT_ERROR)[:, None] * self.width**2) ** -2.0
        sources = sources.copy()
        sources[~loose, XX:] = 0
        blobs, last = self._blobs * root, np.inf
        blobs /= np.linalg.norm(blobs, axis=1, keepdims=True) + 1e-30
        gram = blobs @ blobs.T
        flux_noise = self.width * np.sqrt(4 * np.pi / weight.max())
        precision[:, FLUX] = 1e-6 / np.maximum(np.abs(sources[:, FLUX]), flux_noise) ** 2
        for iteration in range(_ITERATIONS):
            columns = self._columns(sources) * root
            residual = data * root - sources[:, FLUX] @ columns[:, FLUX]
            columns[:, X:] *= np.maximum(sources[:, FLUX], flux_noise)[:, None, None]
            design = columns.reshape(6 * count, -1)
            system = _System(design, residual, precision.ravel(), (center - sources).ravel())
            step, cost, left, covariance = system.solve(blobs, gram)
            settled = (np.square(step) < 0.25 * np.diagonal(covariance)).all() or abs(
                cost - last
            ) < 0.5 + 0.005 * cost
            settled |= iteration > 1 and cost - 2 * abs(last - cost) > to_beat
            last = cost
            step = step.reshape(count, 6)
            sources = self._advance(sources, step)
            if settled:
                break
        if not np.isfinite(sources).all():
            raise np.linalg.LinAlgError("The fit left the range of finite numbers.")
        blocks = covariance.reshape(count, 6, count, 6)[np.arange(count), :, np.arange(count)]
        alone = np.linalg.inv(
            system.normal.reshape(count, 6, count, 6)[np.arange(count), :, np.arange(count)]
        )
        # Taking the prior back out of the posterior leaves what the data say.
        posterior = np.linalg.inv(blocks[:, XX:, XX:])
        spread = np.linalg.inv(posterior - 0.99999 * precision[:, XX:, None] * np.eye(3))
        moments = (_TO_SHAPE @ spread @ posterior @ sources[:, XX:, None])[..., 0]
        errors = np.sqrt(np.abs(np.einsum("ij,sjk,ik->si", _TO_SHAPE, spread, _TO_SHAPE)))
        crowding = np.sqrt(np.abs(blocks[:, FLUX, FLUX] / alone[:, FLUX, FLUX]))
        area = self.width**2
        background = (system.residual - left - step.ravel() @ design) / np.maximum(root, 1e-150)
        rise, units = (background - np.percentile(background[root > 0], 25)) * root, columns[:, FLUX]
        host = (
            units @ rise / (np.square(units).sum(axis=1) + 1e-300) / np.maximum(sources[:, FLUX], flux_noise)
        )
        moments, errors = moments / area, errors / area
        return Blend(sources, loose, cost, left, blocks, crowding, moments, errors, host)

    def _advance(self, sources: np.ndarray, step: np.ndarray) -> np.ndarray:
        area = self.width**2
        limit = np.array([np.inf, *[0.5 * self.width] * 2, *[0.4 * area] * 3])
        # The step is shortened as a whole: in a blend its parts only make sense together.
        sources = sources + step / max(1, (np.abs(step) / limit).max())
        sources[:, [XX, YY]] = sources[:, [XX, YY]].clip(_LEAST_MOMENT * area, _MOST_MOMENT * area)
        bound = np.sqrt(np.prod(sources[:, [XX, YY]] - _LEAST_MOMENT * area, axis=1))
        sources[:, XY] = sources[:, XY].clip(-bound, bound)
        return sources


_DERIVATIVES = (0, 0), (0, 1), (1, 0), (0, 2), (1, 1), (2, 0)
_FACTORS = np.array([1, 1, 1, 0.5, 1, 0.5])[:, None]
_TO_SHAPE = np.array([[0.5, 0, 0.5], [0.5, 0, -0.5], [0, 1, 0]])


class _System:
    """Whitened least squares with Gaussian priors of some precisions, centred on ``wanted``."""

    def __init__(
        self, design: np.ndarray, residual: np.ndarray, precision: np.ndarray, wanted: np.ndarray
    ) -> None:
        self._design, self.residual, self._precision, self._wanted = design, residual, precision, wanted
        self.normal = design @ design.T
        # The columns are single precision, so a direction much weaker than the rest is rounding error.
        self.normal.flat[:: len(design) + 1] = self.normal.diagonal() * (1 + 1e-7) + precision

    def solve(self, blobs: np.ndarray, gram: np.ndarray) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
        """Return the step, the cost, the residual and the covariance, with non-negative blobs if they pay."""
        scale = self.normal.diagonal() ** -0.5
        inverse = np.linalg.inv(self.normal * scale * scale[:, None]) * scale * scale[:, None]
        step = inverse @ (self._design @ self.residual + self._precision * self._wanted)
        left = self.residual - step @ self._design
        cost, cross = left @ left + self._precision @ np.square(step - self._wanted), self._design @ blobs.T
        response, pull = inverse @ cross, blobs @ left
        gram = gram - cross.T @ response + 1e-5 * np.eye(len(gram))
        lower, failed = scipy.linalg.lapack.dpotrf(gram, lower=True)
        if (
            not failed
            and (target := scipy.linalg.lapack.dtrtrs(lower, pull, lower=True)[0]) @ target > _BACKGROUND_GAIN
        ):
            amounts, misfit = scipy.optimize.nnls(lower.T, target, maxiter=30 * len(gram))
            if (gain := target @ target - misfit**2) > _BACKGROUND_GAIN:
                change, used = response @ amounts, amounts > 0
                step, cost, left = step - change, cost - gain, left - amounts @ blobs + change @ self._design
                inverse = inverse + response[:, used] @ np.linalg.solve(
                    gram[used][:, used], response[:, used].T
                )
        return step, float(cost), left, inverse
