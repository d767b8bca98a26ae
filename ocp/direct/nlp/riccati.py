"""The Newton step by the Riccati recursion, where each decision acts in one stage only.

Let x be the states that enter a stage, d its decisions, and ½ xᵀ P x the cost to go. Going
backwards, each stage forms the Hessian Q in (x, d) of its own cost plus the next stage's cost to
go, and eliminates d:

    gain K = -Q_dd⁻¹ Q_dx,        P = Q_xx + Q_xd K

A stage's own constraints border Q_dd. A forward pass then gives the step. See Rao, Wright and
Rawlings (1998).

This is for controls that enter linearly. They have no curvature of their own, so conjugate
gradients need about one product for each that is off its bounds, whereas the recursion's cost is
linear in the number of stages.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ocp.direct.nlp.ordered import Entries, Ordering
from ocp.direct.nlp.reduced import Linearised, NotConvex
from ocp.direct.nlp.sparse import Factors
from ocp.direct.transcription.mesh import Integers
from ocp.numerics.batch import Array


class Stage(NamedTuple):
    """A stage's decisions and constraints, and its entries, numbered within it."""

    decisions: Integers
    constraints: Integers
    by_decisions: Entries
    limits: Entries
    hessian: Entries  # by its states, and then its decisions


def local_stages(ordering: Ordering) -> list[Stage] | None:
    """The program split into stages; None if anything but the states couples two of them."""
    o, size = ordering, ordering.size
    states, acts, limits = o.defects_by_states, o.defects_by_decisions, o.constraints_by_decisions
    of_decision, of_constraint = np.full(acts.shape[1], -1), np.full(limits.shape[0], -1)
    of_decision[acts.columns] = acts.rows // size
    np.maximum.at(of_constraint, limits.rows, of_decision[limits.columns])
    slacks = of_decision[limits.columns] < 0
    of_decision[limits.columns[slacks]] = of_constraint[limits.rows[slacks]]
    of_unknown = np.append(np.arange(o.states) // size, of_decision)
    if (
        len(o.on_states)
        or min(of_decision.min(initial=0), of_constraint.min(initial=0)) < 0
        or (states.rows // size - states.columns // size > 1).any()
        or (of_decision[acts.columns] != acts.rows // size).any()
        or (of_decision[limits.columns] != of_constraint[limits.rows]).any()
        or (of_unknown[o.hessian.rows] != of_unknown[o.hessian.columns]).any()
    ):
        return None

    def grouped(stage: Integers) -> list[Integers]:
        ends = np.cumsum(np.bincount(stage, minlength=o.stages))
        return np.split(np.argsort(stage, kind="stable"), ends[:-1])

    def part(full_step: Entries, at: Integers, rows: Array, columns: Array) -> Entries:
        chosen = at if isinstance(full_step.chosen, slice) else full_step.chosen[at]
        shape = (len(rows), len(columns))
        i, j = (
            np.searchsorted(rows, full_step.rows[at]),
            np.searchsorted(columns, full_step.columns[at]),
        )
        return Entries(chosen, i, j, shape)

    stages = []
    owners = (acts.rows // size, of_constraint[limits.rows], of_unknown[o.hessian.rows])
    groups = zip(*map(grouped, (of_decision, of_constraint, *owners)), strict=True)
    for k, (d, c, acting, limiting, in_hessian) in enumerate(groups):
        x = np.arange(k * size, (k + 1) * size)
        y = np.append(x, o.states + d)
        entries = part(acts, acting, x, d), part(limits, limiting, c, d)
        stages.append(Stage(d, c, *entries, part(o.hessian, in_hessian, y, y)))
    return stages


def _sparse(entries: Entries, values: Array) -> Any:
    return sparse.coo_array((values[entries.chosen], entries[1:3]), shape=entries.shape)


def _dense(entries: Entries, values: Array) -> Array:
    height, width = entries.shape
    places = entries.rows * width + entries.columns
    return np.bincount(places, values[entries.chosen], height * width).reshape(height, width)


class Recursion:
    """The factors of the KKT system, with `added` on the diagonal of the reduced Hessian."""

    def __init__(self, stages: list[Stage], rows: Linearised, hessian: Array, added: Array) -> None:
        assert isinstance(rows.factors, Factors)
        self._backwards = []
        passed_on, cost_to_go = np.empty(0, dtype=np.int64), np.empty((0, 0))
        for stage, (own, lu, seen, link, _) in zip(
            reversed(stages), reversed(rows.factors.stages), strict=True
        ):
            n, m = len(seen), len(stage.decisions)
            # The derivatives of the stage's unknowns by its incoming states and its decisions.
            coupling = np.hstack([link.toarray(), _dense(stage.by_decisions, rows.jacobian)])
            sensitivity = np.vstack(
                [-lu.solve(coupling) if n + m else coupling, np.eye(m, n + m, n)]
            )
            onward = sensitivity[passed_on - own.start]
            quadratic = (
                sensitivity.T @ (_sparse(stage.hessian, hessian) @ sensitivity)
                + onward.T @ cost_to_go @ onward
            )
            inverse = _saddle_inverse(
                quadratic[n:, n:] + np.diag(added[stage.decisions]),
                _dense(stage.limits, rows.jacobian),
            )
            gain = -inverse[:, :m] @ quadratic[n:, :n]
            cost_to_go = quadratic[:n, :n] + quadratic[:n, n:] @ gain[:m]
            passed_on, cost_to_go = seen, (cost_to_go + cost_to_go.T) / 2
            self._backwards.append((stage, onward[:, :n], onward[:, n:], inverse, gain))

    def solve(self, gradient: Array, infeasibility: Array) -> tuple[Array, Array]:
        """The step that cancels this gradient and infeasibility, and the new multipliers."""
        answers, costate = [], np.empty(0)
        for stage, carry, effect, inverse, gain in self._backwards:
            right = np.append(
                gradient[stage.decisions] + costate @ effect, infeasibility[stage.constraints]
            )
            answers.append(-inverse @ right)
            costate = costate @ carry + right @ gain
        d, multipliers, x = np.empty(len(gradient)), np.empty(len(infeasibility)), np.empty(0)
        for stage, carry, effect, _, gain in reversed(self._backwards):
            answer, m = answers.pop() + gain @ x, len(stage.decisions)
            d[stage.decisions], multipliers[stage.constraints] = answer[:m], answer[m:]
            x = carry @ x + effect @ answer[:m]
        return d, multipliers


def _saddle_inverse(hessian: Array, limits: Array) -> Array:
    """The inverse of [[H, Aᵀ], [A, 0]], for H the `hessian` and A the Jacobian `limits`.

    Raises `NotConvex` unless H is positive definite on the null space of A.
    """
    m, count = len(hessian), len(limits)
    scale = np.maximum(np.abs(np.diag(hessian)), np.finfo(float).eps ** 2) ** -0.5
    scale = np.append(scale, 1 / np.linalg.norm(limits * scale, axis=1))
    matrix = np.zeros((m + count, m + count))
    matrix[:m, :m], matrix[m:, :m] = hessian, limits
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    vectors *= scale[:, None]
    if m and values[count] <= 0:
        raise NotConvex(-values[count] / (vectors[:m, count] @ vectors[:m, count]))
    return np.asarray(vectors / values @ vectors.T)
