"""The task, through a real Butler, on a simulated survey."""

import importlib

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from lsst.daf.butler import Butler
from lsst.images.fits import FitsCompressionOptions
from lsst.images.serialization import read_archive
from lsst.pipe.base import AlgorithmError, ExecutionResources, InMemoryDatasetHandle, NoWorkFound

from lsst.imagemm import ImageMMTask, InputError
from lsst.imagemm.inputs import gzip_tiles
from lsst.imagemm.simulation.scene import Scene
from lsst.imagemm.simulation.survey import Survey
from lsst.imagemm.units import njy_per_count

from .helpers import imagemm, measure, run_task
from .test_config import configured


@pytest.mark.parametrize(
    ("pipeline", "factor", "config"),
    [
        ("native.yaml", 1, {"tile_size": 64}),
        ("super_resolved.yaml", 2, {}),
        ("native.yaml", 3, {"factor": 3}),
        ("paper.yaml", 1, {}),
    ],
)
def test_stars_have_their_true_place_and_flux(survey, survey_repo, pipeline, factor, config):
    with run_task(survey_repo, pipeline, **config) as get:
        images = [get(name) for name in ("deepCoadd_latent", "deepCoadd_restored")]
    # The trail crosses one star, and the paper's Huber loss lets some of it through.
    tolerance = 0.05 if pipeline == "paper.yaml" else 0.02
    for image in images:
        assert image.image.array.shape == (128 * factor,) * 2 and image.unit == u.nJy
        for star in survey.scene.stars:
            sky = WCS(survey.header).pixel_to_world(star["x"], star["y"])
            for x, y in (image.sky_projection.sky_to_pixel(sky), image.fits_wcs.world_to_pixel(sky)):
                flux, *place = measure(image.image.array, x, y, 6 * factor)
                assert np.hypot(place[0] - x, place[1] - y) / factor < tolerance
                assert flux == pytest.approx(star["flux"] * njy_per_count(27), rel=0.03)


def test_the_datasets_describe_themselves(survey_repo):
    with run_task(survey_repo) as get:
        latent, coadd = get("deepCoadd_latent"), get("deepCoadd_reference")
        table, metadata = get("deepCoadd_latent_visits"), get("imagemm_metadata")["imagemm"]
    psf = latent.psf.compute_kernel_image(x=50, y=50).array
    assert psf.max() == pytest.approx(1 / (2 * np.pi), rel=1e-3) and latent.band == "i"
    assert [latent.metadata[f"IMM{n + 1:05d}"].split(":")[0] for n in range(len(table))] == [
        f"visit {row['visit']} detector {row['detector']}" for row in table
    ]
    assert len(set(table["visit"][table["used"]])) == 8 < table["used"].sum()
    assert metadata.getArray("tile_converged") == [True] and 0.7 < metadata["chi2"] < 1
    # The second visit's trail is in the coadd, and is flagged and gone in the latent.
    noise = np.sqrt(np.median(coadd.variance.array))
    trail = latent.mask.get("CLIPPED") & (coadd.image.array > 8 * noise)
    assert trail.sum() > 150 and np.median(latent.image.array[trail]) < 0.1 * noise
    assert table["visit"][np.nanargmax(table["rejected_fraction"])] == table["visit"].min() + 1


def test_tiles_leave_no_seams_and_threads_change_nothing(tmp_path):
    survey = Survey(Scene.random(200, np.random.default_rng(3)), 200, psf_gradient=0)
    files = [path for visit in range(1, 7) for path in survey.write_visit(tmp_path, visit)]
    survey.write_truth(tmp_path / "truth.fits")
    imagemm("ingest", tmp_path / "repo", *files, "--grid", tmp_path / "truth.fits")
    latents = []
    for tile_size, cores in ((200, 1), (100, 1), (100, 2)):
        with run_task(tmp_path / "repo", cores=cores, tile_size=tile_size) as get:
            latents.append(get("deepCoadd_latent").image.array)
            noise = np.sqrt(np.median(get("deepCoadd_reference").variance.array))
    seams = np.zeros((200, 200), bool)
    seams[92:108] = seams[:, 92:108] = True
    assert np.abs(latents[1] - latents[0])[seams].max() < 0.1 * noise
    np.testing.assert_array_equal(latents[1], latents[2])


def test_one_truncated_file_is_skipped_and_named(survey_dir, tmp_path):
    imagemm("ingest", tmp_path, *survey_dir.glob("visit-i-000[134]-*"), "--grid", survey_dir / "truth.fits")
    with Butler.from_config(tmp_path, collections="imagemm/inputs") as butler:
        ref = butler.query_datasets("calexp", where="patch = 0 AND tract = 0 AND skymap = 'imagemm'")[0]
        with open(butler.getURI(ref).ospath, "r+b") as file:
            file.truncate(9000)
    with run_task(tmp_path, max_iter=1) as get:
        lines = [value for key, value in get("deepCoadd_latent").metadata.items() if key.startswith("IMM0")]
    name = f"visit {ref.dataId['visit']} detector {ref.dataId['detector']}"
    assert sum("cannot be read" in line for line in lines) == 1
    assert any(line.startswith(f"{name}: skipped. It cannot be read") for line in lines)


@pytest.fixture
def run_in_memory(survey_dir, survey_repo):
    """Return three visits' images, which a test may damage, and a function that runs the task on them."""
    images = [read_archive(path) for path in sorted(survey_dir.glob("visit-i-000[134]-*"))]
    with Butler.from_config(survey_repo, collections="imagemm/inputs") as butler:
        grid = butler.get(*butler.query_datasets("imagemm_patchGrid"))

    def run(resources=None, **settings):
        frames = [image.sky_projection.pixel_frame for image in images]
        handles = [
            InMemoryDatasetHandle(image, visit=f.visit, detector=f.detector)
            for image, f in zip(images, frames, strict=True)
        ]
        data_id = {"skymap": "imagemm", "tract": 0, "patch": 0, "band": "i"}
        return ImageMMTask(config=configured(**settings)).run(
            data_id=data_id, patch_grid=grid, exposures=handles, resources=resources
        )

    return images, run


def test_no_usable_input_is_no_work(run_in_memory):
    images, run = run_in_memory
    for image in images:
        image.variance.array[:] = np.nan
    with pytest.raises(NoWorkFound, match="None of its pixels"):
        run()


def test_divergence_is_an_algorithm_error_with_metadata(run_in_memory):
    images, run = run_in_memory
    for image in images:
        image.image.array[::2] = 1e20
    with pytest.raises(AlgorithmError) as raised:
        run(loss="l2")
    assert raised.value.metadata == {"x0": 0, "y0": 0, "x1": 128, "y1": 128, "iteration": 0}


def test_a_hole_is_no_data_and_an_understated_variance_is_reported(run_in_memory, survey):
    images, run = run_in_memory
    center = WCS(survey.header).pixel_to_world(70, 100)
    for image in images:
        (x, y), grid = image.sky_projection.sky_to_pixel(center), image.bbox.meshgrid()
        image.mask.set("BAD", np.hypot(grid.x - x, grid.y - y) < 8)
    largest = max(images, key=lambda image: image.bbox.area)
    largest.variance.array /= 100
    result = run()
    assert (
        result.latent.mask.get("NO_DATA")[96:104, 66:74].all()
        and np.isfinite(result.restored.image.array).all()
    )
    assert np.nanmax(result.visit_table["variance_scale"]) == pytest.approx(100, rel=0.15)
    assert sum("noisier than its variance says" in reason for reason in result.visit_table["reason"]) == 1


def test_a_budget_too_small_is_refused_by_name(run_in_memory):
    with pytest.raises(InputError, match="memory_budget allows 300 MB"):
        run_in_memory[1](memory_budget=300.0)
    with pytest.raises(InputError, match="--memory-per-quantum allows 500 MB"):
        run_in_memory[1](ExecutionResources(max_mem="500 MB"))


def test_a_plane_that_no_input_has_is_refused(run_in_memory):
    with pytest.raises(InputError, match="'GHOSTS'"):
        run_in_memory[1](bad_mask_planes=["SATURATED", "GHOSTS"])


def test_the_simulated_truth_has_the_stars(survey, survey_dir):
    truth, sources = (
        fits.getdata(survey_dir / "truth.fits"),
        fits.getdata(survey_dir / "truth.fits", "SOURCES"),
    )
    for source in sources:
        assert measure(truth, source["x"], source["y"], 7) == pytest.approx(
            (source["flux"], source["x"], source["y"]), rel=1e-4
        )


@pytest.mark.parametrize("library", ["isal.igzip", "gzip"])
def test_the_short_cut_through_gzip_reads_what_lsst_images_does(survey_dir, tmp_path, monkeypatch, library):
    monkeypatch.setattr(gzip_tiles, "GZIP", importlib.import_module(library))
    path = max(survey_dir.glob("visit-*"), key=lambda path: path.stat().st_size)
    image, part = read_archive(path), np.s_[3:40, 7:29]
    read = gzip_tiles.reader(path)
    pixels = read(part)
    np.testing.assert_array_equal(pixels.image, image.image.array[part])
    np.testing.assert_array_equal(pixels.variance, image.variance.array[part])
    np.testing.assert_array_equal(read(np.s_[:, :]).select(["BAD"]), image.mask.get("BAD"))
    assert set(pixels.planes) == {"BAD", "SAT", "NO_DATA"}
    image.write(str(tmp_path / "raw.fits"), compression_options={"image": None})
    np.testing.assert_array_equal(gzip_tiles.reader(tmp_path / "raw.fits")(part).image, pixels.image)
    image.write(
        str(tmp_path / "lossy.fits"),
        compression_options={"image": FitsCompressionOptions.LOSSY},
        compression_seed=1,
    )
    assert gzip_tiles.reader(tmp_path / "lossy.fits") is None
    damaged = bytearray(path.read_bytes())
    with fits.open(path) as hdus:
        damaged[hdus["IMAGE"].fileinfo()["datLoc"] + 8 * image.bbox.shape[0] + 60] ^= 1
    (tmp_path / "damaged.fits").write_bytes(damaged)
    with pytest.raises(Exception, match=r"CRC|[Ii]nvalid|Error -\d|length"):
        gzip_tiles.reader(tmp_path / "damaged.fits")(np.s_[:, :])
