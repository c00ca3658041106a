"""Noise as real frames have it: correlated, misstated, uneven, or with the marks of a detector."""

import numpy as np
import pytest
import scipy.ndimage
from astropy.io import fits

from lsst.imagemm import restore
from lsst.imagemm.core.start.readout import remove_readout_pattern

from .helpers import imagemm, moffat, needs_images

SIDE, NOISE = 192, 20.0
SEEING = 3.4, 4.4, 3.9, 4.8, 3.6
STARS = [(30.2, 28.7, 4e4), (160.5, 33.1, 8e4), (29.8, 161.4, 2e4), (158.3, 163.9, 6e4)]
GALAXY = 3e4 * moffat((SIDE, SIDE), 96.3, 150.2, 9)
PSFS = [moffat((31, 31), 15, 15, fwhm) for fwhm in SEEING]
SKY = np.array([sum(f * moffat((SIDE, SIDE), x, y, fwhm) for x, y, f in STARS) + GALAXY for fwhm in SEEING])
EMPTY = np.s_[48:128]


def white(seed=1):
    return np.random.default_rng(seed).normal(0, NOISE, SKY.shape)


def pulls(result):
    """Return blank squares' fluxes over their errors, indexed by their rows and columns."""
    flux, variance = (
        plane[EMPTY].reshape(5, 16, -1, 16).sum(axis=(1, 3)) for plane in (result.restored, result.variance)
    )
    return flux / np.sqrt(variance)


def assert_sky_is_empty(result):
    assert 0.7 < np.sqrt(np.mean(pulls(result) ** 2)) < 1.3
    assert result.latent[EMPTY].max() < NOISE / 4
    assert len(result.points) == len(STARS) and not result.points["variable"].any()
    assert result.verdict.trusted


@pytest.mark.parametrize("width", [0.6, 1.2])
@pytest.mark.parametrize("count", [1, 5])
def test_smoothed_noise_has_the_errors_of_its_sums(width, count):
    """Smoothing keeps the noise of a sum, and the stated variance is that of a single pixel."""
    images, noise, psfs = (
        scipy.ndimage.gaussian_filter(np.array(planes)[:count], (0, width, width), mode="wrap")
        for planes in (SKY + white(), white(), PSFS)
    )
    result = restore(images, noise.var(), psfs)
    np.testing.assert_allclose(result.frames["variance_scale"] * noise.var(), NOISE**2, rtol=0.25)
    assert 0.7 < np.sqrt(np.mean(pulls(result) ** 2)) < 1.3
    assert len(result.points) == len(STARS) and not result.points["variable"].any()
    assert result.verdict.trusted


@pytest.mark.parametrize("factor", [0.5, 0.75, 1.3, 2])
def test_the_level_of_the_variances_does_not_matter(factor):
    right, wrong = (restore(SKY + white(), share * NOISE**2, PSFS) for share in (1, factor))
    assert (right.frames["variance_scale"] == 1).all()
    np.testing.assert_allclose(wrong.frames["variance_scale"] * factor, 1, rtol=0.1)
    np.testing.assert_allclose(wrong.latent, right.latent, rtol=0.03, atol=NOISE / 20)
    np.testing.assert_allclose(wrong.points["flux_err"], right.points["flux_err"], rtol=0.1)


def test_one_frame_that_is_noisier_than_it_says_is_told_from_the_rest():
    noise = white() * np.array([1, 1.18, 1, 1, 1])[:, None, None]
    scales = restore(SKY + noise, NOISE**2, PSFS).frames["variance_scale"]
    np.testing.assert_allclose(scales, [1, 1.18**2, 1, 1, 1], rtol=0.06)


@pytest.mark.parametrize("options", [{"loss": "l2"}, {"method": "paper"}])
def test_the_plain_methods_take_the_variances_at_their_word(options):
    result = restore(SKY + white(), NOISE**2 / 10, PSFS, max_iter=2, **options)
    assert (result.frames["variance_scale"] == 1).all()
    assert np.median(result.variance) == pytest.approx(NOISE**2 / 50)


def test_noise_that_varies_under_one_stated_variance_is_mapped():
    result = restore(SKY + white() * np.linspace(0.6, 2, SIDE), NOISE**2, PSFS)
    expected = np.linspace(0.6, 2, SIDE) ** 2 * NOISE**2 / len(SEEING)
    thirds = [plane.reshape(3, -1).mean(axis=1) for plane in (result.variance[EMPTY].mean(axis=0), expected)]
    np.testing.assert_allclose(*thirds, rtol=0.2)
    assert len(result.points) == len(STARS)


@pytest.mark.parametrize("shape", [(5, 1, SIDE), (5, SIDE, 1)])
def test_stripes_are_taken_out(shape):
    stripes = np.random.default_rng(2).normal(0, NOISE / 2, shape)
    assert_sky_is_empty(restore(SKY + white() + stripes, NOISE**2, PSFS))


def test_steps_between_amplifiers_are_taken_out():
    levels = np.random.default_rng(3).normal(0, NOISE, (5, 2, 2))
    bias = levels.repeat([90, SIDE - 90], 1).repeat([101, SIDE - 101], 2)
    assert_sky_is_empty(restore(SKY + white() + bias - bias.mean((1, 2), keepdims=True), NOISE**2, PSFS))


@pytest.mark.parametrize("light", ["edge-on", "wide", "slope", "trail", "crowd"])
def test_light_is_not_taken_for_a_detectors_pattern(light):
    rng, (y, x) = np.random.default_rng(4), np.indices((SIDE, SIDE)) - 96
    added = {
        "edge-on": 20 * np.exp(-np.hypot(x / 30, y / 2)),
        "wide": 30 * np.exp(-np.hypot(x, y) / 25),
        "slope": (x + y / 2) / 20,
        "trail": 5.0 * (np.abs(x - 20) < 2),
        "crowd": scipy.ndimage.gaussian_filter(rng.pareto(1.5, x.shape) * 3, 1.5),
    }[light]
    image = (added + rng.normal(size=x.shape)).astype(np.float32)
    assert remove_readout_pattern(image, np.ones_like(image)) == []


def test_a_mottled_sky_that_cannot_be_mended_is_not_trusted():
    fringes = scipy.ndimage.gaussian_filter(white(2), (0, 7, 7))
    result = restore(SKY + white() + fringes * (0.15 * NOISE / fringes.std()), NOISE**2, PSFS)
    assert "Blank sky differs" in str(result.verdict)


def test_a_galaxy_that_fills_a_frame_is_not_taken_for_noise(data_dir):
    image, psf = (fits.getdata(data_dir / f"bright_galaxies/3_hsc{name}.fits")[2] for name in ("", "_psf"))
    corner = np.diff(image[:12, :12], 2).var() / 6
    assert restore([image], corner, [psf], max_iter=1).frames["variance_scale"][0] < 3


def test_variances_from_the_counts_of_a_dark_sky_do_not_bias_a_flux():
    rng = np.random.default_rng(5)
    counts = rng.poisson(15 + np.tile(GALAXY / 4, (10, 1, 1)))
    result = restore(counts - 15, counts + 4.0, PSFS * 2)
    near = np.s_[125:176, 71:122]
    assert result.restored[near].sum() == pytest.approx(GALAXY[near].sum() / 4, rel=0.03)


def test_shallow_frames_make_no_outliers_of_a_deep_one():
    noise = np.array([0.1, 10, 1, 100, 500])[:, None, None]
    result = restore(SKY + white() * noise, (NOISE * noise) ** 2, PSFS)
    assert result.frames["rejected_fraction"].max() < 0.01


@needs_images
def test_the_blank_sky_of_a_smoothed_atlas_image_has_its_stated_error(data_dir, tmp_path):
    imagemm("run", data_dir / "archives/2mass/2MASS_J.fits", "-o", tmp_path)
    restored, variance = (fits.getdata(tmp_path / "restored_j.fits", name) for name in (0, "VARIANCE"))
    # No source lies in this part.
    flux, variance = (
        plane[120:160, 20:200].reshape(4, 10, 18, 10).sum((1, 3)) for plane in (restored, variance)
    )
    assert 0.7 < np.sqrt(np.mean(flux**2 / variance)) < 1.3


def test_hot_pixels_that_outshine_the_stars_leave_the_flux_scale_alone():
    images = SKY + white()
    rows, columns = np.random.default_rng(6).integers((52, 8), (124, SIDE - 8), (40, 2)).T
    images[:, rows, columns] += 4e4
    found = np.sort(restore(images, NOISE**2, PSFS).points["flux"])[-len(STARS) :]
    np.testing.assert_allclose(found, sorted(flux for *_, flux in STARS), rtol=0.03)


def test_frames_that_share_their_noise_keep_their_variances():
    shared = white()[:1] + white(2) / 10
    assert (restore(SKY + shared, NOISE**2, PSFS).frames["variance_scale"] == 1).all()
