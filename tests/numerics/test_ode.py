import casadi as ca
import numpy as np
import pytest

from ocp.numerics.ode import Flow, IntegrationFailed

s, y, a = ca.SX.sym("s"), ca.SX.sym("y"), ca.SX.sym("a")
OUTPUTS = np.array([0.0, 0.3, 1.0])


def run(rate, values, tol, start=1.0, outputs=OUTPUTS):
    """y at the outputs, a row for each value of the parameter."""
    values = np.reshape(values, (-1, 1)).astype(float)
    flow = Flow(s, y, a, rate, outputs, tol)
    return flow.each(np.full(values.shape, start), np.array(1e-6), values)[..., 0]


@pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-8, 1e-12])
def test_logistic_growth_meets_the_tolerance(tol):
    exact = 1 / (1 + 9 * np.exp(-np.outer([0.5, 3], OUTPUTS)))
    assert run(a * y * (1 - y), [0.5, 3], tol, start=0.1) == pytest.approx(exact, rel=50 * tol)


def test_a_corner_anywhere_in_a_step_keeps_the_tolerance():
    corners = np.random.default_rng(0).uniform(0, 1, 300)
    found = run(ca.fmax(s - a, 0), corners, 1e-8, outputs=np.ones(1))[:, 0]
    assert found == pytest.approx(1 + (1 - corners) ** 2 / 2, rel=1e-7)


def test_a_run_that_turns_stiff_goes_on_by_another_method():
    rates = np.array([1.0, 1e7, 2.0])
    exact = 2 - np.exp(-np.outer(rates, OUTPUTS))
    assert run(a * (2 - y), rates, 1e-9) == pytest.approx(exact, rel=1e-7)


def test_a_trial_step_that_leaves_the_domain_is_taken_again():
    found = run(-a * ca.sqrt(y), [1.9], 1e-9, outputs=np.ones(1))
    assert found[0, 0] == pytest.approx(0.05**2, rel=1e-6)


def test_a_blow_up_names_its_interval():
    with pytest.raises(IntegrationFailed) as caught:
        run(a * y**2, [0.5, 2], 1e-8)
    assert caught.value.interval == 1
