"""One model against itself: its groups permuted or halved, its data in another form or unit."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ocp

pytestmark = pytest.mark.filterwarnings("ignore::ocp.errors.ModelWarning")

LABELS = {
    "ages": ["0-4", "5-9", "10-14", "15+"],
    "codes": ["01001", "01013", "02020", "10001"],
    "small numbers": ["1", "2", "3", "4"],
    "numbers from 0": ["0", "1", "2", "3"],
    "names": ["north", "Côte Sud", "NA", "east"],
}
PEOPLE = np.array([120.0, 310, 95, 640])
CONTACTS = np.random.default_rng(1).uniform(0.5, 4, (4, 4)).round(3)
DOSES = pd.DataFrame({"day": [0, 10, 25, 40], "doses": [1.0, 4, 2, 3]})


def epidemic(labels, people, contacts, doses=DOSES, time=None, day=1.0):
    """`day` is the length of one in the model's unit."""
    return ocp.Problem(
        time=time or {"end": 40 * day},
        groups={"a": labels, "b": "a"},
        parameters={"N[a]": people, "C[a,b]": contacts, "day": day},
        series={"doses": doses},
        states={"S[a]": "0.99*N[a]", "I[a]": "0.01*N[a]", "cases": 0},
        definitions={"new[a]": "0.04*S[a]*sum(b, C[a,b]*I[b]/N[b])/day"},
        flows={
            "S[a] -> I[a]": "new[a]",
            "I[a] ->": "0.2*I[a]/day",
            "S[a] ->": "0.002*doses*S[a]/day",
            "-> cases": "sum(a, new[a])",
        },
        epidemic={"infected": ["I"]},
    )


def cases(problem):
    return ocp.simulate(problem).evaluate("final(cases)")


@pytest.fixture(scope="module")
def expected():
    inline = {"times": DOSES.day.tolist(), "values": DOSES.doses.tolist()}
    return approx(cases(epidemic(4, PEOPLE, CONTACTS, inline)), rel=1e-7)


def as_given(table, form, path, index):
    if form == "frame":
        return table
    getattr(table, {"csv": "to_csv", "xlsx": "to_excel"}[form])(f"{path}.{form}", index=index)
    return f"{path}.{form}"


@pytest.mark.parametrize("form", ["frame", "csv", "xlsx"])
@pytest.mark.parametrize("shape", ["wide", "long"])
@pytest.mark.parametrize("kind", LABELS)
def test_the_order_and_the_form_of_labelled_tables_do_not_matter(tmp_path, kind, shape, form):
    labels, shuffled = LABELS[kind], np.random.default_rng(len(kind + shape + form)).permutation
    people = pd.DataFrame({"group": labels, "people": PEOPLE}).iloc[shuffled(4)]
    matrix = pd.DataFrame(CONTACTS, labels, labels).iloc[shuffled(4), shuffled(4)]
    column = {}
    if shape == "long":
        matrix = matrix.rename_axis(index="from", columns="to").stack().reset_index(name="c")
        matrix, column = matrix.iloc[shuffled(16), shuffled(3)], {"column": "c"}
    order = shuffled(4)
    problem = epidemic(
        [labels[i] for i in order],
        {"file": as_given(people, form, tmp_path / "n", index=False), "column": "people"},
        {"file": as_given(matrix, form, tmp_path / "c", index=shape == "wide"), **column},
    )
    *values, _ = problem.numbers.parameters.values()
    assert values == [*PEOPLE[order], *CONTACTS[np.ix_(order, order)].ravel()]


def test_permuted_groups_have_the_same_epidemic(expected):
    order = [2, 0, 3, 1]
    assert cases(epidemic(4, PEOPLE[order], CONTACTS[np.ix_(order, order)])) == expected


def test_groups_split_in_halves_have_the_same_epidemic(expected):
    halved = epidemic(8, np.tile(PEOPLE / 2, 2), np.tile(CONTACTS / 2, (2, 2)))
    assert cases(halved) == expected
    assert cases(epidemic(4, 1e6 * PEOPLE, CONTACTS)) / 1e6 == expected


@pytest.mark.parametrize("form", ["frame", "csv", "xlsx"])
@pytest.mark.parametrize("index", [False, True])
def test_a_series_reads_alike_in_any_form_and_order(tmp_path, expected, form, index):
    table = DOSES.iloc[[2, 0, 3, 1], ::-1]
    doses = {"file": as_given(table, form, tmp_path / "d", index), "column": "doses"}
    assert cases(epidemic(4, PEOPLE, CONTACTS, doses)) == expected


def test_a_shifted_start_has_the_same_epidemic(expected):
    later = DOSES.assign(day=DOSES.day + 700)
    assert cases(epidemic(4, PEOPLE, CONTACTS, later, {"start": 700, "end": 740})) == expected


@pytest.mark.parametrize("start", [0, 3])
@pytest.mark.parametrize(("unit", "day"), [("day", 1), ("week", 1 / 7), ("year", 1 / 366)])
def test_a_dated_series_follows_the_models_unit_and_start(expected, unit, day, start):
    dates = pd.Timestamp("2024-02-20") + pd.to_timedelta(DOSES.day, unit="D")
    doses = {"file": pd.DataFrame({"date": dates, "doses": DOSES.doses}), "origin": "2024-02-20"}
    time = {"start": start, "end": start + 40 * day, "unit": unit}
    assert cases(epidemic(4, PEOPLE, CONTACTS, doses, time, day)) == expected


@pytest.mark.parametrize("origin", [{}, {"origin": "2021-01-04"}])
def test_weeks_named_by_either_end_are_the_same_weeks(origin):
    def total(header, dates):
        table = pd.DataFrame({header: dates, "doses": [7, 14, 70]})
        problem = ocp.Problem(
            time={"end": 21, "unit": "day"},
            series={"doses": {"file": table, "between": "step", **origin}},
            states={"V": 0},
            dynamics={"V": "doses/7"},
        )
        return ocp.simulate(problem).at([7, 21])["V"].tolist()

    assert total("week_ending", ["2021-01-10", "2021-01-17", "2021-01-24"]) == approx([7, 91])
    assert total("week_start", ["2021-01-04", "2021-01-11", "2021-01-18"]) == approx([7, 91])
    assert total("iso_week", ["2021-W01", "2021-W02", "2021-W03"]) == approx([7, 91])
