"""A date stands wherever a time does, and comes out wherever a time does."""

import csv
from datetime import date, datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import run

import ocp
from ocp.datafiles.tables import read_table
from ocp.datafiles.times import Axis, TimeOptions, read_times
from ocp.model.calendar import UNITS, Calendar

FILE = Path(__file__).parents[1] / "solution" / "from_today.toml"


def dated(**tables):
    model = {
        "time": {"start": date(2024, 2, 20), "end": "2024-03-11", "unit": "days"},
        "parameters": {"on": date(2024, 3, 1)},
        "states": {"x": 0},
        "dynamics": {"x": "if(t < on, 0, 1)"},
    }
    return ocp.Problem(**model | tables)


@pytest.mark.parametrize("unit", UNITS)
def test_times_and_dates_agree_with_those_of_a_table_and_with_each_other(unit):
    origin, rng = datetime(2019, 12, 17), np.random.default_rng(0)
    days = sorted(pd.Timestamp(origin) + pd.to_timedelta(rng.choice(3000, 20, False) - 500, "D"))
    table = read_table({"date": [f"{day:%Y-%m-%d}" for day in days], "y": [1] * 20})
    read = read_times(table, Axis(0, 100, unit, origin), TimeOptions(), ["y"]).t
    calendar = Calendar(origin, unit)
    assert [calendar.time(day.to_pydatetime()) for day in days] == pytest.approx(read)
    assert [calendar.moment(t) for t in read] == days


def test_a_date_stands_for_its_time_in_every_table():
    problem = dated(
        parameters={"on": {"value": "2024-03-01", "label": "Since 2024-03-01"}},
        series={"s": {"times": [date(2024, 2, 1), "2024-04-01"], "values": [0, 1]}},
        definitions={"late": "t - 2024-02-19"},
        impulses={"p": {"at": [date(2024, 2, 29), "on + 1"], "jumps": {"x": 1}}},
        scenarios={"later": {"on": date(2024, 3, 5)}},
        uncertainty={"on": "uniform(2024-02-28, 2024-03-03)"},
    )
    assert (problem["on"].value, problem["on"].label) == (10, "Since 2024-03-01")
    assert problem["end"].value == 20 and problem["s"].times == (-19, 41)
    assert problem.scenario("later")["on"].value == 14
    assert problem.tables.uncertainty["on"] == "uniform(8, 12)"
    course = ocp.simulate(problem.with_values(on=np.datetime64("2024-03-02")))
    assert course.impulses["p"].t == (9, 12)
    assert course.at(date(2024, 3, 10))["x"] == pytest.approx(2 + 8)
    assert course.evaluate("late", "2024-02-22") == 3
    assert course.at(pd.date_range("2024-02-21", periods=2)).t.tolist() == [1, 2]
    assert ocp.Problem(**problem.tables.to_data()) == problem


def test_fits_and_series_count_from_the_start():
    days = pd.date_range("2024-03-03", periods=8)
    problem = dated(
        series={"s": pd.Series([0.0, 1.0], pd.to_datetime(["2024-02-10", "2024-03-21"]))}
    )
    assert problem["s"].times == (-10, 30)
    found = ocp.fit(dated(), {"date": days, "y": np.arange(8) + 3.5}, "on", {"y": "x"}, sd=0.1)
    assert found["on"].value == pytest.approx(8.5, abs=1e-3)
    assert "As a date, on is 2024-02-28 (95% from 2024-02-28 to 2024-02-28)" in repr(found)


def test_a_fitted_model_is_written_with_its_dates_and_a_new_today(tmp_path):
    problem = ocp.load(FILE).with_values(today="2024-03-04")
    data = {"t": [10, 20, 30], "ill": ocp.simulate(problem).at([10, 20, 30])["I"]}
    ocp.fit(problem, data, "I", {"ill": "I"}, sd=0.001, starts=1).write(tmp_path / "fitted.toml")
    assert 'closure = "2024-02-05"' in (tmp_path / "fitted.toml").read_text()
    assert ocp.load(tmp_path / "fitted.toml")["today"].value == 56


@pytest.mark.parametrize(
    ("tables", "says"),
    [
        ({"time": {"end": 20}}, "looks like a date"),
        ({"time": {"start": date(2024, 2, 20), "end": 20}}, 'unit = "day"'),
        ({"parameters": {"on": "2024-02-30"}}, "days that exist"),
        (
            {"time": {"start": date(2024, 2, 20), "end": date(2024, 1, 1), "unit": "day"}},
            "the end, 2024-01-01, is not after the start, 2024-02-20",
        ),
    ],
)
def test_a_date_that_cannot_be_placed_is_refused(tables, says):
    with pytest.raises(ocp.ModelError, match=says):
        dated(**tables)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("until t = 9.5.", "until 2024-02-29 (t = 9.5)."),
        ("from t = 0 to 10;", "from 2024-02-20 to 2024-03-01 (t = 0 to 10);"),
        ("between t = 1 and 2", "between 2024-02-21 and 2024-02-22 (t = 1 and 2)"),
        ("at t = 1 and 2 others", "at 2024-02-21 (t = 1) and 2 others"),
        ("cost = 5, t = 2*x", "cost = 5, t = 2*x"),
    ],
)
def test_messages_gain_their_dates_once(message, expected):
    calendar = dated().tables.time.calendar
    assert calendar.dated(message) == calendar.dated(expected) == expected


def test_a_failure_names_its_date():
    with pytest.raises(ocp.SolveError, match=r"2024-02-26 \(t = 49"):
        ocp.solve(ocp.load(FILE).subject_to(beds="I <= 0.05"))


def test_the_schedule_is_printed_and_saved_with_its_dates(tmp_path):
    options = ["--at", "2024-02-01,2024-03-04", "--constraint", "=spent: integral(u) <= 10"]
    printed = run("solve", FILE, *options, "--out", tmp_path).out
    assert "2024-03-11  2024-03-25" in printed
    best = ocp.load_solution(tmp_path / "solution.json")
    data = best.to_dict()
    assert data["periods"][0] == {"from": "2024-02-26", "to": "2024-03-11"}
    assert len(data["periods"]) == len(data["schedule"]["u"]) == 8

    header, *rows = openpyxl.load_workbook(tmp_path / "schedule.xlsx").active.iter_rows()
    assert [cell.value for cell in header] == [
        "from",
        "until",
        "u",
        "beds, highest",
        "=spent, so far",
    ]
    assert header[4].data_type == "s" and rows[-1][1].value == datetime(2024, 6, 17)
    u, beds, spent = np.array([[cell.value for cell in row[2:]] for row in rows]).T
    assert u == pytest.approx(data["schedule"]["u"], abs=1e-6)
    assert spent == pytest.approx(14 * u.cumsum(), abs=1e-4) and spent[-1] == pytest.approx(10)
    days = 49 + 14 * np.arange(8)[:, None] + np.linspace(0, 14, 50)
    assert beds == pytest.approx([best.at(t)["I"].max() for t in days], rel=1e-4)
    assert pd.read_csv(tmp_path / "schedule.csv")["u"].tolist() == pytest.approx(u)

    with (tmp_path / "solution.csv").open() as file:
        saved = [(row["date"], float(row["u"])) for row in csv.DictReader(file)]
    assert saved == [("2024-02-01", 0), ("2024-03-04", pytest.approx(u[0]))]


def test_dates_stand_in_options():
    found = run(
        "scan",
        FILE,
        "--vary",
        "closure=2024-02-05,2024-02-12",
        "--set",
        "end=2024-03-25",
        "--workers",
        "1",
        "--json",
    ).json
    assert [row["values"]["closure"] for row in found["rows"]] == [28, 35]


def test_a_time_axis_has_dates_and_shows_the_past():
    figure = ocp.plot(ocp.simulate(FILE), names=["I"])
    figure.draw_without_rendering()
    (ax,) = figure.axes
    labels = {label.get_text(): label.get_position()[0] for label in ax.get_xticklabels()}
    assert labels["Mar"] == 53
    assert min(line.get_xdata()[0] for line in ax.lines) == 0
