"""The indices of the optimal objective, from multipliers, against differences of re-solves."""

import pytest
from support import case, paper, sir

import ocp

RATES = {"beta": 0.5, "gamma": 0.25, "w": 0.5}
PROBLEMS = {
    "bounds in parameters": paper("south_africa"),
    "implicit control law": paper("education"),
    "maximised": case("sica_hiv"),
    "free final time": case("double_integrator_min_time"),
    "budget and derived rate": sir(
        parameters=RATES | {"beta": "2*gamma", "B": 3}, constraints={"b": "integral(u) <= B"}
    ),
    "state constraint": sir(
        parameters=RATES | {"w": 5, "beds": 0.08}, constraints={"b": "I <= beds"}
    ),
    "held for a period": sir(parameters=RATES | {"d": 14}, u={"range": [0, 0.5], "every": "d"}),
    "switch in time": sir("integral(I + w*if(t < d, 4, 1)*u^2)", parameters=RATES | {"d": 20}),
    "peak": sir("10*peak(I) + integral(w*u^2)"),
}
# These are slow to solve, so each is checked for the names that its corner or its lag holds.
HARDER = {
    "cap": sir(
        "integral(I + w*u^2 + k*max(I - cap, 0))", parameters=RATES | {"k": 9, "w": 5, "cap": 0.08}
    ),
    "usual": sir(
        "integral(I + w*u^2 + 0.1*abs(u - usual))",
        parameters=RATES | {"usual": 0.1, "most": 0.15},
        u=[0, "most"],
    ),
    "B": sir("integral(I + w*u^2) + 9*max(integral(u) - B, 0)", parameters=RATES | {"B": 3}),
    "tau most beta I end": sir(
        end=30,
        parameters=RATES | {"tau": 2, "most": 0.1},
        u=[0, "most"],
        dynamics={"S": "-(1 - u)*beta*S*I", "I": "(1 - u(t - tau))*beta*S*I(t - tau) - gamma*I"},
    ),
}


@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_the_indices_equal_central_differences_of_re_solves(problem):
    solution = ocp.solve(problem, tol=1e-8)
    found = ocp.sensitivity(solution)
    values = dict(zip(problem.states, problem.numbers.initial, strict=True))
    values |= {**problem.numbers.parameters, "end": solution.t[-1]}
    assert found.ranked()
    for name, index in {**found.indices, **found.other_indices}.items():
        moved = (problem.with_values({name: values[name] * k}) for k in (1.0001, 0.9999))
        up, down = (ocp.solve(one, guess=solution, tol=1e-8).objective for one in moved)
        assert index == pytest.approx((up - down) / 2e-4 / solution.objective, abs=1e-5), name


@pytest.mark.parametrize("names", HARDER)
@pytest.mark.slow
def test_so_do_those_of_a_name_in_a_corner_and_those_under_delays(names):
    problem = HARDER[names]
    solution = ocp.solve(problem, tol=1e-7)
    found = ocp.sensitivity(solution)
    for name in names.split():
        moved = (problem.with_values({name: problem[name].value * k}) for k in (1.003, 0.997))
        up, down = (ocp.solve(one, guess=solution, tol=1e-7).objective for one in moved)
        assert found[name] == pytest.approx((up - down) / 6e-3 / solution.objective, abs=3e-4), name


def test_a_simulation_has_no_such_indices():
    with pytest.raises(ocp.ModelError, match="need an optimum"):
        ocp.sensitivity(ocp.simulate(sir()))


@pytest.mark.parametrize(
    ("size", "name"), [({"range": [0, "most"]}, "most"), ({"value": 0.2}, "p(1)")]
)
def test_the_size_of_an_impulse_has_its_index_on_a_bound_or_fixed(size, name):
    """The objective is 2 - p + p², and p is 0.2."""
    problem = ocp.Problem(
        time={"end": 1},
        parameters={"most": 0.2},
        states={"I": 2, "spent": 0},
        controls={"u": [-1, 1]},
        dynamics={"I": 0, "spent": 0},
        impulses={"p": {"at": [0.5], "jumps": {"I": "-p", "spent": "p^2"}, **size}},
        objective={"minimize": "final(I + spent) + integral(u^2)"},
    )
    found = ocp.sensitivity(problem, "objective")
    assert found[name] == pytest.approx(0.2 * (2 * 0.2 - 1) / 1.84, rel=1e-5)
    assert name in str(found)
