"""A command that is stopped leaves nothing that hinders the next one."""

import errno
import os
import signal
import subprocess
import sys
import time

import pytest
from astropy.io import fits
from lsst.daf.butler import Butler

from .helpers import ENVIRONMENT, imagemm
from .test_awkward_files import counts, header


@pytest.fixture
def run(tmp_path):
    for number in range(2):
        fits.writeto(tmp_path / f"{number}.fits", counts(number), header())
    return "run", *tmp_path.glob("*.fits"), "-o", tmp_path / "out", "--cores", 1, "--max-iter", 1


def hidden(directory):
    return sorted(path.name for path in directory.rglob(".*"))


def test_a_repository_is_made_whole_or_not_at_all(run, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr("lsst.daf.butler.registry.sql_registry.SqlRegistry.createFromConfig", full)
        try:
            imagemm(*run)
        finally:
            assert not [*(tmp_path / "out").iterdir()]
            # This is what earlier releases left.
            Butler.makeRepo(tmp_path / "out/repo")
    assert (tmp_path / "out/repo/butler.yaml").exists()
    dead = subprocess.Popen([sys.executable, "-c", ""])
    dead.wait()
    (tmp_path / f"out/.{dead.pid}-imagemm").mkdir()
    kept = [f".{os.getppid()}-latent_g.fits", f".{dead.pid}-notes.txt"]
    for name in (f".{dead.pid}-latent_r.fits", *kept):
        (tmp_path / "out" / name).touch()
    imagemm(*run)
    assert (tmp_path / "out/latent_r.fits").exists() and hidden(tmp_path / "out") == sorted(kept)


@pytest.mark.parametrize("cores", [1, 2])
def test_a_batch_systems_signal_leaves_no_hidden_file(run, tmp_path, cores):
    command = ["imagemm", *map(str, run), "--cores", str(cores)]
    with subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not [*tmp_path.glob("out/.*/repo/butler.yaml")]:
            time.sleep(0.005)
        process.terminate()
    assert process.returncode == 128 + signal.SIGTERM and not hidden(tmp_path / "out")
