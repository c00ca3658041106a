"""The operators that graphs are built from, against SciPy's and against direct sums."""

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.special

from lsst.imagemm.core.device import Device, download
from lsst.imagemm.core.fit.stopping import ChangeMeter, latent_image
from lsst.imagemm.core.model import terms
from lsst.imagemm.core.model.likelihood import Likelihood
from lsst.imagemm.core.model.observations import Observations
from lsst.imagemm.core.model.points import Points
from lsst.imagemm.core.model.psf import Psf
from lsst.imagemm.core.model.schedule import Schedule
from lsst.imagemm.core.operators import periodic
from lsst.imagemm.options import SolverOptions

from .helpers import gaussian_stamp


def upload(array):
    return Device.chosen("auto").upload(array)


@pytest.fixture
def image():
    return np.random.default_rng(1).random((14, 22), np.float32)


def likelihood_of(shape, factor=1, side=3):
    data = Observations(
        *np.ones((2, 1, *shape), np.float32), Psf(gaussian_stamp(1, (side, side))[None]), np.ones(1)
    )
    return Likelihood(data, factor, 0.6, 2.0)


@pytest.mark.parametrize("reach", [0, 1, 2, 5])
def test_the_largest_value_nearby(image, reach):
    expected = scipy.ndimage.maximum_filter(image, 2 * reach + 1, mode="wrap")
    np.testing.assert_array_equal(periodic.largest_nearby(upload(image), reach), expected)


def test_linear_filters(image):
    cross, taps = [[0, 1, 0], [1, 0, 1], [0, 1, 0]], np.float32([1, 2, 7, 4, 3])
    for ours, kernel in (
        (periodic.neighbours(upload(image)), cross),
        (periodic.blurred(upload(image), upload(taps)), np.outer(taps, taps)),
    ):
        np.testing.assert_allclose(ours, scipy.ndimage.convolve(image, kernel, mode="wrap"), rtol=1e-5)


def test_a_transfer_function_and_its_noise(image):
    down, across = map(download, periodic.frequencies(periodic.spectrum_of(upload(image))))
    transfer = upload(np.exp(-2 * (1.5 * np.pi) ** 2 * (down**2 + across**2)))
    expected = scipy.ndimage.gaussian_filter(image, 1.5, mode="wrap", truncate=6)
    np.testing.assert_allclose(periodic.filtered(upload(image), transfer), expected, atol=1e-5)
    kernel = scipy.fft.irfft2(image[:, :12] + image[-np.arange(14), :12])
    gain = periodic.noise_gain(upload(scipy.fft.rfft2(kernel).real))
    assert float(gain) == pytest.approx(np.linalg.norm(kernel), rel=1e-5)


@pytest.mark.parametrize("factor", [1, 2, 3])
def test_pooling_and_its_transpose(image, factor):
    fine = periodic.replicated(upload(image), factor)
    np.testing.assert_array_equal(fine, np.kron(image, np.ones((factor, factor))))
    np.testing.assert_allclose(periodic.pooled(fine, factor), factor**2 * image, rtol=1e-6)


@pytest.mark.parametrize("shape", [(4, 6), (28, 42)])
def test_the_points_terms_wrap_around_the_grid(shape):
    rng, likelihood = np.random.default_rng(1), likelihood_of(shape)
    grid, places = likelihood.convolution.grid_shape, rng.uniform(-1, shape[::-1], (40, 2))
    basis, amounts = terms.make_basis(places, likelihood), rng.random((40, 10), np.float32)
    stamps, powers = (
        np.zeros((40, 10, *grid)),
        [(i, order - i) for order in range(4) for i in range(order + 1)],
    )
    profiles = map(download, basis.stamps[:2])
    for own, rows, columns, (x, y) in zip(stamps, *profiles, np.floor(places).astype(int) - 5, strict=True):
        pixels = np.ix_(np.r_[y : y + 12] % grid[0], np.r_[x : x + 12] % grid[1])
        for stamp, (i, j) in zip(own, powers, strict=True):
            np.add.at(stamp, pixels, np.outer(rows[i], columns[j]))
    image = basis.added_to(upload(np.ones(grid)), amounts)
    np.testing.assert_allclose(image, 1 + np.tensordot(amounts, stamps, 2), atol=1e-4)
    np.testing.assert_allclose(basis.project(image), np.tensordot(stamps, image, 2), atol=1e-3)


def tukey(limit, z):
    slack = np.maximum(1 - np.square(z / (3 * limit)), 0)
    return 1.5 * limit**2 * (1 - slack**3), slack**2


LOSSES = {
    "l2": lambda limit, z: (z**2 / 2, 1),
    "huber": lambda limit, z: (scipy.special.huber(limit, z), limit / np.maximum(np.abs(z), limit)),
    "tukey": tukey,
}


@pytest.mark.parametrize(("frames", "schedule"), [(1, Schedule()), (5, Schedule()), (5, Schedule(2, 900, 1))])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_pass_has_the_loss_its_gradient_and_the_robust_weights(loss, frames, schedule):
    rng = np.random.default_rng(frames)
    images = rng.normal(0, 4, (frames, 9, 21)).astype(np.float32)
    weights = rng.random(images.shape, np.float32) * (rng.random(images.shape) > 0.1)
    stamps, tolerance = rng.random((frames, 5, 5)), rng.random((9, 21), np.float32)
    data = Observations(images, weights, Psf(stamps, error=0.1), np.ones(frames), schedule)
    likelihood = Likelihood(data, 1, 0, 2.0).given(Points.at(np.array([[8, 4]]), frames, flux=9), tolerance)
    latent = rng.random(likelihood.convolution.grid_shape)
    found = likelihood.evaluate(upload(latent), loss)

    sharpness = sum(np.square(np.diff(stamps, 2, axis)).sum((1, 2)) for axis in (1, 2))
    stiffening = np.tensordot(sharpness / sharpness.mean(), weights, 1) / weights.sum(axis=0).clip(1e-30)
    weights = weights / (1 + weights.sum(axis=0) * likelihood.psf_variance)
    residuals = images - [scipy.ndimage.convolve(latent, stamp, mode="wrap")[:9, :21] for stamp in stamps]
    rho, robust = LOSSES[loss](2 * np.sqrt(1 + weights * tolerance), residuals * np.sqrt(weights))
    weights = np.pad(weights * robust, [(0, 0), (0, len(latent) - 9), (0, latent.shape[1] - 21)])
    pulls = weights * np.pad(residuals, [(0, 0), (0, len(latent) - 9), (0, latent.shape[1] - 21)])
    descent = sum(scipy.ndimage.correlate(*pair, mode="wrap") for pair in zip(pulls, stamps, strict=True))
    summed = weights.sum(axis=0)
    summed[:9, :21] *= np.maximum(stiffening, 1)
    assert found.loss == pytest.approx(rho.sum(), rel=1e-5)
    np.testing.assert_allclose(found.descent, descent, atol=1e-5 * np.abs(descent).max())
    np.testing.assert_allclose(found.weight, summed, atol=1e-5)


def test_the_latent_has_the_declared_psf_and_no_light_from_the_opposite_edge():
    likelihood, options = likelihood_of((20, 24), 2), SolverOptions(factor=2)
    smooth = np.zeros(likelihood.convolution.grid_shape)
    smooth[20, 30] = 5
    points = Points.at(np.array([[0.2, 10.4]]), 1, flux=3.0)
    y, x = np.indices((40, 48))
    expected = sum(
        flux * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * variance)) / (2 * np.pi * variance)
        for flux, x0, y0, variance in ((5, 30, 20, 1.1**2 - 0.6**2), (3, 0.9, 21.3, 1.1**2))
    )
    np.testing.assert_allclose(
        latent_image(upload(smooth**0.5), points, likelihood, options), expected, atol=1e-5
    )


def test_a_change_counts_against_the_brightest_light_nearby():
    watched = np.ones((20, 24), bool)
    watched[:, 20:] = False
    meter, before = ChangeMeter(likelihood_of((20, 24)), watched), np.zeros((20, 24))
    before[0, 0] = 90
    after = before.copy()
    after[5, 5], after[19, 0], after[3, 22] = 30, 2, 1e3
    first = meter.measure(upload(before), upload(after), None)
    assert first[1:] == pytest.approx((0.3, 0.3)) and download(first.each)[19, 0] == pytest.approx(0.2)
    second = meter.measure(upload(before), upload((before + after) / 2), first)
    assert second[1:] == pytest.approx((0.15, 0.075))
