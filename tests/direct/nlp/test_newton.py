"""Our own Newton method finds IPOPT's optimum, says that it was used, and gives way to IPOPT."""

import logging

import pytest
from harness import age_groups, papers
from support import run

import ocp
from ocp.direct import back_ends
from ocp.direct.nlp import descent, newton, program

OWN = "Newton, to IPOPT's test"
HELD = {f"v{i}": {"every": 50} for i in (1, 2)}
PROBLEMS = {
    "plain": lambda: age_groups(2),
    "a shared limit": lambda: age_groups(2, doses=0.004),
    "held, and linear": lambda: age_groups(2, doses=0.004, linear=True).with_values(HELD),
    "a cap": lambda: age_groups(2).subject_to(beds="I1 + I2 <= 1.3e5"),
    "a budget": lambda: age_groups(2).subject_to(budget="integral(v1 + v2) <= 0.3"),
}


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.INFO, "ocp")
    return caplog


def rounds(log):
    return [line for line in log.messages if " intervals " in line]


def education():
    return ocp.load("education"), papers(tiny=True)["education"]


@pytest.mark.parametrize("name", PROBLEMS)
def test_large_stages_reach_the_optimum_that_ipopt_finds_alone(name, monkeypatch, log):
    alone = ocp.solve(PROBLEMS[name](), ipopt={})
    assert not any(OWN in line for line in rounds(log))
    log.clear()
    for module in (back_ends, newton):
        monkeypatch.setattr(module, "LARGE_STAGE", 1)
    ours = ocp.solve(PROBLEMS[name]())
    assert all(OWN in line for line in rounds(log))
    assert "IPOPT confirms the optimum" in log.text
    assert ours.objective == pytest.approx(alone.objective, rel=1e-6)
    assert ours.at(ours.t)["v2"] == pytest.approx(alone.at(ours.t)["v2"], abs=2e-5)


def test_a_re_solve_leaves_ipopt_out_and_yet_passes_its_test(monkeypatch, log):
    problem, objective = education()
    earlier = ocp.solve(
        problem.with_values({n: 1.05 * v for n, v in problem.numbers.parameters.items()})
    )
    points, solve = [], program.Program.solve
    monkeypatch.setattr(program.Program, "solve", lambda *a: points.append(solve(*a)) or points[-1])
    log.clear()
    assert ocp.solve(problem, guess=earlier).objective == pytest.approx(objective, rel=1e-6)
    assert [OWN in line for line in rounds(log)] == [True] * len(points)
    assert "confirms" not in log.text
    assert points[-1].check()


def test_verbose_says_who_solved_each_round():
    shown = run("solve", "education", "--verbose").err
    assert OWN in shown
    assert "IPOPT confirms the optimum" in shown


def test_ipopt_takes_over_where_newton_fails(monkeypatch, log):
    problem, objective = education()
    for name in ("_HALVINGS", "_COLD_HALVINGS"):
        monkeypatch.setattr(newton, name, 0)
    monkeypatch.setattr(descent, "_LEAST_RADIUS", 1.0)
    assert ocp.solve(problem).objective == pytest.approx(objective, rel=1e-6)
    assert "Newton's method failed" in log.text
    assert all(line.endswith("IPOPT") for line in rounds(log))


def test_ipopt_does_not_confirm_a_point_at_which_newton_stopped_too_soon(monkeypatch, log):
    def hasty(layout, instance, settings):
        return newton.by_newton(layout, instance, settings._replace(tol=1e-4), barrier=False)

    problem, objective = education()
    first, *others = back_ends.BACK_ENDS
    monkeypatch.setattr(back_ends, "BACK_ENDS", (first._replace(solve=hasty), *others))
    assert ocp.solve(problem).objective == pytest.approx(objective, rel=1e-6)
    assert "IPOPT does not agree" in log.text
    assert rounds(log)[-1].endswith("IPOPT")
