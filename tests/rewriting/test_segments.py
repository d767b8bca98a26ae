"""A cost that is piecewise linear in a control has one optimum, however its corners are typed."""

from math import inf, log

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import ocp
from ocp.rewriting.chain import Chain
from ocp.rewriting.segments import Segments
from ocp.rewriting.standard import standard_form
from ocp.solution.admissibility import state_jump

TIERS = "max(u - 1, 0) + 2*max(u - 2, 0)"


def stock(cost=TIERS, u=(0, 3), objective=None, **tables):
    """Each unit of u earns the time left, so u is 3, 2 and 1 until t = 1, 3 and 4."""
    given = {"time": {"end": 4}, "states": {"x": 0}, "dynamics": {"x": "u"}, "controls": {"u": u}}
    objective = objective or {"minimize": f"integral({cost} - x)"}
    return ocp.Problem(**given | tables, objective=objective)


def is_split(problem):
    steps = Chain(standard_form(problem), (), segments=True).steps
    return any(isinstance(step, Segments) for step in steps)


@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        (stock(), -13),
        (stock("max(2*u - 4, 0) + max(1, u) - 1"), -13),
        (stock("(abs(1 - u) + u - 1)/2 + abs(u - 2) + u - 2"), -13),
        (stock(objective={"maximize": "integral(x + min(1 - u, 0) + min(4 - 2*u, 0))"}), 13),
        (stock("max(u - k, 0) + 2*max(u - 2*k, 0)", parameters={"k": 1}), -13),
        (stock("if(u < 1, 0, if(u <= 2, u - 1, 3*u - 5))"), -13),
        (stock("if(u > k, u - k, 0) + if(2 < u, 2*u - 4, 0)", parameters={"k": 1}), -13),
        (stock(guess={"u": "3 - t/2"}), -13),
        (stock(u=(1.5, 3)), -12.75),  # the first corner lies below the range
        (stock(u=(0, 1.5)), -10.25),  # and here the second above it
        (stock(u=(0, 2)), -12.5),
        (stock(f"{TIERS} + 5*max(u - 3, 0)", u=(-inf, inf)), -13),
        (stock(f"{TIERS} + 3*max(x - 50, 0)"), -13),  # a corner that keeps its slack
        (stock(time={"end": [1, 4]}), -13),
        (stock("0", constraints={"spent": f"integral({TIERS}) <= 6"}), -19),
    ],
)
def test_tiers_of_a_price(problem, optimum):
    assert is_split(problem)
    solution = ocp.solve(problem)
    assert (solution.status, solution.objective) == ("optimal", pytest.approx(optimum, rel=1e-6))
    assert ocp.verify(solution).passed


@pytest.mark.parametrize("options", [{}, {"method": "shooting"}, {"starts": 3}])
def test_the_control_and_the_costate_come_back_whole(options, tmp_path):
    ocp.solve(stock(), **options).save(tmp_path / "saved.json")
    saved, t = ocp.load_solution(tmp_path / "saved.json"), np.array([0.5, 0.99, 1.01, 2.9, 3.1])
    for solution in (saved, ocp.solve(stock(), guess=saved)):
        assert solution.at(t).controls["u"] == pytest.approx([3, 3, 2, 2, 1], abs=1e-5)
        assert solution.at(t).costates["x"] == pytest.approx(t - 4, abs=1e-5)
        assert ocp.verify(solution).passed


def test_a_fixed_mesh_takes_a_tariff_typed_with_if():
    problem = stock("if(u < 1, 0, if(u <= 2, u - 1, 3*u - 5))")
    assert ocp.solve(problem, intervals=8).objective == pytest.approx(-13, rel=1e-6)


def test_the_optimum_is_as_sensitive_to_a_corner_as_the_closed_form():
    problem = stock("max(u - k, 0) + 2*max(u - 2, 0)", parameters={"k": 1})
    # Raising k saves 1 for three units of time, and earns the time left in the last one.
    found = ocp.sensitivity(ocp.solve(problem))
    assert found["k"] == pytest.approx(-3.5 / -13, rel=1e-4)


@pytest.mark.parametrize(
    "problem",
    [
        stock(f"{TIERS} + u^2"),
        stock("max(u - x, 0)"),
        stock("max(u - t, 0)"),
        stock("max(max(u - 1, 0), 3*u - 5)"),
        stock(u={"range": [0, 3], "every": 1}),
        stock(constraints={"supply": "u*(1 + x) <= 9"}),
    ],
)
def test_other_corners_keep_their_slacks(problem):
    assert standard_form(problem).equations.kinks
    assert not is_split(problem)


@pytest.mark.parametrize(
    "cost", ["if(u < 1, 0, u - 0.999)", "if(u < 1, 0, (u - 1)^2)", "if(u^2 < 1, 0, u - 1)"]
)
def test_a_jump_or_a_curve_is_not_taken_for_a_broken_line(cost):
    assert not Chain(standard_form(stock(cost)), (), segments=True).steps


def capped(controls, rate, cost, beta, cap, end):
    return ocp.Problem(
        time={"end": end},
        parameters={"beta": beta},
        states={"S": 0.9999, "I": 0.0001},
        controls=controls,
        dynamics={"S": f"-{rate}*S*I", "I": f"{rate}*S*I - 0.2*I"},
        objective={"minimize": f"integral({cost})"},
        constraints={"cap": f"I <= {cap}"},
    )


def cost_above(level, beta, cap, gamma=0.2):
    """The integral of max(level - b, 0), if b = beta until the cap, and then gamma/S along it.

    That policy is optimal (Miclo, Spiro and Weibull 2022). On the cap, S falls at gamma·cap.
    """
    herd = gamma / beta
    entry = brentq(lambda s: s + cap - 1 - herd * log(s / 0.9999), herd, 1)
    return (level * (entry - gamma / level) - gamma * log(entry * level / gamma)) / (gamma * cap)


@pytest.mark.parametrize(
    ("top", "cost", "beta", "cap", "end"),
    [
        (inf, "max(beta - b, 0)", 0.7, 0.075, 365),
        (1, "max(beta - b, 0)", 0.497, 0.092, 150),
        (1, "abs(beta - b)", 0.8, 0.06, 250),
        ("beta", "beta - b", 0.55, 0.08, 200),
    ],
)
def test_a_cap_is_left_exactly_at_herd_immunity(top, cost, beta, cap, end):
    solution = ocp.solve(capped({"b": [0, top]}, "b", cost, beta, cap, end))
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(cost_above(beta, beta, cap), rel=1e-7)


def test_effort_that_is_free_up_to_a_level_slows_the_epidemic_first():
    problem = capped({"u": [0, 0.9]}, "beta*(1 - u)", "max(u - 0.25, 0)", 0.6, 0.055, 250)
    solution = ocp.solve(problem)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(cost_above(0.45, 0.45, 0.055) / 0.6, rel=1e-6)


def test_a_cheap_control_takes_a_cap_over_from_a_dear_one():
    tiered = {"u": [0, 0.9]}, "beta*(1 - u)", "0.3*u + max(u - 0.3, 0)"
    apart = {"v": [0, 0.3], "w": [0, 0.6]}, "beta*(1 - v - w)", "0.3*v + 1.3*w"
    one, other = (ocp.solve(capped(*typed, 0.533, 0.077, 250)) for typed in (tiered, apart))
    assert (one.status, other.status) == ("optimal", "optimal")
    assert one.objective == pytest.approx(other.objective, rel=1e-7)
    at = other.at(np.linspace(30, 50, 400))  # on the cap, where the total is 1 - gamma/(beta S)
    needed = 1 - 0.2 / (0.533 * at.states["S"])
    assert at.controls["w"] == pytest.approx(np.maximum(needed - 0.3, 0), abs=1e-5)


def test_the_quickest_way_to_herd_immunity_ends_on_the_cap():
    beta, cap, herd = 0.6, 0.06, 1 / 3
    problem = capped({"b": [0, "beta"]}, "b", "1", beta, cap, [20, 400])
    solution = ocp.solve(problem.subject_to(immune=f"final(S) <= {herd}"))

    def infected(s):
        return 1 - s + herd * log(s / 0.9999)

    entry = brentq(lambda s: infected(s) - cap, herd, 0.9999)
    rising = quad(lambda s: 1 / (beta * s * infected(s)), entry, 0.9999, epsrel=1e-10, limit=200)[0]
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(rising + (entry - herd) / (0.2 * cap), rel=1e-6)


@pytest.mark.parametrize(("above", "jumps"), [("u - 1", False), ("u - 0.9", True)])
def test_a_bang_across_a_condition_is_a_jump_only_if_the_branches_do_not_meet(above, jumps):
    bang = ocp.simulate(stock(f"if(u > 1, {above}, 0)"), {"u": "if(t < 2, 3, 0)"})
    assert bool(state_jump(bang)) is jumps
