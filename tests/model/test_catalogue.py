import numpy as np
import pytest
from support import REFERENCE, paper

import ocp

ASSUMED = {
    "careful_careless": "end c beta xi1 xi2 omega1 omega2 omega3 S1 S2 I1 I2 A",
    "case_detection": "S I1 I2",
    "education": "end q M0",
    "parental_care": "rho Q4",
    "south_africa": "end",
}


@pytest.mark.parametrize("name", ocp.models())
def test_every_name_has_a_label_and_a_unit(name):
    problem = paper(name)
    assert problem.title and problem.tables.source and problem.tables.time.unit
    for chosen in (problem, *map(problem.scenario, problem.scenarios)):
        assert [n for n in chosen.tables.names if not (chosen[n].label and chosen[n].unit)] == []


@pytest.mark.parametrize("name", ASSUMED)
def test_what_the_paper_does_not_give_is_marked_as_assumed(name):
    assert paper(name).assumed == tuple(ASSUMED[name].split())


@pytest.mark.parametrize(
    "row", REFERENCE, ids=lambda r: "{model}-{scenario}-{strategy}".format(**r)
)
def test_the_catalogue_states_the_problems_of_the_reference(row):
    solution = ocp.solve(paper(row["model"], row["scenario"], row["strategy"]))
    assert solution.objective == pytest.approx(row["objective"], rel=1e-6)
    samples = solution.at(row["t"])
    for name, values in row["states"].items():
        assert samples[name] == pytest.approx(values, abs=2e-3 * np.abs(values).max())


def test_a_scenario_in_other_units_says_so():
    persons = paper("education", "persons")
    assert {persons[name].unit for name in (*persons.states, "W", "b")} == {"persons"}
    assert persons["M0"].assumed


def test_a_file_is_found_without_its_ending_and_a_near_name_is_suggested(tmp_path):
    (tmp_path / "sir.toml").write_text("[time]\nend = 1\n[states]\nx = 1\n[dynamics]\nx = 0")
    (tmp_path / "flu.toml.txt").touch()
    assert list(ocp.load(tmp_path / "sir").states) == ["x"]
    for wrong, remedy in [
        ("south-africa", "Did you mean 'south_africa'"),
        (tmp_path / "flu.toml", "flu.toml.txt"),
        (tmp_path, "folder"),
        (None, "not a path"),
        ("", "not a path"),
    ]:
        with pytest.raises(ocp.ModelError, match=remedy):
            ocp.load(wrong)
