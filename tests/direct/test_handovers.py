"""A supply that moves with the states, and that passes from one control to the next."""

import logging

import numpy as np
import pytest
from support import ROOT

import ocp
from ocp.direct.starting import guess, valleys
from ocp.direct.switching import handovers
from ocp.rewriting.chain import Chain
from ocp.rewriting.standard import standard_form

SUPPLY = ocp.load(ROOT / "tests" / "questions" / "supply_45.toml")
TABLES = {
    "time": {"end": 10},
    "states": {"x": 1, "y": 10},
    "controls": {"v": [0, 0.25], "w": [0, 0.25]},
    "dynamics": {"x": "-v*x", "y": "-w*y"},
    "objective": {"minimize": "integral(10*x + y)"},
    "constraints": {"doses": "v*x + w*y <= 0.1"},
}
TWO_GROUPS = ocp.Problem(**TABLES)
# x falls as 1 - t/10 until v reaches 1/4, at t = 6, and then decays. x + y falls as 11 - t/10.
OPTIMUM = 9 * (4.2 + 1.6 * (1 - np.exp(-1))) + 105


@pytest.mark.parametrize("method", ["collocation", "shooting"])
def test_the_mesh_has_a_break_where_the_first_group_can_take_no_more(method, caplog):
    caplog.set_level(logging.INFO, "ocp")
    solution = ocp.solve(TWO_GROUPS, method)
    assert solution.objective == pytest.approx(OPTIMUM, rel=1e-6)
    assert np.abs(solution.trajectory.breaks - 6).min() < 1e-3
    assert "No optimum" not in caplog.text


def test_intervals_are_split_instead_where_the_handovers_lead_nowhere(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "ocp")
    monkeypatch.setattr(handovers.Handovers, "patience", 1)
    assert ocp.solve(TWO_GROUPS).objective == pytest.approx(OPTIMUM, rel=1e-6)
    assert "No optimum with these handovers" in caplog.text


@pytest.mark.parametrize(
    "problem",
    [
        TWO_GROUPS.subject_to(staff="v + w <= 0.2"),
        ocp.Problem(**TABLES | {"objective": {"minimize": "integral(10*x + y + v^2)"}}),
    ],
)
def test_no_order_of_priority_holds_with_a_second_limit_or_a_curved_cost(problem):
    both = np.ones(2, dtype=bool)
    assert handovers.by_priority(standard_form(TWO_GROUPS), both)
    assert not handovers.by_priority(standard_form(problem), both)


def test_a_guess_that_would_overdraw_the_supply_is_rationed():
    form = standard_form(SUPPLY)
    rationed = guess.following(Chain(form, ()), np.full((6, 3), 0.05), form.numbers.inputs)
    excess = form.bolza.along(*rationed.path(np.array([0.5]), form.numbers))[3]
    assert excess[0] == pytest.approx(0, abs=1e-4)
    assert excess.max() < 0.0031  # the supply itself; in full the excess would be 15 times that


@pytest.mark.slow
def test_serving_another_group_first_is_tried(monkeypatch):
    problem = SUPPLY.with_values(beta=0.2213, gamma=0.1213, end=144)
    best = ocp.solve(problem)
    assert best.at(1.0)["v1"] > 0.01
    monkeypatch.setattr(
        valleys, "_other_priorities", lambda form, _: valleys.screened(form).policies.take([])
    )
    usual = ocp.solve(problem)
    assert usual.at(1.0)["v3"] > 0.01
    assert best.objective < 0.95 * usual.objective
