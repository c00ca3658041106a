"""Points as unknowns beside the latent, in the same convolution and the same descent.

A point is a small signed stamp on the latent grid, which each frame's kernel turns into that frame's PSF
at the point's position. With its derivatives up to the third, the model is linear in the terms

    c[i, j] = flux * <dy^i dx^j>:

the flux, a shift, and the second and third moments by which this one point differs from the PSF model.
All but the flux have a Gaussian prior, so the objective stays convex.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.spatial

from ..device import download
from ..graph import Tensor, graph, tf
from ..operators.periodic import largest_nearby
from ..operators.stamps import SeparableStamps, gathered, square_pixels
from .likelihood import Likelihood
from .points import Points
from .significance import WINDOW
from .surrogate import Surrogate

_TAPS = 12
_POWERS = np.array([(i, order - i) for order in range(4) for i in range(order + 1)])
_FLUX, _X, _Y, _XX, _XY, _YY = range(6)
_SHIFT_ERROR, _VARIABLE_SHIFT_ERROR = 0.15, 0.002
"""In PSF widths. The search has placed each point far better than the first, which only steadies faint ones.
Most variables lie on hosts, up whose slope the prior would drag them. The second is tuned on a lens."""

_STEP = 0.3
"""Of a Newton step. The latent takes a full step at the same time, and momentum allows 4/3 in all."""

_TO_POWERS = np.eye(16, dtype=np.float32)[4 * _POWERS[:, 0] + _POWERS[:, 1]]
"""Takes a row of terms to the flat table of their powers in y and in x."""

_WINDOW_PIXELS = 2_000_000
"""The points' windows are gathered so many pixels at a time, which bounds the memory that they take."""


class Basis(NamedTuple):
    """The stamps of all terms, on the device. Terms are indexed (point, term)."""

    stamps: SeparableStamps

    @graph
    def added_to(self, image: Tensor, terms: Tensor) -> Tensor:
        """Return an image on the padded grid plus that of some terms."""
        return self.stamps.added_to(image, tf.reshape(tf.matmul(terms, _TO_POWERS), [-1, 4, 4]))

    @graph
    def project(self, image: Tensor) -> Tensor:
        """Return an image's product with each term's stamp."""
        return tf.matmul(tf.reshape(self.stamps.project(image), [-1, 16]), _TO_POWERS.T)


@functools.cache
def _tap_fitter(factor: int, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies, and for each power the matrix from a shift's phases at them to the taps."""
    frequency = np.linspace(-0.5, 0.5, 65)
    # The taps must be right where PSFs pass light, and merely tame elsewhere.
    weight = np.exp(-((frequency * factor / 0.2) ** 2)) + 1e-3 + 100 * (frequency == 0)
    waves = np.exp(-2j * np.pi * np.outer(frequency, np.arange(_TAPS)))
    fit = np.linalg.pinv(weight[:, None] * waves) * weight * np.exp(-2 * (np.pi * sigma * frequency) ** 2)
    slope = -2j * np.pi * frequency * factor * (np.abs(frequency * factor) < 0.5)
    return frequency, np.array([fit * slope**power / math.factorial(power) for power in range(4)])


def _taps(offsets: np.ndarray, factor: int, sigma: float) -> np.ndarray:
    frequency, fitters = _tap_fitter(factor, sigma)
    # The frequencies are evenly spaced, so each phase is the last one turned further.
    phases = np.exp(-2j * np.pi * np.diff(frequency[:2]) * offsets)[:, None].repeat(len(frequency), 1)
    phases[:, 0] = np.exp(-2j * np.pi * frequency[0] * offsets)
    phases = phases.cumprod(axis=1)
    real_parts = phases.view(float) @ fitters.conj().reshape(4 * _TAPS, -1).view(float).T
    return real_parts.reshape(-1, 4, _TAPS).astype(np.float32)


def make_basis(positions: np.ndarray, likelihood: Likelihood) -> Basis:
    """Return the basis at some rows of x and y, for a likelihood's grid and kernels."""
    factor = likelihood.convolution.factor
    upload = likelihood.device.upload
    centers = (positions + 0.5) * factor - 0.5
    corners = np.floor(centers).astype(int) - (_TAPS // 2 - 1)
    along_x, along_y = (upload(_taps(offsets, factor, likelihood.sigma)) for offsets in (centers - corners).T)
    pixels = square_pixels(upload(corners, np.int64), _TAPS, likelihood.convolution.grid_shape)
    return Basis(SeparableStamps(along_y, along_x, pixels))


def with_bare_points(image: Tensor, points: Points, likelihood: Likelihood) -> Tensor:
    """Return an image on a likelihood's padded grid plus the points' fluxes."""
    terms = np.outer(points.rows["flux"], np.arange(len(_POWERS)) == _FLUX).astype(np.float32)
    return make_basis(points.positions, likelihood).added_to(image, terms)


class Terms:
    """The unknowns of some points in one descent. The arrays here are small tables, with a row for each."""

    def __init__(self, points: Points, surrogate: Surrogate) -> None:
        likelihood = surrogate.likelihood
        self._points = points
        self._likelihood = likelihood
        self._factor = likelihood.convolution.factor
        self._width = width = surrogate.width / self._factor
        # A curvature that is too low makes the steps diverge, so no tap may fall outside a point's window.
        self._reach = max(round(2 * WINDOW * surrogate.width), _TAPS)
        self.basis = make_basis(points.positions, likelihood)
        flux = points.rows["flux"][:, None]
        self.start = np.zeros((len(points), len(_POWERS)), np.float32)
        self.start[:, :1] = flux
        self.start[:, _XX : _YY + 1] = flux * points.rows["moments"]
        order = _POWERS.sum(axis=1)
        errors = np.where(order == 1, _SHIFT_ERROR, likelihood.data.psf.point_error)
        widths = np.tile(errors * width**order, (len(points), 1))
        widths[points.rows["variable"], _X : _Y + 1] = _VARIABLE_SHIFT_ERROR * width
        widths[points.rows["pinned"], _X : _Y + 1] = 1e-3 * _SHIFT_ERROR * width
        self._scale = np.maximum(np.abs(flux), likelihood.data.noise)
        self.precision = ((order > 0) / (widths * self._scale) ** 2).astype(np.float32)
        """Of each term's prior, which is centred on zero."""

    def curvature(self, weight: Tensor) -> np.ndarray:
        """Return each point's own block of the surrogate's Hessian, for the surrogate's weight S."""
        side = 2 * self._reach + 1
        corners = np.rint((self._points.positions + 0.5) * self._factor - 0.5).astype(np.int64) - self._reach
        blocks = np.empty((len(corners), len(_POWERS) ** 2))
        step = max(_WINDOW_PIXELS // side**2, 1)
        for first in range(0, len(corners), step):
            part = np.s_[first : first + step]
            blocks[part] = download(_window_sums(weight, corners[part], side, self._products))
        return blocks.reshape(-1, len(_POWERS), len(_POWERS))

    @functools.cached_property
    def _products(self) -> Tensor:
        """The products of two terms' images through P, indexed (pixel of a window, pair of terms)."""
        amplitude = self._likelihood.rms_transfer
        rows, columns = self._likelihood.convolution.grid_shape
        lags = np.arange(-self._reach, self._reach + 1)
        taps = _taps(np.array([_TAPS // 2]), self._factor, self._likelihood.sigma)[0]
        down, across = (
            np.exp(2j * np.pi * np.outer(lags, k)) * (taps @ _waves(k))[:, None] / n
            for n, k in ((rows, scipy.fft.fftfreq(rows)), (columns, scipy.fft.rfftfreq(columns)))
        )
        across[..., 1:-1] *= 2
        real, imag = np.array([down.real, down.imag], np.float32) @ amplitude
        partial = real + 1j * imag
        images = np.array([(partial[i] @ across[j].T).real.ravel() for i, j in _POWERS], np.float32)
        return self._likelihood.device.upload((images[:, None] * images).reshape(len(_POWERS) ** 2, -1).T)

    def steps(self, curvature: np.ndarray) -> np.ndarray:
        """Return, for each point, the matrix from its gradient to a step that is safe beside the others'."""
        positions, overlap = self._points.positions, np.ones(len(self._points))
        pairs = scipy.spatial.KDTree(positions).query_pairs(5 * self._width, output_type="ndarray")
        distance = np.hypot(*(positions[pairs[:, 0]] - positions[pairs[:, 1]]).T) / self._width
        np.add.at(overlap, pairs, np.exp(-(distance[:, None] ** 2) / 8))
        steps = self._inverse(curvature * (overlap / _STEP)[:, None, None])
        return (steps * ~self._points.held(self._width)[:, None, None]).astype(np.float32)

    def error_ratios(self, curvature: np.ndarray) -> np.ndarray:
        """Return how many times its other terms raise the error of each point's flux."""
        response = self._inverse(curvature)[:, _FLUX]
        return np.sqrt(np.einsum("pi,pij,pj->p", response, curvature, response) * curvature[:, 0, 0])

    def _inverse(self, curvature: np.ndarray) -> np.ndarray:
        # The small precision on the flux is for a point that no frame sees.
        diagonal = self.precision + 1e-6 / self._scale**2
        return np.linalg.inv(curvature + diagonal[:, :, None] * np.eye(len(_POWERS)))

    def points(self, terms: np.ndarray) -> Points:
        """Return the points that some terms describe."""
        terms = np.asarray(terms, float)
        moments = terms / np.maximum(np.abs(terms[:, :1]), 0.5 * self._scale)
        dx, dy = moments[:, _X], moments[:, _Y]
        return self._points.updated(
            x=self._points.rows["x"] + dx,
            y=self._points.rows["y"] + dy,
            flux=terms[:, _FLUX],
            moments=moments[:, _XX : _YY + 1] - np.column_stack([dx * dx, dx * dy, dy * dy]),
        )


@graph
def _window_sums(weight: Tensor, corners: Tensor, side: Tensor, products: Tensor) -> Tensor:
    # The products are those of a point on a whole pixel, and a real one is up to half a pixel off.
    windows = gathered(largest_nearby(weight, 1), square_pixels(corners, side, tf.unstack(tf.shape(weight))))
    return tf.matmul(tf.reshape(windows, [-1, side * side]), products)


def _waves(frequency: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(np.arange(_TAPS) - _TAPS // 2, frequency))
