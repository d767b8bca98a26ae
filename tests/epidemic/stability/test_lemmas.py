"""What a referee asks for: non-negative states, bounded populations, and a and b as formulas."""

import pytest

import ocp

VALUES = {"Lambda": 2, "beta": 0.01, "gamma": 0.2, "mu": 0.05, "r": 0.3, "K": 50}
SIR = {
    "S": "Lambda - beta*S*I - mu*S",
    "I": "beta*S*I - (gamma + mu)*I",
    "R": "gamma*I - mu*R",
}


def model(**dynamics):
    return ocp.Problem(
        time={"end": 10},
        parameters=VALUES,
        states={name: 5 for name in SIR | dynamics},
        controls={"v": [0, 0.5]},
        dynamics=SIR | dynamics,
        epidemic={"infected": ["I"], "new_infections": {"I": "beta*S*I"}},
    )


def lemmas(**dynamics):
    return ocp.equilibria(model(**dynamics), starts=1).to_dict()


def test_the_textbook_model_stays_non_negative_and_below_lambda_over_mu():
    found = lemmas()
    assert found["positivity"]["holds"]
    assert found["positivity"]["at_zero"] == {"S": "Lambda", "I": "0", "R": "I*gamma"}
    (bound,) = found["bounds"]
    assert (bound["formula"], bound["value"]) == ("Lambda/mu", pytest.approx(40))


def test_doses_that_do_not_vanish_with_the_susceptible_are_named():
    found = lemmas(S=SIR["S"] + " - 9*v", R=SIR["R"] + " + 9*v")
    assert found["positivity"]["negative"] == {"S": "-9*v"}


@pytest.mark.parametrize(
    ("births", "value"),
    [
        ("Lambda*(1 + cos(t)/2)", 60),
        ("Lambda*(1 - v)", 40),
        ("Lambda*(1 + v)", 60),
        ("r*(S + I + R)*(1 - (S + I + R)/K)", 50 * (1 - 0.05 / 0.3)),
        ("mu*(S + I + R)", 15),
    ],
)
def test_other_births_have_their_own_bounds(births, value):
    (bound,) = lemmas(S=f"{births} - beta*S*I - mu*S")["bounds"]
    assert bound["value"] == pytest.approx(value)


def test_growth_without_limit_is_named():
    (bound,) = lemmas(S="r*S - beta*S*I - mu*S")["bounds"]
    assert bound["value"] is None
    assert "r" in bound["obstacle"]


def test_a_and_b_are_those_of_the_papers():
    found = ocp.bifurcation(model(), "beta", (0.005, 0.008)).formulas
    assert found["b"] == "Lambda*v_I*w_I/mu"
    assert found["w_S"] == "-Lambda*beta*w_I/mu^2"
    assert found["a"] in ("2*beta*v_I*w_I*w_S", "-2*Lambda*beta^2*v_I*w_I^2/mu^2")
