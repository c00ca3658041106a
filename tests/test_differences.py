"""Differences from files, from a Butler and in the stack's pipeline."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from benchmarks import real_quality
from benchmarks.real_data import tan_header
from lsst.imagemm import InputError, read_result, restore_cutout

from .helpers import imagemm, moffat, needs_afw, needs_images, open_butler, pipetask_command, shell
from .repositories import INPUTS, lsstcam_repo, sky, star_frame

STARS = [(40.3, 45.6, 2e4), (85.5, 48.2, 1e4), (50.7, 84.4, 3e4)]
NEW = 70.2, 66.6


def write_frame(path, stars, seed, band="r"):
    header = tan_header(128, 23.0 * seed)
    image = np.random.default_rng(seed).normal(100, 1, (128, 128))
    for x, y, flux in stars:
        image += flux * moffat(image.shape, *WCS(header).world_to_pixel(sky(128, x, y)), 4)
    header.update({"FILTER": band, "MAGZERO": 31.4, "MJD-OBS": 60000.5 + seed})
    fits.writeto(path, image, header)
    return path


@needs_images
def test_the_command_gives_light_curves_of_what_is_new_in_any_file(tmp_path, caplog):
    imagemm(
        "run", *(write_frame(tmp_path / f"{n}.fits", STARS, n) for n in range(3)), "-o", tmp_path / "result"
    )
    (tmp_path / "later").mkdir()
    files = [
        write_frame(tmp_path / "a.fits", STARS, 3),
        write_frame(tmp_path / "later/a.fits", [*STARS, (*NEW, 500)], 4),
        write_frame(tmp_path / "blue.fits", STARS, 5, band="g"),
        write_frame(tmp_path / "off.fits", STARS, 6),
    ]
    with fits.open(files[-1], "update") as hdus:
        hdus[0].header["CRVAL1"] += 1
    out = tmp_path / "out"
    named = sky(128, 30, 70)
    with pytest.raises(InputError, match="2 of 4 files failed"):
        imagemm("subtract", tmp_path / "result", *files, "-o", out, "--point", named.ra.deg, named.dec.deg)
    assert (
        "It is in band g, but the template is in r" in caplog.text and "lies off the template" in caplog.text
    )
    (new,) = (points := Table.read(out / "points_a_2.fits"))[points["new"]]
    assert sky(128, *NEW).separation(type(named)(new["ra"], new["dec"], unit="deg")).arcsec < 0.03
    curves = Table.read(out / "light_curves.fits")
    assert len(curves) == 10 and len(set(curves["id"])) == 5
    curve = curves[curves["id"] == new["id"]]
    np.testing.assert_allclose(curve["mjd"], [60003.5, 60004.5], atol=1e-3)
    assert np.abs((curve["flux"] - [0, 500]) / curve["flux_err"]).max() < 3 and curve["flux_err"].max() < 15
    with fits.open(out / "difference_a_2.fits") as hdus:
        x, y = np.rint(WCS(hdus[0].header).world_to_pixel(sky(128, *NEW))).astype(int)
        assert hdus[0].data[y - 7 : y + 8, x - 7 : x + 8].sum() == pytest.approx(500, abs=60)
        assert np.isnan(hdus[0].data[0, 0]) and hdus["MASK"].data[0, 0] and hdus[0].header["BUNIT"] == "nJy"
    with pytest.raises(InputError, match="--overwrite"):
        imagemm("subtract", tmp_path / "result", files[0], "-o", out)
    imagemm("subtract", tmp_path / "result", files[2], "-o", out, "--band", "r", "--overwrite")
    assert (out / "difference_blue.fits").exists() and (out / "differences.png").exists()


@needs_images
def test_five_real_visits_show_their_transient_and_little_else(data_dir, tmp_path):
    visits, scatter, others = real_quality.transient(real_quality.subtract_decam(tmp_path))
    assert visits == 5 and scatter < 0.12 and others <= 1.4


def test_a_cutout_gives_its_own_differences_and_subtracts_later_visits(tmp_path):
    fluxes = {1: 0, 2: 0, 3: 600, 4: 3000}
    images = [star_frame(visit, [*STARS, (*NEW, flux)], 128, fwhm=4) for visit, flux in fluxes.items()]
    center, place = sky(128, 63.5, 63.5), sky(128, *NEW)
    with open_butler(lsstcam_repo(tmp_path, images, 128), collections=INPUTS) as butler:
        options = {"size": 16, "band": "i", "visits": [1, 2, 3], "positions": place, "absent": "..60002.5"}
        cutout = restore_cutout(butler, center.ra, center.dec, **options)
        cutout.write(tmp_path / "cutout.fits")
        opened = read_result(tmp_path / "cutout.fits")
        ((key, later),) = opened.subtract_visits(butler).items()
        with pytest.raises(InputError, match="factor is an option of the fit"):
            cutout.subtract_visits(butler, factor=2)
    x, y = np.rint(cutout.coadd_wcs.world_to_pixel(place)).astype(int)
    near = np.s_[y - 7 : y + 8, x - 7 : x + 8]
    assert [cutout.difference(n)[near].sum() for n in range(3)] == pytest.approx([-200, -200, 400], abs=50)
    assert np.std(cutout.difference(0)[:25]) == pytest.approx(0.8, abs=0.2)
    (row,) = later.points[np.hypot(later.points["x"] - x, later.points["y"] - y) < 1]
    assert key == (4, 1) and row["flux"] == pytest.approx(3000, rel=0.02) and not later.points["new"].any()
    assert later.image[near].sum() == pytest.approx(2800, rel=0.04) and later.mjd == pytest.approx(60004)
    assert (opened.visits["visit", "used"] == cutout.visits["visit", "used"]).all()
    assert repr(opened) == repr(cutout) and len(opened.plot().axes) == len(cutout.plot().axes)


@needs_afw
@pytest.mark.parametrize("factor", [1, 2])
def test_the_pipeline_finds_a_supernova_on_a_detector_that_spans_patches(tmp_path, factor):
    from lsst.afw.image import ApCorrMap, PhotoCalib

    from benchmarks.stack.repository import add_sky_map, make_repository

    # The first star and the supernova lie where patches meet. A wide source is no point, and is resampled.
    blob = [(60 + dx, 140 + dy, 300) for dx in range(-4, 5, 2) for dy in range(-2, 3, 2)]
    stars = [(99.6, 60.2, 3e4), (50.5, 70.2, 1e4), (140.7, 130.4, 2e4), (145.1, 62.8, 1.5e4), *blob]
    new = 100.2, 99.7, 2000
    images = [star_frame(visit, stars, 200, fwhm=4.5) for visit in (1, 2, 3)]
    images.append(science := star_frame(4, [*stars, new], 200, fwhm=3.4))
    science.maskedImage /= 2.0
    science.setPhotoCalib(PhotoCalib(2.0))
    science.metadata["BUNIT"] = "adu"
    science.info.setApCorrMap(ApCorrMap())
    butler = make_repository(repo := tmp_path / "repo", images, "LSSTCam")
    add_sky_map(butler, 10.0, -30.0, 160, 0.2, patches=2)
    visits = "instrument = 'LSSTCam' AND skymap = 'one_patch' AND visit "
    options = "-d", visits + "< 4", "-c", f"imagemm:factor={factor}"
    shell(*pipetask_command(repo, "stack.yaml", f"{INPUTS},skymaps", "template", *options))
    shell(*pipetask_command(repo, "subtract.yaml", f"template,{INPUTS}", "differences", "-d", visits + "= 4"))
    with open_butler(repo, collections=["differences", "template"]) as butler:
        assert len(butler.query_datasets("deepCoadd_latent")) == 4
        (source,), difference, points = (
            butler.get(*butler.query_datasets(f"latentDiff_{name}"))
            for name in ("diaSrc", "differenceExp", "points")
        )
    seen = source.getCoord()
    true = sky(200, *new[:2])
    assert (
        true.separation(type(true)(seen.getRa().asDegrees(), seen.getDec().asDegrees(), unit="deg")).arcsec
        < 0.02
    )
    assert difference.photoCalib.instFluxToNanojansky(source["base_PsfFlux_instFlux"]) == pytest.approx(
        2000, rel=0.02
    )
    assert len(points) == 5 and points["flux"][points["new"]] == pytest.approx([2000], rel=0.02)
    is_unknown = difference.mask.array & difference.mask.getPlaneBitMask("NO_DATA") != 0
    assert is_unknown[0, 0] and not is_unknown[45:155, 45:155].any()
    scores = (difference.image.array / np.sqrt(difference.variance.array))[~is_unknown]
    assert 0.6 < np.std(scores[np.abs(scores) < 4]) < 1.1
