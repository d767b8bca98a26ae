"""`end = inf`."""

import math
from dataclasses import replace

import pytest
from support import ROOT, sir

import ocp
from ocp.solution.horizons import reaching

FOR_EVER = ocp.load(ROOT / "tests" / "statements" / "for_ever.toml")


def regulator(cost="x^2 + u^2", rate="u", **tables):
    return ocp.Problem(
        time={"end": math.inf},
        states={"x": 1},
        controls={"u": [-9, 9]},
        dynamics={"x": rate},
        objective={"minimize": f"integral({cost})"},
        **tables,
    )


@pytest.mark.slow
def test_a_discounted_endemic_has_the_known_optimum_which_is_saved_whole(tmp_path):
    ocp.solve(FOR_EVER).save(tmp_path / "best.json")
    best = ocp.load_solution(tmp_path / "best.json")
    assert best.objective == pytest.approx(23.786376, rel=2e-6)
    assert best.problem["end"].value == math.inf
    assert f"settled by t = {best.end:g}" in best.notes[-1]


@pytest.mark.slow
def test_the_final_size_under_a_budget_is_the_published_one():
    problem = ocp.load(ROOT / "tests" / "published" / "britton_leskela.toml").with_values(end="inf")
    check = ocp.verify(problem)
    assert check.passed
    assert check.objective == pytest.approx(0.75784204, rel=2e-6)


def test_a_regulator_has_the_cost_of_riccatis_equation_and_waits_for_a_late_impulse():
    assert ocp.solve(regulator(rate="u - x")).objective == pytest.approx(math.sqrt(2) - 1)
    # A kick of 1 that is known in advance costs PQ/(P + Q), with P, Q = sqrt(2) -+ 1.
    late = regulator(rate="u - x", impulses={"kick": {"at": 90, "jumps": {"x": 1}}})
    p, q = math.sqrt(2) - 1, math.sqrt(2) + 1
    assert ocp.solve(late).objective == pytest.approx(p + p * q / (p + q), rel=1e-5)


def test_a_cost_that_grows_for_ever_is_said_not_to_settle():
    with pytest.raises(ocp.SolveError, match=r"nothing settles.*Discount"):
        ocp.solve(regulator("1 + x^2 + u^2", "u - x"))
    with pytest.raises(ocp.SolveError, match="nothing settles"):
        ocp.simulate(regulator("1 + x^2 + u^2", "u - x"))


@pytest.mark.slow
def test_a_wave_that_comes_after_two_horizons_is_not_taken_for_none():
    late = sir(
        "1 - final(S) + integral(u)", math.inf, states={"S": 0.99, "I": 1e-30}, guess={"end": 20}
    )
    size = 1 - ocp.simulate(late.with_values(end=900)).evaluate("final(S)")
    assert ocp.simulate(late).objective == pytest.approx(size, rel=1e-5)
    assert ocp.solve(late).objective == pytest.approx(size, rel=1e-5)
    short = replace(ocp.solve(late.with_values(end=20)), problem=reaching(late, 20))
    assert "a wave comes after the horizon" in ocp.verify(short, second_opinion=False).reason


def test_verify_objects_to_a_horizon_that_is_too_short():
    short = replace(ocp.solve(FOR_EVER.with_values(end=100)), problem=reaching(FOR_EVER, 100))
    assert "a longer horizon changes the optimum" in ocp.verify(short).reason


def test_only_the_end_may_be_infinite_and_replanning_refuses_it():
    with pytest.raises(ocp.ModelError, match="not finite"):
        FOR_EVER.with_values(I="inf")
    with pytest.raises(ocp.ModelError, match="with no end"):
        ocp.replan(FOR_EVER, every=10)
