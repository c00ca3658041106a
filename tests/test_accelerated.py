"""The default method: its optimum, its images and what it fits besides."""

import itertools

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.signal

from benchmarks import quality, real_quality, rivals
from benchmarks.common import simulate
from lsst.imagemm import restore
from lsst.imagemm.core.fit.stopping import ChangeMeter
from lsst.imagemm.core.graph import TRACES
from lsst.imagemm.core.model.likelihood import Likelihood
from lsst.imagemm.core.model.observations import Observations
from lsst.imagemm.core.model.psf import Psf
from lsst.imagemm.inputs.environment import have_images
from lsst.imagemm.simulation.observing import observe
from lsst.imagemm.simulation.scene import DISK, Scene, counts

from .helpers import gaussian_stamp, measure


@pytest.fixture(scope="module")
def field():
    scene, data = simulate(160, seed=2)
    return data, scene.render(160, 1, 1.0), rivals.coadd_noise(data)


def test_without_the_prior_it_finds_the_least_squares_optimum():
    rng = np.random.default_rng(1)
    psfs = np.array([gaussian_stamp(sigma, (5, 5)) for sigma in (0.7, 1.0, 1.4)])
    pixels = np.eye(16 * 18).reshape(-1, 16, 18)
    matrix = (
        np.array([[scipy.signal.convolve2d(pixel, psf, "valid") for psf in psfs] for pixel in pixels])
        .reshape(len(pixels), -1)
        .T
    )
    images = matrix @ (100 * rng.random(len(pixels)) ** 30) + rng.normal(size=len(matrix))
    optimum = scipy.optimize.nnls(matrix, images)[1] ** 2 / 2 / len(images)
    result = restore(
        images.reshape(3, 12, 14), 1.0, psfs, sigma=0, loss="l2", threshold=0, max_iter=60, tol=0
    )
    assert result.objective[-1] == pytest.approx(optimum, rel=2e-3)


def test_it_is_cleaner_than_the_paper(field):
    data, truth, noise = field
    ours, paper = restore(*data), restore(*data, method="paper")
    assert quality.asinh_error(ours.latent, truth, noise) < 0.5 * quality.asinh_error(
        paper.latent, truth, noise
    )
    assert abs(quality.blank_flux(ours.latent, truth, noise)) < 0.1 * quality.blank_flux(
        paper.latent, truth, noise
    )
    assert ours.latent.min() >= 0


def test_a_converged_image_has_stopped_changing(field):
    data, _, noise = field
    stopped, continued = restore(*data), restore(*data, max_iter=25, tol=0)
    assert stopped.converged and not continued.converged
    assert (
        np.max(
            (
                np.abs(stopped.latent - continued.latent)
                / (scipy.ndimage.maximum_filter(continued.latent, 11) + 10 * noise)
            )[5:-5, 5:-5]
        )
        < 0.05
    )


@pytest.mark.parametrize("decay", [0.5, 0.8, 1.0])
def test_the_next_change_is_foreseen_when_the_lobes_of_a_ripple_move(decay):
    data = Observations(*np.ones((2, 1, 32, 32), np.float32), Psf.given([gaussian_stamp(1.5)]), np.ones(1))
    likelihood = Likelihood(data, 1, 0.0, 2.0)
    meter = ChangeMeter(likelihood, np.ones(data.shape, bool))
    ripples = [0.01 * decay**n * np.cos(np.pi / 2 * (np.indices(data.shape)[1] + n)) for n in range(3)]
    images = [*map(likelihood.device.upload, np.cumsum([np.ones(data.shape), *ripples], axis=0))]
    changes = [None]
    for before, after in itertools.pairwise(images):
        changes.append(meter.measure(before, after, changes[-1]))
    assert changes[2].expected == pytest.approx(changes[3].largest, rel=0.01)


def test_a_trail_leaves_no_trace(field):
    remains = quality.trail_remains(field[0])
    assert abs(remains["latent"]) < 0.1 and abs(remains["restored"]) < 0.1


def test_without_rejection_a_robust_loss_keeps_a_trail_out_of_the_latent_alone(field):
    remains = quality.trail_remains(field[0], loss="tukey", reject=0)
    assert abs(remains["latent"]) < 0.1
    weights, streak = rivals.frame_weights(field[0]), quality.trail(field[0].images.shape[1:], 30)
    in_coadd = streak[streak > 15].mean() * weights.max() / weights.sum() / field[2]
    assert remains["restored"] == pytest.approx(in_coadd, rel=0.2)


def test_light_below_the_noise_survives_if_it_is_wide():
    scene = Scene.of_stars(np.array([64.0]), np.array([64.0]), 22.5)
    scene.components[["kind", "radius"]] = DISK, 14
    data = observe(scene, 128, 33, np.random.default_rng(1))
    truth = scene.render(128, 1, 1.0)
    assert truth[64, 64 + 10] < 0.6 * rivals.coadd_noise(data)
    assert measure(restore(*data).latent, 64, 64, 14)[0] == pytest.approx(
        measure(truth, 64, 64, 14)[0], rel=0.2
    )


@pytest.mark.parametrize("factor", [1, 2])
def test_restored_fluxes_are_unbiased_and_their_errors_honest(factor):
    rng = np.random.default_rng(4)
    scene, _ = quality.star_field(360, rng, (22.5,))
    result = restore(*observe(scene, 360, 5, rng), factor=factor, max_iter=3)
    x, y = ((scene.stars[axis] + 0.5) * factor - 0.5 for axis in "xy")
    flux, variance = (
        quality.aperture_sums(plane, x, y, 10 * factor) for plane in (result.restored, result.variance)
    )
    assert flux.mean() == pytest.approx(counts(22.5), rel=0.03)
    assert flux.std() == pytest.approx(np.sqrt(variance.mean()), rel=0.15)


def test_bright_stars_have_the_declared_psf():
    rng = np.random.default_rng(5)
    scene, _ = quality.star_field(90, rng, (18, 19, 20))
    result = restore(*observe(scene, 90, 33, rng))
    np.testing.assert_allclose(result.psf, gaussian_stamp(1.0, result.psf.shape))
    np.testing.assert_allclose(
        quality.peak_ratios(result.latent, scene.render(90, 1, 1.0), scene.stars), 1, atol=0.1
    )


def test_a_close_pair_is_resolved():
    assert quality.pair_contrast(1, 18) < 0.85


@pytest.mark.parametrize(
    ("magnitude", "saturation", "tolerance"), [(17, np.inf, 0.02), (16.5, 300, 0.1), (15.5, 300, 0.1)]
)
@pytest.mark.parametrize("bias", [-0.02, 0.02])
def test_bright_stars_survive_wrong_psfs(magnitude, saturation, tolerance, bias):
    rng = np.random.default_rng(6)
    scene = Scene.of_stars(np.array([40.3]), np.array([39.6]), magnitude)
    data = observe(scene, 80, 20, rng)
    psfs = quality.resized_psfs(data.psfs, rng.normal(1 + bias, 0.02, 20))
    result = restore(data.images, data.variances, psfs, data.good & (data.images < saturation))
    assert measure(result.restored, 40.3, 39.6, 12)[0] == pytest.approx(counts(magnitude), rel=tolerance)
    assert measure(result.latent, 40.3, 39.6, 12)[0] == pytest.approx(counts(magnitude), rel=tolerance + 0.03)
    assert quality.darkest_ring(result.restored, scene.stars) > -0.5 * rivals.coadd_noise(data)
    assert not result.rejected[37:44, 37:44].any()


def test_errors_of_position_scale_and_sky_are_fitted(field):
    data = field[0]
    images = np.array(
        [
            np.where(good, image, scipy.ndimage.median_filter(image, 3))
            for image, good in zip(data.images[:12], data.good, strict=False)
        ]
    )
    images[1] = scipy.ndimage.shift(images[1], (-0.3, 0.5), order=5, mode="nearest")
    images[2] *= 1.08
    images[3] += 0.2
    frames = restore(images, data.variances[:12], data.psfs[:12]).frames
    for name, index, expected, error in (
        ("dx", 1, 0.5, 0.04),
        ("dy", 1, -0.3, 0.04),
        ("flux_scale", 2, 0.08, 0.015),
        ("sky", 3, 0.2, 0.02),
    ):
        np.testing.assert_allclose(
            frames[name] - np.median(frames[name]), expected * (np.arange(12) == index), atol=error
        )
    assert np.median(frames["chi2"]) == pytest.approx(1, abs=0.05)


def test_other_shapes_and_depths_are_not_traced_again(data):
    counts = []
    for frames, rows, factor in ((6, 64, 1), (3, 41, 1), (5, 50, 2)):
        restore(
            data.images[:frames, :rows],
            data.variances[:frames, :rows],
            data.psfs[:frames],
            factor=factor,
            max_iter=4,
            tol=0,
        )
        counts.append(len(TRACES))
    assert counts == [counts[0]] * 3


@pytest.fixture(scope="module")
def decam(data_dir):
    if not have_images():
        pytest.skip("reading plain frames needs lsst.images 30.0.10 or later")
    return real_quality.registered_decam("z")


@pytest.mark.parametrize(
    "options", [{"threshold": 0, "loss": "l2"}, {"threshold": 0, "sigma": 0}, {"factor": 2}, {"kappa": 100}]
)
def test_real_psfs_with_negative_pixels_do_not_make_it_diverge(decam, options):
    assert decam.psfs.min() < 0
    result = restore(*decam, max_iter=6, tol=0, **options)
    # A step that would raise the objective is never taken, so a broken solver would only stand still.
    start = restore(*decam, max_iter=0, **options)
    assert result.objective[-1] < start.objective[0]
    assert result.restored.sum() == pytest.approx(result.coadd.sum(), rel=0.05)
    assert np.median(result.frames["chi2"]) < 1.1


def test_the_model_predicts_a_left_out_exposure(decam):
    chi2 = real_quality.left_out(decam, 1)
    assert chi2["model"] < chi2["coadd"]


@pytest.mark.parametrize("number", [14, 54])
def test_restored_hsc_is_closer_to_hubble(data_dir, number):
    residual = real_quality.against_hubble(number)
    assert residual["restored"] < 0.8 * residual["input"]
