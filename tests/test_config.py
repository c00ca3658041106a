"""The tasks' configuration, the shipped pipelines, and what each environment refuses."""

import sys

import numpy as np
import pytest
from astropy.io import fits
from lsst.pipe.base import Pipeline
from lsst.pipe.base.testUtils import lintConnections

from lsst.imagemm import CompareImageMMConfig, ImageMMConfig, ImageMMTask, InputError

from .helpers import PIPELINES, ROOT, needs_no_afw, needs_no_images, shell


def configured(**settings):
    config = ImageMMConfig()
    config.update(
        **{"input_format": "VisitImage", "output_format": "CellCoadd", "grid_source": "ingest"} | settings
    )
    return config


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"factor": 7}, "factor"),
        ({"visit_limits": {"seeing": 1.0}}, "it takes psf_fwhm, zero_point_scale"),
        ({"kappa": 0.5}, "kappa"),
        ({"bad_mask_planes": ["SUSPCT"]}, "Did you mean SUSPECT"),
        ({"bad_mask_planes": ["bad"]}, "Did you mean BAD"),
        ({"output_format": "ExposureF"}, "needs output_format"),
        ({"input_format": "warp", "apply_sky_correction": True}, "calibrated already"),
    ],
)
def test_a_bad_config_fails_before_any_work(settings, message):
    with pytest.raises(ValueError, match=message):
        configured(**settings).validate()


@needs_no_afw
def test_settings_that_need_afw_say_so():
    with pytest.raises(InputError, match=r"grid_source='skyMap': lsst\.afw is needed"):
        ImageMMTask()


@pytest.mark.parametrize("path", sorted(PIPELINES.glob("*.yaml")), ids=lambda path: path.name)
def test_every_pipeline_builds(path, monkeypatch):
    monkeypatch.setenv("IMAGEMM_DIR", str(ROOT))
    if path.stem == "measure":
        pytest.importorskip("lsst.pipe.tasks", reason="needs the Science Pipelines' pipe_tasks")
    if path.stem == "subtract":
        pytest.importorskip("lsst.ip.diffim", reason="needs the Science Pipelines' ip_diffim")
    graph = Pipeline.from_uri(path).to_graph()
    inputs = {edge.dataset_type_name for task in graph.tasks.values() for edge in task.iter_all_inputs()}
    names = {"LSSTCam": "preliminary_visit_image", "measure": "deepCoadd_restored"}
    assert (names | dict.fromkeys(("DP1", "DP2"), "visit_image")).get(
        path.stem.removesuffix("_bands"), "calexp"
    ) in inputs


def test_config_overrides_and_connections():
    for name, method, factor in (
        ("native", "accelerated", 1),
        ("super_resolved", "accelerated", 2),
        ("paper", "paper", 1),
    ):
        config = ImageMMConfig()
        config.load(ROOT / "config" / f"{name}.py")
        assert (config.method, config.factor) == (method, factor)
    for config in (ImageMMConfig, CompareImageMMConfig):
        lintConnections(config.ConnectionsClass, checkMissingMultiple=False, checkUnnecessaryMultiple=False)


def test_importing_the_tasks_does_not_import_tensorflow():
    code = "import sys; from lsst.imagemm import *; print('tensorflow' in sys.modules)"
    assert shell(sys.executable, "-c", code).stdout.strip() == "False"


@needs_no_images
def test_settings_that_need_lsst_images_say_what_to_install():
    with pytest.raises(InputError, match=r"grid_source='ingest' needs lsst\.images.*lsst-images>=30\.0\.10"):
        ImageMMTask(config=configured())


@needs_no_images
@pytest.mark.parametrize("command", ["ingest repo list.csv", "run list.csv -o out", "simulate -o out"])
def test_commands_that_need_lsst_images_say_so_in_one_line(command, tmp_path):
    fits.writeto(tmp_path / "frame.fits", np.zeros((9, 9)))
    (tmp_path / "list.csv").write_text("image,zeropoint\nframe.fits,30\n")
    result = shell("imagemm", *command.split(), check=False, cwd=tmp_path)
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1 and "needs lsst.images" in line and "lsst-images>=30.0.10" in line
    assert len(list(tmp_path.iterdir())) == 2
