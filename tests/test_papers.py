"""The five papers' problems, against reference values computed elsewhere."""

import numpy as np
import pytest
from methods import moved
from support import REFERENCE, paper, problem_of, row_name, solved

import ocp

rows = pytest.mark.parametrize("row", REFERENCE, ids=row_name)
MODELS = sorted({row["model"] for row in REFERENCE})


def true_error(solution, row):
    return abs(solution.objective / row["objective"] - 1)


@rows
@pytest.mark.parametrize("method", ["collocation", "shooting", "sweep", "bvp"])
def test_each_method_reaches_the_reference(row, method):
    solution = solved(problem_of(row), method)
    assert true_error(solution, row) < 1e-6
    assert true_error(solution, row) < 3 * solution.error + 2e-9
    samples = solution.at(row["t"])
    for table, limit in (("states", 2e-3), ("costates", 2e-3), ("controls", 2e-2)):
        for name, expected in row[table].items():
            size = np.abs(expected).max() or 1e-3
            assert getattr(samples, table)[name] == pytest.approx(expected, abs=limit * size), name


@rows
def test_a_cold_sweep_agrees(row):
    result = ocp.verify(solved(problem_of(row)))
    assert result.verdict == "agree", result.reason
    assert (result.indirect.method, result.indirect.began) == ("sweep", "cold")


@rows
def test_a_tight_tolerance_is_met(row):
    assert true_error(ocp.solve(problem_of(row), tol=1e-9), row) < 1e-8


@rows
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_the_error_is_not_understated_at_loose_tolerances(row, tol):
    solution = ocp.solve(problem_of(row), tol=tol)
    assert solution.error <= tol
    assert true_error(solution, row) < 3 * solution.error + 2e-9


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(3))
def test_the_verdict_holds_with_rates_and_weights_moved(model, seed):
    result = ocp.verify(moved(model, seed))
    assert result.verdict == "agree", result.reason


@pytest.mark.parametrize("people", [1e-6, 1e6])
@pytest.mark.parametrize("days", [1, 365.25])
def test_other_units_change_nothing_but_the_units(people, days):
    problem = paper("south_africa")
    old, values = problem.numbers.parameters, {"end": 20 * days}
    rates = ("d", "beta1", "beta2", "k1", "k2", "delta1", "delta2", "u1max", "u2max", "u3max")
    values |= {name: old[name] / days for name in rates}
    values |= {name: old[name] * days for name in ("w1", "w2", "w3")}
    values |= {name: old[name] / days / people for name in ("w4", "w5", "w6", "w7")}
    values |= {name: x * people for name, x in solved(problem).at(0).states.items()}
    values["Lambda"] = old["Lambda"] * people / days
    base, other = solved(problem), ocp.solve(problem.with_values(values))
    assert other.objective == pytest.approx(base.objective, rel=1e-8)
    t = np.linspace(0, 20, 41)
    ours, theirs = other.at(t * days), base.at(t)
    for table, factor in (("states", people), ("controls", 1 / days), ("costates", 1 / people)):
        for name, expected in getattr(theirs, table).items():
            found = getattr(ours, table)[name] / factor
            assert found == pytest.approx(expected, abs=1e-4 * np.abs(expected).max() + 1e-9)
    assert ocp.verify(other).verdict == "agree"
