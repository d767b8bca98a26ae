"""Predictive bands, and the rows that are fitted and held out."""

from datetime import date, timedelta

import numpy as np
import pytest
from scipy import stats

import ocp

T = np.arange(1.0, 21.0)
DATES = [date(2024, 1, 1) + timedelta(day) for day in T]
LINE = ocp.Problem(
    time={"end": 20, "unit": "day"}, parameters={"b": 1}, states={"x": 1}, dynamics={"x": "b"}
)
Y = 10 + 0.7 * T + np.random.default_rng(1).normal(size=20)


def series(times, until, problem=LINE, formula="x", y=Y, **options):
    data = {**times, "y": y}
    return ocp.fit(problem, data, "b,x", {"y": formula}, until=until, starts=1, **options).series[
        "y"
    ]


def test_a_straight_line_has_the_prediction_interval_of_regression():
    found, line = series({"t": T}, 12), stats.linregress(T[:12], Y[:12])
    mean = line.intercept + line.slope * T
    variance = np.sum((Y - mean)[:12] ** 2) / 10 * (1 + 1 / 12 + (T - 6.5) ** 2 / 143)
    half = stats.t.ppf(0.975, 10) * np.sqrt(variance)
    assert found.band.t == pytest.approx(T) and found.band.predicted == pytest.approx(mean)
    assert (found.band.high - mean) / half == pytest.approx(1, abs=0.07)
    assert (mean - found.band.low) / half == pytest.approx(1, abs=0.07)
    assert (found.held_out.rows, len(found.t)) == (8, 12)
    assert found.held_out.covered == np.sum((np.abs(Y - mean) < half)[12:])


@pytest.mark.parametrize("loss", ["log", "poisson", "negative-binomial"])
def test_the_band_covers_about_95_of_100_held_out_rows(loss):
    t, random = np.linspace(0.01, 20, 1000), np.random.default_rng(2)
    mean = 400 + 10 * t
    y = {
        "log": random.lognormal(np.log(mean), 0.2),
        "poisson": random.poisson(mean),
        "negative-binomial": random.negative_binomial(8, 8 / (8 + mean)),
    }[loss]
    held = series({"t": t}, 14, LINE.with_values(x=300), y=y, loss=loss).held_out
    assert held.covered / held.rows == pytest.approx(0.95, abs=0.035)  # 2.8 standard errors


@pytest.mark.parametrize(
    ("times", "until", "options"),
    [
        ({"date": DATES}, "2024-01-09", {"origin": "2024-01-01"}),
        ({"date": DATES}, date(2024, 1, 9), {"origin": "2024-01-01"}),
        ({"date": DATES}, 8, {"origin": "2024-01-01"}),
        ({"date": [f"{day}T18:00" for day in DATES]}, "9 Jan 2024", {"origin": "2024-01-02"}),
        ({"day": T + 100}, 108.5, {"origin": 100}),
        (
            {"t": T},
            "2024-01-09",
            {
                "problem": ocp.Problem(
                    **LINE.tables.to_data()
                    | {"time": {"start": "2024-01-01", "end": 20, "unit": "day"}}
                )
            },
        ),
    ],
)
def test_until_is_the_last_fitted_row_however_it_is_written(times, until, options):
    found = series(times, until, **options)
    assert (len(found.t), found.held_out.rows) == (8, 12)


@pytest.mark.parametrize("until", ["2024-W08", "2024-02-25", "2024-02-28"])
def test_a_week_is_fitted_only_if_it_has_ended(until):
    weeks = {"week": [f"2024-W{week:02.0f}" for week in T]}
    found = series(weeks, until, LINE.with_values(end=140), "integral(x)", origin="2024-01-01")
    assert found.labels[-1] == "2024-W08" and found.held_out.rows == 12


def test_the_models_end_ends_the_rows_and_says_so():
    data, short = {"t": T, "y": np.where(T > 15, -1, Y.round())}, LINE.with_values(end=15)
    result = ocp.fit(short, data, "b,x", {"y": "x"}, loss="poisson", starts=1)
    found = result.series["y"]
    assert (len(found.t), found.held_out.rows, found.late) == (15, 0, 5)
    assert "5 of its rows were left out" in result.notes[-1]
    assert [series({"t": T}, until, short).held_out.rows for until in (10, 15)] == [5, 5]


def test_a_forecast_that_fails_is_pointed_out_and_drawn_with_dates():
    data = {"date": DATES, "y": Y + 20 * (T > 12)}
    result = ocp.fit(LINE, data, "b,x", {"y": "x"}, origin="2024-01-01", until=12, starts=1)
    assert "covers only 0 of the 8 held-out rows" in result.notes[-1]
    stored = result.to_dict()["series"]["y"]
    assert stored["held_out"]["observed"] == pytest.approx(data["y"][12:])
    assert len(stored["band"]["low"]) == 20 and result.to_dict()["origin"] == "2024-01-01"
    ax = ocp.plot(result).axes[0]
    assert ax.xaxis.get_major_formatter()(12) == "2024-01-13"
    assert {"95% band", "Held out"} < set(ax.get_legend_handles_labels()[1])


def test_values_that_the_data_confound_still_give_a_band():
    y = np.random.default_rng(3).poisson(900, 20)
    band = series({"t": T}, None, formula="b*(x - b*t)", y=y, loss="poisson").band
    assert band.high - band.low == pytest.approx(2 * 1.96 * np.sqrt(y.mean() * 1.05), rel=0.08)


@pytest.mark.parametrize(
    ("until", "message"),
    [("soon", "neither a number nor a date"), (0.5, "nothing"), ("2024-01-09", "are numbers")],
)
def test_a_bad_until_is_refused_with_its_cause(until, message):
    with pytest.raises(ocp.ModelError, match=message):
        series({"t": T}, until)
