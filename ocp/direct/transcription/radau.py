"""The Radau IIA rule on [0, 1] (Hairer and Wanner, Solving Ordinary Differential Equations II).

With s nodes, which are the zeros of P_s(2τ - 1) - P_{s-1}(2τ - 1) for the Legendre polynomials P,
the last node is 1 and the order is 2s - 1. `degree` is s.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array
from ocp.numerics.curve import Curve


@dataclass(frozen=True, eq=False)
class Radau:
    """The nodes and weights, and the matrices that differentiate and integrate a polynomial."""

    nodes: Array  # (degree,)
    weights: Array
    support: Array  # (degree + 1,): 0 and the nodes
    derivative: Array  # (degree, degree + 1): values at `support` to derivatives at the nodes
    integral: Array  # (degree, degree): derivatives at the nodes to increments from 0


@cache
def radau(degree: int) -> Radau:
    """The rule with `degree` nodes."""
    nodes = np.array(ca.collocation_points(degree, "radau"))
    support = np.append(0.0, nodes)
    basis = Curve.through(np.array([0.0, 1.0]), support, np.eye(degree + 1)[None])
    derivative = basis.slope(nodes)[0]
    integral = np.linalg.inv(derivative[:, 1:])
    return Radau(nodes, integral[-1], support, derivative, integral)
