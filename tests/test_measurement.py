"""ImageMM's images in the hands of the stack's own tasks and types."""

import pickle
import sys

import numpy as np
import pytest
from lsst.pipe.base import InMemoryDatasetHandle, Pipeline

from benchmarks.common import simulate
from benchmarks.real_data import tan_header
from lsst.imagemm import ImageMMConfig, ImageMMTask, InputError
from lsst.imagemm.inputs.afw_files.exposure import read_exposure
from lsst.imagemm.inputs.afw_objects import from_exposure

from .helpers import (
    ROOT,
    needs_afw,
    needs_images,
    open_butler,
    pip_environment,
    pipetask_command,
    run_task,
    shell,
)
from .repositories import rename
from .test_stack_repository import INPUTS, PATCH


def test_a_cell_coadd_records_its_inputs_and_their_edges(survey, survey_repo):
    with run_task(survey_repo, max_iter=1) as get:
        restored, visits = get("deepCoadd_restored"), get("deepCoadd_latent_visits")
    inputs, shares = restored.provenance.inputs, restored.provenance.contributions
    assert len(inputs) == visits["used"].sum() and restored.patch.inner_bbox == restored.bbox
    # Each visit covers the one cell, but for the gaps of 12 pixels between its detectors.
    covered = [shares["overlap_fraction"][shares["visit"] == visit].sum() for visit in set(inputs["visit"])]
    assert len(covered) == 8 and min(covered) > 0.75 and max(covered) <= 1
    edges, transform = restored.mask.get("SENSOR_EDGE"), restored.sky_projection.pixel_to_sky_transform
    crossed = np.zeros_like(edges)
    for visit in range(1, 9):
        for _, detector in survey.detectors(visit):
            ra, dec = detector.wcs.pixel_to_sky(*detector.box.outline(400))
            x, y = np.rint(transform.apply_inverse(x=ra, y=dec)).astype(int)
            inside = (np.minimum(x, y) >= 0) & (np.maximum(x, y) < 128)
            crossed[y[inside], x[inside]] = True
    assert edges[crossed].all() and 3 * crossed.sum() > 0.5 * edges.sum() > 0
    assert restored.mask.get("INEXACT_PSF")[edges].all()


@needs_afw
def test_a_cell_coadd_converts_to_the_stacks_types(stack_repo):
    programs, environment = pip_environment()
    # Only the oldest lsst.images works with so old an afw.
    packages = (
        programs.parent / "oldest",
        programs.parent / "lib/python{}.{}/site-packages".format(*sys.version_info),
    )
    if not packages[1].is_dir():
        pytest.skip("the pip environment's compiled packages are for another Python than this stack's")
    options = "-d", PATCH, "-c", "imagemm:factor=2", "-c", "imagemm:max_iter=1"
    environment = environment | {"PYTHONPATH": str(packages[0])}
    shell(*pipetask_command(stack_repo, "without_stack.yaml", INPUTS, "plain", *options), env=environment)
    (path,) = stack_repo.glob("plain/deepCoadd_restored/**/*.fits")
    shell(sys.executable, ROOT / "tests/legacy_types.py", path, 2, *packages)


@needs_afw
def test_measuring_finer_pixels_is_refused_with_the_remedy(stack_repo):
    with run_task(
        stack_repo, "stack.yaml", INPUTS, 1, PATCH, factor=2, max_iter=1, use_visit_summary=[]
    ) as get:
        restored = get("deepCoadd_restored")
    tasks = Pipeline.from_uri(ROOT / "pipelines/measure.yaml").to_graph().tasks
    detect, merge = tasks["detectRestored"], tasks["mergeRestored"]
    from lsst.afw.table import IdFactory, SourceCatalog

    found = detect.task_class(config=detect.config).run(restored, IdFactory.makeSimple(), 1).outputSources
    found.writeFits(path := str(stack_repo / "found.fits"))
    with pytest.raises(InputError, match=r"factor 2.*Restore with factor=1"):
        merge.task_class(config=merge.config, schema=found.schema).run({"i": SourceCatalog.readFits(path)})


@needs_afw
@pytest.mark.parametrize("name", ["measure.yaml", "subtract.yaml"])
def test_a_new_process_opens_the_pipelines_configurations(name, tmp_path, monkeypatch):
    """The workers of ``pipetask -j`` and of BPS get them so, and never read the pipeline's file."""
    monkeypatch.setenv("IMAGEMM_DIR", str(ROOT))
    tasks = Pipeline.from_uri(ROOT / "pipelines" / name).to_graph().tasks
    (path := tmp_path / "configs").write_bytes(pickle.dumps([task.config for task in tasks.values()]))
    script = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb'))))"
    assert shell(sys.executable, "-c", script, path).stdout.split()[-1] == str(len(tasks))


@needs_afw
def test_the_stack_measures_the_restored_image(stack_repo, true_stars):
    rename(stack_repo, visitSummary="finalVisitSummary")
    shell(*pipetask_command(stack_repo, "stack.yaml", INPUTS, "ours", "-d", PATCH))
    shell(*pipetask_command(stack_repo, "measure.yaml", f"ours,{INPUTS}", "measured", "-d", PATCH))
    with open_butler(stack_repo, collections="measured") as butler:
        sources = butler.get(*butler.query_datasets("restoredCoadd_meas"))
        coadd = butler.get(*butler.query_datasets("deepCoadd_reference", "ours"))
    sources = sources[(sources["deblend_nChild"] == 0) & ~sources["merge_peak_sky"]].copy(deep=True)
    assert len(sources) == len(true_stars)
    for star in true_stars:
        x, y = star["tract_xy"]
        source = sources[
            int(np.hypot(sources["slot_Centroid_x"] - x, sources["slot_Centroid_y"] - y).argmin())
        ]
        assert source["base_PsfFlux_instFlux"] == pytest.approx(star["flux_nJy"], rel=0.03)
        assert not source["base_PsfFlux_flag_apCorr"]
        # The variance of a PSF fit to the coadd is a pixel's times the PSF's effective area.
        area = 1 / np.square(coadd.psf.computeKernelImage(source.getCentroid()).array).sum()
        variance = coadd.variance[round(x), round(y)]
        assert source["base_PsfFlux_instFluxErr"] == pytest.approx(np.sqrt(area * variance), rel=0.25)
        assert 2 <= source["base_InputCount_value"] <= 3


@needs_afw
@needs_images
def test_aperture_corrections_are_read_as_afw_reads_them(data_dir):
    from lsst.afw.image import ExposureF

    path, places = data_dir / "afw_reference/real/obs_base_calexp.fits.gz", np.array([[10.0, 60], [20, 3]])
    ours, theirs = read_exposure(path).aperture, from_exposure(ExposureF(str(path))).aperture
    assert sorted(ours.names) == sorted(theirs.names)
    np.testing.assert_allclose(ours.psf_flux(*places), theirs.psf_flux(*places), 1e-9)


@needs_afw
def test_detection_on_the_latent_finds_no_false_peaks():
    from lsst.afw.image import ImageD, PhotoCalib
    from lsst.afw.math import FixedKernel
    from lsst.afw.table import IdFactory
    from lsst.meas.algorithms import KernelPsf
    from lsst.pipe.tasks.multiBand import DetectCoaddSourcesTask

    from benchmarks.stack.repository import exposure_of, sky_wcs

    scene, data = simulate(500, seed=5, visits=10)
    handles = []
    for visit, (image, variance, psf, good) in enumerate(zip(*data, strict=True)):
        calexp = exposure_of(image, variance, sky_wcs(tan_header(500)), visit=visit, band="i", mjd=60000.0)
        calexp.mask.array[~good] = calexp.mask.getPlaneBitMask("BAD")
        calexp.setPsf(KernelPsf(FixedKernel(ImageD(psf))))
        calexp.setPhotoCalib(PhotoCalib(57.5))
        handles.append(InMemoryDatasetHandle(calexp, visit=visit, detector=1))
    ours = ImageMMConfig(grid_source="coadd")
    data_id = {"skymap": "any", "tract": 0, "patch": 0, "band": "i"}
    latent = ImageMMTask(config=ours).run(data_id=data_id, coadd=handles[0], exposures=handles).latent
    config = DetectCoaddSourcesTask.ConfigClass()
    config.load(ROOT / "config/detect.py")
    sources = DetectCoaddSourcesTask(config=config).run(latent, IdFactory.makeSimple(), 1).outputSources
    peaks = np.array([complex(*peak.getF()) for source in sources for peak in source.getFootprint().peaks])
    # A galaxy that is centred beyond the edge peaks at the edge.
    peaks = peaks[(np.minimum(peaks.real, peaks.imag) > 5) & (np.maximum(peaks.real, peaks.imag) < 494)]
    distances = np.abs(peaks[:, None] - scene.components["x"] - 1j * scene.components["y"])
    assert len(peaks) > 90 and distances.min(axis=1).max() < 3
