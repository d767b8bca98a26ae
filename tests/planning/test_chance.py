"""Limits that are kept with a stated chance, where the true chance of a policy has a formula."""

import pytest
from scipy import stats

import ocp

# x(1) = a - u for the best, constant u. So the limit is kept with the probability that a <= 1 + u.
DRIFT = ocp.Problem(
    time={"end": 1},
    parameters={"a": 2},
    states={"x": 0},
    controls={"u": [0, 9]},
    dynamics={"x": "a - u"},
    objective={"minimize": "integral(u^2)"},
    constraints={"cap": "final(x) <= 1"},
    uncertainty={"a": "normal(2, 0.5)"},
)
QUICK = {"samples": 2, "fresh": 60, "workers": 1}


def true_chance(plan):
    return stats.norm.cdf(1 + plan.controls["u"].mean(), 2, 0.5)


def test_the_chance_is_met_and_shown_without_serving_every_sample():
    plan = ocp.robust(DRIFT, chance=0.7, **QUICK)
    assert plan.verification.passed and plan.chance_shown
    assert 0.75 < true_chance(plan) < 0.95
    kept = plan.out_of_sample.limits["cap"]
    exact = stats.binomtest(round(60 * kept.share), 60).proportion_ci()
    assert (kept.low, kept.high) == pytest.approx(tuple(exact)) and kept.low >= 0.7
    assert kept.share == pytest.approx(true_chance(plan), abs=0.02)
    assert plan.to_dict()["out_of_sample"]["interval"] == pytest.approx(
        [1 - kept.high, 1 - kept.low]
    )
    assert "where 70% was asked for" in str(plan)


@pytest.mark.slow
def test_two_limits_are_each_kept_although_some_samples_are_hopeless():
    problem = DRIFT.with_values(u=(0, 2), x=0).subject_to(floor="final(x) >= -2")
    plan = ocp.robust(
        problem.with_objective(minimize="integral(u^2 + x^2)"), chance=0.8, samples=4, workers=1
    )
    assert plan.chance_shown and plan.out_of_sample.samples == 200
    assert set(plan.out_of_sample.limits) == {"cap", "floor"}
    assert 0.01 < plan.out_of_sample.violated < 0.2


@pytest.mark.slow
def test_a_chance_out_of_reach_is_refused():
    with pytest.raises(ocp.SolveError, match=r"chance of 0\.7\. Ask for a lower"):
        ocp.robust(DRIFT.with_values(u=(0, 1)), chance=0.7, **QUICK)


def test_only_the_futures_that_bind_are_solved_for_if_the_objective_is_common():
    plan = ocp.robust(DRIFT, samples=12, fresh=0, workers=1)
    hardest = max(future.values["a"] for future in plan.futures)
    assert plan.objective == pytest.approx((hardest - 1) ** 2, rel=1e-5)
    assert len(plan.verification.solution.problem.states) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chance": 95}, "0.95 for 95%"),
        ({"chance": 1}, "Give a share"),
        ({"chance": 0.9, "futures": {"high": {"a": 3}}}, "both named and sampled"),
    ],
)
def test_a_bad_chance_is_refused(options, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.robust(DRIFT, **options)


def test_a_chance_needs_a_limit():
    with pytest.raises(ocp.ModelError, match=r"Add \[constraints\]"):
        ocp.robust("education", chance=0.9, spread=0.1)
