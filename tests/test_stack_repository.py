"""A repository that the Science Pipelines wrote, with afw and without."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from lsst.imagemm import ImageMMConfig, ImageMMTask, restore_cutout
from lsst.imagemm.inputs.environment import have_afw
from lsst.imagemm.inputs.handles import read_patch_image

from .helpers import (
    ENVIRONMENT,
    ROOT,
    imagemm,
    measure,
    needs_afw,
    needs_images,
    open_butler,
    pip_environment,
    pipetask_command,
    run_task,
    shell,
)

INPUTS = "INSTR/defaults"
PATCH = "skymap = 'discrete_small' AND tract = 0 AND patch = 4"
WITH_SUMMARIES = ["-d", PATCH, "-c", "imagemm:use_visit_summary=psf,wcs,photoCalib"]
WITH_SUMMARIES += ["-c", "imagemm:connections.visit_summaries=visitSummary"]


def assert_true_stars(image, places, stars, tolerance=0.05):
    """Check each star, taking the pixels of the close pair to the nearer one."""
    rows, columns = np.indices(image.shape)
    nearest = np.argmin([np.hypot(columns - x, rows - y) for x, y in places], axis=0)
    for index, ((x, y), star) in enumerate(zip(places, stars, strict=True)):
        flux, *place = measure(image * (nearest == index), x, y, 6)
        assert flux == pytest.approx(star["flux_nJy"], rel=0.03)
        # From PSF fits to the calexps: 0.03, 0.06 and 0.1 pixel for the three faintest stars.
        photon_noise = 0.02 * (1e6 / star["flux_nJy"]) ** 0.55
        assert np.hypot(place[0] - x, place[1] - y) < (
            tolerance if photon_noise < 0.025 else max(tolerance, 3 * photon_noise)
        )


def assert_true_cutout(butler, stars, **options):
    places = SkyCoord([star["radec_deg"] for star in stars], unit="deg")
    # One visit's PSF model moves by 0.1 pixel across this field, so the tiles are small.
    options |= {"star_field": 0}
    cutout = restore_cutout(butler, places.ra.mean(), places.dec.mean(), size=22, band="i", **options)
    assert_true_stars(cutout.latent, np.transpose(cutout.wcs.world_to_pixel(places)), stars)
    return cutout


def latent_of(repo, run, storage_class):
    with open_butler(repo, collections=run) as butler:
        return read_patch_image(butler.getDeferred(*butler.query_datasets("deepCoadd_latent")), storage_class)


def run_without_afw(repo):
    """Run in the pip environment, and return the latent's file."""
    shell(
        *pipetask_command(repo, "without_stack.yaml", INPUTS, "plain", *WITH_SUMMARIES),
        env=pip_environment()[1],
    )
    (path,) = repo.glob("plain/deepCoadd_latent/**/*.fits")
    return path


@needs_images
def test_pipetask_without_afw(stack_repo, true_stars, tmp_path):
    run_without_afw(stack_repo)
    latent = latent_of(stack_repo, "plain", "CellCoadd")
    assert latent.grid.box == (90, 90, 210, 210)
    assert_true_stars(latent.image, [np.subtract(star["tract_xy"], 90) for star in true_stars], true_stars)
    imagemm("compare", stack_repo, "-i", f"plain,{INPUTS}", "-o", tmp_path / "report")
    assert "the standard coadd" in (tmp_path / "report/report_0_4_i.html").read_text()
    with open_butler(stack_repo) as butler:
        catalog = butler.get(
            *butler.query_datasets("deepCoadd_latent_catalog", "plain/comparison/*", find_first=False)
        )
    # That coadd is on zero point 27.
    brightest = catalog[catalog["coadd_flux"].argmax()]
    assert (brightest["coadd_flux"], brightest["restored_flux"]) == pytest.approx((3e6, 3e6), rel=0.05)


@needs_images
def test_downloaded_calexps_are_inputs(stack_repo, true_stars, tmp_path):
    imagemm("run", *stack_repo.glob("**/calexp_*.fits"), "-o", tmp_path / "out", "--cores", 1)
    image, header = fits.getdata(tmp_path / "out/latent_i.fits", header=True)
    places = [WCS(header).world_to_pixel(SkyCoord(*star["radec_deg"], unit="deg")) for star in true_stars]
    assert_true_stars(image, places, true_stars)


@needs_afw
def test_pipetask_with_afw_agrees_with_pipetask_without(stack_repo, true_stars, tmp_path):
    other = tmp_path / "other"
    shell("cp", "-r", stack_repo, other)
    shell(*pipetask_command(stack_repo, "stack.yaml", INPUTS, "afw", *WITH_SUMMARIES))
    latent = latent_of(stack_repo, "afw", "ExposureF")
    assert_true_stars(latent.image, [np.subtract(star["tract_xy"], 90) for star in true_stars], true_stars)
    np.testing.assert_allclose(
        latent.image, fits.getdata(run_without_afw(other), "IMAGE"), atol=1e-4 * latent.image.max()
    )


@needs_afw
@pytest.mark.parametrize("factor", [1, 2])
def test_the_latent_is_an_ordinary_exposure(stack_repo, true_stars, factor):
    from lsst.afw import display, table
    from lsst.geom import SpherePoint, degrees
    from lsst.meas.algorithms import SourceDetectionTask

    with run_task(stack_repo, "stack.yaml", INPUTS, where=PATCH, factor=factor) as get:
        latent = get("deepCoadd_latent")
    with open_butler(stack_repo, collections=INPUTS) as butler:
        coadd = butler.get(*butler.query_datasets("deepCoadd"))
    if factor == 1:
        assert (latent.getBBox(), latent.wcs) == (coadd.getBBox(), coadd.wcs)
    places = [latent.wcs.skyToPixel(SpherePoint(*star["radec_deg"], degrees)) for star in true_stars]
    flux, *place = measure(latent.image.array, *(places[1] - latent.getBBox().getMin()), 6 * factor)
    assert flux == pytest.approx(3e6, rel=0.03)
    assert place == pytest.approx(list(places[1] - latent.getBBox().getMin()), abs=0.05 * factor)
    assert latent.filter == coadd.filter
    assert latent.photoCalib.getCalibrationMean() == 1 and latent.metadata["BUNIT"] == "nJy"
    assert latent.psf.getSigma() == [1.0, 1.1][factor - 1] and "CLIPPED" in latent.mask.getMaskPlaneDict()
    assert latent.metadata["IMM00001"] == "visit 1 detector 42: used."
    display.Display(backend="virtualDevice").mtv(latent)
    config = SourceDetectionTask.ConfigClass()
    config.reEstimateBackground = config.doTempLocalBackground = False
    schema = table.SourceTable.makeMinimalSchema()
    sources = (
        SourceDetectionTask(schema=schema, config=config).run(table.SourceTable.make(schema), latent).sources
    )
    peaks = [peak.getF() for source in sources for peak in source.getFootprint().peaks]
    assert all(min((peak - place).computeNorm() for peak in peaks) < 1 for place in places)


def flat_sky(exposure, level):
    from lsst.afw import image, math

    background = math.BackgroundMI(exposure.getBBox(), image.MaskedImageF(image.ImageF(2, 2, level)))
    styles = math.Interpolate.CONSTANT, math.REDUCE_INTERP_ORDER, math.ApproximateControl.UNKNOWN
    return math.BackgroundList((background, *styles, 0, 0, False))


@needs_afw
@pytest.mark.parametrize("instrument", ["HSC", "LSSTCam"])
def test_the_instruments_pipelines_treat_calexps_as_the_coadd_does(
    stack_repo, true_stars, instrument, tmp_path
):
    from lsst.afw.detection import GaussianPsf
    from lsst.afw.image import PhotoCalib

    from benchmarks.stack.repository import put

    names = {
        "HSC": ("calexp", "finalVisitSummary", "deepCoaddVisits", "deepCoadd"),
        "LSSTCam": (
            "preliminary_visit_image",
            "visit_summary",
            "deep_coadd_visit_selection",
            "deep_coadd_predetection",
        ),
    }[instrument]
    patch = {"skymap": "discrete_small", "tract": 0, "patch": 4, "band": "i"}
    with open_butler(stack_repo, collections=INPUTS, run="survey") as butler:
        for visit in (3, 2, 1):
            data_id = {"instrument": "INSTR", "visit": visit}
            calexp = butler.get("calexp", data_id, detector=42)
            # Only the summary and the sky correction can put these right.
            calexp.setPsf(GaussianPsf(15, 15, 4.0))
            calexp.setPhotoCalib(PhotoCalib(1.0))
            calexp.setWcs(butler.get("calexp.wcs", data_id, visit=visit % 3 + 1, detector=42))
            if instrument == "HSC":
                calexp.image.array += 100 * visit
                put(butler, flat_sky(calexp, 100 * visit), "skyCorr", "Background", **data_id, detector=42)
            put(butler, calexp, names[0], "ExposureF", **data_id, detector=42)
            put(butler, butler.get("visitSummary", data_id), names[1], "ExposureCatalog", **data_id)
        put(butler, {1: True, 2: True}, names[2], "StructuredDataDict", instrument="INSTR", **patch)
        put(butler, butler.get("deepCoadd", patch), names[3], "ExposureF", **patch)
    shell(*pipetask_command(stack_repo, f"{instrument}.yaml", f"survey,{INPUTS}", "result"))
    places = [np.subtract(star["tract_xy"], 90) for star in true_stars]
    assert_true_stars(latent_of(stack_repo, "result", "ExposureF").image, places, true_stars, 0.08)
    with open_butler(stack_repo, collections="result") as butler:
        visits, metrics = (butler.get(f"deepCoadd_latent_{name}", patch) for name in ("visits", "metrics"))
    assert list(visits["used"]) == [True, True, False] and "not selected" in visits["reason"][2]
    assert (
        metrics["baseline"] == "coadd"
        and metrics["latent"]["star_radius"] < 0.7 * metrics["coadd"]["star_radius"]
    )
    with open_butler(stack_repo, collections=["survey", INPUTS]) as butler:
        assert_true_cutout(butler, true_stars, dataset_type=names[0])
    imagemm("compare", stack_repo, "-i", f"result,survey,{INPUTS}", "-o", tmp_path / "report")
    assert (tmp_path / "report/report_0_4_i.html").exists()


def afw_warp(calexp, coadd):
    from lsst.afw import geom, image, math
    from lsst.meas.algorithms import WarpedPsf

    calexp.maskedImage = calexp.photoCalib.calibrateImage(calexp.maskedImage)
    warp = image.ExposureF(coadd.getBBox(), coadd.wcs)
    math.warpExposure(warp, calexp, math.WarpingControl("lanczos3"))
    warp.setPsf(WarpedPsf(calexp.psf, geom.makeWcsPairTransform(calexp.wcs, coadd.wcs)))
    warp.setPhotoCalib(image.PhotoCalib(1.0))
    return warp


@needs_afw
def test_direct_warps_as_inputs(stack_repo, true_stars):
    from benchmarks.stack.repository import put

    with open_butler(stack_repo, collections=INPUTS, run="warps") as butler:
        coadd = butler.get(*butler.query_datasets("deepCoadd"))
        for ref in butler.query_datasets("calexp"):
            data_id = {
                "instrument": "INSTR",
                "visit": ref.dataId["visit"],
                "skymap": "discrete_small",
                "tract": 0,
                "patch": 4,
            }
            # This repository's Piff models are newer than some stacks', which need this attribute to draw.
            calexp = butler.get(ref)
            if hasattr(calexp.psf, "piffResult"):
                vars(calexp.psf.piffResult).setdefault("pointing", None)
            put(butler, afw_warp(calexp, coadd), "deepCoadd_directWarp", "ExposureF", **data_id)
    # afw's plain Lanczos kernel moves stars too, on top of the drift of one visit's PSF model across a tile.
    with run_task(stack_repo, "stack.yaml", f"warps,{INPUTS}", input_format="warp") as get:
        image = get("deepCoadd_latent").image.array
    assert_true_stars(image, [np.subtract(star["tract_xy"], 90) for star in true_stars], true_stars)


@needs_afw
@pytest.mark.parametrize("visit", [1, 2, 3])
def test_registration_agrees_with_afws(stack_repo, visit):
    from lsst.geom import Point2D

    from lsst.imagemm.geometry import Grid
    from lsst.imagemm.inputs.afw_objects import from_exposure

    from .test_registration import register

    with open_butler(stack_repo, collections=INPUTS) as butler:
        calexp, coadd = (
            butler.get("calexp", visit=visit, detector=42),
            butler.get(*butler.query_datasets("deepCoadd")),
        )
    image, weight, psf, _ = register(
        from_exposure(calexp), Grid(*(getattr(from_exposure(coadd), key) for key in ("wcs", "box")))
    )
    warp = afw_warp(calexp, coadd)
    both = (weight > 0) & np.isfinite(warp.image.array)
    assert both.mean() > 0.7
    np.testing.assert_allclose(image[both], warp.image.array[both], atol=0.015 * image.max())
    theirs = warp.psf.computeKernelImage(Point2D(149.5, 149.5))
    row, column, middle = -theirs.getY0(), -theirs.getX0(), len(psf) // 2
    core = theirs.array[row - 8 : row + 9, column - 8 : column + 9]
    np.testing.assert_allclose(
        psf[middle - 8 : middle + 9, middle - 8 : middle + 9], core, atol=0.02 * core.max()
    )


@needs_afw
@pytest.mark.parametrize("name", ["hsc_rings_v1", "lsst_cells_v1"])
def test_legacy_and_cell_sky_maps_give_their_patches(data_dir, name):
    import pickle

    from lsst.afw.detection import GaussianPsf
    from lsst.afw.image import ExposureF, PhotoCalib
    from lsst.geom import Box2I, Extent2I
    from lsst.pipe.base import InMemoryDatasetHandle

    from .helpers import gaussian_stamp

    sky_map = pickle.loads((data_dir / f"afw_reference/skymap/{name}.pickle").read_bytes())
    tract = sky_map[9813]
    outer = tract[0].getOuterBBox()
    calexp = ExposureF(Box2I(outer.getMin() + Extent2I(20, 30), Extent2I(61, 61)), tract.getWcs())
    calexp.image.array[:], calexp.variance.array[:] = 1e4 * gaussian_stamp(2, (61, 61)), 1
    calexp.setPsf(GaussianPsf(21, 21, 2.0))
    calexp.setPhotoCalib(PhotoCalib(2.0))
    data_id = {"skymap": name, "tract": 9813, "patch": 0, "band": "i"}
    latent = (
        ImageMMTask()
        .run(data_id=data_id, sky_map=sky_map, exposures=[InMemoryDatasetHandle(calexp, visit=1, detector=1)])
        .latent
    )
    assert latent.getBBox() == outer
    assert measure(latent.image.array[:200, :200], 50, 60, 7) == pytest.approx((2e4, 50, 60), rel=2e-3)


@pytest.mark.parametrize(
    "output_format",
    [pytest.param("ExposureF", marks=needs_afw), pytest.param("CellCoadd", marks=needs_images)],
)
def test_each_result_has_its_own_planes_and_the_reference_its_true_psf(stack_repo, true_stars, output_format):
    config = ImageMMConfig(grid_source="coadd", output_format=output_format, halves=True, max_iter=1)
    with open_butler(stack_repo, collections=INPUTS) as butler:
        coadd, *exposures = (
            butler.getDeferred(ref) for name in ("deepCoadd", "calexp") for ref in butler.query_datasets(name)
        )
        result = ImageMMTask(config=config).run(data_id=coadd.dataId, coadd=coadd, exposures=exposures)
    images = result.latent, result.restored, result.reference, result.first_half, result.second_half
    images += (result.smooth,)
    for number, image in enumerate(images):
        image.variance.array[:] = image.mask.array[:] = number
    assert [image.variance.array.max() for image in images] == [0, 1, 2, 3, 4, 5]
    assert [image.mask.array.max() for image in images] == [0, 1, 2, 3, 4, 5]
    reference = result.reference
    x, y = np.rint(true_stars[0]["tract_xy"]).astype(int)
    if output_format == "ExposureF":
        from lsst.geom import Point2D

        psf = reference.getPsf().computeKernelImage(Point2D(x, y)).array
    else:
        psf = reference.psf.compute_kernel_image(x=x, y=y).array
    star = reference.image.array[y - 102 : y - 77, x - 102 : x - 77]
    middle = len(psf) // 2
    core = psf[middle - 12 : middle + 13, middle - 12 : middle + 13]
    for power in (2, 3):
        assert np.sum((core / core.sum()) ** power) == pytest.approx(
            np.sum((star / star.sum()) ** power), rel=0.05
        )


@needs_afw
def test_a_campaign_through_the_stacks_bps(stack_repo, true_stars, tmp_path):
    place = {"cwd": tmp_path, "env": {**ENVIRONMENT, "PWD": str(tmp_path)}}
    options = [
        "-b",
        stack_repo,
        "-i",
        INPUTS,
        "-o",
        "campaign",
        "-p",
        ROOT / "pipelines/stack.yaml",
        "-d",
        PATCH,
    ]
    shell("bps", "submit", ROOT / "config/bps.yaml", *options, **place)
    latent = latent_of(stack_repo, "campaign", "ExposureF")
    assert_true_stars(latent.image, [np.subtract(star["tract_xy"], 90) for star in true_stars], true_stars)


def test_a_repository_of_zip_files_gives_the_same_latent_and_a_damaged_one_fails(stack_repo, tmp_path):
    run = [stack_repo, "stack.yaml" if have_afw() else "without_stack.yaml", INPUTS, 1, PATCH]
    options = {"max_iter": 1, "use_visit_summary": []}
    with run_task(*run, **options) as get:
        expected = get("deepCoadd_latent").image.array
    with open_butler(stack_repo, writeable=True) as butler:
        refs = butler.query_datasets("calexp", INPUTS)
        zipped = butler.retrieve_artifacts_zip(refs, tmp_path)
        butler.pruneDatasets(refs, purge=True, unstore=True, disassociate=True)
        butler.ingest_zip(zipped, transfer="direct")
        assert "zip-path" in butler.getURI(refs[0]).fragment
    with run_task(*run, **options) as get:
        np.testing.assert_array_equal(get("deepCoadd_latent").image.array, expected)
    zipped.write(zipped.read()[:1000], overwrite=True)
    with pytest.raises(Exception, match="failed") as raised, run_task(*run, **options):
        pass
    assert "could not be read" in str(raised.value.__cause__)
