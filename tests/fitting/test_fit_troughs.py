"""Fits through troughs, against closed forms and against SciPy in logarithms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ocp
from ocp.fitting.observer import Observer
from ocp.fitting.prediction import Predictor
from ocp.model.entry import as_formula, read_quantity

RETURN = ocp.Problem(
    time={"end": 300},
    parameters={"down": 4.5, "up": 4.5, "turn": 150},
    states={"I": 0.01},
    dynamics={"I": "if(t < turn, -down, up)*I"},
)
BIRTHS = ocp.Problem(
    time={"end": 12},
    parameters={"beta": 120, "gamma": 26, "mu": 0.035},
    states={"S": 0.6, "I": 1e-4},
    dynamics={"S": "mu - beta*S*I - mu*S", "I": "beta*S*I - (gamma + mu)*I"},
)


def predict(problem, values, formula, ends, begins=None, simulated=False):
    """The predictions, and the derivatives of their logarithms."""
    formulas = {"y": as_formula(read_quantity(formula, problem.equations.names))}
    observer = Observer(problem.with_values(values), list(values), formulas, ends.max())
    if simulated:
        observer.needs_simulation = True
    predictor = Predictor(
        observer, np.zeros(len(ends), int), ends if begins is None else begins, ends
    )
    at = np.array(list(values.values()), float)
    mean, slopes = predictor(at, at)
    return mean, slopes / mean[:, None] / at


def log_births(beta, t):
    def rates(_, y):
        return [0.035 - (beta * np.exp(y[1]) + 0.035) * y[0], beta * y[0] - 26.035]

    start = [0.6, np.log(1e-4)]
    return solve_ivp(rates, (0, 12), start, "DOP853", t, rtol=1e-13, atol=1e-13).y[1]


@pytest.mark.parametrize("t", [[300.0], [70.0, 150.0, 220.0, 300.0]])
def test_values_and_derivatives_come_back_from_near_the_smallest_number(t):
    t = np.array(t)
    falling, rising = np.minimum(t, 150), np.maximum(t - 150, 0)
    mean, slopes = predict(RETURN, {"down": 4.57, "up": 4.5}, "I", t)
    assert np.log(mean / 0.01) == pytest.approx(4.5 * rising - 4.57 * falling, abs=1e-5)
    assert slopes == pytest.approx(np.column_stack([-falling, rising]), rel=1e-6)


def test_the_derivative_by_the_time_of_the_turn_is_accurate():
    assert predict(RETURN, {"turn": 150}, "I", np.array([300.0]))[1][0, 0] == pytest.approx(
        -9, 1e-4
    )


@pytest.mark.parametrize("rate", ["-down*I", "if(t < turn, -down, up)*I"])
def test_totals_in_a_trough_keep_their_digits(rate):
    problem = ocp.Problem(**RETURN.tables.to_data() | {"dynamics": {"I": rate}})
    ends = np.array([7.0, 70, 140])
    mean, _ = predict(problem, {"down": 1}, "integral(I)", ends, ends - 7)
    assert mean == pytest.approx(0.01 * np.exp(-ends) * np.expm1(7), rel=1e-6, abs=0)


def test_a_trough_with_no_switch_is_seen_between_observations():
    t = np.array([12.0])
    mean, slopes = predict(BIRTHS, {"beta": 120}, "I", t)
    assert mean == pytest.approx(0.035466056991, rel=1e-5)
    assert slopes[0] == pytest.approx(
        (log_births(120.001, t) - log_births(119.999, t)) / 2e-3, 1e-4
    )


def test_transmission_is_fitted_to_a_wave_that_returns():
    t = np.arange(1.0, 13)
    data = {"t": t, "I": np.exp(log_births(120, t))}
    result = ocp.fit(BIRTHS.with_values(beta=110), data, "beta", "I", loss="log", starts=1)
    assert result["beta"].value == pytest.approx(120, rel=1e-6)


def test_rates_are_fitted_from_a_start_that_is_many_orders_off():
    data = {"t": [75, 150, 225, 300], "I": 0.01 * np.exp([-337.5, -675, -337.5, 0])}
    begun = RETURN.with_values(down=4, up=3.5)
    result = ocp.fit(begun, data, "down,up", "I", loss="log", starts=1)
    assert dict(result.values) == pytest.approx({"down": 4.5, "up": 4.5}, rel=1e-6)
    assert not result.confounded


@pytest.mark.parametrize("formula", ["I", "mu*integral(beta*S*I*if(t > 5.5, 1, 2))"])
def test_a_simulation_gives_the_predictions_of_the_sensitivity_equations(formula):
    ends = np.array([1.0, 3, 6, 13])
    expected = predict(BIRTHS, {"beta": 120}, formula, ends, ends - 1)
    mean, slopes = predict(BIRTHS, {"beta": 120}, formula, ends, ends - 1, simulated=True)
    assert mean == pytest.approx(expected[0], rel=1e-5, abs=0)
    assert slopes == pytest.approx(expected[1], rel=1e-3)
