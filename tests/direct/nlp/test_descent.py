"""Where the dynamics are the only constraints, no start goes astray, however far off it is."""

import logging
import random

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from support import ROOT

import ocp
from ocp.direct.nlp.trust_region import minimise_in_box

MALARIA = ocp.load(ROOT / "tests" / "epidemic" / "malaria_typhoid.toml")
# By IPOPT alone, for the seeds on which it first finds policies with negative numbers of cases.
OPTIMA = {6: 2773492.4, 14: 2728440.4, 15: 3585306.0, 21: 3073899.5, 22: 2596773.4}


class Quadratic:
    """The model gᵀd + dᵀHd / 2, as a `Step` offers it."""

    def __init__(self, hessian, gradient):
        self.hessian, self.curvature, self.gradient = hessian, np.diag(hessian), gradient.copy()
        self.decisions = np.zeros(len(gradient))

    def response(self, d):
        return np.append(d, self.hessian @ d)

    def image(self, response):
        return response[len(self.decisions) :]

    def move(self, response):
        self.decisions += response[: len(self.decisions)]
        self.gradient += self.image(response)


@pytest.mark.parametrize("seed", range(5))
def test_a_convex_model_has_the_minimum_of_bounded_least_squares(seed):
    draw = np.random.default_rng(seed)
    a, b = np.vstack([np.eye(8), draw.normal(size=(2, 8))]), draw.normal(size=10)
    low, high = -draw.uniform(0, 1, 8), draw.uniform(0, 1, 8)
    minimise_in_box(model := Quadratic(a.T @ a, -a.T @ b), low, high, 1e-10)
    assert model.decisions == pytest.approx(lsq_linear(a, b, (low, high), "bvls").x, abs=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_an_indefinite_model_falls_by_what_is_reported_and_stays_in_its_box(seed):
    draw = np.random.default_rng(seed)
    hessian, gradient = draw.normal(size=(8, 8)), draw.normal(size=8)
    hessian += hessian.T
    decrease = minimise_in_box(model := Quadratic(hessian, gradient), -np.ones(8), np.ones(8), 1e-9)
    d = model.decisions
    assert np.abs(d).max() == pytest.approx(1)
    assert 0 < decrease == pytest.approx(-gradient @ d - d @ hessian @ d / 2, rel=1e-4)


def moved(problem, seed):
    draw, entries = random.Random(seed), problem.parameters.items()
    values = {name: entry.value for name, entry in entries if isinstance(entry.value, float)}
    return problem.with_values({n: v * (1 + draw.uniform(-0.2, 0.2)) for n, v in values.items()})


@pytest.fixture(scope="module")
def nominal():
    return ocp.solve(MALARIA)


@pytest.mark.parametrize("seed", OPTIMA)
@pytest.mark.parametrize("warm", [False, True])
def test_two_diseases_at_moved_values_take_few_iterations(seed, warm, nominal):
    solution = ocp.solve(moved(MALARIA, seed), guess=nominal if warm else None)
    assert solution.objective == pytest.approx(OPTIMA[seed], rel=1e-6)
    assert solution.iterations < 60


def test_an_optimum_for_distant_values_is_taken_to_a_small_mesh_and_a_near_one_is_not(caplog):
    problem = MALARIA.subject_to(budget="integral(u1^2 + u3^2) <= 60")
    earlier, distant = ocp.solve(problem), moved(problem, 15)
    caplog.set_level(logging.INFO, "ocp")
    ocp.solve(problem.with_values(A1=1.01), guess=earlier)
    assert "on a coarse mesh" not in caplog.text
    warm = ocp.solve(distant, guess=earlier)
    assert "the given guess, on a coarse mesh" in caplog.text
    assert warm.iterations < 60
    assert warm.objective == pytest.approx(ocp.solve(distant).objective, rel=2e-6)
