"""The centre-manifold coefficients and the continued branches, against closed forms."""

import numpy as np
import pytest
from epidemic import textbook
from epidemic.textbook import sir

import ocp

SATURATING = "gamma*I + r*I/(1 + k*I)"


def test_the_sir_branch_and_coefficients_are_the_closed_forms():
    found = ocp.bifurcation(sir(), "beta")
    (branch,) = found.branches
    assert (found.direction, found.threshold) == ("forward", pytest.approx(0.25))
    assert (found.a, found.b) == pytest.approx((-2 * 0.25**2 / 0.05, 1))
    assert branch["S"] == pytest.approx(0.25 / branch.values)
    assert branch.r0 == pytest.approx(branch.values / 0.25)
    assert branch.stable[1:].all()
    assert (found.disease_free.stable == (found.disease_free.r0 < 1 - 1e-9)).all()


@pytest.mark.parametrize(("k", "direction"), [(22, "forward"), (23, "backward")])
def test_saturating_treatment_turns_the_direction_where_theory_says(k, direction):
    found = ocp.bifurcation(sir(removal=SATURATING, r=0.5, k=k), "beta")
    assert found.a == pytest.approx(2 * (0.5 * k - 0.75**2 / 0.05))
    assert found.direction == direction
    assert len(found.folds) == (direction == "backward")


def test_the_fold_and_the_hopf_point_are_where_the_jacobian_says():
    found = ocp.bifurcation(sir(removal=SATURATING, r=0.5, k=50), "beta")

    def jacobian(turn):
        beta, s, i = turn.value, turn.states["S"], turn.states["I"]
        growth = beta * s - 0.25 - 0.5 / (1 + 50 * i) ** 2
        return np.array([[-beta * i - 0.05, -beta * s], [beta * i, growth]])

    (fold,), (hopf,) = found.folds, found.changes
    assert np.linalg.det(jacobian(fold)) == pytest.approx(0, abs=1e-9)
    assert (hopf.kind, np.trace(jacobian(hopf))) == ("Hopf", pytest.approx(0, abs=1e-8))


def test_a_forward_branch_that_folds_back_below_one_is_pointed_out():
    found = ocp.bifurcation(sir(removal="gamma*I + 0.5*min(I, 0.01)"), "beta")
    assert found.direction == "forward"
    assert found.folds[0].states["I"] == pytest.approx(0.01)
    assert found.folds[1].r0 < 1
    assert "endemic equilibria exist with R0 below 1" in repr(found)


def test_a_control_is_varied_over_its_range():
    found = ocp.bifurcation(textbook.seir(), "u")
    assert found.threshold == pytest.approx(1 - 0.27 * 0.22 / 0.15)
    assert (found.direction, found.span) == ("forward", (0, 0.9))
    assert found.b < 0


def test_b_counts_the_movement_of_the_disease_free_state():
    found = ocp.bifurcation(textbook.cholera(), "H")
    assert found.threshold == pytest.approx(6600)
    assert found.b == pytest.approx(10 / 1e6 / 0.53)


@pytest.mark.parametrize(
    ("problem", "parameter", "span", "cause"),
    [
        (sir(), "bta", None, "Cannot vary 'bta'"),
        (sir(w=1), "w", None, "does not depend on w"),
        (sir(), "beta", (0.3, 1), "does not reach 1"),
        (sir(), "beta", (1, 0), "not two rising numbers"),
        (textbook.closed_sirs(waning=0), "beta", None, "continuum"),
        *((textbook.two_strains(b, b), "gamma", None, "not simple") for b in (0.41, 0.5, 0.7)),
    ],
)
def test_what_has_no_bifurcation_is_refused_with_the_cause(problem, parameter, span, cause):
    with pytest.raises(ocp.ModelError, match=cause):
        ocp.bifurcation(problem, parameter, span)
