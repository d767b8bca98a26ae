"""Observed orders of convergence, on even meshes and a problem with a closed form."""

from __future__ import annotations

import numpy as np
from plain import plain
from textbook import textbook_sweep

import ocp

THEORY = {"collocation": 9, "shooting": 5, "sweep": 4, "bvp": 4, "textbook": 2}
_COARSEST = {"collocation": 3, "shooting": 4, "sweep": 40, "bvp": 40, "textbook": 100}
_TOL = 1e-11


def on_even_mesh(problem: ocp.Problem, method: str, intervals: int) -> ocp.Solution:
    """One of our methods with its refinement left out."""
    return ocp.solve(problem, method, _TOL, intervals=intervals)


def observed_order(method: str) -> tuple[float, list[float]]:
    """The order from halving the step, and the objective's errors before and after."""
    problem = ocp.Problem(
        time={"end": 2},
        states={"x": 1},
        controls={"u": [-9, 9]},
        dynamics={"x": "u - x"},
        objective={"minimize": "integral(3*x^2 + u^2)"},
    )
    exact = 3 * np.tanh(4) / (2 + np.tanh(4))  # the solution of the Riccati equation

    def objective(intervals: int) -> float:
        if method == "textbook":
            return textbook_sweep(plain(problem), intervals, 1e-10).objective
        return on_even_mesh(problem, method, intervals).objective

    errors = [abs(objective(k * _COARSEST[method]) / exact - 1) for k in (1, 2)]
    return float(np.log2(errors[0] / errors[1])), errors
