"""A brief smooth pulse in time is seen by every method, however long the horizon."""

from dataclasses import replace
from math import pi, sin, sqrt

import pytest

import ocp

WIDTH = 0.2
BACKGROUND = 0.5 - sin(20) / 40
AREA, AREA_OF_SQUARE = WIDTH * sqrt(pi), WIDTH * sqrt(pi / 2)


def gathering(when=437.3, **tables):
    given = {
        "time": {"end": 1000},
        "parameters": {"when": when},
        "states": {"x": 0},
        "controls": {"u": [0, 2]},
        "dynamics": {"x": f"(1 - u)*exp(-((t - when)/{WIDTH})^2) + sin(t/100)^2/1000"},
        "objective": {"minimize": "final(x) + integral(u^2/2)"},
    }
    return ocp.Problem(**given | tables)


@pytest.mark.parametrize("method", ["collocation", "shooting", "sweep", "bvp"])
def test_the_optimum_answers_the_pulse(method):
    # u is the pulse itself.
    solution = ocp.solve(gathering(), method)
    assert solution.objective == pytest.approx(BACKGROUND + AREA - AREA_OF_SQUARE / 2, rel=2e-6)
    assert ocp.verify(solution).verdict == "agree"


def test_a_simulation_meets_it():
    assert ocp.simulate(gathering()).at(1000)["x"] == pytest.approx(BACKGROUND + AREA, rel=1e-6)


def test_a_pulse_cannot_hide_by_moving():
    problem = gathering([100, 900], objective={"minimize": "final(x) + integral(u^2/2) + when/1e3"})
    expected = BACKGROUND + AREA - AREA_OF_SQUARE / 2 + 0.1
    assert ocp.solve(problem).objective == pytest.approx(expected, rel=2e-6)


def test_a_solution_whose_mesh_missed_it_does_not_pass():
    problem = gathering()
    blind = ocp.solve(gathering(when=-50), intervals=20)
    trajectory = replace(blind.trajectory, inputs=problem.numbers.inputs)
    assert not ocp.verify(replace(blind, problem=problem, trajectory=trajectory)).passed
