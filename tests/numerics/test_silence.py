"""The library inside another program: its threads, its signal handlers and its log."""

import gc
import inspect
import logging
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from itertools import count

import casadi as ca
import numpy as np
import pytest
from support import sir

import ocp
from ocp.direct.nlp import ipopt
from ocp.numerics import silence
from ocp.numerics.batch import call
from ocp.numerics.silence import silenced
from ocp.parallel.running import attempt
from ocp.solving import turn

needs_timers = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="POSIX timers")


def in_a_thread(work):
    thread = threading.Thread(target=work)
    thread.start()
    thread.join()


@contextmanager
def timing_out(seconds):
    """Expect the very exception that a handler raises after so much CPU time."""
    mine = TimeoutError("too slow")

    def handler(*_):
        raise mine

    before = signal.signal(signal.SIGVTALRM, handler)
    gc.disable()  # Python drops what is raised in a finaliser, or in Hypothesis's callback
    try:
        with pytest.raises(TimeoutError) as caught:
            signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
            yield
        assert caught.value is mine
        assert signal.getsignal(signal.SIGVTALRM) is handler
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
        gc.enable()


@pytest.fixture
def ctrl_c():
    """The usual handler, which a job in the background lacks. No finaliser runs meanwhile."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.disable()
    yield
    gc.enable()
    signal.signal(signal.SIGINT, before)


def interrupted(work, moment, inside=None):
    """What `work` raises on a Ctrl-C at one of the moments when Python would run the handler.

    With `inside`, only the moments in functions of that name count.
    """
    moments = count()

    def watch(frame, event, _):
        # A generator that is being closed drops what is raised in it.
        begins = event == "call" and not frame.f_code.co_flags & inspect.CO_GENERATOR
        counts = (begins or event == "c_return") and inside in (None, frame.f_code.co_name)
        if counts and next(moments) == moment:
            signal.getsignal(signal.SIGINT)(signal.SIGINT, frame)

    before = sys.getprofile()
    try:
        sys.setprofile(watch)
        work()
    except KeyboardInterrupt as error:
        return error  # its traceback keeps alive whatever was left open, as a notebook's would
    finally:
        sys.setprofile(before)
    assert next(moments) <= moment, "the interrupt was lost"
    return None


def is_free(lock):
    taken = []
    in_a_thread(lambda: taken.append(lock.acquire(blocking=False) and not lock.release()))
    return taken[0]


def test_threads_that_share_a_problem_get_the_answers_of_one_thread(capfd):
    def answers(problem, w):
        variant = problem.with_values(w=w)
        solution = ocp.solve(variant)
        return solution.objective, ocp.simulate(variant).objective, ocp.verify(solution).verdict

    weights, shared, streams = [0.05, 0.05, 0.1, 0.2], sir(), (sys.stdout, sys.stderr)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(answers, [shared] * 4, weights))
    assert together == [answers(shared, w) for w in weights]
    assert (sys.stdout, sys.stderr) == streams
    assert capfd.readouterr() == ("", "")


def test_only_the_silenced_thread_is_silent(capsys):
    @silenced
    def work():
        print("ours")
        in_a_thread(lambda: print("theirs"))

    work()
    assert capsys.readouterr().out == "theirs\n"


def test_a_redirection_that_outlasts_the_block_is_left_in_place(capsys):
    redirection = redirect_stdout(theirs := StringIO())
    silenced(in_a_thread)(redirection.__enter__)
    print("redirected")
    redirection.__exit__(None, None, None)
    print("restored")
    assert (theirs.getvalue(), capsys.readouterr().out) == ("redirected\n", "restored\n")


@pytest.mark.parametrize(
    "work",
    [silenced(print), lambda: attempt(silenced(print))],
    ids=["a call of a solver", "a sample of an ensemble"],
)
def test_ctrl_c_at_any_moment_leaves_the_process_as_it_was(work, ctrl_c):
    def state():
        locks = is_free(silence._turn), is_free(turn)
        return sys.stdout, sys.stderr, signal.getsignal(signal.SIGINT), np.geterr(), locks

    work()
    before, moment = state(), 0
    while error := interrupted(work, moment):
        assert state() == before, f"after {error!r} at moment {moment}"
        moment += 1
    assert moment > 100


@pytest.mark.parametrize("verb", ["simulate", "solve", "transcribe", "r0", "equilibria"])
def test_ctrl_c_is_not_lost_while_casadi_converts_an_argument(verb, ctrl_c):
    assert interrupted(lambda: getattr(ocp, verb)(ocp.load("education")), 0, "DM_from_array")


@needs_timers
def test_a_timeout_inside_cvodes_comes_out_as_itself():
    y = ca.SX.sym("y", 2)
    swing = {"x": y, "ode": ca.vertcat(y[1], -y[0])}
    flow = ca.integrator("swing", "cvodes", swing, 0, 1e6, {"max_num_steps": 10**9})
    flow = flow.factory("flow", ["x0"], ["xf"])
    with timing_out(0.02):
        silenced(call)(flow, [1.0, 0.0])


@needs_timers
@pytest.mark.parametrize("seconds", np.geomspace(0.002, 0.05, 6))
def test_a_timeout_ends_a_solve_or_a_scan_wherever_it_falls(seconds):
    problem, streams = sir(), (sys.stdout, sys.stderr)
    objective = ocp.solve(problem).objective
    with timing_out(seconds):
        for _ in range(100):
            ocp.solve(problem)
    with timing_out(seconds):
        ocp.scan(problem, w=np.linspace(0.05, 0.1, 100), workers=1)
    assert (sys.stdout, sys.stderr) == streams
    assert ocp.solve(problem).objective == objective


def test_ipopts_table_goes_to_the_log_only_while_that_asks_for_it(caplog, capfd):
    problem = sir()
    with caplog.at_level(logging.DEBUG, "ocp"):
        objective = ocp.solve(problem).objective
    assert any(line.startswith("iter    objective") for line in caplog.messages)
    caplog.clear()
    assert ocp.solve(problem).objective == objective
    assert not caplog.messages
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("system", "machine", "version", "metis"),
    [
        ("Darwin", "arm64", "3.7.2", False),
        ("Darwin", "arm64", "3.8.0", True),
        ("Darwin", "x86_64", "3.7.2", True),
        ("Linux", "aarch64", "3.7.2", True),
    ],
)
def test_metis_is_avoided_where_it_crashes(monkeypatch, system, machine, version, metis):
    monkeypatch.setattr("platform.system", lambda: system)
    monkeypatch.setattr("platform.machine", lambda: machine)
    monkeypatch.setattr(ca, "__version__", version)
    assert ipopt._ordering(width=1000) == (5 if metis else 0)
