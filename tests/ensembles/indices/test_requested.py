"""PRCC of totals and of states over time, from simulations alone."""

import numpy as np
import pytest
from scipy import stats

import ocp
from ocp.ensembles.indices.estimators import critical_correlation, prcc

DECAY = ocp.Problem(
    time={"end": 2},
    parameters={"k": 1.0, "beta": 0.1, "weight": 3.0},
    states={"I": 1.0},
    controls={"u": [0, 1]},
    dynamics={"I": "beta*I - (k + u)*I"},
    objective={"minimize": "integral(I + weight*u^2)"},
    epidemic={"infected": ["I"], "new_infections": {"I": "beta*I"}},
)
HOW = {"spread": 0.2, "samples": 24, "of": ["final(I)", "I"], "simulate": True, "workers": 1}


@pytest.fixture(scope="module")
def sample():
    return ocp.uncertainty(DECAY, ["k", "beta", "weight", "I"], **HOW)


def test_a_total_has_its_closed_form_and_its_indices(sample):
    assert {row.status for row in sample.rows} == {"simulated"}
    exact = sample["I"] * np.exp(2 * (sample["beta"] - sample["k"]))
    assert sample["final(I)"] == pytest.approx(exact, rel=1e-5)
    assert sample.prcc["final(I)"]["k"].value < -0.9
    assert sample.prcc["final(I)"]["k"].p < 1e-6


def test_an_input_that_an_output_does_not_contain_gets_no_index(sample):
    assert list(sample.prcc["r0"]) == ["k", "beta"]
    assert list(sample.prcc["final(I)"]) == list(sample.prcc_over_time["I"]) == ["k", "beta", "I"]


def test_the_course_starts_with_the_initial_value_and_ends_with_the_final_one(sample):
    course = sample.prcc_over_time["I"]
    assert course["I"].value[0] == pytest.approx(1)
    assert course["k"].value[-1] == pytest.approx(sample.prcc["final(I)"]["k"].value)
    assert len(ocp.plot(sample, show="over time").axes[0].lines) == 3


def test_stored_rows_resume_with_their_totals(tmp_path):
    first, again = (
        ocp.uncertainty(DECAY, ["k"], out=tmp_path, **HOW | {"samples": 3}) for _ in "12"
    )
    assert again.resumed == 3
    assert again["final(I)"].tolist() == first["final(I)"].tolist()


def test_a_fault_in_an_output_is_refused_before_any_row():
    with pytest.raises(ocp.ModelError, match="'J' is not defined"):
        ocp.uncertainty(DECAY, ["k"], spread=0.1, of="peak(J)")


def test_with_one_input_the_p_value_is_spearmans():
    x, noise = np.random.default_rng(1).random((2, 30))
    (found,) = prcc(x[:, None], x + 2 * noise)
    assert found.p == pytest.approx(stats.spearmanr(x, x + 2 * noise).pvalue)
    assert critical_correlation(30, 1, found.p) == pytest.approx(abs(found.value))
