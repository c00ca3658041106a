"""The latents that the data allow, and the errors that they give."""

import runpy
import sys

import galsim
import numpy as np
import pytest
import scipy.signal
from astropy.io import fits

from benchmarks import errors, hubble
from benchmarks.point_scenes import Field, Source, disk, star
from benchmarks.real_data import tan_header, write_list
from lsst.imagemm import InputError, restore, restore_bands
from lsst.imagemm.core.fit.random_fields import RandomFields
from lsst.imagemm.core.operators.kernels import gaussian
from lsst.imagemm.simulation.scene import counts

from .helpers import ROOT, imagemm, measure, needs_images, run_task

STAR, GALAXY = (20.3, 70.6), (47.4, 44.2)
FIELD = Field([star(*STAR, 21), disk(*GALAXY, 21.5, 0.5, 0.2), disk(75, 22, 23.5, 0.4)], 96)


@pytest.fixture(scope="module")
def data():
    return FIELD.observe(6, np.random.default_rng(3))


@pytest.fixture(scope="module")
def result(data):
    return restore(*data, samples=16)


def test_samples_leave_the_latent_alone_and_are_repeatable(data, result):
    plain = restore(*data)
    assert plain.samples is None and plain.latent_error is None
    np.testing.assert_array_equal(result.latent, plain.latent)
    np.testing.assert_array_equal(result.points["flux_err"], plain.points["flux_err"])
    np.testing.assert_array_equal(restore(*data, samples=3).samples, result.samples[:3])
    assert result.samples.shape == (16, 96, 96) and result.samples.min() >= 0
    np.testing.assert_allclose(result.latent_error, result.samples.std(axis=0, ddof=1), rtol=1e-4, atol=1e-9)


def test_the_data_allow_every_sample_although_they_differ_widely(data, result):
    """The coadd is blurred by the latent's PSF, and each sample by the coadd's. Then they must agree."""
    observed = scipy.signal.fftconvolve(result.coadd, gaussian(1), "same")
    noise = scipy.signal.fftconvolve(result.variance, gaussian(1) ** 2, "same") ** 0.5
    near = np.s_[36:53, 39:56]
    for sample in result.samples:
        seen = scipy.signal.fftconvolve(sample, result.coadd_psf, "same")
        assert np.mean(np.square((seen - observed) / np.hypot(noise, 0.02 * seen))[near]) < 3
    assert result.latent_error[44, 47] > 5 * noise[44, 47]


def test_a_flux_scatters_over_the_samples_as_the_noise_makes_it(result):
    for place in (STAR, GALAXY):
        scatter = np.std([measure(sample, *place, 10)[0] for sample in result.samples], ddof=1)
        assert 0.5 < scatter / measure(result.variance, *place, 10)[0] ** 0.5 < 2


@pytest.mark.accuracy
def test_errors_of_sizes_and_ellipticities_cover_the_truth():
    magnitudes, pulls = errors.galaxies(11, 150)
    assert 0.5 < np.sqrt(np.mean(pulls[magnitudes < 22, 0] ** 2)) < 1.6
    # The manual says that faint galaxies come out too large, by up to about two errors.
    assert 0.5 < np.sqrt(np.mean(pulls[magnitudes > 22, 0] ** 2)) < 2.3
    assert 0.5 < np.sqrt(np.mean(pulls[:, 1:] ** 2)) < 1.6


@pytest.mark.accuracy
def test_a_quasars_error_covers_what_it_takes_from_a_compact_host():
    host = Source(24.3, 23.6, counts(22), galsim.Sersic(4, half_light_radius=1.5, trunc=15))
    data = Field([star(24.3, 23.6, 20), host, star(60.2, 61.7, 20)], 84).observe(8, np.random.default_rng(5))
    hosted, bare = np.sort(np.array(restore(*data, positions=[(24, 24), (60, 62)]).points), order="x")
    assert hosted["flux"] > 1.03 * counts(20)
    for point, largest in ((hosted, 0.15), (bare, 0.01)):
        assert abs(point["flux"] - counts(20)) < 3 * point["flux_err"] < 3 * largest * counts(20)


def test_bands_have_their_own_samples_and_halves(data):
    other = FIELD.observe(4, np.random.default_rng(4))
    for band in restore_bands({"g": other, "i": data}, samples=8, halves=True, factor=2).values():
        x, y = 2 * np.array(GALAXY) + 0.5
        fluxes = [measure(image, x, y, 24)[0] for image in (*band.samples, *band.halves)]
        assert len(set(fluxes)) == 10
        error = measure(band.variance, x, y, 24)[0] ** 0.5
        np.testing.assert_allclose(fluxes, counts(21.5), atol=6 * error)


def test_a_source_of_one_half_alone_is_not_agreed_on(data):
    images = data.images.copy()
    ranks = np.argsort(np.argsort(-np.square(data.psfs).sum(axis=(1, 2))))
    for frame in np.flatnonzero(np.isin(ranks % 4, (0, 3))):
        images[frame, 50:91, 50:91] += counts(22) * data.psfs[frame]
    found = restore(images, *data[1:], halves=True)
    assert found.agreement[70, 70] < 0.1 and found.agreement[44, 47] > 0.7
    assert measure(found.halves[0], 70, 70, 8)[0] == pytest.approx(counts(22), rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 1}, "2 or more"),
        ({"samples": -2}, "whole number"),
        ({"samples": 2.5}, "whole number"),
        ({"samples": 10**6}, "0 to 1000"),
        ({"samples": 4, "method": "paper"}, "accelerated"),
        ({"halves": True}, "two usable visits"),
    ],
)
def test_what_cannot_be_drawn_is_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        restore(*(part[:1] for part in data), **options)


def test_overlapping_pieces_draw_the_same_numbers():
    first, second = RandomFields((-70, 5)), RandomFields((-20, 45))
    for ours, theirs in zip(first.images(3, (100, 120)), second.images(3, (60, 70)), strict=True):
        np.testing.assert_array_equal(ours[40:, 50:], theirs)
        assert ours.std() == pytest.approx(1, abs=0.03)
    numbers = first.numbers(np.array([[55.2, 41.1]]), (4, 3))
    np.testing.assert_array_equal(numbers, second.numbers(np.array([[5.2, 1.1]]), (4, 3)))


@needs_images
def test_a_run_writes_the_samples_and_an_error_without_seams(data, tmp_path):
    rows = []
    for number, (image, variance, psf, _) in enumerate(zip(*data, strict=True)):
        rows.append({"band": "i"})
        for name, plane in (("image", image), ("variance", variance), ("psf", psf)):
            rows[-1][name] = tmp_path / f"{name}{number}.fits"
            fits.writeto(rows[-1][name], plane, tan_header(96) if name == "image" else None)
    options = write_list(tmp_path / "list.csv", rows), "--sky-subtracted", "--grid", rows[0]["image"]
    for size in (48, 96):
        imagemm("run", *options, "-o", tmp_path / str(size), "--samples", 8, "-c", f"tile_size={size}")
    tiled, whole = (fits.getdata(tmp_path / f"{size}/error_i.fits") for size in (48, 96))
    # The galaxy lies where four tiles meet.
    np.testing.assert_allclose(tiled[38:56, 38:56], whole[38:56, 38:56], rtol=0.1, atol=0.02 * whole[44, 47])
    samples = fits.getdata(tmp_path / "96/samples_i.fits")
    np.testing.assert_allclose(samples.std(axis=0, ddof=1), whole, rtol=1e-3, atol=1e-6)
    imagemm("compare", tmp_path / "96/repo", "-i", "imagemm/results", "-o", tmp_path / "report")
    assert "latent over its error" in next((tmp_path / "report").glob("*.html")).read_text()
    # A later run takes away its own files that it no longer makes, and no one else's.
    fits.writeto(tmp_path / "96/error_i.fits", data.variances[0], overwrite=True)
    imagemm("run", *options, "-o", tmp_path / "96", "--overwrite")
    assert (tmp_path / "96/error_i.fits").exists() and not (tmp_path / "96/samples_i.fits").exists()


def test_the_task_stores_the_error_on_the_latents_grid(survey_repo):
    with run_task(survey_repo, samples=4, factor=2) as get:
        latent, error = get("deepCoadd_latent"), get("deepCoadd_latent_error")
    assert error.bbox == latent.bbox
    peak = latent.image.array.argmax()
    assert 0 < error.image.array.flat[peak] < 0.2 * latent.image.array.flat[peak]


def run_example(name, number, place, monkeypatch):
    files = (next(hubble.FOLDER.rglob(f"{number}-{kind}HSC-I-*")) for kind in ("cutout-", "psf-calexp*"))
    monkeypatch.setattr(sys, "argv", [name, *map(str, (*files, *place))])
    return runpy.run_path(str(ROOT / "doc/examples" / name))


@pytest.mark.accuracy
@pytest.mark.usefixtures("data_dir")
def test_the_manuals_galaxy_has_the_shape_that_hubble_sees(monkeypatch):
    names = run_example("galaxy_shape.py", 48, (59, 75), monkeypatch)
    true = names["measure"](np.nan_to_num(hubble.compare(48, "I", names["result"]).hubble))
    assert (np.abs(np.subtract(names["values"], true)) < 3 * names["errors"]).all()
    assert (names["errors"] < 0.15 * np.array(true)).all()


@pytest.mark.accuracy
@pytest.mark.usefixtures("data_dir")
def test_the_manuals_host_and_its_quasar_have_the_coadds_flux(monkeypatch):
    names = run_example("quasar_host.py", 22, (50, 49), monkeypatch)
    coadd = measure(names["image"], 50, 49, 12)[0]
    assert names["host"] + names["quasar"]["flux"] == pytest.approx(coadd, rel=0.06)
    assert names["quasar"]["flux_err"] < names["error"] < names["host"]
