from pathlib import Path

import pytest
from support import run

import ocp


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_models_lists_the_catalogue_with_sources_and_assumed_values():
    listed = {entry["name"]: entry for entry in run("models", "--json").json["models"]}
    assert tuple(listed) == ocp.models()
    assert listed["parental_care"]["assumed"] == ["rho", "Q4"]
    text = run("models").out
    assert "assumed: rho, Q4" in text
    assert "Yusuf and Benyah (2012)" in text


def test_a_new_model_verifies_as_it_is():
    assert run("new", "my model", "--json").json == {"path": "my model.toml"}
    assert run("verify", "my model.toml", "--json").json["verdict"] == "agree"


@pytest.mark.parametrize("name", ["beds", "doses", "ends_low"])
def test_each_constraint_that_the_template_offers_can_be_met(name):
    run("new", "sir")
    path = Path("sir.toml")
    path.write_text(path.read_text().replace(f"# {name} =", f"{name} ="))
    assert ocp.solve(ocp.load(path)).constraints[name].active


def test_new_copies_a_model_with_its_comments():
    assert run("new", "mine.toml", "--like", "education").code == 0
    assert ocp.load("mine.toml") == ocp.load("education")
    assert "# The paper's own (3) and (5)" in Path("mine.toml").read_text()


@pytest.mark.parametrize("arguments", [["kept"], [""], ["other", "--like", "educaton"]])
def test_a_refused_new_writes_nothing(arguments):
    Path("kept.toml").write_text("mine")
    assert run("new", *arguments).code == 2
    assert [(p.name, p.read_text()) for p in Path().iterdir()] == [("kept.toml", "mine")]
