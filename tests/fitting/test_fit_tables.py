"""Times, layouts and files of `ocp fit`. All data are simulated."""

import json
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from support import run

import ocp
from ocp.ensembles.joint import load_joint

MODEL = """# Steady growth
[time]
end = 400
unit = "day"

[Parameters]
β = .5   # the rate
lag = { value = 2, label = "Lag", assumed = true }
size = 2*lag  # derived

[Parameters.other]
value = 3  # a guess
assumed = true

[states]
x = { value = 1, label = "Ill", assumed = true }  # at the start

[controls]
u = [0, 1]

[dynamics]
x = β - u

[scenarios]
late = { lag = 5, end = 300 }
"""


def line(unit="day", start=0, length=400):
    time = {"start": start, "end": start + length, "unit": unit}
    return ocp.Problem(time=time, parameters={"b": 1}, states={"x": 1}, dynamics={"x": "b"})


def series(name, cells, problem=None, formula="x", values=(2, 3, 5), **options):
    data = {name: cells, "y": values}
    return ocp.fit(problem or line(), data, "b", {"y": formula}, starts=1, **options).series["y"]


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%Y/%m/%d", "%Y%m%d"),
        *("%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%a %d %B %Y", "%Y-%m-%dT00:00:00Z"),
        "%m/%d/%Y 12:00 AM",
    ],
)
def test_dates_are_read_in_the_usual_forms(form):
    cells = [(date(2020, 2, 27) + timedelta(days)).strftime(form) for days in (1, 2, 5)]
    assert series("Date", cells, origin="2020-02-27").t.tolist() == [1, 2, 5]


@pytest.mark.parametrize(
    ("name", "cells", "problem", "options", "expected"),
    [
        ("day", [1, 2, 3], line(), {}, [1, 2, 3]),
        ("day", [31, 32, 33], line(), {"origin": 30}, [1, 2, 3]),
        ("Week", [1, 2, 3], line(), {}, [7, 14, 21]),
        ("Time (days)", [7, 14, 21], line("weeks"), {}, [1, 2, 3]),
        ("when", [1, 2, 3], line(), {"time": "when"}, [1, 2, 3]),
        ("year", [2006, 2007, 2009], line("year"), {"origin": 2006}, [0, 1, 3]),
        ("year", [2006, 2007, 2009], line("year", 2005), {}, [2006, 2007, 2009]),
        (
            "year",
            [2006, 2007, 2009],
            line(length=1100),
            {"origin": "2006-01-01"},
            [0, 365.25, 1095.75],
        ),
        (
            "date",
            ["2006-01-01", "2007-01-01", "2008-07-02"],
            line("", 2005),
            {},
            [2006, 2007, 2008.5],
        ),
        (
            "date",
            ["2020-02", "2020-03", "2021-01"],
            line("month"),
            {"origin": "2020-01"},
            [1, 2, 12],
        ),
        (
            "week",
            ["2020-W52", "2020-W53", "2021-W01"],
            line(),
            {"origin": "2020-12-21"},
            [0, 7, 14],
        ),
        ("date", [43831, 43832, 43834], line(), {"origin": date(2020, 1, 1)}, [0, 1, 3]),
        (
            "date",
            ["1/2/2020", "1/3/2020", "1/4/2020"],
            line(),
            {"origin": "2020-01-01", "dates": "dmy"},
            [31, 60, 91],
        ),
    ],
)
def test_times_become_the_models(name, cells, problem, options, expected):
    assert series(name, cells, problem, **options).t == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "cells", "problem", "options", "message"),
    [
        ("year", [2006, 2007, 2008], line("year"), {}, "--origin 2006"),
        ("year", [2006, 2007, 2008], line(length=4000), {}, "--origin 2006"),
        ("t", [2006, 2007, 2008], line("year"), {}, "--origin 2006"),
        ("t", [0, 1, 2], line("year", 2006), {}, "before its start"),
        ("day", [1, 2, 3], line(), {"origin": "2020-01-01"}, "as a number"),
        ("date", ["2020-01-02"] * 3, line(), {}, "--origin 2020-01-02"),
        ("date", ["2020-01-02"] * 3, line(), {"origin": 2020}, "which date"),
        ("date", ["2020-01-02"] * 3, line(""), {"origin": "2020-01-01"}, 'unit = "day"'),
        ("date", ["2020-01-02"] * 3, line(), {"origin": "2002-01-01"}, "after its end"),
        ("date", ["2020-01-02"] * 3, line(), {"origin": "1/2/2020"}, "several ways"),
        (
            "date",
            ["1/2/2020", "1/3/2020", "1/4/2020"],
            line(),
            {"origin": "2020-01-01"},
            "--dates dmy",
        ),
        (
            "date",
            ["2020-01-02", "2020-02-30", "2020-03-01"],
            line(),
            {"origin": "2020-01-01"},
            "row 2.*not a date",
        ),
        ("when", [1, 2, 3], line(), {}, "--time"),
    ],
)
def test_times_in_doubt_are_refused(name, cells, problem, options, message):
    with pytest.raises(ocp.ModelError, match=message):
        series(name, cells, problem, **options)


@pytest.mark.parametrize(
    ("name", "cells", "options", "begins", "ends"),
    [
        ("t", [7, 14, 21], {}, [0, 7, 14], [7, 14, 21]),
        ("t", [32, 31, 30], {}, [29, 30, 31], [30, 31, 32]),
        ("t", [0, 7, 14], {}, [0, 7], [7, 14]),
        ("t", [7, 14, 28], {"period": 7}, [0, 7, 21], [7, 14, 28]),
        ("t", [7, 14, 21], {"values": [2, None, 3]}, [0, 14], [7, 21]),
        ("year", [2006, 2007, 2009], {"origin": 2006}, [0, 1, 3], [1, 2, 4]),
    ],
)
def test_a_total_covers_its_reporting_interval(name, cells, options, begins, ends):
    found = series(name, cells, line("year"), "integral(b)", **options)
    assert (found.begins.tolist(), found.t.tolist()) == (begins, ends)


def test_a_dataframe_may_have_its_dates_in_the_index():
    frame = pd.DataFrame({"y": [9, 1, np.nan, 5, 7]}, index=pd.date_range("2020-01-01", periods=5))
    result = ocp.fit(line(), frame, "b", {"y": "x"}, origin=pd.Timestamp("2020-01-02"), starts=1)
    assert result["b"].value == pytest.approx(2)
    assert (result.series["y"].missing, result.series["y"].early) == (1, 1)
    assert result.to_pandas()["time"].tolist() == ["2020-01-02", "2020-01-04", "2020-01-05"]


def test_one_column_a_year_is_read_from_the_chosen_row(tmp_path):
    file = tmp_path / "wide.csv"
    file.write_text(
        '\ufeff"Data Source","Simulated",\n\n"Last Updated Date","2017-02-01",\n\n'
        '"Country Name","Country Code","2004","2005","2006","2007","2008",\n'
        '"Here","HER","9","1","","7","10",\n"There","THE","","1","2","3","4",\n',
        encoding="utf-8",
    )
    arguments = (line("year"), file, "b", {"anything": "x"})
    result = ocp.fit(*arguments, origin=2005, where={"Country Code": "HER"}, starts=1)
    assert result["b"].value == pytest.approx(3)
    with pytest.raises(ocp.ModelError, match='--where "Country Name=Here"'):
        ocp.fit(*arguments, origin=2005)


def test_one_column_a_week_is_read_from_the_row_that_has_the_observed_name(tmp_path):
    file = tmp_path / "wide.csv"
    file.write_text("Altersgruppe;2020_52;2020_53;2021_1\nGesamt;14;14;14\n90+;1;2;3\n")
    result = ocp.fit(line(), file, "b", {"Gesamt": "integral(b)"}, origin="2020-12-21", starts=1)
    assert result["b"].value == pytest.approx(2)
    assert result.series["Gesamt"].t.tolist() == [7, 14, 21]


def test_a_row_that_is_nearly_chosen_is_pointed_out():
    data = {"place": ["Ａ b", "a b.", "a B", "c"], "t": [1, 2, 3, 4], "y": [2, 3, 4, 9]}
    result = ocp.fit(line(), data, "b", {"y": "x"}, where={"place": "a b"}, starts=1)
    assert result.series["y"].t.tolist() == [1, 3] and "'a b.'" in result.notes[-1]


def test_rows_of_different_places_are_not_pooled():
    data = {"place": ["a", "b"] * 3, "t": [1, 1, 2, 2, 3, 3], "y": [2, 3, 3, 5, 4, 7]}
    with pytest.raises(ocp.ModelError, match='--where "place=a"'):
        ocp.fit(line(), data, "b", {"y": "x"})
    result = ocp.fit(line(), data, "b", {"y": "x"}, where={"place": "b"}, starts=1)
    assert result["b"].value == pytest.approx(2)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(MODEL, encoding="utf-8")
    (tmp_path / "data.csv").write_text("day,ill\n1,5.1\n2,6.9\n3,8.9\n4,11.1\n")
    return ("fit", "model.toml", "data.csv", "--observe", "ill=x", "--starts", 1)


def test_the_written_model_keeps_comments_and_holds_every_change(command, tmp_path):
    changes = ("--scenario", "late", "--set", "u=0.5", "--set", "other=4", "--set", "size=7")
    changes += ("--constraint", "cap: x <= 900")
    done = run(*command, "--estimate", "β=0:9,x", *changes, "--write", "new.toml", "--json")
    values = {name: item["value"] for name, item in done.json["estimates"].items()}
    assert values == pytest.approx({"β": 2.5, "x": 3})
    assert done.json["loss"] == pytest.approx(0.04)
    expected = ocp.load("model.toml").scenario("late").with_values(values, u=0.5, other=4, size=7)
    written = ocp.load("new.toml")
    assert written == expected.subject_to(cap="x <= 900")
    assert written.assumed == () and written["x"].label == "Ill"
    text = (tmp_path / "new.toml").read_text(encoding="utf-8")
    for comment in ("Steady growth", "the rate", "derived", "a guess", "at the start"):
        assert f"# {comment}" in text


def test_a_file_is_replaced_only_when_asked(command, tmp_path):
    arguments = (*command, "--estimate", "β", "--write", "model.toml")
    refused = run(*arguments)
    assert refused.code == 2 and "--force" in refused.err
    assert (tmp_path / "model.toml").read_text(encoding="utf-8") == MODEL
    assert run(*arguments, "--force").code == 0
    assert ocp.load("model.toml")["β"].value == pytest.approx(80 / 30)
    assert run(*command, "--estimate", "β", "--write", "data.csv", "--force").code == 2


def test_the_results_never_replace_the_data(command, tmp_path):
    (tmp_path / "data.csv").rename("residuals.csv")
    done = run(*command[:2], "residuals.csv", *command[3:], "--estimate", "β", "--out", ".")
    assert done.code == 2 and "would overwrite" in done.err


def test_writing_a_held_control_says_how_to_free_it(command):
    done = run(*command, "--estimate", "β", "--set", "u=0.5", "--write", "new.toml")
    assert "It holds u constant" in done.out


def test_what_the_reader_guessed_is_passed_on(command, tmp_path):
    text = "day,ill,место\n1,3,здесь\n2,5,здесь\n3,7.1,здесь\n"
    (tmp_path / "data.csv").write_bytes(text.encode("cp1251"))
    arguments = (*command, "--estimate", "β", "--json")
    assert "--encoding" in run(*arguments).json["notes"][-1]
    assert run(*arguments, "--encoding", "cp1251", "--where", "место=здесь").json["notes"] == []


def test_a_problem_from_python_can_be_written(tmp_path):
    problem = ocp.Problem(
        time={"end": 9}, parameters={"β": 1}, states={"x": 1}, dynamics={"x": lambda β: 2 * β}
    )
    result = ocp.fit(problem, {"t": [1, 2], "x": [5, 9]}, "β", "x", starts=1)
    result.write(tmp_path / "new.toml")
    assert ocp.simulate(ocp.load(tmp_path / "new.toml")).at(3)["x"] == pytest.approx(13)


def test_the_saved_fit_gives_the_same_draws(command, tmp_path):
    assert run(*command, "--estimate", "β,x", "--out", "out").code == 0
    assert (tmp_path / "out" / "fit.png").stat().st_size > 5000
    assert pd.read_csv("out/residuals.csv")["residual"].tolist() == pytest.approx(
        [0.1, -0.1, -0.1, 0.1]
    )
    result = ocp.fit(ocp.load("model.toml"), "data.csv", "β,x", {"ill": "x"}, starts=1)
    joint, unit = load_joint("out/fit.json"), np.random.default_rng(0).random((5, 2))
    assert joint.names == result.names == ("β", "x")
    assert joint.transform(unit) == pytest.approx(result.transform(unit))
    damaged = json.loads((tmp_path / "out" / "fit.json").read_text())
    damaged["estimates"]["x"]["low"] = 99
    (tmp_path / "bad.json").write_text(json.dumps(damaged))
    with pytest.raises(ocp.ModelError, match="damaged"):
        load_joint("bad.json")
