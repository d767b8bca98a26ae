"""`icer`, against published tables and against a frontier found by brute force."""

import json
import pickle
from fractions import Fraction
from itertools import permutations

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CASES, run

import ocp
from ocp.economics.dominance import Strategy, rank

TABLES = json.loads((CASES / "icer.json").read_text())
POINTS = st.lists(st.tuples(st.integers(-6, 6), st.integers(-6, 6)), min_size=1, max_size=9)
ROWS = [("none", 0, 0), ("some", 10, 2), ("poor", 30, 3), ("all", 40, 5)]


@pytest.mark.parametrize("table", TABLES, ids=lambda table: table["name"])
def test_published_tables_come_back_in_every_order_of_rows(table):
    expected = {
        row["strategy"]: (row["status"], row["icer"] and pytest.approx(row["icer"], rel=1e-6))
        for row in table["rows"]
    }
    for rows in permutations((r["strategy"], r["cost"], r["effect"]) for r in table["rows"]):
        assert {row.name: (row.status, row.icer) for row in ocp.icer(rows)} == expected


def status_by_brute_force(point, points):
    cost, effect = point
    others = set(points) - {point}
    if any(c <= cost and e >= effect for c, e in others):
        return "dominated"
    mixtures = (
        c1 + Fraction(effect - e1, e2 - e1) * (c2 - c1)
        for (c1, e1), (c2, e2) in permutations(others, 2)
        if e1 < effect < e2
    )
    return "extendedly dominated" if any(c < cost for c in mixtures) else "frontier"


@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(POINTS, st.sampled_from([1, 0.1, 1e-7, 3e9]), st.sampled_from([1, 0.7, 1e6]))
def test_the_frontier_is_that_of_brute_force_in_any_units(points, money, health):
    ranking = ocp.icer([(f"s{i}", c * money, e * health) for i, (c, e) in enumerate(points)])
    efficient = {p for p in points if status_by_brute_force(p, points) == "frontier"}
    for i, (cost, effect) in enumerate(points):
        row = ranking[f"s{i}"]
        assert row.status == status_by_brute_force((cost, effect), points)
        assert len(row.tied_with) == points.count((cost, effect)) - 1
        cheaper = max((p for p in efficient if p[0] < cost), default=None)
        if row.status == "frontier" and cheaper:
            ratio = (cost - cheaper[0]) / (effect - cheaper[1])
            assert row.icer == pytest.approx(ratio * money / health)
        else:
            assert row.icer is None


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(POINTS, st.integers(0, 30))
def test_the_best_strategy_has_the_greatest_net_benefit(points, quarters):
    wtp = quarters / 4
    ranking = ocp.icer([(f"s{i}", c, e) for i, (c, e) in enumerate(points)], wtp=wtp)
    assert ranking.best().net_benefit == max(wtp * e - c for c, e in points)


def test_strategies_within_their_errors_share_one_ratio():
    errors = {"cost_error": 1e-3, "effect_error": 1e-3}
    rows = [Strategy("none", 0, 0), Strategy("a", 10, 5, **errors)]
    _, a, b = rank([*rows, Strategy("b", 10.001, 5.0001, **errors)])
    assert (a.tied_with, b.tied_with, a.icer, b.icer) == (("b",), ("a",), 2, 2)


def test_an_effect_within_the_error_does_not_justify_a_higher_cost():
    rows = [Strategy("a", 10, 5, effect_error=1e-3), Strategy("b", 20, 5.0001)]
    assert [(row.status, row.icer) for row in rank(rows)][1] == ("dominated", None)


def test_a_burden_is_counted_as_averted():
    table = {"Option": ["none", "vaccine"], "Costs": [0, 600], "Deaths": [50, 20]}
    assert ocp.icer(table, burden="deaths")["vaccine"].icer == 20
    with pytest.raises(ocp.ModelError, match=r"--effect, or with --burden"):
        ocp.icer(table)


def test_a_ranking_pickles_and_escapes_its_names():
    ranking = pickle.loads(pickle.dumps(ocp.icer([*ROWS, ("<b>", 99, 0)], wtp=7)))
    assert (ranking.frontier, ranking.best().name) == (("none", "some", "all"), "some")
    assert ranking["poor"].dominated_by == ("some", "all")
    assert "<b>" not in ranking._repr_html_()


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([*ROWS, ("all", 1, 1)], {}, "row 5.*'all' is there twice"),
        ([*ROWS, ("", 1, 1)], {}, "row 5.*no name"),
        ([*ROWS, ("new", None, 1)], {}, "row 5, column 'cost'.*missing"),
        ([*ROWS, ("new", 1, float("inf"))], {}, "row 5, column 'effect'.*not a number"),
        ([*ROWS, ("Total", 80, 10)], {}, "sum of the other rows"),
        ([*ROWS, ("new", 1)], {}, "row 5"),
        ([(f"s{i}", i, i) for i in range(2001)], {}, "limit of 2,000"),
        ([], {}, "no rows"),
        (ROWS, {"wtp": -1}, "willingness to pay"),
        (ROWS, {"effect": "cost"}, "two purposes"),
    ],
)
def test_a_faulty_table_is_refused_with_the_place(rows, options, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.icer(rows, **options)


def test_names_stay_text_in_what_is_written_and_read_back_unchanged(tmp_path):
    names = ["=1+1", "@home", "$x^$ & <i>"]
    table, out = tmp_path / "table.csv", tmp_path / "out"
    pd.DataFrame({"strategy": names, "cost": [0, 1, 5], "effect": [-1, 1, 2]}).to_csv(table)
    done = run("icer", table, "--wtp", 1, "--out", out, "--json")
    assert [row["name"] for row in done.json["strategies"]] == names
    assert done.json["best"] == "@home"
    written = pd.read_csv(out / "ranking.csv")
    assert written["strategy"].tolist()[:2] == ["'=1+1", "'@home"]
    assert written["versus"].tolist()[1:] == ["'=1+1", "'@home"]
    assert written["effect"].tolist() == [-1, 1, 2]
    assert ocp.icer(out / "ranking.csv").frontier == tuple(names)
    assert run("icer", out / "ranking.csv", "--out", out).code == 2


def test_the_plane_joins_the_frontier_and_names_every_strategy():
    (axes,) = ocp.plot(ocp.icer(ROWS, wtp=7)).axes
    assert axes.lines[0].get_xydata().tolist() == [[0, 0], [2, 10], [5, 40]]
    labels = {text.get_text() for text in axes.texts}
    assert labels == {"none", "some\nICER 5", "poor", "all\nICER 10"}


@pytest.mark.parametrize("header", ["QALYs (lost)", "Effect (DALYs)", "Outcome [deaths]"])
def test_a_bracket_that_reverses_the_effect_is_not_dropped(header):
    table = {"Strategy": ["none", "nets"], "Cost": [0, 50], header: [900, 600]}
    with pytest.raises(ocp.ModelError, match="--burden"):
        ocp.icer(table)
    assert ocp.icer(table, burden=header).to_pandas()["effect"].tolist() == [0, 300]
