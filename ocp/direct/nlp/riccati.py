"""The Newton step by the Riccati recursion, where each decision acts in one stage only.

Let x be the states that enter a stage, d its decisions, and ½ xᵀ P x the cost to go. Going
backwards, each stage forms the Hessian Q in (x, d) of its own cost plus the next stage's cost to
go, and eliminates d:

    gain K = -Q_dd⁻¹ Q_dx,        P = Q_xx + Q_xd K

A stage's constraints on its decisions border Q_dd. An inequality c on its states adds CᵀΣC to Q,
where C is its Jacobian and Σ the barrier's curvature in its slack. A forward pass then gives the
step. See Rao, Wright and Rawlings (1998).

The cost is linear in the number of stages. Conjugate gradients need about one product for each
linear control that is off its bounds, and a pass through the stages for each limit on the states.
So this is for programs with many of either.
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

_SPARSE = 0.1  # the share of nonzeros below which sparse products are the quicker


class Stage(NamedTuple):
    """A stage's decisions and constraints, and its entries, numbered within it.

    Its unknowns are its states and then its decisions. The inequalities on states are set apart as
    `capped` rows, each with its slack, which is not among the stage's decisions.
    """

    decisions: Integers
    constraints: Integers
    by_decisions: Entries
    limits: Entries
    hessian: Entries  # by its unknowns
    capped: Integers
    slacks: Integers
    caps: Entries  # the Jacobian of those rows by its unknowns


def local_stages(ordering: Ordering) -> list[Stage] | None:
    """The program split into stages; None if anything but the states couples two of them."""
    o, size = ordering, ordering.size
    states, acts = o.defects_by_states, o.defects_by_decisions
    rows = o.jacobian.block(range(o.states, o.rows), range(o.unknowns))
    slack_of = np.full(rows.shape[0], -1)
    slack_of[o.row_of[o.inequalities] - o.states] = o.slacks - o.states
    of_unknown = np.append(np.arange(o.states) // size, np.full(acts.shape[1], -1))
    of_decision, of_constraint = of_unknown[o.states :], np.full(rows.shape[0], -1)
    of_decision[acts.columns] = acts.rows // size
    np.maximum.at(of_constraint, rows.rows, of_unknown[rows.columns])
    idle = of_unknown[rows.columns] < 0
    of_unknown[rows.columns[idle]] = of_constraint[rows.rows[idle]]
    if (
        (slack_of[o.on_states] < 0).any()
        or min(of_decision.min(initial=0), of_constraint.min(initial=0)) < 0
        or (states.rows // size - states.columns // size > 1).any()
        or (of_decision[acts.columns] != acts.rows // size).any()
        or (of_unknown[rows.columns] != of_constraint[rows.rows]).any()
        or (of_unknown[o.hessian.rows] != of_unknown[o.hessian.columns]).any()
    ):
        return None

    def grouped(stage: Integers) -> list[Integers]:
        ends = np.cumsum(np.bincount(stage, minlength=o.stages))
        return np.split(np.argsort(stage, kind="stable"), ends[:-1])

    def part(whole: Entries, at: Integers, rows: Array, columns: Array) -> Entries:
        at = at[np.isin(whole.rows[at], rows) & np.isin(whole.columns[at], columns)]
        chosen = at if isinstance(whole.chosen, slice) else whole.chosen[at]
        i, j = np.searchsorted(rows, whole.rows[at]), np.searchsorted(columns, whole.columns[at])
        return Entries(chosen, i, j, (len(rows), len(columns)))

    stages, on_states = [], np.isin(np.arange(len(slack_of)), o.on_states)
    owners = (acts.rows // size, of_constraint[rows.rows], of_unknown[o.hessian.rows])
    groups = zip(*map(grouped, (of_decision, of_constraint, *owners)), strict=True)
    for k, (d, c, acting, limiting, in_hessian) in enumerate(groups):
        capped, c = c[on_states[c]], c[~on_states[c]]
        x, d = np.arange(k * size, (k + 1) * size), np.setdiff1d(d, slack_of[capped])
        y = np.append(x, o.states + d)
        moves, limits = part(acts, acting, x, d), part(rows, limiting, c, o.states + d)
        hessian, caps = part(o.hessian, in_hessian, y, y), part(rows, limiting, capped, y)
        stages.append(Stage(d, c, moves, limits, hessian, capped, slack_of[capped], caps))
    return stages


def _sparse(entries: Entries, values: Array) -> Any:
    return sparse.coo_array((values[entries.chosen], entries[1:3]), shape=entries.shape)


def _dense(entries: Entries, values: Array) -> Array:
    height, width = entries.shape
    places = entries.rows * width + entries.columns
    return np.bincount(places, values[entries.chosen], height * width).reshape(height, width)


class _Factored(NamedTuple):
    """One stage of the recursion. Its matrices act on (incoming states, decisions)."""

    stage: Stage
    onward: Any  # gives the states that are passed on
    caps: Any  # gives the capped rows
    inverse: Array  # of Q_dd, bordered by the stage's constraints
    gain: Array


class Recursion:
    """The factors of the KKT system, with `added` on the diagonal of the reduced Hessian."""

    def __init__(self, stages: list[Stage], rows: Linearised, hessian: Array, added: Array) -> None:
        assert isinstance(rows.factors, Factors)
        self._backwards, self._added = list[_Factored](), added
        passed_on, cost_to_go = np.empty(0, dtype=np.int64), np.empty((0, 0))
        for stage, (own, lu, seen, link, _) in zip(
            reversed(stages), reversed(rows.factors.stages), strict=True
        ):
            n, m = len(seen), len(stage.decisions)
            # The derivatives of the stage's unknowns by its incoming states and its decisions.
            coupling = np.hstack([link.toarray(), _dense(stage.by_decisions, rows.jacobian)])
            sensitivity: Any = np.vstack(
                [-lu.solve(coupling) if n + m else coupling, np.eye(m, n + m, n)]
            )
            if np.count_nonzero(sensitivity) < _SPARSE * sensitivity.size:  # as futures never meet
                sensitivity = sparse.csr_array(sensitivity)
            onward, caps = sensitivity[passed_on - own.start], np.empty((0, n + m))
            quadratic = onward.T @ (onward.T @ cost_to_go).T
            quadratic += sensitivity.T @ (_sparse(stage.hessian, hessian) @ sensitivity)
            if len(stage.capped):
                caps = _sparse(stage.caps, rows.jacobian) @ sensitivity
                quadratic += caps.T @ (sparse.diags_array(added[stage.slacks]) @ caps)
            values, vectors = _saddle_modes(
                quadratic[n:, n:] + np.diag(added[stage.decisions]),
                _dense(stage.limits, rows.jacobian),
            )
            # By way of the inverse itself, a tight limit would leave nothing of P but rounding.
            modes, scaled = vectors[:m].T @ quadratic[n:, :n], vectors / values
            cost_to_go = quadratic[:n, :n] - (modes.T / values) @ modes
            passed_on, cost_to_go = seen, (cost_to_go + cost_to_go.T) / 2
            self._backwards.append(
                _Factored(stage, onward, caps, scaled @ vectors.T, -scaled @ modes)
            )

    def solve(self, gradient: Array, infeasibility: Array) -> tuple[Array, Array]:
        """The step that cancels this gradient and infeasibility, and the new multipliers."""
        answers, costate, added = [], np.empty(0), self._added
        for stage, onward, caps, inverse, gain in self._backwards:
            of_caps = gradient[stage.slacks] + added[stage.slacks] * infeasibility[stage.capped]
            by_states, by_decisions = np.split(costate @ onward + of_caps @ caps, [gain.shape[1]])
            right = np.append(
                gradient[stage.decisions] + by_decisions, infeasibility[stage.constraints]
            )
            answers.append(-inverse @ right)
            costate = by_states + right @ gain
        d, multipliers, x = np.empty(len(gradient)), np.empty(len(infeasibility)), np.empty(0)
        for stage, onward, caps, _, gain in reversed(self._backwards):
            answer, m, slacks = answers.pop() + gain @ x, len(stage.decisions), stage.slacks
            d[stage.decisions], multipliers[stage.constraints] = answer[:m], answer[m:]
            given = np.append(x, answer[:m])
            d[slacks] = caps @ given + infeasibility[stage.capped]
            multipliers[stage.capped] = gradient[slacks] + added[slacks] * d[slacks]
            x = onward @ given
        return d, multipliers


def _saddle_modes(hessian: Array, limits: Array) -> tuple[Array, Array]:
    """λ and V such that V diag(1/λ) Vᵀ inverts [[H, Aᵀ], [A, 0]]. A is the Jacobian `limits`.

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
    return values, vectors
