"""Fits of impulses, lags and dates, against closed forms and reference values."""

from pathlib import Path

import pytest

import ocp


def test_the_size_of_a_jump_is_estimated_from_totals():
    problem = ocp.Problem(
        time={"end": 4},
        parameters={"share": 0.1},
        states={"x": 10},
        dynamics={"x": 0},
        impulses={"cull": {"at": [1.5], "jumps": {"x": "-share*x"}}},
    )
    data = {"t": [1, 2, 3, 4], "y": [10, 8, 6, 6]}
    result = ocp.fit(problem, data, "share", {"y": "integral(x)"}, starts=1)
    assert result["share"].value == pytest.approx(0.4, rel=1e-6)


def test_a_state_that_slides_along_a_threshold_is_fitted_by_simulations():
    problem = ocp.Problem(
        time={"end": 4},
        parameters={"level": 1.2},
        states={"x": 0},
        dynamics={"x": "if(x < level, 1, -3)"},
    )
    data = {"t": [1, 2, 3, 4], "y": [0.5, 1.375, 1.5, 1.5]}
    result = ocp.fit(problem, data, "level", {"y": "integral(x)"}, starts=1)
    assert result["level"].value == pytest.approx(1.5, rel=1e-5)


def test_a_fit_that_a_simulation_contradicts_is_made_by_simulations(monkeypatch):
    monkeypatch.setattr("ocp.fitting.observer.has_events", lambda form: False)
    problem = ocp.Problem(
        time={"end": 4},
        parameters={"b": 0.98},
        states={"x": 0},
        dynamics={"x": "b"},
        impulses={"reset": {"when": "x > 2.5", "jumps": {"x": -0.9}}},
    )
    data = {"t": [1, 2, 3, 4], "x": [1, 2, 2.1, 2.2]}
    assert ocp.fit(problem, data, "b", "x", sd=0.01, starts=1)["b"].value == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "estimate", "observe", "expected"),
    [
        ("fit_lagged", "beta,reported,ifr,lag", {"deaths": "integral(dying)"}, 17.441),
        ("fit_change", "beta,beta2,change", {}, 33.3831),
    ],
)
def test_a_lag_and_a_date_reach_their_reference_values(name, estimate, observe, expected):
    files = (Path(__file__).parent / "waves" / f"{name}.{kind}" for kind in ("toml", "csv"))
    observe = {"cases": "reported*integral(new)", **observe}
    result = ocp.fit(*files, estimate, observe, loss="poisson", origin="2024-01-07", starts=3)
    assert result[result.names[-1]].value == pytest.approx(expected, rel=1e-4)
    assert not result.notes
