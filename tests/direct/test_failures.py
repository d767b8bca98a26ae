"""A solve that fails says why, in the model's own terms."""

import re

import pytest
from support import sir

import ocp
from ocp.direct import run


def refusal(problem, **options):
    with pytest.raises(ocp.SolveError) as caught:
        ocp.solve(problem, **options)
    return caught.value


def test_an_impossible_limit_comes_with_the_nearest_possible_one():
    problem = sir(u=(0, 0.2))
    least = ocp.simulate(problem.with_values(u=0.2)).evaluate("peak(I)")
    message = str(refusal(problem.subject_to(beds="I <= 0.02", spare="integral(u) <= 99")))
    assert "beds" in message
    assert "spare" not in message
    numbers = [float(text) for text in re.findall(r"\d+\.\d+", message)]
    assert any(number == pytest.approx(least, rel=1e-2) for number in numbers), message
    nearest = re.search(r"can be met is ([\d.]+),", message)[1]
    assert ocp.solve(problem.subject_to(beds=f"I <= {nearest}")).constraints["beds"].active


@pytest.mark.slow
def test_two_constraints_that_conflict_are_both_named():
    message = str(refusal(sir().subject_to(beds="I <= 0.02", budget="integral(u) <= 1")))
    assert "beds" in message
    assert "budget" in message


def test_a_feasible_final_time_beyond_a_ridge_is_found():
    problem = ocp.Problem(
        time={"end": [1, 9]},
        states={"x": 0},
        controls={"u": [0, 0.1]},
        dynamics={"x": "u + cos(t)*t + sin(t)"},
        objective={"minimize": "integral(u^2)"},
        constraints={"goal": "final(x) >= 3.6"},
        guess={"end": 2},
    )
    assert ocp.solve(problem).end > 6


def test_a_limit_that_the_initial_state_breaks():
    assert "beds" in str(refusal(sir().subject_to(beds="I <= 0.005")))


def test_a_formula_that_turns_nan_is_named():
    problem = sir("integral(I + w*u^2 + odd)", definitions={"odd": "sqrt(50 - t)"})
    assert re.search(r"\[definitions\] odd is not finite .* at t = 5", str(refusal(problem)))


def test_an_objective_without_a_floor():
    message = str(refusal(sir("integral(-v)", controls={"u": [0, 0.5], "v": [0, "inf"]})))
    assert "v grows without limit" in message


def test_a_peak_cannot_be_pushed_up():
    assert "peak" in str(refusal(sir("integral(u^2)").subject_to(high="peak(I) >= 0.5")))


def test_dynamics_that_jump_with_the_state_are_not_called_optimal():
    dynamics = {"S": "-if(I > 0.03, 0.8, 1)*(1 - u)*beta*S*I", "I": "(1 - u)*beta*S*I - gamma*I"}
    assert "tanh" in str(refusal(sir(w=5, dynamics=dynamics)))


@pytest.mark.parametrize("work", [400, 1500, 2000])
def test_running_out_of_work_says_what_was_reached(work, monkeypatch):
    monkeypatch.setattr(run, "MAX_WORK", work)
    error = refusal(sir("integral(u)").subject_to(beds="I <= 0.05"), tol=1e-9)
    assert "tolerance 1e-09 was not reached" in str(error)
    assert "`every`" in str(error)
    assert error.last.status == "failed"


def test_an_accurate_solve_that_used_up_the_work_blames_no_error(monkeypatch):
    monkeypatch.setattr(run, "MAX_WORK", -1)
    message = str(refusal(sir(), tol=0.1))
    assert "limit on the work" in message
    assert "hooting" not in message
