"""Rules and thresholds in rates: their simulation, and the verbs that take them."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import ocp

ON_AND_OFF = ocp.load(ROOT / "tests" / "statements" / "on_and_off.toml")
THRESHOLD = ocp.load(ROOT / "tests" / "statements" / "one_threshold.toml")


def model(states, dynamics, **tables):
    return ocp.Problem(time={"end": 10}, states=states, dynamics=dynamics, **tables)


def rule(when, **jumps):
    return {"when": when, "jumps": jumps}


def ball(bounce):
    return model({"h": 1, "v": 0}, {"h": "v", "v": -1}, impulses={"hit": rule("h < 0", v=bounce)})


def refill(**tables):
    """x is emptied whenever it reaches `level`, at a cost of 1."""
    return model(
        {"x": 0, "n": 0},
        {"x": 1, "n": 0},
        impulses={"empty": rule("x > level", x="-x", n=1)},
        objective={"minimize": "final(n) + integral(x)/3"},
        **{"parameters": {"level": [1.5, 6]}} | tables,
    )


def test_closing_and_reopening_match_the_reference_and_are_saved_whole(tmp_path):
    ocp.simulate(ON_AND_OFF).save(tmp_path / "run.json")
    run = ocp.load_solution(tmp_path / "run.json")
    assert run.problem == ON_AND_OFF
    assert [run.at(300)[name] for name in ("S", "days")] == pytest.approx([0.67324477, 216.35675])
    assert run.at(run.impulses["close"].t)["I"] == pytest.approx([0.02] * 8)
    assert run.at(run.impulses["reopen"].t)["I"] == pytest.approx([0.005] * 7)


def test_an_epidemic_slides_along_a_threshold_and_formulas_take_their_mean(tmp_path):
    ocp.simulate(THRESHOLD).save(tmp_path / "run.json")
    run = ocp.load_solution(tmp_path / "run.json")
    held = run.at(100)
    assert (held["I"], run.at(400)["S"]) == pytest.approx((0.02, 0.24965074))
    assert held["beta"] * held["S"] == pytest.approx(0.1)
    assert run.evaluate("integral(beta*S*I) + final(S)") == pytest.approx(0.999, rel=1e-7)


@pytest.mark.parametrize(
    ("states", "dynamics", "final"),
    [
        ({"S": 1, "V": 0}, {"S": "0.1 - if(S > 0, 0.5, 0)", "V": "if(0 >= S, 0, 0.5)"}, [0, 2]),
        ({"x": 3.2, "v": 0}, {"x": "v", "v": "-x - 0.5*(v > 0) + 0.5*(v < 0)"}, [-0.2, 0]),
        ({"x": 1, "y": 2}, {"x": "0.3 - (x > 0.5)", "y": "0.1*t - 2*(y > x)"}, [0.5, 0.5]),
        ({"x": 1}, {"x": "if(x > sin(t), -2, 2)"}, [math.sin(10)]),
        ({"x": 0}, {"x": "if(x(t - 0.5) > 1, -1, 1)"}, [1]),
        (
            {"x": 0.1, "y": 0},
            {"x": "if(x^2 + y^2 > 1, -x, x) - y", "y": "if(x^2 + y^2 > 1, -y, y) + x"},
            [math.cos(10), math.sin(10)],
        ),
    ],
)
def test_rates_that_jump_have_their_closed_forms(states, dynamics, final):
    run = ocp.simulate(model(states, dynamics))
    assert list(run.at(10).states.values()) == pytest.approx(final, abs=1e-7)


def test_a_state_that_fades_towards_zero_does_not_cross_it():
    run = ocp.simulate(model({"I": 1}, {"I": "if(I > 0, if(t < 5, -9, 9)*I, 0)"}))
    assert run.at(10)["I"] == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("when", "times"),
    [
        ("x > 0.9999999", math.asin(0.9999999) + np.array([0, 2 * math.pi])),  # only just
        ("x(t - 1) > 0.5", 1 + math.pi / 6 + np.array([0, 2 * math.pi])),
        ("(x < 0)*(t > 4)", [4, 3 * math.pi]),
        ("x > 0", [0, 2 * math.pi]),
        ("x == -0.5", math.pi * np.array([7, 11, 19]) / 6),
        ("x > -2", []),
    ],
)
def test_a_rule_fires_each_time_that_its_condition_turns_true(when, times):
    problem = model({"x": 0, "n": 0}, {"x": "cos(t)", "n": 0}, impulses={"r": rule(when, n=1)})
    run = ocp.simulate(problem, tol=1e-10)
    assert run.impulses["r"].t == pytest.approx(times, abs=1e-5)
    assert run.at(10)["n"] == pytest.approx(len(times))


def test_a_condition_that_holds_from_the_start_is_noted_or_fires_if_asked():
    late = ON_AND_OFF.with_values(I=0.05)
    assert any("'close' holds from the start" in note for note in ocp.simulate(late).notes)
    run = ocp.simulate(late.with_values(close={"at_start": True}))
    assert (run.impulses["close"].t[0], run.evaluate("initial(on)"), run.notes) == (0, 0, ())


def test_an_impulse_sets_off_a_rule_and_that_rule_another():
    rules = {"a": rule("x > 1", y=1), "b": rule("y == 1", x=5), "k": {"at": 3, "jumps": {"x": 2}}}
    assert ocp.simulate(model({"x": 0, "y": 0}, {"x": 0, "y": 0}, impulses=rules)).at(3)["x"] == 7


def test_rules_that_fire_without_end_are_named():
    assert ocp.simulate(ball("-2*v")).impulses["hit"].t[-1] == pytest.approx(7 * math.sqrt(2))
    with pytest.raises(ocp.SolveError, match=r"'hit' fires without end at t = 4\.24"):
        ocp.simulate(ball("-1.5*v"))
    with pytest.raises(ocp.SolveError, match="'close' and 'reopen' fire without end"):
        ocp.simulate(ON_AND_OFF.with_values(low=0.02))


@pytest.mark.slow
def test_the_search_finds_the_best_of_several_local_optima_and_says_that_it_is_one(tmp_path):
    # With k equal cycles the cost is k - 1 + 50/(3k), which is least for k = 4.
    ocp.solve(refill()).save(tmp_path / "best.json")
    best = ocp.load_solution(tmp_path / "best.json")
    assert (best.objective, best.parameters["level"]) == pytest.approx((3 + 25 / 6, 2.5), rel=1e-5)
    assert "search" in best.notes[-1]
    assert ocp.verify(best).passed
    worse = ocp.simulate(refill(guess={"level": 2.7}))
    claimed = replace(best, trajectory=worse.trajectory, reported=worse.objective)
    assert "nearby values are better" in ocp.verify(claimed).reason
    assert not ocp.verify(replace(best, reported=7.0)).passed


@pytest.mark.slow
def test_the_search_keeps_to_a_limit_and_counts_the_time_of_a_slide():
    # Held at the level from t = level on, the state is above it for half of the time.
    problem = model(
        {"x": 0},
        {"x": "if(x > level, -1, 1)"},
        parameters={"level": [1, 9]},
        objective={"minimize": "integral(x > level)"},
        constraints={"cap": "x <= 4"},
    )
    best = ocp.solve(problem)
    assert (best.objective, best.constraints["cap"].active) == (pytest.approx(3, rel=1e-5), True)
    with pytest.raises(ocp.SolveError, match="'cap' is missed"):
        ocp.solve(problem.with_values(level=5))


def test_scan_compare_and_fit_take_rules():
    fixed = refill(parameters={"level": 4})
    found = ocp.scan(fixed, level=[4, 6], workers=1)
    assert found["objective"] == pytest.approx([2 + 18 / 3, 1 + 26 / 3])
    rows = ocp.compare(fixed, cost="final(n)", burden="integral(x)", workers=1)
    assert (rows["empty"].cost, rows["empty"].effect) == pytest.approx((2, 32))
    t = np.arange(5.0, 45, 4)
    data = pd.DataFrame({"t": t, "I": ocp.simulate(ON_AND_OFF).at(t)["I"]})
    short = ON_AND_OFF.with_values(high=0.023, end=45)
    fit = ocp.fit(short, data, observe={"I": "I"}, estimate=["high"], starts=1)
    assert fit.problem["high"].value == pytest.approx(0.02, rel=1e-4)


def test_the_past_keeps_its_rules_when_a_strategy_drops_them():
    tables = refill(parameters={"level": 4}).tables.to_data() | {"time": {"end": 10, "today": 5}}
    run = ocp.simulate(ocp.Problem(**tables).with_values(empty={"when": 0}))
    assert run.at(10)["x"] == pytest.approx(6)


def test_what_cannot_take_a_rule_says_so():
    with pytest.raises(ocp.ModelError, match=r"both rules and a free control \(u\)"):
        ocp.solve(refill(controls={"u": [0, 1]}))
    with pytest.raises(ocp.ModelError, match=r"with rules \(empty\)"):
        ocp.derive(refill())
    with pytest.raises(ocp.ModelError, match="not a condition"):
        ON_AND_OFF.with_values(close={"when": "I - high"})
