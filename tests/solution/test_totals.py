"""A total respects the jumps, corners and pulses of its own formula, which no mesh knows."""

from dataclasses import replace
from functools import cache
from math import exp, log, pi, sin, sqrt

import numpy as np
import pytest

import ocp
from ocp.economics import outcomes
from ocp.numerics.curve import Curve


@cache
def simulated():
    """x = exp(-t/10), and y = t*exp(-t/10), which peaks at 10/e."""
    problem = ocp.Problem(
        time={"end": 100},
        states={"x": 1, "y": 0},
        definitions={"low": "x < 0.5"},
        dynamics={"x": "-x/10", "y": "x - y/10"},
        economics={"cost": "integral(if(5 < t < 5.01, 1, 0))", "discount": 0.1},
    )
    return ocp.simulate(problem, tol=1e-10)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("integral(if(5 < t < 6, 1, 0))", 1),
        ("integral(if(71.3 < t < 71.3001, 1e4, 0))", 1),
        ("integral(abs(t - 71.3) < 1e-4)", 2e-4),
        ("integral(max(0, 1 - abs(t - 33.3)))", 1),
        ("integral(sin(pi*t) > 0)", 50),
        ("integral(exp(-((t - 61.7)/0.03)^2))", 0.03 * sqrt(pi)),
        ("integral(cos(20*t))", sin(2000) / 20),
        ("integral(x > 0.3)", -10 * log(0.3)),
        ("integral(low)", 100 - 10 * log(2)),
        ("integral(0.3 < x < 0.3001)", 10 * log(0.3001 / 0.3)),
        ("integral(abs(x - 0.3) < 1e-5)", 10 * log(0.30001 / 0.29999)),
        ("integral(max(0, x - 0.5))", 5 - 5 * log(2)),
        ("integral(x > peak(x)/2)", 10 * log(2)),
        ("peak(if(71.3 < t < 71.3001, 1, 0))", 1),
        ("peak(if(t > 33.3, x, 0))", exp(-3.33)),
        ("peak(if(x < 0.3, x, 0))", 0.3),
        ("peak(-abs(t - 33.3)) + 1", 1),
    ],
)
def test_a_total_has_its_closed_form(formula, expected):
    assert simulated().evaluate(formula) == pytest.approx(expected, rel=1e-7)


def test_a_level_that_is_only_just_passed_is_seen():
    # Near its peak, y is 10/e*(1 - (t - 10)^2/200).
    found = simulated().evaluate(f"integral(y > {10 / exp(1) * (1 - 1e-7)})")
    assert found == pytest.approx(2 * sqrt(200e-7), rel=1e-2)


def test_a_brief_cost_is_counted_and_discounted():
    assert outcomes.cost(simulated()) == pytest.approx(10 * (exp(-0.5) - exp(-0.501)), rel=1e-10)


@pytest.mark.parametrize("period", [7, 1, 1000 / 16 / 32])
def test_the_peak_of_a_formula_that_oscillates_between_the_samples_is_found(period):
    run = ocp.simulate(ocp.Problem(time={"end": 1000}, states={"x": 0}, dynamics={"x": 1}))
    top = 100.25 * period
    found = run.evaluate(f"peak(sin(2*pi*t/{period})*exp(-((x - {top})/400)^2))")
    assert found == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("corner", [0.002, 0.37, 0.499, 0.997])
def test_an_integral_finds_the_corner_where_a_control_is_cut_off_at_its_bound(corner):
    problem = ocp.Problem(
        time={"end": 1}, states={"x": 0}, controls={"u": [0, corner]}, dynamics={"x": "u"}
    )
    breaks = np.array([0.0, 1.0])
    ramp = Curve(breaks, np.array([[[0.0], [1.0]]]))
    run = ocp.simulate(problem)
    run = replace(run, trajectory=replace(run.trajectory, states=ramp, controls=ramp))
    assert run.evaluate("integral(u)") == pytest.approx(corner - corner**2 / 2, rel=1e-10)
