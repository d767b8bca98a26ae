"""The fit's own integrator against `simulate`, and its derivatives against differences of that."""

import numpy as np
import pytest

import ocp
from ocp.fitting.observer import Observer
from ocp.fitting.prediction import Predictor
from ocp.model.entry import as_formula, read_quantity

ENDS = np.arange(2.0, 31, 2)
LOSS = "beta*S*I"
CULL = {"cull": {"at": ["when"], "jumps": {"I": "-share*I"}}}
CASES = {
    "a date": ("if(t < when, beta, share*beta)*S*I", "integral(new)", {}),
    "a date in the observed formula": (LOSS, "integral(if(t < when, share, 1)*new)", {}),
    "a ramp": ("beta*(1 - share*min(max(t - when, 0)/5, 1))*S*I", "I", {}),
    "a curved condition": ("if(sin(t/when*4) > share, beta, beta/2)*S*I", "I", {}),
    "a lag in the observed formula": (LOSS, "integral(share*late)", {}),
    "a lag in the dynamics": ("beta*S*I(t - when/4)", "I + share*late", {}),
    "a lag and a date": ("if(t < when, beta, share*beta)*S*I(t - 1.7)", "integral(late)", {}),
    "an impulse": (LOSS, "integral(new)", {"impulses": CULL}),
    "an impulse and a lag": ("beta*S*I(t - 2.2)", "I", {"impulses": CULL}),
    "a stiff model": ("beta*S*I + 1e5*(share*S/100 - I)*when", "I", {}),
}


def predictor(new, formula, tables, names=("beta", "when", "share")):
    problem = ocp.Problem(
        time={"end": 30},
        parameters={"beta": 0.6, "when": 9.3, "share": 0.4},
        states={"S": 0.99, "I": 0.01},
        definitions={"new": new} | ({"late": "I(t - when)"} if "late" in formula else {}),
        dynamics={"S": "-new", "I": "new - 0.2*I"},
        **tables,
    )
    formulas = {"y": as_formula(read_quantity(formula, problem.equations.names))}
    observer = Observer(problem, names, formulas, ENDS[-1])
    return Predictor(observer, np.zeros(len(ENDS), int), ENDS - 2, ENDS)


@pytest.mark.parametrize("case", CASES)
def test_values_and_exact_derivatives_are_those_of_a_simulation(case):
    predict, values = predictor(*CASES[case]), np.array([0.6, 9.3, 0.4])
    assert predict.observer.exact
    mean, derivatives = predict(values, values)
    direction = np.array([0.5, 1.0, -0.7])
    points = values * (1 + 1e-4 * np.array([direction, -direction]))
    up, down = map(predict.simulated, points)
    assert mean == pytest.approx((up + down) / 2, rel=1e-5)
    assert derivatives @ direction == pytest.approx((up - down) / 2e-4, abs=1e-4 * mean.max())
    assert predict.each(points) == pytest.approx(np.array([up, down]), rel=1e-6)


def test_a_negative_lag_has_no_predictions():
    predict = predictor(*CASES["a lag in the dynamics"])
    found = predict.each(np.array([[0.6, -1.0, 0.4], [0.6, 0.0, 0.4]]))
    assert np.isnan(found[0]).all() and np.isfinite(found[1]).all()
