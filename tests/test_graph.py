"""Graphs, and the device that they run on."""

import collections
import concurrent.futures
import dataclasses
import logging
import platform
import sys

import numpy as np
import pytest

from lsst.imagemm import InputError, restore, restore_bands
from lsst.imagemm.core import graph as graphs
from lsst.imagemm.core.device import Device, download
from lsst.imagemm.core.fit import descent, loop, solution
from lsst.imagemm.core.graph import graph, tf
from lsst.imagemm.core.model.objective import Unknowns

from .helpers import ENVIRONMENT, shell

needs_no_gpu = pytest.mark.skipif(bool(tf.config.list_physical_devices("GPU")), reason="there is a GPU")


def test_threads_share_one_trace_and_keep_their_own_results():
    traces = []

    @graph
    def repeat(pair, count):
        traces.append(1)
        image, step = pair
        return tf.while_loop(lambda n, _: n < count, lambda n, x: (n + 1, x * step), (0, image))

    def work(n):
        return repeat((Device.chosen("auto").upload(np.ones((n, 3))), 2.0), n)

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for n, (count, image) in enumerate(pool.map(work, range(1, 13)), 1):
            assert count == n
            np.testing.assert_array_equal(image, np.full((n, 3), 2.0**n))
    assert len(traces) == 1


class Traffic:
    """Seals every tensor, so that no value can reach or leave the device without being recorded."""

    def __init__(self, monkeypatch):
        self.sizes, self.run, self.upload = [], graphs.run, Device.upload
        monkeypatch.setattr(graphs, "run", self._run)
        monkeypatch.setattr(Device, "upload", lambda *arguments: self._upload(*arguments))

    def _upload(self, device, array, *kind):
        self.sizes.append(np.size(array))
        return Sealed(self.upload(device, array, *kind), self.sizes)

    def _run(self, function, arguments):
        self.sizes += [leaf.size for leaf in tf.nest.flatten(arguments) if isinstance(leaf, np.ndarray)]
        opened = tf.nest.map_structure(
            lambda leaf: leaf.tensor if isinstance(leaf, Sealed) else leaf, arguments
        )
        results = self.run(function, opened)
        return tf.nest.map_structure(lambda leaf: None if leaf is None else Sealed(leaf, self.sizes), results)


class Sealed:
    def __init__(self, tensor, sizes):
        self.tensor, self._sizes = tensor, sizes

    def __array__(self, *_, **__):
        self._sizes.append(self.tensor.shape.num_elements())
        return np.asarray(self.tensor)


@pytest.mark.parametrize("factor", [1, 2])
def test_the_transfers_of_a_descent_do_not_grow_with_its_steps(data, factor, monkeypatch):
    traffic, measured = Traffic(monkeypatch), {}
    area = data.images[0].size

    def watched(frames, options, start, kept, given):
        draft = loop.on_latent_grid(loop.drafted(frames, options, start, given), options)
        for steps, passes in ((4, 2), (40, 2), (40, 5)):
            monkeypatch.setattr(loop, "STEPS", steps)
            # The frames are on the device after the first of these.
            for _ in range(2):
                traffic.sizes.clear()
                limited = dataclasses.replace(options, max_iter=passes, tol=0)
                fit = loop.converge(draft, limited, kept)
            measured[steps, passes] = [*traffic.sizes]
        return fit

    monkeypatch.setattr(solution, "fit_scene", watched)
    assert len(restore(*data, factor=factor).points) == 3
    assert measured[4, 2] == measured[40, 2]
    # A further pass moves only numbers, and tables with a row for each point.
    added = collections.Counter(measured[40, 5]) - collections.Counter(measured[40, 2])
    assert added and max(added) <= 3 * 10**2 < area / 10


@pytest.mark.parametrize("loss", ["l2", "huber"])
def test_an_iteration_of_the_papers_method_brings_back_two_numbers(data, loss, monkeypatch):
    traffic, measured = Traffic(monkeypatch), []
    for iterations in (3, 8):
        traffic.sizes.clear()
        restore(*data, method="paper", loss=loss, reject=0, max_iter=iterations, tol=1e-30)
        measured.append(collections.Counter(traffic.sizes))
    assert measured[1] - measured[0] == {1: 10}


def test_every_graph_compiles_under_xla_and_gives_the_same_numbers(data, monkeypatch):
    run, seen = graphs.run, set()

    def compared(function, arguments):
        expected = run(function, arguments)
        leaves = tf.nest.flatten(arguments)
        if (key := (function, *(leaf for leaf in leaves if graphs.is_static(leaf)))) not in seen:
            seen.add(key)
            tensors = [leaf if graphs.is_static(leaf) else tf.constant(graphs.typed(leaf)) for leaf in leaves]
            compiled = tf.function(function, jit_compile=True, autograph=False)
            found = compiled(*tf.nest.pack_sequence_as(arguments, tensors))
            for ours, xlas in zip(tf.nest.flatten(expected), tf.nest.flatten(found), strict=True):
                if ours is not None:
                    scale = np.abs(ours).max(initial=0)
                    np.testing.assert_allclose(
                        xlas, ours, atol=1e-2 * scale + 1e-6, err_msg=function.__name__
                    )
        return expected

    monkeypatch.setattr(graphs, "run", compared)
    data.good[:, 30:36, 5:12] = False
    bands = {"g": [planes[:4] for planes in data], "r": [planes[2:] for planes in data]}
    restore_bands(bands, factor=2, loss="tukey", max_iter=3, samples=2)
    for loss in ("l2", "huber"):
        restore(*bands["g"], method="paper", loss=loss, max_iter=2)
    state = Unknowns(*map(Device.chosen("auto").upload, (data.variances[0], np.ones((3, 10)))))
    descent._halfway(state, state)
    # A graph that only other graphs call is compiled as a part of those.
    inner = {"added_to", "back_project", "diagonal", "pull", "project"}
    defined = {
        function.__wrapped__
        for name, module in [*sys.modules.items()]
        if name.startswith("lsst.imagemm.core")
        for owner in (module, *(item for item in vars(module).values() if isinstance(item, type)))
        for function in vars(owner).values()
        if getattr(function, "__code__", None) is graph(len).__code__
    }
    missed = {function.__name__ for function in defined - {key[0] for key in seen}}
    assert len(defined) > 30 and missed <= inner


def python(script, tmp_path, data, **variables):
    np.savez(tmp_path / "data.npz", *data)
    start = "import numpy as np\nfrom lsst.imagemm import restore\ndata = [*np.load('data.npz').values()]\n"
    return shell(sys.executable, "-c", start + script, cwd=tmp_path, env=ENVIRONMENT | variables)


def test_a_device_other_than_the_host_holds_every_tensor_and_gives_the_same_image(data, tmp_path):
    """TensorFlow can make a second device of the CPU. It gets the calls and the schedule of a GPU."""
    script = """
from lsst.imagemm.core import device, graph
tf, run, places = graph.tf, graph.run, set()
parts = [tf.config.LogicalDeviceConfiguration()] * 2
tf.config.set_logical_device_configuration(tf.config.list_physical_devices("CPU")[0], parts)
device.Device.chosen = classmethod(lambda cls, choice: cls("/device:CPU:1"))

def watched(function, arguments):
    results = run(function, arguments)
    places.update(leaf.device[-5:] for leaf in tf.nest.flatten((arguments, results)) if tf.is_tensor(leaf))
    return results

graph.run = watched
np.save("latent.npy", restore(*data, max_iter=2).latent)
print(*places)
"""
    assert python(script, tmp_path, data).stdout.split() == ["CPU:1"]
    expected = restore(*data, max_iter=2).latent
    np.testing.assert_allclose(np.load(tmp_path / "latent.npy"), expected, atol=1e-3 * expected.max())


def test_a_fit_that_outgrows_the_devices_memory_says_what_to_lower(data, tmp_path):
    script = """
from lsst.imagemm import InputError
try:
    restore(*data, factor=4, method="paper", max_iter=1)
except InputError as error:
    print(error)
"""
    said = python(script, tmp_path, data, TF_CPU_BFC_MEM_LIMIT_IN_MB="8").stdout
    assert "does not fit into the memory of CPU:0. Lower tile_size or factor" in said


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc can be told to keep its memory")
def test_the_fit_of_a_large_patch_gives_its_memory_back(data, tmp_path):
    script = """
import os
os.environ.pop("TF_CPU_ALLOCATOR_USE_BFC", None)
from lsst.imagemm.core.heap import release_freed_memory
from lsst.imagemm.engine.workers import Workers
Workers(1, owns_process=True).start_tensorflow("cpu", 8400**2)
from lsst.imagemm.core.device import Device
def report():
    print(int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6)
report()
images = [Device.chosen("cpu").upload(np.ones((1000, 1000))) for _ in range(50)]
del images
report()
release_freed_memory()
report()
"""
    before, kept, after = map(float, python(script, tmp_path, data).stdout.split())
    assert kept - before > 150 and after - before < 30


@pytest.mark.parametrize("choice", ["cpu", pytest.param("auto", marks=needs_no_gpu)])
def test_the_log_names_the_device_and_products_keep_their_digits(data, choice, caplog):
    tf.config.experimental.enable_tensor_float_32_execution(True)
    with caplog.at_level(logging.INFO, "lsst.imagemm"):
        restore(*data, device=choice, max_iter=0)
    assert "Fitting on the CPU." in caplog.messages
    assert not tf.config.experimental.tensor_float_32_execution_enabled()
    assert download(Device.chosen(choice).upload(np.arange(3))).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        pytest.param("gpu", "TensorFlow sees no GPU", marks=needs_no_gpu),
        ("gpu:99", "device='gpu:99' was asked for"),
        ("cuda", "device must be auto, cpu, gpu"),
        (None, "device must be text"),
    ],
)
def test_a_device_that_is_not_there_is_refused(data, choice, message):
    with pytest.raises(InputError, match=message):
        restore(*data, device=choice)
