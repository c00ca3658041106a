"""Starting without compiled code, without a place for it, after an upgrade, and beside an old protobuf."""

import concurrent.futures
import os
import re
import shutil
import sys
from pathlib import Path

import google.protobuf
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from benchmarks.real_data import tan_header, write_list

from .helpers import ENVIRONMENT, ROOT, imagemm, moffat, needs_afw, needs_images, needs_no_afw, shell

SHIFT = """
import numpy as np
from lsst.imagemm.core.operators.windows import Windows
print(round(Windows(np.full((1, 2), 9.3), 8, (20, 20)).place(np.ones((3, 3))).sum()))
"""
"""Its compiled loop calls one in another file. It prints 9."""


class Install:
    """A copy of the package, and a home."""

    def __init__(self, folder):
        shutil.copytree(ROOT / "python", folder / "site", ignore=shutil.ignore_patterns("__pycache__"))
        self.package, self.home = folder / "site/lsst/imagemm", folder / "home"
        kept = {key: value for key, value in ENVIRONMENT.items() if not key.startswith(("NUMBA_", "XDG_"))}
        path = os.pathsep.join(filter(None, [str(folder / "site"), kept.get("PYTHONPATH")]))
        self.environment = kept | {"PYTHONPATH": path, "HOME": str(self.home)}

    def run(self, script=SHIFT, **variables):
        """Return what a script prints, and whether it had to compile."""
        result = shell(sys.executable, "-c", script, env=self.environment | variables)
        self.log = result.stderr
        return result.stdout.strip(), "Compiling" in result.stderr

    def make_read_only(self):
        # Permissions do not bind root, but nobody can make a folder where a file is.
        for folder in [path for path in (self.package, *self.package.rglob("*")) if path.is_dir()]:
            (folder / "__pycache__").touch()


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


def test_code_is_kept_until_any_source_file_changes(install):
    assert [install.run(), install.run()] == [("9", True), ("9", False)]
    helper = install.package / "core/operators/filters.py"
    helper.write_text(helper.read_text().replace("p * a[i] + q * b[i] + r * c[i] + s * d[i]", "0"))
    assert install.run() == ("0", True)
    with (install.package / "units.py").open("a") as file:
        file.write("\n")
    assert install.run() == ("0", True)


def test_each_cpu_and_each_environment_keeps_its_own_code(install):
    other_numba = "import numba; numba.__version__ += '.1'" + SHIFT
    for is_first in (True, False):
        assert install.run() == ("9", is_first)
        assert install.run(NUMBA_CPU_NAME="generic") == ("9", is_first)
        assert install.run(other_numba) == ("9", is_first)


def test_a_read_only_install_uses_the_home_or_else_no_place_at_all(install):
    install.make_read_only()
    assert [install.run(), install.run()] == [("9", True), ("9", False)]
    assert [*install.home.glob(".cache/imagemm-compiled/*/*_shift*")]
    assert install.run(HOME=os.devnull) == ("9", True)
    assert "No folder can be written" in install.log and "NUMBA_CACHE_DIR" in install.log


def test_jobs_that_start_at_once_share_one_cache(install, tmp_path):
    """Each compiles one function for its own type, which Numba's own index can mix up."""
    script = """
import numpy as np
from lsst.imagemm.estimation.sky import block_means
print(block_means(np.full((4, 4), 2.5, "{}"), np.zeros((4, 4), bool), 4).item())
"""
    jobs, cache = (
        [script.format(kind) for kind in ("f4", "f8") * 2],
        {"NUMBA_CACHE_DIR": str(tmp_path / "cache")},
    )
    with concurrent.futures.ThreadPoolExecutor(len(jobs)) as pool:
        assert {said for said, _ in pool.map(lambda job: install.run(job, **cache), jobs)} == {"2.5"}
    assert [install.run(job, **cache) for job in jobs[:2]] == [("2.5", False)] * 2
    files = [*tmp_path.glob("cache/*/*/*")]
    assert len(files) == 2
    for file in files:
        file.write_bytes(file.read_bytes()[:-9])
    assert install.run(jobs[0], **cache) == ("2.5", True)


def test_only_code_that_is_long_unchanged_is_cleared_away(install):
    old, recent = (install.package / "__pycache__/imagemm-compiled" / name for name in ("old", "recent"))
    for folder in (old, recent):
        folder.mkdir(parents=True)
    os.utime(old, (0, 0))
    install.run()
    assert recent.exists() and not old.exists()


@needs_images
def test_a_whole_job_gives_the_same_image_with_numba_turned_off(tmp_path):
    rng, rows = np.random.default_rng(1), []
    for number in range(3):
        header = tan_header(40, 5 * number)
        star, galaxy = np.transpose(
            WCS(header).world_to_pixel(WCS(tan_header(40)).pixel_to_world([20, 11], [25, 12]))
        )
        image = (1e4 + 3e3 * number) * moffat((40, 40), *star, 4) + 4e3 * moffat((40, 40), *galaxy, 6)
        image[5, 30] = np.nan
        fits.writeto(tmp_path / f"{number}.fits", image + rng.normal(100, 1, (40, 40)), header)
        rows.append({"image": f"{number}.fits", "psf": "psf.fits", "zeropoint": 31.4, "band": "r"})
    fits.writeto(tmp_path / "psf.fits", moffat((21, 21), 10, 10, 4))
    command = "run", write_list(tmp_path / "list.csv", rows), "-c", "tile_overlap=2", "--cores", 1, "-o"
    imagemm(*command, tmp_path / "compiled")
    said = shell("imagemm", *command, tmp_path / "plain", env=ENVIRONMENT | {"NUMBA_DISABLE_JIT": "1"}).stderr
    assert "Compiling" not in said and "RuntimeWarning" not in said
    compiled, plain = (fits.getdata(tmp_path / name / "latent_r.fits") for name in ("compiled", "plain"))
    assert compiled.sum() == pytest.approx(17e3, rel=0.1)
    np.testing.assert_allclose(plain, compiled, atol=2e-3 * compiled.max())


FIT = """
import numpy as np, google.protobuf
from lsst.imagemm import InputError, restore
try:
    result = restore(np.ones((1, 8, 8)), 1.0, np.ones((1, 3, 3)), method="paper", sigma=0)
    print(result.latent.mean().round(2))
except InputError as error:
    print(error)
"""


@needs_no_afw
def test_the_manuals_recipe_gets_past_an_old_protobuf_and_the_error_names_it(tmp_path):
    if not (old := ROOT / ".venv/old-protobuf").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs the old protobuf that make installs")
    environment = ENVIRONMENT | {"PYTHONPATH": str(old), "HOME": str(tmp_path)}
    said = shell(sys.executable, "-c", FIT, env=environment).stdout
    assert re.match(rf"TensorFlow refuses protobuf 5\.\S+, which Python finds first, in {old}\. Put", said)

    manual = (ROOT / "doc/installing.rst").read_text()
    # This stands for what the recipe's pip commands leave.
    (tmp_path / "imagemm").mkdir()
    (tmp_path / "imagemm/google").symlink_to(Path(google.protobuf.__file__).parents[1])
    recipe = re.search(r"--no-deps /path/to/checkout\n(.*?)   export", manual, re.S)
    shell("bash", "-c", recipe[1].replace("python -m site --user-site", f"echo {tmp_path}"), env=environment)
    customised = f"exec(open('{tmp_path}/usercustomize.py').read())" + FIT
    assert shell(sys.executable, "-c", customised, env=environment).stdout.strip() == "1.0"


@needs_afw
def test_the_stack_under_test_has_the_science_platforms_old_protobuf():
    if not (own := [*Path(sys.prefix).glob("lib/python3.*/site-packages/protobuf-5.*")]):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs a stack that .ci/stack installed")
    assert not Path(google.protobuf.__file__).is_relative_to(own[0].parent)
    assert shell(sys.executable, "-c", FIT).stdout.strip() == "1.0"
