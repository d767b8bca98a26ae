"""Other people's problems, against closed forms and published optima."""

import numpy as np
import pytest
from support import CASES, EXPECTED, case, cases_of, run, solved

import ocp

METHODS = pytest.mark.parametrize("method", ["collocation", "shooting"])
SINGLE_START = [n for n in cases_of("general") if "local_objective" not in EXPECTED[n]]
SMOOTH = ["brachistochrone", "hanging_chain", "periodic_tracking", "hypersensitive"]


def check_details(solution, expected):
    assert solution.objective == pytest.approx(expected["objective"], rel=expected["rtol"])
    if expected["basis"] == "closed form":
        miss = abs(solution.objective / expected["objective"] - 1)
        assert miss <= 3 * solution.error + 1e-8
    samples = expected.get("costates", {})
    largest = max((abs(v) for pairs in samples.values() for _, v in pairs), default=0)
    for name, pairs in samples.items():
        t, values = np.transpose(pairs)
        size = np.abs(values).max() or largest
        assert solution.at(t).costates[name] == pytest.approx(values, abs=5e-3 * size), name
    if "final_time" in expected:
        assert solution.end == pytest.approx(expected["final_time"], rel=1e-5)
    if "switch_times" in expected:
        (arcs,) = solution.arcs.values()
        assert [arc.start for arc in arcs[1:]] == pytest.approx(expected["switch_times"], abs=1e-4)
    for name, value in expected.get("parameters", {}).items():
        assert solution.parameters[name] == pytest.approx(value, rel=1e-4)
    if "costate_start" in expected:
        costate = next(iter(solution.costates.values()))
        assert costate[0] == pytest.approx(expected["costate_start"], rel=1e-4)
    if "control_start" in expected:
        (u,) = solution.controls.values()
        assert u[[0, -1]] == pytest.approx(
            [expected["control_start"], expected["control_end"]], 1e-4
        )


@METHODS
@pytest.mark.parametrize("name", cases_of("regular"))
def test_a_regular_case_is_solved_and_agrees(name, method):
    solution = solved(case(name), method)
    check_details(solution, EXPECTED[name])
    result = ocp.verify(solution)
    assert result.verdict == "agree", result.reason


@METHODS
@pytest.mark.parametrize("name", SINGLE_START)
def test_a_general_case_is_solved_and_checked(name, method):
    solution = solved(case(name), method)
    check_details(solution, EXPECTED[name])
    result = ocp.verify(solution)
    assert result.passed, result.reason
    if name in SMOOTH:
        assert result.verdict == "agree", result.reason


def test_several_starts_find_the_global_and_the_local_optimum():
    expected = EXPECTED["cstr_luus"]
    solution = ocp.solve(case("cstr_luus"), starts=16)
    check_details(solution, expected)
    assert ocp.verify(solution).passed
    others = [other.objective for other in solution.others]
    assert others == [pytest.approx(expected["local_objective"], rel=1e-3)]


def test_an_infeasible_cap_is_named_and_the_budget_is_not():
    result = run("solve", CASES / "infeasible_cap.toml")
    assert result.code == 1
    assert "hospital_cap" in result.err
    assert "budget" not in result.err


def test_a_stationary_point_that_is_no_minimum_is_refused():
    result = run("solve", CASES / "cubic_control_stall.toml")
    assert result.code == 1
    assert "does not minimise the Hamiltonian" in result.err
