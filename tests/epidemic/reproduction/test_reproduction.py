"""R0, its formula, its indices and the critical levels, against closed forms."""

import math
import pickle

import numpy as np
import pytest
from epidemic import textbook
from epidemic.textbook import model, seir, sir
from support import case, paper

import ocp

SEIR_R0 = 0.6 * 0.25 / (0.27 * 0.22)
VIRUS_CELLS = (0.01 + math.sqrt(0.01**2 + 4 * 10 * 0.03 / 1500)) * 1500 / (2 * 0.03)
KNOWN = {
    "seir": (seir(), SEIR_R0),
    "held controls": (seir().with_values(u=0.5, v=0.01), SEIR_R0 * 0.5 * 0.02 / 0.03),
    "waning returns everyone": (textbook.closed_sirs(), 1000 * 0.0005 / 0.2),
    "the immune stay immune": (textbook.closed_sirs(waning=0), 940 * 0.0005 / 0.2),
    "two strains": (textbook.two_strains(0.3, 0.4), 1.6),
    "vectors": (textbook.ross_macdonald(), math.sqrt(10 * 0.09 * 0.02 / 0.005)),
    "water": (textbook.cholera(), 1e4 * 10 / (1e6 * 0.33 * 0.2)),
    "logistic cells": (textbook.virus(), 500 * 2.4e-5 * VIRUS_CELLS / 2.4),
    "treatment capacity": (sir(removal="gamma*I + min(I, 0.01)"), 0.5 / 1.25),
    "given state": (sir(epidemic={"disease_free": {"S": 0.5}}), 1.0),
}


@pytest.mark.parametrize(("problem", "expected"), KNOWN.values(), ids=KNOWN)
def test_r0_is_the_closed_form(problem, expected):
    assert ocp.r0(problem).r0 == pytest.approx(expected, rel=1e-9)


def test_the_matrices_and_the_state_are_those_of_the_textbook():
    found = ocp.r0(seir())
    assert found.infected == ("E", "I")
    np.testing.assert_allclose(found.F, [[0, 0.6], [0, 0]])
    np.testing.assert_allclose(found.V, [[0.27, 0], [-0.25, 0.22]])
    assert dict(found.disease_free) == pytest.approx(dict(S=1000, E=0, I=0, R=0, cases=0))


def test_a_closed_population_says_which_state_was_used():
    found = ocp.r0(textbook.closed_sirs(waning=0))
    assert dict(found.disease_free) == pytest.approx({"S": 940, "I": 0, "R": 60})
    assert "not unique" in repr(found)
    assert found.other_indices["S"] == pytest.approx(900 / 940)


@pytest.mark.parametrize(
    "problem",
    [seir(), textbook.cholera(), paper("south_africa"), case("tb_two_strain"), case("sica_hiv")],
)
def test_the_formula_gives_r0_at_other_parameters_and_controls(problem):
    rng, formula = np.random.default_rng(0), ocp.r0(problem).formula.replace("^", "**")
    for _ in range(3):
        values = {n: v * rng.uniform(0.7, 1) for n, v in problem.numbers.parameters.items()}
        values |= {name: rng.uniform(0, 0.5) for name in problem.controls}
        expected = ocp.r0(problem.with_values(values)).r0
        assert eval(formula, {"sqrt": math.sqrt}, values) == pytest.approx(expected, rel=1e-9)


def test_three_groups_that_mix_freely_have_a_number_but_no_formula():
    mixing = np.random.default_rng(1).uniform(0.1, 1, (3, 3)).round(3)
    new = {f"I{i}": f"(1 - I{i})*({a}*I0 + {b}*I1 + {c}*I2)" for i, (a, b, c) in enumerate(mixing)}
    dynamics = {name: f"{term} - gamma*{name}" for name, term in new.items()}
    found = ocp.r0(model({"gamma": 0.5}, dict.fromkeys(new, 0.01), dynamics, new))
    assert found.r0 == pytest.approx(np.abs(np.linalg.eigvals(mixing)).max() / 0.5)
    assert found.formula is None


@pytest.mark.parametrize(
    "problem",
    [
        seir(beta="3*gamma").with_values(v=0.005),
        textbook.virus(),
        textbook.closed_sirs(),
        case("dengue_four_controls"),
    ],
)
def test_the_indices_are_the_slopes_of_r0(problem):
    found = ocp.r0(problem)
    for name, value in problem.numbers.parameters.items():
        up, down = (ocp.r0(problem.with_values({name: value * k})).r0 for k in (1.0001, 0.9999))
        assert found.indices[name] == pytest.approx((up - down) / 2e-4 / found.r0, abs=1e-6)


def test_strains_that_tie_have_no_index_for_what_parts_them():
    indices = ocp.r0(textbook.two_strains(0.5, 0.5)).indices
    assert math.isnan(indices["b1"])
    assert indices["gamma"] == pytest.approx(-0.8)


def test_the_critical_level_is_found_or_said_not_to_exist():
    critical = ocp.r0(seir()).critical
    assert critical["u"].level == pytest.approx(1 - 1 / SEIR_R0, rel=1e-10)
    assert critical["v"].level is None
    assert (critical["v"].lowest, critical["v"].at) == pytest.approx((SEIR_R0 * 2 / 3, 0.01))


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (sir(arrivals="0.001"), "arrive from outside"),
        (seir(mu=0), "S grows without bound"),
        (seir(Lambda=0), "dies out"),
        (sir(beta=-0.5), "new-infection term is negative"),
        (sir(removal="-mu*I"), "I does not empty"),
        (sir("beta*S*sqrt(I)"), "no finite slope"),
        (sir(epidemic={"disease_free": {"I": 0.1}}), "an infected state is 0"),
        (case("goddard"), r"Add an \[epidemic\] table"),
        ({"states": {}}, "takes a Problem"),
    ],
)
def test_a_failed_assumption_is_named(problem, cause):
    with pytest.raises(ocp.ModelError, match=cause):
        ocp.r0(problem)


def test_assume_switches_arrivals_off_for_r0_alone():
    problem = sir(arrivals="m", m=0.001, epidemic={"assume": {"m": 0}})
    assert ocp.r0(problem).r0 == pytest.approx(2)
    assert [one.disease_free for one in ocp.equilibria(problem)] == [False]


def test_rates_that_change_without_repeating_are_said_to_be_frozen():
    assert "no threshold for a seasonal one" in repr(ocp.r0(sir("beta*(1 + exp(-t)/4)*S*I")))


def test_a_result_pickles():
    found = ocp.r0(seir())
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


def test_the_grid_is_the_closed_form_and_blank_where_r0_is_not_defined():
    beta, u = np.array([-0.1, 0.3, 0.6]), np.array([0, 0.25, 0.5, 0.75])
    grid = ocp.r0_grid(seir(), beta=beta, u=u)
    assert grid.r0[1:] == pytest.approx(SEIR_R0 * np.outer(beta[1:] / 0.6, 1 - u))
    assert np.isnan(grid.r0[0]).all()
    assert "negative" in grid.failure


def test_new_infections_leave_no_rounding_in_the_matrix_of_transitions():
    funerals = ocp.Problem(
        time={"end": 1},
        parameters={"N": 200000, "b": 0.588, "c": 7.653},
        states={"S": "N - 3", "E": 0, "I": 3, "D": 0},
        dynamics={
            "S": "-S*(b*I + c*D)/N",
            "E": "S*(b*I + c*D)/N - E",
            "I": "E - 2*I",
            "D": "2*I - 3*D",
        },
        epidemic={"infected": ["E", "I", "D"], "new_infections": {"E": "(b*I/N + c*D/N)*S"}},
    )
    assert ocp.r0(funerals).V.tolist() == [[1, 0, 0], [-1, 2, 0], [0, -2, 3]]


def test_a_control_under_which_r0_is_undefined_is_not_called_useless():
    problem = ocp.Problem(
        time={"end": 100},
        states={"S": 0.99, "I": 0.01},
        controls={"v": [0, 0.1], "u": [0, 0.1]},
        flows={"S -> I": "(1 - u)*0.5*S*I", "S ->": "v*S", "I ->": "0.25*I"},
        epidemic={"infected": ["I"]},
    )
    text = str(ocp.r0(problem))
    assert "v  none found: R0 is not defined in all of its range" in text
    assert "u  none: the least R0 in its range is 1.8, at 0.1" in text


def two_routes(infected, shed=3):
    """Infection by contact and through water, where the pathogen is first fresh and then aged."""
    new = "(0.1*I + 0.2*B)*S"
    rates = {"S": f"0.01*(1 - S) - {new}", "I": f"{new} - I/2", "A": "e*I - A", "B": "A - 2*B"}
    return model({"e": shed}, {"S": 1, "I": 0.01, "A": 0, "B": 5}, rates, {"I": new}, infected)


@pytest.mark.parametrize(("infected", "missing"), [("I", "A and B"), ("IB", "A"), ("IA", "B")])
def test_a_route_of_infection_that_is_not_listed_is_refused(infected, missing):
    with pytest.raises(ocp.ModelError, match=f"infection also passes through {missing}, and R0"):
        ocp.r0(two_routes(infected))


@pytest.mark.parametrize("analysis", [ocp.effective_r, lambda model: ocp.bifurcation(model, "e")])
def test_what_rests_on_r0_refuses_an_unlisted_route_too(analysis):
    with pytest.raises(ocp.ModelError, match="infection also passes through"):
        analysis(two_routes("I"))


def test_water_counts_in_r0_and_need_not_be_listed_if_nobody_sheds():
    assert ocp.r0(two_routes("IAB")).r0 == pytest.approx(2 * (0.1 + 0.2 * 3 / 2))
    assert ocp.r0(two_routes("I", shed=0)).r0 == pytest.approx(2 * 0.1)
