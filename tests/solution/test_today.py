"""A problem with `today` is the same as one typed in from today, with its past worked out."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ocp

FILE = Path(__file__).with_name("from_today.toml")


def decay(**tables):
    """x' = -(k + u) x, whose past is known in closed form."""
    model = {
        "time": {"end": 10, "today": 4},
        "parameters": {"k": 0.1},
        "states": {"x": 2},
        "controls": {"u": {"range": [0, 0.2], "past": "if(t < 1, 0, 0.3)"}},
        "dynamics": {"x": "-(k + u)*x"},
        "objective": {"minimize": "integral(x^2 + 10*u^2)"},
    }
    return ocp.Problem(**model | tables)


def x_today(problem):
    run = ocp.simulate(problem)
    return run.at(run.start)["x"]


def by_hand(k=0.1, x=2):
    return decay(
        time={"start": 4, "end": 10},
        parameters={"k": k},
        states={"x": x * np.exp(-4 * k - 0.9)},
        controls={"u": [0, 0.2]},
    )


def test_a_limit_broken_before_today_does_not_stop_the_plan():
    result = ocp.verify(FILE)
    assert result.passed
    assert result.solution.objective == pytest.approx(9.0382296, rel=2e-6)
    assert (result.solution.start, result.solution.end) == (49, 161)


def test_the_past_is_followed_even_outside_the_range_and_totals_count_from_today():
    run = ocp.simulate(decay())
    today = 2 * np.exp(-1.3)
    assert run.at(4)["x"] == pytest.approx(today, rel=1e-9)
    assert run.objective == pytest.approx(today**2 * (1 - np.exp(-1.2)) / 0.2, rel=1e-7)


def test_what_is_set_for_the_plan_leaves_the_past_alone():
    assert x_today(decay().with_values(u=0.2)) == pytest.approx(2 * np.exp(-1.3))
    idle = decay(controls={"u": [0, 0.2]})
    assert x_today(idle.with_values(u=0.2)) == pytest.approx(2 * np.exp(-0.4))


def test_a_change_to_the_problem_of_a_solution_gives_a_new_past():
    planned = ocp.simulate(decay()).problem
    assert planned == decay() and planned["x"].value == 2
    assert x_today(planned.with_values(k=0.2, x=3)) == pytest.approx(3 * np.exp(-1.7))
    assert x_today(planned.with_values(today=2)) == pytest.approx(2 * np.exp(-0.5))
    assert x_today(pickle.loads(pickle.dumps(planned))) == pytest.approx(2 * np.exp(-1.3))


def test_a_saved_solution_keeps_its_past(tmp_path):
    solution = ocp.solve(decay())
    solution.save(tmp_path / "plan.json")
    again = ocp.load_solution(tmp_path / "plan.json")
    assert again.problem == decay() and again.start == 4
    assert ocp.verify(again).passed


def test_a_series_of_past_values_may_end_today():
    problem = decay(
        series={"was": {"times": [0, 2, 4], "values": [0.1, 0.4, 0.4], "between": "step"}},
        controls={"u": {"range": [0, 0.2], "past": "was"}},
    )
    assert x_today(problem) == pytest.approx(2 * np.exp(-1.4), rel=1e-9)
    with pytest.raises(ocp.ModelError, match="needed from 0 to 5"):
        problem.with_values(today=5)


def test_each_row_of_a_scan_has_its_own_past():
    rows = ocp.scan(decay(), {"k": [0.05, 0.3]}, workers=1).to_pandas()
    expected = [ocp.solve(by_hand(k)).objective for k in (0.05, 0.3)]
    assert list(rows["objective"]) == pytest.approx(expected, rel=1e-5)


def test_each_future_has_its_own_past():
    plan = ocp.robust(decay(), {"slow": {"k": 0.05}, "large": {"x": 3}}, workers=1)
    futures = {"slow": {"k": 0.05, "x": by_hand(0.05)["x"].value}}
    futures["large"] = {"x": by_hand(x=3)["x"].value}
    assert plan.objective == pytest.approx(ocp.robust(by_hand(), futures, workers=1).objective)


def test_the_sensitivity_of_the_objective_counts_the_past():
    found, ahead = ocp.sensitivity(ocp.solve(decay())), ocp.sensitivity(ocp.solve(by_hand()))
    by_state = ahead.other_indices["x"]
    assert found.other_indices["x"] == pytest.approx(by_state, rel=1e-4)
    assert found["k"] == pytest.approx(ahead["k"] - 0.4 * by_state, rel=1e-4)


def test_impulses_keep_their_rhythm_and_their_numbers():
    def pulsed(**size):
        return decay(
            controls={},
            dynamics={"x": "-k*x"},
            impulses={"p": {"every": 3, "jumps": {"x": "-p*x"}, **size}},
            objective={"minimize": "integral(x)"},
        )

    assert x_today(pulsed(value=0.5)) == pytest.approx(0.5 * np.exp(-0.4))
    assert x_today(pulsed(range=[0, 0.5]).with_values(p=0.5)) == pytest.approx(2 * np.exp(-0.4))
    best = ocp.solve(pulsed(range=[0, 0.5], past="0.1 + t/10"))
    assert best.at(4)["x"] == pytest.approx(2 * 0.9 * 0.6 * np.exp(-0.4))
    assert best.impulses["p"].t == (6, 9)
    # One that falls today belongs to the plan.
    best = ocp.solve(pulsed(range=[0, 0.5]).with_values(today=3))
    assert best.evaluate("initial(x)") == pytest.approx(2 * np.exp(-0.3))
    assert best.impulses["p"].sizes == pytest.approx((0.5, 0.5, 0.5), abs=1e-5)


@pytest.mark.parametrize("today", [0.5, 3.3])
def test_the_past_is_the_history_of_delays(today):
    def lagged(time, control):
        return decay(
            time=time,
            controls={"u": control},
            dynamics={"x": "-0.4*x(t - 1) - u(t - 2)*x"},
            history={"x": "2 + t/4"},
        )

    law = "0.1 + 0.1*sin(t)"
    whole = ocp.simulate(lagged({"end": 8}, [0, 1]), {"u": f"if(t < {today}, {law}, 0)"})
    ahead = ocp.simulate(lagged({"end": 8, "today": today}, {"range": [0, 1], "past": law}))
    t = np.linspace(today, 8, 12)
    assert ahead.at(t)["x"] == pytest.approx(whole.at(t)["x"], abs=1e-7)


@pytest.mark.parametrize("at_start", [False, True])
def test_a_rule_whose_condition_holds_today_does_not_fire_again(at_start):
    counted = decay(
        states={"x": 2, "n": 0},
        dynamics={"x": "-(k + u)*x", "n": 0},
        impulses={"r": {"when": "x < 1", "at_start": at_start, "jumps": {"n": 1}}},
    )
    assert ocp.simulate(counted).at([0, 4, 10])["n"] == pytest.approx([0, 1, 1])


def test_a_value_on_a_past_date_is_known():
    halved = decay().subject_to(goal="final(x) <= 0.15*at(x, 1)")
    assert ocp.solve(halved).at(10)["x"] <= 0.3 * np.exp(-0.1) * (1 + 1e-6)


def test_a_fit_follows_the_past():
    t = np.arange(1.0, 5)
    x = solve_ivp(lambda t, x: -(0.25 + 0.3 * (t >= 1)) * x, (0, 4), [2], t_eval=t, rtol=1e-10).y[0]
    found = ocp.fit(decay(), {"t": t, "seen": x}, "k", {"seen": "x"}, sd=0.01, starts=1)
    assert found["k"].value == pytest.approx(0.25, rel=1e-3)
    assert found.problem["today"].value == 4


def test_a_free_value_may_shape_the_plan_but_not_the_past():
    timed = decay(parameters={"k": 0.1, "on": [4, 9]}, dynamics={"x": "-(k + u + (t > on))*x"})
    assert x_today(timed) == pytest.approx(2 * np.exp(-1.3))
    for change in ({"on": [2, 9]}, {"x": [1, 3]}):
        with pytest.raises(ocp.ModelError, match="changes what happened before today"):
            ocp.solve(timed.with_values(change))


@pytest.mark.parametrize(
    ("tables", "says"),
    [
        ({"time": {"end": 10, "today": 10}}, "outside the horizon"),
        ({"time": {"end": 10, "today": -1}}, "outside the horizon"),
        ({"time": {"end": 10, "today": [1, 2]}}, "a range cannot stand here"),
        ({"controls": {"u": {"range": [0, 1], "past": "x"}}}, "cannot be used here"),
        ({"parameters": {"k": {"value": 1, "past": 2}}}, "only a control"),
    ],
)
def test_a_wrong_past_is_refused(tables, says):
    with pytest.raises(ocp.ModelError, match=says):
        decay(**tables)
