"""Transients on hosts, points that move, and errors that cover the scatter."""

import galsim
import numpy as np
import pytest
import scipy.signal

from benchmarks import supernovae
from benchmarks.points import match
from lsst.imagemm import InputError, restore
from lsst.imagemm.core.fit.photometry import Curves
from lsst.imagemm.core.fit.skies import with_skies
from lsst.imagemm.core.fit.variability import Repeatability, with_changes
from lsst.imagemm.core.model.observations import Observations
from lsst.imagemm.core.model.points import Points
from lsst.imagemm.core.model.psf import Psf

from .helpers import gaussian_stamp, moffat

SIDE, SKY = 96, 400.0
SEEING = (3.3, 4.5, 3.1, 3.8, 4.7, 3.4, 4.2, 3.5, 4.4, 3.9)
DATES = 59000 + 73.05 * np.arange(10)
STARS = [(14.2, 15.6, 6e4), (80.7, 13.1, 3e4), (13.4, 81.8, 9e4), (82.5, 79.3, 4e4), (47.6, 10.4, 5e4)]
SUPERNOVA = np.array([0, 0, 0, 0, 8e3, 2.2e4, 1.5e4, 8e3, 4e3, 2e3])


def observed(points, host=None, stars=STARS, seed=3):
    """Return frames of ``points(visit)``, which lists x, y and flux, and of a galaxy in the middle."""
    means = []
    for visit, fwhm in enumerate(SEEING):
        light = sum(flux * moffat((SIDE, SIDE), x, y, fwhm) for x, y, flux in [*stars, *points(visit)])
        if host is not None:
            blurred = galsim.Convolve(host, galsim.Moffat(4, fwhm=fwhm))
            light = light + blurred.drawImage(nx=SIDE, ny=SIDE, scale=1, method="no_pixel").array
        means.append(SKY + light)
    psfs = [moffat((31, 31), 15, 15, fwhm) for fwhm in SEEING]
    return np.random.default_rng(seed).poisson(means) - SKY, np.array(means), psfs


def only_point_near(result, x, y, radius=8):
    (row,) = np.flatnonzero(np.hypot(result.points["x"] - x, result.points["y"] - y) < radius)
    return result.points[row], result.light_curves[row]


@pytest.mark.parametrize("offset", [0.0, 1.2, 4.0])
@pytest.mark.parametrize("is_named", [False, True])
def test_a_supernova_on_a_bulge_is_placed_by_its_change_and_starts_from_zero(offset, is_named):
    x, y, host = 47.5 + offset, 47.5 - offset / 2, galsim.Sersic(3, half_light_radius=7, flux=3e5, trunc=45)
    data = observed(lambda visit: [(x, y, SUPERNOVA[visit])], host)
    point, curve = only_point_near(restore(*data, positions=[(x, y)] if is_named else None), x, y)
    assert point["variable"] and not point["moving"] and point["named"] == is_named
    assert np.hypot(point["x"] - x, point["y"] - y) < 0.15
    assert np.abs((curve["flux"] - SUPERNOVA) / curve["flux_err"]).max() < 3.5
    assert curve["flux_err"].max() < 0.03 * SUPERNOVA.max()


def test_stated_absence_fixes_the_baseline_on_a_host_that_looks_like_a_star():
    data = observed(lambda visit: [(47.3, 48.1, 3e4 + SUPERNOVA[visit])])
    named = {"positions": [(47.3, 48.1)], "dates": DATES}
    _, curve = only_point_near(restore(*data, **named), 47.3, 48.1)
    np.testing.assert_allclose(curve["flux"], 3e4 + SUPERNOVA, atol=900)
    result = restore(*data, **named, absent=[(None, DATES[3])])
    np.testing.assert_allclose(result.light_curves["flux"][result.points["named"]][0], SUPERNOVA, atol=900)
    assert result.restored[36:60, 36:60].sum() == pytest.approx(3e4 + SUPERNOVA.mean(), rel=0.03)


def test_a_baseline_that_the_dates_do_not_show_has_an_error_that_covers_it():
    fading = 2e4 * np.exp(-np.arange(10) / 6)
    data = observed(
        lambda visit: [(47.5, 47.5, fading[visit])], galsim.Exponential(half_light_radius=1.2, flux=2e4)
    )
    point, curve = only_point_near(restore(*data), 47.5, 47.5)
    shift = (curve["flux"] - fading).mean()
    assert abs(shift) < 3 * point["flux_err"] < 1e5
    np.testing.assert_allclose(curve["flux"] - shift, fading, atol=900)


def test_supernovae_on_jwsts_galaxies_have_true_peaks_and_errors(data_dir):
    fields = [supernovae.simulate(seed) for seed in (11, 12)]
    measures = np.hstack([supernovae.ours(field, True, True) for field in fields])
    found = supernovae.figures(measures, np.vstack([field.fluxes for field in fields]))
    assert found["Listed"] == 1 and abs(found["Bias at peak"]) < 0.01 + found["Its error"]
    assert 0.8 < found["Pulls, rms"] < 1.25


@pytest.mark.parametrize("is_named", [False, True])
def test_no_knot_of_its_host_displaces_a_supernova_or_shares_its_change(data_dir, is_named):
    field = supernovae.simulate(4)
    points = restore(*field.data, dates=supernovae.DATES, positions=field.places if is_named else None).points
    found = np.column_stack([points["x"], points["y"]])[points["variable"]]
    assert len(found) == len(field.places)
    assert np.linalg.norm(found - field.places[:, None], axis=2).min(axis=1).max() < 0.2


@pytest.mark.parametrize("travel", [0.0, 0.6, 2.0, 5.0, 14.0])
def test_a_star_that_moves_is_one_steady_point_with_its_proper_motion(travel):
    motion = travel / 1.8 * np.array([0.8, -0.6])
    track = np.array([48.2, 47.4]) + np.outer((DATES - 59000) / 365.25 - 0.9, motion)
    result = restore(*observed(lambda visit: [(*track[visit], 5e4)]), dates=DATES)
    point, curve = only_point_near(result, 48, 47, 14)
    assert not result.points["variable"].any() and result.points["moving"].sum() == point["moving"] == (
        travel > 0
    )
    np.testing.assert_allclose(curve["flux"], 5e4, rtol=0.025)
    for axis, name in enumerate(("x", "y")):
        assert abs(point[f"pm_{name}"] - motion[axis]) < 3.5 * point[f"pm_{name}_err"] < 0.06
        then = np.interp(51544.5 + 365.25 * (point["ref_epoch"] - 2000), DATES, track[:, axis])
        assert point[name] == pytest.approx(then, abs=0.05)
    rows, columns = np.indices(result.latent.shape)
    distance = np.hypot(columns - point["x"], rows - point["y"])
    assert result.latent[distance < 5].sum() == pytest.approx(5e4, rel=0.02)
    assert result.latent[(distance > 5) & (distance < 20)].sum() < 500


@pytest.mark.parametrize("is_known", [False, True])
def test_a_refracted_quasar_on_its_host_is_one_point(is_known):
    # The hour angle drifts with the date, which passes for a proper motion unless the angles are known.
    angles = np.linspace(-1.4, 1.4, 10) + np.random.default_rng(5).normal(0, 0.5, 10)
    towards = np.random.default_rng(6).uniform(0.4, 1.2, (10, 1)) * np.column_stack(
        [np.sin(angles), np.cos(angles)]
    )
    flux = 1e5 * (1 + 0.2 * np.sin(np.arange(10)))
    data = observed(
        lambda visit: [(*(47.5 + 0.7 * towards[visit]), flux[visit])], galsim.Exponential(5, flux=3e4)
    )
    result = restore(*data, dates=DATES, refraction=towards if is_known else None)
    point, curve = only_point_near(result, 47.5, 47.5)
    np.testing.assert_allclose(curve["flux"], flux, rtol=0.03)
    assert point["moving"] and point["variable"]
    if is_known:
        assert abs(point["pm_x"]) < 3.5 * point["pm_x_err"] < 0.06


def test_errors_hold_when_the_variances_lack_the_stars_noise():
    stars = [(25.3, 24.6, 3e4), (70.2, 26.7, 2e5), (48.8, 70.1, 1e6)]
    pulls = []
    for seed in (1, 2, 3):
        images, _, psfs = observed(lambda _: [], stars=stars, seed=seed)
        result = restore(images, SKY, psfs)
        assert len(result.points) == 3 and not result.points["variable"].any()
        curves = result.light_curves[match(result, np.array(stars)[:, :2])]
        pulls.append((curves["flux"] - curves["flux"].mean(axis=1, keepdims=True)) / curves["flux_err"])
    assert np.all((np.std(pulls, axis=(0, 2)) > 0.55) & (np.std(pulls, axis=(0, 2)) < 1.4))


def test_a_lone_source_keeps_its_change_out_of_the_flux_scales():
    flux = 1e5 * np.array([1, 1, 1, 1.1, 1.1, 1, 1.04, 1, 1, 0.97])
    result = restore(*observed(lambda visit: [(47.3, 48.6, flux[visit])], stars=[]))
    np.testing.assert_allclose(result.light_curves["flux"][0], flux, rtol=0.015)
    assert (result.frames["flux_scale"] == 1).all()


def test_a_lone_variable_stays_one_point_when_a_small_shift_is_left_in_its_frames():
    """The frame in which it is faint lies a little to one side, as if the change were a neighbour's."""
    fluxes, shifts, (y, x) = np.array([1, 1.14, 1.14]) * 3e4, (-0.12, 0.06, 0.06), np.indices((41, 41))
    images = [
        f * np.exp(-((x - 20 - s) ** 2 + (y - 20) ** 2) / 8) / (8 * np.pi)
        for f, s in zip(fluxes, shifts, strict=True)
    ]
    images += np.random.default_rng(0).normal(size=(3, 41, 41))
    result = restore(images, 1.0, [gaussian_stamp(2, (25, 25))] * 3, fit_corrections=False)
    (point,) = result.points
    assert (point["x"], point["y"]) == pytest.approx((20, 20), abs=0.05)
    np.testing.assert_allclose(result.light_curves["flux"][0], fluxes, rtol=0.01)


def test_poor_seeing_in_a_crowd_is_not_taken_for_sky():
    rng, side = np.random.default_rng(1), 200
    stars = np.zeros((side, side))
    np.add.at(stars, tuple(rng.integers(0, side, (2, 500))), 10 ** rng.uniform(2.5, 4.5, 500))
    psfs = np.array([moffat((31, 31), 15, 15, fwhm) for fwhm in (2.5, 3, 3.5, 4, 5, 6)])
    images = np.array([scipy.signal.fftconvolve(stars, psf, "same") for psf in psfs])
    images = (images + rng.normal(0, 2, images.shape)).astype(np.float32)
    data = with_skies(Observations(images, np.full_like(images, 0.25), Psf(psfs), np.full(6, 0.25)))
    assert np.abs((data.image(slice(None)) - images).mean(axis=(1, 2))).max() < 0.2


def test_spikes_that_turn_between_visits_are_no_variables():
    images, variances, psfs = observed(lambda _: [(47.5, 47.5, 2e6)])
    offsets = (np.indices((SIDE, SIDE)).T - 47.5) @ [1j, 1]
    for image, angle in zip(images, np.radians([0, 3, 25, 28, 45, 48, 66, 70, 2, 27]), strict=True):
        turned = offsets * np.exp(1j * angle)
        spikes = (np.exp(-(turned.real**2) / 6) + np.exp(-(turned.imag**2) / 6)) / (200 + abs(offsets) ** 2)
        image += 2e4 * spikes / spikes.sum()
    points = restore(images, variances, psfs).points
    assert len(points) == len(STARS) + 1 and not points["variable"].any()


@pytest.mark.parametrize("first_row", [33, 46, 50])
def test_a_dark_band_in_one_visit_makes_no_variable(first_row):
    images, variances, psfs = observed(lambda _: [(47.3, 48.2, 3e3)])
    images[3, first_row : first_row + 30] -= 2 * np.sqrt(SKY)
    result = restore(images, variances, psfs, reject=0)
    point, curve = only_point_near(result, 47.3, 48.2)
    assert not point["variable"] and not point["moving"]
    assert np.abs((curve["flux"] - 3e3) / curve["flux_err"]).max() < 3.5


def test_skies_that_differ_leave_the_blank_sky_blank():
    images, variances, psfs = observed(lambda _: [])
    y, x = np.indices((SIDE, SIDE)) / SIDE - 0.5
    tilted = images + np.multiply.outer(np.arange(10) % 4 == 0, 60 * x + 150 * (x + y) ** 2)
    plain, result = (restore(frames, variances, psfs) for frames in (images, tilted))
    difference = (result.restored - plain.restored).reshape(4, 24, 4, 24).mean(axis=(1, 3))
    assert (
        np.abs(difference).max() < 3 * np.sqrt(SKY / 10) / 24
        and result.frames["rejected_fraction"].max() < 0.01
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dates": [1, 2]}, "6 dates"),
        ({"dates": ["soon"] * 6}, "MJDs or dates"),
        ({"refraction": [1, 2]}, "6 rows"),
        ({"absent": [(1, 2)]}, "none is named"),
        ({"absent": [(1, 2)], "positions": [(9, 9)]}, "dates is not given"),
        ({"absent": [(1, 2)], "positions": [(9, 9)], "dates": DATES[:6]}, "no frame is from those dates"),
        ({"absent": [(2, 1)], "positions": [(9, 9)]}, "ends before it starts"),
        ({"absent": ["..1", "..2"], "positions": [(9, 9)]}, "for 2 points, but 1"),
    ],
)
def test_dates_that_cannot_be_used_are_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        restore(*data, **options)


def test_a_variable_keeps_its_mean_when_some_frames_cannot_be_measured_again():
    changes = np.array([[-300.0, -300, -300, 900]])
    points = Points.at(np.zeros((1, 2)), 4, flux=1e3, variable=True).with_visits(change=changes)
    ones = np.ones((1, 4))
    curves = Curves(
        **dict.fromkeys(("error", "lone_error", "light", "shift_error", "misfit"), ones),
        change=changes,
        sound=changes < 0,
        shift=np.zeros((1, 4, 2)),
        psf_error=np.zeros(1),
        apart=np.ones(1, bool),
        sharpness=ones[0],
        width=1.5,
    )
    fitted = with_changes(points, curves, Repeatability(0 * ones[0], 0 * ones[0], ones[0]), np.arange(4.0))
    assert fitted.rows["flux"] == pytest.approx([1e3]) and fitted.changes == pytest.approx(changes)
