"""What a report says, and what it writes."""

import json
import math
import re
import shlex

import pandas as pd
import pytest
from scipy.optimize import brentq
from support import ANALYSIS, CASES, EXPECTED, REFERENCE, case, run, sir

import ocp
from ocp.economics import appraisal
from ocp.formatting import percent, rounded
from ocp.present.report import analysis
from ocp.present.report.sections import findings
from ocp.present.report.sections.wording import course, moment

pytestmark = pytest.mark.usefixtures("unrendered")
EPIDEMIC = {"infected": ["I"], "new_infections": {"I": "(1 - u)*beta*S*I"}}


def words(report):
    return " ".join(report.findings.split())


def numbers(pattern, report):
    return [float(x.replace(",", "")) for x in re.search(pattern, words(report)).groups()]


def test_a_paper_gets_every_section_and_its_files(tmp_path):
    result = run("report", "case_detection", "--out", tmp_path, "--figure-format", "svg", "--json")
    row = next(r for r in REFERENCE if r["model"] == "case_detection" and not r["scenario"])
    assert (result.code, result.json["verdict"], result.json["omitted"]) == (0, "agree", {})
    assert result.json["objective"] == pytest.approx(row["objective"], rel=2e-6)
    findings = " ".join(result.json["findings"].split())
    assert findings.startswith("The check agrees.")
    assert "The wrong one is the adjoint of I2." in findings
    assert "Assumed values:" in findings
    assert re.findall("<h2>(.*)</h2>", (tmp_path / "report.html").read_text(encoding="utf-8")) == [
        *("Findings", "The model", "Thresholds", "The optimality system"),
        *("Audit of the stated equations", "Strategies", "The optimum", "The check"),
        "Repeating this run",
    ]
    files = {p.relative_to(tmp_path).as_posix() for p in tmp_path.rglob("*.*")}
    assert files == {*result.json["files"], "report.json"}
    assert {"figures/flow.svg", "latex/tables.tex", "data/strategies.csv"} <= files
    r0 = json.loads((tmp_path / "data/r0.json").read_text())["r0"]
    known = next(row for row in ANALYSIS["thresholds"] if row["model"] == "case_detection")
    assert r0 == pytest.approx(known["r0"])
    assert "[U+" not in (tmp_path / "latex/report.tex").read_text(encoding="utf-8")
    saved = ocp.load_solution(tmp_path / "data/solution.json")
    assert pd.read_csv(tmp_path / "data/solution.csv")["I1"].tolist() == pytest.approx(saved["I1"])


def test_what_is_averted_follows_the_final_size_relation(tmp_path):
    report = ocp.report(case("sir_lockdown"), tmp_path)
    uncontrolled = 0.99 - brentq(lambda s: math.log(s / 0.99) + 2 * (1 - s), 0.01, 0.5)
    controlled = EXPECTED["sir_lockdown"]["objective"]
    said = numbers(
        r"infections: (\S+), against (\S+) with no control. The policy averts (\S+)", report
    )
    assert said == pytest.approx([controlled, uncontrolled, uncontrolled - controlled], abs=1e-3)
    on, off = numbers(r"off until t = (\S+); then at its maximum of 0.5 until t = (\S+);", report)
    assert off - on == pytest.approx(20, abs=0.02)  # the budget of 10, spent at 0.5
    assert "Constraint budget: binds. At the margin, raising its limit lowers" in words(report)
    assert "not over" not in words(report)
    assert "[claims]" in report.omitted["Audit of the stated equations"]


def test_a_free_final_time_and_an_infeasible_baseline_are_named(tmp_path):
    said = words(ocp.report(case("double_integrator_min_time"), tmp_path))
    assert "at its minimum of -1 until t = 2.225; then at its maximum of 1 until the end" in said
    assert "end at t = 3.449" in said
    assert "with no control, which breaks the constraints end_x and end_v" in said


def test_an_outbreak_that_is_only_postponed_is_flagged(tmp_path):
    problem = sir(end=50, w=0.001, epidemic=EPIDEMIC, u=(0, 0.35))
    assert "The outbreak is not over" in words(ocp.report(problem, tmp_path, tol=1e-4))


def test_thresholds_are_at_the_chosen_values_and_nothing_is_compared_with_itself(tmp_path):
    parameters = {"beta": [0.1, 1.9], "gamma": 0.25, "u": 0}
    problem = sir("(beta - 0.5)^2", parameters=parameters, controls={}, epidemic=EPIDEMIC)
    said = words(ocp.report(problem, tmp_path))
    assert "beta: choose 0.5." in said
    assert "R0 is 2 at the chosen values." in said
    assert "against" not in said


def test_r0_below_1_is_not_called_safe_where_the_infection_can_persist(tmp_path):
    report = ocp.report(case("backward_sis_vaccine"), tmp_path)
    assert (report.verdict, report.passed) == (None, True)
    assert "R0 is 0.9001." in words(report)
    assert "The infection can persist even so" in words(report)
    assert "no [objective]" in report.omitted["The optimality system"]


def test_a_failed_solve_is_reported_and_leaves_no_earlier_result_behind(tmp_path):
    ocp.report(case("maximise_signs"), tmp_path)
    (tmp_path / "figures/mine.png").write_bytes(b"")
    result = run("report", CASES / "infeasible_cap.toml", "--out", tmp_path)
    assert result.code == 1
    assert result.out.startswith("There is no policy to recommend.")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "hospital_cap" in page
    assert "Adjoint equations" in page
    assert str(CASES) not in page
    assert [p.name for p in (tmp_path / "data").iterdir()] == ["baseline.csv"]
    assert not (tmp_path / "figures/costates.png").exists()
    assert (tmp_path / "figures/mine.png").exists()


def test_a_model_that_cannot_be_simulated_does_not_pass(tmp_path):
    problem = ocp.Problem(time={"end": 3}, states={"x": 1}, dynamics={"x": "x^2"})
    report = ocp.report(problem, tmp_path)
    assert not report.passed
    assert words(report).startswith("The model cannot be simulated.")


def test_a_policy_that_fails_its_check_opens_with_a_warning(tmp_path, monkeypatch):
    wrong = ocp.solve(sir(w=0.5), tol=1e-4)
    object.__setattr__(wrong, "problem", sir())
    monkeypatch.setattr(analysis, "solve", lambda *_, **__: wrong)
    report = ocp.report(sir(), tmp_path, tol=1e-4)
    assert (report.verdict, report.passed) == ("disagree", False)
    assert words(report).startswith("The check disagrees: do not rely on this policy.")


def test_the_recorded_command_repeats_the_run(tmp_path, monkeypatch):
    first = ocp.report(case("maximise_signs").with_values(end=2), tmp_path, method="shooting")
    record = json.loads((tmp_path / "repeat/settings.json").read_text())
    assert record["versions"]["epi-ocp"] == ocp.__version__
    monkeypatch.chdir(tmp_path)
    assert run(*shlex.split(record["command"])[1:], "--json").json["objective"] == first.objective
    # The model that is read must survive a report into its own folder.
    assert run("report", "repeat/model.toml", "--set", "end=3", "--out", ".").code == 2
    assert ocp.load("repeat/model.toml").numbers.end == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "--out DIR"),
        (["--out", "a", "--method", "swep"], "sweep"),
        (["--out", "a", "--wtp", "much"], "--wtp"),
        (["--out", "file/a"], "cannot be made"),
    ],
)
def test_a_bad_request_writes_nothing(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_text("")
    result = run("report", "education", *options)
    assert result.code == 2
    assert message in result.err
    assert not list(tmp_path.rglob("*.*"))


@pytest.mark.parametrize(
    ("target", "said"),
    [
        ("0.5", "at about 0.5 throughout."),
        ("t/20", "rising from 0 to 0.5 by the end, halfway there by t = 5."),
        ("t*(10 - t)/50", "rising from 0 to 0.5 near t = 5, and falling to 0 by the end."),
        ("0.5 + sin(t)/4", "varying between 0.25 and 0.75 throughout, with a mean of 0.546."),
        (
            "t - 4",
            "off until t = 4; then rising from 0 to 1 by t = 5; then at its maximum of 1 until",
        ),
    ],
)
def test_a_known_control_is_put_into_words(target, said):
    problem = sir(f"integral((u - ({target}))^2)", end=10, u=(0, 1))
    assert course(ocp.solve(problem), "u").startswith(said)


def test_numbers_and_times_read_as_a_person_writes_them():
    assert [rounded(x) for x in (12345.6, 0.0123456, -0.0)] == ["12,300", "0.0123", "0"]
    assert [percent(x) for x in (0.99999, 1, 1e-5)] == ["over 99.9%", "100.0%", "under 0.1%"]
    years = ocp.simulate(sir(time={"start": 2020, "end": 2030, "unit": "years"}))
    assert moment(years, 2024.5678) == "year 2024.57"


@pytest.mark.parametrize("onset", ["k*E", "k*E(t - 1)"])
def test_a_pathogen_in_the_water_is_not_added_to_the_infected(onset):
    problem = ocp.Problem(
        time={"end": 1},
        parameters={"k": 1, "r": 1, "e": 100, "c": 1},
        states={"S": 1, "E": 0, "I": 0.1, "A": 0, "B": 0},
        dynamics={"S": "-S*B", "E": "S*B - k*E", "I": f"{onset} - r*I"}
        | {"A": "e*I - c*A", "B": "c*A - B"},
        epidemic={"infected": ["A", "B", "E", "I"], "new_infections": {"E": "S*B"}},
    )
    assert findings.infected_total(problem) == "E + I"


def test_the_size_and_the_day_of_a_campaign_are_part_of_what_to_do(tmp_path):
    """A cull p on day 1 leaves (1 - p) for a day, at the cost p^2. The best is a half."""
    problem = ocp.Problem(
        time={"end": 2, "unit": "day"},
        states={"I": 1, "spent": 0},
        dynamics={"I": 0, "spent": 0},
        impulses={"p": {"at": [1], "range": [0, 1], "jumps": {"I": "-p*I", "spent": "p^2"}}},
        objective={"minimize": "integral(I) + final(spent)"},
    )
    said = words(ocp.report(problem, tmp_path))
    assert "p: 0.5 at day 1." in said and "1.75, against 2 with no control" in said
    assert "keeps the other choices" not in said


def test_the_optimum_is_sought_once_and_the_strategies_are_those_of_compare(monkeypatch):
    problem = ocp.Problem(
        time={"end": 5},
        states={"I": 1},
        controls={"u": [0, 1], "v": [0, 1]},
        dynamics={"I": "-(u + v)*I"},
        objective={"minimize": "integral(I + u^2 + 2*v^2)"},
        economics={"cost": "integral(u + v)", "burden": "integral(I)"},
        claims={"adjoints": {"I": "(u + v)*lambda_I - 2"}},
    )
    expected, cold = ocp.compare(problem, workers=1), []

    def counted(problem, method, tol, guess, **options):
        cold.append(guess is None)
        return ocp.solve(problem, method, tol, guess, **options)

    monkeypatch.setattr(appraisal, "solve", counted)
    found = analysis.analyse(problem, analysis.Settings("collocation", 1e-6, 1, 0, None))
    assert sum(cold) == 2  # u alone, and v alone
    assert found.audit.cost.optimum is found.solution
    for row in expected:
        ours = found.comparison[row.name]
        assert (ours.cost, ours.effect) == pytest.approx((row.cost, row.effect), rel=1e-9)
