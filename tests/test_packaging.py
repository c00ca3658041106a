"""The package as users install it, away from the checkout."""

import sys

import pytest

from .helpers import ENVIRONMENT, ROOT, needs_images, shell

PIP = [sys.executable, "-m", "pip"]
ALONE = ["--no-deps", "--no-build-isolation", "--quiet"]


@needs_images
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job(source, survey_dir, tmp_path):
    if source == "wheel":
        shell(*PIP, "wheel", *ALONE, "--wheel-dir", tmp_path, ROOT)
        (requirement,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    site = tmp_path / "site"
    shell(*PIP, "install", *ALONE, "--target", site, requirement)
    options = {"env": {**ENVIRONMENT, "PYTHONPATH": str(site)}, "cwd": tmp_path}
    imagemm = site / "bin/imagemm"
    package = site / "lsst/imagemm"
    assert shell(imagemm, "path", **options).stdout.strip() == str(package)
    if source == "git":
        # The wheel has shown that these files work.
        assert (package / "pipelines/native.yaml").exists() and (package / "comparison/report.html").exists()
        return
    shell(
        imagemm,
        "ingest",
        "repo",
        *survey_dir.glob("visit-i-0001-*"),
        "--grid",
        survey_dir / "truth.fits",
        **options,
    )
    pipeline = ["-p", package / "pipelines/native.yaml", "-C", f"imagemm:{package}/config/paper.py"]
    shell(
        "pipetask",
        "run",
        "-b",
        "repo",
        "-i",
        "imagemm/inputs",
        "-o",
        "imagemm/results",
        *pipeline,
        "--register-dataset-types",
        **options,
    )
    shell(imagemm, "compare", "repo", "-o", ".", **options)
    assert "Half-light radius" in (tmp_path / "report_0_0_i.html").read_text()
