"""Arrays that are broken, or merely unusual."""

import numpy as np
import pytest
import scipy.signal

from lsst.imagemm import DivergenceError, InputError, restore
from lsst.imagemm.core.model.weights import inverse_variance
from lsst.imagemm.simulation.observing import observe
from lsst.imagemm.simulation.scene import Scene, counts

from .helpers import gaussian_stamp, measure

pytestmark = pytest.mark.bounds

both = pytest.mark.parametrize("method", ["accelerated", "paper"])


def assert_same(first, second, tolerance=1e-3):
    np.testing.assert_allclose(first, second, atol=tolerance * second.max())


def assert_star(result, tolerance=0.04):
    flux, x, y = measure(result.latent, 16.3, 15.8, 8)
    assert flux == pytest.approx(counts(19), rel=tolerance)
    assert (x, y) == pytest.approx((16.3, 15.8), abs=0.06)


@both
def test_bad_values_are_as_if_masked(data, method):
    masked = data.good.copy()
    masked[0, 15, 10:17] = False
    expected = restore(*data[:3], masked, method=method)
    data.images[0, 15, 10:13] = np.nan, np.inf, -np.inf
    data.variances[0, 15, 13:17] = np.nan, np.inf, 0, -1
    np.testing.assert_array_equal(restore(*data, method=method).latent, expected.latent)


@pytest.mark.parametrize("value", [1e6, 1e15, -1e15, 3e38])
def test_a_wild_unmasked_pixel_is_dropped(data, value):
    data.images[1, 50, 10] = value
    result = restore(*data)
    assert_star(result)
    assert np.abs(result.restored[40:60, :20]).max() < 1.5


@pytest.mark.parametrize("sigma", [1e-15, 1.0, 1e15])
def test_a_pixel_is_unusable_by_its_chi2_whatever_its_unit(sigma):
    # Single precision ends at 3.4e38, which is the square of 1.8e19.
    image = sigma * np.tile([1, 1e19, -1e19, 1e20], (2, 9))
    weight = inverse_variance(image, np.full(image.shape, sigma**2), None)[1]
    np.testing.assert_allclose(weight * sigma**2, np.tile([1, 1, 1, 0], (2, 9)), rtol=1e-6)


@both
def test_a_fully_masked_frame_of_huge_values_changes_nothing(data, method):
    expected = restore(*(planes[1:] for planes in data), method=method)
    data.images[0], data.good[0], data.psfs[0] = 3e38, False, np.nan
    result = restore(*data, method=method)
    assert_same(result.latent, expected.latent)
    assert np.isnan(result.frames["chi2"][0])


@both
def test_a_hole_in_all_frames_has_no_data_and_harms_no_neighbour(data, method):
    data.good[:, 8:24, 24:36] = False
    result = restore(*data, method=method)
    assert (
        np.isinf(result.variance[8:24, 24:36]).all() and np.isfinite(result.variance).sum() == 64**2 - 16 * 12
    )
    assert_star(result)
    assert result.latent[6:26, 35:38].max() < 2


@both
@pytest.mark.parametrize("level", [0.0, -3.0])
def test_an_empty_sky_stays_empty(method, level):
    result = restore(np.full((3, 30, 40), level), 1.0, [gaussian_stamp(2)] * 3, method=method)
    assert 0 <= result.latent.min() <= result.latent.max() < 0.02
    np.testing.assert_allclose(result.restored, level, atol=0.02)


@both
def test_one_visit_is_enough(data, method):
    assert_star(restore(*(planes[:1] for planes in data), method=method))


@both
@pytest.mark.parametrize("unit", [1e-30, 1e-12, 1e9])
def test_units_do_not_matter(data, method, unit):
    result = restore(
        data.images.astype(float) * unit, data.variances.astype(float) * unit**2, *data[2:], method=method
    )
    # Rounding moves the paper's stopping rule by an iteration or two, so compare at the same one.
    assert result.iterations == pytest.approx(restore(*data, method=method).iterations, rel=0.1)
    expected = restore(*data, method=method, max_iter=result.iterations, tol=0)
    assert_same(result.restored / unit, expected.restored)
    np.testing.assert_allclose(result.variance / unit**2, expected.variance, rtol=1e-3)


@pytest.mark.parametrize(
    "change",
    [
        lambda planes: planes.astype(">f4"),
        lambda planes: planes.astype(">f8"),
        np.asfortranarray,
        lambda planes: planes.repeat(2, axis=2)[:, :, ::2],
        lambda planes: planes.tolist(),
    ],
)
def test_layout_does_not_matter_and_inputs_are_untouched(data, small_exposures, change):
    assert_same(restore(*map(change, data)).latent, restore(*data).latent)
    assert all(np.array_equal(*pair) for pair in zip(data, small_exposures, strict=True))


def test_integer_images_and_unnormalised_psfs(data):
    images = (data.images * 10).round()
    expected = restore(images, data.variances * 100, data.psfs, data.good)
    result = restore(
        images.astype(np.int16),
        data.variances * 100,
        data.psfs * np.logspace(-9, 9, 6)[:, None, None],
        data.good,
    )
    assert_same(result.latent, expected.latent)


@both
@pytest.mark.parametrize("start", [0.0, -1.0, np.pad(np.zeros((30, 30)), (0, 34), constant_values=1.0)])
def test_a_start_at_or_below_zero_leaves_no_black_square(data, method, start):
    assert_star(restore(*data, method=method, start=start, tol=0, max_iter=100 if method == "paper" else 10))


@both
@pytest.mark.parametrize("kappa", [1.05, 2, 1e3])
def test_a_flat_sky_has_no_lines_or_corners(method, kappa):
    psfs = [gaussian_stamp(sigma, (25, 25)) for sigma in (1.3, 2.0)]
    # The default method spends one iteration on the search for points before it takes the start.
    limit = 30 + (method != "paper")
    latent = restore(
        np.full((2, 40, 50), 100.0), 1.0, psfs, method=method, kappa=kappa, start=80.0, tol=0, max_iter=limit
    ).latent
    np.testing.assert_allclose(latent, 100, rtol=0.02)


@both
def test_a_bright_star_just_outside_neither_leaks_in_nor_wraps_round(method):
    data = observe(Scene.of_stars(np.array([-5.0]), np.array([30.0]), 17), 64, 12, np.random.default_rng(1))
    latent = restore(*data, method=method).latent
    assert latent[:, :20].sum() < 0.2 * np.median(data.images, axis=0)[:, :20].sum() + 30
    assert latent[:, -20:].max() < 3


@pytest.mark.parametrize("shapes", [[(16, 16)] * 3, [(15, 21), (22, 17), (31, 31)], [(75, 75)] * 3])
def test_psfs_of_any_shape(shapes):
    sigmas, sky = (1.6, 1.9, 2.2), np.zeros((33, 41))
    sky[15, 22] = 1e4
    images = [scipy.signal.fftconvolve(sky, gaussian_stamp(sigma, (25, 25)), "same") for sigma in sigmas]
    latent = restore(images, 1.0, [gaussian_stamp(*pair) for pair in zip(sigmas, shapes, strict=True)]).latent
    flux, x, y = measure(latent, 22, 15, 6)
    assert (flux / 1e4, x, y) == pytest.approx((1, 22, 15), abs=0.01)


@both
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (3, 2)])
def test_tiny_images(method, shape):
    result = restore(np.full((2, *shape), 50.0), 1.0, [gaussian_stamp(1.5)] * 2, method=method)
    np.testing.assert_allclose(result.restored, 50, rtol=0.2)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("max_iter", [0, 3])
@pytest.mark.parametrize("loss", ["l2", "huber"])
def test_the_paper_reports_a_start_that_overflows(data, loss, max_iter):
    with pytest.raises(DivergenceError):
        restore(*data, method="paper", loss=loss, start=1e25, max_iter=max_iter)


def test_a_variance_100_times_too_small_is_put_right(data):
    data.variances[2] /= 100
    result = restore(*data)
    np.testing.assert_allclose(result.frames["variance_scale"], [1, 1, 100, 1, 1, 1], rtol=0.15)
    assert_star(result)
    assert result.latent[40:, 45:].max() < 0.2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"factor": 5}, "factor"),
        ({"factor": 1.5}, "factor"),
        ({"kappa": 1}, "kappa"),
        ({"delta": 0}, "delta"),
        ({"sigma": np.nan}, "sigma"),
        ({"loss": "l1"}, "loss"),
        ({"max_iter": -1}, "max_iter"),
        ({"start": "mode"}, "start"),
        ({"start": np.ones((3, 3))}, "start has shape"),
        ({"images": np.ones((8, 8))}, "frames, rows, columns"),
        ({"images": [np.ones((8, 8)), np.ones((9, 8))]}, "one shape"),
        ({"images": np.broadcast_to(1.0, (6, 40000, 40000))}, "limit"),
        ({"images": np.broadcast_to(1.0, (30000, 64, 64))}, "limit"),
        ({"variances": np.ones((5, 64, 64))}, "variances has shape"),
        ({"good": False}, "No pixel is usable"),
        ({"psfs": np.ones((5, 3, 3))}, "one for each image"),
        ({"psfs": np.zeros((6, 3, 3))}, "Frame 0: .* positive sum"),
        ({"psfs": np.full((6, 3, 3), np.nan)}, "not finite"),
        ({"psfs": np.broadcast_to(1.0, (6, 301, 301))}, "limit"),
    ],
)
def test_refusals_name_their_cause(data, change, message):
    with pytest.raises(InputError, match=message):
        restore(**data._asdict() | change)
