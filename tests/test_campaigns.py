"""Many patches and bands: ``pipetask -j``, BPS, PostgreSQL, and a killed run."""

import contextlib
import dataclasses
import glob
import os
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
import sqlalchemy
from lsst.daf.butler import Butler, Config

from lsst.imagemm.simulation.scene import Scene
from lsst.imagemm.simulation.survey import Survey

from .helpers import ENVIRONMENT, ROOT, imagemm, pipetask_command, shell

INPUTS = "imagemm/inputs"
TWO_JOBS = "skymap = 'imagemm' AND patch = 1"
"""Each job that has a process of its own spends most of its time on imports."""


@pytest.fixture(scope="module")
def ingest(tmp_path_factory):
    """Return a function that fills a repository with four patches in two bands."""
    directory = tmp_path_factory.mktemp("campaign")
    survey = Survey(Scene.random(160, np.random.default_rng(2)), 160, psf_gradient=0)
    files = [
        path
        for band in "ri"
        for visit in (1, 3, 4)
        for path in dataclasses.replace(survey, band=band).write_visit(directory, visit)
    ]
    survey.write_truth(directory / "truth.fits")
    return lambda repo: imagemm(
        "ingest", repo, *files, "--grid", directory / "truth.fits", "--patch-size", 80
    )


def results(repo, collection, name="deepCoadd_latent"):
    with Butler.from_config(repo, collections=collection) as butler:
        return {
            (ref.dataId["band"], ref.dataId["patch"]): butler.get(ref) for ref in butler.query_datasets(name)
        }


@pytest.fixture(scope="module")
def repo(ingest, tmp_path_factory):
    ingest(repo := tmp_path_factory.mktemp("repo"))
    shell(*pipetask_command(repo, "native.yaml", INPUTS, "serial", "-j", 1))
    return repo


def assert_equal_to_serial(repo, found, count=8):
    expected = results(repo, "serial")
    assert len(found) == count
    for key, latent in found.items():
        np.testing.assert_array_equal(latent.image.array, expected[key].image.array)


def test_two_processes(repo):
    shell(*pipetask_command(repo, "native.yaml", INPUTS, "parallel", "-j", 2, "-d", TWO_JOBS))
    assert_equal_to_serial(repo, results(repo, "parallel"), 2)


def test_bps(repo, tmp_path):
    # BPS puts its submit directory under $PWD, whatever the working directory is.
    place = {"cwd": tmp_path, "env": {**ENVIRONMENT, "PWD": str(tmp_path)}}
    options = "-b", repo, "-i", INPUTS, "-o", "campaign", "-d", TWO_JOBS
    shell("bps", "submit", ROOT / "config/bps.yaml", *options, **place)
    assert_equal_to_serial(repo, results(repo, "campaign"), 2)
    for metadata in results(repo, "campaign", "imagemm_metadata").values():
        assert (metadata["imagemm"]["cores"], round(metadata["imagemm"]["memory_budget"])) == (1, 4295)


def test_neighbouring_patches_agree(repo):
    latents, differences = results(repo, "serial"), []
    noise = np.sqrt(np.median(latents["i", 0].variance.array))
    for first, second in ((0, 1), (0, 2), (1, 3), (2, 3)):
        shared = latents["i", first].bbox.intersection(latents["i", second].bbox)
        one, other = (latents["i", patch].image[shared].array for patch in (first, second))
        differences.append(np.max(np.abs(one - other) / (one + 10 * noise)))
        assert np.median(np.abs(one - other)) < 0.01 * noise
    assert max(differences) < 0.05


def test_a_killed_run_resumes_without_redoing_finished_patches(repo):
    command = pipetask_command(repo, "native.yaml", INPUTS, "killed")
    process = subprocess.Popen(list(map(str, command)), env=ENVIRONMENT, stderr=subprocess.DEVNULL)
    while len(list(repo.glob("killed/deepCoadd_latent/**/*.fits"))) < 3:
        assert process.poll() is None
        time.sleep(0.01)
    process.send_signal(signal.SIGKILL)
    process.wait()
    finished = results(repo, "killed", "imagemm_metadata").keys()
    assert 2 <= len(finished) < 8
    assert_equal_to_serial(repo, survivors := results(repo, "killed"), len(survivors))
    with Butler.from_config(repo, collections="killed") as butler:
        refs = [
            ref
            for ref in butler.query_datasets("deepCoadd_latent")
            if (ref.dataId["band"], ref.dataId["patch"]) in finished
        ]
        times = {path: os.stat(path).st_mtime_ns for path in (butler.getURI(ref).ospath for ref in refs)}
    shell(*command, "--extend-run", "--skip-existing", "--clobber-outputs")
    assert_equal_to_serial(repo, results(repo, "killed"))
    assert {path: os.stat(path).st_mtime_ns for path in times} == times


@contextlib.contextmanager
def postgres():
    """Start a server that has only a socket in a private directory, and yield its URL."""
    programs = glob.glob("/usr/lib/postgresql/*/bin/pg_ctl") or [shutil.which("pg_ctl")]
    if programs[0] is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs a PostgreSQL server")
    # The server refuses to run as root.
    user = {"user": "postgres"} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory() as directory:
        if user:
            shutil.chown(directory, "postgres")
        control = [programs[0], "-D", Path(directory, "data")]
        shell(*control, "init", "-o", "-U imagemm -A trust -E UTF8", cwd=directory, **user)
        shell(
            *control,
            "start",
            "-w",
            "-l",
            "log",
            "-o",
            f"-k {directory} -c listen_addresses= -F",
            cwd=directory,
            **user,
        )
        try:
            url = f"postgresql+psycopg2://imagemm@/postgres?host={directory}"
            engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
            with engine.begin() as connection:
                connection.execute(sqlalchemy.text("CREATE EXTENSION btree_gist"))
            yield url
        finally:
            shell(*control, "stop", "-m", "immediate", cwd=directory, **user)


def test_postgresql_registry(repo, ingest, tmp_path):
    with postgres() as url:
        Butler.makeRepo(tmp_path, Config({"registry": {"db": url, "namespace": "imagemm"}}))
        ingest(tmp_path)
        shell(*pipetask_command(tmp_path, "native.yaml", INPUTS, "result", "-d", TWO_JOBS))
        assert_equal_to_serial(repo, results(tmp_path, "result"), 2)
        assert not list(tmp_path.glob("*.sqlite3"))
