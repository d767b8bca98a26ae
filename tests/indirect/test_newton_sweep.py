"""The sweep with Newton steps: its derivatives, and its optima against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, case, sir, solved

import ocp
from ocp.indirect.newton.backward import Linearised, Prices
from ocp.indirect.newton.forward import forward
from ocp.indirect.newton.scales import no_rounding, scales_of
from ocp.indirect.newton.starts import first_grid
from ocp.rewriting.standard import standard_form

NEW = "(1 - u)*beta*S*I"
PARAMETERS = {"beta": 0.5, "gamma": 0.25, "w": 0.05}
# Each with whether its second variation is exact.
FEATURES = {
    "limits": (
        sir("peak(I) + integral(u)^2 + final(S)^2", end=30).subject_to(
            mixed="u*S <= 0.2", budget="integral(u*I) <= 0.1"
        ),
        True,
    ),
    "corners": (sir("integral(max(I - 0.02, 0) + abs(u))", end=30), True),
    "held": (sir(end=30, u={"range": [0, 0.5], "every": 7}), True),
    "free values": (
        sir(
            end=[10, 40],
            parameters=PARAMETERS | {"gamma": [0.1, 0.4]},
            states={"S": "1 - gamma^2", "I": [0.01, 0.1]},
        ),
        True,
    ),
    "impulses": (
        sir(end=30, impulses={"p": {"at": [5, 12], "range": [0, 0.5], "jumps": {"S": "-p*S^2"}}}),
        True,
    ),
    "delays": (
        sir(
            end=30,
            dynamics={"S": f"-{NEW}", "I": "(1 - u(t - 2))*beta*S(t - 3)*I(t - 0.3) - gamma*I"},
        ),
        True,
    ),
    "free times": (
        sir(
            end=[20, 41],
            parameters=PARAMETERS | {"begin": [2, 11]},
            dynamics={
                "S": f"-if(t^2 > 9*begin, 0.5, 1)*{NEW}",
                "I": "(1 - u)*beta*S*I(t - 3) - if(t > 17, 2, 1)*gamma*I",
            },
            impulses={"p": {"at": ["2*begin"], "jumps": {"S": "-0.2*S"}}},
        ),
        False,
    ),
}


@pytest.mark.parametrize("name", FEATURES)
def test_the_costates_give_the_derivatives_of_the_forward_pass(name):
    (problem, exact), random = FEATURES[name], np.random.default_rng(0)
    form = standard_form(problem)
    grid = first_grid(form, form.numbers.inputs, 8)
    z = grid.spread(np.zeros(1), form.numbers.inputs)
    z[: grid.offsets[-1]] = random.uniform(0.1, 0.4, grid.offsets[-1])
    plain = forward(grid, z, no_rounding(form))
    rounding = scales_of(plain).rounding(0.1)
    prices = Prices(random.random(plain.path.shape), random.random(plain.ends.shape))

    def at(z):
        swept = forward(grid, z, rounding)
        linearised = Linearised(swept)
        adjoint = linearised.adjoint(prices)
        value = swept.objective + (prices.path * swept.path).sum() + prices.ends @ swept.ends
        hessian = linearised.hessian(adjoint, Prices(0 * prices.path, 0 * prices.ends))
        return value, linearised.gradient(adjoint), hessian

    step = 1e-6 * random.normal(size=len(z)) * np.maximum(z, 0.01)
    (_, gradient, hessian), after, before = at(z), at(z + step), at(z - step)
    assert (after[0] - before[0]) / 2 == pytest.approx(gradient @ step, rel=1e-5)
    if exact:
        change = (after[1] - before[1]) / 2
        np.testing.assert_allclose(hessian @ step, change, atol=1e-5 * np.abs(change).max())


@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        pytest.param(case("bryson_denham"), 4.0, id="a limit of second order"),
        pytest.param(case("double_integrator_min_time"), 1 + np.sqrt(6), id="least time"),
        pytest.param(case("singular_chatter"), 0.375, id="a singular arc"),
        pytest.param(ROOT / "tests/direct/delay_linear.toml", 2 + np.tanh(1), id="delays"),
    ],
)
def test_it_meets_the_tolerance_that_it_states(problem, exact):
    solution = ocp.solve(problem, "sweep")
    assert solution.tol == pytest.approx(1e-4)
    assert solution.objective == pytest.approx(exact, rel=solution.tol)


def test_it_prices_a_limit_and_finds_its_arc_as_collocation_does():
    problem = sir("integral(u)").subject_to(beds="I <= 0.08")
    ours, theirs = solved(problem, "sweep"), solved(problem)
    assert [arc.kind for arc in ours.arcs["u"]] == ["lower", "boundary", "lower"]
    beds = ours.constraints["beds"], theirs.constraints["beds"]
    assert beds[0].multiplier == pytest.approx(beds[1].multiplier, rel=1e-2)
    assert ours.at(0).costates["S"] == pytest.approx(theirs.at(0).costates["S"], rel=1e-2)


def test_a_linear_control_lies_on_its_bounds():
    problem = sir("integral(I + w*u)")
    ours, theirs = (solved(problem, method).arcs["u"] for method in ("sweep", "collocation"))
    assert [arc.kind for arc in ours] == [arc.kind for arc in theirs]
    assert [arc.end for arc in ours] == pytest.approx([arc.end for arc in theirs], abs=1)


def test_its_solution_is_verified_by_collocation_and_not_by_itself():
    solution = solved(sir(w=0.5).subject_to(supply="u*S <= 0.05"), "sweep")
    check = ocp.verify(solution)
    assert check.verdict == "conditions hold"
    assert (check.second_opinion.method, check.second_opinion.agrees) == ("collocation", True)
    other = ocp.solve(solution.problem.with_values(w=5), "sweep").trajectory
    wrong = replace(other, inputs=solution.trajectory.inputs)
    assert not ocp.verify(replace(solution, trajectory=wrong, reported=None)).passed


def test_it_names_a_limit_that_it_cannot_keep():
    with pytest.raises(ocp.SolveError, match="no policy that keeps 'beds'"):
        ocp.solve(sir(u=(0, 0.1)).subject_to(beds="I <= 0.02"), "sweep")
