"""Planning again against a true system."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import run, solved

import ocp

FILE = Path(__file__).with_name("three_futures.toml")
MODEL = ocp.load(FILE)
FAST_OPTIMUM = 9.90196369  # for beta = 0.4, computed independently


def drifting(objective="integral(u^2)", u=(-1, 1), **tables):
    """x' = drift + u. The model has no drift."""
    given = {
        "time": {"end": 4},
        "parameters": {"drift": 0},
        "states": {"x": 0},
        "controls": {"u": list(u)},
        "dynamics": {"x": "drift + u"},
        "objective": {"minimize": objective},
    }
    return ocp.Problem(**given | tables)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        {"dynamics": {"x": "-0.5*x(t - 1.5) + u"}, "states": {"x": 1}},
        {"dynamics": {"x": "1 + u(t - 1)"}, "history": {"u": "t"}},
        {"states": {"x": 1}, "impulses": {"p": {"every": 1.5, "jumps": {"x": 1}}}},
        {
            "time": {"end": 5, "today": 1},
            "controls": {"u": {"range": [-1, 1], "past": 0.5}},
            "dynamics": {"x": "0.3*x(t - 0.7) + u"},
        },
    ],
    ids=["state delay", "control delay", "impulses", "today"],
)
def test_delays_and_impulses_are_carried_from_plan_to_plan(tables):
    result = ocp.replan(drifting("integral(x^2 + u^2)", **tables), 1)
    assert len(result.reviews) == 4
    assert result.objective == pytest.approx(result.best, rel=1e-5)


@pytest.mark.parametrize("held", [{}, {"every": 0.5}])
def test_a_limit_on_change_holds_across_the_plans(held):
    controls = {"u": {"range": [-1, 1], "change": 0.1, "past": 0, **held}}
    problem = drifting("integral(x^2 + u^2)", controls=controls)
    result = ocp.replan(problem, 1, truth={"drift": 0.5})
    t = np.arange(0.25, 4, 0.5)
    steps = np.abs(np.diff(result.solution.at(t)["u"]))
    assert steps.max() == pytest.approx(0.1 if held else 0.05, rel=1e-3)


def test_a_value_on_a_date_is_a_number_once_that_is_past():
    """To reach 1 at t = 1.5, and then to come back to half of what was reached."""
    problem = drifting(constraints={"up": "at(x, 1.5) >= 1", "back": "final(x) <= at(x, 1.5)/2"})
    assert ocp.replan(problem, 1).objective == pytest.approx(1 / 1.5 + 0.25 / 2.5, rel=1e-4)


def test_each_impulse_is_sized_by_the_last_plan_before_it():
    """Each dose costs its square, and together they must undo x. The drift is seen only late."""
    problem = drifting(
        "final(spent)",
        controls={},
        states={"x": 3, "spent": 0},
        dynamics={"x": "drift", "spent": 0},
        impulses={"p": {"at": [0, 1, 3], "range": [0, 5], "jumps": {"x": "-p", "spent": "p^2"}}},
    )
    problem = problem.with_objective(minimize="final(spent) + 1e4*final(x)^2")
    result = ocp.replan(problem, 1, truth={"drift": 0.2})
    assert result.solution.impulses["p"].sizes == pytest.approx((1, 1.1, 1.5), abs=1e-3)
    assert result.first.impulses["p"].sizes == pytest.approx((1, 1, 1), abs=1e-3)


@pytest.mark.parametrize(
    "problem",
    [
        MODEL,
        MODEL.subject_to(beds="peak(I) <= 0.06"),
        MODEL.subject_to(budget="integral(u) <= 10"),
        MODEL.with_objective(minimize="100*peak(I) + integral(u^2)/initial(S)"),
    ],
    ids=["plain", "cap", "budget", "peak"],
)
def test_with_a_true_model_the_plan_is_repeated(problem):
    result, plan = ocp.replan(problem, 30), solved(problem)
    assert [result.objective, result.open_loop] == pytest.approx([plan.objective] * 2, rel=1e-5)
    assert result.solution.at(plan.t)["I"] == pytest.approx(plan["I"], abs=1e-5)
    assert result.reviews == (0, 30, 60, 90)
    assert not (result.broken or result.notes)


def test_replanning_beats_the_first_plan_but_not_foresight(tmp_path):
    options = ["--every", 20, "--truth", "beta=0.4", "--json", "--out", tmp_path]
    data = run("replan", FILE, *options).json
    assert FAST_OPTIMUM < data["objective"] < data["open_loop"]
    assert data["best"] == pytest.approx(FAST_OPTIMUM, rel=3e-6)
    assert len(data["t"]) == len(data["states"]["I"]) == len(data["controls"]["u"])
    assert {path.suffix for path in tmp_path.iterdir()} == {".json", ".csv", ".png"}


@pytest.mark.parametrize("horizon", [None, 2])
def test_each_plan_looks_as_far_ahead_as_it_is_told(horizon):
    x, cost = 0.0, 0.0
    for left in (4, 3, 2, 1):  # the best constant control, for a cost x² at the plan's end
        u = -x / (1 + min(left, horizon or left))
        x, cost = x + 0.5 + u, cost + u**2
    problem = drifting("integral(u^2) + final(x)^2")
    result = ocp.replan(problem, 1, horizon=horizon, truth={"drift": 0.5})
    assert (result.objective, result.open_loop) == pytest.approx((cost + x**2, 4), rel=1e-5)


def test_a_budget_carries_over_what_was_truly_spent():
    problem = drifting("integral((u - 1)^2)", parameters={"drift": 0, "price": 1}).subject_to(
        budget="integral(price*u) <= 2"
    )
    result = ocp.replan(problem, 2, truth={"price": 1.5})
    # The first half costs 1.5, which leaves 0.5. That is spent at the true price again.
    assert result.solution.at([1, 3])["u"] == pytest.approx([0.5, 0.25], rel=1e-4)
    (breach,) = result.broken
    assert (breach.name, breach.excess, breach.times) == ("budget", pytest.approx(0.25), ())


def test_a_broken_limit_is_regained_at_full_effort_and_reported():
    problem = drifting(constraints={"cap": "x <= 0.5"}, dynamics={"x": "if(t < 2, drift, 0) + u"})
    result = ocp.replan(problem, 2, truth={"drift": 0.5})
    (breach,) = result.broken
    assert (breach.excess, breach.at, *breach.times[0]) == pytest.approx((0.5, 2, 1, 2.5), rel=1e-3)
    assert result.solution.at([1.9, 2.1, 2.4, 2.6])["u"] == pytest.approx([0, -1, -1, 0], abs=1e-3)
    assert result.open_loop_broken[0].times[0] == pytest.approx((1, 4), rel=1e-3)
    assert "At t = 2 no plan could keep 'cap'" in result.notes[0]


def test_a_held_control_keeps_its_periods_through_a_recovery():
    problem = drifting(constraints={"cap": "x <= 0.5"}).with_values(u={"every": 1})
    result = ocp.replan(problem, 2, truth={"drift": 0.5})
    by_period = result.solution.at(np.arange(0.05, 4, 0.1))["u"].reshape(4, 10)
    assert np.ptp(by_period, axis=1) == pytest.approx(0, abs=1e-9)
    assert by_period[2, 0] == pytest.approx(-1, abs=1e-4)


def test_a_final_condition_out_of_reach_is_missed_by_the_least():
    result = ocp.replan(drifting(constraints={"home": "final(x) <= 0"}), 3, truth={"drift": 1})
    assert result.broken[0].excess == pytest.approx(3, rel=1e-3)


def test_a_free_end_is_chosen_anew_and_a_free_parameter_once():
    problem = drifting(
        "final(t) + (k - 2)^2",
        time={"end": [0.1, 20]},
        parameters={"drift": 0, "k": [0, 5]},
        constraints={"there": "final(x) >= 4"},
    )
    result = ocp.replan(problem, 3, truth={"drift": -0.25})
    assert result.solution.end == pytest.approx(3 + 1.75, rel=1e-5)
    assert dict(result.parameters) == pytest.approx({"k": 2}, rel=1e-3)


def test_a_simulator_can_stand_for_the_truth():
    def simulator(state, policy, times):
        def rates(t, y):
            new = (1 - policy(t)["u"]) * 0.4 * y[0] * y[1]
            return -new, new - 0.125 * y[1]

        span, start = (times[0], times[-1]), [state["S"], state["I"]]
        return solve_ivp(rates, span, start, t_eval=times, rtol=1e-7, atol=1e-10).y

    ours, theirs = (ocp.replan(MODEL, 40, truth=truth) for truth in ({"beta": 0.4}, simulator))
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-5)
    assert theirs.open_loop == pytest.approx(ours.open_loop, rel=1e-5)
    with pytest.raises(ocp.ModelError, match="a finite value of each state"):
        ocp.replan(MODEL, 40, truth=lambda state, policy, times: state)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (MODEL, {"every": 0}, "above 0"),
        (MODEL, {"every": 1e-3}, "limit of 2,000"),
        (MODEL, {"every": 10, "horizon": 5}, "runs out before the next"),
        (MODEL, {"every": 10, "truth": {"bta": 1}}, "Did you mean 'beta'"),
        (MODEL, {"every": 10, "truth": {"end": 50}}, "another horizon"),
        (MODEL, {"every": 10, "truth": {"beta": [0, 1]}}, "has a range"),
        (MODEL.with_values(u={"every": 7}), {"every": 10}, "whole number of periods"),
        (drifting(dynamics={"x": "u(t - 1)"}), {"every": 1, "truth": max}, "with delays"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused(problem, options, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.replan(problem, **options)
