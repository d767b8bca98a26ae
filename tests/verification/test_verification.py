"""The check can fail: a solution that was tampered with never passes."""

from dataclasses import replace

import numpy as np
import pytest
from support import EXPECTED, ROOT, case, paper, sir, solved

import ocp
from ocp.numerics.curve import Curve

PROBLEMS = {
    "smooth": paper("south_africa"),
    "budget": sir(w=0.5).subject_to(budget="integral(u) <= 1"),
    "state constraint": sir(w=0.5).subject_to(beds="I <= 0.03"),
    "held": sir(u={"range": [0, 0.5], "every": 10}, w=0.5),
    "bang-bang": sir("integral(I + w*u)"),
}
problems = pytest.mark.parametrize("name", PROBLEMS)


def changed(solution, curve, change):
    old = getattr(solution.trajectory, curve)
    new = Curve(old.breaks, change(old.coefficients.copy()))
    return replace(solution, trajectory=replace(solution.trajectory, **{curve: new}))


def shifted(coefficients):
    coefficients[:, 0, 0] += np.where(coefficients[:, 0, 0] > 0.1, -0.01, 0.01)
    return coefficients


def scaled(coefficients):
    coefficients[:, :, 1] *= 1.01
    return coefficients


@problems
def test_the_solution_itself_passes(name):
    assert ocp.verify(solved(PROBLEMS[name])).passed


@problems
@pytest.mark.parametrize(
    ("curve", "change", "condition"),
    [
        ("controls", shifted, "dynamics"),
        ("costates", scaled, "adjoint"),
        ("states", scaled, "dynamics"),
    ],
)
def test_a_changed_curve_disagrees(name, curve, change, condition):
    result = ocp.verify(changed(solved(PROBLEMS[name]), curve, change))
    assert result.verdict == "disagree"
    assert result.residuals[condition] > result.residual_limits[condition]


@problems
def test_a_wrong_objective_disagrees(name):
    solution = solved(PROBLEMS[name])
    result = ocp.verify(replace(solution, reported=solution.objective * (1 + 1e-5)))
    assert result.verdict == "disagree"
    assert "objective" in result.reason


@pytest.mark.parametrize("name", ["south_africa", "case_detection"])
def test_a_mesh_that_is_too_coarse_disagrees(name):
    problem = paper(name)
    assert ocp.verify(ocp.solve(problem, intervals=3)).verdict == "disagree"


@problems
def test_the_optimum_of_another_problem_disagrees(name):
    # It obeys the dynamics, so only the conditions of optimality can tell.
    problem = PROBLEMS[name]
    weight = "w2" if "w2" in problem else "w"
    other = ocp.solve(problem.with_values({weight: 1.1 * problem[weight].value}))
    trajectory = replace(other.trajectory, inputs=problem.numbers.inputs)
    result = ocp.verify(replace(other, problem=problem, trajectory=trajectory, reported=None))
    assert result.verdict == "disagree"


def test_a_broken_constraint_disagrees():
    free = solved(sir(w=0.5).subject_to(beds="I <= 0.9"))
    result = ocp.verify(replace(free, problem=PROBLEMS["state constraint"]))
    assert result.verdict == "disagree"
    assert "beds" in result.reason


def test_a_worse_local_optimum_is_not_hidden():
    (local,) = ocp.solve(case("cstr_luus"), starts=16).others
    assert local.objective == pytest.approx(EXPECTED["cstr_luus"]["local_objective"], rel=1e-3)
    result = ocp.verify(local)
    # Either verdict is true of a local optimum, as long as a better one is never passed over.
    assert result.passed == (result.indirect.objective > 0.99 * local.objective)


def test_a_simulation_cannot_be_verified():
    with pytest.raises(ocp.ModelError, match="no costates"):
        ocp.verify(ocp.simulate(sir()))


def test_a_held_control_that_is_not_held_disagrees():
    result = ocp.verify(replace(solved(sir(w=0.5)), problem=PROBLEMS["held"]))
    assert result.verdict == "disagree"
    assert result.residuals["held"] > 0.01


def test_a_peak_that_is_higher_than_reported_disagrees():
    # A limit that holds a control has some leeway between the nodes, but the cost has none.
    solution = solved(
        sir("peak(u*S) + integral(0.3*I + 0.001*u^2)", u=(0, 0.7)).with_values(beta=0.4, gamma=0.15)
    )
    inputs, saving = solution.trajectory.inputs.copy(), 2.8e-5 * solution.trajectory.inputs[-1]
    inputs[-1] -= saving
    trajectory = replace(solution.trajectory, inputs=inputs)
    result = ocp.verify(
        replace(solution, trajectory=trajectory, reported=solution.objective - saving)
    )
    assert result.residuals["constraints"] <= result.residual_limits["constraints"]
    assert result.residuals["objective"] > result.residual_limits["objective"]


def test_the_true_cost_is_found_without_the_costates():
    solution = solved(PROBLEMS["state constraint"])
    result = ocp.verify(replace(solution, reported=solution.objective * (1 - 2.8e-5)))
    assert result.residuals["open_loop"] == pytest.approx(2.8e-5, rel=0.05)
    assert result.residuals["open_loop"] > result.residual_limits["open_loop"]


def test_limits_that_coincide_may_share_any_multiplier():
    problem = sir(w=0.5).subject_to(most="u <= 0.1 + 0.002*t", least="2*u >= 0.2 + 0.004*t")
    solution = solved(problem)
    duals = solution.trajectory.multipliers

    def with_more(most, least):
        density = duals.density.coefficients.copy()
        density[:, 0] += most, least
        multipliers = replace(duals, density=Curve(duals.density.breaks, density))
        trajectory = replace(solution.trajectory, multipliers=multipliers)
        return ocp.verify(replace(solution, trajectory=trajectory), second_opinion=False)

    assert with_more(-2, -1).passed
    assert not with_more(-2, 0).passed


def test_a_control_may_differ_only_where_it_has_no_effect():
    acting = "(1 - if(t < 10, 0.2, u))*beta*S*I"
    problem = sir(
        "integral(I + if(t < 10, 0, w*u^2))",
        w=0.5,
        dynamics={"S": f"-{acting}", "I": f"{acting} - gamma*I"},
    )
    solution = solved(problem)
    idle = solution.trajectory.breaks[:-1] < 10

    def moved(where):
        def change(coefficients):
            coefficients[where, 0] += 0.1
            return coefficients

        return ocp.verify(changed(solution, "controls", change))

    assert moved(idle).verdict == "agree"
    result = moved(~idle)
    assert result.gaps["controls"] > result.gap_limits["controls"]


@pytest.mark.slow
def test_a_costate_that_cannot_matter_raises_no_alarm():
    assert ocp.verify(ROOT / "tests/faults/costates_in_a_trough.toml").passed
