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
