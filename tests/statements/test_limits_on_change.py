"""`change`: how fast a control may rise and fall."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, solved

import ocp

SLOW = ocp.load(ROOT / "tests" / "statements" / "slow_change.toml")


def stepping(time=None, **control):
    """The control would like to be 0 until t = 2, and then 1."""
    return ocp.Problem(
        time=time or {"end": 4},
        states={"x": 0},
        controls={"u": control},
        dynamics={"x": "u"},
        objective={"minimize": "integral((u - (t >= 2))^2)"},
    )


def test_a_slow_change_has_the_known_optimum_which_is_saved_whole(tmp_path):
    solved(SLOW).save(tmp_path / "best.json")
    best = ocp.load_solution(tmp_path / "best.json")
    assert best.objective == pytest.approx(6.84389, rel=5e-6)
    assert ocp.verify(best).passed
    assert (list(best.states), list(best.controls)) == (["S", "I"], ["u"])
    assert np.abs(np.diff(best["u"]) / np.diff(best.t)).max() == pytest.approx(0.004, rel=1e-4)


def test_verify_objects_to_controls_that_are_not_those_of_the_optimum():
    best = solved(SLOW)
    controls = replace(
        best.trajectory.controls, coefficients=best.trajectory.controls.coefficients / 2
    )
    check = ocp.verify(replace(best, trajectory=replace(best.trajectory, controls=controls)))
    assert check.verdict == "disagree"


@pytest.mark.parametrize("change", [0.5, [0, 0.5], ["inf", 0.5], [-9, 0.5]])
def test_a_step_becomes_a_ramp_whose_cost_and_multiplier_are_known(change):
    # A ramp of slope c round the step costs 1/(12c).
    best = ocp.solve(stepping(range=[0, 1], change=change))
    assert best.objective == pytest.approx(1 / 6, rel=2e-6)
    assert best.at([0.5, 2, 2.5])["u"] == pytest.approx([0, 0.5, 0.75], abs=1e-3)
    assert best.constraints["change of u"].multiplier == pytest.approx(-1 / 3, rel=1e-2)


def test_the_first_value_is_free_unless_there_is_a_past():
    today = {"end": 4, "today": 2}
    free = ocp.solve(stepping(today, range=[0, 1], change=1))
    assert free.objective == pytest.approx(0, abs=1e-8)
    assert ocp.verify(stepping(today, range=[0, 1], change=1, past=0)).objective == pytest.approx(
        1 / 3
    )
    held = ocp.solve(stepping(today, range=[0, 1], change=0.25, every=1, past=0.25))
    assert held.at([2.5, 3.5])["u"] == pytest.approx([0.5, 0.75])


def test_a_held_control_changes_by_so_much_from_period_to_period():
    check = ocp.verify(stepping({"end": 3.5}, range=[0, 1], change=0.5, every=1))
    assert check.passed
    assert check.solution.at([0.5, 1.5, 2.5, 3.2])["u"] == pytest.approx(
        [0, 0.25, 0.75, 1], abs=1e-5
    )


def test_the_best_schedule_of_levels_is_that_of_brute_force():
    levels, wanted = (0, 0.4, 0.7, 1), np.repeat([0, 1], 2)
    every = [np.array(one) for one in itertools.product(levels, repeat=4)]
    costs = [((u - wanted) ** 2).sum() for u in every if np.abs(np.diff(u)).max() < 0.41]
    check = ocp.verify(stepping(levels=levels, change=0.4, every=1))
    assert check.passed
    assert check.objective == pytest.approx(min(costs))


def test_derive_makes_the_control_a_state():
    system = ocp.derive(SLOW)
    assert (system.states["u"].text, system.kinds["u_rate"]) == ("u_rate", "switching")


@pytest.mark.parametrize(
    ("control", "words"),
    [
        ({"range": [0, 1], "change": -1}, "negative"),
        ({"range": [0, 1], "change": [1, 2, 3]}, "one limit, or two"),
        ({"range": [0, "inf"], "change": [1, "inf"]}, "finite range"),
    ],
)
def test_a_limit_with_no_meaning_is_refused(control, words):
    with pytest.raises(ocp.ModelError, match=words):
        stepping(**control)
