"""The reference values of the five papers and of the shared cases, through the command line."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import ANALYSIS, CASES, EXPECTED, paper, run

import ocp

ROWS = ANALYSIS["thresholds"]


def name(row):
    return "-".join(filter(None, [row["model"], row["scenario"], *row["set"]]))


def options(row):
    scenario = ["--scenario", row["scenario"]] if row["scenario"] else []
    return [row["model"], *scenario, *(f"--set={n}={v}" for n, v in row["set"].items()), "--json"]


@pytest.mark.parametrize("row", ROWS, ids=name)
def test_r0_and_its_indices_are_those_of_the_reference(row):
    found = run("r0", *options(row)).json
    assert found["r0"] == pytest.approx(row["r0"], rel=0, abs=1e-7)
    expected = dict.fromkeys(found["indices"], 0) | row["indices"]
    assert found["indices"] == pytest.approx(expected, rel=0, abs=1e-5)
    assert found["formula"]


@pytest.mark.parametrize("row", ROWS, ids=name)
def test_the_one_stable_equilibrium_is_that_of_the_reference(row):
    found = run("equilibria", *options(row)).json["equilibria"]
    (stable,) = [one["states"] for one in found if one["stable"]]
    assert stable == pytest.approx(row["stable_equilibrium"], rel=1e-6)


@pytest.mark.parametrize("case", [case for case, row in EXPECTED.items() if "r0" in row])
def test_r0_of_each_case_is_the_expected_one(case):
    found = run("r0", CASES / f"{case}.toml", "--json").json
    assert found["r0"] == pytest.approx(EXPECTED[case]["r0"], rel=0, abs=1e-6)


BACKWARD = EXPECTED["backward_sis_vaccine"]


def test_the_leaky_vaccine_has_three_equilibria():
    found = run("equilibria", CASES / "backward_sis_vaccine.toml", "--json").json["equilibria"]
    endemic = BACKWARD["endemic_I"]
    assert [one["stable"] for one in found] == [True, False, True]
    assert [one["disease_free"] for one in found] == [True, False, False]
    expected = [0, endemic["unstable"], endemic["stable"]]
    assert [one["states"]["I"] for one in found] == pytest.approx(expected, rel=1e-9)


def test_the_leaky_vaccine_bifurcates_backward_with_one_fold():
    model = CASES / "backward_sis_vaccine.toml"
    found = run("bifurcation", model, "--parameter", "beta", "--json").json
    (fold,) = found["folds"]
    assert found["direction"] == "backward"
    assert found["threshold"] == pytest.approx(BACKWARD["beta_at_r0_1"], rel=1e-10)
    assert fold["value"] == pytest.approx(BACKWARD["beta_fold"], rel=1e-9)
    assert fold["r0"] == pytest.approx(BACKWARD["r0_fold"], rel=1e-9)


@pytest.mark.parametrize("parameter", ["alpha1", "mu1"])
def test_case_detection_bifurcates_forward_whether_r0_rises_or_falls(parameter):
    found = run("bifurcation", "case_detection", "--parameter", parameter, "--json").json
    assert (found["direction"], found["folds"]) == ("forward", [])


def beta_at_rest(force, problem, u2, u3):
    """In careful_careless, the beta at which this force of infection is at rest, by elimination."""
    p = SimpleNamespace(**problem.numbers.parameters)
    progress = p.delta * (1 - u3)
    s2 = p.m1 * p.Q / (p.p3 * force + u2 * p.b_s + p.mu)
    s1 = ((1 - p.m1) * p.Q + u2 * p.b_s * s2) / (force + p.mu)
    i2 = p.p3 * force * s2 / (p.b_i * u2 + p.eta * progress + p.mu)
    i1 = (force * s1 + p.b_i * u2 * i2) / (progress + p.mu)
    aids = progress * (i1 + p.eta * i2) / (p.psi + p.mu)
    return force * (s1 + s2 + i1 + i2 + aids) / (p.c * (i1 + p.p1 * i2 + p.p2 * aids))


@pytest.mark.parametrize(("u2", "u3"), [(0, 0), (0.1, 0), (1, 1)])
def test_careful_careless_bifurcates_forward_at_the_papers_values(u2, u3):
    problem = paper("careful_careless", "closed")
    found = ocp.bifurcation(problem.with_values(u2=u2, u3=u3), "beta")
    assert (found.direction, found.folds, len(found.branches)) == ("forward", (), 1)
    assert found.threshold == pytest.approx(beta_at_rest(1e-12, problem, u2, u3), rel=1e-8)


def test_no_level_of_the_controls_gives_careful_careless_an_endemic_state_below_one():
    force, u2, u3 = np.ix_(np.logspace(-7, 2, 400), *[np.linspace(0, 1, 51)] * 2)
    beta = beta_at_rest(force, paper("careful_careless", "closed"), u2, u3)
    assert (np.diff(beta, axis=0) > 0).all()


def test_careful_careless_bifurcates_backward_if_the_careless_are_many_and_infectious():
    problem = paper("careful_careless", "closed").with_values(m1=0.9, p1=5, u2=0.1)
    found = ocp.bifurcation(problem, "beta")
    lowest = beta_at_rest(np.logspace(-4, 0, 100_000), problem, 0.1, 0).min()
    assert found.direction == "backward"
    assert [fold.value for fold in found.folds] == pytest.approx([lowest], rel=1e-8)
