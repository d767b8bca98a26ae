"""The rows are the same in this process, on local workers and on Dask, even if a worker dies."""

import json
import multiprocessing
import os
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from functools import cache

import numpy as np
import psutil
import pytest
from support import case

import ocp
from ocp import progress

TOL = 1e-6
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def sample(**where):
    return ocp.uncertainty(case("seir_lenhart"), ["c", "g"], spread=0.2, samples=24, **where)


def scan(**where):
    return ocp.scan(case("seir_lenhart"), c=np.linspace(5e-4, 2e-3, 9), **where)


@cache
def serial(study):
    return study(workers=1)


def assert_same_as_serial(study, result):
    expected = serial(study)
    assert result.failed == 0
    assert result["c"].tolist() == expected["c"].tolist()
    assert result["objective"] == pytest.approx(expected["objective"], rel=TOL)
    if study is sample:
        scale = TOL * expected["objective"].max()
        assert result["regret"] == pytest.approx(expected["regret"], abs=scale)
        assert result.bands["I"].high == pytest.approx(expected.bands["I"].high, rel=1e-5)


def killing(victim):
    """Kills a process once six rows are done."""
    killed = []

    def listen(step, done, total):
        if done == 6 and not killed:
            killed.append(victim())
            killed[0].kill()

    return progress.listening(listen), killed


@pytest.mark.parametrize("study", [sample, scan])
def test_local_workers_give_the_serial_rows(study):
    assert_same_as_serial(study, study(workers=2))


def test_a_killed_local_worker_costs_no_row():
    others = set(multiprocessing.active_children())

    def victim():
        ours = set(multiprocessing.active_children()) - others
        return psutil.Process(ours.pop().pid)

    psutil = pytest.importorskip("psutil")
    listening, killed = killing(victim)
    with listening:
        result = sample(workers=2)
    assert not killed[0].is_running()
    assert_same_as_serial(sample, result)


@pytest.fixture
def cluster(tmp_path):
    """The address of a scheduler, and the processes of its two workers."""
    distributed = pytest.importorskip("distributed")
    with ExitStack() as stack:

        def start(*arguments):
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK],
                env=os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)},
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        file = tmp_path / "scheduler.json"
        scheduler = start("scheduler", "--port", 0, "--scheduler-file", file)
        while not (file.exists() and file.read_text().rstrip().endswith("}")):
            assert scheduler.poll() is None
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        workers = [start("worker", address, "--nthreads", 1, "--no-nanny") for _ in range(2)]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield address, client, workers


@pytest.mark.slow
def test_dask_gives_the_serial_rows_also_when_a_worker_is_killed(cluster):
    address, client, workers = cluster
    assert_same_as_serial(sample, sample(scheduler=address))
    done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert (sum(done.values()), len(done)) == (24, 2)
    assert_same_as_serial(scan, scan(executor=client))
    listening, killed = killing(lambda: workers[0])
    with listening:
        result = sample(scheduler=address)
    assert killed[0].wait(10) != 0
    assert len(client.nthreads()) == 1
    assert_same_as_serial(sample, result)


def test_a_worker_ends_when_its_parent_is_killed():
    script = (
        "import os, time; from ocp.parallel.pools import local_pool; pool = local_pool(1); "
        "print(pool.executor.submit(os.getpid).result(), flush=True); time.sleep(60)"
    )
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script], **streams) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    with suppress(psutil.NoSuchProcess):
        for _ in range(600):
            if worker.status() == psutil.STATUS_ZOMBIE:  # ended, and not yet collected
                return
            time.sleep(0.05)
        worker.kill()
        pytest.fail("The worker has outlived its parent.")
