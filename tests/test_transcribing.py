"""The program that a researcher can reach: `transcribe`, a fixed mesh, and IPOPT's options."""

import casadi as ca
import numpy as np
import pytest
from support import run, sir, solved

import ocp

RICCATI = ocp.Problem(
    time={"end": 2},
    states={"x": 1},
    controls={"u": [-9, 9]},
    dynamics={"x": "u - x"},
    objective={"minimize": "integral(3*x^2 + u^2)"},
)
EXACT = 3 * np.tanh(4) / (2 + np.tanh(4))
PROBLEMS = {
    "plain": sir,
    "maximised, in logarithms": lambda: sir(states={"S": 1, "I": 1e-6}).with_objective(
        maximize="-integral(I + w*u^2)"
    ),
    "a budget": lambda: sir().subject_to(days="integral(u) <= 3"),
    "a free end": lambda: sir("integral(0.01 + I + w*u^2) + 50*final(I)", end=[20, 150]),
    "a delay": lambda: sir(dynamics={"S": "-(1 - u)*beta*S*I", "I": "beta*S*I(t - 2) - gamma*I"}),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_program_has_the_optimum_and_the_costates_of_solve(name):
    problem = PROBLEMS[name]()
    nlp, best = ocp.transcribe(problem, intervals=60), ocp.solve(problem)
    found = nlp.opti.solve()
    solution, t = nlp.solution(found), found.value(nlp.t) if name == "a free end" else nlp.t
    assert solution.objective == pytest.approx(best.objective, rel=max(3 * solution.error, 2e-6))
    assert abs(found.value(nlp.opti.f)) == pytest.approx(abs(solution.objective))
    assert found.value(nlp["I"]) == pytest.approx(solution.at(t)["I"], rel=1e-6)
    assert solution.at(10)["lambda_I"] == pytest.approx(best.at(10)["lambda_I"], rel=1e-2)


@pytest.mark.parametrize("method", ["collocation", "shooting"])
def test_an_added_row_acts_as_the_same_limit_in_the_model_would(method, tmp_path):
    problem = sir(w=2, definitions={"per_cent": "100*I"})
    nlp = ocp.transcribe(problem, 60, method)
    nlp.opti.subject_to(nlp["per_cent"] <= 6)
    solution = nlp.solution(nlp.opti.solve())
    stated = ocp.solve(problem.subject_to(beds="I <= 0.06"))
    assert solution.objective == pytest.approx(stated.objective, rel=1e-4)
    assert stated.objective > 1.001 * solved(problem).objective
    solution.save(tmp_path / "added.json")
    opened = ocp.load_solution(tmp_path / "added.json")
    assert "which the model lacks" in " ".join(opened.notes)
    check = ocp.verify(opened, tol=1e-4)
    assert (check.verdict, "cannot be judged" in check.reason) == ("inconclusive", True)


def test_another_solver_will_do():
    nlp = ocp.transcribe(RICCATI, intervals=6)
    quiet = dict.fromkeys(["print_header", "print_iteration", "print_status", "print_time"], False)
    quadratic = {"print_iter": False, "print_header": False, "print_info": False}
    nlp.opti.solver("sqpmethod", quiet | {"qpsol": "qrqp", "qpsol_options": quadratic})
    solution = nlp.solution(nlp.opti.solve())
    assert (solution.status, solution.objective) == ("optimal", pytest.approx(EXACT, rel=1e-7))
    assert solution.at(0)["lambda_x"] == pytest.approx(2 * EXACT, rel=1e-4)


def test_a_family_has_a_row_for_each_group():
    nlp = ocp.transcribe("age_groups", intervals=3)
    family = next(name for name in ocp.load("age_groups").states).split("[")[0]
    assert nlp[family].shape[0] > 1
    with pytest.raises(ocp.ModelError, match="no 'nobody'"):
        nlp["nobody"]


def test_a_result_from_before_a_row_was_added_is_refused():
    nlp = ocp.transcribe(RICCATI, intervals=3)
    found = nlp.opti.solve()
    nlp.opti.subject_to(ca.sumsqr(nlp["u"]) <= 1)
    for stale in (found, None):
        with pytest.raises(ocp.ModelError, match="no solution of this program"):
            nlp.solution(stale)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_an_even_mesh_converges_at_radaus_order_with_an_honest_error(degree):
    coarse, fine = (ocp.solve(RICCATI, intervals=n, degree=degree) for n in (20, 40))
    errors = [abs(one.objective / EXACT - 1) for one in (coarse, fine)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * degree - 1, abs=0.3)
    assert len(coarse.trajectory.breaks) == 21
    assert errors[0] <= 1.5 * coarse.error
    assert coarse.status == ("optimal" if coarse.error <= 1e-6 else "approximate")


def test_ipopt_takes_the_users_options():
    assert ocp.solve(RICCATI, ipopt={"mu_strategy": "monotone"}).objective == pytest.approx(EXACT)
    with pytest.raises(ocp.SolveError):
        ocp.solve(sir(), ipopt={"max_iter": 1})
    shown = run("solve", "education", "--intervals", "2", "--degree", "2", "--ipopt", "tol=1e-9")
    assert "approximate (collocation, 2 intervals" in shown.out


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ipopt": {"no_such_option": 1}}, "no_such_option"),
        ({"ipopt": {"mu_strategy": "fast"}}, "mu_strategy"),
        ({"ipopt": {"max_iter": [1]}}, "not a number or a word"),
        ({"ipopt": {}, "method": "sweep"}, "direct method"),
        ({"intervals": 0}, "intervals is 0"),
        ({"degree": 2}, "Give intervals too"),
    ],
)
def test_a_choice_that_cannot_be_is_refused_by_name(options, words, capfd):
    with pytest.raises(ocp.ModelError, match=words):
        ocp.solve(RICCATI, **options)
    assert capfd.readouterr() == ("", "")
