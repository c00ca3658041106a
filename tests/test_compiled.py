"""Our own loops against SciPy's, and against direct sums."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.signal

from lsst.imagemm.core.model import scoring
from lsst.imagemm.core.model.observations import Observations
from lsst.imagemm.core.model.psf import Psf
from lsst.imagemm.core.operators import filters, kernels, least_squares, windows
from lsst.imagemm.core.operators.losses import LOSSES
from lsst.imagemm.core.start import coadds, profiles

from .helpers import gaussian_stamp


@pytest.mark.parametrize("reach", [0, 1, 2, 5, 24])
def test_filters(reach):
    image, side = np.random.default_rng(reach).normal(size=(17, 30)), 2 * reach + 1
    np.testing.assert_array_equal(
        filters.largest_nearby(image, reach), scipy.ndimage.maximum_filter(image, side)
    )
    np.testing.assert_array_equal(
        filters.smallest_nearby(image > -2, reach, "constant"),
        scipy.ndimage.minimum_filter(image > -2, side, mode="constant"),
    )
    kernel = np.random.default_rng(1).random((side, 3))
    np.testing.assert_allclose(
        filters.convolved(image, kernel), scipy.signal.convolve2d(image, kernel, "same"), atol=1e-9
    )


@pytest.mark.parametrize("sigma", [0, 0.3, 1.7, 9])
@pytest.mark.parametrize(("ours", "theirs"), [("symmetric", "reflect"), ("wrap", "wrap"), ("constant",) * 2])
def test_smoothing_is_scipys(sigma, ours, theirs):
    image = np.random.default_rng(1).random((13, 40))
    expected = scipy.ndimage.gaussian_filter(image, sigma, mode=theirs)
    np.testing.assert_allclose(filters.smoothed(image, sigma, ours), expected, rtol=1e-5)


@pytest.mark.parametrize("frames", [1, 2])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_pairs_score_has_the_losses_of_the_papers_method(loss, frames):
    rng = np.random.default_rng(frames)
    models, images = rng.normal(0, 4, (2, 2, 9, 21)).astype(np.float32)
    weights, allowance = rng.random((2, 2, 9, 21), np.float32) * (rng.random((9, 21)) > 0.1)
    sharpness, weighted, sums = (
        np.float32([0.5, 2]),
        np.full_like(images[:frames], np.nan),
        np.zeros_like(allowance),
    )
    given = (part[:frames] for part in (models, images, weights, sharpness))
    value = scoring.score_pair(*given, allowance, 4.0, scoring.LOSS_CODES[loss], weighted, sums)

    residual, weight = images - models, weights * allowance[0] * (np.arange(2) < frames)[:, None, None]
    twice_rho, robust = LOSSES[loss](weight * residual**2, 4 * (1 + weight * allowance[1]))
    weight = weight * (1 if robust is None else np.asarray(robust))
    assert value == pytest.approx(np.sum(twice_rho) / 2, rel=1e-5)
    np.testing.assert_allclose(sums, np.tensordot([[1, 1], sharpness], weight, 1), atol=1e-5)
    np.testing.assert_allclose(weighted, (weight * residual)[:frames], atol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    design, data = scipy.ndimage.gaussian_filter1d(rng.normal(size=(60, 25)), 0.7), rng.normal(size=60)
    amounts, table = least_squares.non_negative(gram := design.T @ design, design.T @ data)
    np.testing.assert_allclose(amounts, scipy.optimize.nnls(design, data)[0], atol=1e-6)
    used = np.ix_(amounts > 0, amounts > 0)
    np.testing.assert_allclose(table[:, :-1][used], np.linalg.inv(gram[used]), atol=1e-8)


@pytest.mark.parametrize("frames", [1, 2, 3, 7, 16, 33, 100])
def test_the_median_of_the_usable_pixels(frames):
    rng = np.random.default_rng(frames)
    images = rng.normal(size=(frames, 9, 41)).astype(np.float32)
    weights = (rng.random(images.shape) > 0.3).astype(np.float32)
    data = Observations(images, weights, Psf(np.ones((frames, 1, 1))), np.ones(frames))
    expected = np.ma.median(np.ma.array(images, mask=weights == 0), axis=0).filled(0)
    np.testing.assert_array_equal(coadds.median(data), expected)


def gaussian(shape, x, y, xx, yy):
    rows, columns = np.indices(shape)
    return np.exp(-0.5 * ((columns - x) ** 2 / xx + (rows - y) ** 2 / yy)) / (2 * np.pi * np.sqrt(xx * yy))


def test_a_source_is_the_psf_moved_and_widened():
    profile, image = (
        profiles.Profile.of(gaussian_stamp(2, (25, 25)), np.ones((15, 15), bool)),
        np.zeros((30, 40)),
    )
    stamp = profiles.stamp_of(profile, np.array([7.0, 30.3, 2.6, 1.0, 0.0, 0.5]))
    windows.add_stamp(image, stamp, 33 - len(stamp) // 2, 6 - len(stamp) // 2, 1.0)
    np.testing.assert_allclose(image, 7 * gaussian(image.shape, 33.3, 5.6, 5, 4.5), atol=1e-4)


def test_shifted_stamps():
    moved = kernels.shifted(np.array([gaussian_stamp(2, (25, 25))] * 2), np.array([[0.3, -1.4], [0, 0]]))
    np.testing.assert_allclose(
        moved, [gaussian((29, 29), *place, 4, 4) for place in ((14.3, 12.6), (14, 14))], atol=1e-6
    )
