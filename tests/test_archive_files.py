"""Files as archives deliver them: their extensions, cards, PSFs and WCSs."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS, DistortionLookupTable

from benchmarks.real_data import tan_header
from lsst.imagemm import InputError, restore
from lsst.imagemm.cli.sources import find_sources
from lsst.imagemm.core.operators.kernels import psf_width
from lsst.imagemm.inputs.fits import FitsName
from lsst.imagemm.inputs.plain import cards
from lsst.imagemm.inputs.plain.exposure_list import ListedExposure, read_list
from lsst.imagemm.inputs.plain.frames import read_frame
from lsst.imagemm.inputs.plain.psf_files import read_psf
from lsst.imagemm.inputs.timing import from_header
from lsst.imagemm.mask_planes import DEFAULT_BAD
from lsst.imagemm.verdict import psf_fwhm

from .helpers import gaussian_stamp, measure, moffat

SIDE = 96
IMAGE = (np.random.default_rng(1).normal(0, 5, (SIDE, SIDE)) + 1e5 * moffat((SIDE, SIDE), 60, 30, 4)).astype(
    "f4"
)
FLAGS = np.zeros((SIDE, SIDE), np.int16)
FLAGS[5:9, 70] = 4


def read(tmp_path, hdus, extension=None, **row):
    fits.HDUList(hdus).writeto(tmp_path / "frame.fits")
    fits.writeto(tmp_path / "psf.fits", gaussian_stamp(1.8))
    names = {"image": FitsName(tmp_path / "frame.fits", extension), "psf": FitsName(tmp_path / "psf.fits")}
    return read_frame(ListedExposure(**names | {"band": "r"} | row), True)[0]


def plane(name, value, **more):
    return fits.ImageHDU(np.broadcast_to(value, IMAGE.shape).copy(), name=name, **more)


@pytest.mark.parametrize(
    ("name", "value"), [("VAR", 30.0), ("ERR", 30**0.5), ("WHT", 1 / 30), ("IVAR", 1 / 30)]
)
@pytest.mark.parametrize("in_primary", [False, True])
def test_a_files_own_extensions(tmp_path, name, value, in_primary):
    header = tan_header(SIDE)
    first = (
        [fits.PrimaryHDU(IMAGE, header)]
        if in_primary
        else [fits.PrimaryHDU(), plane("SCI", IMAGE, header=header)]
    )
    frame = read(tmp_path, [*first, plane("DQ", FLAGS), plane(name, value)])
    pixels = frame.read(frame.box)
    np.testing.assert_allclose(pixels.variance, 30, rtol=1e-5)
    np.testing.assert_array_equal(pixels.select(DEFAULT_BAD), FLAGS > 0)


def test_each_chip_has_its_own_extensions(tmp_path):
    chips = [
        (plane("SCI", IMAGE, header=tan_header(SIDE), ver=n), plane("ERR", 4.0 + n, ver=n)) for n in (1, 2)
    ]
    frame = read(tmp_path, [fits.PrimaryHDU(), *chips[0], *chips[1]], 3)
    np.testing.assert_allclose(frame.read(frame.box).variance, 36)


def test_weights_of_zero_and_one_are_a_mask_and_zero_borders_no_data(tmp_path):
    image = IMAGE / 1000
    image[:20] = 0
    frame = read(tmp_path, [fits.PrimaryHDU(image, tan_header(SIDE)), plane("WHT", 1.0 * (FLAGS.T == 0))])
    pixels = frame.read(frame.box)
    np.testing.assert_array_equal(pixels.select(DEFAULT_BAD), (FLAGS.T > 0) | (image == 0))
    np.testing.assert_allclose(np.sqrt(pixels.variance), 0.005, rtol=0.06)


@pytest.mark.parametrize(
    ("header", "njy"),
    [
        ({"BUNIT": "nJy"}, 1),
        ({"BUNIT": "uJy/pixel"}, 1e3),
        ({"BUNIT": "mJy"}, 1e6),
        ({"BUNIT": "nanomaggy"}, 3631),
        (
            {"BUNIT": "MJy/sr"},
            (u.MJy / u.sr).to(u.nJy / u.deg**2) * abs(np.linalg.det(WCS(tan_header(9)).pixel_scale_matrix)),
        ),
        ({"MAGZERO": 28.9, "EXPTIME": 100}, 10),
        ({"FLUXMAG0": 10 ** (0.4 * 26.4)}, 100),
        ({"MAGZPT": 23.9, "EXPTIME": 100}, 10),
        ({"MAGZPT": 23.9, "EXPTIME": 100, "BUNIT": "ADU/s"}, 1000),
        # ACS F814W, whose AB zero point is 25.94.
        ({"PHOTFLAM": 7.05e-20, "PHOTPLAM": 8045.0, "BUNIT": "ELECTRONS/S"}, 152.2),
        ({"PHOTFLAM": 7.05e-20, "PHOTPLAM": 8045.0, "BUNIT": "ELECTRONS", "EXPTIME": 10}, 15.22),
        ({"MAGZERO": 0.0, "BUNIT": "ADU"}, None),
    ],
)
def test_units_and_zero_points(tmp_path, header, njy):
    frame = read(tmp_path, [fits.PrimaryHDU(IMAGE, fits.Header({**tan_header(SIDE), **header}))])
    assert frame.unit == ("nJy" if njy else "count")
    assert frame.to_njy(0, 0) == pytest.approx(njy or 1, rel=3e-3)


def test_uncalibrated_frames_are_brought_to_one_exposure_time(tmp_path):
    for seconds in (10, 30, 90):
        header = fits.Header({**tan_header(SIDE), "EXPTIME": seconds, "FILTER": "r"})
        fits.writeto(tmp_path / f"{seconds}.fits", IMAGE * seconds, header)
    for source in find_sources(list(tmp_path.iterdir()), True):
        np.testing.assert_allclose((image := source.load()).image.array, 30 * IMAGE, rtol=1e-5)
        assert image.metadata["IMM_UNIT"] == "count"


@pytest.mark.parametrize(
    ("header", "band"),
    [
        ({"FILTER": "SDSS g"}, "SDSS_g"),
        ({"FILTER": "g DECam SDSS c0001 4720.0 1520.0"}, "g"),
        ({"FILTER": "r'"}, "rp"),
        ({"FILTER1": "CLEAR1L", "FILTER2": "F814W"}, "F814W"),
        ({"FILTER": "F150W2", "PUPIL": "F162M"}, "F150W2_F162M"),
        ({"FILTER": "../x"}, "x"),
        ({}, "unknown"),
    ],
)
def test_band_names(header, band):
    assert cards.band(header) == band


@pytest.mark.parametrize(
    "header",
    [
        {"DATE-OBS": "2024-03-01T06:00:00", "EXPTIME": 126},
        {"DATE-OBS": "2024-03-01", "UT": "06:00:00", "EXPTIME": "126"},
        {"MJD-OBS": 60370.25, "EXPTIME": 126},
        {"DATE-AVG": "2024-03-01T06:01:40", "TIMESYS": "TAI", "EXPTIME": 126},
    ],
)
def test_the_date_is_the_middle_in_tai(header):
    assert from_header(header) == pytest.approx((60370.25 + (63 + 37) / 86400, 126), abs=1e-7)


@pytest.mark.parametrize(
    ("side", "header"), [(101, {"OVERSAMP": 4}), (100, {"OVERSAMP": 4}), (77, {"PIXELSCL": 0.08})]
)
def test_an_oversampled_psf_is_summed_over_the_frames_pixels(tmp_path, side, header):
    step = 0.25 if "OVERSAMP" in header else 0.4
    fits.writeto(tmp_path / "psf.fits", gaussian_stamp(1.5 / step, (side, side)), fits.Header(header))
    stamp = read_psf(FitsName(tmp_path / "psf.fits"), {}, 0.2)(0, 0)
    expected = gaussian_stamp(np.sqrt(1.5**2 + (1 - step**2) / 12), stamp.shape)
    np.testing.assert_allclose(stamp, expected, atol=2e-3 * expected.max())


def with_tables(rough):
    wcs = WCS(tan_header(SIDE))
    table = np.outer(np.ones(9), np.linspace(-0.3, 0.3, 9)) + rough * np.random.default_rng(1).normal(
        size=(9, 9)
    )
    wcs.cpdis1, wcs.cpdis2 = (
        DistortionLookupTable(t.astype("f4"), (1, 1), (0, 0), (13, 13)) for t in (table, table.T)
    )
    return wcs.to_fits(relax=True)


def with_cards(**header):
    return fits.HDUList([fits.PrimaryHDU(header=fits.Header({**tan_header(SIDE), **header}))])


SIP = {
    "CTYPE1": "RA---TAN-SIP",
    "CTYPE2": "DEC--TAN-SIP",
    "A_ORDER": 2,
    "B_ORDER": 2,
    "A_2_0": 1e-3,
    "B_0_2": 1e-3,
}


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: with_tables(0),
        lambda: with_tables(0.2),
        lambda: with_cards(
            **SIP, **{f"PV{n}_{m}": {1: 1.0, 4: 20.0}.get(m, 0.0) for n in (1, 2) for m in range(11)}
        ),
        lambda: with_cards(CTYPE1="RA---CAR", CTYPE2="DEC--CAR", CRPIX1=950.0),
        lambda: with_cards(CTYPE1="RA---SIN", CTYPE2="DEC--SIN", CRPIX1=-9000.0),
        lambda: with_cards(CTYPE1="GLON-AIT", CTYPE2="GLAT-AIT"),
        lambda: with_cards(CTYPE1="DEC--TAN", CTYPE2="RA---TAN", CRVAL1=20.0, CRVAL2=150.0),
    ],
    ids=["smooth table", "rough table", "SIP and PV", "CAR", "SIN", "galactic", "swapped"],
)
def test_a_star_lands_where_astropy_puts_it(tmp_path, make):
    hdus = make()
    hdus[0].data = IMAGE
    frame = read(tmp_path, hdus)
    with fits.open(tmp_path / "frame.fits") as stored:
        sky = WCS(stored[0].header, stored).pixel_to_world([60], [30]).icrs
    (x,), (y,) = frame.wcs.sky_to_pixel(sky.ra.radian, sky.dec.radian)
    found = measure(np.nan_to_num(frame.read(frame.box).image), x, y, 9)
    assert found[0] == pytest.approx(1e5, rel=0.02) and found[1:] == pytest.approx((x, y), abs=0.03)


def test_what_is_no_sky_image_is_refused_by_its_kind(tmp_path):
    colours = IMAGE + np.tile([[30, 60], [60, 20]], (SIDE // 2, SIDE // 2))
    for name, data, message in (
        ("bayer", colours, "Bayer mosaic"),
        ("cube", np.array([IMAGE] * 3), "a cube"),
    ):
        fits.writeto(tmp_path / name, data, tan_header(SIDE))
        with pytest.raises(InputError, match=message):
            read_frame(ListedExposure(FitsName(tmp_path / name), band="r"), False)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda image, variance, bad: (np.ma.array(image, mask=bad), variance),
        lambda image, variance, bad: (np.where(bad, np.nan, image) * u.nJy, variance / 1e6 * u.uJy**2),
        lambda image, variance, bad: (CCDData(image, VarianceUncertainty(variance), bad, unit="nJy"), None),
        lambda image, variance, bad: (
            CCDData(image, StdDevUncertainty(variance**0.5), bad, unit="nJy"),
            None,
        ),
        lambda image, variance, bad: (CCDData(image, InverseVariance(1 / variance), bad, unit="nJy"), None),
    ],
)
def test_restore_honours_masks_and_units(data, wrap):
    images, variances = zip(*map(wrap, data.images, data.variances, ~data.good), strict=True)
    result, expected = (
        restore(list(images), None if variances[0] is None else variances, data.psfs),
        restore(*data),
    )
    np.testing.assert_allclose(result.latent, expected.latent, atol=1e-3 * expected.latent.max())
    assert result.unit == getattr(images[0], "unit", None)


def test_restore_converts_units_or_refuses_them(data):
    images = [image * u.nJy for image in data.images[:5]] + [data.images[5] / 1e3 * u.uJy]
    np.testing.assert_allclose(restore(images, *data[1:]).frames["flux_scale"], 1, atol=0.02)
    with pytest.raises(InputError, match=r"variances .* in nJy2"):
        restore(images, data.variances * u.nJy, data.psfs)
    with pytest.raises(InputError, match="not every image is a CCDData"):
        restore(images, None, data.psfs)


def archive(data_dir, name, rows=slice(None)):
    return [read_frame(row, False)[0] for row in read_list(data_dir / "archives" / name)[rows]]


@pytest.mark.parametrize(
    ("name", "rows", "sky", "tolerance"),
    [
        ("bok_deep2/frames.csv", slice(5, 10), 2120, 60),
        ("microobs/frames.csv", slice(None, None, 7), 355, 20),
        ("cfht_ossos/frames.csv", slice(None), 1130, 3),
        ("decam_tc6/stamps.csv", slice(1, 2), 212, 15),
    ],
)
def test_real_skies(data_dir, name, rows, sky, tolerance):
    for row in read_list(data_dir / "archives" / name)[rows]:
        frame = read_frame(row, False)[0]
        removed = row.image.read("image")[0] - frame.read(frame.box).image
        assert np.median(removed) == pytest.approx(sky, abs=tolerance)


def test_legacy_survey_psfex_tables_draw_the_surveys_stamps(data_dir):
    for table, stamp in zip(
        *(archive(data_dir, f"decam_tc6/{name}.csv") for name in ("frames", "stamps")), strict=True
    ):
        np.testing.assert_allclose(table.psf(50, 50), stamp.psf(50, 50), atol=1e-3 * stamp.psf(50, 50).max())


def test_an_old_piff_file_has_the_seeing_of_its_own_stars(data_dir):
    (frame,) = archive(data_dir, "des_piff/frames.csv")
    stamp = frame.psf(1000, 2000)
    assert stamp.argmax() == stamp.size // 2 and 2.5 < psf_fwhm(stamp) < 7
    assert stamp[stamp < 0].sum() > -0.02


def test_jwst_errors_and_surface_brightness(data_dir):
    (frame,) = archive(data_dir, "jwst_nircam/frames.csv", slice(1))
    assert np.sqrt(np.nanmedian(frame.read(frame.box).variance)) == pytest.approx(0.00433, rel=0.02)
    # The header's own pixel area is 2.23e-14 sr.
    assert frame.to_njy(0, 0) == pytest.approx(22.3, rel=0.01)


def test_a_real_coadd_keeps_the_pixels_that_an_input_had_flagged(data_dir):
    (frame,) = archive(data_dir, "hsc_coadds/61.csv")
    assert frame.read(frame.box).select(DEFAULT_BAD).mean() < 0.01


def test_a_psf_from_the_target_alone_is_doubted(data_dir):
    (lens,), (quasar,) = archive(data_dir, "kids/frames.csv"), archive(data_dir, "hsc_coadds/29_nopsf.csv")
    assert "the target itself" in lens.doubts[0] and quasar.doubts == lens.doubts
    true = fits.getdata(data_dir / "archives/hsc_coadds/29-psf-I.fits")
    assert psf_fwhm(quasar.psf(0, 0)) == pytest.approx(psf_fwhm(true), rel=0.06)
    # The quasar's host is in the wings, which is what the doubt is about.
    assert 1 < psf_width(quasar.psf(0, 0) / quasar.psf(0, 0).sum()) / psf_width(true) < 1.15


@pytest.mark.parametrize(
    ("folder", "message"),
    [("sdss", "SDSS psField"), ("tess_tpf", "target pixel file"), ("panoptes", "Bayer")],
)
def test_real_files_that_are_refused_by_name(data_dir, folder, message):
    with pytest.raises(InputError, match=message):
        archive(data_dir, f"{folder}/frames.csv")
