"""Sky, noise, PSF and flaws, estimated from pixels whose truth is known."""

import csv

import numpy as np
import pytest
import scipy.ndimage
from astropy.io import fits

from benchmarks.point_scenes import Field, disk, lattice, star
from lsst.imagemm import InputError, restore
from lsst.imagemm.core.operators.kernels import psf_width
from lsst.imagemm.estimation import flaws
from lsst.imagemm.estimation.noise import as_variance, estimate_noise
from lsst.imagemm.estimation.psf import measure_psf
from lsst.imagemm.estimation.sky import estimate_sky

from .helpers import moffat

pytestmark = pytest.mark.bounds

SIDE, NOISE = 320, 10.0
Y, X = np.indices((SIDE, SIDE))


def crowd(rng, count):
    x, y = rng.uniform(0, SIDE, (2, count))
    flux = np.minimum(500 / rng.random(count), 3e5)
    return sum(f * moffat((SIDE, SIDE), a, b, 4.0) for a, b, f in zip(x, y, flux, strict=True))


def noisy(light, rng):
    return (light + rng.normal(0, NOISE, light.shape)).astype(np.float32)


@pytest.mark.parametrize(
    ("scene", "tolerance"),
    [
        (lambda rng: crowd(rng, 20), 0.05),
        (lambda rng: crowd(rng, 700), 0.5),
        (lambda rng: 3000 * np.exp(-np.hypot(X - 140, Y - 170) / 16), 0.3),
    ],
    ids=["sparse", "crowded", "galaxy"],
)
def test_a_sloping_sky_and_its_noise(scene, tolerance):
    rng, sky = np.random.default_rng(1), 1000 + 0.1 * X - 0.05 * Y
    image, bad = noisy(sky + scene(rng), rng), np.zeros((SIDE, SIDE), bool)
    assert estimate_noise(image, bad) == pytest.approx(NOISE, rel=0.05)
    error = estimate_sky(image, bad, NOISE) - sky
    assert abs(error.mean()) < tolerance * NOISE and np.abs(error).max() < (2 * tolerance + 0.1) * NOISE


def test_pixels_in_coarse_steps():
    image = 16 * np.rint(noisy(np.full((SIDE, SIDE), 1130.0), np.random.default_rng(1)) / 16)
    bad = np.zeros(image.shape, bool)
    noise = estimate_noise(image, bad)
    assert noise == pytest.approx(np.sqrt(NOISE**2 + 16**2 / 12), rel=0.04)
    np.testing.assert_allclose(estimate_sky(image, bad, noise), 1130, atol=1)
    assert flaws.saturation_level(image, True) == np.inf


def test_a_frame_that_is_mostly_blank():
    image = np.where((X < 70) & (Y > X), noisy(np.full((SIDE, SIDE), 500.0), np.random.default_rng(1)), 0)
    bad = flaws.blank(image)
    np.testing.assert_array_equal(bad, image == 0)
    assert estimate_noise(image, bad) == pytest.approx(NOISE, rel=0.05)
    np.testing.assert_allclose(estimate_sky(image, bad, NOISE)[~bad], 500, atol=1.5)


def test_zeros_among_small_counts_are_data():
    assert not flaws.blank(np.random.default_rng(1).poisson(1.0, (200, 200)).astype(np.float32)).any()


@pytest.mark.parametrize("order", [1, 3])
def test_resampled_noise_is_given_as_the_white_noise_that_sums_alike(order):
    image = scipy.ndimage.shift(noisy(np.zeros((SIDE, SIDE)), np.random.default_rng(1)), 0.4, order=order)
    assert estimate_noise(image, image == 0) == pytest.approx(NOISE, rel=0.2)


@pytest.mark.parametrize(
    ("role", "value", "remark"),
    [
        ("variance", NOISE**2, ""),
        ("weight", NOISE**-2, ""),
        ("error", NOISE, ""),
        ("variance", NOISE, "only as a standard deviation"),
        ("weight", NOISE**2, "only as a variance"),
        ("weight", 3e5, "scaled by"),
        ("variance", 4e4, "scaled by"),
    ],
)
def test_a_stated_noise_is_checked_against_the_pixels(role, value, remark):
    rng = np.random.default_rng(1)
    image = noisy(crowd(rng, 30), rng)
    variance, said = as_variance(np.full(image.shape, value), role, image, np.zeros(image.shape, bool))
    np.testing.assert_allclose(variance, NOISE**2, rtol=0.1)
    assert remark in said and bool(said) == bool(remark)


def test_restore_lowers_a_variance_that_is_far_too_large(data):
    data.variances[1] *= 400
    np.testing.assert_allclose(restore(*data).frames["variance_scale"], [1, 1 / 400, 1, 1, 1, 1], rtol=0.15)


def test_a_clipped_frame_shows_its_saturation():
    rng = np.random.default_rng(1)
    assert 3800 < flaws.saturation_level(noisy(100 + crowd(rng, 300), rng).clip(max=4095), False) <= 4095


def psf_of(image, noise):
    stamp, count = measure_psf(image, np.full(image.shape, noise**2), np.zeros(image.shape, bool))
    return stamp / stamp.sum(), count


def test_the_psf_of_a_crowded_field():
    rng = np.random.default_rng(2)
    stamp, count = psf_of(noisy(crowd(rng, 700), rng), NOISE)
    true = moffat(stamp.shape, len(stamp) // 2, len(stamp) // 2, 4.0)
    np.testing.assert_allclose(stamp, true / true.sum(), atol=0.03 * true.max())
    assert count > 10


def test_galaxies_and_cosmic_rays_are_not_psf_stars():
    rng = np.random.default_rng(3)
    places = lattice(200, 40, rng)
    sources = [star(*p, 19.5) for p in places[:4]] + [disk(*p, 18.5, 0.5) for p in places[4:]]
    data = Field(sources, 200).observe(1, rng)
    data.images[0, 3::40, 5::20] += 200
    stamp, count = psf_of(data.images[0], 0.45)
    assert count == 4 and psf_width(stamp) == pytest.approx(psf_width(data.psfs[0]), rel=0.04)


def test_without_a_source_there_is_no_psf():
    with pytest.raises(InputError, match="name a psf file"):
        psf_of(noisy(np.zeros((99, 99)), np.random.default_rng(1)), NOISE)


def test_a_real_crowded_frame_agrees_with_a_fit_of_its_stars(data_dir):
    with (data_dir / "saao_bulge/withpsf20.csv").open() as file:
        rows = list(csv.DictReader(file))[::4]
    for row in rows:
        image = fits.getdata(data_dir / "saao_bulge" / row["image"]).astype(np.float32)
        bad, sky = image >= flaws.saturation_level(image, True), float(row["fitted_sky"])
        noise = estimate_noise(image, bad)
        assert noise == pytest.approx(np.sqrt(sky / 1.9 + 7), rel=0.35)
        estimate = estimate_sky(image, bad, noise)
        assert np.median(estimate) == pytest.approx(sky, rel=0.08)
        stamp, _ = measure_psf(image - estimate, noise**2 + (image - estimate).clip(0) / 1.9, bad)
        fitted = fits.getdata(data_dir / "saao_bulge" / row["psf"])
        assert psf_width(stamp / stamp.sum()) == pytest.approx(psf_width(fitted / fitted.sum()), rel=0.12)
