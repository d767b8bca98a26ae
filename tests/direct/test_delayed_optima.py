"""Optima with delays.

Values with no closed form come from the implicit midpoint rule on an even grid that divides the
lags, extrapolated from two step sizes.
"""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import ocp
from ocp.numerics.curve import Curve

HERE = Path(__file__).parent
EPIDEMIC = {
    "time": {"end": 120},
    "parameters": {"beta": 0.4, "gamma": 0.125, "latency": 5, "onset": 14},
    "states": {"S": 0.99, "I": 0.005},
    "controls": {"u": [0, 0.6], "v": [0, 0.02]},
    "dynamics": {
        "S": "-(1 - u)*beta*S*I - v(t - onset)*S",
        "I": "(1 - u(t - latency))*beta*S(t - latency)*I(t - latency) - gamma*I",
    },
    "objective": {"minimize": "integral(I + 0.2*u^2 + 50*v^2)"},
}


def epidemic(**changes):
    tables = {key: EPIDEMIC.get(key, {}) | part for key, part in changes.items()}
    return ocp.Problem(**EPIDEMIC | tables)


def minimising(formula):
    return {"objective": {"minimize": formula}}


@cache
def solved(name):
    return ocp.solve(HERE / f"{name}.toml")


@pytest.mark.parametrize(
    ("name", "optimum"), [("delay_linear", 2 + np.tanh(1)), ("delay_latency", 4.76347956)]
)
def test_the_optimum_is_reached_and_verified(name, optimum):
    solution = solved(name)
    assert solution.objective == pytest.approx(optimum, rel=1e-6)
    assert ocp.verify(solution).verdict == "conditions hold"
    data = solution.to_dict()
    assert list(data["controls"]) == list(data["arcs"]) == list(solution.problem.controls)


def test_the_control_and_the_costate_have_their_closed_forms():
    solution, t = solved("delay_linear"), np.linspace(0.01, 0.99, 9)
    assert solution.at(t)["u"] == pytest.approx(-np.sinh(1 - t) / np.cosh(1), abs=1e-5)
    assert solution.at(t + 1)["u"] == pytest.approx(0, abs=1e-7)
    assert solution.at(t + 2)["lambda_x"] == pytest.approx(-2 * solution.at(t)["u"], abs=1e-5)


@pytest.mark.parametrize("name", ["delay_linear", "delay_latency"])
@pytest.mark.parametrize("changed", ["controls", "costates"])
def test_verify_rejects_a_change(name, changed):
    solution = solved(name)
    curve = getattr(solution.trajectory, changed)
    factors = np.append(0.95, np.ones(curve.coefficients.shape[2] - 1))
    curves = {changed: Curve(curve.breaks, curve.coefficients * factors)}
    tampered = replace(solution, trajectory=replace(solution.trajectory, **curves))
    assert ocp.verify(tampered).verdict == "disagree"


@pytest.mark.parametrize(
    ("changes", "optimum"),
    [
        ({"parameters": {"latency": 4.6, "onset": 13.4}}, 4.7260475),
        ({"constraints": {"beds": "I <= 0.03"}}, 4.7935324),
        (minimising("30*final(S) + integral(I + 0.2*u^2 + 50*v^2)"), 6.8062828),
        (minimising("integral(I + 0.2*u^2 + 50*v(t - onset)^2 + 0.01*v)"), 4.7732840),
    ],
    ids=["odd lags", "a limit", "a control that jumps a lag before the end", "a delayed cost"],
)
@pytest.mark.slow
def test_other_problems_reach_the_values_of_another_method(changes, optimum):
    solution = ocp.solve(epidemic(**changes))
    assert solution.objective == pytest.approx(optimum, rel=1e-6)
    assert ocp.verify(solution).passed


def test_a_constant_policy_gets_no_head_start():
    fixed = ocp.simulate(epidemic().with_values(v=0.01))
    assert fixed.objective == pytest.approx(ocp.simulate(epidemic(), {"v": 0.01}).objective)


def test_lags_of_zero_give_the_optimum_without_delays():
    plain = {"S": "-(1 - u)*beta*S*I - v*S", "I": "(1 - u)*beta*S*I - gamma*I"}
    solution = ocp.solve(epidemic(parameters={"latency": 0, "onset": 0}))
    assert solution.objective == pytest.approx(ocp.solve(epidemic(dynamics=plain)).objective, 2e-6)


def test_a_delayed_bang_switches_where_it_should():
    """x(5) is the integral of u up to 5 - lag, so effort pays while it costs less than 2."""
    problem = ocp.Problem(
        time={"end": 5},
        states={"x": 0},
        controls={"u": [0, 1]},
        dynamics={"x": "u(t - sqrt(2))"},
        objective={"maximize": "2*final(x) - integral(t^2*u/3)"},
    )
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(4 * np.sqrt(6) / 3, rel=1e-6)
    assert [arc.kind for arc in solution.arcs["u"]] == ["upper", "lower"]
    assert solution.arcs["u"][0].end == pytest.approx(np.sqrt(6), abs=2e-3)
    assert ocp.verify(solution).passed


def test_a_bang_that_acts_twice_switches_where_it_should():
    """Effort yields 3 in all, so it pays until t = 3."""
    problem = ocp.Problem(
        time={"end": 5},
        states={"x": 0},
        controls={"u": [0, 1]},
        dynamics={"x": "u(t - sqrt(2)) + u/2"},
        objective={"maximize": "2*final(x) - integral(t^2*u/3)"},
    )
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(6, rel=1e-6)
    assert ocp.verify(solution).passed


@pytest.mark.slow
def test_two_switches_follow_a_flat_valley_to_its_bottom():
    """The value is from SciPy, by the method of steps and a search over the two times."""
    changes = {"parameters": {"latency": 3}, "controls": {"v": 0}}
    solution = ocp.solve(epidemic(**changes, **minimising("integral(10*I^2 + 0.1*u)")))
    assert solution.objective == pytest.approx(6.56622092, rel=1e-6)


@pytest.mark.slow
def test_a_delayed_control_holds_a_limit_as_a_prompt_one_would_a_lag_later():
    def capped(u):
        rates = {"S": f"-(1 - {u})*0.3*S*I", "I": f"(1 - {u})*0.3*S*I - gamma*I"}
        limit = {"beds": "I <= 0.08"}
        tables = EPIDEMIC | {"controls": {"u": [0, 0.6]}, "dynamics": rates, "constraints": limit}
        return ocp.solve(ocp.Problem(**tables | minimising("integral(u)")))

    prompt, delayed, t = capped("u"), capped("u(t - 7)"), np.array([10.0, 25, 35, 100])
    assert delayed.objective == pytest.approx(prompt.objective, rel=2e-6)
    assert delayed.at(t)["u"] == pytest.approx(prompt.at(t + 7)["u"], abs=1e-3)
    assert ocp.verify(delayed).passed


def test_a_free_switch_is_placed_under_a_delay():
    """The values are from SciPy, by the method of steps and Brent's search."""
    problem = ocp.Problem(
        time={"end": 4},
        parameters={"s": [0, 3]},
        states={"x": 1},
        history={"x": "1 + sin(t)"},
        dynamics={"x": "if(t < s, 1, -1)*x(t - 2)"},
        objective={"minimize": "integral((x - 1.2)^2)"},
    )
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(0.63815735, rel=1e-6)
    assert solution.parameters["s"] == pytest.approx(2.44684, abs=1e-3)
    assert ocp.verify(solution).passed


def test_a_free_impulse_is_timed_for_its_echo():
    """y(4) = 3.3 - s, so the cost is (2.3 - s)² + s²/10."""
    problem = ocp.Problem(
        time={"end": 4},
        parameters={"s": [0, 3]},
        states={"x": 0, "y": 0},
        dynamics={"x": 0, "y": "x(t - 0.7)"},
        impulses={"p": {"at": ["s"], "jumps": {"x": 1}}},
        objective={"minimize": "(final(y) - 1)^2 + s^2/10"},
    )
    late = ocp.solve(problem.with_values(s=2.2))
    assert "a smaller s is better" in ocp.verify(replace(late, problem=problem)).reason
    solution = ocp.solve(problem, guess=late)
    assert solution.objective == pytest.approx(2.3**2 / 11, rel=1e-6)
    assert ocp.verify(solution).passed
    assert "fall(H, 0.7 + s)" in ocp.derive(problem).free["s"].text


def test_a_free_initial_value_is_its_own_history():
    """x = a(1 + t), so the cost is (2a - 1)² + a²."""
    problem = ocp.Problem(
        time={"end": 1},
        states={"x": [0, 2]},
        dynamics={"x": "x(t - 3)"},
        objective={"minimize": "(final(x) - 1)^2 + initial(x)^2"},
    )
    solution = ocp.solve(problem)
    assert solution["x"][0] == pytest.approx(0.4, rel=1e-6)
    assert ocp.verify(solution).passed


def test_an_impulse_is_felt_a_lag_later():
    """y(4) = p(4 - 1 - 0.7), so the cost is (2.3p - 1)² + p²."""
    problem = ocp.Problem(
        time={"end": 4},
        states={"x": 0, "y": 0},
        dynamics={"x": 0, "y": "x(t - 0.7)"},
        impulses={"p": {"at": [1], "range": [0, 1], "jumps": {"x": "p"}}},
        objective={"minimize": "(final(y) - 1)^2 + final(x)^2"},
    )
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(1 / (1 + 2.3**2), rel=1e-6)
    assert ocp.verify(solution).passed


@pytest.mark.slow
def test_a_delayed_infection_returns_from_its_trough():
    problem = ocp.Problem(
        time={"end": 400},
        states={"S": 0.99, "E": 0, "I": 1e-3},
        controls={"u": [0, 0.5]},
        definitions={"new": "(1 - u)*if(20 < t < 200, 0.02, 1.2)*S*I"},
        dynamics={"S": "-new", "E": "new(t - 2) - E/2", "I": "E/2 - 0.3*I"},
        objective={"minimize": "integral(I + 0.1*u^2)"},
    )
    solution = ocp.solve(problem)
    assert solution.at(200)["I"] < 1e-15
    assert ocp.verify(solution).passed


def test_a_saved_optimum_opens_and_serves_as_a_guess(tmp_path):
    solved("delay_latency").save(tmp_path / "optimum.json")
    opened = ocp.load_solution(tmp_path / "optimum.json")
    assert opened.arcs == solved("delay_latency").arcs
    assert ocp.verify(opened).passed
    other = opened.problem.with_values({"latency": 4.6, "onset": 13.4})
    assert ocp.solve(other, guess=opened).objective == pytest.approx(4.7260475, rel=1e-6)


@pytest.mark.parametrize("method", ["shooting", "bvp"])
def test_other_methods_refuse_by_name(method):
    with pytest.raises(ocp.ModelError, match=f"{method} does not apply to a model with delays"):
        ocp.solve(epidemic(), method)


def reaching(rate, control, end):
    return ocp.Problem(
        time={"end": end},
        states={"x": 1},
        controls={"u": control},
        dynamics={"x": rate},
        objective={"minimize": "integral(1 + u^2)"},
        constraints={"target": "final(x) == 3"},
    )


@pytest.mark.parametrize(
    ("rate", "end", "optimum"), [("u(t - 1)", 3, 5), ("u(t - 1) + u", 1.75, 2.75)]
)
@pytest.mark.slow
def test_a_free_end_waits_for_the_last_effort(rate, end, optimum):
    """The least costs are T + 4/(T - 1) and T + 4/(4T - 3)."""
    problem = reaching(rate, [0, 3], [0.5, 9])
    solution = ocp.solve(problem, guess=ocp.solve(problem.with_values(end=1.05 * end)))
    assert solution.objective == pytest.approx(optimum, rel=1e-6)
    assert solution.end == pytest.approx(end, rel=1e-3)
    assert ocp.verify(solution).passed


def test_a_free_end_with_levels_is_refused_by_name():
    with pytest.raises(ocp.ModelError, match="does not apply to a model with both delays and lev"):
        ocp.solve(reaching("u(t - 1)", {"levels": [0, 1], "every": 1}, [2, 9]))


def test_a_linear_control_may_be_held_by_a_constraint_beside_a_delay():
    # x = exp(t) - 1 under the limit, and y gathers it one unit of time later.
    problem = ocp.Problem(
        time={"end": 2},
        states={"x": 0, "y": 0},
        controls={"u": [0, 20]},
        dynamics={"x": "u", "y": "x(t - 1)"},
        objective={"maximize": "final(x + y)"},
        constraints={"supply": "u <= 1 + x", "cap": "x <= 50"},
    )
    assert ocp.solve(problem).objective == pytest.approx(np.e**2 + np.e - 3, rel=1e-6)
