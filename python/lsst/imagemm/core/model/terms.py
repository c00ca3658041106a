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

from ..lanes import LANES, load, spread, store, total
from ..native import native
from ..operators.filters import largest_nearby
from ..operators.windows import Windows
from .likelihood import Likelihood
from .points import Points
from .psf import POINT_ERROR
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


class Basis(NamedTuple):
    """The stamps of all terms, as products of a column and a row."""

    rows: np.ndarray
    """Indexed (point, power, tap), with zeros after the last tap up to `LANES`."""

    columns: np.ndarray
    corners: np.ndarray
    """The x and y of each stamp's first pixel, on the periodic grid."""

    def add(self, terms: np.ndarray, image: np.ndarray) -> np.ndarray:
        """Add to an image that of some terms, which are indexed (point, term), and return it."""
        _add(*self, terms, image)
        return image

    def project(self, image: np.ndarray) -> np.ndarray:
        """Return an image's product with each term's stamp."""
        return _project(*self, np.ascontiguousarray(image, np.float32))


@native
def _add(
    rows: np.ndarray, columns: np.ndarray, corners: np.ndarray, terms: np.ndarray, image: np.ndarray
) -> None:
    (height, width), mixes, line = image.shape, np.empty((4, LANES), np.float32), np.empty(LANES, np.float32)
    for point in range(len(corners)):
        left, y, mixes[:] = corners[point, 0], corners[point, 1], 0
        for term in range(len(_POWERS)):
            at, column = _POWERS[term, 0] * LANES, load(columns, (4 * point + _POWERS[term, 1]) * LANES)
            store(mixes, at, load(mixes, at) + spread(terms[point, term]) * column)
        for tap in range(_TAPS):
            light = spread(0)
            for power in range(4):
                light = light + spread(rows[point, power, tap]) * load(mixes, power * LANES)
            if left + LANES <= width:
                store(image, y * width + left, load(image, y * width + left) + light)
            else:
                store(line, 0, light)
                for x in range(_TAPS):
                    image[y, (left + x) % width] += line[x]
            y = y + 1 if y + 1 < height else 0


@native
def _project(rows: np.ndarray, columns: np.ndarray, corners: np.ndarray, image: np.ndarray) -> np.ndarray:
    (height, width), sums, line = image.shape, np.empty((4, LANES), np.float32), np.zeros(LANES, np.float32)
    products = np.empty((len(corners), len(_POWERS)), np.float32)
    for point in range(len(corners)):
        left, y, sums[:] = corners[point, 0], corners[point, 1], 0
        for tap in range(_TAPS):
            if left + LANES <= width:
                pixels = load(image, y * width + left)
            else:
                for x in range(_TAPS):
                    line[x] = image[y, (left + x) % width]
                pixels = load(line, 0)
            for power in range(4):
                store(
                    sums, power * LANES, load(sums, power * LANES) + spread(rows[point, power, tap]) * pixels
                )
            y = y + 1 if y + 1 < height else 0
        for term in range(len(_POWERS)):
            column = load(columns, (4 * point + _POWERS[term, 1]) * LANES)
            products[point, term] = total(load(sums, _POWERS[term, 0] * LANES) * column)
    return products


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


def make_basis(positions: np.ndarray, grid_shape: tuple[int, int], factor: int, sigma: float) -> Basis:
    """Return the basis for kernels that were refined by a Gaussian of ``sigma`` latent pixels."""
    centers = (positions + 0.5) * factor - 0.5
    corners = np.floor(centers).astype(int) - (_TAPS // 2 - 1)
    columns, rows = taps = np.zeros((2, len(positions), 4, LANES), np.float32)
    taps[..., :_TAPS] = [_taps(offsets, factor, sigma) for offsets in (centers - corners).T]
    return Basis(rows, columns, np.ascontiguousarray(corners % grid_shape[::-1]))


def bare_image(points: Points, likelihood: Likelihood) -> np.ndarray:
    """Return the points' fluxes on a likelihood's padded grid."""
    convolution = likelihood.convolution
    basis = make_basis(points.positions, convolution.grid_shape, convolution.factor, likelihood.sigma)
    terms = np.outer(points.rows["flux"], np.arange(len(_POWERS)) == _FLUX).astype(np.float32)
    return basis.add(terms, np.zeros(convolution.grid_shape, np.float32))


class Terms:
    """The unknowns of some points in one descent."""

    def __init__(self, points: Points, surrogate: Surrogate) -> None:
        self._points, self._surrogate = points, surrogate
        likelihood = surrogate.likelihood
        self._factor, self._sigma = likelihood.convolution.factor, likelihood.sigma
        self._width = width = surrogate.width / self._factor
        self.basis = make_basis(
            points.positions, likelihood.convolution.grid_shape, self._factor, self._sigma
        )
        flux = points.rows["flux"][:, None]
        self.start = np.zeros((len(points), len(_POWERS)), np.float32)
        self.start[:, :1], self.start[:, _XX : _YY + 1] = flux, flux * points.rows["moments"]
        order = _POWERS.sum(axis=1)
        widths = np.tile(np.where(order == 1, _SHIFT_ERROR, POINT_ERROR) * width**order, (len(points), 1))
        widths[points.rows["variable"], _X : _Y + 1] = _VARIABLE_SHIFT_ERROR * width
        widths[points.rows["pinned"], _X : _Y + 1] = 1e-3 * _SHIFT_ERROR * width
        self._scale = np.maximum(np.abs(flux), likelihood.data.noise)
        self.precision = ((order > 0) / (widths * self._scale) ** 2).astype(np.float32)
        """Of each term's prior, which is centred on zero."""

    def add(self, terms: np.ndarray, image: np.ndarray) -> np.ndarray:
        """Return an image on the padded grid plus that of some terms."""
        return self.basis.add(terms, image.copy())

    def penalty(self, terms: np.ndarray) -> float:
        """Return the prior's cost."""
        return 0.5 * float((self.precision * np.square(terms)).sum(dtype=float))

    def curvature(self, weight: np.ndarray) -> np.ndarray:
        """Return each point's own block of the surrogate's Hessian, for the surrogate's weight S."""
        if not len(self._points):
            return np.zeros((0, len(_POWERS), len(_POWERS)))
        # A curvature that is too low makes the steps diverge, so no tap may fall outside the window.
        reach = max(round(2 * WINDOW * self._surrogate.width), _TAPS)
        # The templates sit on whole pixels, and a point up to half a pixel off.
        weight = largest_nearby(weight, 1, "wrap")
        lags = np.arange(-reach, reach + 1)
        taps = _taps(np.array([_TAPS // 2]), self._factor, self._sigma)[0]
        along = [
            np.exp(2j * np.pi * np.outer(lags, k)) * (taps @ _waves(k))[:, None] / n
            for n, k in zip(weight.shape, (scipy.fft.fftfreq(len(weight)), _half(weight)), strict=True)
        ]
        along[1][..., 1:-1] *= 2
        partial = along[0].real @ self._surrogate.amplitude + 1j * (along[0].imag @ self._surrogate.amplitude)
        templates = np.array([(partial[i] @ along[1][j].T).real.ravel() for i, j in _POWERS])
        templates = templates.astype(np.float32)
        products = (templates[:, None] * templates).reshape(len(_POWERS) ** 2, -1).T
        centers = np.rint((self._points.positions + 0.5) * self._factor - 0.5).astype(int)
        blocks, wrapped = np.empty((len(centers), products.shape[1])), np.pad(weight, reach, "wrap")
        for first in range(0, len(centers), 128):
            windows = Windows(centers[first : first + 128] % weight.shape[::-1] + reach, reach, wrapped.shape)
            blocks[first : first + 128] = windows.cut(wrapped).reshape(-1, len(products)) @ products
        return blocks.reshape(-1, len(_POWERS), len(_POWERS))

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


def _half(image: np.ndarray) -> np.ndarray:
    return scipy.fft.rfftfreq(image.shape[1])


def _waves(frequency: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(np.arange(_TAPS) - _TAPS // 2, frequency))
