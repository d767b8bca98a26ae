"""A compartment that turns negative draws a warning, whatever the verb."""

import pytest

import ocp

DOSES = ocp.Problem(
    time={"end": 120},
    parameters={"N": 1e6, "beta": 0.4, "gamma": 0.125},
    states={"S": "N - I", "I": 5000, "R": 0, "V": 0},
    controls={"v": [0, 20000]},
    flows={"S -> I": "beta*S*I/N", "I -> R": "gamma*I", "S -> V": "v"},
    objective={"minimize": "integral(beta*S*I/N + 1e-6*v^2)"},
    epidemic={"infected": ["I"]},
)
VERBS = {
    "simulate": lambda: ocp.simulate(DOSES, {"v": 20000}),
    "verify": lambda: ocp.verify(DOSES, tol=1e-4),
    "effective_r": lambda: ocp.effective_r(ocp.simulate(DOSES, {"v": 20000})),
    "fit": lambda: ocp.fit(
        DOSES.with_values(v=20000),
        {"t": [20, 40, 60, 80], "I": [90000, 60000, 5000, 400]},
        observe={"I": "I"},
        estimate=["gamma"],
        starts=1,
    ),
    "compare": lambda: ocp.compare(DOSES, tol=1e-4, workers=1),
    "scan": lambda: ocp.scan(DOSES, beta=[0.4], tol=1e-4, workers=1),
    "uncertainty": lambda: ocp.uncertainty(
        DOSES, ["beta"], spread=0.01, samples=2, tol=1e-4, strategies=False, workers=1
    ),
}


@pytest.mark.parametrize("verb", VERBS)
def test_more_doses_than_people_draw_a_warning(verb):
    assert "S turns negative" in " ".join(str(VERBS[verb]()).split())


def test_equations_with_no_flows_draw_it_too():
    problem = ocp.Problem(
        time={"end": 10},
        states={"S": 0.9, "I": 0.1},
        dynamics={"S": "-0.5*S*I - 0.1", "I": "0.5*I*S - 0.2*I"},
    )
    assert "S turns negative" in ocp.simulate(problem).notes[0]


def test_a_limit_that_holds_it_at_zero_and_a_velocity_draw_none():
    assert not ocp.solve(DOSES.subject_to(people="S >= 0")).notes
    spring = ocp.Problem(
        time={"end": 9}, states={"x": 1, "v": 0}, dynamics={"x": "v", "v": "-x - v"}
    )
    assert not ocp.simulate(spring).notes
