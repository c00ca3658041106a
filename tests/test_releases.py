"""What was written against a release, and by it, keeps working. The release is run from git."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from lsst.daf.butler import Butler

from benchmarks import releases
from benchmarks.real_data import tan_header, write_list
from lsst.imagemm import InputError, read_result

from .helpers import ENVIRONMENT, imagemm, moffat, needs_images, run_task, shell

RELEASES = "109d3b2", "9b43ce1", "ddc8f24"

# The releases themselves could not be imported without it.
pytestmark = needs_images

SURFACE = """
import dataclasses, inspect, json, pathlib, sys
import numpy as np
import lsst.imagemm as package
from lsst.imagemm.cli.main import cli

found = [f"name {name}" for name in package.__all__]
later = [getattr(package, name) for name in ("restore_bands", "restore_cutout") if name in package.__all__]
for function in package.restore, package.ImageMMTask.run, package.CompareImageMMTask.run, *later:
    for index, p in enumerate(inspect.signature(function).parameters.values()):
        place = index if p.kind == p.POSITIONAL_OR_KEYWORD else p.kind.name
        found.append(f"argument {function.__qualname__} {p.name} {place} {p.default!r}")
for kind in package.ImageMMConfig, package.CompareImageMMConfig:
    config = kind()
    found += [f"field {kind.__name__} {k} {v!r}" for k, v in config.toDict().items() if k != "connections"]
    for name, c in config.ConnectionsClass(config=config).allConnections.items():
        found.append(f"dataset {name} {c.name} {c.storageClass} {sorted(c.dimensions)}")
for name, command in cli.commands.items():
    found += [f"flag {name} {flag} {p.nargs}" for p in command.params for flag in p.opts + p.secondary_opts]
root = pathlib.Path(package.__file__).parents[3]
found += [f"file {p.parent.name}/{p.name}" for d in ("config", "pipelines") for p in (root / d).glob("*.*")]

result = package.restore(*np.load("data.npz").values(), factor=2, loss="huber")
found += [f"result {field.name}" for field in dataclasses.fields(result)]
found += [f"column {name}" for name in result.frames.dtype.names]
paper = package.restore(*np.load("data.npz").values(), method="paper", max_iter=5, tol=0)
np.savez(sys.argv[1], restored=result.restored, paper=paper.latent)
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def release(request, tmp_path_factory):
    """Return a function that runs Python with the release in place of this checkout."""
    folder = tmp_path_factory.mktemp("release")
    try:
        path = releases.unpack(request.param, folder)
    except subprocess.CalledProcessError:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"needs the git history, back to {request.param}"
        )
    # Each release compiles its loops anew, which is quicker without optimising them.
    environment = {**ENVIRONMENT, "PYTHONPATH": str(path), "NUMBA_OPT": "0"}

    def python(*arguments, **options):
        return shell(sys.executable, *arguments, env=environment, **options).stdout

    assert str(folder) in python("-c", "import lsst.imagemm; print(lsst.imagemm.__file__)")
    return python


@pytest.fixture(scope="module")
def today(small_exposures, tmp_path_factory):
    """Return the folder in which this checkout has run the program, and what it found."""
    np.savez((folder := tmp_path_factory.mktemp("surface")) / "data.npz", *small_exposures)
    return folder, json.loads(shell(sys.executable, "-c", SURFACE, "now", cwd=folder).stdout)


@pytest.mark.parametrize("release", RELEASES, indirect=True)
def test_a_program_for_the_release_finds_all_that_it_used(release, today):
    folder, now = today
    then = json.loads(release("-c", SURFACE, "then", cwd=folder))
    assert len(then) > 150 and not set(then) - set(now)
    then, now = (np.load(folder / f"{name}.npz") for name in ("then", "now"))
    np.testing.assert_allclose(now["paper"], then["paper"], atol=1e-5 * then["paper"].max())
    assert now["restored"].sum() == pytest.approx(then["restored"].sum(), rel=0.01)


@pytest.mark.parametrize("release", RELEASES, indirect=True)
def test_what_the_release_stored_opens_whole(release, tmp_path, request):
    rng, rows = np.random.default_rng(1), []
    for number in range(3):
        image = 1e4 * moffat((48, 48), 20, 25, 4) + rng.normal(100, 1, (48, 48))
        fits.writeto(tmp_path / f"{number}.fits", image, tan_header(48))
        rows.append({"image": f"{number}.fits", "zeropoint": 31.4, "band": "r", "sky": "clear"})
    listed, out = write_list(tmp_path / "list.csv", rows), tmp_path / "out"
    commands = [
        ["run", listed, "-o", out],
        ["compare", out / "repo", "-o", out],
        ["ingest", tmp_path / "own", listed],
    ]
    script = "from lsst.imagemm.cli.main import cli\nfor c in {}: cli.main(c, standalone_mode=False)"
    release("-c", script.format([list(map(str, command)) for command in commands]))

    with Butler.from_config(out / "repo") as butler:
        kinds = [
            kind.name for kind in butler.registry.queryDatasetTypes() if kind.storageClass_name != "Plot"
        ]
        stored = {
            name: [*map(butler.get, butler.query_datasets(name, "*", find_first=False, explain=False))]
            for name in kinds
        }
    assert len(stored["calexp"]) == len(stored["deepCoadd_latent_visits"][0]) == 3
    assert stored["imagemm_config"][0].factor == 1 and stored["deepCoadd_latent_metrics"][0]["sources"] == 1
    for name, exported in (("latent", "latent"), ("restored", "restored"), ("reference", "coadd")):
        with fits.open(out / f"{exported}_r.fits") as hdus:
            np.testing.assert_array_equal(stored[f"deepCoadd_{name}"][0].image.array, hdus[0].data)
            np.testing.assert_array_equal(stored[f"deepCoadd_{name}"][0].variance.array, hdus[1].data)
    imagemm("compare", out / "repo", "-o", tmp_path / "report")
    has_points = request.node.callspec.params["release"] != RELEASES[0]
    assert ("variable points" in (tmp_path / "report/report_0_0_r.html").read_text()) == has_points
    template = read_result(out)
    np.testing.assert_array_equal(template.latent, stored["deepCoadd_latent"][0].image.array)
    assert len(template.points) == has_points and template.plot().axes
    image += 300 * moffat((48, 48), 36, 12, 4)
    fits.writeto(tmp_path / "new.fits", image, fits.Header({**tan_header(48), "MAGZERO": 31.4}))
    imagemm("subtract", out, tmp_path / "new.fits", "-o", tmp_path / "differences")
    points = Table.read(tmp_path / "differences/points_new.fits")
    assert list(points["flux"][points["new"]]) == pytest.approx([300], rel=0.1)
    if has_points:
        assert stored["deepCoadd_latent_points"][0]["flux"][0] == pytest.approx(1e4, rel=0.02)
        assert len(stored["deepCoadd_latent_light_curves"][0]) == 3

    imagemm("ingest", tmp_path / "own", listed)
    with run_task(tmp_path / "own") as get:
        assert get("deepCoadd_latent_points")["flux"][0] == pytest.approx(1e4, rel=0.02)
        assert len(get("deepCoadd_latent_light_curves")) == 3
    with pytest.raises(InputError, match="--overwrite"):
        imagemm("run", listed, "-o", out)
    imagemm("run", listed, "-o", out, "--overwrite", "--cores", 1)
    with Butler.from_config(out / "repo") as butler:
        assert len(butler.query_datasets("deepCoadd_latent", "*", find_first=False)) == 2
