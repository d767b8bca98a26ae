"""What each release offered is still there, and what it stored still opens."""

import json
import shutil
from pathlib import Path

import pytest
from release.offer import ENSEMBLE, PARTS, SCAN, features
from support import run

import ocp

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/names.txt"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name, autouse=True)
def in_a_copy_of_the_release(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "release"))


def stored(name):
    return Path(name).read_text(encoding="utf-8")


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.slow
def test_nothing_that_was_offered_is_gone(part):
    assert sorted(set(stored(f"{part}.txt").splitlines()) - set(PARTS[part]())) == []


def test_a_saved_solution_of_each_feature_opens_and_is_still_the_optimum():
    for path in (Path("model.toml"), *features()):
        saved = path.with_suffix(".json") if path.stem != "model" else "solution.json"
        solution, problem = ocp.load_solution(saved), ocp.load(path)
        assert solution.problem == problem
        assert solution.objective == json.loads(stored(saved))["objective"]
        assert ocp.verify(solution).verdict == (
            "agree" if path.stem == "model" else "conditions hold"
        )
        assert ocp.solve(problem).objective == pytest.approx(solution.objective, rel=2e-6)


@pytest.mark.parametrize("command", [SCAN, ENSEMBLE], ids=lambda command: command[0])
def test_a_journal_resumes_with_all_its_rows(command):
    rows = len(stored(f"{command[0]}-rows.jsonl").splitlines()) - 1
    assert run(*command, "--out", ".", "--json").json["resumed"] == rows


def test_a_fit_can_be_sampled():
    result = run(*ENSEMBLE, "--fit", "fit.json", "--json")
    assert result.code == 0, result.err
    assert result.json["failed"] == 0
