"""`derive` proves each formula against CasADi, so these tests are about the form that it takes."""

import numpy as np
import pytest

import ocp

CONTACTS = np.array([[3.0, 2.0, 0.5], [1.0, 6.0, 1.0], [0.2, 3.0, 2.0]])
INFECTION = {"S[a] -> I[a]": "(1 - u[a])*S[a]*sum(b, C[a,b]*I[b])", "I[a] ->": "gamma*I[a]"}


def model(**tables):
    given = {
        "time": {"end": 10},
        "groups": {"a": ["young", "adult", "old"], "b": "a", "risk": ["adult", "old"]},
        "parameters": {"C[a,b]": CONTACTS, "gamma": 0.2, "w[a]": [1, 2, 3]},
        "states": {"S[a]": 0.3, "I[a]": 0.01},
        "controls": {"u[a]": [0, 0.9]},
        "flows": INFECTION,
        "objective": {"minimize": "integral(sum(a, I[a] + w[a]*u[a]^2))"},
    }
    return ocp.Problem(**given | tables)


def test_each_family_has_one_equation_with_its_sums():
    found = ocp.derive(model())
    assert list(found.adjoints) == ["S[a]", "I[a]"]
    assert found.adjoints["I[a]"].text == (
        "-1 + sum(b, (lambda_S[b] - lambda_I[b])*C[b,a]*(1 - u[b])*S[b]) + lambda_I[a]*gamma"
    )
    assert r"\sum_{b} \left(\lambda_{S,b} - \lambda_{I,b}\right) C_{b,a}" in found.latex
    assert found.kinds == {"u[a]": "explicit"}


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"flows": INFECTION | {"S[a-1] -> S[a]": "S[a-1]/w[a-1]", "-> S[young]": 0.1}},
        {"flows": INFECTION | {"I[a] -> I[a+1]": "I[a]", "S[a] -> S[b]": "C[a,b]*S[a]"}},
        {
            "objective": {
                "minimize": "sum(risk, w[risk]*integral(I[risk])) + integral(sum(a, u[a]^2))"
            }
        },
        {"objective": {"maximize": "sum(a, final(S[a])^2) - integral(sum(a, exp(u[a])))"}},
        {"constraints": {"cap[a]": "0 <= u[a]*S[a] <= 0.2", "all": "final(sum(a, I[a])) <= 1"}},
        {"controls": {"u[a]": [0, "1/w[a]"]}, "groups": {"a": 3, "b": "a"}},
        {
            "flows": {},
            "groups": {"a": ["young", "adult", "old"], "b": "a", "c": "a"},
            "definitions": {"N": "sum(a, S[a] + I[a])", "f[a]": "sum(b, C[a,b]*I[b])/N"},
            "dynamics": {
                "S[a]": "S[a-1] - (1 - u[a])*f[a]*S[a]",
                "S[young]": "N - f[young]*S[young]",
                "I[a]": "(1 - u[a])*f[a]*S[a] - gamma*I[a]",
            },
        },
    ],
)
def test_what_is_printed_passes_the_audit(tables):
    found = ocp.derive(model(**tables))
    assert (list(found.adjoints), list(found.controls)) == (["S[a]", "I[a]"], ["u[a]"])
    assert ocp.audit(model(**tables, claims=found.claims)).passed


@pytest.mark.slow
def test_two_indices_and_a_sum_that_needs_a_third():
    problem = model(
        groups={"a": 3, "b": "a", "p": 2},
        states={"S[p,a]": 0.3, "I[p,a]": 0.01},
        flows={"S[p,a] -> I[p,a]": "(1 - u[a])*S[p,a]*sum(p, b, C[a,b]*I[p,b])"},
        objective={"minimize": "peak(sum(p, a, I[p,a])) + integral(sum(a, u[a]^2))"},
    )
    found = ocp.derive(problem)
    assert "sum(q, (lambda_S[q,b] - lambda_I[q,b])*S[q,b])" in found.adjoints["I[p,a]"].text
    assert "The index q runs over the same groups as p." in str(found)


def test_a_law_that_holds_other_members_is_implicit():
    objective = {"minimize": "integral(sum(a, I[a]) + sum(a, u[a])^2)"}
    assert ocp.derive(model(objective=objective)).kinds == {"u[a]": "implicit"}


def test_members_with_no_common_formula_are_derived_one_by_one():
    problem = model(flows=INFECTION | {"I[a] ->": lambda I, gamma: gamma * I})
    assert list(ocp.derive(problem).adjoints) == list(problem.states)


def test_a_series_stays_a_name():
    rain = {"times": [0, 5, 10], "values": [1, 3, 2], "between": "step"}
    problem = model(series={"rain": rain}, flows=INFECTION | {"I[a] ->": "rain*I[a]"})
    assert ocp.derive(problem).adjoints["I[a]"].text.endswith("lambda_I[a]*rain")
