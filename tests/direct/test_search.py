"""The search over starts: one optimum however it is typed, and none worse than a policy seen."""

import logging

import numpy as np
import pytest
from judge import Judge
from questions import question
from support import ROOT, paper, sir

import ocp
from ocp.direct import incumbent, solver
from ocp.direct.adapting import refinement, remeshing
from ocp.direct.starting import starts, valleys
from ocp.direct.starting.guess import simulated
from ocp.optimality.batched import Policies, simulate_many
from ocp.rewriting.standard import standard_form

GAIN = "final(S) - integral(0.019*u^2)"
BEST, WORSE = 0.18712959, 0.10425806  # by suppression, and by mitigation


def survivors(**tables):
    """Two valleys, of which mid-range controls lead into the worse."""
    given = {"parameters": {"beta": 0.62, "gamma": 0.2}, "states": {"S": 0.999, "I": 0.001}}
    return sir(u=(0, 0.7), **given | {"objective": GAIN} | tables).with_objective(maximize=GAIN)


FORMS = {
    "maximised": (survivors, lambda j: j),
    "minimised": (lambda: survivors().with_objective(minimize=f"-({GAIN})"), lambda j: -j),
    "shifted": (lambda: survivors().with_objective(minimize=f"9 - ({GAIN})"), lambda j: 9 - j),
    "scaled": (lambda: survivors().with_objective(maximize=f"1e7*({GAIN})"), lambda j: j / 1e7),
    "a slack peak": (lambda: survivors().subject_to(beds="peak(I) <= 2"), lambda j: j),
    "a slack budget": (lambda: survivors().subject_to(days="integral(u) <= 500"), lambda j: j),
    "an idle parameter": (
        lambda: survivors(parameters={"beta": 0.62, "gamma": 0.2, "idle": [0, 1]}),
        lambda j: j,
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_that_mean_the_same_have_the_same_optimum(name):
    make, as_gain = FORMS[name]
    assert as_gain(ocp.solve(make()).objective) == pytest.approx(BEST, abs=1e-5)


def test_the_worse_optimum_is_named_and_a_guess_in_its_valley_stays_there():
    (other,) = ocp.solve(survivors()).others
    assert other.objective == pytest.approx(WORSE, rel=1e-4)
    assert ocp.solve(survivors(), guess=other).objective == pytest.approx(WORSE, rel=1e-6)


def test_with_no_valleys_searched_the_incumbent_still_overrules_a_worse_optimum(monkeypatch):
    monkeypatch.setattr(valleys, "_SOLVED", 0)
    assert ocp.solve(survivors()).objective == pytest.approx(BEST, rel=1e-6)


def test_no_answer_is_worse_than_a_feasible_guess():
    problem = ocp.load(ROOT / "tests" / "faults" / "tracing_capacity.toml")
    guess = ocp.simulate(problem, {"u": "if(t < 160/6, 0.75, 0)"})
    assert guess.objective == pytest.approx(20.5, abs=0.1)
    assert ocp.solve(problem, guess=guess).objective < 13.3


def test_nor_than_the_guess_in_the_model_file(monkeypatch):
    monkeypatch.setattr(solver, "other_valleys", lambda *_: (yield from ()) or [])
    monkeypatch.setattr(starts, "STARTS", (starts.Guess("no effort", no_effort),))
    monkeypatch.setattr(incumbent, "TOL", -np.inf)  # no screened policy counts
    assert ocp.solve(survivors()).objective == pytest.approx(WORSE, rel=1e-6)
    assert ocp.solve(survivors(guess={"u": 0.62})).objective == pytest.approx(BEST, rel=1e-6)


@pytest.mark.parametrize("seed", [20209, pytest.param(30206, marks=pytest.mark.slow)])
def test_the_optimum_with_another_number_of_waves_is_found(seed):
    tables = question(seed)
    solution, plain = ocp.solve(ocp.Problem(**tables)), Judge(tables).best(seed)
    assert solution.objective < plain < solution.others[0].objective


def no_effort(tried):
    return simulated(tried.form, np.linspace(0, 1, 13), 0.05, hints=False)


def test_the_best_constant_of_compare_is_in_the_better_valley():
    problem = ocp.load(ROOT / "tests" / "faults" / "final_penalty.toml")
    levels = np.linspace(0, 0.6, 13)
    least = min(ocp.simulate(problem, {"u": level}).objective for level in levels)
    held = ocp.solve(problem.with_values(u={"every": 50}))
    assert held.objective <= least * (1 + 1e-6)


@pytest.mark.parametrize("name", ["education", "south_africa", "case_detection"])
def test_one_valley_costs_no_second_solve(name, caplog):
    with caplog.at_level(logging.INFO, "ocp"):
        ocp.solve(paper(name))
    assert sum(line.startswith("Start from") for line in caplog.messages) == 1


def test_simple_policies_take_over_where_every_usual_start_fails(monkeypatch):
    def nowhere(search, guess):
        raise ocp.SolveError("No optimum was found.")
        yield

    monkeypatch.setattr(solver, "_first_optima", nowhere)
    assert ocp.solve(survivors()).objective == pytest.approx(BEST, rel=1e-6)


def test_only_the_default_tolerance_may_be_missed(monkeypatch):
    problem = sir()
    exact = ocp.solve(problem).objective
    monkeypatch.setattr(refinement, "MAX_ROUNDS", 2)
    monkeypatch.setattr(remeshing, "_OBJECTIVE", 1e-9)  # no mesh is then good enough
    near = ocp.solve(problem)
    assert near.status == "approximate"
    assert near.objective == pytest.approx(exact, rel=2 * near.error + 1e-6)
    with pytest.raises(ocp.SolveError):
        ocp.solve(problem, tol=1e-6)


BATCHED = {
    "plain": {},
    "a switch": {
        "dynamics": {"S": "-if(t < 37, 1, 0.5)*beta*S*I", "I": "(1 - u)*beta*S*I - gamma*I"}
    },
    "delays": {
        "dynamics": {"S": "-(1 - u)*beta*S*I", "I": "(1 - u(t - 2))*beta*S*I(t - 3) - gamma*I"}
    },
    "impulses": {"impulses": {"p": {"at": [10, 31], "jumps": {"S": "-0.2*S"}}}},
    "a peak": {"objective": {"minimize": "peak(I) + integral(u)^2/1e4"}},
    "stiff": {"dynamics": {"S": "-(1 - u)*beta*S*I", "I": "1e5*(0.01*S*(1 - u) - I)"}},
}


@pytest.mark.parametrize("name", BATCHED)
def test_a_batch_of_policies_costs_what_each_does_alone(name):
    problem = ocp.Problem(**tables_of(name))
    form, steps = standard_form(problem), np.array([[0.0, 0.0], [0.4, 0.1], [0.2, 0.5]])
    controls = np.zeros((3, 2, len(form.numbers.lower)))
    controls[..., 0] = steps
    found = simulate_many(form, Policies(controls, np.tile(form.numbers.inputs, (3, 1))), 1e-7)
    alone = [ocp.simulate(problem, {"u": f"if(t < 50, {a}, {b})"}).objective for a, b in steps]
    assert found.objective == pytest.approx(
        alone, rel=2e-3 if name in ("delays", "a peak", "stiff") else 1e-5
    )


def tables_of(name):
    return {
        "time": {"end": 100},
        "parameters": {"beta": 0.5, "gamma": 0.25},
        "states": {"S": 0.99, "I": 0.01},
        "controls": {"u": [0, 0.5]},
        "dynamics": {"S": "-(1 - u)*beta*S*I", "I": "(1 - u)*beta*S*I - gamma*I"},
        "objective": {"minimize": "integral(I + 0.05*u^2)"},
    } | BATCHED[name]
