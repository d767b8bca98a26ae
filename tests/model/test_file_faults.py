"""Files that once gave a wrong number in silence. The right ones were worked out separately."""

import json
import shlex
from functools import reduce

import pytest
from support import ROOT, run

FOLDER = ROOT / "tests" / "faults" / "files"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("case", EXPECTED.values(), ids=EXPECTED)
def test_the_number_is_right_or_the_doubt_is_named(case, monkeypatch):
    monkeypatch.chdir(FOLDER)
    done = run(*shlex.split(case["command"]), "--json")
    if done.code or "says" in case:
        assert any(word in done.err for word in case.get("says") or case["or_says"])
        return
    for path, value in case.get("values", {}).items():
        *keys, position = path.split("/")
        assert reduce(dict.get, keys, done.json)[int(position)] == pytest.approx(
            value, case["rtol"]
        )
    for key, count in case.get("count", {}).items():
        assert len(done.json[key]) == count
