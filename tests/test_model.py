"""What a result keeps of the fit: its smooth light, its frames' models and its PSFs."""

import pickle

import numpy as np
import pytest
import scipy.ndimage
from astropy.io import fits

from benchmarks.real_data import tan_header, write_list
from lsst.imagemm import InputError, restore

from .helpers import imagemm, moffat, needs_images

SHAPE = 110, 110
NOISE = 5.0
SEEING = np.array([4.0, 5.0, 4.3, 4.7, 4.2])
"""Well sampled. At factor 2 the model of a sharper star rings, as the manual's known limits say."""

SCALES = np.array([1, 1, 0.6, 1, 1])
SKIES = np.array([0, 8, 0, 0, 0])
SHIFTS = np.array([0, 0, 0, 2, 0])
STARS = [(15.2, 16.6, 6e4), (92.7, 14.1, 3e4), (14.4, 93.8, 4e5), (94.5, 90.3, 4e4), (55.6, 12.4, 5e4)]
QUASAR = 54.3, 55.6
QUASAR_FLUXES = 4e4 * np.array([1, 1.3, 0.8, 1.1, 0.8])
HOST_FLUX = 6e4
HOST_SIGMA = 5.0


def true_frame(number):
    def at(x, y):
        return moffat(SHAPE, x + SHIFTS[number], y, SEEING[number])

    light = sum(flux * at(x, y) for x, y, flux in STARS) + QUASAR_FLUXES[number] * at(*QUASAR)
    light += HOST_FLUX * scipy.ndimage.gaussian_filter(at(*QUASAR), HOST_SIGMA)
    return SCALES[number] * light + SKIES[number]


@pytest.fixture(scope="module")
def frames():
    """The true frames, noisy ones, and PSF models that are 2% too narrow."""
    truth = np.array([true_frame(number) for number in range(len(SEEING))])
    images = truth + np.random.default_rng(4).normal(0, NOISE, truth.shape)
    return truth, images, [moffat((41, 41), 20, 20, fwhm / 1.02) for fwhm in SEEING]


@pytest.fixture(scope="module", params=[1, 2])
def result(request, frames):
    _, images, psfs = frames
    return restore([*images, np.full(SHAPE, np.nan)], NOISE**2, [*psfs, psfs[0]], factor=request.param)


def assert_is_near(model, truth):
    allowed = NOISE + 0.01 * scipy.ndimage.maximum_filter(truth, 5)
    assert np.abs((model - truth) / allowed)[4:-4, 4:-4].max() < 1


def test_each_frames_model_is_that_frame_without_its_noise(result, frames):
    for number, truth in enumerate(frames[0]):
        assert_is_near(result.model(number), truth)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).model(-2), result.model(4))


def test_the_smooth_light_is_the_host_without_its_quasar(result):
    factor = len(result.smooth) // SHAPE[0]
    assert result.smooth.sum() == pytest.approx(HOST_FLUX, rel=0.05)
    assert result.smooth.max() * factor**2 == pytest.approx(HOST_FLUX / (2 * np.pi * HOST_SIGMA**2), rel=0.5)
    assert (result.latent - result.smooth).sum() == pytest.approx(result.points["flux"].sum(), rel=1e-3)


def test_the_psfs_are_the_true_ones_and_centred(result):
    for number, fwhm in enumerate(SEEING):
        psf = result.frame_psf(number, 20, 80)
        truth = moffat(psf.shape, len(psf) // 2, len(psf) // 2, fwhm)
        np.testing.assert_allclose(psf, truth, atol=0.01 * truth.max())


def test_the_coadds_psf_is_the_image_of_its_stars(result, frames):
    np.testing.assert_allclose(result.coadd, frames[1].mean(axis=0), rtol=1e-4, atol=0.01)
    middle = len(result.coadd_psf) // 2
    offsets = SHIFTS - np.average(SHIFTS, weights=SCALES)
    stamps = [
        moffat(result.coadd_psf.shape, middle + dx, middle, f) for dx, f in zip(offsets, SEEING, strict=True)
    ]
    truth = np.average(stamps, 0, SCALES)
    np.testing.assert_allclose(result.coadd_psf, truth, atol=0.01 * truth.max())


def test_the_restored_image_has_the_skys_noise_around_a_bright_star(result):
    factor = len(result.latent) // SHAPE[0]
    added = (result.restored - result.latent).reshape(SHAPE[0], factor, -1, factor).sum(axis=(1, 3))
    rows, columns = np.indices(SHAPE)
    distance = np.hypot(columns - STARS[2][0], rows - STARS[2][1])
    far = added[30:45, 20:35].std()
    assert added[(distance > 4) & (distance < 9)].std() == pytest.approx(far, rel=0.35)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: result.model(5), "left out"),
        (lambda result: result.model(6), "from 0 to 5"),
        (lambda result: result.model("r"), "whole number"),
        (lambda result: result.frame_psf(0, 500, 3), "outside the image"),
        (lambda result: result.frame_psf(0, "here"), "must be numbers"),
    ],
)
def test_a_frame_or_place_that_has_no_model_is_refused(result, call, message):
    with pytest.raises(InputError, match=message):
        call(result)


def test_the_objective_is_what_a_shorter_run_measures(frames):
    _, images, psfs = frames
    short, long = (restore(images, NOISE**2, psfs, max_iter=n, tol=0, fit_corrections=False) for n in (1, 3))
    np.testing.assert_allclose(long.objective[:2], short.objective, rtol=1e-6)
    assert long.objective[-1] < long.objective[1] < long.objective[0]


@needs_images
def test_a_run_writes_the_smooth_light_the_models_and_the_coadds_psf(frames, tmp_path):
    truth, images, psfs = frames
    rows = []
    for number, planes in enumerate(zip(images, np.full_like(images, NOISE**2), psfs, strict=True)):
        rows.append({name: tmp_path / f"{name}{number}.fits" for name in ("image", "variance", "psf")})
        for path, plane in zip(rows[-1].values(), planes, strict=True):
            fits.writeto(path, plane.astype(np.float32), tan_header(SHAPE[0]))
        rows[-1] |= {"band": "i", "zeropoint": 31.4}
    options = "--sky-subtracted", "--models", "--grid", tmp_path / "image0.fits", "-c", "tile_size=64"
    imagemm("run", write_list(tmp_path / "list.csv", rows), "-o", tmp_path / "out", "--cores", 1, *options)
    assert fits.getdata(tmp_path / "out/smooth_i.fits").sum() == pytest.approx(HOST_FLUX, rel=0.05)
    with fits.open(tmp_path / "out/models_i.fits") as hdus:
        for number, name in enumerate(hdus["INPUTS"].data["name"]):
            assert_is_near(hdus[f"MODEL_{number}"].data, truth[int(name.removesuffix(".fits")[-1])])
        assert len(hdus["PSFS"].data) == 4 * len(SEEING)
    psf = fits.getdata(tmp_path / "out/psf_coadd_i.fits")
    x, y, _ = STARS[2]
    star = fits.getdata(tmp_path / "out/coadd_i.fits")[
        round(y) - 12 : round(y) + 13, round(x) - 12 : round(x) + 13
    ]
    assert np.square(psf).sum() == pytest.approx(np.square(star / star.sum()).sum(), rel=0.04)
