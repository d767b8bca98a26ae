"""The laws of singular and boundary arcs, against the textbook's and along solutions."""

import numpy as np
import pytest
import sympy
from support import case, sir, solved

import ocp


def along(solution, equation, t):
    """The right side of an equation at a time."""
    samples = solution.at(t)
    values = {**solution.parameters, **samples.states, **samples.controls, "t": t}
    values |= {f"lambda_{name}": value for name, value in samples.costates.items()}
    return float(equation.right.subs({s: values[s.name] for s in equation.right.free_symbols}))


@pytest.mark.parametrize(("name", "control"), [("catalyst_mixing", "u"), ("goddard", "thrust")])
def test_the_singular_law_gives_the_optimal_control(name, control):
    solution, (rate, law, kelley) = solved(case(name)), ocp.derive(case(name)).singular[control]
    (arc,) = (arc for arc in solution.arcs[control] if arc.kind == "singular")
    t = (arc.start + arc.end) / 2
    assert along(solution, law, t) == pytest.approx(solution.at(t)[control], rel=1e-2)
    assert abs(along(solution, rate, t)) < 1e-2 * abs(along(solution, rate, solution.end))
    assert along(solution, kelley, t) > 0


def test_a_cap_on_prevalence_holds_the_reproduction_number_at_one():
    derivation = ocp.derive(sir().subject_to(beds="I <= 0.03"))
    law, jump = map(str, derivation.boundary["mu_beds"])
    assert law == "u = 1 - gamma/(beta*S)"
    assert jump == "before(lambda_I) = -eta_beds + after(lambda_I)"
    assert derivation.to_dict()["boundary"] == {"mu_beds": [law, jump]}
    assert r"\eta_{\mathrm{beds}}" in derivation.latex


def test_a_limit_of_second_order_has_a_tangency_and_a_jump_of_the_stated_sign():
    tangency, law, jump = ocp.derive(case("bryson_denham")).boundary["mu_wall"]
    assert (str(tangency), law.right) == ("0 = -v", sympy.S.Zero)
    assert "at most 0" in jump.note
    before, after = solved(case("bryson_denham")).at([0.1, 0.5]).costates["x"]
    assert np.sign(after - before) == -1


def test_no_law_is_given_for_an_arc_of_higher_order():
    fuller = ocp.Problem(
        time={"end": 1},
        states={"x": 1, "v": 0},
        controls={"u": [-1, 1]},
        dynamics={"x": "v", "v": "u"},
        objective={"minimize": "integral(x^2)"},
    )
    assert not ocp.derive(fuller).singular
