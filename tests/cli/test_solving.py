"""`simulate`, `solve` and `verify` on the command line."""

import os
import signal
import subprocess
import sys

import pytest
from support import CASES, run

import ocp


def test_solve_prints_the_promised_keys():
    found = run("solve", "south_africa", "--at", "0,20", "--json").json
    keys = (
        "status method objective error end t states controls costates parameters constraints arcs"
    )
    assert set(keys.split()) <= set(found)
    assert found["objective"] == pytest.approx(1074.513013, rel=1e-6)
    assert found["t"] == [0, 20]
    assert found["states"]["S"][0] == 21.16
    assert found["arcs"]["u1"][0]["kind"] == "upper"


def test_verify_prints_the_promised_keys():
    found = run("verify", "south_africa", "--scenario", "early", "--json").json
    assert (found["verdict"], found["indirect"]["start"]) == ("agree", "cold")
    assert found["indirect"]["objective"] == pytest.approx(1231.115952, rel=1e-6)
    assert set(found["gaps"]) == {"objective", "states", "controls", "costates"}
    assert 0 < found["residuals"]["adjoint"] < 1e-3


def test_options_change_the_problem():
    options = ["--set", "u3=0", "--set", "u1=[0, 0.1]", "--set", "end=2*5", "--every", "1"]
    options += ["--constraint", "budget: integral(u2*P) <= 1"]
    found = run("solve", "south_africa", *options, "--json").json
    assert (found["end"], max(found["controls"]["u3"]), max(found["controls"]["u1"])) == (
        10,
        0,
        0.1,
    )
    assert len(set(found["controls"]["u2"])) <= 10
    assert found["constraints"]["budget"]["active"]


def test_simulate_holds_a_control():
    found = run("simulate", "south_africa", "--set", "u1=0.1", "--at", "0,20", "--json").json
    assert found["states"]["R"][0] == 0 < found["states"]["R"][1]
    assert "prevalence" in found["definitions"]


def test_what_out_writes_can_be_verified_and_used_as_a_guess(tmp_path):
    assert run("verify", "education", "--out", tmp_path).code == 0
    assert {"solution.csv", "verification.png"} <= {path.name for path in tmp_path.iterdir()}
    saved = tmp_path / "solution.json"
    assert run("verify", saved, "--json").json["objective"] == ocp.load_solution(saved).objective
    assert run("solve", "education", "--guess", saved).code == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--method", "colocation"], "Did you mean 'collocation'?"),
        (["--tol", "0"], "out of range"),
        (["--at", "25"], "outside the horizon"),
        (["--set", "beta"], "NAME=VALUE"),
        (["--set", "betta1=1"], "Did you mean 'beta1'?"),
        (["--every", "-1"], "every"),
        (["--starts", "0"], "whole number"),
        (["--constraint", "cap: H"], "<="),
    ],
)
def test_bad_options_exit_2_with_a_remedy(options, words):
    result = run("solve", "south_africa", *options, "--json")
    assert (result.code, result.json["status"]) == (2, "bad input")
    assert words in result.err


def test_a_span_is_not_subtracted_in_an_option():
    result = run("scan", "south_africa", "--vary", "beta1=0.1-0.3")
    assert result.code == 2
    assert "0.1:0.3:N" in result.err


def test_verify_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "ocp", "verify", "south_africa"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    loaded = {line.split("|")[-1].strip() for line in lines}
    assert loaded & {"casadi", "scipy", "pandas", "sympy", "matplotlib", "rich"} == {"casadi"}


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_progress_shows_on_a_terminal_and_ctrl_c_ends_the_solve():
    ours, theirs = os.openpty()
    command = [sys.executable, "-m", "ocp", "solve", CASES / "goddard.toml", "--starts", "1000"]
    with subprocess.Popen(
        command,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(theirs)
        shown = b""
        while b"several starts" not in shown:
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        while b"Interrupted." not in shown:
            shown += os.read(ours, 4096)
        assert process.wait(60) == 130
    os.close(ours)
    assert b"Traceback" not in shown
