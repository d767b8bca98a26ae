"""The judge of the random epidemics accepts right answers, and finds each kind of wrong one."""

import numpy as np
import pytest
from epidemics import epidemic
from judge import Judge
from questions import KINDS, question
from random_epidemics import faults, trial

import ocp


@pytest.mark.parametrize("seed", range(6))
def test_the_two_statements_of_an_epidemic_agree(seed):
    model = epidemic(seed)
    policy = {lever.name: lever.most / 8 for lever in model.levers}
    cost, _ = model.run_constant([1 / 8] * len(policy))
    simulated = ocp.simulate(ocp.Problem(**model.tables()), policy)
    assert simulated.objective == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_the_judge_simulates_each_kind_of_question_as_we_do(seed):
    tables = question(seed)
    judge = Judge(tables)
    u, end = judge.upper / 50, judge.ends[1]
    problem = ocp.Problem(**tables | {"time": {"end": end}})
    ours = ocp.simulate(problem, dict(zip(tables["controls"], u, strict=True))).objective
    theirs, _ = judge.simulate(
        np.array([0, 120, end]) if end > 120 else np.array([0, end]),
        lambda t: np.outer(u, np.ones(len(t))),
    )
    assert theirs == pytest.approx(ours, rel=1e-4)


def test_the_judge_finds_each_kind_of_wrong_answer():
    tables = question(1)  # the fewest infections for a budget
    problem, bound = ocp.Problem(**tables), Judge(tables).best()
    best = ocp.solve(problem)
    assert faults(tables, best, bound) == []
    faster = tables | {
        "parameters": tables["parameters"] | {"beta": 1.01 * best.parameters["beta"]}
    }
    assert "its policy costs" in faults(faster, best, None)[0]
    poorer = tables | {"constraints": {"budget": "integral(u) <= 0.01"}}
    assert "breaks a limit" in faults(poorer, best, None)[0]
    assert "a plain solver" in faults(tables, ocp.simulate(problem), bound)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "bound"), [(10003, 227.2877), (10170, 82.8022), (10097, 2.0906)])
def test_a_valley_far_from_the_best_simple_policies_is_found(seed, bound):
    assert ocp.solve(ocp.Problem(**question(seed))).objective < bound


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(KINDS), 2 * len(KINDS)))
def test_a_question_of_each_kind_is_right(seed):
    result = trial(seed)
    assert result.backed, result.remark
