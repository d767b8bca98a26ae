"""The runner gives every item exactly one result, wherever it runs and whatever dies."""

import logging
import os
import socket
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import pytest
from parallel.jobs import (
    count_calls,
    die_on,
    die_once,
    inverse,
    inverse_in_stages,
    objective_at,
    overlaps,
)
from support import case

import ocp
from ocp import progress
from ocp.parallel import pools, running
from ocp.parallel.running import Failure, Runner


def test_a_small_job_stays_in_this_process():
    with Runner(lambda _: os.getpid()) as runner:
        assert runner.all(range(50)) == [os.getpid()] * 50


def test_an_error_is_a_result_and_the_run_goes_on():
    with Runner(inverse, workers=1) as runner:
        first, failed, last = runner.all([2, 0, 4])
    assert (first, last) == (0.5, 0.25)
    assert isinstance(failed, Failure)
    assert "ZeroDivisionError" in failed.reason


def test_items_that_share_their_stages_keep_their_own_results_and_failures(monkeypatch):
    monkeypatch.setattr(running, "_TIME_TOGETHER", 1e6)
    log, items = [], range(-20, 20)
    with Runner(partial(inverse_in_stages, log), workers=1) as runner:
        results = runner.all(items)
    assert isinstance(results.pop(20), Failure)
    assert results == [1 / x for x in items if x]
    assert log.index(("first", 1)) < log.index(("second", 0))


def test_slow_items_are_handed_back_one_by_one(monkeypatch):
    monkeypatch.setattr(running, "_TIME_TOGETHER", 1e-12)
    log = []
    with Runner(partial(inverse_in_stages, log), workers=1) as runner:
        assert [len(log) for _ in runner.each(range(1, 9))] == list(range(2, 18, 2))


def test_progress_counts_work_done_earlier():
    heard = []
    with (
        progress.listening(lambda *report: heard.append(report[1:])),
        Runner(inverse, total=5, done=3) as runner,
    ):
        runner.all([1, 2])
    assert heard == [(3, 5), (4, 5), (5, 5)]


def test_a_worker_keeps_its_job_between_items(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    with Runner(partial(count_calls, []), workers=2) as runner:
        results = runner.all(range(20))
    assert os.getpid() not in {pid for pid, _, _ in results}
    assert {threads for _, _, threads in results} == {"1"}
    for worker in {pid for pid, _, _ in results}:
        calls = sorted(count for pid, count, _ in results if pid == worker)
        assert calls == list(range(1, len(calls) + 1))


def test_only_the_item_that_kills_its_worker_fails():
    with Runner(partial(die_on, 3), workers=2) as runner:
        results = runner.all(range(8))
    assert "died" in results.pop(3).reason
    assert results == [0, 1, 2, 4, 5, 6, 7]


def test_a_broken_executor_is_replaced_by_local_processes(tmp_path):
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as executor,
        Runner(partial(die_once, tmp_path / "died"), executor=executor) as runner,
    ):
        assert runner.all(range(6)) == list(range(6))
    assert (tmp_path / "died").exists()


def test_threads_take_turns_and_leave_stdout_alone():
    job, stdout = partial(objective_at, case("seir_lenhart")), sys.stdout
    ends = [10.0, 12.0, 14.0, 16.0]
    with ThreadPoolExecutor(4) as executor:
        with Runner(partial(overlaps, []), executor=executor) as runner:
            assert runner.all(range(12)) == [1] * 12
        with Runner(job, executor=executor) as runner:
            assert runner.all(ends) == pytest.approx([job(end) for end in ends], rel=1e-6)
    assert sys.stdout is stdout


def test_an_executor_that_was_shut_down_is_an_error_not_a_row():
    executor = ThreadPoolExecutor(1)
    executor.shutdown()
    with pytest.raises(ocp.SolveError, match="cannot go on"), Runner(abs, None, executor) as runner:
        runner.all([1])


def test_an_address_with_no_scheduler_is_bad_input(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(pools, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(ocp.ModelError, match="No Dask scheduler answers"):
            Runner(abs, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")


def test_a_lost_scheduler_is_an_error_and_logs_no_traceback(tmp_path, caplog, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(logging.getLogger("distributed"), "propagate", True)
    command = [sys.executable, "-m", "dask", "scheduler", "--host", "127.0.0.1", "--port", "0"]
    command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    env = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
    with subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True) as scheduler:
        try:
            address = next(line for line in scheduler.stderr if "Scheduler at" in line).split()[-1]
            with (
                pytest.raises(ocp.SolveError, match="cannot go on"),
                progress.listening(lambda step, *_: "Waiting" in step and scheduler.kill()),
                Runner(abs, scheduler=address) as runner,
            ):
                runner.all([1])
        finally:
            scheduler.kill()
    assert not [record for record in caplog.records if record.exc_info]


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import multiprocessing\n"
        "from ocp.parallel.running import Runner\n"
        "multiprocessing.set_start_method('spawn')\n"
        "with Runner(abs, workers=2) as runner:\n"
        "    print(runner.all([-1, -2, -3]))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == ("[1, 2, 3]\n", "")


@pytest.mark.parametrize(
    "where",
    [{"workers": 0}, {"workers": 1.5}, {"executor": 4}, {"workers": 2, "scheduler": "x"}],
)
def test_an_impossible_placement_is_refused(where):
    with pytest.raises(ocp.ModelError):
        Runner(abs, **where)
