import json
from dataclasses import replace

import numpy as np
import pytest
from sir_schedules import TIERS, every_run, sir, tiers
from support import run

import ocp
from ocp.direct.run import Method
from ocp.numerics.curve import Curve
from ocp.rewriting.standard import standard_form
from ocp.scheduling.choices import Choices
from ocp.scheduling.subproblems import with_schedule
from ocp.solving import _solve

U = tiers([0, 0.3, 0.6], 30)
SMALL = sir(U, limits={"beds": "I <= 0.1"}, economics={"burden": "integral(I)"})


@pytest.fixture(scope="module")
def solution():
    return ocp.solve(SMALL)


def test_the_tiers_reach_their_reference_value():
    data = json.loads(run("verify", str(TIERS), "--json").out)
    assert data["objective"] == pytest.approx(17.5331726, rel=2e-6)
    assert data["schedule"] == {"u": [0.3, 0.3, 0.6, 0.3, 0.3, 0.3, 0, 0, 0, 0, 0, 0]}
    assert (data["search"], data["verdict"]) == ("exhaustive", "conditions hold")
    free = ocp.solve(ocp.load(TIERS).with_values(u=[0, 0.6]))
    assert data["relaxed"] == pytest.approx(free.objective, rel=2e-6)


def test_a_saved_solution_keeps_its_search(solution, tmp_path):
    solution.save(tmp_path / "run.json")
    opened = ocp.load_solution(tmp_path / "run.json")
    assert opened.to_dict() == solution.to_dict()
    assert ocp.verify(opened).passed


def under(problem, ranks):
    """The optimum under a given schedule: right in every number, but for the choice."""
    choices = Choices(standard_form(problem), problem.numbers.end)
    return _solve(with_schedule(choices, np.array(ranks)), Method(), 1e-6, None, 1, 0)


def test_verify_finds_a_better_neighbour():
    check = ocp.verify(under(SMALL, [2, 2, 2, 2]))
    assert check.verdict == "disagree"
    assert [n for n, v in check.residuals.items() if v > check.residual_limits[n]] == ["neighbours"]
    assert "in the period from t = " in check.reason


def test_verify_solves_the_neighbours_where_more_is_free():
    check = ocp.verify(under(sir(tiers([0, 0.6], 60), [0, 0.02]), [1, 1]))
    assert "a neighbouring schedule" in check.reason
    assert not check.passed


def test_verify_finds_a_broken_constraint():
    assert "the schedule breaks a constraint" in ocp.verify(under(SMALL, [0, 0, 0, 0])).reason


@pytest.mark.parametrize(("value", "failing"), [(0.6, "simulation"), (0.01, "levels")])
def test_verify_rejects_an_edited_policy(solution, value, failing):
    controls = solution.trajectory.controls
    edited = controls.coefficients.copy()
    edited[controls.breaks[:-1] >= 90, 0, 0] = value
    trajectory = replace(solution.trajectory, controls=Curve(controls.breaks, edited))
    check = ocp.verify(replace(solution, trajectory=trajectory))
    assert check.verdict == "disagree"
    assert check.residuals[failing] > check.residual_limits[failing]


def test_a_schedule_is_simulated_from_a_list():
    runs = every_run(U)
    path = ocp.simulate(SMALL, {"u": runs.u[47]})
    assert path.objective == pytest.approx(runs.cost[47], rel=1e-7)
    assert (path.schedule["u"].tolist(), path.notes) == (runs.u[47].tolist(), ())
    for wrong in ([0, 0.3], [0, 0, 0, "high"], [0, 0, 0, np.nan]):
        with pytest.raises(ocp.ModelError, match="Give 4 of them"):
            ocp.simulate(SMALL, {"u": wrong})


@pytest.mark.parametrize("policy", [0.45, "if(t < 40, 0.3, 0)"])
def test_a_simulation_says_when_it_leaves_the_levels(policy):
    assert "does not keep u at one of the levels" in ocp.simulate(SMALL, {"u": policy}).notes[0]


def test_scans_and_comparisons_keep_to_the_levels(solution):
    runs = every_run(U)
    limited = sir(U, limits={"beds": "I <= cap"}, parameters={"cap": 0.1})
    found = ocp.scan(limited, {"cap": [0.06, 0.2]}, workers=1).to_pandas()["objective"]
    best = [runs.cost[runs.peak <= cap].min() for cap in (0.06, 0.2)]
    assert found.tolist() == pytest.approx(best, rel=1e-6)
    objectives = ocp.compare(SMALL, workers=1).to_pandas()["objective"].tolist()
    assert pytest.approx(solution.objective, rel=1e-6) in objectives


def test_derive_claims_no_law_for_levels():
    derivation = ocp.derive(SMALL)
    assert "u" not in derivation.controls
    assert "one of the levels 0, 0.3, 0.6" in derivation.slopes["u"].note


@pytest.mark.parametrize(
    "analysis",
    [
        lambda: ocp.solve(SMALL, "sweep"),
        lambda: ocp.solve(SMALL, "bvp"),
        lambda: ocp.sensitivity(SMALL, "objective"),
    ],
)
def test_what_needs_a_slope_refuses_by_name(analysis):
    with pytest.raises(ocp.ModelError, match=r"does not apply to a model with levels \(u\)"):
        analysis()
