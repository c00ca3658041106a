"""Real fields through ``imagemm run``, with default settings."""

import numpy as np
import pytest
import scipy.ndimage
from astropy.io import fits
from astropy.table import Table

from benchmarks import bulge
from benchmarks.points import rings
from benchmarks.real_data import epoch_rows, write_list

from .helpers import imagemm


def run(listed, directory, *options):
    imagemm("run", listed, "-o", directory, "--cores", 1, *options)
    (path,) = directory.glob("coadd_*.fits")
    variance = fits.getdata(path, "VARIANCE")
    found = {name: fits.getdata(str(path).replace("coadd_", f"{name}_")) for name in ("latent", "restored")}
    points = Table.read(str(path).replace("coadd_", "points_"))
    return found, points, np.sqrt(np.median(variance[np.isfinite(variance)]))


def test_a_real_quasar_falls_steadily_outward(data_dir, tmp_path, capsys):
    images, points, _ = run(data_dir / "archives/hsc_coadds/57_nomask.csv", tmp_path, "--factor", 2)
    quasar = points[points["flux"].argmax()]
    for image in images.values():
        # Farther out lie two galaxies.
        assert (np.diff(rings(image, quasar["x"], quasar["y"], 2, 7)) < 0).all()
    assert capsys.readouterr().out.splitlines()[-1] == "Band i: The result passed every check."


def test_bright_stars_have_no_halo(data_dir, tmp_path):
    images, points, _ = run(write_list(tmp_path / "list.csv", epoch_rows()), tmp_path)
    y, x = np.indices(images["latent"].shape)
    for star in points[np.argsort(points["flux"])[-2:]]:
        radius = np.hypot(x - star["x"], y - star["y"])
        assert images["latent"][(radius > 5) & (radius < 16)].sum() < 0.003 * star["flux"]


def test_the_brightest_star_of_a_rich_field_has_no_dark_ring(data_dir, tmp_path):
    images, points, noise = run(data_dir / "archives/lco_bulge/frames.csv", tmp_path)
    brightest = points[points["flux"].argmax()]
    assert rings(images["restored"], brightest["x"], brightest["y"], 1, 25).min() > -0.3 * noise


def test_a_star_under_a_wide_bleed_is_one_star(data_dir, tmp_path):
    images, points, _ = run(data_dir / "archives/decam_tc6/r_skysub.csv", tmp_path, "--sky-subtracted")
    for image in images.values():
        assert scipy.ndimage.label(image > 1e-4 * image.max())[1] == 1
    assert np.sort(points["flux"])[:-1].sum() < 1e-3 * points["flux"].max()


def test_the_microlensing_event_is_found(data_dir, tmp_path):
    listed = write_list(tmp_path / "list.csv", bulge.fitted_rows()[::7])
    _, points, _ = run(listed, tmp_path, "--size", 90, 90, "--center", *bulge.CENTER)
    curves = Table.read(tmp_path / "light_curves_I.fits")
    variables = points[points["variable"]]
    event = variables[np.hypot(variables["x"] - 45, variables["y"] - 45).argmin()]
    curve = curves[curves["id"] == event["id"]]
    # A binary lens: the star leaves a caustic in one night, from about four times its level inside.
    assert 3 < curve["flux"].max() / np.median(curve["flux"][np.abs(curve["mjd"] - 56500) < 5]) < 5
    assert curve["mjd"][curve["flux"].argmax()] == pytest.approx(56508, abs=2)
    assert len(variables) - 1 < 0.1 * len(points)


def test_a_crowded_field_needs_only_its_names(data_dir, tmp_path):
    scatter, loss = bulge.bare_against_fitted(bulge.fitted_rows()[4::17], tmp_path, 110, 10)
    assert scatter < 0.05 and loss < 0.15
