"""Problems of the kinds on which a direct method goes wrong: scale, length, and switching."""

import numpy as np
import pytest
from support import paper, sir, solved

import ocp

SEIR = {
    "S": "-(1 - u)*beta*S*I/N",
    "E": "(1 - u)*beta*S*I/N - E/5",
    "I": "E/5 - gamma*I",
}


def seir(people, cases, end):
    return sir(
        "integral(I + w*N*u^2)",
        end,
        parameters={"beta": 0.6, "gamma": 0.2, "w": 0.2, "N": people},
        states={"S": people - cases, "E": 0, "I": cases},
        dynamics=SEIR,
    )


CHECKED = {
    "ten cases in a billion": seir(1e9, 10, 300),
    "a hundred cases in a nation": seir(6e7, 100, 400),
    "a long tail": sir(end=2000),
    "a linear cost": sir("integral(I + w*u)"),
    "a concave cost": sir("integral(I + w*sqrt(u + 0.01))"),
    "a cost of power 1.5": sir("integral(I + w*u^1.5)"),
    "a squared integral": sir("integral(I)^2 + integral(w*u^2)"),
    "seasons": sir(dynamics={"S": "0.01*(1 - S) - S*I", "I": "(1 - u + sin(t)/2)*S*I - I/2"}),
    "no vaccine at first": sir(
        "integral(I + w*v*S)",
        controls={"v": [0, 0.05]},
        dynamics={"S": "-beta*S*I - v*S", "I": "beta*S*I - gamma*I"},
        constraints={"supply": "v*S <= if(t < 10, 0, 0.01)"},
    ),
    "a rate limit": sir(
        "integral(u^2)",
        states={"S": 0.99, "I": 0.01, "u": 0},
        controls={"r": [-0.05, 0.05]},
        dynamics={"S": "-(1 - u)*beta*S*I", "I": "(1 - u)*beta*S*I - gamma*I", "u": "r"},
        constraints={"beds": "I <= 0.1"},
    ),
    "a cost above a threshold": sir(
        "integral(10*s + w*u^2)",
        controls={"u": [0, 0.5], "s": [0, "inf"]},
        constraints={"over": "s >= I - 0.05"},
    ),
}


@pytest.mark.parametrize("name", CHECKED)
def test_it_is_solved_and_passes_the_check(name):
    result = ocp.verify(CHECKED[name])
    assert result.passed, result.reason


@pytest.mark.parametrize("method", ["collocation", "shooting", "sweep"])
@pytest.mark.parametrize("cost", ["(u + 1)^2 + 1", "2 + u^2", "2 + u + y"])
def test_states_may_stay_at_zero(cost, method):
    if method == "sweep" and "^" not in cost:
        cost += " + u^2"
    problem = ocp.Problem(
        time={"end": 2},
        states={"x": 0, "y": 0},
        controls={"u": [0, 1]},
        dynamics={"x": "u", "y": "x - y"},
        objective={"minimize": f"integral({cost})"},
    )
    solution = ocp.solve(problem, method)
    assert solution.objective == pytest.approx(4, rel=1e-6)
    assert ocp.verify(solution).passed


def test_a_singular_arc_is_the_turnpike():
    # I² + u with I' = 1 - u·I, and so u = 1/I at rest, is least at I³ = 1/2.
    problem = ocp.Problem(
        time={"end": 10},
        states={"I": 2},
        controls={"u": [0, 3]},
        dynamics={"I": "1 - u*I"},
        objective={"minimize": "integral(I^2 + u)"},
    )
    solution = ocp.solve(problem)
    assert [arc.kind for arc in solution.arcs["u"]] == ["upper", "singular", "lower"]
    middle = solution.at(np.linspace(2, 8, 200))
    assert middle["u"] == pytest.approx(2 ** (1 / 3), rel=1e-3)
    assert ocp.verify(solution).verdict == "conditions hold"


def test_a_heading_is_not_left_in_a_local_minimum_of_the_hamiltonian():
    # Zermelo's boat crosses a current of half its speed.
    problem = ocp.Problem(
        time={"end": [0.1, 10]},
        states={"x": 0, "y": 0},
        controls={"u": [-np.pi, np.pi]},
        dynamics={"x": "cos(u) + 0.5", "y": "sin(u)"},
        objective={"minimize": "final(t)"},
        constraints={"x": "final(x) == 0", "y": "final(y) == 1"},
    )
    assert ocp.solve(problem).objective == pytest.approx(2 / np.sqrt(3), rel=1e-6)


@pytest.mark.parametrize("sign", ["==", "<="])
def test_a_linear_objective_with_an_unbounded_control(sign):
    # Dido's fence is a third of a circle.
    problem = ocp.Problem(
        time={"end": 2},
        states={"x": 0},
        controls={"u": ["-inf", "inf"]},
        dynamics={"x": "u"},
        objective={"maximize": "integral(x)"},
        constraints={"end": "final(x) == 0", "fence": f"integral(sqrt(1 + u^2)) {sign} 4*pi/3^1.5"},
    )
    assert ocp.solve(problem).objective == pytest.approx(4 * np.pi / 9 - 3**-0.5, rel=1e-6)


@pytest.mark.slow
def test_linear_controls_that_share_a_supply_keep_to_it_across_their_jumps():
    problem = ocp.Problem(
        time={"end": 150},
        states={"S0": 5e6, "I0": 100, "S1": 5e5, "I1": 0},
        controls={"v0": [0, 0.1], "v1": [0, 0.1]},
        definitions={"n0": "S0*(0.3*I0 + 0.01*I1)/5e6", "n1": "S1*(0.35*I1 + 0.001*I0)/5e5"},
        dynamics={"S0": "-n0 - v0*S0", "I0": "n0 - 0.15*I0"}
        | {"S1": "-n1 - v1*S1", "I1": "n1 - 0.15*I1"},
        objective={"minimize": "integral(n0 + n1)"},
        constraints={"supply": "v0*S0 + v1*S1 <= 20000"},
    )
    solution = ocp.solve(problem)
    assert solution.evaluate("v0*S0 + v1*S1").max() <= 20000 * (1 + 1e-4)
    assert ocp.verify(solution).passed


@pytest.mark.parametrize("name", ocp.models())
def test_no_arc_is_too_short_to_see(name):
    solution = solved(paper(name))
    shortest = min(arc.end - arc.start for arcs in solution.arcs.values() for arc in arcs)
    assert shortest > 1e-5 * solution.end


def test_a_law_that_only_touches_its_bound_at_the_end_has_no_arc_there():
    assert [arc.kind for arc in solved(seir(1e6, 100, 150)).arcs["u"]][-1] == "interior"


@pytest.mark.parametrize("share", [0.5, 0.95, 1.05, 2])
@pytest.mark.parametrize("name", ocp.models())
@pytest.mark.slow
def test_a_warm_start_reaches_the_cold_optimum(name, share):
    earlier = solved(paper(name))
    key = next(iter(earlier.parameters))
    changed = paper(name).with_values({key: share * earlier.parameters[key]})
    warm, cold = ocp.solve(changed, guess=earlier), ocp.solve(changed)
    assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
    if abs(share - 1) < 0.1:
        assert warm.iterations < cold.iterations


def test_a_free_value_that_starts_on_a_maximum_leaves_it():
    problem = ocp.Problem(
        time={"end": 1},
        parameters={"a": [-3, 3]},
        states={"x": 0},
        dynamics={"x": "a"},
        objective={"minimize": "3*final(x)^4 - 4*final(x)^3 - 12*final(x)^2"},
    )
    assert ocp.solve(problem).objective == pytest.approx(-32)


def test_two_equal_controls_leave_the_saddle_on_which_they_are_equal():
    # With s = u + v and d = u - v, the cost is s²/2 + (s - 1)² + d⁴ - d²/2.
    problem = ocp.Problem(
        time={"end": 1},
        states={"x": 0, "y": 0},
        controls={"u": [-2, 2], "v": [-2, 2]},
        dynamics={"x": "u", "y": "v"},
        objective={
            "minimize": "integral(u^2 + v^2) + final((x + y - 1)^2 - (x - y)^2 + (x - y)^4)"
        },
    )
    assert ocp.solve(problem).objective == pytest.approx(1 / 3 - 1 / 16)


def test_a_target_that_is_only_just_within_reach_is_named():
    problem = ocp.Problem(
        time={"end": [0.5, 10]},
        states={"x": 2, "v": 0},
        controls={"u": [-1, 1]},
        dynamics={"x": "v", "v": "u - x"},
        objective={"minimize": "final(t)"},
        constraints={"home": "final(x) == 0", "rest": "final(v) == 0"},
    )
    with pytest.raises(ocp.SolveError, match=r"about 3\.14\d*, where 'home' is only just"):
        ocp.solve(problem)


def test_a_latent_stage_of_minutes_changes_the_optimum_by_as_little():
    start, new = {"S": 1 - 1e-5, "I": 1e-5}, "(1 - u)*beta*S*I"
    stages = {"S": f"-{new}", "E": f"{new} - 1e4*E", "I": "1e4*E - gamma*I"}
    brief = ocp.solve(sir(w=1, states=start | {"E": 0}, dynamics=stages))
    assert brief.objective == pytest.approx(ocp.solve(sir(w=1, states=start)).objective, rel=1e-4)
    assert len(brief.trajectory.solver_breaks) < 150
