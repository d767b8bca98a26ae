import casadi as ca
import numpy as np
import pytest
from pytest import approx
from sbml_files import Sbml
from support import run

import ocp
from ocp.errors import ModelWarning


def clock(**parameters):
    """x is the integral of k, which starts at 0."""
    return Sbml(k=0, x=0, **parameters).rate("x", "k")


@pytest.mark.parametrize(
    "trigger, options, fires_at",
    [
        ("time >= 4", {}, 4),
        ("a < time", {}, 2),
        ("(time - a)/2 > 1", {}, 4),
        ("!(7 - time > a)", {}, 5),
        ("time == 3", {}, 3),
        ("time > a && time < 3", {}, 2),
        ("time > 3 && time < a", {}, None),
        ("time > 3 && a == 1", {}, None),
        ("time > 3 || time > a", {}, 2),
        ("time > 20", {}, None),
        ("time > 0", {}, 0),
        ("time >= 0", {}, None),
        ("time >= -a", {}, None),
        ("time >= 0", {"initialValue": False}, 0),
        ("time < a", {"initialValue": False}, 0),
        ("a > 1", {"initialValue": False}, 0),
        ("time > 1", {"delay": "a"}, 3),
        ("time > 1", {"delay": "a", "persistent": False}, 3),
    ],
)
def test_an_event_fires_when_its_trigger_turns_true(tmp_path, trigger, options, fires_at):
    sbml = clock(a=2).event(trigger, {"k": 1}, **options)
    assert sbml.at(tmp_path, 10)["x"] == approx(0 if fires_at is None else 10 - fires_at)


@pytest.mark.parametrize("early, value", [(True, 1), (False, 3)])
def test_the_value_assigned_is_that_of_one_moment(tmp_path, early, value):
    sbml = clock().event("time > 1", {"k": "time"}, delay=2, early=early)
    assert sbml.at(tmp_path, 10)["x"] == approx(7 * value)


def test_the_latest_event_holds_whatever_values_are_set(tmp_path):
    sbml = clock(a=2, b=5).event("time > a", {"k": 1}).event("time > b", {"k": 10})
    assert sbml.at(tmp_path, 10)["x"] == approx(3 + 50)
    assert sbml.at(tmp_path, 10, a=8)["x"] == approx(30 + 2)


def test_an_event_may_build_on_earlier_ones_and_fire_again(tmp_path):
    sbml = clock().event("(time > 1 && time < 2) || time > 6", {"k": "2*k + 1"})
    assert not sbml.load(tmp_path).states.keys() - {"x"}
    assert sbml.at(tmp_path, 10)["x"] == approx(5 + 4 * 3)


def test_hundreds_of_steps_are_read(tmp_path):
    sbml = clock()
    for day in range(1, 210):
        sbml.event(f"time >= {day}", {"k": day})
    problem = sbml.load(tmp_path)
    at = (np.array([0.5, 1.5, 100.5, 300]), np.zeros(1), np.empty(0), problem.numbers.inputs)
    assert problem.equations.rates(*at)[0].ravel().tolist() == [0, 1, 100, 209]


def test_the_event_of_lower_priority_has_the_last_word(tmp_path):
    sbml = clock().event("time > 1", {"k": 2}, priority=1).event("time > 1", {"k": 3}, priority=5)
    assert sbml.at(tmp_path, 2)["x"] == approx(2)


def jumps(problem, x):
    """The time and the jump of each impulse, from the state x."""
    e = problem.equations
    rows = [ca.vertcat(i.time, ca.substitute(i.jump, e.t, i.time)).T for i in e.impulses]
    return ca.Function("f", [e.x, e.p], [ca.vcat(rows)])(x, problem.numbers.inputs).full().tolist()


def test_an_event_that_sets_a_state_is_an_impulse_within_the_horizon(tmp_path):
    sbml = clock(a=2).event("time >= a", {"x": 5, "k": 9}).event("time >= 50", {"x": "x + k"})
    problem = sbml.load(tmp_path)
    assert jumps(problem, 1) == [[2, 4], [50, 9]]
    assert jumps(problem.with_values(end=10, a=3), 1) == [[3, 4]]
    assert jumps(problem.with_values(a=0), 1) == [[0, 0], [50, 0]]  # true from the start


def test_a_parameter_that_an_event_takes_from_a_state_is_a_state(tmp_path):
    problem = clock().event("time >= 1", {"k": "2*x"}).load(tmp_path)
    assert list(problem.states) == ["k", "x"]
    assert jumps(problem, [1, 4]) == [[1, 7, 0]]


def test_resizing_a_compartment_keeps_the_amounts(tmp_path):
    sbml = clock().species("A", initialConcentration=6).event("time > 1", {"cell": 3})
    assert sbml.at(tmp_path, 2)["A"] == approx(2)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda s: s.event("x > 1", {"k": 1}, delay=1), "'e0': it has a delay, and its trigger"),
        (lambda s: s.event("sin(time) > 0", {"k": 1}), "cannot be worked out"),
        (lambda s: s.event("time > 1", {"k": 1}, delay="x"), "its delay depends on 'x'"),
        (lambda s: s.event("time > 1", {"k": "x"}, delay=1), "when it was triggered"),
        (lambda s: s.event("time == 1", {"k": 1}, delay=2, persistent=False), "cancelled"),
        (lambda s: s.event("time > 1", {"k": 1}).event("time > 1", {"k": 2}), "their order"),
    ],
)
def test_other_events_are_refused_by_name(tmp_path, build, message):
    with pytest.raises(ocp.ModelError, match=message):
        build(clock()).load(tmp_path)


def test_events_on_states_are_rules(tmp_path):
    # x rises to 2, falls to 1, and so on. The first event is at a known time.
    sbml = clock().event("time >= 1", {"k": 1}).event("x > 2", {"k": -1})
    sbml.event("x < 1 && k < 0", {"k": "-2*k"})
    assert [sbml.at(tmp_path, t)["x"] for t in (2.5, 3.5, 4.25)] == approx([1.5, 1.5, 1.5])


@pytest.mark.parametrize(("holds_before", "x"), [(True, 1), (False, 5)])
def test_a_trigger_on_a_state_fires_at_the_start_only_if_it_turns_true(tmp_path, holds_before, x):
    assert pool().event("x > 0", {"x": 5}, initialValue=holds_before).at(tmp_path, 1)["x"] == x


def test_events_on_states_whose_order_matters_stop_the_simulation(tmp_path):
    sbml = clock().event("time >= 1", {"k": 1}).event("x > 1", {"k": 2}).event("x > 1", {"k": 3})
    with pytest.raises(ocp.SolveError, match="'e1' and 'e2' fire together"):
        sbml.at(tmp_path, 3)


def pool(**parameters):
    """x stays as it is between events."""
    return Sbml(x=1, **parameters).rate("x", 0)


@pytest.mark.parametrize(("trigger", "at_ten"), [("time >= 10", 5), ("time > 10", 1)])
@pytest.mark.parametrize("end", [10, 40, 1e5])
def test_a_strict_trigger_has_not_fired_at_its_time(tmp_path, trigger, at_ten, end):
    problem = pool(k=1).event(trigger, {"x": 5, "k": 5}).load(tmp_path).with_values(end=end)
    curves = ocp.simulate(problem)
    assert (curves.at(10)["x"], curves.at(10)["k"]) == approx((at_ten, at_ten))
    assert curves.at(end)["x"] == approx(5 if end > 10 else at_ten)


def test_a_strict_trigger_comes_after_another_at_its_time(tmp_path):
    sbml = pool(k=1).event("time > 2", {"x": "x*k"}).event("time >= 2", {"x": "x + k", "k": 7})
    assert sbml.at(tmp_path, 3)["x"] == approx((1 + 1) * 7)


def test_a_model_with_a_strict_trigger_can_be_solved(tmp_path):
    sbml = clock().event("time > 1", {"x": "x + 3", "k": 1})
    assert run("new", tmp_path / "mine", "--like", sbml.save(tmp_path)).code == 0
    text = (tmp_path / "mine.toml").read_text().replace('x = "k"', 'x = "k + u"')
    text += '[controls]\nu = [-9, 9]\n[objective]\nminimize = "final(x^2) + integral(2*u^2)"'
    (tmp_path / "mine.toml").write_text(text)
    verdict = ocp.verify(ocp.load(tmp_path / "mine.toml").with_values(end=2))
    assert verdict.passed
    assert verdict.solution.objective == approx(8, rel=1e-6)  # (4 + 2u)^2 + 4u^2 at u = -1


def test_events_that_rounding_or_new_values_bring_together_are_not_added_up(tmp_path):
    sbml = pool().event("time >= 0.3", {"x": 10}).event("time >= 0.1", {"x": 20}, delay=0.2)
    with pytest.raises(ocp.ModelError, match="event 'e1': it happens at the same time as 'e0'"):
        sbml.load(tmp_path)
    sbml = pool(a=1).event("time >= a", {"x": 10}).event("time >= 2", {"x": 20})
    assert [sbml.at(tmp_path, 5, a=a)["x"] for a in (1, 3)] == approx([20, 10])
    with pytest.raises(ocp.ModelError, match="same time"):
        sbml.at(tmp_path, 5, a=2)
    assert sbml.at(tmp_path, 1, a=2)["x"] == approx(1)  # beyond the end, neither happens


@pytest.mark.parametrize(("priority", "last"), [(1, 10), (9, 20)])
def test_priorities_order_the_events_that_new_values_bring_together(tmp_path, priority, last):
    sbml = pool(a=1, k=0).event("time >= a", {"x": 10, "k": 10}, priority=priority)
    values = sbml.event("time >= 2", {"x": 20, "k": 20}, priority=5).at(tmp_path, 5, a=2)
    assert (values["x"], values["k"]) == approx((last, last))


def test_additions_at_one_time_add_up_only_if_each_sees_the_one_before(tmp_path):
    def doses(**options):
        sbml = pool().event("time >= 2", {"x": "x + 10"}, priority=2, **options)
        return sbml.event("time >= 2", {"x": "x + 20"}, priority=1, **options).at(tmp_path, 3)["x"]

    assert (doses(early=False), doses(early=True)) == approx((31, 21))


def test_steps_that_new_values_bring_together_draw_a_warning(tmp_path):
    sbml = clock(a=1).event("time >= a", {"k": 1}).event("time >= 2", {"k": 3})
    with pytest.warns(ModelWarning, match="same time.*value of 'e1' was taken"):
        assert sbml.at(tmp_path, 4, a=2)["x"] == approx(6)


def test_a_delay_cannot_be_set_below_zero(tmp_path):
    problem = pool(a=1).event("time >= 3", {"x": 5}, delay="a").load(tmp_path)
    with pytest.raises(ocp.ModelError, match="event 'e0': its delay is negative"):
        problem.with_values(a=-1)
