"""A second method confirms an optimum, or finds a better one."""

from dataclasses import replace

import pytest
from support import ROOT, run, sir, solved

import ocp
from ocp.verification import second_opinion

TESTS = ROOT / "tests"
CAPPED = sir(w=0.5).subject_to(beds="I <= 0.03")


@pytest.mark.parametrize(
    "name",
    [
        "questions/discounted_20",
        "questions/elimination_10",
        "questions/overflow_16",
        "questions/peak_3",
        "questions/ramp_47",
        "direct/delay_latency",
        "direct/pulse_vaccination",
        "direct/lockdown_start",
        pytest.param("questions/herd_2", marks=pytest.mark.slow),
        pytest.param("questions/supply_9", marks=pytest.mark.slow),
    ],
)
def test_it_agrees_to_a_fifth_of_its_limit(name):
    check = ocp.verify(TESTS / f"{name}.toml")
    assert check.passed
    assert check.second_opinion.gap < 2e-4
    assert check.second_opinion.solution.began == "cold"


def test_a_limit_keeps_its_verdict_and_gains_an_opinion():
    check = ocp.verify(solved(CAPPED))
    data = check.to_dict()
    assert (data["verdict"], data["indirect"], data["better"]) == ("conditions hold", None, None)
    assert {"objective", "gap", "limit", "agrees"} <= data["second_opinion"].keys()
    assert (data["second_opinion"]["limit"], data["second_opinion"]["agrees"]) == (1e-3, True)
    assert "second method" in check.reason
    assert "finds the same optimum" in check.reason
    assert ocp.verify(solved(CAPPED), second_opinion=False).second_opinion is None


# Release 9d3ea65 returned these local optima. The objectives are those of feasible policies.
@pytest.mark.parametrize(
    ("name", "at_most"),
    [
        ("waves_19", 273.7),
        ("free_level", 0.9397),
        ("final_penalty", 6.518),
        ("tracing_capacity", 13.301),
    ],
)
def test_a_worse_optimum_is_caught(name, at_most):
    worse = ocp.load_solution(TESTS / "verification" / "local_optima" / f"{name}.json")
    check = ocp.verify(worse)
    assert (check.verdict, check.second_opinion.agrees) == ("disagree", False)
    assert all(check.residuals[key] <= limit for key, limit in check.residual_limits.items())
    assert ocp.simulate(worse.problem, check.better).objective <= at_most


def test_the_better_policy_is_a_guess_that_leads_to_the_better_optimum(tmp_path):
    saved = TESTS / "verification" / "local_optima" / "free_level.json"
    assert run("verify", saved, "--out", tmp_path).code == 1
    again = run(
        "solve", TESTS / "faults/free_level.toml", "--guess", tmp_path / "better.json", "--json"
    )
    assert again.json["objective"] == pytest.approx(0.93955199, rel=2e-6)


def answering(monkeypatch, other):
    monkeypatch.setattr(second_opinion, "by_newton_sweep", lambda *_, **__: other)
    return ocp.verify(solved(CAPPED))


def of_this_problem(solution):
    trajectory = replace(solution.trajectory, inputs=CAPPED.numbers.inputs)
    return replace(solution, problem=CAPPED, trajectory=trajectory, reported=None)


def test_a_worse_policy_is_no_disagreement(monkeypatch):
    check = answering(monkeypatch, of_this_problem(solved(CAPPED.subject_to(beds="I <= 0.02"))))
    assert (check.verdict, check.second_opinion.agrees) == ("conditions hold", False)
    assert "worse" in check.reason


def test_a_cheaper_policy_that_breaks_the_limit_is_not_better(monkeypatch):
    check = answering(monkeypatch, of_this_problem(solved(CAPPED.subject_to(beds="I <= 0.031"))))
    assert check.second_opinion.objective < 0.999 * check.objective
    assert (check.verdict, check.better) == ("conditions hold", None)


def test_finding_nothing_is_no_disagreement(monkeypatch):
    monkeypatch.setattr(second_opinion, "_WORK", 1.0)
    check = ocp.verify(solved(CAPPED))
    assert (check.verdict, check.second_opinion.objective) == ("conditions hold", None)
    assert "finds no optimum" in check.reason


def test_the_search_ends_where_simple_policies_run_into_a_singularity():
    problem = sir("integral(u) + final(x)", end=2, states={"x": 1}, dynamics={"x": "-1/x - u"})
    with pytest.raises(ocp.SolveError, match="sweep found no optimum"):
        ocp.solve(problem, "sweep")
