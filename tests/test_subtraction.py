"""A finished result as the template for another visit, on arrays."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

from lsst.imagemm import InputError, read_result, restore

from .helpers import moffat

SIDE, NOISE = 120, 10.0
STARS = np.array(
    [(18.3, 20.6, 1e5), (100.4, 17.2, 4e4), (21.7, 99.1, 6e4), (98.2, 101.9, 3e4), (60.5, 14.4, 5e4)]
)
GALAXIES = [(58.2, 60.7, 6e4, 2.5), (90.0, 60.0, 2e4, 1.5), (28.0, 58.0, 3e4, 2.0), (-3.0, 78.0, 1e5, 2.0)]


def visit(fwhm, seed, stars=STARS, shift=(0, 0), stated=1.0):
    """Return an image, its variance and its PSF. Each galaxy is a sum of points, so that it is exact."""
    grid = np.mgrid[-8:9, -8:9].reshape(2, -1).T
    sources = [*stars]
    for x, y, flux, sigma in GALAXIES:
        shares = np.exp(-0.5 * (grid**2).sum(axis=1) / sigma**2)
        sources += np.column_stack([grid + np.array([x, y]), flux * shares / shares.sum()])[
            shares > 1e-3
        ].tolist()
    light = sum(flux * moffat((SIDE, SIDE), x + shift[0], y + shift[1], fwhm) for x, y, flux in sources)
    variance = NOISE**2 + light
    image = light + np.random.default_rng(seed).normal(size=light.shape) * variance**0.5
    return image, variance, moffat((41, 41), 20, 20, stated * fwhm)


@pytest.fixture(scope="module")
def template():
    return restore(*map(np.array, zip(*map(visit, (4.2, 4.8, 3.9, 4.5, 4.4, 4.1), range(6)), strict=True)))


def row_at(difference, x, y):
    distances = np.hypot(difference.points["x"] - x, difference.points["y"] - y)
    assert distances.min() < 0.7
    return difference.points[distances.argmin()]


@pytest.mark.parametrize(("fwhm", "shift", "scale"), [(5.5, (0.3, -0.2), 1.04), (3.0, (-1.6, 2.2), 0.4)])
def test_an_unchanged_visit_leaves_noise_whatever_its_calibration(template, fwhm, shift, scale):
    image, variance, psf = visit(fwhm, 50, shift=shift)
    sky = 30 + 0.05 * np.arange(SIDE)
    difference = template.subtract(scale * image + sky, scale**2 * variance, psf)
    frame = difference.frame
    assert (frame["dx"], frame["dy"]) == pytest.approx(shift, abs=0.03)
    assert frame["flux_scale"] == pytest.approx(scale, rel=0.01)
    is_lit = (variance > 1.3 * NOISE**2) & np.isfinite(difference.image)
    assert 0.6 < np.mean((difference.image**2 / difference.variance)[is_lit]) < 1.2
    assert np.median((difference.variance / variance)[is_lit]) < 1.6
    assert not difference.points["new"].any() and difference.verdict.trusted
    np.testing.assert_allclose(
        (difference.image + difference.model)[is_lit], (image + sky / scale)[is_lit], 0.02
    )
    # The template does not reach as far as the shifted visit does.
    assert np.isnan(difference.image[:, -2:]).all() == (shift[0] < -1)


def test_changes_are_measured_and_a_cosmic_ray_is_no_point(template):
    new = [(59.9, 59.8, 5000), (40.3, 35.5, 1200)]
    flaring = STARS * np.where(np.arange(5)[:, None] == 0, (1, 1, 1.15), 1)
    image, variance, psf = visit(3.6, 51, [*flaring, *new, (80.0, 80.0, 250)])
    image[30, 80] += 3000
    image[85, 50:58] += 900
    difference = template.subtract(image, variance, psf, positions=[(80, 80), (45, 105), STARS[1, :2]])
    for x, y, flux in [*flaring, *new, (80, 80, 250), (45, 105, 0)]:
        row = row_at(difference, x, y)
        assert abs(row["flux"] - flux) < 3.5 * row["flux_err"] < 0.03 * flux + 700
    points = difference.points
    assert (len(points), points["new"].sum(), points["named"].sum()) == (9, 2, 3)
    assert row_at(difference, *STARS[0, :2])["change"] == pytest.approx(15000, rel=0.1)
    assert difference.frame["flux_scale"] == pytest.approx(1, abs=0.007)
    assert difference.image[30, 80] == pytest.approx(3000, abs=50)


def test_a_star_that_has_moved_is_no_new_point_and_moves_no_other(template):
    moved = STARS + np.where(np.arange(5)[:, None] == 0, (0.5, 0, 0), 0)
    difference = template.subtract(*visit(4.0, 52, moved))
    assert not difference.points["new"].any() and abs(difference.frame["dx"]) < 0.03


def test_a_wrong_psf_is_corrected_on_the_templates_stars(template):
    difference = template.subtract(*visit(4.0, 53, stated=0.94))
    assert difference.psf.max() == pytest.approx(moffat((1, 1), 0, 0, 4.0)[0, 0], rel=0.02)
    assert difference.frame["chi2"] < 1.2 and not difference.points["new"].any()


def test_the_difference_is_masked_where_either_has_no_data():
    images, variances, psfs = map(np.array, zip(*map(visit, (4.2, 4.8, 3.9), range(3)), strict=True))
    good = np.ones(images.shape, bool)
    good[:, 85:, :40] = False
    image, variance, psf = visit(4.0, 54)
    image[10:20, 70:80] = np.nan
    difference = restore(images, variances, psfs, good).subtract(image, variance, psf)
    is_empty = ~good[0] | np.isnan(image)
    np.testing.assert_array_equal(np.isnan(difference.image), is_empty)
    np.testing.assert_array_equal(np.isinf(difference.variance), is_empty)
    assert not difference.points["new"].any()


def test_visits_that_cannot_be_predicted_get_a_reason(template):
    with pytest.raises(InputError, match=r"sharper than the latent.*higher factor"):
        template.subtract(*visit(1.9, 55))
    with pytest.raises(InputError, match="sources lie 8 pixels from the template's"):
        template.subtract(*visit(4.0, 55, shift=(8, 0)))
    image, variance, psf = visit(4.0, 55)
    with pytest.raises(InputError, match=r"shape \(100, 120\), but the template's frames have \(120, 120\)"):
        template.subtract(image[:100], variance[:100], psf)
    recoloured = STARS * np.column_stack([np.ones((5, 2)), [1.25, 0.8, 1.0, 1.2, 0.85]])
    assert "another band" in str(template.subtract(*visit(4.0, 55, recoloured)).verdict)


def test_a_written_restoration_opens_whole_and_subtracts_alike(tmp_path):
    images, variances, psfs = map(np.array, zip(*map(visit, (4.2, 4.8), range(2)), strict=True))
    result = restore(images * u.nJy, variances, psfs, factor=2, samples=2, halves=True, positions=[(80, 80)])
    result.write(path := tmp_path / "result.fits")
    opened = read_result(path)
    for name in (
        *("latent", "restored", "variance", "rejected", "psf", "objective", "frames", "light_curves"),
        *("smooth", "coadd", "coadd_psf", "samples", "latent_error", "halves", "iterations", "converged"),
    ):
        assert np.asarray(getattr(opened, name)).tobytes() == np.asarray(getattr(result, name)).tobytes(), (
            name
        )
    assert opened.points.as_array().tobytes() == result.points.as_array().tobytes()
    assert (opened.unit, opened.verdict) == (u.nJy, result.verdict)
    assert sum(len(axes.images) for axes in opened.plot().axes) == 7
    image, variance, psf = visit(4.0, 56)
    ours = result.subtract(image, variance, psf)
    theirs = opened.subtract(image / 1e3 * u.uJy, variance / 1e6, psf)
    np.testing.assert_allclose(theirs.image, ours.image, atol=0.1)
    ours.write(tmp_path / "difference.fits")
    np.testing.assert_array_equal(fits.getdata(tmp_path / "difference.fits", "VARIANCE"), ours.variance)
    with pytest.raises(InputError, match="read from a file"):
        opened.model(0)
    with pytest.raises(InputError, match="holds no result"):
        read_result(tmp_path / "difference.fits")
