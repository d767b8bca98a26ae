"""Problems with known optima that a local solver gets wrong, published studies, and questions."""

import json

import pytest
from support import ROOT

import ocp

FOLDERS = {"faults": "optima.json", "published": "expected.json", "questions": "bounds.json"}
KNOWN = {
    name: (folder, entry if isinstance(entry, dict) else {"at_most": entry})
    for folder, file in FOLDERS.items()
    for name, entry in json.loads((ROOT / "tests" / folder / file).read_text()).items()
}
QUICK = {
    *("lotka_fishing", "goddard_speed_limit", "maximise_survivors", "final_penalty", "free_level"),
    *("nested_corner", "delay_corner", "miclo_icu", "tracing_capacity", "waves_19"),
}
APPROXIMATE = {"acemoglu_multirisk", "nearly_there"}
PRINTED = 3e-6  # the bounds are given to six digits


def problem_of(name):
    folder, entry = KNOWN[name]
    problem = ocp.load(ROOT / "tests" / folder / f"{entry.get('model', name)}.toml")
    return problem.with_values(entry.get("set", {}))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in QUICK else pytest.mark.slow)
        for name in KNOWN
        if name != "days_over"
    ],
)
def test_the_known_optimum_is_found_and_verified(name):
    solution, entry = ocp.solve(problem_of(name)), KNOWN[name][1]
    if "at_most" in entry:
        assert solution.objective <= entry["at_most"] * (1 + max(PRINTED, solution.error))
    else:
        assert solution.objective == pytest.approx(entry["objective"], rel=entry["rtol"])
    check = ocp.verify(solution, second_opinion=False)
    if name in APPROXIMATE:  # their controls follow no law, but cost what is reported
        assert solution.error < 1e-3
        for part in ("objective", "constraints"):
            assert check.residuals[part] <= check.residual_limits[part]
    else:
        assert (solution.status, check.passed) == ("optimal", True), check.reason


def test_a_problem_is_not_called_infeasible_while_a_simple_policy_is_feasible():
    with pytest.raises(ocp.SolveError, match="jump") as refusal:
        ocp.solve(problem_of("days_over"))
    assert "infeasible" not in str(refusal.value)


def test_a_discounted_tail_is_undetermined_and_not_singular():
    solution = ocp.solve(problem_of("alvarez_100_years"))
    kinds = [arc.kind for arc in solution.arcs["L"]]
    assert (solution.status, kinds[-1], "singular" in kinds) == ("optimal", "undetermined", False)
    assert any("undetermined" in note for note in solution.notes)


def test_a_singular_arc_with_vanishing_costates_is_not_undetermined():
    kinds = {arc.kind for arc in ocp.solve(problem_of("lotka_fishing")).arcs["w"]}
    assert "singular" in kinds
    assert "undetermined" not in kinds


@pytest.mark.slow
def test_a_chattering_optimum_is_approximate_unless_a_tolerance_was_set(tmp_path):
    problem = problem_of("acemoglu_multirisk")
    solution = ocp.solve(problem)
    assert solution.status == "approximate"
    assert 1e-6 < solution.error < 1e-3
    assert "tolerance was not met" in solution.notes[0]
    assert solution.evaluate("integral(sum(a, deaths[a]))") <= 0.001 * (1 + 1e-6)
    solution.save(tmp_path / "near.json")
    assert ocp.load_solution(tmp_path / "near.json").status == "approximate"
