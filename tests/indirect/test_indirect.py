"""The sweep and the boundary-value solver, on their own."""

import pytest
from plain import plain
from support import EXPECTED, case, sir, solved
from textbook import textbook_sweep

import ocp
from ocp.indirect import bvp

METHODS = pytest.mark.parametrize("method", ["sweep", "bvp"])


def test_the_sweep_converges_where_the_textbook_oscillates():
    problem = case("sweep_unstable_lq")
    assert not textbook_sweep(plain(problem), 100, 1e-3).converged
    expected = EXPECTED["sweep_unstable_lq"]["objective"]
    assert ocp.solve(problem, "sweep").objective == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", ["dengue_four_controls", "hiv_immunology"])
def test_the_sweep_refines_a_grid_that_its_controls_make_unstable(name):
    assert ocp.solve(case(name), "sweep").objective == pytest.approx(
        EXPECTED[name]["objective"], rel=2e-6
    )


@METHODS
@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
def test_the_error_follows_the_tolerance(method, tol):
    solution = ocp.solve(case("lq_hager"), method, tol)
    miss = abs(solution.objective / EXPECTED["lq_hager"]["objective"] - 1)
    assert miss <= 3 * solution.error + 1e-10
    assert solution.error <= tol


@METHODS
def test_coupled_controls(method):
    # H = u² + uv + v² - u - v is least at u = v = 1/3, but v stops at 0.2, and so u = 0.4.
    problem = ocp.Problem(
        time={"end": 1},
        states={"x": 0},
        controls={"u": [0, 1], "v": [0, 0.2]},
        dynamics={"x": "u + v"},
        objective={"minimize": "integral(u^2 + u*v + v^2) - final(x)"},
    )
    controls = ocp.solve(problem, method).at(0.5).controls
    assert dict(controls) == pytest.approx({"u": 0.4, "v": 0.2}, abs=1e-5)


@METHODS
@pytest.mark.parametrize("cost", ["exp(3*u) - 3*u + u^4", "10*u^1.5"])
def test_a_cost_that_is_not_quadratic(method, cost):
    problem = sir(f"integral(I + w*({cost}))")
    assert ocp.solve(problem, method).objective == pytest.approx(solved(problem).objective, 2e-6)


def test_the_boundary_value_solver_prices_a_budget():
    problem = sir(w=0.5).subject_to(budget="integral(u) <= 1")
    direct, indirect = (solved(problem, m).constraints["budget"] for m in ("collocation", "bvp"))
    assert direct.active
    assert indirect.multiplier == pytest.approx(direct.multiplier, rel=1e-3)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (sir("integral(I + w*u)"), "u enters linearly"),
        (sir(u={"range": [0, 0.5], "every": 7}), "u is held over periods"),
        (sir("peak(I) + integral(u^2)"), "peak"),
    ],
)
def test_what_the_boundary_value_solver_cannot_take_is_refused(problem, cause):
    with pytest.raises(ocp.ModelError, match=f"{cause}.*collocation"):
        ocp.solve(problem, "bvp")


def test_a_binding_state_constraint_is_not_ignored():
    with pytest.raises(ocp.SolveError, match="'beds' binds"):
        ocp.solve(sir(w=0.5).subject_to(beds="I <= 0.03"), "bvp")


def exhausted(matrix):
    raise MemoryError


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [("_MAX_ENTRIES", 100, "over the limit of 100"), ("splu", exhausted, "does not fit")],
)
def test_a_system_too_large_for_newton_is_checked_by_its_conditions(
    monkeypatch, name, value, reason
):
    problem = ocp.Problem(
        time={"end": 1},
        states={"x": 0},
        controls={"u": [-5, 5]},
        dynamics={"x": "u"},
        objective={"minimize": "integral(u^2)"},
        constraints={"target": "final(x) == 1"},
    )
    monkeypatch.setattr(bvp, name, value)
    check = ocp.verify(problem)
    assert check.verdict == "conditions hold"
    assert reason in check.reason
    with pytest.raises(ocp.SolveError, match=reason):
        ocp.solve(problem, "bvp")
