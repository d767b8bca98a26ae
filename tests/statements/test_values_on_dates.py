"""`at(h, time)` in limits, objectives and `evaluate`."""

import math

import pytest
from support import ROOT, solved

import ocp

DEADLINE = ocp.load(ROOT / "tests" / "statements" / "deadline.toml")


def moving_point(objective, **tables):
    given = {"time": {"end": 2}, "states": {"x": 0}, "controls": {"u": [-5, 5]}}
    return ocp.Problem(**given | tables, dynamics={"x": "u"}, objective={"minimize": objective})


def test_a_deadline_is_met_at_the_known_cost_and_the_costate_jumps_by_its_multiplier(tmp_path):
    solved(DEADLINE).save(tmp_path / "best.json")
    best = ocp.load_solution(tmp_path / "best.json")
    assert best.objective == pytest.approx(8.0975624, rel=2e-6)
    assert ocp.verify(best).passed
    assert best.evaluate("at(I, 30)") == pytest.approx(0.03, rel=1e-6)
    before, after = best.at([30 - 1e-7, 30 + 1e-7]).costates["I"]
    assert before - after == pytest.approx(-best.constraints["holiday"].multiplier, rel=1e-5)
    assert list(best.states) == list(best.costates) == ["S", "I"]


def test_an_objective_on_a_date_has_its_closed_form():
    # u = 1/2 until t = 1, and then 0.
    best = ocp.solve(moving_point(lambda x, u, at, integral: (at(x, 1) - 1) ** 2 + integral(u**2)))
    assert best.objective == pytest.approx(0.5)
    assert best.at([0.5, 1.5])["u"] == pytest.approx([0.5, 0], abs=1e-6)


def test_the_start_and_the_end_are_dates_too_and_an_impulse_comes_first():
    kicks = {"kick": {"at": [0, 1, 2], "jumps": {"x": 1}}}
    formula = "at(x, 0) + 10*at(x, 1) + 100*at(x, 2)"
    best = ocp.solve(
        moving_point(f"{formula} + integral(u^2)", controls={"u": [0, 1]}, impulses=kicks)
    )
    assert best.objective == pytest.approx(321)
    assert best.evaluate(formula) == pytest.approx(321)


def test_a_free_end_waits_for_the_date_and_a_free_date_is_chosen():
    reach = {"reach": "at(x, day) >= 1"}
    waiting = moving_point(
        "final(t) + integral(u^2)", time={"end": [0.1, 9]}, parameters={"day": 2}, constraints=reach
    )
    check = ocp.verify(waiting)
    assert check.passed
    assert check.objective == pytest.approx(2.5, rel=1e-6)
    # 2*day + 1/day is least at the root of 1/2.
    free = moving_point("2*day + integral(u^2)", parameters={"day": [0.3, 1.8]}, constraints=reach)
    assert ocp.solve(free).parameters["day"] == pytest.approx(math.sqrt(0.5), rel=1e-3)


def test_derive_states_the_jump_and_the_figure_marks_the_limit():
    system = ocp.derive(DEADLINE)
    assert str(system.jumps["t = 30: I"]) == "before(lambda_I) = after(lambda_I) - nu_holiday"
    assert system.constraints["nu_holiday"].text == "0.03 - at(I, 30)"
    lines = [line for ax in ocp.plot(solved(DEADLINE)).axes for line in ax.lines]
    assert [[30, pytest.approx(0.03)]] in [line.get_xydata().tolist() for line in lines]


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ("at(I, 130) <= 1", "outside the horizon, 0 to 120"),
        ("at(u, 30) <= 1", "depends on a control"),
        ("at(I, S) <= 1", "not constant"),
        ("at(I) <= 1", r"as in at\(I, 30\)"),
        ("I(30) <= 1", r"write at\(I, 30\)"),
        ("at(I, 30) <= I", "mixes values at each time"),
    ],
)
def test_a_date_with_no_meaning_is_refused(limit, words):
    with pytest.raises(ocp.ModelError, match=words):
        DEADLINE.subject_to(other=limit)
