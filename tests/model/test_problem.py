"""`ocp.Problem` from Python."""

import copy
import functools
import math
import pickle
import random

import casadi as ca
import numpy as np
import pytest
from support import EXPECTED, case, paper

import ocp
from ocp.rewriting.standard import standard_form

SIR = {
    "time": {"end": 10},
    "parameters": {"beta": {"value": 0.5, "label": "<b>", "assumed": True}, "gamma": "beta/2"},
    "states": {"S": 0.99, "I": 0.01},
    "controls": {"u": (0, 0.5), "v": [0.1, 0.2]},
    "dynamics": {"S": "-(1 - u)*beta*S*I", "I": "(1 - u)*beta*S*I - (gamma + v)*I"},
    "objective": {"minimize": "integral(I + u^2 + v^2)"},
    "scenarios": {"fast": {"beta": 1, "end": 5}, "weekly": {"u": {"every": 7}}},
    "strategies": {"first": ["u"]},
}


def sir(**tables):
    return ocp.Problem(**SIR | tables)


def traced(function):
    """The value of a function as a definition, at x = 0.3 and y = 0.7."""
    problem = ocp.Problem(
        time={"end": 1},
        parameters={"y": 0.7, "lambda": 2},
        states={"x": 0.3},
        definitions={"f": function},
        dynamics={"x": 0},
    )
    # By way of what a saved file holds.
    problem = ocp.Problem(**problem.tables.to_data())
    return problem.equations.outputs([0.0], [0.3], [], problem.numbers.inputs)[0].item()


MIXING = np.array([[1.0, 2.0], [3.0, 5.0]])
Z = ca.SX.sym("z")


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: np.exp(-x) * np.arctan2(x, y) + np.log10(y) - np.sqrt(x) + 2**x,
        lambda x, y: np.maximum(x, y) - np.minimum(x, 0.1) + abs(x - y) + np.clip(y, 0, 0.5),
        lambda x, y: np.where((x > 0) & (y > 1), x, y) + np.where((x > 1) | (y > 0), 1, 5),
        lambda x, y: y % 0.4 + y // 0.4 + np.mod(-x, 0.25) + np.heaviside(x, 0.5),
        lambda x, y: np.interp(x, [0, 0.2, 1], [1, 2, 0]) + np.interp(y, [0, 0.5], [3, 4]),
        lambda x, y: (MIXING @ np.array([x, y]) / (x + y))[1] * np.float64(2),
        lambda x, y: (np.array([x, y]) / y) @ MIXING @ np.ones(2) + np.sum(MIXING * x),
        lambda x, y: sum(x * MIXING[0]) + np.exp(np.hstack([x, y])).sum() + np.polyval([1, 2], x),
        lambda x, y: np.linalg.norm([x, y]) + np.mean([x, y]) + np.prod([x, y]),
        lambda x, y: sum(x**k / math.factorial(k) for k in range(6)) * y,
        lambda x, y: ca.if_else(x > y, x, 2 * y) * ca.erf(x) + ca.fmin(ca.erfinv(y), math.inf),
        lambda x, y: ca.dot(ca.mtimes(ca.DM(MIXING), ca.vertcat(x, y)), ca.vertcat(y, x)),
        lambda x, y: ca.solve(ca.blockcat([[x, 1], [2, y]]), ca.DM([1, 3]))[0],
        lambda x, y: ca.copysign(x, -y) + ca.hypot(x, y) + ca.logic_or(x > 1, y) + ca.fmod(y, x),
        lambda x, y: ca.Function("square", [Z], [Z * Z])(x) + ca.logsumexp(ca.vertcat(x, y)),
        lambda x, y, /: x - y,
        lambda x, y, k=3: k * x + y,
    ],
)
def test_a_function_has_the_value_that_it_gives_for_numbers(function):
    assert traced(function) == pytest.approx(float(function(0.3, 0.7)), rel=1e-13)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda lambda_, x, t: lambda_ * x + t, 0.6),
        (lambda x, **names: x + names["lambda"] * names["y"], 1.7),
        (functools.partial(lambda x, y: x * y, y=10), 3),
        (lambda x, y: ca.jacobian(x * x * y, x), 0.42),
        (lambda x: ca.pw_const(x, ca.DM([0.2]), ca.DM([1, 4])), 4),
        (ca.Function("f", [Z], [3 * Z], ["y"], ["out"]), 2.1),
        (2 * ca.SX.sym("x"), 0.6),
        (lambda: 4, 4),
        (np.array(1.5), 1.5),
    ],
)
def test_arguments_are_found_by_name(function, expected):
    assert traced(function) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (lambda x: x if x > 0 else 0, "numpy.where"),
        (lambda x: max(x, 0), "numpy.maximum"),
        (lambda x: 1 if math.exp(x) > 1 else 2, "`math` module"),
        (lambda x: math.exp(ca.sin(x)), "`math` module"),
        (lambda lamda: lamda, "Did you mean 'lambda'"),
        (lambda x, y=1: x * y, "Remove the default"),
        (lambda x: [x, x], "Give one"),
        (lambda x: ca.vertcat(x, x), "Give one"),
        (lambda x: None, "Return an expression"),
        (lambda x: x[0], "not subscriptable"),
        (lambda x: ca.interpolant("table", "linear", [[0, 1]], [1, 2])(x), "numpy.interp"),
        (lambda x: np.interp(x, [1, 0], [1, 2]), "increasing"),
        (lambda x, integral: integral(x), "objective or a constraint"),
    ],
)
def test_a_function_that_cannot_be_held_is_refused_with_a_remedy(function, remedy):
    with pytest.raises(ocp.ModelError, match=r"^\[definitions\] f: ") as caught:
        traced(function)
    assert remedy in str(caught.value)


def test_functions_from_a_loop_must_bind_its_variable():
    def rates(dynamics):
        problem = ocp.Problem(time={"end": 1}, states={"x0": 1, "x1": 2}, dynamics=dynamics)
        return problem.equations.rates([0.0], [1, 2], [], problem.numbers.inputs)[0][0].tolist()

    def decay(i):
        return lambda **m: -m[f"x{i}"]

    assert rates({f"x{i}": decay(i) for i in range(2)}) == [-1, -2]
    assert rates({f"x{i}": lambda i=i, **m: -m[f"x{i}"] for i in range(2)}) == [-1, -2]
    assert rates({f"x{i}": lambda x1: np.sqrt(2 * x1) for i in range(2)}) == [2, 2]
    with pytest.raises(ocp.ModelError, match=r"\[dynamics\] x1: .* i=i"):
        rates({f"x{i}": lambda **m: -m[f"x{i}"] for i in range(2)})  # noqa: B023


def test_a_problem_of_functions_has_the_known_optimum_and_survives_saving(tmp_path):
    # Bryson and Denham's problem: the optimum is 4/(9·limit), and its slope is -4/(9·limit²).
    problem = ocp.Problem(
        time={"end": 1},
        states={"x": 0, "v": 1},
        controls={"a": [-np.inf, np.inf]},
        dynamics={"x": lambda v: v, "v": lambda a: a},
        objective={"minimize": lambda a, integral: integral(a**2) / 2},
        constraints={
            "back": lambda x, final: final(x) == 0,
            "turned": lambda **m: m["final"](m["v"]) == -m["initial"](m["v"]),
        },
    ).subject_to(wall=lambda x: (x >= -1) & (x <= 0.125))
    solution = ocp.solve(problem)
    assert solution.objective == pytest.approx(4 / (9 * 0.125), rel=1e-5)
    solution.save(tmp_path / "run.json")
    assert ocp.load_solution(tmp_path / "run.json").problem == problem
    assert pickle.loads(pickle.dumps(problem)) == problem


def test_with_values_changes_a_copy_and_what_depends_on_the_value():
    problem = sir()
    changed = problem.with_values({"S": "1 - I"}, beta=2, I=0.2, end=3, u=0.25)
    assert changed.numbers.parameters["gamma"] == 1
    assert [*changed.numbers.initial, changed.numbers.end] == [0.8, 0.2, 3]
    assert changed["u"].bounds == (0.25, 0.25)
    assert (changed["beta"].label, changed.assumed) == ("<b>", ())
    assert problem == sir() != changed
    assert problem.assumed == ("beta",)


def test_a_new_number_shares_the_graph_and_a_new_range_does_not():
    problem = sir()
    assert problem.with_values(beta=2).goals is problem.goals
    with pytest.warns(UserWarning, match="an array of two values is taken for the range"):
        assert problem.with_values(beta=np.array([0.1, 1])).equations.free == ("beta",)
    assert case("clashing_names").with_values(in_=0.5)["in"].value == 0.5


def test_a_scenario_changes_only_what_it_names():
    assert sir().scenario("fast") == sir().with_values(beta=1, end=5)
    weekly = sir().with_values(u=[0, 0.3]).scenario("weekly")["u"]
    assert (weekly.range, weekly.every) == ((0, 0.3), 7)


def test_a_strategy_holds_the_other_controls_nearest_to_zero():
    controls = sir().strategy("first").controls
    assert (controls["u"].bounds, controls["v"].bounds) == ((0, 0.5), (0.1, 0.1))


def test_subject_to_adds_a_constraint_or_replaces_its_namesake():
    problem = sir().subject_to(beds="I <= 0.1", cost="integral(u) <= 1").subject_to(beds="I <= 0.2")
    assert [float(row.limit) for row in standard_form(problem).bolza.path_constraints] == [0.2]
    assert [row.name for row in standard_form(problem).bolza.end_constraints] == ["cost"]


@pytest.mark.parametrize(
    ("change", "remedy"),
    [
        (lambda p: p.with_values(β=1), "Did you mean 'beta'"),
        (lambda p: p.with_values(beta="gamma"), "circular"),
        (lambda p: p.with_values(beta=None), "Write a number"),
        (lambda p: p.with_values(0.5), "with_values"),
        (lambda p: p.subject_to("I <= 0.1"), "has no name"),
        (lambda p: p.with_objective(), "Give one objective"),
        (lambda p: p.with_objective(maximize="S"), "varies in time"),
        (lambda p: p.subject_to(beds="I"), "compares two sides"),
        (lambda p: p.scenario(None), "Choose from: fast, weekly"),
        (lambda p: p.strategy("frist"), "Did you mean 'first'"),
        (lambda p: p["gama"], "Did you mean 'gamma'"),
        (lambda p: sir(control={}), "Did you mean 'controls'"),
        (lambda p: sir(time=10), "end = 100"),
    ],
)
def test_a_wrong_request_gets_its_remedy(change, remedy):
    with pytest.raises(ocp.ModelError, match=remedy):
        change(sir())


def test_a_problem_cannot_be_changed():
    tables = copy.deepcopy(SIR)
    problem = ocp.Problem(**tables)
    tables["states"]["S"] = 0
    with pytest.raises(AttributeError):
        problem.title = "other"
    with pytest.raises(AttributeError):
        del problem.tables
    with pytest.raises(AttributeError):
        problem["S"].value = 0
    with pytest.raises(TypeError):
        problem.states["S"] = 0
    assert problem == sir()


def test_equal_problems_hash_alike_and_the_order_of_states_counts():
    assert len({sir(), sir(), sir(states={"I": 0.01, "S": 0.99})}) == 2
    assert "S" in sir()
    assert "R" not in sir()


def test_every_problem_comes_back_from_a_pickle_and_from_its_data():
    names = [name for name in EXPECTED if name != "about"]
    for problem in [*map(paper, ocp.models()), *map(case, names)]:
        assert pickle.loads(pickle.dumps(problem)) == problem
        assert ocp.Problem(**problem.tables.to_data()) == problem


def test_a_problem_prints_its_equations_and_marks_what_is_assumed():
    problem = sir(title="<script>")
    assert "beta = 0.5 (assumed)" in repr(problem)
    assert "u in [0, 0.5]" in repr(problem)
    assert "S' = -(1 - u)*beta*S*I" in repr(problem)
    assert "<script>" not in problem._repr_html_()


def test_a_wrong_type_anywhere_gives_a_problem_or_a_model_error():
    def slots(table):
        for key in list(table) if isinstance(table, dict) else range(len(table)):
            yield table, key
            if isinstance(table[key], dict | list):
                yield from slots(table[key])

    wrong = [
        None,
        True,
        1,
        -1.5,
        10**400,
        math.nan,
        1j,
        "",
        "u",
        b"x",
        [],
        [1],
        [[1, 2], 3],
        {},
        {1},
    ]
    wrong += [{"value": {}}, {"steps": [[1]]}, {1: 2}, np.eye(2), np.array([]), object(), len]
    whole = paper("careful_careless").tables.to_data() | {
        "guess": {"u1": 0.1},
        "economics": {"discount": 0.03},
        "uncertainty": {"mu": "uniform(0.01, 0.03)"},
        "constraints": {"cap": "A <= 100"},
    }
    generator, refused = random.Random(3), 0
    for _ in range(600):
        tables = copy.deepcopy(whole)
        table, key = generator.choice(list(slots(tables)))
        table[key] = generator.choice(wrong)
        try:
            ocp.Problem(**tables)
        except ocp.ModelError:
            refused += 1
    assert refused > 300


def test_a_source_belongs_to_the_value_that_it_gave():
    cited = {"value": 0.5, "source": "Smith (2020), table 2*"}
    epidemic = {"infected": ["I"], "hosts": ["S", "I"], "period": "1/gamma"}
    problem = sir(parameters={"beta": cited, "gamma": 0.25, "w": 0.5}, epidemic=epidemic)
    assert problem["beta"].source == cited["source"]
    assert ocp.Problem(**problem.tables.to_data()) == problem
    assert problem.with_values(beta={"label": "Contact"})["beta"].source == cited["source"]
    assert problem.with_values(beta=0.6)["beta"].source == ""
