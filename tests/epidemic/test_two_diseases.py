"""Hosts, vectors and two diseases: the populations, and the R0 of each disease."""

from pathlib import Path

import pytest
from support import case

import ocp
from ocp.economics import outcomes
from ocp.model.infection.populations import hosts, hosts_note

MODEL = ocp.load(Path(__file__).with_name("malaria_typhoid.toml"))
PEOPLE = ("S_h", "E_m", "I_m", "I_t", "I_mt", "R_h")


def strains(**values):
    """Two strains with complete cross-immunity. The resident leaves S = 1/R0."""
    return ocp.Problem(
        time={"end": 10},
        parameters={"b1": 0.6, "b2": 0.3, "gamma": 0.1, "mu": 0.05} | values,
        states={"S": 0.9, "I1": 0.05, "I2": 0.05},
        flows={"-> S": "mu", "S ->": "mu*S", "S -> I1": "b1*S*I1", "S -> I2": "b2*S*I2"}
        | {"I1 ->": "(gamma + mu)*I1", "I2 ->": "(gamma + mu)*I2"},
        epidemic={"infected": ["I1", "I2"]},
    )


def test_the_hosts_are_the_longest_lived_and_only_their_infections_count():
    assert hosts(MODEL) == PEOPLE
    assert "leave out E_v, I_v, B" in hosts_note(MODEL)
    run = ocp.simulate(MODEL)
    assert outcomes.burden(run) == pytest.approx(
        run.evaluate("integral((lambda_m + lambda_t)*S_h)")
    )
    assert hosts(case("dengue_four_controls")) == ("Sh", "Ih", "Ia", "P", "Rh")


def test_stated_hosts_hold_and_draw_no_note():
    tables = MODEL.tables.to_data()
    tables["epidemic"]["hosts"] = ["S_v", "E_v", "I_v"]
    run = ocp.simulate(ocp.Problem(**tables))
    assert outcomes.burden(run) == pytest.approx(run.evaluate("integral(lambda_v*S_v)"))
    assert not hosts_note(run.problem)


@pytest.mark.parametrize("births", ["0.1*(M + V)", "0.1*(M + V)*(2 - M - V)", "0.1"])
def test_people_outlive_mosquitoes_however_those_are_born(births):
    problem = ocp.Problem(
        time={"end": 10},
        states={"M": 0.9, "V": 0.1, "S": 0.9, "I": 0.1},
        dynamics={"S": "0.2*I - S*V", "I": "S*V - 0.2*I"}
        | {"M": f"{births} - M*I - 0.1*M", "V": "M*I - 0.1*V"},
        epidemic={"infected": ["V", "I"], "new_infections": {"I": "S*V", "V": "M*I"}},
    )
    assert hosts(problem) == ("S", "I")


def test_groups_that_no_flow_joins_are_all_people():
    problem = ocp.load("age_groups")
    assert hosts(problem) == tuple(problem.states)


def test_each_disease_has_its_r0_its_formula_and_its_indices():
    found = ocp.r0(MODEL)
    typhoid, malaria = found.components
    assert (typhoid.r0, malaria.r0) == pytest.approx((3.9044202, 1.95085726), rel=1e-7)
    assert malaria.states == ("E_m", "I_m", "E_v", "I_v")
    assert (malaria.indices["b"], malaria.indices["nu"]) == pytest.approx((1, 0))
    assert "beta_hv" in malaria.formula
    assert "abs" not in found.formula
    assert "|" not in found.latex
    assert found.formulas.disease_free["S_h"] == "Lambda_h/mu_h"
    assert found.formulas.V[1][0].latex == r"- \sigma_{h}"


def test_the_invasion_number_of_a_competitor_is_the_ratio_of_the_r0s():
    first, second = ocp.r0(strains()).to_dict()["components"]
    assert (first["invasion"], second["invasion"]) == pytest.approx((2, 0.5))
    assert ocp.r0(strains(b2=0.1)).to_dict()["components"][0]["invasion"] is None


def test_an_invasion_number_of_one_is_where_the_resident_equilibrium_loses_stability():
    """The number is linear in the biting rate but for the co-infected, so a few steps find it."""
    problem = MODEL
    for _ in range(4):
        invasion = ocp.r0(problem).components[1].invasion
        problem = problem.with_values(b=problem["b"].value / invasion)
    for factor in (0.995, 1.005):
        found = ocp.equilibria(problem.with_values(b=problem["b"].value * factor), starts=40)
        (resident,) = (one for one in found if one["I_t"] > 0 and one["I_m"] == 0)
        assert resident.stable == (factor < 1)


def test_the_bifurcation_follows_the_component_that_the_parameter_moves():
    found = ocp.bifurcation(strains(), "b2", (0.1, 0.2))
    assert (found.threshold, found.component) == (pytest.approx(0.15), ("I2",))
    assert found.direction == "forward"
    assert not any("Although" in note for note in found.notes)


def test_a_logistic_disease_free_state_is_solved_for():
    problem = ocp.Problem(
        time={"end": 10},
        parameters={"phi": 5, "K": 100, "sigma": 0.2, "mu": 0.1, "beta": 0.01},
        states={"A": 10, "S": 10, "I": 1},
        dynamics={"A": "phi*(1 - A/K)*(S + I) - sigma*A", "S": "sigma*A - beta*S*I - mu*S"}
        | {"I": "beta*S*I - mu*I"},
        epidemic={"infected": ["I"], "new_infections": {"I": "beta*S*I"}},
    )
    written = ocp.r0(problem).formulas.disease_free["A"]
    assert ocp.simulate(problem).evaluate(str(written)) == pytest.approx(100 * (1 - 0.1 / 5))
