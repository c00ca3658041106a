"""The manual's Python examples, as they are printed."""

import re
import runpy
import textwrap

import numpy as np
import pytest
from astropy.io import fits

from benchmarks.tables import MARK, publish
from lsst.imagemm import restore_cutout

from .helpers import ROOT, moffat, open_butler
from .repositories import INPUTS, lsstcam_repo, sky, star_frame


def examples(page):
    text = (ROOT / "doc" / f"{page}.rst").read_text()
    return [*map(textwrap.dedent, re.findall(r"code-block:: python\n\n((?:   .*\n|\n)+)", text))]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


def test_the_supernova_is_measured_within_its_errors(tmp_path):
    names = runpy.run_path(str(ROOT / "doc/examples/supernova.py"))
    pulls = (names["curve"]["flux"] - names["true_flux"]) / names["curve"]["flux_err"]
    assert 0.5 < np.sqrt(np.mean(pulls**2)) < 1.5 and names["curve"]["flux_err"].max() < 100
    assert (tmp_path / "supernova.png").exists()


def test_the_examples_on_arrays_keep_a_stars_flux():
    rng = np.random.default_rng(1)
    arrays = {
        "images": 1e4 * moffat((40, 40), 20.2, 19.6, 4) + rng.normal(0, 1, (3, 40, 40)),
        "variances": 1.0,
        "psfs": [moffat((25, 25), 12, 12, 4)] * 3,
    }
    names = {prefix + key: value for prefix in ("", "g_", "i_") for key, value in arrays.items()}
    exec(examples("python")[0] + examples("bands")[1], names)
    for result in (names["result"], *names["results"].values()):
        assert result.points["flux"] == pytest.approx([1e4], rel=0.01)


def test_the_example_of_a_subtraction_finds_what_is_new():
    rng, psf = np.random.default_rng(1), moffat((25, 25), 12, 12, 4)
    images = 1e4 * moffat((48, 48), 20.2, 19.6, 4) + rng.normal(0, 1, (4, 48, 48))
    names = {"images": images[:3], "variances": 1.0, "psfs": [psf] * 3, "new_variance": 1.0, "new_psf": psf}
    exec(
        *examples("subtracting"),
        names := names | {"new_image": images[3] + 400 * moffat((48, 48), 33, 35, 4)},
    )
    points = names["difference"].points
    assert list(points["flux"][points["new"]]) == pytest.approx([400], rel=0.06)


def test_the_examples_with_a_butler_find_a_supernova(tmp_path):
    images = [
        star_frame(visit, [(50.3, 55.6, 2e4), (63.5, 63.5, supernova)], 128, fwhm=4, band=band)
        for visit, (band, supernova) in enumerate([("g", 0), ("i", 0), ("i", 0), ("i", 6e3)], 1)
    ]
    center = sky(128, 63.5, 63.5)
    text = "\n".join(examples(page)[0] for page in ("cutouts", "points", "bands"))
    text = re.sub(r"53\.1\d*, -28\.\d+", f"{center.ra.deg}, {center.dec.deg}", text).replace(
        "60645", "60003.5"
    )
    with open_butler(lsstcam_repo(tmp_path, images, 128), collections=INPUTS) as butler:
        names = {"butler": butler, "restore_cutout": restore_cutout}
        exec(re.sub("butler = .*", "", text).replace("object.fits", "first.fits", 1), names)
    np.testing.assert_allclose(names["curve"]["flux"], [0, 0, 6e3], atol=100)
    assert fits.getdata("object.fits", "LATENT_g").sum() == pytest.approx(2e4, rel=0.02)


def test_a_benchmark_replaces_its_own_table_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setenv("IMAGEMM_MANUAL", str(tmp_path))
    other = f"Between.\n\n{MARK}ab\n\n==\nx\n==\n"
    (tmp_path / "page.rst").write_text(f"{MARK}a\n\n=== ===\nold old\n=== ===\n\n{other}")
    publish("a", ["Band", "Bias"], [["i", -0.25]], ".1%")
    table = "==== ======\nBand Bias\n==== ======\ni    \N{MINUS SIGN}25.0%\n==== ======\n"
    assert (tmp_path / "page.rst").read_text() == f"{MARK}a\n\n{table}\n{other}"
    with pytest.raises(LookupError, match="the table 'b'"):
        publish("b", ["Band", "Bias"], [])
