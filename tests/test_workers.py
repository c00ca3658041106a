"""Sharing a quantum's cores between the thread that opens inputs and the jobs that it hands out."""

import concurrent.futures.thread
import contextlib
import functools
import gc
import threading
import time

import pytest

from lsst.imagemm.core import collector
from lsst.imagemm.engine.workers import Workers

any_cores = pytest.mark.parametrize("cores", [1, 2, 3])


class Gauge:
    def __init__(self):
        self.now, self.most, self._lock = 0, 0, threading.Lock()

    def __enter__(self):
        with self._lock:
            self.now += 1
            self.most = max(self.most, self.now)

    def __exit__(self, *_):
        with self._lock:
            self.now -= 1


@any_cores
def test_steps_stay_in_the_caller_and_keep_to_the_cores(cores):
    busy, opened, threads, results = Gauge(), Gauge(), set(), {}

    def work(value):
        with busy:
            time.sleep(0.002 * (value % 3))
            return value + 1

    def steps(number):
        with opened:
            first = yield lambda: work(number)
            threads.add(threading.current_thread())
            second = work(first)
            results[number] = yield lambda: work(second)

    Workers(cores).interleave(map(steps, range(30)))
    assert results == {number: number + 3 for number in range(30)}
    assert threads == {threading.current_thread()}
    assert busy.most <= cores
    assert opened.most <= cores + (cores > 1)


@any_cores
def test_a_job_s_error_goes_to_its_own_steps(cores):
    outcomes = {}

    def steps(number):
        try:
            outcomes[number] = yield lambda: 6 // number
        except ZeroDivisionError:
            outcomes[number] = "skipped"

    Workers(cores).interleave(map(steps, [2, 0, 3]))
    assert outcomes == {2: 3, 0: "skipped", 3: 2}


@any_cores
def test_an_unhandled_error_leaves_nothing_running_or_open(cores):
    busy, opened = Gauge(), Gauge()

    def work(number):
        with busy:
            time.sleep(0.01)
            if number == 4:
                raise OSError("disk full")

    def steps(number):
        with opened:
            yield lambda: work(number)

    with pytest.raises(OSError, match="disk full"):
        Workers(cores).interleave(map(steps, range(20)))
    assert (busy.now, opened.now) == (0, 0)


@pytest.mark.parametrize("cores", [2, 3])
def test_what_steps_hold_is_freed_in_the_caller(cores, monkeypatch):
    freed_in, run = [], concurrent.futures.thread._WorkItem.run

    class Wcs:
        def __del__(self):
            freed_in.append(threading.current_thread())

    def linger(*arguments):
        run(*arguments)
        time.sleep(0.02)

    def work(number, wcs):
        return [[] for _ in range(5000 // (number % 3))]

    def steps(number):
        cycle = [Wcs()]
        cycle.append(cycle)
        del cycle
        with contextlib.suppress(ZeroDivisionError):
            yield functools.partial(work, number, Wcs())

    monkeypatch.setattr(concurrent.futures.thread._WorkItem, "run", linger)
    with collector.paused():
        Workers(cores).interleave(map(steps, range(9)))
        time.sleep(0.05)
    gc.collect()
    assert gc.isenabled() and freed_in == [threading.current_thread()] * 18
