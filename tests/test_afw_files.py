"""The reader of afw's files, against what afw itself returned for them."""

import json
import pickle

import numpy as np
import piff
import pytest
from astropy.coordinates import angular_separation

from benchmarks.real_data import DATA_DIR
from lsst.imagemm import InputError
from lsst.imagemm.inputs import safe_pickle
from lsst.imagemm.inputs.afw_files.exposure import read_exposure, read_identity, read_summary_row
from lsst.imagemm.inputs.lsst_images import components_of, from_components, to_visit_image

REFERENCE = DATA_DIR / "afw_reference"
SYNTHETIC = [
    "doublegaussian_nonfits_cheb_lossy",
    "gaussian_tan_const_plain",
    "kernelanalytic_nonfitsapprox_const_lossless",
    "kernelfixed_tanflipped_cheb_plain",
    "piffsky_tan_const_lossless",
    "psfex_sip_product_lossless",
    "psfexunitstep_tan_const_plain",
    "singlegaussian_sip_const_lossless",
]
CALEXPS = [f"synthetic/calexp_{name}.fits" for name in SYNTHETIC] + [
    "real/meas_modelfit_calexp.fits",
    "real/obs_base_calexp.fits.gz",
]
pytestmark = pytest.mark.usefixtures("data_dir")
pytestmark = pytest.mark.oldest


def reference(name):
    stem = REFERENCE / name.split(".fits")[0]
    return json.loads(stem.with_suffix(".json").read_text()), stem.with_suffix(".npz")


def assert_wcs(wcs, expected):
    x, y = np.transpose(expected["points_xy"])
    sky = np.radians(expected["wcs"]["pixelToSky_deg"]).T
    assert np.degrees(angular_separation(*wcs.pixel_to_sky(x, y), *sky)).max() * 3.6e6 < 1
    np.testing.assert_allclose(
        wcs.sky_to_pixel(*sky), np.transpose(expected["wcs"]["skyToPixel_of_those"]), atol=5e-3
    )


def assert_psf(psf, expected, arrays, tolerance=1e-4):
    for point in expected["psf"]["points"]:
        stamp, kernel = psf(*point["xy"]), np.load(arrays)[point["kernel_npz_key"]]
        kernel = np.pad(
            kernel,
            [((ours - theirs) // 2,) * 2 for ours, theirs in zip(stamp.shape, kernel.shape, strict=True)],
        )
        np.testing.assert_allclose(stamp, kernel, atol=tolerance * kernel.max())


def assert_calibrations(found, expected, arrays):
    assert_wcs(found.wcs, expected)
    scale = found.to_njy(*np.transpose(expected["points_xy"]))
    np.testing.assert_allclose(scale, expected["photoCalib"]["instFluxToNanojansky_of_1"], rtol=1e-6)
    if expected["psf"]:
        assert_psf(found.psf, expected, arrays)


def assert_planes(found, expected):
    box, pixels = expected["bbox"], found.read(found.box)
    assert found.box == (box["min_x"], box["min_y"], box["max_x"] + 1, box["max_y"] + 1)
    assert {name: pixels.select([name]).sum() for name in expected["mask_pixel_counts"]} == expected[
        "mask_pixel_counts"
    ]
    assert np.nansum(pixels.image, dtype=float) == pytest.approx(expected["image_nansum"], rel=1e-6)
    assert pixels.variance[np.isfinite(pixels.variance)].sum(dtype=float) == pytest.approx(
        expected["variance_finite_sum"], rel=1e-6
    )
    if expected["validPolygon"]:
        np.testing.assert_allclose(found.polygon[:4], expected["validPolygon"]["vertices"][:4])


@pytest.mark.parametrize("name", CALEXPS)
def test_calexps(name):
    found = read_exposure(REFERENCE / name)
    assert_calibrations(found, *reference(name))
    assert_planes(found, reference(name)[0])


@pytest.mark.parametrize("visit", [1, 2, 3])
def test_the_repositorys_calexps(stack_repo, visit):
    (path,) = stack_repo.glob(f"**/calexp_*_{visit}_D42*.fits")
    expected = reference(f"butler_repo_reference/calexp_visit{visit}")
    assert_calibrations(read_exposure(path), *expected)
    assert_planes(read_exposure(path), expected[0])
    assert read_identity(path) == ("i", visit, 42)


@pytest.mark.parametrize("name", ["synthetic/visitSummary.fits", "real/visitSummary_1176.fits"])
def test_visit_summaries(name):
    expected, arrays = reference(name)
    for row in expected["rows"]:
        found = read_summary_row(REFERENCE / name, row["id"]).calibrations
        if row["wcs"] is None:
            assert found.wcs is found.psf is found.to_njy is None
        else:
            assert_calibrations(found, row, arrays)
    with pytest.raises(InputError, match="no row"):
        read_summary_row(REFERENCE / name, 999)


def test_an_old_cutout_has_its_wcs_and_is_refused_for_the_rest():
    name = "real/HSC-0908120-056-small.fits"
    found = read_exposure(REFERENCE / name)
    assert_wcs(found.wcs, reference(name)[0])
    assert_planes(found, reference(name)[0])
    with pytest.raises(InputError, match="no PSF and no photometric calibration"):
        found.require()


def test_an_old_piff_model_is_drawn_or_refused_by_name():
    name = "real/meas_extensions_piff_exp.fits"
    found = read_exposure(REFERENCE / name)
    assert_wcs(found.wcs, reference(name)[0])
    assert_planes(found, reference(name)[0])
    with pytest.raises(InputError, match=r"Piff .* cannot draw"):
        found.psf(100.0, 50.0)


@pytest.mark.parametrize(
    ("name", "kind"), [("deepCoadd_coaddpsf", "CoaddPsf"), ("warp_warpedpsf", "WarpedPsf")]
)
def test_unsupported_classes_are_refused_by_name(name, kind):
    path = REFERENCE / "synthetic" / f"{name}_lossless.fits"
    with pytest.raises(InputError, match=kind):
        read_exposure(path)
    assert_wcs(read_exposure(path, ["psf"]).wcs, reference(f"synthetic/{path.name}")[0])


@pytest.mark.parametrize("name", CALEXPS[:-1])
def test_ingesting_keeps_wcs_psf_and_flux(name):
    source, (expected, arrays) = read_exposure(REFERENCE / name), reference(name)
    image = to_visit_image(source, instrument="test", visit=1, detector=2, band="i")
    found = from_components(components_of(image))
    assert_wcs(found.wcs, expected)
    expected["psf"]["points"] = expected["psf"]["points"][:2]
    assert_psf(found.psf, expected, arrays, 2e-3)
    y, x = np.mgrid[source.box.y0 : source.box.y1, source.box.x0 : source.box.x1].reshape(2, -1).astype(float)
    np.testing.assert_allclose(
        image.image.array.ravel(), source.read(source.box).image.ravel() * source.to_njy(x, y), rtol=1e-5
    )


@pytest.mark.parametrize("fraction", [0.001, 0.2, 0.6, 0.97])
def test_a_truncated_file_is_refused(tmp_path, fraction):
    whole = (REFERENCE / CALEXPS[5]).read_bytes()
    (tmp_path / "cut.fits").write_bytes(whole[: int(fraction * len(whole))])
    with pytest.raises(InputError, match="truncated"):
        read_exposure(tmp_path / "cut.fits")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ((print, ("called",)), "builtins.print"),
        ((piff.PixelGrid, (1.0, 3, "print('called')")), "calls"),
        ((np.dtype, ("O",)), "object"),
    ],
)
def test_a_pickle_can_only_fill_in_allowed_classes(capsys, call, message):
    class Asks:
        def __reduce__(self):
            return call

    with pytest.raises(InputError, match=message):
        safe_pickle.load(pickle.dumps(Asks()))
    assert not capsys.readouterr().out
