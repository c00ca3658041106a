"""Other latents that the data allow: draws from a Gaussian posterior around the fitted one.

The fit's prior says which image is likeliest, and not how far real skies differ from it. For that, the sky is
taken to be the latent plus a random field d, whose covariance C grows with the light. With A the frames' mean
PSF, N their noise and n a draw of it, a sample is

    latent + d - C A' (A C A' + N)^-1 (A d + n - s r).

So d stays where the PSF hides it, and gives way to the noise where the data decide. The mean residual r is
what the fit's prior has held back, and s is a number about 1 that differs from sample to sample.

The field has no structure finer than the frames' pixels, so the equations are solved on those.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from ...options import SolverOptions
from ..device import download
from ..graph import Tensor, graph, tf
from ..model.points import Points, draw
from ..operators.periodic import filtered, frequencies, image_of, noise_gain, replicated, spectrum_of
from .random_fields import RandomFields
from .restored import MeanResidual
from .result import Fit

_CONTRAST, _BRIGHT, _POWER = 1.5, 10.0, 0.35
"""The field's rms is `_CONTRAST` times faint light. From `_BRIGHT` coadd sigma on, that share falls as the
light to the `_POWER`."""

_GRAIN = 0.3
"""In PSF widths, the Gaussian that the field is smoothed by."""

_HIDDEN = 0.2
"""In coadd sigma, the field's rms on empty sky, where sources may be too faint to be drawn."""

_PULL_SCATTER = 1.6
"""How far the amount of r differs among the samples, so that the prior's bias is a part of their scatter. All
these constants were tuned on JWST's galaxies and on Sersic profiles, as simulated visits show them."""

_STEPS = 40
_LOWEST = (3 / _STEPS) ** 2
"""Chebyshev's steps leave 0.5% of every mode above this share of the stiffest. The rest keep some of their
prior's scatter, which errs towards larger errors."""


class _Posterior(NamedTuple):
    """Its operators, on the frames' periodic grid. The field is ``spread`` times white noise."""

    spread: Tensor
    transfer: Tensor
    """From that field to the frames' mean."""

    root_weight: Tensor
    """Of that mean."""

    bound: Tensor
    """An image that, as a diagonal matrix, is no smaller than the whitened A C A' + N."""


def draw_samples(
    fit: Fit, mean: MeanResidual, table: np.ndarray, options: SolverOptions, random: RandomFields
) -> np.ndarray:
    """Return the samples, indexed (sample, y, x). ``table`` has the points as they are listed."""
    likelihood = fit.likelihood
    data = likelihood.data
    grid = likelihood.convolution
    upload = likelihood.device.upload
    width = data.mean_psf.widths[0]
    depth = data.coverage[1] / (1 + data.coverage[1] * likelihood.psf_variance)
    light = grid.pool(fit.smooth)
    contrast = _CONTRAST * (1 + light / (_BRIGHT * data.noise)) ** -_POWER
    spread = upload(grid.padded(np.hypot(contrast * light, _HIDDEN * data.noise)))
    seeing = upload(_at_frame_resolution(likelihood.rms_transfer, grid.factor))
    core = likelihood.sigma / grid.factor
    posterior = _posterior(spread, upload(grid.padded(depth)), seeing, core, _GRAIN * width)
    residual = grid.padded(mean.residual * np.sqrt(depth))
    smooth = upload(grid.embed(fit.smooth, "symmetric"))
    shown = np.hypot(options.width / grid.factor, _GRAIN * width)
    samples = np.empty((options.samples, *fit.latent.shape), np.float32)
    for index, (points, excess) in enumerate(_drawn_points(fit, table, random, options.samples)):
        field, noise = random.images(index, grid.period)
        # The smooth light makes up for a point's other flux, as far as its prior lets it.
        traded = upload(grid.padded(draw(excess, data.shape, 1, 0)))
        change = _change(
            posterior, upload(field), noise - np.float32(_pull(index)) * residual, traded, (seeing, core)
        )
        sample = grid.crop(download(_with_change(smooth, change, shown, width, grid.factor)))
        samples[index] = sample + draw(points, data.shape, grid.factor, options.width)
    return samples.clip(0, out=samples)


def _pull(sample: int) -> float:
    """Return a sample's amount of the residual. Steps of the golden ratio spread even a few evenly."""
    return 1 + _PULL_SCATTER * scipy.special.ndtri((0.5 + sample * (np.sqrt(5) - 1) / 2) % 1)


def _drawn_points(
    fit: Fit, table: np.ndarray, random: RandomFields, count: int
) -> list[tuple[Points, Points]]:
    """Return the points of each sample, and the same with only what their fluxes gain."""
    data = fit.likelihood.data
    points = (fit.points or Points.none(len(data))).select(np.s_[:], np.s_[:0])
    points = points.updated(x=table["x"], y=table["y"])
    flux = points.rows["flux"]
    width = data.mean_psf.widths[0]
    # A point that no frame sees has no error to draw from.
    flux_error = np.nan_to_num(table["flux_err"], posinf=0)
    noise = np.sqrt(4 * np.pi) * width * data.noise * points.rows["crowding"]
    place_error = np.sqrt(2) * width * noise / np.hypot(flux, noise)
    drawn = []
    for gain, dx, dy in random.numbers(points.positions, (count, 3)):
        excess = np.maximum(gain * flux_error, -flux.clip(0))
        x = table["x"] + dx * place_error
        y = table["y"] + dy * place_error
        drawn.append((points.updated(x=x, y=y, flux=flux + excess), points.updated(flux=excess)))
    return drawn


def _at_frame_resolution(transfer: np.ndarray, factor: int) -> np.ndarray:
    """Return the part of a real FFT on the latent's grid that the frames' pixels can hold."""
    rows = len(transfer) // factor
    return transfer[np.r_[: rows // 2, -rows // 2 : 0], : (transfer.shape[1] - 1) // factor + 1]


def _gaussian(like: Tensor, sigma: Tensor) -> Tensor:
    down, across = frequencies(like)
    return tf.exp(-2 * tf.square(np.pi * sigma) * (tf.square(down) + tf.square(across)))


@graph
def _posterior(spread: Tensor, weight: Tensor, seeing: Tensor, core: Tensor, grain: Tensor) -> _Posterior:
    """``seeing`` is the frames' transfer function, less a Gaussian of width ``core``."""
    spread /= noise_gain(_gaussian(seeing, grain))
    transfer = tf.cast(seeing * _gaussian(seeing, core) * _gaussian(seeing, grain), tf.complex64)
    absolute = spectrum_of(tf.abs(image_of(transfer)))
    root = tf.sqrt(weight)
    sums = root * filtered(tf.square(spread) * filtered(root, absolute), absolute)
    # The last term stays above the FFT's rounding, however bright the brightest source is.
    return _Posterior(spread, transfer, root, 1 + tf.abs(sums) + 1e-6 * tf.reduce_max(sums))


@graph
def _change(
    posterior: _Posterior, field: Tensor, noise: Tensor, traded: Tensor, psf: tuple[Tensor, Tensor]
) -> Tensor:
    """Return the field that a sample has, before it is smoothed to its grain."""
    spread, transfer, root, bound = posterior
    variance = tf.square(spread)
    seeing, core = psf
    seen = filtered(spread * field, transfer) + filtered(traded, seeing * _gaussian(seeing, core))
    middle = (1 + _LOWEST) / 2
    radius = (1 - _LOWEST) / 2

    def correction(pull: Tensor) -> Tensor:
        return variance * filtered(root * pull, transfer)

    # Unlike conjugate gradients, these steps are the same for any tile, so neighbours agree in their overlap.
    def step(count: Tensor, total: Tensor, left: Tensor, move: Tensor, last: Tensor) -> tuple[Tensor, ...]:
        corrected = correction(move)
        left -= move + root * filtered(corrected, transfer)
        ratio = 1 / (2 * middle / radius - last)
        move = ratio * last * move + (2 * ratio / radius) * left / bound
        return count + 1, total + corrected, left, move, ratio

    left = root * seen + noise
    first = 0, tf.zeros_like(left), left, left / (middle * bound), radius / middle
    return spread * field - tf.while_loop(lambda count, *_: count < _STEPS, step, first)[1]


@graph
def _with_change(smooth: Tensor, change: Tensor, sigma: Tensor, width: Tensor, factor: Tensor) -> Tensor:
    """Add a change, through a Gaussian, to the latent's smooth light. Lengths are in the frames' pixels."""
    scale = tf.cast(factor, tf.float32)
    spectrum = spectrum_of(replicated(change, factor))
    like = tf.math.real(spectrum)
    # The squares that replication makes are a part of that Gaussian's width.
    rest = tf.sqrt(tf.maximum(tf.square(sigma * scale) - (tf.square(scale) - 1) / 12, 0))
    light = smooth + image_of(spectrum * tf.cast(_gaussian(like, rest) / tf.square(scale), tf.complex64))
    # What would be negative is taken from the light around it, which the data hardly tell apart.
    nearby = _gaussian(like, width * scale / 2)
    positive = tf.maximum(light, 0)
    wanted = filtered(light, nearby)
    return positive * tf.clip_by_value(tf.math.divide_no_nan(wanted, filtered(positive, nearby)), 0, 1)
