"""Held controls, switches at known times, and what the optimiser may choose beside controls."""

import numpy as np
import pytest
from support import sir, solved

import ocp

METHODS = pytest.mark.parametrize("method", ["collocation", "shooting"])


def steering(objective, end=1, x=0, u=(-10, 10), rate="u", **tables):
    return ocp.Problem(
        time={"end": end},
        states={"x": x},
        controls={"u": list(u) if isinstance(u, tuple) else u},
        dynamics={"x": rate},
        objective={"minimize": objective},
        **tables,
    )


@METHODS
def test_held_controls_fall_to_the_continuous_optimum_at_second_order(method):
    free, excess = solved(sir(w=0.5), tol=1e-8).objective, []
    for period in (10, 5, 2.5):
        solution = ocp.solve(sir(u={"range": [0, 0.5], "every": period}, w=0.5), method, 1e-7)
        within = solution.at(np.linspace(period, 2 * period, 9)[:-1])["u"]
        assert np.ptp(within) == 0
        assert ocp.verify(solution).verdict == "conditions hold"
        excess.append(solution.objective - free)
    assert excess[-1] > 0
    assert np.log2(np.divide(excess[:-1], excess[1:])) == pytest.approx(2, abs=0.3)


def test_the_last_period_may_be_short():
    # Each level is the mean of t over its period; the periods are 0.4, 0.4 and 0.2 long.
    solution = ocp.solve(steering("integral((u - t)^2)", u={"range": [0, 1], "every": 0.4}))
    assert solution.at([0.1, 0.5, 1])["u"] == pytest.approx([0.2, 0.6, 0.9], abs=1e-6)
    assert solution.objective == pytest.approx((2 * 0.4**3 + 0.2**3) / 12, rel=1e-6)


@pytest.mark.parametrize("method", ["collocation", "shooting", "sweep", "bvp"])
def test_a_formula_may_switch_at_a_known_time(method):
    # u = 1/(2w), so the objective is -∫1/(4w).
    problem = steering("integral(if(t < 0.3, 1, 4)*u^2) - final(x)")
    solution = ocp.solve(problem, method)
    assert solution.objective == pytest.approx(-(0.3 / 4 + 0.7 / 16), rel=1e-8)
    assert solution.at([0.2999, 0.3001])["u"] == pytest.approx([0.5, 0.125], abs=1e-5)


@pytest.mark.parametrize("method", ["collocation", "shooting", "bvp"])
def test_a_free_final_time(method):
    # 1/T + 4T is least at T = 1/2.
    problem = steering("integral(u^2 + 4)", end=[0.1, 3], constraints={"goal": "final(x) == 1"})
    solution = ocp.solve(problem, method)
    assert (solution.end, solution.objective) == pytest.approx((0.5, 4), rel=1e-5)
    assert ocp.verify(solution).verdict == "agree"


@pytest.mark.parametrize("method", ["collocation", "shooting", "bvp"])
def test_a_free_initial_value_and_a_free_parameter(method):
    # Three equal costs share the distance of 3.
    problem = steering(
        "integral(u^2) + initial(x)^2 + a^2",
        x=[-5, 5],
        rate="u + a",
        parameters={"a": [-5, 5]},
        constraints={"goal": "final(x) == 3"},
    )
    solution = ocp.solve(problem, method)
    found = (solution.objective, solution.at(0)["x"], solution.parameters["a"])
    assert found == pytest.approx((3, 1, 1), rel=1e-5)


def test_a_free_final_time_among_held_periods():
    problem = steering(
        "final(t)",
        end=[0.1, 20],
        u={"range": [0, 1], "every": 0.5},
        constraints={"goal": "final(x) >= 3.2"},
    )
    solution = ocp.solve(problem)
    assert solution.end == pytest.approx(3.2, rel=1e-6)
    assert ocp.verify(solution).passed
