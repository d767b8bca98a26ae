import pytest

import ocp
from ocp.economics import outcomes
from ocp.present.report.sections import model

SIR = {
    "time": {"end": 10},
    "parameters": {"beta": 2},
    "states": {"S": 0.9, "I": 0.1},
    "controls": {"u": [0, 1]},
    "definitions": {"new": "(1 - u)*beta*S*I"},
    "dynamics": {"S": "1 - S - new", "I": "new - I"},
    "objective": {"minimize": "integral(I + u^2)"},
    "epidemic": {"infected": ["I"], "new_infections": {"I": "new"}},
}
WITH = {
    r"delays \(new\(t - 1\)": {"dynamics": {"S": "1 - S - new", "I": "new(t - 1) - I"}},
    r"impulses \(p\)": {"impulses": {"p": {"every": 2, "jumps": {"S": "-S/2"}}}},
}
ANALYSES = {
    "equilibria": ocp.equilibria,
    "global_stability": ocp.global_stability,
    "bifurcation": lambda problem: ocp.bifurcation(problem, "beta"),
    "indices of a state": lambda problem: ocp.sensitivity(problem, "I"),
    "audit": ocp.audit,
}


@pytest.mark.parametrize("feature", WITH)
@pytest.mark.parametrize("analysis", ANALYSES)
def test_an_analysis_that_does_not_apply_names_the_reason(analysis, feature):
    with pytest.raises(ocp.ModelError, match=f"does not apply to a model with {feature}"):
        ANALYSES[analysis](ocp.Problem(**SIR | WITH[feature]))


def test_the_effective_r_refuses_a_delay():
    with pytest.raises(ocp.ModelError, match="The effective R does not apply"):
        ocp.effective_r(ocp.Problem(**SIR | next(iter(WITH.values()))))


def test_the_report_states_the_delays_and_the_impulses():
    tables = SIR | {key: part for change in WITH.values() for key, part in change.items()}
    text = repr(list(model.model(ocp.Problem(**tables, history={"I": "exp(t)/10"}))))
    assert "{new}(t - 1)" in text
    assert "I(t) =" in text
    assert "every 2 (S += -S/2)" in text


def test_an_impulse_of_free_size_is_a_part_of_strategies():
    pulse = {"p": {"every": 5, "range": [0, 1], "jumps": {"S": "-p*S"}}}
    problem = ocp.Problem(**SIR | next(iter(WITH.values())), impulses=pulse)
    assert list(outcomes.strategies(problem)) == ["u", "p", "u+p"]
    assert outcomes.restricted(problem, ["u"]).equations.free == ()
    with pytest.raises(ocp.ModelError, match="would leave out the impulses"):
        ocp.compare(problem)
