import shutil

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import ocp

INPUTS = ROOT / "tests" / "model" / "inputs"


def filling(rain, end=10, **tables):
    given = {"series": {"rain": rain}, "states": {"x": 0}, "dynamics": {"x": "rain"}}
    return ocp.Problem(time={"end": end, "unit": "day"}, **given | tables)


def total(problem, name="x"):
    return ocp.simulate(problem).evaluate(f"final({name})")


def test_spraying_with_the_rain_reaches_its_optimum_and_is_saved_whole(tmp_path):
    folder = shutil.copytree(INPUTS, tmp_path / "inputs")
    solution = ocp.solve(ocp.load(folder / "rainfall.toml"))
    assert solution.objective == pytest.approx(26.7271814, rel=2e-6)
    assert np.isin([31, 59, 90], solution.trajectory.breaks).all()
    solution.save(tmp_path / "saved.json")
    shutil.rmtree(folder)
    assert ocp.verify(ocp.load_solution(tmp_path / "saved.json")).verdict == "agree"


@pytest.mark.parametrize("between", ["linear", "step"])
def test_a_series_is_integrated_exactly(between):
    rng = np.random.default_rng(0)
    times, values = np.cumsum(rng.uniform(0.01, 1, 200)), rng.exponential(1, 200)
    times -= times[0]
    problem = filling({"times": times, "values": values, "between": between}, times[-1])
    heights = values[:-1] if between == "step" else (values[1:] + values[:-1]) / 2
    assert total(problem) == pytest.approx(heights @ np.diff(times), rel=1e-7)


def test_a_step_starts_at_its_own_time_and_no_sooner():
    times = np.arange(-3000, 11) * 0.1
    problem = filling({"times": times, "values": np.arange(3011), "between": "step"}, 1)
    at = np.append(times[3001:], np.nextafter(times[3001:], -1))
    rain = problem.equations.rates(at, np.zeros(1), np.zeros(0), problem.numbers.inputs)[0]
    assert rain.ravel().tolist() == [*range(3001, 3011), *range(3000, 3010)]


def test_only_real_corners_are_breaks():
    problem = filling({"times": np.arange(11), "values": np.minimum(0.1 * np.arange(11), 0.4)})
    assert problem.equations.corners.tolist() == [4]


def test_a_series_is_replaced_by_a_number_a_table_or_a_scenario():
    wet = {"times": [0, 10], "values": [2, 4]}
    problem = filling(pd.Series([1, 0], index=[10, 0]), scenarios={"wet": {"rain": wet}})
    assert total(problem) == pytest.approx(5)
    assert total(problem.with_values(rain=2)) == pytest.approx(20)
    assert total(problem.scenario("wet")) == pytest.approx(30)


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("day,south,north\n0,2,1\n10,4,1\n", {}),
        ("day,site,mm\n0,south,2\n0,north,1\n10,south,4\n12,north,1\n", {"column": "mm"}),
    ],
)
def test_each_group_has_its_series(tmp_path, content, column):
    (tmp_path / "rain.csv").write_text(content)
    problem = filling(
        None,
        groups={"p": ["north", "south"]},
        series={"rain[p]": {"file": tmp_path / "rain.csv", "time": "day", **column}},
        states={"x[p]": 0},
        dynamics={"x[p]": "rain[p]"},
    )
    assert [total(problem, "x[north]"), total(problem, "x[south]")] == pytest.approx([10, 30])
    assert ocp.Problem(**problem.tables.to_data()) == problem


@pytest.mark.parametrize(
    ("rain", "end", "message"),
    [
        (
            {"times": [0, 9], "values": [1, 1]},
            10,
            "run from t = 0 to 9, but are needed from 0 to 10",
        ),
        ({"times": [1, 19], "values": [1, 1]}, 10, "never extrapolated"),
        ({"times": [0, 19], "values": [1, 1]}, [5, 20], "needed from 0 to 20"),
        ({"times": [0, 5, 5, 10], "values": [1, 1, 2, 1]}, 10, "the time 5 is given twice"),
        ({"times": [0, 10], "values": [1]}, 10, "2 times and 1 values"),
        ({"times": [0, 10], "values": [1, 2], "between": "cubic"}, 10, '"linear" or "step"'),
        (pd.Series([1, np.nan, 1], index=[0, 5, 10]), 10, "the value is missing"),
        ("2*t", 10, "belongs in .definitions."),
    ],
)
def test_a_fault_is_named(rain, end, message):
    with pytest.raises(ocp.ModelError, match=message):
        filling(rain, end)


def test_a_longer_horizon_is_refused_too():
    with pytest.raises(ocp.ModelError, match="never extrapolated"):
        ocp.load(INPUTS / "rainfall.toml").with_values(end=400)


def dated(tmp_path, content, **keys):
    (tmp_path / "rain.csv").write_text(content)
    return {"file": tmp_path / "rain.csv", "column": "mm", **keys}


def test_dates_count_from_the_origin_or_with_a_warning_from_the_first(tmp_path):
    content = "Rain at the station\n\nDatum;mm\n20.02.2024;0\n13.03.2024;2,2\n"
    problem = filling(dated(tmp_path, content, origin="2024-02-22"))
    assert ocp.simulate(problem).at([0, 10])["rain"] == pytest.approx([0.2, 1.2])
    with pytest.warns(UserWarning, match="the first date, 20.02.2024, is taken as the model's"):
        assert total(filling(dated(tmp_path, content))) == pytest.approx(5)


def test_series_that_begin_on_different_dates_need_origins():
    early, late = (pd.Series(1.0, pd.date_range(day, periods=20)) for day in ("2024-01", "2024-02"))
    with pytest.warns(UserWarning), pytest.raises(ocp.ModelError, match="on another date"):
        filling(None, series={"rain": early, "heat": late})


def test_the_step_of_a_month_holds_to_its_end(tmp_path):
    rain = dated(tmp_path, "month,mm\n2023-01,1\n2023-02,2\n", origin="2023-01-01", between="step")
    assert total(filling(rain, 59)) == pytest.approx(31 + 2 * 28)


def test_a_fit_does_not_run_past_the_series():
    problem = filling({"times": [0, 10], "values": [1, 2]})
    with pytest.raises(ocp.ModelError, match="needed from 0 to 12"):
        ocp.fit(
            problem, {"t": [4, 8, 12], "x": [5, 11, 19]}, estimate="x", observe={"x": "x"}, until=12
        )


def test_a_series_may_weigh_the_final_state():
    problem = ocp.load(INPUTS / "rainfall.toml")
    problem = problem.with_objective(minimize="final(rain*I) + integral(spray^2)")
    assert ocp.derive(problem).transversality["I"].text == "final(rain)"
