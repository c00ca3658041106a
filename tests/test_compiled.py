"""Our own loops against SciPy's, and against direct sums."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import scipy.signal
import scipy.stats

from lsst.imagemm.core.model.observations import Observations
from lsst.imagemm.core.model.psf import Psf
from lsst.imagemm.core.operators import filters, kernels, least_squares, medians, windows
from lsst.imagemm.core.start import coadds, profiles
from lsst.imagemm.estimation.sky import block_means

from .helpers import gaussian_stamp

pytestmark = pytest.mark.bounds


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
    for shape in ((13, 40), (3, 5), (4, 9, 17)):
        image = np.random.default_rng(1).random(shape)
        expected = scipy.ndimage.gaussian_filter(image, sigma, mode=theirs, axes=(-2, -1))
        np.testing.assert_allclose(filters.smoothed(image, sigma, ours), expected, rtol=1e-5)


@pytest.mark.parametrize("rows", [1, 5, 6, 14])
def test_products_of_small_matrices(rows):
    rng = np.random.default_rng(rows)
    first = rng.normal(size=(rows, 48))
    second = rng.normal(size=(7, 48))
    np.testing.assert_allclose(least_squares.products(first, second), first @ second.T, atol=1e-12)
    np.testing.assert_allclose(least_squares.products(first, first), first @ first.T, atol=1e-12)


@pytest.mark.parametrize("count", [1, 2, 9, 40])
def test_medians_and_quantiles_are_numpys(count):
    values, weights = np.random.default_rng(count).random((2, count, 3, 5))
    assert medians.median_of(values) == np.median(values)
    np.testing.assert_allclose(medians.percentiles(values, (0, 16, 100)), np.percentile(values, (0, 16, 100)))
    expected = np.ma.median(np.ma.array(values, mask=weights < 0.5), axis=0).filled(7)
    np.testing.assert_allclose(medians.median_where(values, weights >= 0.5, 0, 7), expected)
    expected = np.percentile(values, (25, 50), axis=0, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(medians.weighted_quantiles(values, weights, (0.25, 0.5)), expected)


@pytest.mark.parametrize("step", [1, 3, 4])
def test_means_of_blocks_leave_out_bad_pixels(step):
    image, bad = np.random.default_rng(1).random((25, 38)), np.random.default_rng(2).random((25, 38)) < 0.2
    image[bad] = np.nan
    blocks = np.ma.masked_invalid(image[: 25 // step * step, : 38 // step * step]).reshape(
        25 // step, step, -1, step
    )
    expected = np.where(blocks.count((1, 3)) > 0.7 * step**2, blocks.mean((1, 3)).filled(np.nan), np.nan)
    np.testing.assert_allclose(block_means(image, bad, step), expected)


@pytest.mark.parametrize("reach", [0, 3, 8, 19])
def test_windows_are_cut_and_pasted_on_and_over_every_edge(reach):
    rng, side = np.random.default_rng(reach), 2 * reach + 1
    image, places = rng.random((50, 70), np.float32), rng.integers(-25, (95, 75), (300, 2))
    some, stamps = (
        windows.Windows(places + 0.3, reach, image.shape),
        rng.random((300, side, side), np.float32),
    )
    padded, pasted = np.pad(image, 50), np.zeros((150, 170))
    for (x, y), stamp, cut in zip(places + 50 - reach, stamps, some.cut(image), strict=True):
        np.testing.assert_array_equal(cut, padded[y : y + side, x : x + side])
        pasted[y : y + side, x : x + side] += stamp
    np.testing.assert_allclose(some.paste(stamps), pasted[50:-50, 50:-50], rtol=1e-5)


@pytest.mark.parametrize("reach", [2, 8, 17])
def test_stamps_are_mixed_and_moved_to_a_fraction_of_a_pixel(reach):
    fractions, amounts = np.array([[0, 0], [0.49, -0.3], [-0.2, 1e-12]]), np.array([[1, 0], [2, 1], [0, 3]])
    some, side = windows.Windows(fractions + 20, reach, (40, 40)), 2 * reach + 1
    stamps = np.array([gaussian_stamp(sigma, (31, 31)) for sigma in (2, 2.5)])
    moved = np.array(
        [[gaussian((side, side), *place, v, v) for v in (4, 6.25)] for place in fractions + reach]
    )
    np.testing.assert_allclose(some.place(stamps[0]), moved[:, 0], atol=1e-4)
    np.testing.assert_allclose(some.place(stamps[[0, 1, 0]]), moved[range(3), [0, 1, 0]], atol=1e-4)
    np.testing.assert_allclose(
        some.mix([stamps], amounts), np.einsum("ps,psyx->pyx", amounts, moved), atol=3e-4
    )


def test_a_hole_is_filled_from_its_rim_and_nothing_else_changes():
    image, covered = np.add.outer(np.arange(60.0), np.zeros(70)), np.ones((60, 70), bool)
    covered[30:33, 40:43] = covered[:2, 68:] = False
    filled = coadds.fill_holes(np.where(covered, image, 0), covered)
    np.testing.assert_array_equal(filled[covered], image[covered])
    np.testing.assert_allclose(filled[30:33, 40:43], image[30:33, 40:43], atol=0.5)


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
    spectrum, image = profiles.Spectrum.of(gaussian_stamp(2, (29, 29)), 29, 1), np.zeros((30, 40))
    stamp = profiles.unit_stamp(spectrum, np.array([1.0, 30.3, 2.6, 1.0, 0.0, 0.5]))
    windows.add_stamps(image, stamp[None], np.array([[33, 6]]) - len(stamp) // 2, 7.0)
    np.testing.assert_allclose(image, 7 * gaussian(image.shape, 33.3, 5.6, 5, 4.5), atol=1e-4)


@pytest.mark.parametrize("moments", [(0, 0, 0), (5.5, -2, 3)])
def test_a_sources_derivatives_are_those_of_its_image(moments):
    disk = np.hypot(*np.ogrid[-8:9, -8:9]) < 8.5
    profile, source = (
        profiles.Profile.of(gaussian_stamp(2, (31, 31)), disk),
        np.array([1, 0.4, -1.3, *moments]),
    )

    def exact(flux, x, y, xx, xy, yy):
        pixels = np.argwhere(disk)[:, ::-1] - 8
        return flux * scipy.stats.multivariate_normal((x, y), [[4 + xx, xy], [xy, 4 + yy]]).pdf(pixels)

    expected = [(exact(*source + step) - exact(*source - step)) / 2e-4 for step in 1e-4 * np.eye(6)]
    rows = profiles.derivatives(profile, source[None], np.ones(profile.picks.shape[1]))
    np.testing.assert_allclose(rows, expected, atol=2e-5)


def test_shifted_stamps():
    moved = kernels.shifted(np.array([gaussian_stamp(2, (25, 25))] * 2), np.array([[0.3, -1.4], [0, 0]]))
    np.testing.assert_allclose(
        moved, [gaussian((29, 29), *place, 4, 4) for place in ((14.3, 12.6), (14, 14))], atol=1e-6
    )
