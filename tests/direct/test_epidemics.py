"""The epidemics that people model: troughs, caps with a linear cost, two optima, corners, roots."""

import json
import logging
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from epidemics import epidemic
from random_epidemics import faults
from support import ROOT, run, sir, solved

import ocp
from ocp import solving

FAULTS = ROOT / "tests" / "faults"
EXPECTED = json.loads((FAULTS / "expected.json").read_text())
SEIR = {"S": "-new", "E": "new - 0.2*E", "I": "0.2*E - 0.2*I"}


@cache
def fault(name):
    return ocp.load(FAULTS / f"{name}.toml")


def kinds(solution, control="u"):
    return [arc.kind for arc in solution.arcs[control]]


@pytest.mark.parametrize("name", [name for name, row in EXPECTED.items() if "objective" in row])
def test_the_independent_optimum_is_found_and_verified(name):
    solution, expected = solved(fault(name)), EXPECTED[name]
    assert solution.objective == pytest.approx(expected["objective"], rel=expected["rtol"])
    result = ocp.verify(solution)
    assert result.passed, result.reason


@pytest.mark.parametrize("method", ["shooting", "sweep", "bvp"])
def test_every_method_follows_a_trough(method):
    solution = ocp.solve(fault("trough_lockdown"), method)
    assert solution.objective == pytest.approx(EXPECTED["trough_lockdown"]["objective"], rel=2e-6)


def test_a_trough_is_reported_in_the_users_terms_and_noted():
    solution = solved(fault("trough_lockdown"))
    t = np.linspace(0, 500, 41)
    fresh = ocp.simulate(solution.problem, solution).at(t)["I"]
    assert fresh.min() < 1e-17
    assert solution.at(t)["I"] == pytest.approx(fresh, rel=1e-3, abs=0)
    assert "would have died out" in solution.notes[0]
    assert solved(sir()).notes == ()


def test_a_lost_wave_is_rejected_without_a_second_method():
    false = ocp.load_solution(FAULTS / "lost_wave.json")  # trough_lockdown, with no logarithms
    assert false.objective == pytest.approx(1.2069, abs=1e-4)
    result = ocp.verify(false)
    assert result.residuals["growth"] > 0.5
    assert result.verdict == "disagree"


def test_a_trough_that_no_constant_policy_shows_is_found_on_the_optimum(monkeypatch):
    monkeypatch.setattr(solving, "foreseen_pools", lambda form: ())
    problem = fault("trough_lockdown").with_values(u=0)
    assert ocp.solve(problem).objective == pytest.approx(ocp.simulate(problem).objective, rel=2e-6)


def test_a_trough_below_the_smallest_number_is_solved_all_the_same():
    # The state returns to 1 whatever it did in between, so u = 1/2 minimises exp(-u) + its cost.
    problem = ocp.Problem(
        time={"end": 2},
        states={"x": 1},
        controls={"u": [0, 1]},
        dynamics={"x": "(if(t < 1, -900, 900) - u/2)*x"},
        objective={"minimize": "final(x) + integral(exp(-0.5)*u^2/2)"},
    )
    result = ocp.verify(problem)
    assert result.objective == pytest.approx(1.25 * np.exp(-0.5), rel=1e-6)
    assert result.passed, result.reason


def test_the_costate_of_a_wave_that_has_died_away_is_the_cost_of_one_case():
    solution = solved(sir(end=2000, w=50, states={"S": 1 - 1e-6, "I": 1e-6}))
    late = solution.at(1500)
    assert late["I"] < 1e-50
    assert late.costates["I"] == pytest.approx(1 / (0.25 - 0.5 * late["S"]), rel=1e-4)


def test_the_worth_of_ten_cases_in_a_billion_is_the_slope_of_the_optimum():
    def problem(cases):
        return sir(
            "integral(I + 0.2e9*u^2)",
            300,
            states={"S": 1e9, "E": 0, "I": cases},
            definitions={"new": "(1 - u)*0.6*S*I/1e9"},
            dynamics=SEIR,
        )

    solution = ocp.solve(problem(10))
    low, high = (ocp.solve(problem(n), tol=1e-10, guess=solution).objective for n in (9, 11))
    # It is 2e-8 of the objective, and the small difference of large terms.
    assert solution.costates["I"][0] == pytest.approx((high - low) / 2, rel=3e-2)
    closer = ocp.solve(problem(10), tol=1e-8, guess=solution)
    assert closer.costates["I"][0] == pytest.approx((high - low) / 2, rel=1e-2)


@pytest.mark.parametrize("name", ["trough_lockdown", "overflow_cost"])
def test_a_rewritten_solve_is_saved_and_still_verifies(name, tmp_path):
    solved(fault(name)).save(tmp_path / "solution.json")
    assert ocp.verify(ocp.load_solution(tmp_path / "solution.json")).passed


def test_a_cap_behind_a_latent_stage_takes_five_arcs_and_says_that_it_may_chatter():
    solution = solved(fault("cap_linear_seir"))
    assert kinds(solution) == ["lower", "upper", "boundary", "upper", "lower"]
    assert ocp.simulate(solution.problem, solution).evaluate("peak(I)") <= 0.04 * (1 + 2e-6)
    assert "chatter" in solution.notes[0]


@pytest.mark.slow
def test_a_cap_on_intensive_care_is_kept_by_a_few_lockdowns():
    problem = sir(
        "integral(u)",
        200,
        u=(0, 0.8),
        states={"S": 0.998, "E": 0.001, "I": 0.001, "H": 0},
        definitions={"new": "(1 - u)*beta*S*I"},
        dynamics=SEIR | {"H": "0.01*I - 0.1*H"},
        constraints={"cap": "H <= 0.003"},
    )
    solution = ocp.solve(problem)
    assert len(kinds(solution)) < 16
    assert ocp.simulate(problem, solution).evaluate("peak(H)") <= 0.003 * (1 + 2e-6)
    assert ocp.verify(solution).passed


def test_the_better_of_suppression_and_mitigation_is_returned_and_the_other_named():
    solution = solved(fault("random_166"))
    assert solution.objective == pytest.approx(ocp.solve(solution.problem, "sweep").objective, 2e-6)
    assert [other.objective / solution.objective for other in solution.others] == [
        pytest.approx(1.15, abs=0.01)
    ]


@pytest.mark.parametrize(
    ("objective", "constraints", "exact"),
    [
        # x falls at full speed to 0, and then sits on the corner.
        ("integral(abs(x))", {}, 0.5),
        ("integral(max(x, 0.5))", {}, 1.125),
        ("-integral(min(-x, -0.5))", {}, 1.125),
        ("integral(max(max(x, 0.5), 0.25))", {}, 1.125),
        ("integral(u^2) + 5*abs(final(x))", {}, 0.5),
        ("integral(u^2 + abs(u)) + final(x)^2*3", {}, 17 / 14),
        ("final(x)", {"spend": "integral(abs(u)) <= 0.25"}, 0.75),
        ("integral(u^2) + final(x)", {"slow": "max(-4*u, x - 9) <= 1"}, 0.625),
    ],
)
def test_a_convex_corner_needs_no_help(objective, constraints, exact):
    problem = ocp.Problem(
        time={"end": 2},
        states={"x": 1},
        controls={"u": [-1, 1]},
        dynamics={"x": "u"},
        objective={"minimize": objective},
        constraints=constraints,
    )
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(exact, rel=2e-6)
    assert list(solution.controls) == ["u"]
    assert list(solution.constraints) == list(constraints)
    result = ocp.verify(solution)
    assert result.passed, result.reason


def test_a_changed_policy_at_a_corner_is_rejected():
    solution = solved(fault("overflow_cost"))
    controls = solution.trajectory.controls
    weaker = replace(controls, coefficients=0.99 * controls.coefficients)
    changed = replace(solution, trajectory=replace(solution.trajectory, controls=weaker))
    assert ocp.verify(changed).verdict == "disagree"


@pytest.mark.parametrize("method", ["collocation", "shooting"])
@pytest.mark.parametrize("power", ["S*I^0.3", "sqrt(S*I)"])
def test_a_root_of_a_state_that_starts_at_zero_raises_no_false_alarm(power, method):
    problem = sir(
        states={"S": 0.99, "E": 0.01, "I": 0},
        definitions={"new": f"(1 - u)*0.1*{power}"},
        dynamics=SEIR,
    )
    result = ocp.verify(ocp.solve(problem, method))
    assert result.verdict == "agree", result.reason


def test_a_state_with_a_free_initial_value_may_have_a_guess_in_time():
    problem = ocp.Problem(
        time={"end": 1},
        states={"x": [0, 9]},
        controls={"u": [-9, 9]},
        dynamics={"x": "u"},
        objective={"minimize": "integral((x - 2 - t)^2 + (u - 1)^2 + 1)"},
        guess={"x": "1 + t"},
    )
    assert ocp.solve(problem)["x"][0] == pytest.approx(2, rel=1e-4)


def test_the_log_has_a_row_for_each_start_and_each_round(caplog):
    with caplog.at_level(logging.INFO, "ocp"):
        ocp.solve(sir())
    assert caplog.messages[0].startswith("Start from")
    assert all(word in caplog.messages[1] for word in ("intervals", "iterations", "error"))
    assert "intervals" in run("solve", "education", "--verbose").err


@pytest.mark.parametrize("seed", [s for s in range(20) if s not in (9, 11, 12)])
@pytest.mark.slow
def test_a_random_epidemic_is_right_by_an_independent_judge(seed):
    model = epidemic(seed)
    solution = ocp.solve(ocp.Problem(**model.tables()))
    assert faults(model.tables(), solution, model.best_constant()) == []
    assert ocp.verify(solution, second_opinion=False).passed


def test_a_steep_cost_of_overflow_holds_the_state_on_its_corner():
    # Let loose at time T, the wave overshoots a little. A cap allows no such saving.
    tables = {"end": 200, "u": (0, 0.7), "states": {"S": 0.998, "I": 0.002}}
    capped = ocp.solve(sir("integral(u)", constraints={"beds": "I <= 0.03"}, **tables))
    solution = ocp.solve(sir("integral(1000*max(I - 0.03, 0) + u)", **tables))
    assert kinds(solution) == ["lower", "singular", "lower"]
    assert solution.at(40)["I"] == pytest.approx(0.03, rel=1e-6)
    assert capped.objective * (1 - 1e-4) < solution.objective < capped.objective * (1 + 1e-6)
    assert ocp.verify(solution).passed


def test_a_corner_in_a_counter_is_a_corner_in_the_cost():
    rates = {"S": "-(1 - u)*beta*S*I", "I": "(1 - u)*beta*S*I - gamma*I"}
    deaths = "I + 4*max(I - 0.04, 0)"
    counted = sir(
        "3*final(D) + integral(u^2)",
        states={"S": 0.99, "I": 0.01, "D": 0},
        dynamics=rates | {"D": deaths},
    )
    result = ocp.verify(counted)
    assert result.passed, result.reason
    plain = ocp.solve(sir(f"integral(3*({deaths}) + u^2)"))
    assert result.objective == pytest.approx(plain.objective, rel=2e-6)


def test_a_corner_in_a_budget_with_room_to_spare_changes_nothing():
    spare = sir(constraints={"strict": "integral(max(u - 0.3, 0)) <= 50"})
    assert ocp.solve(spare).objective == pytest.approx(solved(sir()).objective, rel=2e-6)


def test_an_optimum_on_a_corner_between_two_totals_is_verified():
    result = ocp.verify(sir("max(final(1 - S), integral(u^2)/5)", u=(0, 0.8)))
    assert result.passed, result.reason
    assert result.solution.evaluate("final(1 - S)") == pytest.approx(result.objective, rel=1e-6)
    assert result.solution.evaluate("integral(u^2)/5") == pytest.approx(result.objective, rel=1e-5)


def test_an_epidemic_that_is_seeded_late_is_one_that_starts_late():
    # For one day I' = r·I + 1e-9, with r = 0.25 as no control pays so early.
    rates = {"S": "-(1 - u)*beta*S*I", "I": "(1 - u)*beta*S*I - gamma*I + if(50 < t < 51, 1e-9, 0)"}
    seeded = ocp.verify(sir(end=351, w=1, states={"S": 1, "I": 0}, dynamics=rates))
    assert seeded.passed, seeded.reason
    later = ocp.solve(sir(end=300, w=1, states={"S": 1, "I": 4e-9 * np.expm1(0.25)}))
    assert seeded.objective == pytest.approx(later.objective, rel=2e-6)
    assert seeded.solution.at(100)["I"] == pytest.approx(later.at(49)["I"], rel=1e-3)
