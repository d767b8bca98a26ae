"""Constraints of every kind: they hold, and their multipliers are the slopes of the optimum."""

import numpy as np
import pytest
from support import case, sir, solved

import ocp

METHODS = pytest.mark.parametrize("method", ["collocation", "shooting"])
LIMITS = {
    "state": ("I <= {}", 0.03),
    "state, turned round": ("{} >= I", 0.03),
    "control": ("u^2 <= {}", 0.002),
    "mixed": ("u*I <= {}", 0.01),
    "budget": ("integral(u) <= {}", 1.0),
    "least effort": ("integral(u) >= {}", 40.0),
    "final": ("final(S) >= {}", 0.6),
    "final equality": ("final(S) == {}", 0.3),
    "peak": ("peak(I) <= {}", 0.03),
}


@METHODS
@pytest.mark.parametrize("kind", LIMITS)
def test_a_multiplier_is_the_slope_of_the_optimum(kind, method):
    formula, limit = LIMITS[kind]
    problem = sir(
        parameters={"beta": 0.5, "gamma": 0.25, "w": 0.5, "limit": limit},
        constraints={"c": formula.format("limit")},
    )
    solution = ocp.solve(problem, method, 1e-7)
    low, high = (
        ocp.solve(problem.with_values(limit=limit * share), tol=1e-8, guess=solution).objective
        for share in (0.998, 1.002)
    )
    assert solution.constraints["c"].active
    slope = (high - low) / (0.004 * limit)
    assert solution.constraints["c"].multiplier == pytest.approx(slope, rel=1e-3)
    result = ocp.verify(solution)
    assert result.passed, result.reason


def test_the_multiplier_of_a_maximised_objective_has_its_sign():
    # The most of ∫u with ∫u² <= b is √b, whose slope at 4 is 1/4.
    problem = ocp.Problem(
        time={"end": 1},
        states={"x": 0},
        controls={"u": [0, 5]},
        dynamics={"x": "u"},
        objective={"maximize": "final(x)"},
        constraints={"energy": "integral(u^2) <= 4"},
    )
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(2, rel=1e-6)
    assert solution.constraints["energy"].multiplier == pytest.approx(0.25, rel=1e-4)


def test_a_supply_of_nothing_has_the_multiplier_of_a_little_more():
    problem = sir(
        "integral(I + w*u^2)", parameters={"beta": 0.5, "gamma": 0.25, "w": 1, "extra": 0}
    )
    problem = problem.subject_to(supply="u*S <= extra + if(t < 20, 0, 1)")
    none, some = (ocp.solve(problem.with_values(extra=extra), tol=1e-8) for extra in (0, 1e-5))
    slope = (some.objective - none.objective) / 1e-5
    assert none.constraints["supply"].multiplier == pytest.approx(slope, rel=2e-3)


def test_a_slack_constraint_changes_nothing():
    solution = ocp.solve(sir().subject_to(beds="I <= 0.9", budget="integral(u) <= 99"))
    assert solution.objective == pytest.approx(solved(sir()).objective, rel=1e-6)
    assert [(c.active, c.multiplier) for c in solution.constraints.values()] == [(False, 0)] * 2
    assert ocp.verify(solution).verdict == "agree"


@METHODS
def test_a_state_constraint_holds_between_the_nodes(method):
    solution = ocp.solve(sir(w=0.5).subject_to(beds="I <= 0.03"), method)
    assert solution.at(np.linspace(0, 100, 20001))["I"].max() <= 0.03 * (1 + 2e-6)


def test_the_contact_times_are_those_of_the_closed_form():
    # Bryson and Denham: on the limit l from 3l to 1 - 3l.
    constraint = solved(case("bryson_denham")).constraints["wall"]
    assert (constraint.times[0][0], constraint.times[-1][1]) == pytest.approx((1 / 3, 2 / 3), 0.03)


@METHODS
def test_an_equality_at_all_times_ties_two_controls(method):
    # With u + v = 1, the least of u² + 3v² is 3/4.
    problem = ocp.Problem(
        time={"end": 2},
        states={"x": 0},
        controls={"u": [0, 1], "v": [0, 1]},
        dynamics={"x": "u - v"},
        objective={"minimize": "integral(u^2 + 3*v^2)"},
        constraints={"share": "u + v == 1"},
    )
    solution = ocp.solve(problem, method)
    assert solution.objective == pytest.approx(1.5, rel=1e-6)
    assert solution.constraints["share"].multiplier == pytest.approx(3, rel=1e-4)


def test_a_minimised_peak_is_the_peak_of_the_path():
    solution = ocp.solve(sir("peak(I) + integral(0.01*u^2)"))
    peak = solution.at(np.linspace(0, 100, 20001))["I"].max()
    assert solution.objective == pytest.approx(peak + solution.evaluate("integral(0.01*u^2)"), 1e-5)
    assert ocp.verify(solution).passed
