"""Each block's gradient against finite differences, and the optimum against another optimiser."""

import copy
import dataclasses

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.special
import scipy.stats

from lsst.imagemm.core.device import download
from lsst.imagemm.core.fit.descent import Descent
from lsst.imagemm.core.fit.draft import Draft
from lsst.imagemm.core.fit.frame_equations import frame_equations
from lsst.imagemm.core.fit.photometry import Photometer
from lsst.imagemm.core.fit.psfs import shared_equations
from lsst.imagemm.core.model.calibration import DX, DY, SCALE, Calibration, Piece
from lsst.imagemm.core.model.likelihood import Likelihood
from lsst.imagemm.core.model.objective import Objective, Unknowns
from lsst.imagemm.core.model.observations import Observations
from lsst.imagemm.core.model.points import Points
from lsst.imagemm.core.model.psf import Psf, field_terms
from lsst.imagemm.core.model.psf_correction import MODES, PsfCorrection, modes, scattering_basis
from lsst.imagemm.core.model.scene import Scene
from lsst.imagemm.core.operators.kernels import resized
from lsst.imagemm.core.operators.windows import Windows
from lsst.imagemm.core.start.guess import Guess
from lsst.imagemm.options import SolverOptions

from .helpers import gaussian_stamp

SIDE, SEEING, DELTA = 36, (1.3, 1.6, 2.0), 2.0
STARS = np.array([[11.3, 12.6, 900], [24.2, 22.9, 400]])


def blob(x, y, flux, variance):
    rows, columns = np.indices((SIDE, SIDE))
    return flux * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * variance)) / (2 * np.pi * variance)


def observations(images, seeing):
    psf = Psf.given([gaussian_stamp(sigma, (17, 17)) for sigma in seeing])
    images = np.array(images, np.float32)
    return Observations(images, np.ones_like(images), psf, np.ones(len(images)))


@pytest.fixture(scope="module")
def objective():
    """Two stars, one of them on a galaxy, with a cosmic ray, from a guess that is a little off."""
    images = [sum(blob(*star, s**2) for star in STARS) + blob(22, 22, 1500, 9 + s**2) for s in SEEING]
    images += (
        np.random.default_rng(0).normal(size=(3, SIDE, SIDE))
        + blob(6, 28, 20, 0.2) * np.c_[1, 0, 0].T[..., None]
    )
    points = Points.at(STARS[:, :2] + 0.05, 3, flux=0.95 * STARS[:, 2])
    likelihood = Likelihood(observations(images, SEEING), 1, 0.6, DELTA)
    likelihood = likelihood.given(points, likelihood.tolerance)
    return Objective(
        likelihood, likelihood.convolution.embed(blob(22, 22, 1400, 10) + 0.1), points, "huber", 3.0
    )


def transcription(objective):
    """Return the objective and its gradient as a function of one vector, in plain double precision."""
    likelihood, (root, terms) = objective.likelihood, map(np.asarray, objective.start)
    cost, stiffness, hosts = (np.asarray(plane, float) for plane in objective.prior[:3])
    blank = likelihood.device.upload(np.zeros_like(root))
    units = np.eye(terms.size, dtype=np.float32).reshape(-1, *terms.shape)
    stamps = np.array([download(objective.terms.basis.added_to(blank, unit)) for unit in units], float)
    weight, precision = 1 / (1 + 3 * likelihood.psf_variance), objective.terms.precision.ravel()

    def evaluate(vector):
        u, c = vector[: root.size].reshape(root.shape), vector[root.size :]
        sky, slope = u**2 + np.tensordot(c, stamps, 1), np.zeros(u.shape)
        value = (cost * u**2).sum() + precision @ c**2 / 2
        for image, kernel in zip(likelihood.data.images, likelihood.convolution.kernels, strict=True):
            z = (scipy.ndimage.convolve(sky, kernel, mode="wrap")[:SIDE, :SIDE] - image) * weight**0.5
            value += scipy.special.huber(DELTA, z).sum()
            pull = np.pad(z.clip(-DELTA, DELTA) * weight**0.5, [(0, n - SIDE) for n in u.shape])
            slope += scipy.ndimage.correlate(pull, kernel, mode="wrap")
        gradient = 2 * u * (slope + cost)
        for axis in (0, 1):
            link, step = stiffness * hosts, u / hosts - np.roll(u / hosts, 1, axis)
            force = link * np.roll(link, 1, axis) * step
            value += (force * step).sum()
            gradient += 2 * (force - np.roll(force, -1, axis)) / hosts
        return value, np.append(gradient, np.tensordot(stamps, slope, 2) + precision * c)

    return evaluate, np.append(root, terms).astype(float)


@pytest.mark.parametrize("block", ["root", "terms"])
def test_the_skys_gradient(objective, block):
    (root, terms), prior = objective.start, objective.prior
    terms = terms + np.float32(0.5)
    value, found = objective.evaluate(Unknowns(root, terms))
    gradient = Unknowns(
        download(2 * root * (prior.flux_cost + prior.diagonal() - found.descent) - 2 * prior.pull(root)),
        download(objective.precision * terms - objective.terms.basis.project(found.descent)),
    )
    evaluate, here = transcription(objective)[0], np.append(root, terms).astype(float)
    assert value == pytest.approx(evaluate(here)[0], rel=1e-4)
    for seed in range(3):
        step = Unknowns(*(np.zeros(part.shape) for part in gradient))
        getattr(step, block)[:] = np.random.default_rng(seed).normal(size=getattr(step, block).shape)
        ahead, behind = (evaluate(here + sign * 1e-5 * np.append(*step))[0] for sign in (1, -1))
        assert np.append(*gradient) @ np.append(*step) == pytest.approx((ahead - behind) / 2e-5, rel=2e-3)


def test_with_the_prior_and_points_it_finds_what_another_optimiser_finds(objective):
    evaluate, start = transcription(objective)
    count, descent = objective.terms.start.size, Descent(objective, 2.0)
    scale = np.append(np.ones(len(start) - count), (objective.terms.precision.ravel() + 0.01) ** -0.5)

    def scaled(vector):
        value, gradient = evaluate(vector * scale)
        return value, gradient * scale

    best = scipy.optimize.minimize(scaled, start / scale, jac=True, method="L-BFGS-B", tol=1e-11)
    for _ in range(30):
        descent.iterate(40, weigh=True)
    assert evaluate(start)[0] > best.fun + 50
    assert descent.value == pytest.approx(best.fun, abs=0.5)
    fluxes = (best.x * scale)[-count:].reshape(2, -1)[:, 0]
    np.testing.assert_allclose(descent.scene.points.rows["flux"], fluxes, rtol=0.005)
    np.testing.assert_allclose(fluxes, STARS[:, 2], rtol=0.1)


def test_the_unsharp_mask_hastens_a_small_bright_galaxy():
    """The PSF hides its shape, so the majorizer's steps alone creep. Without noise the true loss is zero."""
    likelihood = Likelihood(
        observations([blob(18.3, 17, 2e4, 0.6 + s**2) for s in SEEING], SEEING), 1, 0.6, DELTA
    )
    start, losses = likelihood.convolution.embed(blob(18.3, 17, 2e4, 3) + 0.1), []
    for sharpens in (False, True):
        descent = Descent(Objective(likelihood, start, Points.none(3), "l2", 3.0), 2.0, sharpens)
        for _ in range(3):
            descent.iterate(18)
        losses.append(likelihood.evaluate(descent.scene.total, "l2").loss)
    assert losses[1] < losses[0] / 4
    fitted, true = (
        likelihood.convolution.crop(descent.scene.smooth),
        blob(18.3, 17, 2e4, 0.6 + 0.6**2 + 0.8**2),
    )
    np.testing.assert_allclose(scipy.ndimage.gaussian_filter(fitted, 0.8), true, atol=0.02 * true.max())


def test_residuals_are_those_of_the_latent_that_is_asked_for(objective):
    likelihood, latent = objective.likelihood, objective.total(objective.start)
    with_gradient = likelihood.evaluate(latent, "huber")
    assert likelihood.evaluate(latent, "huber", descends=False).loss == with_gradient.loss
    for _ in range(2):
        for frame, model, residual, _ in likelihood.residuals(latent):
            blurred = scipy.ndimage.convolve(
                download(latent), likelihood.convolution.kernels[frame], mode="wrap"
            )
            np.testing.assert_allclose(model, blurred[:SIDE, :SIDE], atol=1e-3)
            np.testing.assert_allclose(model + residual, likelihood.data.images[frame], atol=1e-3)
        latent *= 2


def test_a_step_that_overshoots_is_not_taken(objective):
    overshooting = copy.copy(objective)
    # With a fifth of the true curvature, every step is five times too long.
    overshooting.weight = objective.weight / 5
    unguarded, descent = Descent(overshooting, 2.0), Descent(overshooting, 2.0)
    unguarded.iterate(15)
    assert unguarded.value == descent.value
    before, sky = descent.value, descent.advance(15)
    assert descent.value < before
    assert objective.likelihood.evaluate(sky.total, "huber").loss < objective.first.loss


def test_the_gradient_by_a_points_flux_in_one_frame(objective):
    descent = Descent(objective, 2.0)
    # Far from the optimum, the residual would pass for errors of the frames' own.
    sky = descent.advance(40)
    points = sky.points.updated(variable=True)
    likelihood = Likelihood(objective.likelihood.data, 1, 0.6, DELTA)
    photometer = Photometer(likelihood, points)
    for frame in likelihood.residuals(sky.total):
        photometer.measure(*frame)

    def loss(change):
        varied = likelihood.given(points.with_visits(change=change), likelihood.tolerance)
        return sum(
            np.square(residual, dtype=float).sum() / 2 for _, _, residual, _ in varied.residuals(sky.total)
        )

    slopes = [(loss(step) - loss(-step)) / 20 for step in 10 * np.eye(6).reshape(6, 2, 3)]
    curves = photometer._curves
    np.testing.assert_allclose((-curves.change / curves.error**2).ravel(), slopes, rtol=0.01, atol=0.01)


@pytest.mark.parametrize(("column", "error"), [(DX, 0.03), (DY, 0.03), (SCALE, 0.01)])
def test_the_step_of_a_frames_correction_is_that_of_its_loss(column, error):
    errors = np.outer([1, -1], error * np.eye(4)[column])
    data = observations([blob(18 + x, 17 + y, 3000 * (1 + s), 8.25) + b for x, y, s, b in errors], (1.5, 1.5))
    likelihood, none = Likelihood(data, 1, 0.6, DELTA), Points.none(2)
    smooth, everywhere = likelihood.convolution.embed(blob(18, 17, 3000, 6.36)), np.ones(data.shape, bool)
    sky = Scene(smooth, none, likelihood.device.upload(smooth))
    draft = Draft(likelihood, sky, Guess(None, none, none, none, None, everywhere, None))
    normal, vector = frame_equations(draft, SolverOptions(), Piece(np.arange(2), data), True)

    def loss(amount):
        calibration = Calibration.none(2)
        calibration.corrections[0, column] = amount
        moved = Likelihood(calibration.apply(Piece(np.arange(2), data)).data, 1, 0.6, DELTA)
        latent = moved.device.upload(moved.convolution.embed(blob(18, 17, 3000, 6.36)))
        return moved.evaluate(latent, "l2").loss

    behind, here, ahead = (loss(error * n) for n in (-1, 1e-6, 1))
    newton = error * (behind - ahead) / (2 * (ahead + behind - 2 * here))
    assert np.linalg.solve(normal[0, :3, :3], vector[0, :3])[column] == pytest.approx(newton, rel=0.05)
    assert newton == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize(
    ("mode", "change"), [("size", [[2, 0], [0, 2]]), ("e1", [[2, 0], [0, -2]]), ("e2", [[0, 2], [2, 0]])]
)
def test_a_psf_mode_is_the_derivative_by_its_moments(mode, change):
    def gaussian(amount):
        places = np.dstack(np.meshgrid(*[np.arange(-25, 26)] * 2))
        return scipy.stats.multivariate_normal(cov=16 * (np.eye(2) + amount * np.array(change))).pdf(places)

    expected = (gaussian(1e-4) - gaussian(-1e-4)) / 2e-4
    np.testing.assert_allclose(
        modes(gaussian(0))[MODES.index(mode)], expected, atol=0.01 * np.abs(expected).max()
    )


def test_the_psfs_equations_are_linear_in_the_correction_that_is_drawn():
    """So their right-hand side is the gradient of the stars' chi-squared, for every kind of unknown."""
    rng, psf, kernels = (
        np.random.default_rng(1),
        Psf.given([gaussian_stamp(2, (41, 41))]),
        scattering_basis(2.0)[0],
    )
    reach, places, flux = kernels.shape[-1] // 2, rng.integers(0, 100, (30, 2)), rng.uniform(0.1, 1, 30)
    windows, stamp = Windows(places.astype(float), reach, (100, 100)), resized(psf.stamps[0], reach)
    terms = np.column_stack([field_terms((places + 0.5) / 50 - 1), flux])
    for part in (np.s_[:48], np.s_[48:49], np.s_[49:]):
        amounts = np.zeros(49 + len(kernels))
        amounts[part] = 3e-4 * rng.normal(size=amounts[part].size)
        correction = dataclasses.replace(
            PsfCorrection.none(1),
            shared=amounts[:48].reshape(8, 6),
            fattening=amounts[48],
            brightest=1.0,
            width=2.0,
            scattering=amounts[49:],
        )
        drawn = correction.apply(psf, np.arange(1), np.zeros(2), np.ones(2)).light(0, windows, flux)
        residual = drawn / flux[:, None, None] - stamp
        normal, vector = shared_equations(
            stamp, modes(stamp), kernels, terms, residual, np.full(residual.shape, 1e8)
        )
        np.testing.assert_allclose(vector, normal @ amounts, atol=0.02 * np.abs(vector).max())
