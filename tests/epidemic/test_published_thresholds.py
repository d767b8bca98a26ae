"""The reference values of the five papers and of the shared cases, through the command line."""

import pytest
from support import ANALYSIS, CASES, EXPECTED, run

ROWS = ANALYSIS["thresholds"]


def name(row):
    return "-".join(filter(None, [row["model"], row["scenario"], *row["set"]]))


def options(row):
    scenario = ["--scenario", row["scenario"]] if row["scenario"] else []
    return [row["model"], *scenario, *(f"--set={n}={v}" for n, v in row["set"].items()), "--json"]


@pytest.mark.parametrize("row", ROWS, ids=name)
def test_r0_and_its_indices_are_those_of_the_reference(row):
    found = run("r0", *options(row)).json
    assert found["r0"] == pytest.approx(row["r0"], rel=0, abs=1e-7)
    expected = dict.fromkeys(found["indices"], 0) | row["indices"]
    assert found["indices"] == pytest.approx(expected, rel=0, abs=1e-5)
    assert found["formula"]


@pytest.mark.parametrize("row", ROWS, ids=name)
def test_the_one_stable_equilibrium_is_that_of_the_reference(row):
    found = run("equilibria", *options(row)).json["equilibria"]
    (stable,) = [one["states"] for one in found if one["stable"]]
    assert stable == pytest.approx(row["stable_equilibrium"], rel=1e-6)


@pytest.mark.parametrize("case", [case for case, row in EXPECTED.items() if "r0" in row])
def test_r0_of_each_case_is_the_expected_one(case):
    found = run("r0", CASES / f"{case}.toml", "--json").json
    assert found["r0"] == pytest.approx(EXPECTED[case]["r0"], rel=0, abs=1e-6)
