"""Scales, distortions, masks, bands, dates and tables that could be misread without a word."""

import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS

from benchmarks.real_data import tan_header, write_list
from lsst.imagemm import InputError
from lsst.imagemm.cli.positions import read_positions
from lsst.imagemm.cli.sources import find_sources
from lsst.imagemm.geometry import Box
from lsst.imagemm.inputs.fits import FitsName
from lsst.imagemm.inputs.plain import cards
from lsst.imagemm.inputs.plain.exposure_list import read_list
from lsst.imagemm.inputs.plain.frames import read_frame
from lsst.imagemm.inputs.timing import from_header

from .helpers import imagemm, moffat
from .test_awkward_files import SIDE, SKY, STARS, START, counts, frame, header

WHOLE = Box(0, 0, SIDE, SIDE)


def asinh(plane, softening, offset):
    return (2.5 / np.log(10) * np.arcsinh((plane - offset) / (2 * softening))).astype("f4")


def test_pixels_on_an_asinh_scale_are_made_linear_once(tmp_path):
    image, scale = counts(1), {"BSOFTEN": 21.0, "BOFFSET": 390.0}
    expected = frame(tmp_path, image).read(WHOLE).image
    for stored in (asinh(image, *scale.values()), image):
        np.testing.assert_allclose(
            frame(tmp_path, stored, header(**scale)).read(WHOLE).image, expected, atol=0.1
        )


def test_a_variance_has_an_asinh_scale_of_its_own(tmp_path):
    fits.writeto(tmp_path / "a.fits", image := counts(1), header())
    fits.writeto(tmp_path / "v.fits", asinh(image, 9, 400), fits.Header({"BSOFTEN": 9.0, "BOFFSET": 400.0}))
    (row,) = read_list(write_list(tmp_path / "list.csv", [{"image": "a.fits", "variance": "v.fits"}]))
    np.testing.assert_allclose(read_frame(row, False)[0].read(WHOLE).variance, image, rtol=1e-4)


@pytest.mark.parametrize("projection", ["TAN", "TAN-SIP"])
def test_sip_cards_count_only_under_their_projection(tmp_path, caplog, projection):
    own = header(A_ORDER=2, B_ORDER=2, A_2_0=3e-4, B_0_2=2e-4)
    own.update(CTYPE1=f"RA---{projection}", CTYPE2=f"DEC--{projection}")
    corner = np.array([3.0]), np.array([110.0])
    true = WCS(own if "SIP" in projection else tan_header(SIDE)).pixel_to_world_values(*corner)
    found = np.degrees(frame(tmp_path, counts(1), own).wcs.pixel_to_sky(*corner))
    np.testing.assert_allclose(found, true, atol=0.005 / 3600, rtol=0)
    assert ("SIP cards are ignored" in caplog.text) == (projection == "TAN")


def test_a_mask_that_is_one_on_good_pixels_is_named_and_works_as_a_weight(tmp_path):
    good = np.zeros((SIDE, SIDE), "u1")
    good[12:-12, 12:-12] = 1
    psf = moffat((25, 25), 12, 12, 3.6)
    assert "give it as the weight" in frame(tmp_path, counts(1), mask=good, psf=psf).doubts[0]
    with pytest.raises(InputError, match="must be zero on good pixels"):
        frame(tmp_path, counts(1), mask=np.ones_like(good))
    detector = frame(tmp_path, counts(1), weight=good)
    assert not detector.doubts
    np.testing.assert_array_equal(detector.read(WHOLE).select(["NO_DATA"]), good == 0)


def test_numbered_bands_of_two_telescopes_stay_apart_and_no_band_is_needed(tmp_path):
    def bands(*own):
        for number, more in enumerate(own):
            fits.writeto(
                tmp_path / f"{number}.fits",
                counts(number),
                fits.Header({**tan_header(SIDE), **more}),
                overwrite=True,
            )
        paths = [tmp_path / f"{number}.fits" for number in range(len(own))]
        return [source.load().band for source in find_sources(paths, False)]

    wise, galex = ({"BAND": 1, "TELESCOP": name} for name in ("WISE", "GALEX"))
    assert bands(wise, galex, wise) == ["WISE_1", "GALEX_1", "WISE_1"]
    assert bands(wise, {}, wise | {"BAND": "r"}, galex | {"BAND": "r"}) == ["1", "unknown", "r", "r"]


@pytest.mark.parametrize(("name", "janskys"), [("J", 1594), ("H", 1024)])
def test_2mass_has_vegas_zero_point_and_a_date_of_its_own(data_dir, name, janskys):
    own = FitsName(data_dir / f"archives/2mass/2MASS_{name}.fits").cards()
    assert cards.units(own).zero_point == pytest.approx(
        own["MAGZP"] + 2.5 * np.log10(3631 / janskys), abs=2e-3
    )
    assert from_header(own).mjd == pytest.approx(Time(f"2000-01-27T{own['UT']}").tai.mjd, abs=1e-6)


def test_a_vega_zero_point_in_an_unknown_band_is_not_taken_for_ab():
    assert cards.units({"MAGZP": 25.0, "FILTER": "V", "PHOTSYS": "VEGA"}).zero_point is None
    assert (
        cards.units({"MAGZP": 25.0, "FILTER": "J", "TELESCOP": "ESO-VISTA", "PHOTSYS": "AB"}).zero_point == 25
    )


@pytest.mark.parametrize(
    ("system", "ahead_of_tai"),
    [
        ("TDT", 32.184),
        ("TT(TAI)", 32.184),
        ("ET", 32.184),
        ("IAT", 0),
        ("GPS", -19),
        ("UTC approximate", -37),
    ],
)
def test_each_time_scale_is_read_as_itself(system, ahead_of_tai):
    stated = START.tai.mjd + ahead_of_tai / 86400
    for date in ({"MJD-OBS": stated}, {"DATE-OBS": Time(stated, format="mjd", scale="tai").isot}):
        assert from_header(date | {"TIMESYS": system}).mjd == pytest.approx(START.tai.mjd, abs=1e-7, rel=0)


@pytest.mark.parametrize(
    "own",
    [
        {"MJD-OBS": 51544.49926},
        {"MJD-OBS": 51544.4992571308, "DATE-OBS": "2000-01-01T11:58:55.816", "TIMESYS": "TAI"},
        {"JD": 2451544.99926},
        {"MJD-OBS": 60000.3, "TIMESYS": "LOCAL"},
    ],
)
def test_a_placeholder_or_a_local_time_is_no_date(own):
    assert np.isnan(from_header(own).mjd)


def test_a_list_gives_dates_and_a_copied_one_is_named(tmp_path, caplog):
    dates = ["2024-03-09T03:00:00", "60400.25", "2023-02-25", "", "last week"]
    for number in range(len(dates)):
        fits.writeto(tmp_path / f"{number}.fits", counts(number), header(**{"DATE-AVG": START.isot}))
    rows = [{"image": f"{number}.fits", "date": date} for number, date in enumerate(dates)]
    imagemm("run", write_list(tmp_path / "list.csv", rows), "-o", tmp_path, "--cores", 1, "--max-iter", 1)
    found = np.sort(Table.read(tmp_path / "latent_r.fits", "INPUTS")["mjd"])
    expected = [*[START.tai.mjd] * 3, 60378.125 + 37 / 86400, 60400.25]
    np.testing.assert_allclose(found, expected, atol=1e-7, rtol=0)
    assert "3 of 5 visits have the same date" in caplog.text and "'last week' is ignored" in caplog.text


@pytest.mark.parametrize("telling", [{"INSTRUME": "DECam"}, {"HA": "-01:40:00"}, {}])
def test_a_longitude_whose_sign_the_airmass_leaves_open_gives_the_true_zenith_or_none(tmp_path, telling):
    site, time = EarthLocation(-25.0, -30.2), Time("2019-10-04T23:45:00")
    with iers.conf.set_temp("auto_download", False):
        up = SkyCoord(0, 90, unit="deg", frame=AltAz(obstime=time, location=site)).icrs
    assert 10 - up.ra.wrap_at("180d").deg == pytest.approx(25, abs=2)
    own = {"DATE-OBS": time.isot, "OBS-LONG": 25.0, "OBS-LAT": -30.2, "AIRMASS": 1.08}
    zenith = frame(tmp_path, counts(1), header(**own, **telling)).zenith
    assert SkyCoord(*zenith, unit="rad").separation(up).deg < 0.5 if telling else zenith is None


def test_frames_of_two_pixel_scales_are_not_trusted_together(tmp_path, capsys):
    fits.writeto(tmp_path / "coarse.fits", counts(1), header())
    fine = header()
    fine.update({key: fine[key] / 2.5 for key in ("CD1_1", "CD1_2", "CD2_1", "CD2_2") if key in fine})
    stars = [(2.5 * (x - 59.5) + 59.5, 2.5 * (y - 59.5) + 59.5, flux) for x, y, flux in STARS]
    fits.writeto(tmp_path / "fine.fits", counts(2, stars, 2.5), fine)
    fits.writeto(tmp_path / "psf.fits", moffat((21, 21), 10, 10, 2.5))
    rows = [{"image": "coarse.fits", "psf": ""}, {"image": "fine.fits", "psf": "psf.fits"}]
    listed = write_list(tmp_path / "list.csv", rows)
    imagemm("run", listed, "--grid", tmp_path / "coarse.fits", "-o", tmp_path / "out", "--cores", 1)
    assert "pixel scales differ by a factor of 2.5" in capsys.readouterr().out


def test_numbered_targets_stay_and_comments_and_totals_go(tmp_path):
    lines = [
        "name,ra,dec",
        "#1,10.5,1",
        "# 2 are left, for now",
        "#old,11,2",
        "Total,12,3",
        "#3b,13,4",
        "TOTAL:,46.5,10",
    ]
    (tmp_path / "table.csv").write_text("\n".join(lines))
    assert [row.read()["name"] for row in read_positions(tmp_path / "table.csv")] == ["#1", "Total", "#3b"]


@pytest.mark.parametrize(
    ("line", "sky"),
    [
        ('a.fits,30.1,"1,234"', 1234),
        ('a.fits,30,"1,234.5"', 1234.5),
        ('a.fits,"30,1","1,234"', 1.234),
        ("a.fits,30,1.234", 1.234),
        ("a.fits;30;1,234", 1.234),
        ("a.fits;30,1;1.234,5", 1234.5),
        ("a.fits;30.1;1,234", 1234),
        ('a.fits,30,"1,234"', None),
        ("a.fits;30,1;1.234", None),
    ],
)
def test_a_mark_between_thousands_is_told_from_a_decimal_one_or_refused(tmp_path, line, sky):
    fits.writeto(tmp_path / "a.fits", np.full((4, 4), SKY))
    (tmp_path / "list.csv").write_text(line[6].join(["image", "zeropoint", "fitted_sky"]) + f"\n{line}")
    if sky is None:
        with pytest.raises(InputError, match=r"may be 1234 or 1\.2340"):
            read_list(tmp_path / "list.csv")
    else:
        assert read_list(tmp_path / "list.csv")[0].fitted_sky == sky
