"""`report --fit`, on growth at an uncertain rate, where each draw's course is known exactly."""

import json
import re
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from support import run

import ocp
from ocp.planning.evidence import read_evidence
from ocp.planning.forecasting import forecast

MODEL = """
time = { start = 2024-01-01, today = 2024-01-21, end = 2024-02-10, unit = "day" }
parameters = { r = 0.2 }
states = { I = { value = 10, label = "<b>Ill</b>" } }
controls = { u = { range = [0, 0.3], every = 10, past = "if(t < 2024-01-11, 0, 0.05)" } }
dynamics = { I = "(r - u)*I" }
objective = { minimize = "integral(u^2)" }
constraints = { cap = "I <= 400" }
"""


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decision")
    (folder / "model.toml").write_text(MODEL)
    t = np.arange(1, 21)
    ill = 10 * np.exp(
        0.15 * t - 0.05 * (t - 10).clip(0) + np.random.default_rng(1).normal(0, 0.1, 20)
    )
    data = {"date": [date(2024, 1, 1) + timedelta(int(day)) for day in t], "ill": ill}
    fit = ocp.fit(folder / "model.toml", data, "r", {"ill": "I"}, loss="log", starts=1)
    (folder / "fit.json").write_text(json.dumps(fit.to_dict()))
    return folder, fit


def test_each_draw_has_its_own_past_and_no_change_keeps_the_last_level(fitted):
    folder, fit = fitted
    evidence = read_evidence(ocp.simulate(folder / "model.toml").problem, folder)
    policy = ocp.solve(evidence.problem)
    found = forecast(evidence, policy, 20, 0)
    r = (np.log(found.states[:, 0] / 10) + 0.5) / 20
    assert fit["r"].low < np.median(r) < fit["r"].high and np.ptp(r) > 0
    still = 10 * np.exp(40 * r - 30 * 0.05)
    planned = 10 * np.exp(40 * r - 0.5 - 10 * policy.schedule["u"].sum())
    assert found.no_change.curves[:, 0, -1] == pytest.approx(still, rel=1e-5)
    assert found.plan.curves[:, 0, -1] == pytest.approx(planned, rel=1e-5)
    assert found.plan.broken["cap"].tolist() == (planned > 400.04).tolist()
    assert 0 < found.plan.broken["cap"].sum() < 20


def test_a_model_that_has_changed_since_the_fit_is_noticed(fitted):
    folder, fit = fitted
    model = ocp.load(folder / "model.toml")
    assert read_evidence(model.with_values(end=60), fit).stale_columns() == []
    assert read_evidence(model.with_values(I=11), fit).stale_columns() == ["ill"]


@pytest.mark.slow
def test_the_page_opens_with_the_decision(fitted):
    folder, fit = fitted
    options = ["--fit", folder / "fit.json", "--samples", "20", "--out", folder / "page"]
    assert run("report", folder / "model.toml", *options).code == 0
    page = (folder / "page" / "report.html").read_text(encoding="utf-8")
    assert re.findall("<h2>(.*?)</h2>", page)[:7] == [
        *("The decision", "The data and the fit", "Where we stand today", "The schedule"),
        *("The forecast", "What it assumes", "The model"),
    ]
    level = fit["r"].value - np.log(400 / (10 * np.exp(20 * fit["r"].value - 0.5))) / 20
    assert f"until 2024-01-31:</strong> u at {level:.3g}, where it has been 0.05." in page
    assert "0 until 2024-01-11 and 0.05 until 2024-01-21" in page
    assert "may well be broken" in page and "<b>" not in page
    saved = pd.read_csv(folder / "page" / "data" / "schedule.csv").iloc[-1]
    assert saved["cap, highest: 2.5%"] < saved["cap, highest"] < saved["cap, highest: 97.5%"]
    assert saved["cap, highest"] == pytest.approx(400, rel=1e-4)
    assert "--fit repeat/fit.json" in page


@pytest.mark.slow
def test_with_a_chance_the_schedule_has_a_margin(fitted, tmp_path):
    folder, fit = fitted
    written = ocp.report(folder / "model.toml", tmp_path, fit=fit, samples=20, chance=0.8)
    assert written.passed and "may well be broken" not in written.findings
    cut = 10 * pd.read_csv(tmp_path / "data" / "schedule.csv")["u"].sum()
    kept = 10 * np.exp(40 * fit.draws["r"] - 0.5 - cut) <= 400
    assert 0.8 <= kept.mean() < 0.95


@pytest.mark.parametrize(
    ("edit", "says"),
    [
        (lambda text: text.replace('"r"', '"rate"'), "estimates 'rate'"),
        (lambda text: text.replace('"formula": "I"', '"formula": "H"'), "'H' is not defined"),
        (lambda text: text.replace('"observed"', '"seen"'), "damaged"),
    ],
)
def test_the_fit_of_another_model_is_refused(fitted, edit, says, tmp_path):
    folder, _ = fitted
    (tmp_path / "fit.json").write_text(edit((folder / "fit.json").read_text()))
    with pytest.raises(ocp.ModelError, match=says):
        ocp.report(folder / "model.toml", tmp_path / "page", fit=tmp_path / "fit.json")
