"""The commands, on real DECam frames and on the simulated survey."""

import os
import re
import shutil
import sys

import numpy as np
import pytest
import scipy.ndimage
import sep
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from lsst.daf.butler import Butler
from lsst.images.serialization import read_archive

from benchmarks.gaussian_stars import draw_stars
from benchmarks.real_data import epoch_rows, legacy_rows, tan_header, write_list
from lsst.imagemm import ImageMMConfig, InputError
from lsst.imagemm.cli.job import FIELDS
from lsst.imagemm.comparison.measures import half_light_radius
from lsst.imagemm.comparison.report import _verdict
from lsst.imagemm.verdict import Verdict

from .helpers import gaussian_stamp, imagemm, measure, shell


def exported(directory, band):
    return [fits.getdata(directory / f"{name}_{band}.fits").astype(float) for name in ("coadd", "latent")]


def brightest(image, count):
    found = sep.extract(image, 0.002 * image.max())
    found = found[np.argsort(-found["peak"])[:count]]
    return found["x"], found["y"]


def cosmic_rays(coadd):
    """Return the pixels that are too sharp for the sky, away from bright stars."""
    excess = coadd - scipy.ndimage.median_filter(coadd, 5)
    return (excess > 7 * sep.Background(coadd).globalrms) & (
        scipy.ndimage.median_filter(coadd, 9) < 2 * sep.Background(coadd).globalrms
    )


def test_decam_frames_from_their_own_files(data_dir, tmp_path):
    imagemm("run", write_list(tmp_path / "z.csv", legacy_rows("z")), "-o", tmp_path, "--cores", 1)
    coadd, latent = exported(tmp_path, "z")
    x, y = brightest(latent, 3)
    assert (half_light_radius(latent, x, y) <= 0.6 * half_light_radius(coadd, x, y)).all()
    np.testing.assert_allclose(
        sep.sum_circle(latent, x, y, 14)[0], sep.sum_circle(coadd, x, y, 14)[0], rtol=0.1
    )
    assert 31.4 - 2.5 * np.log10(sep.sum_circle(latent, x, y, 14)[0][0]) == pytest.approx(16.63, abs=0.05)
    ray = cosmic_rays(coadd)
    assert ray.sum() >= 5 and latent[ray].max() < 0.02 * coadd[ray].max()
    assert (tmp_path / "comparison_z.png").read_bytes().startswith(b"\x89PNG")


def test_decam_frames_without_variance_or_psf(data_dir, tmp_path):
    imagemm(
        "run", write_list(tmp_path / "i.csv", epoch_rows()), "-o", tmp_path, "--sky-subtracted", "--cores", 1
    )
    coadd, latent = exported(tmp_path, "i")
    x, y = brightest(latent[10:-10, 10:-10].copy(), 3)
    assert (half_light_radius(latent, x + 10, y + 10) <= 0.6 * half_light_radius(coadd, x + 10, y + 10)).all()
    assert np.median(latent) < 0.05 * sep.Background(coadd).globalrms
    with Butler.from_config(tmp_path / "repo", collections="imagemm/results") as butler:
        offsets = np.sort(butler.get(*butler.query_datasets("deepCoadd_latent_visits"))["dy"])
    assert 0.35 < offsets[5:].mean() - offsets[:5].mean() < 0.8


@pytest.fixture
def frames(tmp_path):
    """Two frames of one star of 1e5 nJy, on different zero points; and its place."""
    rows, rng = [], np.random.default_rng(1)
    fits.writeto(tmp_path / "psf.fits", gaussian_stamp(2.0, (21, 21)))
    for name, zeropoint in (("a", 31.4), ("b", 26.4)):
        unit = 10 ** (0.4 * (31.4 - zeropoint))
        image = 1e5 * draw_stars(50, np.array([22.0]), np.array([27.0]), 2.0) + rng.normal(0, 1, (50, 50))
        fits.writeto(tmp_path / f"{name}.fits", image / unit, tan_header(50))
        rows.append({"image": f"{name}.fits", "psf": "psf.fits", "zeropoint": zeropoint, "band": "r"})
    return rows, WCS(tan_header(50)).pixel_to_world(22, 27)


def test_run_can_be_repeated_and_overwrites_nothing_unasked(frames, tmp_path):
    rows, star = frames
    command = [
        "run",
        write_list(tmp_path / "list.csv", rows),
        "--sky-subtracted",
        "-o",
        tmp_path / "out",
        "--cores",
        1,
    ]
    imagemm(*command)
    first = (tmp_path / "out/latent_r.fits").read_bytes()
    stored = {path: path.stat().st_mtime_ns for path in (tmp_path / "out/repo").glob("**/*.fits")}
    imagemm(*command)
    assert {path: path.stat().st_mtime_ns for path in (tmp_path / "out/repo").glob("**/*.fits")} == stored
    with pytest.raises(InputError, match="--overwrite"):
        imagemm(*command, "--factor", 2)
    assert (tmp_path / "out/latent_r.fits").read_bytes() == first
    imagemm(*command, "--factor", 2, "--overwrite", "--patch-size", 32, "-c", "tile_overlap=24")
    image, header = fits.getdata(tmp_path / "out/latent_r.fits", header=True)
    x, y = map(float, WCS(header).world_to_pixel(star))
    assert (
        measure(image, x, y, 10) == pytest.approx((1e5, x, y), rel=3e-3, abs=0.02)
        and header["BUNIT"] == "nJy"
    )


def test_ingest_can_be_repeated_and_overwrites_nothing_unasked(frames, tmp_path):
    rows, repo = frames[0], tmp_path / "repo"

    def ingest(*options):
        imagemm("ingest", repo, write_list(tmp_path / "list.csv", rows), "--sky-subtracted", *options)
        with Butler.from_config(repo, collections="imagemm/inputs") as butler:
            return set(butler.query_datasets("calexp"))

    first = ingest()
    assert len(first) == 2 and ingest() == first
    rows[0]["zeropoint"] = 30
    with pytest.raises(InputError, match="other contents or settings"):
        ingest()
    assert len(ingest("--overwrite") & first) == 1
    with pytest.raises(InputError, match="--skymap"):
        ingest("--size", 20, 20)
    rows[0]["zeropoint"] = ""
    with pytest.raises(InputError, match=r"a\.fits has no zeropoint"):
        ingest()


@pytest.mark.parametrize("name", ["dp1", "dp2"])
@pytest.mark.oldest
def test_real_visit_images_are_ingested(data_dir, tmp_path, name):
    imagemm("run", data_dir / f"lsst_format/visit_image-1.0.0-{name}.json", "-o", tmp_path, "--cores", 1)
    (path,) = tmp_path.glob("restored_*.fits")
    # These 16 x 16 corners of a detector are mostly masked.
    source = read_archive(data_dir / f"lsst_format/visit_image-1.0.0-{name}.json")
    variance = fits.getdata(path, "VARIANCE")
    expected = np.median(source.variance.array[~source.mask.get("BAD")])
    assert np.median(variance[np.isfinite(variance)]) == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "notes.txt", "-o", "out"], "no header line"),
        (["run", "cut.fits", "-o", "out"], "truncated"),
        (["run", "a.fits", "-o", "out", "--factor", "9"], "factor must be"),
        (["run", "a.fits", "-o", "out", "-c", "tile=3"], "tile"),
        (["run", "list.csv", "-o", "out", "-c", "memory_budget=10"], "memory_budget allows"),
        (["compare", "nowhere", "-o", "out"], "nowhere"),
    ],
)
def test_a_failure_is_one_line(frames, tmp_path, arguments, message):
    (tmp_path / "notes.txt").write_text("hello")
    (tmp_path / "cut.fits").write_bytes((tmp_path / "a.fits").read_bytes()[:4000])
    write_list(tmp_path / "list.csv", frames[0])
    result = shell("imagemm", *arguments, cwd=tmp_path, check=False)
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert re.fullmatch(f"imagemm: error: .*{message}.*", result.stderr.splitlines()[-1])


def test_help_and_refusals_import_neither_tensorflow_nor_the_butler(frames, tmp_path):
    listed = write_list(tmp_path / "list.csv", frames[0])
    (tmp_path / "latent_r.fits").write_text("another job's")
    (tmp_path / "truth.fits").touch()
    place = "repo -i all -o out --center 1 2 --band i --size"
    commands = [
        *(f"{name} --help" for name in ("", "run", "cutout", "ingest", "compare")),
        *(f"run {listed} -o . {more}" for more in ("", "--factor 9", "-c tile=3", "-c tile_size=3")),
        *("run latent_r.fits -o out", "ingest repo latent_r.fits", "simulate -o .", f"cutout {place} -1"),
        f"cutout {place} 5 -c lanczos_order=9",
    ]
    script = f"""
import sys
from lsst.imagemm.cli.main import InputError, cli
for command in {commands}:
    try:
        cli.main(command.split(), standalone_mode=False)
        assert "--help" in command, command
    except InputError:
        pass
print("Imported:", {{"tensorflow", "lsst.daf.butler"}} & sys.modules.keys())"""
    assert shell(sys.executable, "-c", script, cwd=tmp_path).stdout.endswith("Imported: set()\n")
    assert set(FIELDS) == set(ImageMMConfig._fields)


@pytest.fixture(scope="module")
def compared(survey_dir, tmp_path_factory):
    directory = tmp_path_factory.mktemp("compared")
    imagemm(
        "run",
        *survey_dir.glob("visit-i-000[1345]-*"),
        "--grid",
        survey_dir / "truth.fits",
        "-o",
        directory,
        "--cores",
        1,
        "--halves",
    )
    imagemm("compare", directory / "repo", "-o", directory)
    return directory


@pytest.mark.oldest
def test_compare_stores_the_measures(compared, survey):
    with Butler.from_config(compared / "repo") as butler:
        found = {
            name: butler.query_datasets(f"deepCoadd_latent_{name}", "*", find_first=False)
            for name in ("metrics", "catalog", "photometry")
        }
        metrics, catalog = butler.get(*found["metrics"]), butler.get(*found["catalog"])
    assert len(found["photometry"]) == 1
    coadd, latent = exported(compared, "i")
    true_magnitudes = np.sort(27 - 2.5 * np.log10(survey.scene.stars["flux"]))
    np.testing.assert_allclose(np.sort(catalog["restored_mag"])[:5], true_magnitudes, atol=0.03)
    assert metrics["latent"]["star_radius"] == pytest.approx(1.25, abs=0.1)
    assert metrics["coadd"]["sky_sigma"] == pytest.approx(coadd[75:, 60:].std(), rel=0.2)
    assert metrics["latent"]["sky_sigma"] < 0.01 * metrics["coadd"]["sky_sigma"]
    assert metrics["latent"]["sharpness"] == pytest.approx(
        np.log(np.abs(np.fft.fft2(latent))).mean(), rel=1e-3
    )
    assert metrics["latent"]["psnr_coadd"] == pytest.approx(
        20 * np.log10(np.ptp(coadd) / (latent - coadd).std()), abs=0.1
    )
    assert 0.5 < metrics["latent"]["ssim_exposures"] < metrics["coadd"]["ssim_exposures"] < 1
    with pytest.raises(InputError, match="--overwrite"):
        imagemm("compare", compared / "repo", "-o", compared)


def test_the_report_blinks_in_a_browser(compared, tmp_path):
    if (browser := shutil.which("chromium")) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium")
    page = (compared / "report_0_0_i.html").read_text()
    assert not re.search(r'(src|href)="(?!data:)', page)
    probe = """<script>onload = () => {
        const all = [...document.querySelectorAll("#pictures img")];
        const visible = () => all.filter(i => i.offsetWidth).map(i => i.alt);
        const seen = [[...document.images].filter(i => i.naturalWidth).length, visible()];
        document.querySelectorAll("button")[1].click();
        seen.push(visible());
        setTimeout(() => { document.title = [...seen, visible()].join("|"); }, 1000);
    }</script>"""
    (tmp_path / "page.html").write_text(page + probe)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --virtual-time-budget=3000 --dump-dom"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    dom = shell(
        browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "page.html").as_uri()
    ).stdout
    assert re.search("<title>(.*)</title>", dom)[1] == "9|coadd,latent,restored|coadd|latent"


def test_the_report_begins_with_the_verdict_and_has_no_empty_section(compared):
    page = (compared / "report_0_0_i.html").read_text()
    assert page.index("The result passed every check.") < page.index("<img")
    assert "<h2>Two halves" in page and "<h2>Colour" not in page and "<h2>Errors" not in page
    for mjd in Table.read(compared / "latent_i.fits", "INPUTS")["mjd"]:
        assert f"<td>{mjd:.6f}</td>" in page
    warned = _verdict({"verdict": str(Verdict(("A <b> is text.",)))})
    assert "Do not trust" in warned and "<li>A &lt;b&gt; is text.</li>" in warned


def test_two_halves_agree_on_the_stars(compared, survey):
    assert "100% of their light is in pixels where they agree" in (compared / "report_0_0_i.html").read_text()
    unseen = np.isinf(fits.getdata(compared / "latent_i.fits", "VARIANCE"))
    for name in ("first_half", "second_half"):
        image, mask = (fits.getdata(compared / f"{name}_i.fits", plane) for plane in (0, "MASK"))
        # The gaps between detectors cross, and take part of one star from each half.
        np.testing.assert_array_equal(np.isnan(image) | unseen, mask & 1)
        fluxes = np.array([measure(image, star["x"], star["y"], 6)[0] for star in survey.scene.stars])
        ratios = fluxes / (survey.scene.stars["flux"] * 10 ** (0.4 * (31.4 - 27)))
        assert ratios[np.isfinite(ratios)] == pytest.approx([1] * 4, rel=0.03)
