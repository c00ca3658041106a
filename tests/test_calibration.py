"""Frames that are wrong as a whole, and PSF models that are wrong together."""

import numpy as np
import pytest
import scipy.ndimage

from benchmarks.point_scenes import Field, disk, lattice, star
from benchmarks.quality import resized_psfs
from lsst.imagemm import restore, restore_bands
from lsst.imagemm.core.fit.calibrate import calibrate
from lsst.imagemm.core.model.calibration import Piece
from lsst.imagemm.core.model.observations import Observations
from lsst.imagemm.core.model.psf import Psf
from lsst.imagemm.options import SolverOptions
from lsst.imagemm.simulation.scene import counts

from .helpers import measure

PLACES = np.random.default_rng(21).uniform(-6, 6, (9, 2)) + lattice(120, 40, np.random.default_rng(21))


@pytest.fixture(scope="module")
def nine_stars():
    return Field([star(*place, 18.5) for place in PLACES], 120).observe(6, np.random.default_rng(21))


@pytest.fixture
def data(nine_stars):
    return nine_stars._make(planes.copy() for planes in nine_stars)


def assert_nine_steady_stars(result):
    assert len(result.points) == 9 and not result.points["variable"].any()
    np.testing.assert_allclose(result.points["flux"], counts(18.5), rtol=0.02)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda image: np.roll(image, 6, 1),
        lambda image: np.roll(image, (15, -4), (0, 1)),
        lambda image: np.roll(image, (21, 19), (0, 1)),
        lambda image: scipy.ndimage.rotate(image, 25, reshape=False),
        lambda image: np.random.default_rng(1).normal(0, 0.45, image.shape),
    ],
)
def test_a_frame_that_shows_another_sky_is_left_out(data, spoil, caplog):
    data.images[0] = spoil(data.images[0])
    result = restore(data.images, np.median(data.variances, axis=(1, 2)), data.psfs)
    assert_nine_steady_stars(result)
    assert list(np.isnan(result.frames["chi2"])) == [1, 0, 0, 0, 0, 0]
    assert "Frame 0 is left out" in caplog.text and "WCS is wrong" in caplog.text


def test_stars_at_the_limit_of_single_frames_dispute_no_frame():
    rng = np.random.default_rng([102, 240])
    result = restore(*Field([star(*place, 24) for place in lattice(240, 30, rng)], 240).observe(20, rng))
    assert result.verdict.trusted and np.isfinite(result.frames["chi2"]).all()


def test_a_shift_of_a_few_pixels_is_corrected(data):
    data.images[0], data.variances[0] = (np.roll(planes[0], (2, -3), (0, 1)) for planes in data[:2])
    result = restore(*data)
    assert_nine_steady_stars(result)
    assert tuple(result.frames[["dx", "dy"]][0]) == pytest.approx((-3, 2), abs=0.05)
    np.testing.assert_allclose(np.sort(result.points["x"]), np.sort(PLACES[:, 0]), atol=0.03)


@pytest.mark.parametrize("scales", [[0.3, 1, 1, 1, 1, 1], [0.05, 0.6, 1, 1, 0.4, 1], [1, 1, 3, 1, 1, 1]])
def test_cloud_is_neither_variability_nor_a_loss_of_flux(data, scales):
    factors = np.array(scales)[:, None, None]
    result = restore(data.images * factors, data.variances * factors**2, data.psfs)
    assert_nine_steady_stars(result)
    np.testing.assert_allclose(result.frames["flux_scale"], scales, rtol=0.02)
    assert np.abs(result.frames["sky"] / scales).max() < 0.03


def test_turned_frames_are_brought_into_line_with_the_others():
    angles = np.radians([0, 0, 0, 0, 0.7, -0.4])
    middle = 59.5 + 59.5j
    frames = []
    for number, angle in enumerate(angles):
        places = (PLACES @ [1, 1j] - middle) * np.exp(1j * angle) + middle
        sources = [star(z.real, z.imag, 18.5) for z in places[1:]] + [
            disk(places[0].real, places[0].imag, 18, 0.6)
        ]
        frames.append(Field(sources, 120).observe(1, np.random.default_rng(number)))
    images, variances, psfs, _ = map(np.concatenate, zip(*frames, strict=True))
    result = restore(images, variances, psfs)
    assert len(result.points) == 8 and not (result.points["variable"] | result.points["moving"]).any()
    np.testing.assert_allclose(np.sort(result.points["x"]), np.sort(PLACES[1:, 0]), atol=0.04)
    np.testing.assert_allclose(result.frames["dy_dx"], 60 * angles, atol=0.04)
    np.testing.assert_allclose(result.frames["dx_dy"], -60 * angles, atol=0.04)
    # The model is of the frame as it was given, with its galaxy in a corner.
    on_sources = images[4] > 3 * np.sqrt(variances[4])
    assert np.mean(((images[4] - result.model(4)) ** 2 / variances[4])[on_sources]) < 1.5


@pytest.mark.parametrize("shift", [0.0, 0.4, 3.0])
def test_a_band_that_lies_off_the_others_is_aligned_with_them(shift):
    def band(offset, seed):
        sources = [star(x + offset, y, 19) for x, y in PLACES[1:]] + [
            disk(PLACES[0, 0] + offset, PLACES[0, 1], 19, 0.6)
        ]
        return Field(sources, 120).observe(3, np.random.default_rng(seed))

    results = restore_bands({"g": band(shift, 1), "r": band(0, 2), "i": band(0, 3)})
    centres = [measure(result.latent, *PLACES[0], 12)[1:] for result in results.values()]
    np.testing.assert_allclose(centres, [PLACES[0]] * 3, atol=0.1)
    np.testing.assert_allclose(np.sort(results["g"].points["x"]), np.sort(PLACES[1:, 0]), atol=0.05)
    np.testing.assert_allclose(results["g"].frames["dx"], shift, atol=0.05)
    assert results["r"].verdict.trusted and results["g"].verdict.trusted == (shift < 1)


def test_psfs_are_corrected_from_the_stars(data):
    sizes = np.array([0.97, 0.97, 0.95, 0.97, 1.0, 0.97])
    result = restore(data.images, data.variances, resized_psfs(data.psfs, sizes))
    assert_nine_steady_stars(result)
    np.testing.assert_allclose(
        result.frames["psf_size"] + result.frames["psf_blur"], 1 / sizes - 1, atol=0.008
    )
    assert (result.frames["psf_stars"] >= 7).all()


def test_true_psfs_are_left_alone(data):
    assert not restore(*data).frames["psf_size"].any()


def test_quasars_on_hosts_do_not_correct_the_psf():
    sources = [source for place in PLACES[:4] for source in (star(*place, 18), disk(*place, 20.5, 0.8))]
    assert not restore(*Field(sources, 120).observe(6, np.random.default_rng(21))).frames["psf_size"].any()


def test_the_psfs_correction_is_a_plane_over_the_field(data):
    def piece(x, y):
        psfs = resized_psfs(data.psfs, np.full(6, 1 / (1.01 + 0.02 * x)))
        weights = 1 / data.variances
        frames = Observations(data.images, weights, Psf.given(psfs), np.median(weights, axis=(1, 2)))
        return Piece(np.arange(6), frames, (x, y), (0, 0))

    psf = calibrate(
        [], [piece(x, y) for x in (-0.5, 0.5) for y in (-0.5, 0.5)], 6, SolverOptions()
    ).psf.shape[..., :3]
    np.testing.assert_allclose(np.median(psf[:, 0] + psf[:, 3], axis=0), [0.01, 0.02, 0], atol=0.004)
