"""Newton's method and bisection, against roots that are known."""

import math

import numpy as np
import pytest

from ocp.numerics.bisection import bisect, root_between
from ocp.numerics.newton import Linearisation, newton


def test_each_start_finds_its_own_root_and_a_singular_or_hopeless_one_spoils_no_other():
    squares = np.array([[2.0], [9.0], [2.0], [-1.0], [1e-20]])

    def linearised(x, which):
        return Linearisation(x**2 - squares[which], 2 * x[:, :, None], np.abs(x))

    roots = newton(linearised, np.array([[1.0], [-5.0], [0.0], [0.7], [1.0]]), 60, tol=1e-10)
    expected = [2**0.5, -3, np.nan, np.nan, 1e-10]
    assert roots[:, 0] == pytest.approx(expected, rel=1e-15, abs=0, nan_ok=True)


def test_least_squares_steps_reach_the_nearest_point_of_a_circle_of_roots():
    def linearised(x, _):
        g = (x**2).sum(axis=1, keepdims=True) - 1
        return Linearisation(np.hstack([g, g]), np.stack([2 * x, 2 * x], axis=1), np.ones(2))

    roots = newton(linearised, np.array([[3.0, 4.0]]), 20, tol=1e-10, least_squares=True)
    assert roots[0] == pytest.approx([0.6, 0.8], rel=1e-14)


def test_bisection_keeps_each_end_on_its_side_of_a_jump():
    jumps, sides = np.array([0.3, 0.7]), np.array([1, -1])
    inner, outer = bisect(lambda t: sides * (jumps - t) > 0, np.arange(2), 1 - np.arange(2), 30)
    assert (sides * (jumps - inner) > 0).all()
    assert (sides * (jumps - outer) <= 0).all()
    assert np.abs(outer - inner).tolist() == [2.0**-30] * 2


@pytest.mark.parametrize(
    ("function", "low", "high", "root"),
    [
        (lambda x: 3 * x - 1, 0, 1, 1 / 3),
        (lambda x: math.cos(x), 3, 0, math.pi / 2),
        (lambda x: 1e-200 * (x**9 - 2), 0, 10, 2 ** (1 / 9)),
        (lambda x: math.sqrt(x) - 1e-3, 0, 1, 1e-6),
        (lambda x: max(x - 0.7, 100 * (x - 0.7)), 0, 1, 0.7),
        (lambda x: 1e6 + 0.25 - x, 1e6, 1e6 + 1, 1e6 + 0.25),
    ],
)
def test_a_bracketed_root_is_found_to_rounding(function, low, high, root):
    found = root_between(function, (low, function(low)), (high, function(high)))
    assert found == pytest.approx(root, rel=1e-13, abs=1e-13)
