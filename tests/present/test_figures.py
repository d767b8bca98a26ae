import itertools
from functools import cache

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from support import case, paper, run

import ocp

NASTY = r"<script>alert(1)</script> $5 and $\frac{ 100% _a"


@cache
def optimum():
    return ocp.solve(paper("south_africa"), tol=1e-4)


def groups(count):
    """SEIR in `count` groups, with a control each."""
    ids, rates = range(1, count + 1), {}
    for i in ids:
        rates[f"S{i}"] = f"-(0.5 + v{i})*S{i}*I{i}"
        rates[f"E{i}"] = f"0.5*S{i}*I{i} - E{i}/{i + 1}"
        rates[f"I{i}"] = f"E{i}/{i + 1} - 0.2*I{i}"
        rates[f"R{i}"] = f"0.2*I{i} + v{i}*S{i}*I{i}"
    return ocp.Problem(
        time={"end": 50},
        states={name: {"S": 1, "I": 0.01}.get(name[0], 0) for name in rates},
        controls={f"v{i}": [0.01, 0.1] for i in ids},
        dynamics=rates,
    )


def words(figure):
    """The titles, labels, legends and notes that are drawn."""
    figure.draw_without_rendering()
    found = [text for legend in figure.legends for text in legend.get_texts()]
    for ax in figure.axes:
        found += [*ax.texts, ax.xaxis.label, ax.yaxis.label]
        found += [t for t in ax.get_children() if isinstance(t, Text) and t not in found]
        found += ax.get_legend().get_texts() if ax.get_legend() else []
    return [text for text in found if text.get_text() and text.get_visible()]


def assert_tidy(figure):
    boxes = [(t.get_text(), t.get_window_extent().padded(-0.5)) for t in words(figure)]
    page = figure.bbox.padded(1)
    assert [text for text, box in boxes if page.count_contains(box.corners()) < 4] == []
    assert [(a, b) for (a, x), (b, y) in itertools.combinations(boxes, 2) if x.overlaps(y)] == []


def test_a_solution_shows_its_controls_states_and_costates():
    solution = optimum()
    figure = ocp.plot(solution)
    expected = [*solution.controls.values(), *solution.states.values(), *solution.costates.values()]
    assert len(figure.axes) == len(expected) == 15
    for ax, values in zip(figure.axes, expected, strict=True):
        np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [solution.t, values])
    assert figure.axes[0].get_title("left") == "Change of sexual habits"
    assert figure.axes[3].get_ylabel() == "$S$ (millions)"
    assert_tidy(figure)


def test_names_choose_definitions_costates_formulas_and_shared_panels():
    solution = optimum()
    figure = ocp.plot(solution, names=["prevalence", "lambda_H", "100*H/N", ["H", "P"]])
    drawn = [line.get_ydata() for ax in figure.axes for line in ax.lines]
    share = 100 * solution["H"] / solution["N"]
    expected = [solution["prevalence"], solution.costates["H"], share, solution["H"], solution["P"]]
    np.testing.assert_allclose(drawn, expected)
    assert len(figure.axes) == 4


def test_overlaid_solutions_differ_in_colour_and_in_dashes():
    runs = {"With": optimum(), "_without": ocp.simulate(paper("south_africa"))}
    figure = ocp.plot(runs, names="incidence")
    first, second = figure.axes[0].lines
    np.testing.assert_array_equal(second.get_ydata(), runs["_without"]["incidence"])
    assert first.get_color() != second.get_color()
    assert first.get_linestyle() != second.get_linestyle()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == list(runs)


def test_a_list_is_labelled_by_the_values_that_differ():
    runs = [ocp.simulate(paper("education").with_values(q=q)) for q in (0, 0.9)]
    labels = ocp.plot(runs, names="I1").legends[0].get_texts()
    assert [text.get_text() for text in labels] == ["q = 0", "q = 0.9"]


def test_the_phase_portrait_of_an_oscillator_is_a_circle():
    problem = ocp.Problem(time={"end": 7}, states={"x": 1, "y": 0}, dynamics={"x": "y", "y": "-x"})
    solution = ocp.simulate(problem)
    x, y = ocp.plot(solution, phase=("x", "y")).axes[0].lines[0].get_data()
    np.testing.assert_allclose(np.hypot(x, y), 1, atol=1e-6)
    assert ocp.plot(solution, phase=("x", "y", "t")).axes[0].name == "3d"


def test_a_verification_draws_the_difference_that_its_verdict_rests_on():
    result = ocp.verify(optimum())
    figure = ocp.plot(result, names=["u2", "H"])
    by_title = {ax.get_title("left"): ax for ax in figure.axes}
    for kind in ("states", "costates"):
        gap, limit = by_title[f"Difference in the {kind}"].lines
        assert max(gap.get_ydata()) == pytest.approx(result.gaps[kind], rel=0.3)
        assert limit.get_ydata()[0] == result.gap_limits[kind]
    t, marks = figure.axes[1].lines[1].get_data()
    np.testing.assert_array_equal(marks, result.indirect.at(t)["H"])
    assert_tidy(figure)


def test_64_states_are_drawn_as_families():
    figure = ocp.plot(ocp.simulate(groups(16), tol=1e-4))
    assert [len(ax.lines) for ax in figure.axes] == [16] * 5
    assert_tidy(figure)


@pytest.mark.parametrize("name", [*ocp.models(), "tb_two_strain", "dengue_four_controls", 16])
@pytest.mark.slow
def test_nothing_overlaps_in_a_flow_diagram(name):
    problem = groups(name) if name == 16 else paper(name) if name in ocp.models() else case(name)
    figure = ocp.plot(problem)
    boxes = [p for p in figure.axes[0].patches if type(p).__name__ == "FancyBboxPatch"]
    families = {name.partition("[")[0] for name in problem.states}
    assert len({(box.get_x(), box.get_y()) for box in boxes}) == len(families)
    assert_tidy(figure)


def test_users_text_stays_text():
    entry = {"value": 1, "label": NASTY, "unit": "$^$"}
    problem = ocp.Problem(
        time={"end": 1, "unit": r"$\x$"}, states={"a_b_": entry}, dynamics={"a_b_": "-a_b_"}
    )
    solution = ocp.simulate(problem)
    figure = ocp.plot({NASTY: solution, "$$": solution})
    shown = [text.get_text().replace("\n", " ").replace(r"\$", "$") for text in words(figure)]
    assert shown.count(NASTY) == 2
    assert_tidy(ocp.plot(problem))


def test_given_axes_are_used_and_the_users_settings_are_kept():
    before, figure = dict(matplotlib.rcParams), Figure()
    axes = figure.subplots(1, 3)
    assert ocp.plot(optimum(), axes[:2], names=["H", "P"]) is figure
    assert ocp.plot(paper("south_africa"), axes[2]) is figure
    assert [len(ax.lines) for ax in axes] == [1, 1, 0]
    assert len(figure.axes) == 3
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["prevalance"]}, "Did you mean 'prevalence'"),
        ({"name": "H"}, "Did you mean 'names'"),
        ({"names": [3]}, "not a name"),
        ({"names": []}, "nothing"),
        ({"phase": ["H"]}, "two or three"),
        ({"columns": 0}, "whole number"),
        ({"axes": Figure().subplots()}, "15 panels"),
    ],
)
def test_a_bad_request_is_explained(options, message):
    with pytest.raises(ocp.ModelError, match=message):
        ocp.plot(optimum(), **options)


@pytest.mark.parametrize("thing", [3, "south_africa", [], {"a": 1}])
def test_what_is_no_result_is_refused(thing):
    with pytest.raises(ocp.ModelError):
        ocp.plot(thing)


@pytest.mark.parametrize(
    ("kind", "mark"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")]
)
def test_out_writes_the_format_that_is_asked_for(tmp_path, kind, mark):
    assert run("simulate", "case_detection", "--out", tmp_path, "--figure-format", kind).code == 0
    assert (tmp_path / f"simulation.{kind}").read_bytes().startswith(mark)


def test_curves_that_coincide_do_not_hide_each_other():
    solution = ocp.simulate(paper("case_detection"))
    shared = ocp.plot(solution, names=[["eta", "nu"]])
    overlaid = ocp.plot([solution] * 7, names="S")
    for figure, count in ((shared, 2), (overlaid, 7)):
        unbroken = [not line.is_dashed() for line in figure.axes[0].lines]
        assert unbroken == [True] + [False] * (count - 1)


def test_an_audit_draws_the_policy_of_the_wrong_equations():
    # H = x + u^2 + lambda*u and lambda = 1 - t, so u = (t - 1)/2; the claim forgets the 2.
    problem = ocp.Problem(
        time={"end": 1},
        states={"x": 0},
        controls={"u": [-5, 5]},
        dynamics={"x": "u"},
        objective={"minimize": "integral(x + u^2)"},
        claims={"controls": {"u": "-lambda_x"}},
    )
    (t, right), (s, wrong) = (
        line.get_data() for line in ocp.plot(ocp.audit(problem)).axes[0].lines
    )
    np.testing.assert_allclose(right, (t - 1) / 2, atol=1e-3)
    np.testing.assert_allclose(wrong, s - 1, atol=1e-3)
    with pytest.raises(ocp.ModelError, match="no policy to draw"):
        ocp.plot(ocp.audit(problem, cost=False))


def test_a_switch_whose_time_was_chosen_is_marked_and_a_fixed_one_is_not():
    # x ends at begin + 1/2 + 1/4.
    problem = ocp.Problem(
        time={"end": 4},
        parameters={"begin": [0, 2]},
        states={"x": 0},
        dynamics={"x": "if(begin <= t < begin + 1, t, 0) + if(t < 0.25, 1, 0)"},
        objective={"minimize": "(final(x) - 2)^2"},
    )
    figure = ocp.plot(ocp.solve(problem), names="x")
    (lines,) = figure.axes[0].collections
    np.testing.assert_allclose([s[0, 0] for s in lines.get_segments()], [1.25, 2.25], atol=1e-3)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["Chosen time"]


def test_costates_that_are_all_zero_get_no_panels():
    problem = ocp.Problem(
        time={"end": 1},
        states={"x": 0},
        controls={"u": [0, 2]},
        dynamics={"x": "u"},
        objective={"minimize": "integral(1 + (u - t)^2)"},
    )
    assert [ax.get_ylabel() for ax in ocp.plot(ocp.solve(problem)).axes] == ["$u$", "$x$"]
