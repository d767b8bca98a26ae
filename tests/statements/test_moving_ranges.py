"""Ranges of controls that depend on the time or on a series."""

import numpy as np
import pytest
from support import ROOT, solved

import ocp

GROWING = ocp.load(ROOT / "tests" / "statements" / "growing_range.toml")


def tracking(control, **tables):
    """The control would like to be 1 at all times."""
    return ocp.Problem(
        time={"end": 2},
        states={"x": 0},
        controls={"u": control},
        dynamics={"x": "u"},
        objective={"minimize": "integral((u - 1)^2)"},
        **tables,
    )


def test_a_growing_range_has_the_known_optimum_which_is_saved_whole(tmp_path):
    solved(GROWING).save(tmp_path / "best.json")
    best = ocp.load_solution(tmp_path / "best.json")
    assert best.problem == GROWING
    assert best.objective == pytest.approx(7.636495, rel=2e-6)
    assert ocp.verify(best).verdict == "agree"
    assert list(best.controls) == ["u"]
    assert [arc.kind for arc in best.arcs["u"]] == ["upper", "interior"]
    assert (best["u"] <= 0.7 * (1 - np.exp(-best.t / 80)) + 1e-9).all()
    assert ocp.simulate(GROWING, best).objective == pytest.approx(best.objective, rel=1e-6)


@pytest.mark.parametrize(
    ("control", "tables", "objective"),
    [
        ([0, "t"], {}, 1 / 3),
        (["if(t < 1, 0.5, 0)", "if(t < 1, 0.5, 3)"], {}, 1 / 4),  # fixed until a date
        (["t", "inf"], {}, 1 / 3),
        (["-inf", "cap"], {"series": {"cap": {"times": [0, 2], "values": [0, 2]}}}, 1 / 3),
        ({"range": [0, "t"], "every": 0.5}, {}, 0.5 + 0.125),
        ({"range": [0, "if(t < 1, 0, 3)"], "every": 0.5}, {}, 1),
    ],
)
def test_a_control_keeps_to_a_range_that_moves(control, tables, objective):
    check = ocp.verify(tracking(control, **tables))
    assert check.passed
    assert check.objective == pytest.approx(objective, rel=2e-6)


def test_a_simulation_keeps_to_the_range_and_off_is_the_value_nearest_to_zero():
    problem = tracking(["if(t < 1, 0.5, 0)", "0.5 + t"])
    assert ocp.simulate(problem).evaluate("final(x)") == pytest.approx(0.5)
    assert ocp.simulate(problem, {"u": 9}).evaluate("final(x)") == pytest.approx(3)
    assert ocp.simulate(problem.with_values(u="t^2")).evaluate("final(x)") == pytest.approx(8 / 3)


def test_the_law_is_clipped_to_the_moving_bound():
    assert ocp.derive(tracking([0, "t"])).controls["u"].text.startswith("min(t, max(0,")


def test_one_policy_for_several_futures_keeps_the_narrowest_range():
    futures = {"slow": {"k": 1}, "fast": {"k": 2}}
    plan = ocp.robust(tracking([0, "k*t"], parameters={"k": 2}, scenarios=futures), [*futures])
    assert plan.objective == pytest.approx(1 / 3, rel=1e-5)


@pytest.mark.parametrize(
    ("control", "words"),
    [
        ([1, "2 - t"], "reversed at t = 1"),
        ([0, "x"], r"'x' is in \[states\]"),
        ([0, "sqrt(1 - t)"], "not a finite number at t = 1"),
    ],
)
def test_a_range_with_no_meaning_is_refused(control, words):
    with pytest.raises(ocp.ModelError, match=words):
        tracking(control)
