"""Bands that are fitted together: their colours, their points, and each way to ask for them."""

import logging

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from matplotlib.image import imread

from benchmarks import bands
from benchmarks.point_scenes import Field, Source, disk, star
from benchmarks.points import match
from benchmarks.real_data import tan_header, write_list
from lsst.imagemm import InputError, restore, restore_bands, restore_cutout
from lsst.imagemm.comparison.colour import Palette, by_wavelength
from lsst.imagemm.simulation.scene import counts

from .helpers import imagemm, measure, moffat, needs_images, open_butler
from .repositories import INPUTS, lsstcam_repo, sky, star_frame


@pytest.fixture(scope="module")
def scene():
    return bands.Scene(11)


@pytest.fixture(scope="module")
def together(scene):
    return restore_bands(scene.data)


def test_colours_are_true_in_unequal_seeing(scene, together):
    found = bands.figures(scene, together)
    assert found["False gradient of a disc of one colour, rms magnitude"] < 0.12
    assert found["Gradient of a red bulge in a blue disc, over the truth"] == pytest.approx(1, abs=0.3)
    assert found["Colour difference of a blue arc and its red lens, over the truth"] == pytest.approx(
        1, abs=0.3
    )
    assert found["Flux in g over flux in i, of a galaxy that has none in g"] < 0.03
    for band in "gi":
        assert found[f"Galaxies' flux over the truth in {band}, restored"] == pytest.approx(1, abs=0.02)


def test_a_point_has_one_place_and_a_flux_in_every_band(scene, together):
    blue, red = together["g"], together["i"]
    assert len(red.points) == len(scene.stars) and (blue.points["x", "y"] == red.points["x", "y"]).all()
    rows, true = match(blue, scene.stars, 0.1), counts(21 + np.linspace(0, 5, len(scene.stars)))
    assert (rows >= 0).all() and np.isfinite(blue.light_curves["flux"]).all()
    assert (
        np.abs(blue.points["flux"][rows] - true) < 3.5 * blue.points["flux_err"][rows] + 0.01 * true
    ).all()
    np.testing.assert_allclose(measure(blue.latent, *scene.stars[0], 5)[1:], scene.stars[0], atol=0.06)


def test_a_transient_and_a_motion_are_shared_with_a_band_that_hardly_shows_them():
    dates, rng = 60000 + 100.0 * np.arange(8), np.random.default_rng(4)
    flare, stars = (
        np.array([0, 0, 0, 0, 400, 250, 100, 30.0]),
        [star(x, y, 19.5) for x, y in ((12, 13), (51, 11), (13, 52))],
    )
    data = {
        band: Field([*stars, disk(40, 40, 21, 0.7), Source(42.2, 41.3, share * flare)], 64).observe(8, rng)
        for band, share in (("r", 1), ("u", 0.03))
    }
    results = restore_bands(data, dates={"r": dates, "u": dates + 1})
    (row,) = match(results["u"], [(42.2, 41.3)], 0.3)
    curve = results["u"].light_curves[row]
    assert row >= 0 and np.abs((curve["flux"] - 0.03 * flare) / curve["flux_err"]).max() < 3.5
    np.testing.assert_array_equal(results["u"].points["pm_x"], results["r"].points["pm_x"])


@pytest.mark.parametrize(
    "options", [{"factor": 2}, {"points": False}, {"loss": "l2"}, {"method": "paper", "max_iter": 30}]
)
def test_it_takes_the_options_of_restore(data, options):
    fainter = data._replace(images=data.images / 3, variances=data.variances / 9)
    results, factor = restore_bands({"a": data, "b": fainter}, **options), options.get("factor", 1)
    for band, share in (("a", 1), ("b", 1 / 3)):
        flux = measure(results[band].restored, 16.8 * factor - 0.5, 16.3 * factor - 0.5, 9 * factor)[0]
        assert flux == pytest.approx(share * counts(19), rel=0.03)


def test_a_band_without_data_is_named_and_one_alone_is_as_restore_has_it(data, caplog):
    results = restore_bands({"u": data._replace(good=data.good & False), "i": data})
    assert list(results) == ["i"] and "Band u is left out" in caplog.text
    np.testing.assert_array_equal(results["i"].latent, restore(*data).latent)


def test_bands_that_cannot_be_used_are_refused(data):
    for given, options, message in (
        ({}, {}, "a mapping"),
        ({"g": data[:2]}, {}, "Band g: It must be"),
        ({"g": data, "i": (data.images[:, 1:], 1, data.psfs)}, {}, "one pixel grid"),
        ({"g": data, "i": data}, {"dates": np.arange(6)}, "dates must be a mapping"),
        ({"g": (data.images, 0, data.psfs)}, {}, "None of the bands g"),
    ):
        with pytest.raises(InputError, match=message):
            restore_bands(given, **options)
    with pytest.raises(TypeError, match="factr"):
        restore_bands({"g": data}, factr=2)


@pytest.mark.parametrize("names", ["gi", "irg", ["HSC-Y", "HSC-G", "HSC-I2", "HSC-R", "HSC-Z"]])
def test_a_red_source_is_drawn_red_at_any_factor(names):
    blob, order = 3e3 * moffat((40, 40), 10, 20, 4), by_wavelength(names)
    assert order[0][-1].lower() == "g" and order[-1][-1].lower() in "iy"
    slopes = dict(zip(order, np.linspace(0.3, 1.7, len(order)), strict=True))
    images = {band: slopes[band] * blob + (2 - slopes[band]) * blob[:, ::-1] for band in names}
    palette = Palette(images, dict.fromkeys(names, np.ones((40, 40))))
    coarse, fine = (
        palette(images),
        palette({band: np.kron(image, np.ones((2, 2))) / 4 for band, image in images.items()}),
    )
    assert coarse[20, 10, 0] > 2 * int(coarse[20, 10, 2]) and coarse[20, 29, 2] > 2 * int(coarse[20, 29, 0])
    np.testing.assert_allclose(fine[::2, ::2], coarse, atol=1)


@needs_images
def test_the_command_fits_its_bands_together_within_a_scratch_budget(tmp_path, caplog):
    stars, rng, rows = (
        {(20.3, 22.6): (3e4, 3e4), (70.4, 75.1): (0, 4e4), (75.2, 18.8): (2e4, 1e4)},
        np.random.default_rng(1),
        [],
    )
    fits.writeto(tmp_path / "psf.fits", moffat((21, 21), 10, 10, 3.5))
    for number, band in enumerate("gigigiz"):
        light = sum(flux[band != "g"] * moffat((96, 96), *place, 3.5) for place, flux in stars.items())
        # The g frames lack the corner with the second star.
        image = rng.poisson(400 + light)[: 30 if band == "g" else 96].astype("f4")
        cards = tan_header(96)
        cards.update({"MJD-OBS": 60000.3 + number, "CRVAL1": 10.0 + (band == "z")})
        fits.writeto(tmp_path / f"{number}.fits", image, cards)
        rows.append({"image": f"{number}.fits", "psf": "psf.fits", "zeropoint": 31.4, "band": band})
    caplog.set_level(logging.INFO)
    grid, small = (
        ("--grid", tmp_path / "1.fits"),
        ("-c", "tile_size=48", "-c", "tile_overlap=12", "-c", "scratch_budget=0.7"),
    )
    imagemm(
        "run",
        write_list(tmp_path / "list.csv", rows),
        "-o",
        tmp_path,
        "--together",
        "--halves",
        *grid,
        *small,
    )
    blue, red = (Table.read(tmp_path / f"points_{band}.fits") for band in "gi")
    assert (blue["id", "ra", "dec"] == red["id", "ra", "dec"]).all() and red["flux"].unit == u.nJy
    np.testing.assert_allclose(red["flux"], [1e4, 3e4, 4e4], rtol=0.05)
    np.testing.assert_allclose(np.ma.filled(blue["flux"], np.nan), [2e4, 3e4, np.nan], rtol=0.05)
    assert "The inputs were read" in caplog.text and not (tmp_path / "latent_z.fits").exists()
    picture = imread(tmp_path / "colour.png")
    assert (picture[..., 0] - picture[..., 2]).max() > 0.3 < (picture[..., 2] - picture[..., 0]).max()
    imagemm("compare", tmp_path / "repo", "-o", tmp_path)
    assert 'alt="The bands in colour"' in (tmp_path / "report_0_0_g.html").read_text()


@pytest.fixture(scope="module")
def repo(tmp_path_factory):
    """A red and a blue star in two bands, and a supernova in the later visits of one."""
    images = [
        star_frame(
            visit,
            [(50.3, 55.6, red), (70.2, 62.4, 3e4 - red), (58.5, 75.1, supernova)],
            128,
            fwhm=fwhm,
            band=band,
        )
        for visit, (band, red, fwhm, supernova) in enumerate(
            [
                ("g", 5e3, 5, 0),
                ("g", 5e3, 4.6, 0),
                ("i", 2e4, 3.5, 0),
                ("i", 2e4, 3.9, 0),
                ("i", 2e4, 3.7, 6e3),
            ],
            1,
        )
    ]
    return lsstcam_repo(tmp_path_factory.mktemp("bands"), images, 128)


def test_a_cutout_in_several_bands_shows_and_holds_them_all(repo, tmp_path, caplog):
    center, supernova = sky(128, 63.5, 63.5), sky(128, 58.5, 75.1)
    options = {"size": 12, "star_field": 0, "positions": supernova, "absent": "..60004.5"}
    with open_butler(repo, collections=INPUTS) as butler:
        cutout = restore_cutout(butler, center.ra, center.dec, band=["g", "r", "i"], **options)
    assert (list(cutout), cutout.left_out) == (["g", "i"], ("r",)) and "Band r is left out" in caplog.text
    assert (cutout["g"].points["id", "ra", "dec"] == cutout["i"].points["id", "ra", "dec"]).all()
    np.testing.assert_allclose(cutout["g"].points["flux"], [5e3, 2.5e4, 0], rtol=0.02, atol=50)
    np.testing.assert_allclose(cutout["i"].light_curves["flux"][-3:], [0, 0, 6e3], atol=100)
    figure = cutout.plot()
    assert [len(axes.images) for axes in figure.axes] == [0, 1, 1] and "Band r has no" in cutout._repr_html_()
    # Each band's curve has its error bars.
    assert [bars.has_yerr for bars in figure.axes[0].containers] == [True, True]
    assert sum(len(axes.containers) for axes in cutout["i"].plot().axes) == 1
    place = center.to_string("hmsdms", sep=":", precision=5).split()
    imagemm("cutout", repo, "-i", INPUTS, "--center", *place, "--size", 12, "--band", "g,i", "-o", tmp_path)
    (path,) = tmp_path.glob("cutout_*_g+i.fits")
    for band, flux in (("g", 3e4), ("i", 3e4)):
        assert fits.getdata(path, f"LATENT_{band}").sum() == pytest.approx(flux, rel=0.02)
        assert len(Table.read(path, f"POINTS_{band}")) == 2 and path.with_suffix(".png").exists()
