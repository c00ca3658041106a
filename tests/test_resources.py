"""A container's limits, from the files and variables in which Linux and JupyterHub state them."""

import math

import pytest

from lsst.imagemm.engine import resources
from lsst.imagemm.engine.budget import within_memory
from lsst.imagemm.geometry import Box
from lsst.imagemm.options import SolverOptions
from lsst.imagemm.patch_options import PatchOptions
from lsst.imagemm.registration.tiling import Tiling

GIB = 2**30


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Return a function that writes the files of a host with 64 cores."""
    monkeypatch.setattr(resources, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path / "groups")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64))
    for name in ("CPU_LIMIT", "MEM_LIMIT", "SCRATCH_DIR"):
        monkeypatch.delenv(name, raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    ("files", "cores", "memory"),
    [
        ({}, 64, math.inf),
        ({"proc/cgroup": "0::/", "groups/cpu.max": "max 100000", "groups/memory.max": "max"}, 64, math.inf),
        ({"proc/cgroup": "0::/", "groups/cpu.max": "50000 100000", "groups/memory.max": GIB}, 1, GIB),
        (
            {"proc/cgroup": "0::/job/step", "groups/job/cpu.max": "400000 100000"}
            | {"groups/job/memory.max": GIB, "groups/job/step/memory.max": 2 * GIB},
            4,
            GIB,
        ),
        (
            {"proc/cgroup": "4:memory:/job\n1:cpu,cpuacct:/", "groups/cpu/cpu.cfs_period_us": 100000}
            | {"groups/cpu/cpu.cfs_quota_us": 200000, "groups/memory/job/memory.limit_in_bytes": GIB}
            | {"groups/memory/memory.limit_in_bytes": 2**63 - 4096},
            2,
            GIB,
        ),
    ],
)
def test_control_groups(system, files, cores, memory):
    system(files)
    assert (resources.available_cores(), resources.memory_limit()) == (cores, memory)


def test_a_small_server_gets_one_thread_and_scratch_that_fits_its_memory(
    system, monkeypatch, tmp_path, caplog
):
    def plan():
        tiling = Tiling(Box(0, 0, 600, 600), 200, 24)
        return within_memory(None, "", 4, tiling, SolverOptions(), PatchOptions(), [237])

    monkeypatch.setattr("tempfile.tempdir", "/tmp")
    system({"proc/mounts": f"disk / ext4 rw 0 0\ntmpfs /tmp tmpfs rw 0 0\ndisk {tmp_path} nfs rw 0 0"})
    assert plan() == (4, PatchOptions())
    monkeypatch.setenv("CPU_LIMIT", "1.0")
    monkeypatch.setenv("MEM_LIMIT", str(2 * GIB))
    threads, options = plan()
    assert resources.available_cores() == threads == 1 and 100 < options.scratch_budget < 1000
    monkeypatch.setenv("SCRATCH_DIR", str(tmp_path))
    assert resources.scratch_directory(None) == str(tmp_path) and plan()[1].scratch_budget is None
    monkeypatch.setenv("MEM_LIMIT", str(GIB))
    assert plan()[0] == 1 and "This container allows 1074 MB" in caplog.text


def test_a_budget_that_was_enough_for_an_earlier_release_still_is():
    tiling = Tiling(Box(0, 0, 4200, 4200), PatchOptions().tile_size, PatchOptions().tile_overlap)
    threads, _ = within_memory(4e9, "memory_budget", 1, tiling, SolverOptions(factor=2), PatchOptions(), [33])
    assert threads == 1
