"""PSF models with the errors of real ones, and what is then a point."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from astropy.io import fits
from lsst.daf.butler import Butler

from benchmarks import crowds, hubble
from benchmarks.points import false_peaks
from benchmarks.real_data import tan_header, write_list
from lsst.imagemm import restore
from lsst.imagemm.core.fit.skies import with_skies
from lsst.imagemm.core.model.observations import Observations
from lsst.imagemm.core.model.psf import Psf
from lsst.imagemm.core.operators.kernels import without_noise

from .helpers import gaussian_stamp, imagemm, needs_images

SIDE, SKY, SEEING = 200, 300.0, (3.2, 3.8, 4.5, 3.5)
RNG = np.random.default_rng(8)
PLACES = np.mgrid[20:200:40, 20:200:40].reshape(2, -1).T + RNG.uniform(-5, 5, (25, 2))
FLUXES = RNG.permutation(np.geomspace(3e4, 6e5, 25))


def moffat(side, x, y, fwhm, beta=3.5):
    rows, columns = np.indices((side, side))
    core = (fwhm / 2) ** 2 / (2 ** (1 / beta) - 1)
    return (beta - 1) / (np.pi * core) * (1 + ((columns - x) ** 2 + (rows - y) ** 2) / core) ** -beta


def observed(true_psf, stars=25, half=20, beta=3.5):
    """Return frames of stars that ``true_psf(x, y, flux, fwhm)`` draws, with plain Moffat models."""
    sources = list(zip(PLACES[:stars], FLUXES, strict=False))
    means = SKY + np.array([sum(f * true_psf(*xy, f, fwhm) for xy, f in sources) for fwhm in SEEING])
    models = [moffat(2 * half + 1, half, half, fwhm, beta) for fwhm in SEEING]
    return np.random.default_rng(9).poisson(means) - SKY, means, models


def ghosted(x, y, flux, fwhm):
    return 0.975 * moffat(SIDE, x, y, fwhm) + 0.025 * moffat(SIDE, x - 4, y + 7, fwhm)


def comatic(x, y, flux, fwhm):
    return 0.85 * moffat(SIDE, x - 0.2, y, fwhm) + 0.15 * moffat(SIDE, x + 1.2, y, 1.1 * fwhm)


def defocused(x, y, flux, fwhm):
    return moffat(SIDE, x, y, fwhm * (0.96 + 0.12 * ((x - 60) ** 2 + (y - 100) ** 2) / 140**2))


def fattened(x, y, flux, fwhm):
    return moffat(SIDE, x, y, fwhm * (1 + 0.03 * flux / FLUXES.max()))


def light_away_from_stars(result):
    rows, columns = np.indices(result.latent.shape)
    distance = np.hypot(columns[..., None] - PLACES[:, 0], rows[..., None] - PLACES[:, 1])
    return np.einsum("yx,yxs->s", result.latent, (distance > 5) & (distance < 16)) / FLUXES


def listed_fluxes(result):
    found = np.column_stack([result.points["x"], result.points["y"]])
    distance = np.linalg.norm(found - PLACES[:, None], axis=2)
    assert len(found) == len(PLACES) and distance.min(axis=1).max() < 0.3
    return np.array(result.points["flux"])[distance.argmin(axis=1)]


@pytest.mark.parametrize("true_psf", [ghosted, comatic, defocused, fattened])
def test_an_error_of_all_psfs_does_not_become_sky(true_psf):
    result = restore(*observed(true_psf))
    np.testing.assert_allclose(listed_fluxes(result), FLUXES, rtol=0.015)
    assert np.median(light_away_from_stars(result)) < 0.001 and light_away_from_stars(result).max() < 0.005
    assert result.verdict.trusted and not result.points["variable"].any()


def test_companions_of_all_stars_stay_out_of_the_psf_unless_they_lie_alike():
    turns = dict(zip(FLUXES, 3.8 * np.exp(1j * np.radians([80, 135, 185, 135, 300])), strict=False))

    def double(x, y, flux, fwhm):
        return moffat(SIDE, x, y, fwhm) + 0.063 * moffat(
            SIDE, x + turns[flux].real, y + turns[flux].imag, fwhm
        )

    points = restore(*observed(double, stars=5), factor=2).points
    true = PLACES[:5] @ [1, 1j] + [*turns.values()]
    distance = np.abs(np.array(points["x"] + 1j * points["y"]) - true[:, None])
    assert distance.min(axis=1).max() < 0.5
    np.testing.assert_allclose(points["flux"][distance.argmin(axis=1)], 0.063 * FLUXES[:5], rtol=0.1)


def test_a_galaxy_among_few_stars_does_not_bend_their_wings():
    images, variances, models = observed(lambda x, y, _, fwhm: moffat(SIDE, x, y, fwhm), stars=7)
    rows, columns = np.indices((SIDE, SIDE))
    galaxy = 3000 * np.exp(-np.hypot(columns - 45, rows - 42) / 9)
    result = restore(images + galaxy, variances + galaxy, models)
    found = np.column_stack([result.points["x"], result.points["y"]])
    nearest = np.linalg.norm(found - PLACES[2:5, None], axis=2).argmin(axis=1)
    np.testing.assert_allclose(result.points["flux"][nearest], FLUXES[2:5], rtol=0.015)


@pytest.mark.parametrize("is_tapered", [False, True])
def test_wings_beyond_a_small_or_tapered_stamp_do_not_become_sky(is_tapered):
    half = 17 if is_tapered else 8
    images, variances, models = observed(lambda x, y, _, fwhm: moffat(SIDE, x, y, fwhm, 2.5), 25, half, 2.5)
    taper = np.clip((half - np.hypot(*np.ogrid[-half : half + 1, -half : half + 1])) / 6, 0, 1)
    result = restore(images, variances, [model * taper**is_tapered for model in models])
    assert np.median(light_away_from_stars(result)) < 0.002
    np.testing.assert_allclose(listed_fluxes(result), FLUXES, rtol=0.04)


def test_an_oversubtracted_sky_is_not_moved_onto_the_stars():
    images, variances, models = observed(lambda x, y, _, fwhm: moffat(SIDE, x, y, fwhm), stars=10)
    result = restore(images - 1.5, variances, models)
    rows, columns = np.indices(result.restored.shape)
    units = [np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 2) / (2 * np.pi) for x, y in PLACES[:10]]
    fluxes = np.array([(unit * result.restored).sum() / np.square(unit).sum() for unit in units])
    assert np.mean(fluxes / FLUXES[:10]) == pytest.approx(1, abs=0.003)


def test_an_oversubtracted_sky_costs_a_crowd_few_stars_and_little_flux():
    truth, *data = crowds.crowd(2, 500, "sky")
    result = restore(*data)
    assert crowds.measures(truth, result.points)[0] > 0.8
    assert result.latent.sum() == pytest.approx(truth.sum(), rel=0.03)
    assert result.restored[scipy.ndimage.maximum_filter(truth, 11) == 0].mean() == pytest.approx(-12, abs=1)


@pytest.mark.parametrize("error", ["ghost", "size"])
def test_an_error_that_all_psfs_share_is_corrected_in_a_crowd(error):
    truth, *data = crowds.crowd(7, 500, error)
    listed, false, flux = crowds.measures(truth, restore(*data).points)
    assert listed > 0.8 and false < 5
    assert flux == pytest.approx(1, abs=0.01)


def test_a_ghost_is_corrected_where_every_star_has_neighbours():
    truth, *data = crowds.crowd(7, 1200, "ghost")
    _, false, flux = crowds.measures(truth, restore(*data).points)
    assert false <= 5
    assert flux == pytest.approx(1, abs=0.01)


def test_a_tail_that_grows_across_the_field_makes_no_companions():
    def share(x):
        return 0.01 + 0.02 * x / SIDE

    def tailed(x, y, flux, fwhm):
        return (1 - share(x)) * moffat(SIDE, x, y, fwhm) + share(x) * moffat(SIDE, x + 6, y, fwhm)

    result = restore(*observed(tailed))
    assert len(false_peaks(result.latent, PLACES, 1, np.sqrt(SKY / len(SEEING)))) <= 2
    for x in (20, 180):
        psf = result.frame_psf(0, x, 100)
        middle = len(psf) // 2
        plain, tail = (moffat(len(psf), middle + dx, middle, SEEING[0]) for dx in (0, 6))
        amounts = np.linalg.lstsq(np.column_stack([plain.ravel(), tail.ravel()]), psf.ravel())[0]
        assert amounts[1] == pytest.approx(share(x), abs=0.004)


def test_a_dark_column_lifts_no_sky():
    image = np.random.default_rng(3).normal(size=(120, 120))
    image[:, 31] = image[89] = -50
    psf = Psf.given([moffat(41, 20, 20, 4)])
    flawed, lowered = (
        with_skies(Observations(np.float32([plane]), np.ones((1, 120, 120), np.float32), psf, np.ones(1)))
        for plane in (image, image - 2)
    )
    assert flawed.common_sky == 0
    assert lowered.common_sky == pytest.approx(-1.8, abs=0.4)


def test_noisy_stamps_cost_bright_stars_no_flux():
    images, variances, models = observed(lambda x, y, _, fwhm: 4 * moffat(SIDE, x, y, fwhm), stars=4, half=12)
    rng = np.random.default_rng(1)
    result = restore(images, variances, [m + rng.normal(0, 0.004 * m.max(), m.shape) for m in models])
    np.testing.assert_allclose(np.sort(result.points["flux"]), 4 * np.sort(FLUXES[:4]), rtol=0.025)
    assert result.converged and not (result.points["variable"] | result.points["moving"]).any()


@pytest.mark.parametrize(("sigma", "side"), [(1, 9), (2, 15), (2, 21), (3, 41)])
def test_steep_wings_are_no_noise(sigma, side):
    stamp = gaussian_stamp(sigma, (side, side))
    np.testing.assert_array_equal(without_noise(stamp, 5e-5), stamp)


def test_the_verdict_warns_of_an_error_that_the_correction_cannot_hold():
    def quadrupled(x, y, flux, fwhm):
        turns = 3.5 * 1j ** np.arange(4), 3.5 * 1j ** (np.arange(4) + 0.5)
        bright, dark = (sum(moffat(SIDE, x + z.real, y + z.imag, 2.5) for z in turn) for turn in turns)
        return moffat(SIDE, x, y, fwhm) + 0.02 * (bright - dark)

    result = restore(*observed(quadrupled))
    assert any("Stars still differ from the corrected PSFs" in text for text in result.verdict.warnings)


@needs_images
def test_the_report_shows_the_residual_of_the_stars_that_were_held_out(tmp_path):
    rows = []
    for number, planes in enumerate(zip(*observed(ghosted), strict=True)):
        rows.append({name: tmp_path / f"{name}{number}.fits" for name in ("image", "variance", "psf")})
        for path, plane in zip(rows[-1].values(), planes, strict=True):
            fits.writeto(path, plane.astype(np.float32), tan_header(SIDE))
        rows[-1] |= {"band": "i", "zeropoint": 27}
    imagemm("run", write_list(tmp_path / "list.csv", rows), "-o", tmp_path, "--cores", 1, "--sky-subtracted")
    imagemm("compare", tmp_path / "repo", "-o", tmp_path)
    assert 'alt="Residual of the held-out stars"' in (tmp_path / "report_0_0_i.html").read_text()
    with Butler.from_config(tmp_path / "repo", collections="imagemm/results") as butler:
        metadata = butler.get(butler.query_datasets("imagemm_metadata")[0])["imagemm"]
    # Uncorrected, the ghost has 0.025 of a star's peak.
    assert 0 < np.abs(metadata.getArray("psf_residual")).max() < 0.01


def test_a_few_faint_galaxies_of_one_size_do_not_correct_the_psf():
    images, variances, models = observed(lambda x, y, f, fwhm: 5e3 / f * moffat(SIDE, x, y, 1.08 * fwhm), 5)
    assert not restore(images, variances, models).frames["psf_size"].any()


@pytest.fixture(scope="module")
def crowd():
    side, rng = 330, np.random.default_rng(2)
    sky = np.zeros((side, side))
    sky[tuple(rng.integers(0, side, (2, 1500)))] = 3e5 * 10 ** (-2.4 * rng.power(2.5, 1500))
    models = [moffat(41, 20, 20, fwhm) for fwhm in np.linspace(2.8, 5.5, 24)]
    means = 30 + np.array([scipy.signal.fftconvolve(sky, model, "same") for model in models])
    return rng.poisson(means) - 30, means, models


def test_the_seeing_in_a_crowd_does_not_pass_for_a_frames_sky(crowd):
    images, weights = crowd[0].astype(np.float32), (1 / crowd[1]).astype(np.float32)
    data = with_skies(Observations(images, weights, Psf.given(crowd[2]), np.median(weights, axis=(1, 2))))
    assert np.abs(data.image(slice(None)) - images).max() < 0.05 * np.sqrt(30)


def test_faint_neighbours_do_not_pass_for_an_error_of_single_frames(crowd):
    frames = restore(*crowd, max_iter=1).frames
    assert frames["psf_stars"].min() > 8
    assert np.ptp(frames["psf_size"]) < 0.002 and np.ptp(frames["psf_blur"]) < 0.002


def test_a_points_size_is_its_second_moment_beyond_the_psfs():
    def gaussian(side, x, y, variance):
        rows, columns = np.indices((side, side))
        return np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * variance)) / (2 * np.pi * variance)

    places = [(20.3, 30.1), (60.6, 29.8)]
    light = 2e4 * (gaussian(80, *places[0], 4) + gaussian(80, *places[1], 4.1))
    images = light + np.random.default_rng(1).normal(size=(3, 80, 80))
    psfs = [gaussian(25, 12, 12, 4)] * 3
    points = np.sort(np.asarray(restore(images, 1.0, psfs).points), order="x")
    np.testing.assert_allclose(points["size"], [0, 0.1], atol=0.03)
    assert ((points["size_err"] > 0) & (points["size_err"] < 0.03)).all()


@pytest.mark.parametrize("flux", [3e4, 1e6])
def test_a_star_whose_core_is_masked_in_every_frame_is_a_point(flux):
    images, variances, models = observed(lambda x, y, f, fwhm: flux / f * moffat(SIDE, x, y, fwhm), 1)
    rows, columns = np.indices((SIDE, SIDE))
    good = np.broadcast_to(np.hypot(columns - PLACES[0, 0], rows - PLACES[0, 1]) > 2.5, images.shape)
    (point,) = restore(images, variances, models, good).points
    assert point["flux"] == pytest.approx(flux, rel=0.05)
    np.testing.assert_allclose([point["x"], point["y"]], PLACES[0], atol=0.1)


def test_real_quasars_and_galaxies_look_as_hubble_sees_them(data_dir):
    fields = [hubble.compare(number) for number in hubble.field_numbers()[::6]]
    assert sum(hubble.moat(field) > 1 for field in fields) <= 1
    _, coadd, latent = np.median(np.concatenate([*map(hubble.galaxy_residuals, fields)]), axis=0)
    assert latent < min(0.3, 0.7 * coadd)
