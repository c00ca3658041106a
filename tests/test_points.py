"""Points: what is listed, how it is measured, and what stays out of the latent."""

import galsim
import numpy as np
import pytest
import scipy.ndimage

from benchmarks import points as measures
from benchmarks import rivals
from benchmarks.point_scenes import Field, Source, disk, lattice, star
from lsst.imagemm import InputError, restore
from lsst.imagemm.core.model.likelihood import Likelihood
from lsst.imagemm.core.model.observations import Observations
from lsst.imagemm.core.model.points import Points
from lsst.imagemm.core.model.psf import Psf
from lsst.imagemm.core.model.terms import with_bare_points
from lsst.imagemm.simulation.observing import trail
from lsst.imagemm.simulation.scene import counts

from .helpers import gaussian_stamp, measure


def observed(sources, side=64, visits=10, seed=11, **options):
    return Field(sources, side).observe(visits, np.random.default_rng(seed), **options)


def row_at(result, x, y):
    (row,) = measures.match(result, [(x, y)])
    assert row >= 0
    return row


@pytest.mark.parametrize("factor", [1, 2, 3])
def test_a_point_becomes_the_psf_at_its_place(factor):
    psfs = gaussian_stamp(1.7, (25, 25))[None]
    data = Observations(*np.ones((2, 1, 30, 34), np.float32), Psf(psfs), np.ones(1))
    likelihood = Likelihood(data, factor, 0.6, 2.0)
    blank = likelihood.device.upload(np.zeros(likelihood.convolution.grid_shape))
    image = with_bare_points(blank, Points.at(np.array([[16.37, 12.81]]), 1, flux=1.0), likelihood)
    y, x = np.indices((30, 34))
    expected = np.exp(-((x - 16.37) ** 2 + (y - 12.81) ** 2) / (2 * 1.7**2)) / (2 * np.pi * 1.7**2)
    np.testing.assert_allclose(next(likelihood.residuals(image))[1], expected, atol=1e-3 * expected.max())


@pytest.mark.parametrize(("quasar", "host"), [(18, 21), (21, 20)])
def test_a_quasar_has_no_ring(quasar, host):
    np.testing.assert_allclose(measures.quasar_rings(11, quasar, host), 1, atol=0.3)


@pytest.mark.parametrize("size", [0.99, 1.01])
@pytest.mark.parametrize("paired", [False, True])
def test_a_lone_star_under_wrong_psfs_has_only_its_true_companion(size, paired):
    assert measures.wrong_psfs(11, size, (16,), paired) == (0, 0, paired)


def test_a_lensed_quasar_has_four_light_curves():
    errors = measures.lens_measures(11)
    assert errors["points"] == errors["variable"] == 4
    assert errors["pooled scatter"] < 0.02 and errors["mean flux"] < 0.06 and errors["flux scale"] < 0.02


def test_faint_stars_have_true_fluxes_and_honest_errors():
    found = measures.star_measures(11, 23)
    assert found["listed"] > 0.95 and found["variable"] == 0
    assert (found["PSF flux"], found["flux"]) == pytest.approx((1, 1), abs=0.03)
    assert (found["scatter/error"], found["in curves"]) == pytest.approx((1, 1), abs=0.25)


def test_small_galaxies_do_not_become_stars():
    found, without = (measures.galaxy_measures(11, 23, points, side=120) for points in (True, False))
    assert found["listed"] == 0 and found["size"] == pytest.approx(1, abs=0.1)
    assert found["ellipticity"] > without["ellipticity"] - 0.01


def test_a_transient_is_a_variable_point_and_flaws_are_not():
    flare = np.array([0, 0, 0, 300, 200, 120, 0, 0, 0, 0.0])
    sources = [Source(22.3, 20.6, flare), disk(19, 19, 21, 0.8), star(44.2, 40.7, 21), star(15.4, 48.1, 21)]
    data = observed([*sources, Source(48, 12, 300.0 * (np.arange(10) == 1))])
    data.images[7, 41, 45] += 300
    data.images[8] += trail((64, 64), 20, 15 + 48j)
    result = restore(*data)
    row = row_at(result, 22.3, 20.6)
    assert len(result.points) == 3 and list(np.flatnonzero(result.points["variable"])) == [row]
    np.testing.assert_allclose(result.light_curves["flux"][row], flare, atol=16)
    assert result.points["flux"][row] == pytest.approx(flare.mean(), rel=0.15)
    assert tuple(result.points["x", "y"][row]) == pytest.approx((22.3, 20.6), abs=0.15)
    assert result.rejected[41, 45] and result.rejected[48, 15] and not result.rejected[21, 22]
    for x, y in ((44.2, 40.7), (15.4, 48.1)):
        assert result.points["flux"][row_at(result, x, y)] == pytest.approx(counts(21), rel=0.03)
    assert result.latent[8:16, 44:52].max() < rivals.coadd_noise(data)


@pytest.mark.parametrize("shape", [[1, 1, 0.1, 0.1], [0.1, 1, 1, 1], [1, 1, 1, 8], [1, 2]])
def test_a_variable_star_keeps_its_mean_flux(shape):
    flux = counts(19) * np.array(shape)
    result = restore(*observed([Source(30.4, 33.2, flux)], visits=len(shape)))
    assert list(result.points["variable"]) == [True]
    np.testing.assert_allclose(result.light_curves["flux"][0], flux, atol=0.02 * counts(19), rtol=0.01)
    assert measure(result.restored, 30.4, 33.2, 5)[0] == pytest.approx(flux.mean(), rel=0.02)
    np.testing.assert_allclose(result.frames["flux_scale"], 1, atol=0.02)
    assert not result.rejected[30:37, 27:34].any()


def test_given_positions_are_points_however_faint():
    data = observed([star(20.3, 40.6, 25), disk(44, 20, 21, 1.0), star(46.5, 21.2, 24)], visits=20)
    assert not len(restore(*data).points)
    result = restore(*data, positions=[(20.3, 40.6), (46.5, 21.2)])
    for x, y, magnitude in ((20.3, 40.6, 25), (46.5, 21.2, 24)):
        point = result.points[row_at(result, x, y)]
        assert abs(point["flux"] - counts(magnitude)) < 3 * point["flux_err"] < 1.5 * counts(magnitude)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"positions": [1, 2, 3]}, "rows of x and y"),
        ({"positions": [(70, 3)]}, "outside the images"),
        ({"positions": [(np.nan, 3)]}, "outside the images"),
        ({"positions": [(3, 3)], "points": False}, "needs points"),
        ({"positions": [(3, 3)], "method": "paper"}, "needs points"),
    ],
)
def test_bad_positions_are_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        restore(*data, **options)


@pytest.mark.parametrize("options", [{"points": False}, {"method": "paper"}])
def test_points_can_be_turned_off(data, options):
    result = restore(*data, **options)
    assert len(result.points) == 0 and result.light_curves["flux"].shape == (0, 6)
    assert measure(result.latent, 16.3, 15.8, 8)[0] == pytest.approx(counts(19), rel=0.04)


def test_a_frame_without_data_has_no_measure(data):
    data.good[2] = False
    data.good[4, :30, :30] = False
    result = restore(*data)
    curve = result.light_curves[row_at(result, 16.3, 15.8)]
    assert list(np.isnan(curve["flux"])) == list(np.isinf(curve["flux_err"])) == [0, 0, 1, 0, 1, 0]
    np.testing.assert_allclose(curve["flux"][[0, 1, 3, 5]], counts(19), rtol=0.03)


@pytest.mark.parametrize("bleed", [0, 5])
def test_a_saturated_star_is_one_point(bleed):
    data = observed([star(40.3, 39.6, 13.5)], side=80)
    good = data.images < 500
    good[:, 40 - bleed : 40 + bleed] = False
    result = restore(*data[:3], good)
    assert len(result.points) == 1
    assert tuple(result.points["x", "y"][0]) == pytest.approx((40.3, 39.6), abs=0.2)
    assert measure(result.restored, 40.3, 39.6, 4)[0] == pytest.approx(counts(13.5), rel=0.1)
    assert not len(
        measures.false_peaks(result.latent[20:60, 20:60], [(20.3, 19.6)], 1, 10 * rivals.coadd_noise(data))
    )


def test_a_hole_in_a_galaxy_is_spanned_smoothly():
    field = Field([Source(40, 40, counts(17), galsim.Exponential(half_light_radius=14))], 80)
    data, hole = field.observe(6, np.random.default_rng(11)), np.zeros((80, 80), bool)
    hole[22:34, 25:55] = hole[48:64, 46:60] = True
    result = restore(*data[:3], data.good & ~hole)
    assert not len(result.points)
    np.testing.assert_allclose(result.latent[hole], field.truth()[hole], rtol=0.3)


def test_hot_pixels_are_not_added_to_stars():
    places = lattice(96, 32, np.random.default_rng(11))
    data = observed([star(*place, 19) for place in places], side=96, visits=4)
    data.images[:, 31::32, 3::14] += 400
    result = restore(*data)
    assert len(result.points) == len(places) and result.rejected[31::32, 3::14].all()
    assert result.latent[31::32, 3::14].max() < rivals.coadd_noise(data)
    for x, y in places:
        assert measure(result.restored, x, y, 5)[0] == pytest.approx(counts(19), rel=0.03)


def test_a_much_sharper_frame_keeps_its_cores():
    sky = np.zeros((48, 48))
    sky[24, 20] = 1e5
    sigmas, rng = (0.85, 1.9, 2.0, 2.1), np.random.default_rng(11)
    psfs = [gaussian_stamp(sigma, (21, 21)) for sigma in sigmas]
    means = np.array([scipy.ndimage.convolve(sky, psf) for psf in psfs]) + 400
    for points in (True, False):
        result = restore(rng.poisson(means) - 400, means, psfs, points=points)
        assert not result.rejected[21:28, 17:24].any()
        assert result.latent[24, 20] == pytest.approx(1e5 / (2 * np.pi), rel=0.08)
