"""PRCC and Sobol indices against closed forms."""

import numpy as np
import pytest
from parallel.jobs import tracking
from scipy.stats import norm, qmc, spearmanr

import ocp
from ocp.ensembles.indices.estimators import pick_and_freeze, prcc, sobol_indices
from ocp.ensembles.indices.polynomial_chaos import chaos_indices

LEVELS = (np.arange(5000)[:, None] + 0.5) / 5000
# The parts of the variance of sin x1 + 7 sin^2 x2 + 0.1 x3^4 sin x1: of x1, x2, and x1 with x3.
V1, V2, V13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
FIRST_AND_TOTAL = np.array([V1, V2, 0, V1 + V13, V2, V13]) / (V1 + V2 + V13)


def ishigami(unit):
    x1, x2, x3 = np.pi * (2 * unit.T - 1)
    return np.sin(x1) + 7 * np.sin(x2) ** 2 + 0.1 * x3**4 * np.sin(x1)


def covered(found, exact):
    return [e.low - 1e-12 <= value <= e.high for e, value in zip(found, exact, strict=True)]


def widest(found):
    return max(e.high - e.low for e in found)


def direct(samples, seed):
    unit = qmc.LatinHypercube(6, rng=seed).random(samples)
    y = ishigami(pick_and_freeze(unit[:, :3], unit[:, 3:]))
    first, total = sobol_indices(y.reshape(5, samples), seed)
    return first + total


def test_direct_indices_of_ishigami_lie_within_narrow_intervals():
    found = direct(8192, 0)
    assert all(covered(found, FIRST_AND_TOTAL))
    assert widest(found) < 0.06


def test_the_direct_intervals_hold_the_truth_about_95_times_in_100():
    assert 0.9 < np.mean([covered(direct(256, seed), FIRST_AND_TOTAL) for seed in range(25)]) < 1


def test_ishigami_as_an_optimal_objective_has_its_indices():
    problem = tracking(
        parameters={"a": 0.5, "p": 1.0, "q": 1.0, "r": 1.0},
        objective={"minimize": "integral((u-a)^2) + 20 + sin(p) + 7*sin(q)^2 + 0.1*r^4*sin(p)"},
        uncertainty=dict.fromkeys("pqr", "uniform(-pi, pi)"),
    )
    sobol = ocp.uncertainty(problem, samples=100, workers=1).sobol["objective"]
    found = [*sobol.first.values(), *sobol.total.values()]
    assert all(covered(found, FIRST_AND_TOTAL))
    assert [e.value for e in found] == pytest.approx(FIRST_AND_TOTAL, abs=0.005)
    assert widest(found) < 0.1


def test_the_expansion_keeps_all_of_many_equal_inputs():
    x = qmc.LatinHypercube(18, rng=0).random(64)
    first, _, _ = chaos_indices(x, x.sum(axis=1), np.tile(LEVELS, 18), 0)
    assert [e.value for e in first] == pytest.approx([1 / 18] * 18)


def test_the_expansion_holds_the_indices_of_a_function_with_corners():
    a = np.array([0, 1, 4.5, 9, 99])
    x = qmc.LatinHypercube(5, rng=0).random(200)
    y, parts = np.prod((np.abs(4 * x - 2) + a) / (1 + a), axis=1), 1 / 3 / (1 + a) ** 2
    variance = np.prod(1 + parts) - 1
    first, total, _ = chaos_indices(x, y, np.tile(LEVELS, 5), 0)
    assert all(covered(first, parts / variance))
    assert all(covered(total, parts * (variance + 1) / (1 + parts) / variance))
    assert widest(total) < 0.15


def test_the_expansion_does_not_claim_to_explain_noise():
    x = qmc.LatinHypercube(4, rng=0).random(200)
    noise = np.random.default_rng(1).normal(size=200)
    assert chaos_indices(x, noise, np.tile(LEVELS, 4), 0)[2] > 0.9


def gaussian_prcc(samples, seed):
    """Ranks of normal variables with correlation r have the correlation 6/pi asin(r/2)."""
    weights = np.array([3, -2, 1, 0.0])
    spearman = 6 / np.pi * np.arcsin(weights / np.linalg.norm(weights) / 2)
    exact = spearman / np.sqrt(1 - (spearman @ spearman - spearman**2))
    x = norm.ppf(qmc.LatinHypercube(4, rng=seed).random(samples))
    return prcc(np.exp(x), np.exp(x @ weights)), exact


def test_prcc_matches_the_closed_form():
    found, exact = gaussian_prcc(50_000, 0)
    assert [e.value for e in found] == pytest.approx(exact, abs=0.01)
    assert all(covered(found, exact))


def test_the_prcc_intervals_hold_the_truth_about_95_times_in_100():
    rates = np.mean([covered(*gaussian_prcc(200, seed)) for seed in range(400)], axis=0)
    assert (rates > 0.9).all()
    assert rates.mean() < 0.99


def test_an_input_that_alone_orders_the_output_has_prcc_one():
    x = np.random.default_rng(0).random((50, 3))
    assert [e.value for e in prcc(x, -(x[:, 1] ** 3))] == pytest.approx([0, -1, 0], abs=1e-3)


def test_ties_share_their_mean_rank():
    (found,) = prcc(np.array([[3.0], [1], [3], [2], [5]]), np.array([1.0, 2, 3, 4, 5]))
    assert found.value == pytest.approx(np.corrcoef([3.5, 1, 3.5, 2, 5], [1, 2, 3, 4, 5])[0, 1])


@pytest.mark.parametrize("count", [4, 12, 400, 100_000])
@pytest.mark.parametrize("slope", [0.0, 0.05, 2.0])
def test_with_one_input_the_prcc_and_its_p_value_are_spearmans_even_with_ties(count, slope):
    x, noise = np.random.default_rng(count).normal(size=(2, count))
    y = np.round(slope * x + noise, 1)
    (found,), theirs = prcc(x[:, None], y), spearmanr(x, y)
    assert found.value == pytest.approx(theirs.statistic, abs=1e-9)
    assert found.p == pytest.approx(theirs.pvalue, rel=1e-6, abs=1e-300 if count > 4 else 1e-9)
