"""Exposure lists and plain FITS files, as people save them."""

import gzip
import logging

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.quality import star_field
from benchmarks.real_data import legacy_rows, tan_header
from lsst.imagemm import InputError
from lsst.imagemm.geometry import Box
from lsst.imagemm.inputs.ast_wcs import AstWcs
from lsst.imagemm.inputs.fits import FitsName
from lsst.imagemm.inputs.piff_models import approximate, read_off
from lsst.imagemm.inputs.plain.exposure_list import ListedExposure, read_list
from lsst.imagemm.inputs.plain.frames import read_frame
from lsst.imagemm.simulation.observing import observe

from .helpers import gaussian_stamp

PIXELS = np.arange(1200, dtype=np.float32).reshape(30, 40) / 4


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("list")
    for name in ("a.fits", "é b.fits", "w.fits"):
        (folder / name).touch()
    return folder


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    delimiter=st.sampled_from([",", ";", "\t"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    space=st.sampled_from(["", " ", "\N{NO-BREAK SPACE}"]),
    title=st.sampled_from([[], ["My frames, night 2"], ["sep=;"], [""]]),
    empty_rows=st.booleans(),
)
def test_lists_as_people_save_them(folder, encoding, newline, delimiter, case, space, title, empty_rows):
    number = "30.25" if delimiter == "," else "30,25"
    table = [
        map(case, ["image", "weight", "zeropoint", "band"]),
        ["a.fits", "w.fits[2]", number, "i"],
        ["é b.fits", "", "29", "r"],
    ]
    lines = [
        delimiter.join(space + cell + space for cell in row) + (newline + delimiter * 3) * empty_rows
        for row in table
    ]
    (folder / "list.csv").write_bytes(newline.join(title + lines).encode(encoding))
    assert read_list(folder / "list.csv") == [
        ListedExposure(
            FitsName(folder / "a.fits"), weight=FitsName(folder / "w.fits", 2), zeropoint=30.25, band="i"
        ),
        ListedExposure(FitsName(folder / "é b.fits"), zeropoint=29, band="r"),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"", "no header line"),
        (b"image,band\n", "lists no exposures"),
        (b"image,zeropoint\na.fits,30,5", "line 2: .*decimal comma"),
        (b"image,zeropoint\na.fits,bright", "line 2: .*'bright' is not a number"),
        (b"image,zeropoint\na.fits,nan", "between"),
        (b"image,varience\na.fits,w.fits", "Did you mean 'variance'"),
        (b"image,variance,weight\na.fits,w.fits,w.fits", "not both"),
        (b"image,image\na.fits,a.fits", "two 'image' columns"),
        (b"image\n\nb.fits", r"line 3: .*b\.fits does not exist"),
        (b"image\n\xe9 b.fits", "line 2, is neither UTF-8"),
    ],
)
def test_a_bad_list_is_refused_with_its_cause(folder, text, message):
    (folder / "bad.csv").write_bytes(text)
    with pytest.raises(InputError, match=message):
        read_list(folder / "bad.csv")


@given(st.binary(max_size=60))
def test_any_list_is_read_or_refused(folder, noise):
    (folder / "fuzz.csv").write_bytes(b"image,band\na.fits," + noise)
    try:
        assert read_list(folder / "fuzz.csv")[0].image.path.name == "a.fits"
    except InputError as error:
        assert "fuzz.csv" in str(error)


def scaled():
    hdu = fits.PrimaryHDU(PIXELS.copy())
    hdu.scale("int16", bscale=0.25, bzero=100)
    return [hdu]


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    "hdus",
    [
        scaled,
        lambda: [fits.PrimaryHDU(PIXELS[None])],
        lambda: [fits.PrimaryHDU(), fits.BinTableHDU(np.zeros(2, [("a", int)])), fits.ImageHDU(PIXELS)],
        lambda: [fits.PrimaryHDU(), fits.CompImageHDU(PIXELS, compression_type="GZIP_2", quantize_level=0)],
        lambda: [fits.PrimaryHDU(), fits.ImageHDU(PIXELS * 0, name="VAR"), fits.ImageHDU(PIXELS, name="SCI")],
    ],
)
def test_fits_as_people_save_it(tmp_path, hdus, zipped):
    fits.HDUList(hdus()).writeto(path := tmp_path / "frame.fits")
    if zipped:
        path.write_bytes(gzip.compress(path.read_bytes()))
    np.testing.assert_array_equal(FitsName(path).read("image")[0], PIXELS)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 if zipped else -2900])
    with pytest.raises(InputError, match="truncated"):
        FitsName(path).read("image")


def test_an_ambiguous_or_huge_file_is_refused(tmp_path):
    fits.HDUList([fits.PrimaryHDU(PIXELS), fits.ImageHDU(PIXELS + 1)]).writeto(path := tmp_path / "two.fits")
    with pytest.raises(InputError, match=r"as in two\.fits\[0\]"):
        FitsName(path).read("image")
    assert FitsName.parse("two.fits[1]", tmp_path).read("image")[0][0, 0] == 1
    header = fits.Header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 2, "NAXIS1": 40000, "NAXIS2": 9})
    path.write_bytes(header.tostring().encode() + bytes(360000))
    with pytest.raises(InputError, match="limit"):
        FitsName(path).read("image")


def test_sky_noise_and_psf_are_estimated_and_logged(tmp_path, caplog):
    rng = np.random.default_rng(2)
    data = observe(star_field(240, rng, (19, 20, 30, 30, 30, 30))[0], 240, 1, rng)
    image = np.where(data.good[0], data.images[0] + 50, np.nan)
    fits.writeto(tmp_path / "frame.fits", image, tan_header(240))
    with caplog.at_level(logging.INFO, "lsst.imagemm"):
        frame, band = read_frame(
            ListedExposure(FitsName(tmp_path / "frame.fits"), zeropoint=28.9, band="i"), False
        )
    pixels, noise, psf = frame.read(frame.box), np.sqrt(np.median(data.variances)), frame.psf(0, 0)
    assert band == "i" and frame.to_njy(0, 0) == pytest.approx(10)
    assert np.nanmedian(pixels.image - data.images[0]) == pytest.approx(0, abs=0.05 * float(noise))
    assert np.sqrt(np.median(pixels.variance)) == pytest.approx(noise, rel=0.08)
    core = psf[len(psf) // 2 - 5 : len(psf) // 2 + 6, len(psf) // 2 - 5 : len(psf) // 2 + 6] / psf.sum()
    np.testing.assert_allclose(core, data.psfs[0, 7:18, 7:18], atol=0.04 * data.psfs.max())
    assert all(text in caplog.text for text in ("removed a sky", "estimated a noise", "measured it from"))


@pytest.mark.oldest
@pytest.mark.parametrize("slope", [0, 1e-3])
def test_an_ingested_psf_is_read_off_as_piff_draws_it(slope):
    def lopsided(x, y):
        return gaussian_stamp(1.5 + slope * x) + np.roll(gaussian_stamp(2 + slope**2 * x * y), 2, axis=1)

    model, side = approximate(lopsided, Box(100, -50, 700, 900))
    draw = read_off(model, side, (699, 200))
    for x, y in ((100, -50), (333.3, 871.6)):
        theirs = model.draw(x, y, stamp_size=side, center=True).array
        np.testing.assert_allclose(draw(x, y), theirs / theirs.sum(), atol=1e-6 * theirs.max())
    assert read_off(model, side + 2, (699, 200)) is None
    model.wcs = {0: galsim.PixelScale(0.9)}
    assert read_off(model, side, (699, 200)) is None


def test_a_piff_file(tmp_path):
    model, _ = approximate(lambda x, y: gaussian_stamp(1.5 + x / 200), Box(0, 0, 100, 100))
    star = piff_star()
    model.stars = [model.model.initialize(star, default_init="delta")]
    model.write(str(tmp_path / "model.piff"))
    fits.writeto(tmp_path / "frame.fits", np.ones((100, 100)), tan_header(100))
    image, psf = FitsName(tmp_path / "frame.fits"), FitsName(tmp_path / "model.piff")
    stamp = read_frame(ListedExposure(image, variance=image, psf=psf, band="i"), True)[0].psf(79.0, 10.0)
    np.testing.assert_allclose(stamp[13:28, 13:28], gaussian_stamp(1.9), atol=1e-4)


def piff_star():
    import piff

    return piff.Star.makeTarget(x=50, y=50, wcs=galsim.PixelScale(1.0), stamp_size=15)


def test_a_psfex_file_and_a_tpv_wcs(data_dir):
    row = legacy_rows("z")[0]
    frame, _ = read_frame(ListedExposure(FitsName(row["image"]), psf=FitsName(row["psf"])), False)
    with fits.open(row["psf"]) as hdus:
        u, v = (
            (p + 1 - hdus[1].header[f"POLZERO{n}"]) / hdus[1].header[f"POLSCAL{n}"]
            for n, p in ((1, 30), (2, 200))
        )
        expected = np.tensordot([1, u, u * u, v, u * v, v * v], hdus[1].data["PSF_MASK"][0], 1)
    np.testing.assert_allclose(frame.psf(30, 200), expected / expected.sum(), atol=1e-8)
    header, points = fits.getheader(row["image"], 1), np.array([[0.0, 240], [10, 200]])
    sky = WCS(header, fix=False).pixel_to_world(*points).icrs
    np.testing.assert_allclose(
        np.mod(AstWcs.from_header(header).pixel_to_sky(*points), 2 * np.pi),
        [sky.ra.radian, sky.dec.radian],
        rtol=0,
        atol=5e-9,
    )
