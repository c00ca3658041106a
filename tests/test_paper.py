"""``method="paper"`` against a transcription of the paper by direct convolution in float64."""

import dataclasses

import numpy as np
import pytest
from scipy.signal import convolve2d, correlate2d

from lsst.imagemm import restore
from lsst.imagemm.array_frames import observations
from lsst.imagemm.core.fit.solution import solve
from lsst.imagemm.core.model.schedule import Schedule
from lsst.imagemm.core.operators.refinement import refine
from lsst.imagemm.options import SolverOptions


def transcription(images, variances, kernels, good, start, factor, huber, kappa, iterations, epsilon):
    reach, block = kernels.shape[-1] // 2, np.ones((factor, factor))

    def forward(latent):
        fine = np.array([convolve2d(latent, kernel, "valid") for kernel in kernels])
        return fine.reshape(len(fine), images.shape[1], factor, -1, factor).sum(axis=(2, 4))

    def backward(frames):
        return sum(
            correlate2d(np.kron(frame, block), kernel, "full")
            for frame, kernel in zip(frames, kernels, strict=True)
        )

    latent, effective, previous = np.pad(start, reach, "edge"), backward(good * 1.0) / len(images) > 0.1, None
    for count in range(1, iterations + 1):  # noqa: B007
        model, weights = forward(latent), good / variances
        if huber:
            weights = weights * np.minimum(1, 2 * np.sqrt(variances) / np.abs(images - model))
        update = np.clip(backward(weights * images) / backward(weights * model), 1 / kappa, kappa)
        latent = latent * update
        if previous is not None and abs((update / previous)[effective].mean() - 1) < epsilon:
            break
        previous = update
    z = np.abs(images - forward(latent))[good] / np.sqrt(variances[good])
    return latent[reach:-reach, reach:-reach], count, np.where((z > 2) & huber, 2 * z - 2, z**2 / 2).mean()


@pytest.fixture
def problem():
    rng = np.random.default_rng(3)
    psfs = rng.random((4, 5, 5)) ** 2 + 0.05
    psfs /= psfs.sum(axis=(1, 2), keepdims=True)
    sky = 3 + 200 * rng.random((24, 31)) ** 20
    variances = rng.uniform(0.5, 2, (4, 20, 27))
    images = np.array([convolve2d(sky, psf, "valid") for psf in psfs]) + rng.normal(0, np.sqrt(variances))
    images[1, 7] += 40
    return images, variances, psfs, rng.random(images.shape) > 0.03


@pytest.mark.parametrize("loss", ["l2", "huber"])
@pytest.mark.parametrize(("kappa", "tol"), [(2, 0), (1.1, 0), (2, 1e-4)])
def test_equals_the_transcription(problem, loss, kappa, tol):
    images, variances, psfs, good = problem
    median = np.ma.median(np.ma.array(images, mask=~good), axis=0).data
    assert median.min() > 0.1
    expected, count, objective = transcription(*problem, median, 1, loss == "huber", kappa, 40, tol)
    result = restore(
        images, variances, psfs, good, method="paper", sigma=0, loss=loss, kappa=kappa, max_iter=40, tol=tol
    )
    np.testing.assert_allclose(result.latent, expected, rtol=1e-3, atol=1e-3)
    assert (result.iterations, result.converged) == (count, tol > 0)
    assert result.objective[-1] == pytest.approx(objective, rel=1e-4)


def test_l2_history_is_the_objective_of_each_iterate(problem):
    images, variances, psfs, good = problem
    star = np.zeros((24, 31))
    star[11, 14] = 1e5
    images = images + [convolve2d(star, psf, "valid") for psf in psfs]
    start = np.full(images.shape[1:], 5.0)
    expected = [transcription(images, *problem[1:], start, 1, False, 2, n, 0)[2] for n in (1, 5, 15, 60)]
    result = restore(
        images, variances, psfs, good, method="paper", sigma=0, loss="l2", start=5, max_iter=60, tol=0
    )
    np.testing.assert_allclose(result.objective[[1, 5, 15, 60]], expected, rtol=1e-3)


@pytest.mark.parametrize("factor", [2, 3])
@pytest.mark.parametrize("loss", ["l2", "huber"])
def test_super_resolution_equals_the_transcription(problem, factor, loss):
    images, variances, _, good = problem
    y, x = np.mgrid[-3:4, -3:4]
    psfs = np.array([np.exp(-((x - shift) ** 2 + 0.7 * y**2) / 9) for shift in (0, 0.3, -0.5, 0.2)])
    kernels = refine(psfs / psfs.sum(axis=(1, 2), keepdims=True), factor, 0.8).astype(float)
    assert kernels.min() >= 0
    start = np.full((20 * factor, 27 * factor), 2.0)
    expected = transcription(images, variances, kernels, good, start, factor, loss == "huber", 2, 10, 0)[0]
    result = restore(
        images,
        variances,
        psfs,
        good,
        method="paper",
        factor=factor,
        sigma=0.8,
        loss=loss,
        start=2.0,
        max_iter=10,
        tol=0,
    )
    np.testing.assert_allclose(result.latent, expected, rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize("method", ["paper", "accelerated"])
@pytest.mark.parametrize("loss", ["l2", "huber", "tukey"])
@pytest.mark.parametrize("start", ["median", "mean", "constant", 5.0])
def test_objective_never_rises(problem, method, loss, start):
    result = restore(*problem, method=method, sigma=0, loss=loss, start=start, max_iter=12, tol=0)
    assert len(result.objective) == result.iterations + 1 == 13
    assert (np.diff(result.objective) <= 1e-6 * result.objective[1:]).all()
    assert result.objective[-1] < result.objective[0]


@pytest.mark.parametrize("method", ["paper", "accelerated"])
def test_frame_order_does_not_matter(data, method):
    backward = restore(*(planes[::-1] for planes in data), method=method)
    # Rounding moves the paper's stopping rule by an iteration or two, so compare at the same one.
    assert backward.iterations == pytest.approx(restore(*data, method=method).iterations, rel=0.1)
    forward, backward = (
        restore(*data, method=method, max_iter=backward.iterations, tol=0).latent,
        backward.latent,
    )
    np.testing.assert_allclose(forward, backward, rtol=1e-3, atol=1e-4 * forward.max())


def test_one_thread_and_small_chunks_give_the_same_l2_fit(data):
    options = SolverOptions(method="paper", loss="l2", max_iter=5)
    shared = observations(*data, options=options)[0]
    alone = dataclasses.replace(shared, schedule=Schedule(threads=1, chunk_pixels=20_000))
    first, second = (solve(stack, options) for stack in (shared, alone))
    np.testing.assert_allclose(first.latent, second.latent, atol=1e-4 * first.latent.max())
    np.testing.assert_allclose(first.objective, second.objective, rtol=1e-3)
