"""A saddle or a maximum meets the conditions of first order, and is rejected by the second."""

import numpy as np
import pytest
from support import case, solved

import ocp
from ocp.numerics.curve import Curve
from ocp.rewriting.trajectory import Multipliers, Trajectory


def at_rest(end, cost, u=(-1, 1), **constraints):
    """The extremal x = u = costate = 0 of dx/dt = u."""
    problem = ocp.Problem(
        time={"end": end},
        states={"x": 0},
        controls={"u": list(u)},
        dynamics={"x": "u"},
        objective={"minimize": f"1 + {cost}"},
        constraints=constraints,
    )
    breaks = np.linspace(0, end, 5)
    zero = Curve(breaks, np.zeros((4, 3, 1)))
    multipliers = Multipliers.without_paths(np.empty(0), np.zeros(len(constraints)), breaks, 0)
    trajectory = Trajectory(zero, zero, problem.numbers.inputs, zero, multipliers)
    check = ocp.verify(ocp.Solution(problem, trajectory, "collocation", 1e-6), second_opinion=False)
    return check, {n for n, value in check.residuals.items() if value > check.residual_limits[n]}


# Jacobi's condition: the conjugate point is at pi/2 with a free end, and at pi with a fixed one.
@pytest.mark.parametrize(
    ("end", "constraints", "is_minimum"),
    [
        (1.5, {}, True),
        (1.65, {}, False),
        (3.0, {"back": "final(x) == 0"}, True),
        (3.3, {"back": "final(x) == 0"}, False),
    ],
)
def test_an_extremal_is_a_saddle_past_its_conjugate_point(end, constraints, is_minimum):
    check, failed = at_rest(end, "integral(u^2 - x^2)", **constraints)
    assert failed == (set() if is_minimum else {"curvature"})
    assert check.passed == is_minimum


def test_the_curvature_is_the_least_eigenvalue():
    # Along u = cos(pi t/2T), at the size at which u^2 alone would cost the whole objective.
    end = 2.0
    expected = 2 * ((2 * end / np.pi) ** 2 - 1)
    found = at_rest(end, "integral(u^2 - x^2)")[0].residuals["curvature"]
    assert found == pytest.approx(expected, rel=2e-2)


def test_a_bound_that_does_not_press_hides_no_saddle():
    assert at_rest(2, "integral(u^2) - final(x)^2", u=(0, 1))[1] == {"curvature"}


def test_a_singular_arc_that_is_a_maximum_fails_legendre_clebsch():
    assert at_rest(1, "integral(-x^2)")[1] == {"curvature", "legendre_clebsch"}
    check, failed = at_rest(1, "integral(x^2)")
    assert (failed, check.residuals["legendre_clebsch"]) == (set(), 0)


@pytest.mark.parametrize("name", ["catalyst_mixing", "goddard"])
def test_published_singular_arcs_pass(name):
    check = ocp.verify(solved(case(name)), second_opinion=False)
    assert check.passed
    assert {"curvature", "legendre_clebsch"} <= set(check.residuals)
