"""Fixtures that several test files share."""

import json
import os
import tarfile

import hypothesis
import numpy as np
import pytest

from benchmarks.real_data import DATA_DIR
from lsst.imagemm.core.runtime import limit_cores
from lsst.imagemm.inputs.environment import have_afw, have_images
from lsst.imagemm.simulation.observing import observe
from lsst.imagemm.simulation.scene import Scene

from .helpers import imagemm

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")
limit_cores(1)

OF_IMAGES = [
    f"test_{name}.py"
    for name in (
        "afw_files",
        "alerts",
        "archive_files",
        "awkward_files",
        "campaigns",
        "command_line",
        "compression",
        "headers",
        "interruptions",
        "invariance",
        "plain_frames",
        "point_tables",
        "real_fields",
        "task",
    )
]
"""These test what only lsst.images can do: plain frames, ``VisitImage`` inputs and ``CellCoadd`` results."""

OF_ACCURACY = [
    f"test_{name}.py"
    for name in (
        "accelerated",
        "bands",
        "calibration",
        "graph",
        "hostile_arrays",
        "light_curves",
        "model",
        "noise",
        "objective",
        "paper",
        "points",
        "psf_correction",
        "subtraction",
    )
]
"""These measure the method on arrays, which is the same work in any environment."""

SLOW = [
    f"test_{name}.py"
    for name in (
        "accelerated",
        "awkward_files",
        "bands",
        "calibration",
        "campaigns",
        "command_line",
        "compression",
        "cutouts",
        "data_releases",
        "differences",
        "graph",
        "interruptions",
        "invariance",
        "light_curves",
        "measurement",
        "packaging",
        "point_tables",
        "psf_correction",
        "real_fields",
        "releases",
        "samples",
        "scratch",
        "stack_repository",
        "starting",
        "task",
        "whole_stack",
    )
]
"""These start whole jobs, or fit many scenes."""

collect_ignore = [] if have_images() else OF_IMAGES


def pytest_report_header():
    lines = [f"lsst.afw: {have_afw()}; lsst.images: {have_images()}"]
    return lines + [f"left out, for want of lsst.images: {', '.join(collect_ignore)}"] * bool(collect_ignore)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests. Begin with the longest file, or one worker would end with it alone."""
    for item in items:
        if item.path.name in OF_ACCURACY and not item.get_closest_marker("skipif"):
            item.add_marker("accuracy")
        if item.path.name in SLOW:
            item.add_marker("slow")
    items.sort(key=lambda item: item.path.name != "test_releases.py")


def pytest_sessionstart():
    if os.environ.get("SETUP_IMAGEMM") and not have_afw():
        raise pytest.UsageError("eups has set ImageMM up, but lsst.afw cannot be imported.")


@pytest.fixture(scope="session")
def data_dir():
    if not DATA_DIR.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"no test data in {DATA_DIR}: set IMAGEMM_TESTDATA_DIR"
        )
    return DATA_DIR


@pytest.fixture
def stack_repo(data_dir, tmp_path):
    """A repository that the Science Pipelines wrote."""
    with tarfile.open(data_dir / "afw_reference" / "butler_repo.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "repo"


@pytest.fixture
def true_stars(data_dir):
    """The stars of `stack_repo`."""
    return json.loads((data_dir / "afw_reference/butler_repo_reference/truth.json").read_text())["stars"]


@pytest.fixture(scope="session")
def small_scene():
    return Scene.of_stars(
        np.array([16.3, 45.6, 30.1]), np.array([15.8, 20.4, 47.5]), np.array([19, 20.5, 22])
    )


@pytest.fixture(scope="session")
def small_exposures(small_scene):
    return observe(small_scene, 64, 6, np.random.default_rng(7))


@pytest.fixture
def data(small_exposures):
    """Six registered 64 x 64 exposures of three stars, which a test may change."""
    return small_exposures._make(planes.copy() for planes in small_exposures)


@pytest.fixture(scope="session")
def survey():
    """Bright stars, two of them on the line where tiles and patches of 64 pixels meet."""
    if not have_images():
        pytest.skip("needs lsst.images 30.0.10 or later")
    from lsst.imagemm.simulation.survey import Survey

    x, y = np.array([20.3, 63.6, 105.2, 33.9, 96.5]), np.array([24.7, 30.2, 22.5, 100.1, 64.0])
    return Survey(Scene.of_stars(x, y, np.array([18, 18.5, 18.2, 19, 18.8])), 128)


@pytest.fixture(scope="session")
def survey_dir(survey, tmp_path_factory):
    directory = tmp_path_factory.mktemp("survey")
    for visit in range(1, 9):
        survey.write_visit(directory, visit)
    survey.write_truth(directory / "truth.fits")
    return directory


@pytest.fixture(scope="session")
def survey_repo(survey_dir):
    imagemm("ingest", survey_dir / "repo", *survey_dir.glob("visit-*"), "--grid", survey_dir / "truth.fits")
    return survey_dir / "repo"
