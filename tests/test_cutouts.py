"""One object in one call, from a local Butler and a remote one."""

import hashlib
import logging
import traceback

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from lsst.imagemm import InputError, restore_cutout

from .butler_server import SIGNATURE, TOKEN, TOKEN_VARIABLE, serving
from .helpers import ENVIRONMENT, ROOT, imagemm, measure, moffat, needs_images, open_butler, shell
from .repositories import INPUTS, lsstcam_repo, sky, star_frame

SIZE, FLUX = 1400, 2e4
TARGET = 703.3, 695.6
RING = 700 + 700j + np.linspace(150, 280, 10) * np.exp(2.4j * np.arange(10))
CENTER = sky(SIZE, 700, 700)
RA, DEC = CENTER.ra.deg, CENTER.dec.deg
FWHMS = {1: 4.4, 2: 3.6, 3: 4.8, 4: 3.9}


@pytest.fixture(scope="module")
def repo(tmp_path_factory):
    """One star in the middle and ten 30" or more from it, with PSF models that are 5% too narrow."""
    stars = [(*TARGET, FLUX), *((z.real, z.imag, 3e4) for z in RING)]
    images = [star_frame(visit, stars, SIZE, fwhm=fwhm, stated=0.95) for visit, fwhm in FWHMS.items()]
    return lsstcam_repo(tmp_path_factory.mktemp("cutouts"), images, SIZE)


@pytest.fixture(scope="module")
def butler(repo):
    with open_butler(repo, collections=INPUTS) as opened:
        yield opened


@pytest.fixture(scope="module")
def cutout(butler):
    return restore_cutout(butler, RA, DEC, size=12, band="i", halves=True)


@pytest.fixture(scope="module")
def server(repo):
    with serving(repo) as started:
        yield started


def assert_true_star(image, wcs, radius):
    x, y = map(float, wcs.world_to_pixel(sky(SIZE, *TARGET)))
    flux, *place = measure(image, x, y, radius)
    assert flux == pytest.approx(FLUX, rel=0.015)
    assert place == pytest.approx([x, y], abs=0.003 * radius)


@pytest.mark.oldest
def test_the_star_has_its_true_place_and_flux(cutout):
    assert (
        cutout.latent.shape == cutout.coadd.shape == cutout.variance.shape == (60, 60)
        and cutout.unit == u.nJy
    )
    np.testing.assert_allclose(cutout.wcs.world_to_pixel(CENTER), 29.5, atol=1e-6)
    for image, radius in ((cutout.latent, 6), (cutout.restored, 6), (cutout.coadd, 14)):
        assert_true_star(image, cutout.wcs, radius)
    assert np.median(cutout.variance) == pytest.approx(1 / 4, rel=0.02) and cutout.verdict.trusted
    (point,) = cutout.points
    assert SkyCoord(point["ra"], point["dec"], unit="deg").separation(sky(SIZE, *TARGET)) < 0.003 * u.arcsec
    assert (point["x"], point["y"]) == pytest.approx((32.8, 25.1), abs=0.015)
    np.testing.assert_allclose(cutout.light_curves["mjd"], 60000 + np.arange(1, 5))
    np.testing.assert_allclose(cutout.light_curves["flux"], FLUX, rtol=0.015)


def test_stars_beyond_the_cutout_correct_its_psfs(butler, cutout):
    np.testing.assert_allclose(cutout.visits["psf_size"] + cutout.visits["psf_blur"], 0.052, atol=0.012)
    alone = restore_cutout(butler, RA, DEC, size=12, band="i", star_field=0)
    assert not alone.visits["psf_size"].any() and cutout.visits["psf_stars"].min() >= 8


def test_quantities_visits_and_a_finer_grid_leave_the_repository_alone(repo):
    def contents():
        return {path: hashlib.md5(path.read_bytes()).digest() for path in repo.rglob("*") if path.is_file()}

    before = contents()
    with open_butler(repo, writeable=True) as butler:
        options = {"collections": INPUTS, "visits": np.arange(2, 5), "max_visits": 2, "factor": 2}
        cutout = restore_cutout(
            butler, CENTER.ra.to(u.rad), CENTER.dec, size=0.2 * u.arcmin, band="i", **options
        )
    assert list(cutout.visits["visit"]) == [2, 4] and contents() == before
    assert (cutout.latent.shape, cutout.coadd.shape) == ((120, 120), (60, 60))
    assert_true_star(cutout.restored, cutout.wcs, 12)
    assert_true_star(cutout.coadd, cutout.coadd_wcs, 14)


def test_both_halves_find_the_star_and_nothing_else(cutout):
    for half in cutout.halves:
        assert_true_star(half, cutout.wcs, 6)
    x, y = np.rint(cutout.wcs.world_to_pixel(sky(SIZE, *TARGET))).astype(int)
    assert cutout.agreement[y, x] > 0.97 and np.isnan(cutout.agreement[:15]).all()


@pytest.mark.oldest
def test_it_predicts_each_visit_and_knows_its_psf(cutout):
    x, y = map(float, cutout.coadd_wcs.world_to_pixel(sky(SIZE, *TARGET)))
    for number, visit in enumerate(cutout.visits["visit"]):
        truth = FLUX * moffat(cutout.coadd.shape, x, y, FWHMS[visit])
        np.testing.assert_allclose(cutout.model(number), truth, atol=0.02 * truth.max())
        assert cutout.frame_psf(number, x, y).max() == pytest.approx(
            moffat((1, 1), 0, 0, FWHMS[visit]).max(), rel=0.02
        )
    assert np.square(cutout.coadd_psf).sum() == pytest.approx(np.square(cutout.coadd / FLUX).sum(), rel=0.03)
    assert cutout.smooth.sum() < 0.005 * FLUX


def test_its_samples_are_shown_and_written(butler, tmp_path):
    sampled = restore_cutout(butler, RA, DEC, size=12, band="i", samples=4)
    for sample in sampled.samples:
        assert sample.sum() == pytest.approx(FLUX, rel=0.05)
    assert sampled.plot().axes[3].get_title().startswith("latent over its error")
    sampled.write(path := tmp_path / "star.fits")
    np.testing.assert_array_equal(fits.getdata(path, "SAMPLES"), sampled.samples)
    np.testing.assert_allclose(fits.getdata(path, "LATENT_ERROR"), sampled.samples.std(axis=0, ddof=1))


def test_it_shows_itself_and_is_written_whole(cutout, tmp_path):
    assert [axes.get_title() for axes in cutout.plot().axes][:3] == ["coadd", "latent", "restored"]
    assert "data:image/png" in cutout._repr_html_() and "passed every check" in cutout._repr_html_()
    cutout.write(path := tmp_path / "star.fits")
    with fits.open(path) as hdus:
        for name in ("latent", "restored", "variance", "coadd", "agreement", "smooth", "coadd_psf"):
            np.testing.assert_array_equal(hdus[name].data, getattr(cutout, name))
        assert_true_star(hdus["RESTORED"].data, WCS(hdus["RESTORED"].header), 6)
        assert (hdus[0].header["BUNIT"], hdus[0].header["IMM_OK"], hdus[0].header["NCOMBINE"]) == (
            "nJy",
            True,
            4,
        )
    assert Table.read(path, "LIGHT_CURVES")["flux"].unit == u.nJy
    with pytest.raises(InputError, match="overwrite=True"):
        cutout.write(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dec": DEC + 1}, r"no data in band i at RA .*nor in any other band"),
        ({"band": "q' OR 1=1"}, 'has no band "q\' OR 1=1"; its bands are i'),
        ({"collections": "nothing/here"}, "has no collection 'nothing/here'"),
        ({"dataset_type": "raw"}, "no dataset type 'raw'"),
        ({"visits": [77]}, "None of the 1 visits"),
        ({"where": "visit > 9"}, "no data in band i .* with visit > 9"),
        ({"where": "visit >"}, "cannot be used"),
        ({"dec": 91}, "not on the sky"),
        ({"size": 0}, "size must be above 0"),
        ({"size": 3 * u.m}, "size must be one angle"),
        ({"facter": 2}, "Did you mean factor"),
        ({"positions": [(RA, DEC + 0.01)]}, "outside the cutout"),
        ({"exclude_detectors": [1]}, "None of 4 inputs is usable.*exclude_detectors"),
        ({"visits": [1], "halves": True, "star_field": 0}, "two usable visits"),
    ],
)
def test_a_refusal_names_its_cause(butler, changes, message):
    with pytest.raises(InputError, match=message):
        restore_cutout(butler, **{"ra": RA, "dec": DEC, "size": 12, "band": "i"} | changes)


def test_one_bad_position_does_not_lose_the_rest(repo, tmp_path):
    rows = ["Name;RA;Dec;size", f"../a b;{RA};{DEC};", "empty;200;40;", "typo;ten;0;", f"last;{RA};{DEC};4"]
    (tmp_path / "list.csv").write_text("\n".join(rows))
    options = ["-i", INPUTS, "--size", 8, "--band", "i", "--star-field", 0, "-o", tmp_path / "out"]
    result = shell("imagemm", "cutout", repo, "--table", tmp_path / "list.csv", *options, check=False)
    assert result.returncode == 1 and "2 of 4 positions failed" in result.stderr
    assert "line 3 failed: There are no data" in result.stderr and "'ten' is not a number" in result.stderr
    shapes = {path.name: fits.getdata(path).shape for path in (tmp_path / "out").glob("*.fits")}
    assert shapes == {"cutout_.._a_b_i.fits": (40, 40), "cutout_last_i.fits": (20, 20)}
    Table({"objectId": [2**60 + 1], "coord_ra": np.radians([RA]) * u.rad, "coord_dec": [DEC]}).write(
        tmp_path / "t.fits"
    )
    imagemm("cutout", repo, "--table", tmp_path / "t.fits", *options, "-c", "lanczos_order=4")
    assert WCS(fits.getheader(tmp_path / f"out/cutout_{2**60 + 1}_i.fits")).wcs.crval == pytest.approx(
        [RA, DEC]
    )
    imagemm("cutout", repo, "--center", RA, DEC, *options, "--visit", 2)
    assert fits.getval(tmp_path / f"out/cutout_{RA:.6f}{DEC:+.6f}_i.fits", "NCOMBINE") == 1
    with pytest.raises(InputError, match="--overwrite"):
        imagemm("cutout", repo, "--center", RA, DEC, *options)


@pytest.mark.oldest
def test_a_remote_butler_gives_the_same_and_sends_only_what_is_needed(server, repo, cutout, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    with open_butler(server.url, collections=INPUTS) as butler:
        assert type(butler).__name__ == "RemoteButler"
        np.testing.assert_array_equal(
            restore_cutout(butler, RA, DEC, size=12, band="i").latent, cutout.latent
        )
        server.counts()
        restore_cutout(butler, RA, DEC, size=12, band="i", star_field=0, pixel_scale=0.2)
        assert 0 < server.counts()["bytes"] < 0.4 * sum(path.stat().st_size for path in repo.rglob("*.fits"))
        with pytest.raises(InputError, match="has no collection 'nothing'"):
            restore_cutout(butler, RA, DEC, size=12, band="i", collections="nothing")


@pytest.fixture
def remote(server, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    with open_butler(server.url, collections=INPUTS) as butler:
        yield lambda: restore_cutout(butler, RA, DEC, size=12, band="i", star_field=0)


@pytest.mark.oldest
def test_a_file_store_that_is_busy_or_breaks_off_is_asked_again(server, remote):
    expected = remote().latent
    for fault in ("fail", "drop"):
        with server.faulty(**{fault: 2}):
            np.testing.assert_array_equal(remote().latent, expected)


def test_a_failing_file_store_is_named_without_its_signature(server, remote, monkeypatch, caplog):
    monkeypatch.setattr("urllib3.util.retry.Retry.get_backoff_time", lambda _: 0)
    caplog.set_level(logging.INFO)
    with server.faulty(fail=1000), pytest.raises(OSError, match=r"could not be fetched.*503") as caught:
        remote()
    assert SIGNATURE not in "".join(traceback.format_exception(caught.value)) + caplog.text


def test_replies_that_always_break_off_end_in_an_error(server, remote, monkeypatch):
    monkeypatch.setattr("lsst.imagemm.inputs.mirror._PAUSES", (0, 0))
    with server.faulty(drop=1000), pytest.raises(OSError, match="could not be fetched"):
        remote()


def test_remote_visits_are_fetched_together_in_few_requests(server, remote):
    with server.faulty(delay=0.2):
        server.counts()
        remote()
        counts = server.counts()
    assert counts["at_once"] >= 3 and counts["requests"] <= 12 * len(FWHMS) + 8


@pytest.mark.oldest
@pytest.mark.parametrize("where", ["day_obs >= 0 AND visit > 2", "instrument = 'LSSTCam' AND visit > 2"])
def test_a_query_needs_no_default_collections(repo, where, tmp_path):
    options = ["--center", RA, DEC, "--size", 8, "--band", "i", "--star-field", 0, "-o", tmp_path]
    imagemm("cutout", repo, "-i", INPUTS, "--where", where, "--exclude-visit", 4, *options)
    visits = Table.read(*tmp_path.glob("*.fits"), "VISITS")
    assert list(visits["visit"]) == [3, 4] and list(visits["used"]) == [True, False]


def test_a_refused_login_is_named(server, monkeypatch, tmp_path):
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    with open_butler(server.url, collections=INPUTS) as butler:
        for part in ("v1", "files"):
            with server.faulty(refuse=part), pytest.raises(InputError, match=r"refused the login \(HTTP 403"):
                restore_cutout(butler, RA, DEC, size=12, band="i")
    command = (
        "cutout",
        server.url,
        "-i",
        INPUTS,
        "--center",
        RA,
        DEC,
        "--size",
        9,
        "--band",
        "i",
        "-o",
        tmp_path,
    )
    for token, message in (("expired", "HTTP 401"), ("", "there is no token")):
        monkeypatch.setenv(TOKEN_VARIABLE, token)
        with pytest.raises(InputError, match=f"refused the login .{message}"):
            imagemm(*command)


@needs_images
def test_the_manuals_notebook_runs(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    for name, value in (
        ("PATH", ENVIRONMENT["PATH"]),
        ("IPYTHONDIR", tmp_path),
        ("JUPYTER_RUNTIME_DIR", tmp_path),
    ):
        monkeypatch.setenv(name, str(value))
    notebook = nbformat.read(ROOT / "doc/cutout.ipynb", 4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("passed every check" in data.get("text/html", "") and "image/png" in data for data in shown)
    assert fits.getdata(tmp_path / "cutout.fits", "RESTORED").max() > 0
