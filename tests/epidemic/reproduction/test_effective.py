"""The effective reproduction number along a solution."""

import numpy as np
import pytest
from epidemic import textbook
from support import sir, solved

import ocp

EPIDEMIC = {"infected": ["I"], "new_infections": {"I": "(1 - u)*beta*S*I"}}


def test_along_an_optimum_it_is_r0_times_the_susceptible_and_unprotected():
    solution = solved(sir(epidemic=EPIDEMIC))
    found = ocp.effective_r(solution)
    assert found.r == pytest.approx(2 * (1 - solution["u"]) * solution["S"])
    assert found.without_controls == pytest.approx(2 * solution["S"])


def test_it_passes_one_at_the_peak():
    solution = ocp.simulate(sir(epidemic=EPIDEMIC))
    (peak,) = ocp.effective_r(solution).crossings
    assert solution.at([peak])["S"] == pytest.approx([0.5], rel=1e-6)


def test_the_infected_in_a_denominator_do_not_count_as_a_slope():
    solution, times = ocp.simulate(textbook.seir()), [0, 20, 40]
    at = solution.at(times)
    share = at["S"] / sum(at[name] for name in "SEIR")
    expected = 0.6 * 0.25 / (0.27 * 0.22) * share
    assert ocp.effective_r(solution, times).r == pytest.approx(expected)


@pytest.mark.parametrize(
    "problem",
    [
        textbook.ross_macdonald(),
        textbook.cholera(n=0.05),
        textbook.sir("beta*S*(1 - exp(-3*I))", "gamma*I + I/(1 + 20*I)"),
    ],
)
def test_it_is_one_at_an_endemic_equilibrium(problem):
    at_rest = problem.with_values(ocp.equilibria(problem)[-1].states)
    found = ocp.effective_r(ocp.simulate(at_rest))
    np.testing.assert_allclose(found.r, 1, rtol=1e-6)
    assert found.crossings == ()


@pytest.mark.parametrize("cost", ["u^2", "u"])
@pytest.mark.parametrize("tol", [1e-4, 1e-6])
def test_an_arc_along_which_r_stays_at_one_is_one_passage(cost, tol):
    problem = sir(
        f"integral({cost})",
        u=(0, 0.8),
        constraints={"beds": "I <= 0.03"},
        epidemic={"infected": ["I"], "new_infections": {"I": "(1 - u)*beta*S*I"}},
    )
    solution = ocp.solve(problem, tol=tol)
    found, (span,) = ocp.effective_r(solution), solution.constraints["beds"].times
    assert len(found.crossings) == 1
    assert found.plateaus == (pytest.approx(span, abs=4),)
    assert found.crossings[0] == pytest.approx(span[0], abs=4)
