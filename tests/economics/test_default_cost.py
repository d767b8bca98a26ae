"""The default cost counts what the objective pays for a control, or refuses."""

import pytest

import ocp

PRICE = "2*v*S + 20*v^2"


def vaccination(objective, **parameters):
    return ocp.Problem(
        time={"end": 60},
        parameters={"beta": 0.4, "gamma": 0.15, "mu": 0.01, **parameters},
        states={"S": 0.98, "I": 0.02, "R": 0, "spent": 0},
        controls={"u": [0, 0.6], "v": [0, 0.05]},
        definitions={"inc": "(1 - u)*beta*S*I"},
        dynamics={
            "S": "mu - inc - mu*S - v*S",
            "I": "inc - (gamma + mu)*I",
            "R": "gamma*I + v*S",
            "spent": PRICE,
        },
        objective={"minimize": objective},
        epidemic={"infected": ["I"], "new_infections": {"I": "inc"}},
    )


def test_a_cost_in_a_counter_counts_as_a_running_one_does():
    found = ocp.compare(vaccination("integral(I + 0.5*u^2) + final(spent)"), ["v"], workers=1)
    assert found["v"].cost == pytest.approx(1.8677, rel=1e-3)
    assert found["v"].cost == pytest.approx(found.solutions["v"].evaluate(f"integral({PRICE})"))


def test_a_compartment_in_the_objective_is_no_cost_and_a_free_control_is_named():
    found = ocp.compare(vaccination("integral(u^2) + final(R)"), [], constant={"v": 0.01})
    assert found["v=0.01"].cost == 0
    assert any("no direct cost on v" in note for note in found.notes)


@pytest.mark.parametrize(
    ("price", "reason"),
    [("peak(v)", "peak of a control"), ("k", "free k"), ("final(spent)^2", "not linear")],
)
def test_a_price_that_no_rate_holds_is_refused(price, reason):
    problem = vaccination(f"integral(I + u^2) + {price}", k=[0, 1]).subject_to(supply="v <= k")
    with pytest.raises(ocp.ModelError, match=reason):
        ocp.compare(problem, workers=1)


def test_the_average_ratio_and_the_share_averted_are_against_no_control():
    found = ocp.compare(vaccination("integral(I + u^2)"), [], constant={"u": 0.5})
    row, none = found["u=0.5"], found["no control"]
    assert row.acer == pytest.approx(0.25 * 60 / (none.burden - row.burden))
    assert row.averted == pytest.approx(1 - row.burden / none.burden)
    assert none.acer is None
