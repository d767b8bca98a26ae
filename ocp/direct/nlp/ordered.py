"""A program reordered stage by stage, with its derivatives as lists of sparse entries.

    unknowns  y = (states, decisions)      the decisions end with a slack for each inequality
    rows      c = (defects, constraints)   all of them equations

A stage is a group of states together with the defects that determine them. The decisions are all
other unknowns, such as the controls. The defects' Jacobian by the states is then block lower
triangular, with one square block for each stage. Stages are padded to one size with dummy states.
A, B and C are the matrices of `program`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.direct.nlp.layout import Instance, Layout, Result, Stages
from ocp.direct.transcription.mesh import Integers
from ocp.numerics.batch import Array


class Entries(NamedTuple):
    """Part of a sparse matrix: values[chosen] lie at (rows, columns). Repeats are summed."""

    chosen: Integers | slice
    rows: Integers
    columns: Integers
    shape: tuple[int, int]

    def block(self, rows: range, columns: range) -> Entries:
        """The part in these rows and columns."""
        i, j = self.rows - rows.start, self.columns - columns.start
        chosen = np.flatnonzero((i >= 0) & (i < len(rows)) & (j >= 0) & (j < len(columns)))
        return Entries(chosen, i[chosen], j[chosen], (len(rows), len(columns)))


class Ordering:
    """The permutation and the sparsity patterns. The objective is the last row of `jacobian`."""

    def __init__(self, layout: Layout, stages: Stages, inequalities: Integers) -> None:
        self.layout, self.inequalities = layout, inequalities
        (self.stages, self.size), self.states = stages.rows.shape, stages.rows.size
        self.column_of = _order(stages.variables.ravel(), layout.variables, 0)
        self.row_of = _order(stages.rows.ravel(), layout.rows, 1)
        padding = np.flatnonzero(stages.rows.ravel() < 0)
        self.slacks = len(padding) + layout.variables + np.arange(len(inequalities))
        self.unknowns = len(padding) + layout.variables + len(inequalities)
        self.rows = self.row_of[0] = len(padding) + layout.rows - 1
        self.signs = np.repeat([1.0, -1.0], [len(padding), len(inequalities)])
        a, b, c = layout.a, layout.b, layout.c

        outputs, inputs = _nonzeros(layout, "jacobian")
        source, by_a = _join(inputs, a[0])
        pair, by_b = _join(outputs[source], b[1])
        self.first = source[pair], by_b, by_a[pair]  # the factors of each entry of B y' A
        rows = [self.row_of[b[0, by_b]], self.row_of[c[0]], padding, self.row_of[inequalities]]
        columns = [self.column_of[a[1, by_a[pair]]], self.column_of[c[1]], padding, self.slacks]
        shape = (self.rows + 1, self.unknowns)
        self.jacobian = Entries(slice(None), np.concatenate(rows), np.concatenate(columns), shape)

        left, right = _nonzeros(layout, "hessian")
        source, by_right = _join(right, a[0])
        pair, by_left = _join(left[source], a[0])
        self.second = source[pair], by_left, by_right[pair]  # and of A' y'' A
        i, j = (self.column_of[a[1, by]] for by in self.second[1:])
        self.hessian = Entries(slice(None), i, j, (self.unknowns, self.unknowns))
        self.diagonal = np.flatnonzero((i == j) & (i >= self.states))
        curved = np.count_nonzero(np.bincount(i[self.diagonal]))
        self.has_linear_decisions = curved < self.unknowns - self.states - len(self.slacks)

        states, decisions = range(self.states), range(self.states, self.unknowns)
        constraints = range(self.states, self.rows)
        self.defects_by_states = self.jacobian.block(states, states)
        self.defects_by_decisions = self.jacobian.block(states, decisions)
        self.constraints_by_states = self.jacobian.block(constraints, states)
        self.constraints_by_decisions = self.jacobian.block(constraints, decisions)
        self.on_states = np.flatnonzero(np.bincount(self.constraints_by_states.rows))


class Values(NamedTuple):
    """The program at `y`."""

    y: Array
    objective: float
    residuals: Array
    inputs: Array
    outputs: Array
    rows: Array  # in the layout's order


class Ordered:
    """A program with its numbers, evaluated in stage order. `low` and `high` bound decisions."""

    def __init__(self, ordering: Ordering, instance: Instance) -> None:
        self.ordering, self.layout, self.instance = ordering, ordering.layout, instance
        o, numbers = ordering, instance.numbers
        self._first = numbers.b[o.first[1]] * numbers.a[o.first[2]]
        self._second = numbers.a[o.second[1]] * numbers.a[o.second[2]]
        bounds = np.array([[-np.inf], [np.inf]]).repeat(o.unknowns, axis=1)
        bounds[:, o.column_of] = instance.bounds
        bounds[:, o.slacks] = np.array(instance.row_bounds)[:, o.inequalities - 1]
        self.low, self.high = bounds[:, o.states :]
        self._targets = np.append(0.0, instance.row_bounds[0])
        self._targets[o.inequalities] = 0.0

    def start(self) -> tuple[Array, Array]:
        """The guess of the unknowns, and of the multipliers."""
        o = self.ordering
        y, multipliers = np.zeros(o.unknowns), np.zeros(o.rows)
        y[o.column_of], multipliers[o.row_of[1:]] = self.instance.guess, self.instance.multipliers
        if len(o.slacks):
            y[o.slacks] = self.values(y).rows[o.inequalities]
        return y, multipliers

    def values(self, y: Array) -> Values:
        """Evaluate the objective and the rows."""
        o, layout, numbers = self.ordering, self.layout, self.instance.numbers
        v, a, b, c = y[o.column_of], layout.a, layout.b, layout.c
        z = numbers.offsets + np.bincount(a[0], numbers.a * v[a[1]], len(numbers.offsets))
        outputs = layout.evaluate("value", z, numbers.parameters, None)
        rows = np.bincount(b[0], numbers.b * outputs[b[1]], layout.rows)
        rows += np.bincount(c[0], numbers.c * v[c[1]], layout.rows)
        residuals = np.zeros(o.rows + 1)
        residuals[o.row_of] = rows - self._targets
        residuals[o.row_of[o.inequalities]] -= y[o.slacks]
        return Values(y, float(rows[0]), residuals[:-1], z, outputs, rows)

    def jacobian(self, at: Values) -> Array:
        """The values of `ordering.jacobian`."""
        o, numbers = self.ordering, self.instance.numbers
        derivatives = self.layout.evaluate("jacobian", at.inputs, numbers.parameters, None)
        return np.concatenate([self._first * derivatives[o.first[0]], numbers.c, o.signs])

    def gradient(self, jacobian: Array, multipliers: Array) -> Array:
        """The gradient of the Lagrangian."""
        entries, weights = self.ordering.jacobian, np.append(multipliers, 1.0)
        return np.bincount(entries.columns, jacobian * weights[entries.rows], entries.shape[1])

    def hessian(self, at: Values, multipliers: Array) -> Array:
        """The values of `ordering.hessian`, for the Lagrangian."""
        o, b, numbers = self.ordering, self.layout.b, self.instance.numbers
        of_rows = np.append(multipliers, 1.0)[o.row_of]
        weights = np.bincount(b[1], numbers.b * of_rows[b[0]], len(at.outputs))
        hessian_values = self.layout.evaluate("hessian", at.inputs, numbers.parameters, weights)
        return np.asarray(self._second * hessian_values[o.second[0]])

    def result(
        self, status: str, iterations: int, at: Values, multipliers: Array, bound_multipliers: Array
    ) -> Result:
        """The point, put back in the layout's order."""
        o = self.ordering
        bound_multipliers = np.append(np.zeros(o.states), bound_multipliers)[o.column_of]
        v, multipliers = at.y[o.column_of], multipliers[o.row_of[1:]]
        return Result(status, iterations, v, bound_multipliers, multipliers, at.rows, at.outputs)


def _order(first: Integers, count: int, skipped: int) -> Integers:
    """The new place of each index: those in `first` where they stand there, and then the rest."""
    places = np.full(count, -1)
    places[first[first >= 0]] = np.flatnonzero(first >= 0)
    rest = skipped + np.flatnonzero(places[skipped:] < 0)
    places[rest] = len(first) + np.arange(len(rest))
    return places


def _nonzeros(layout: Layout, name: str) -> Integers:
    """The positions in the block diagonal matrix of all copies' Jacobians or Hessians."""
    parts, corner = [], np.zeros((2, 1, 1), dtype=np.int64)
    for element, count in layout.blocks:
        height = element.outputs if name == "jacobian" else element.inputs
        shape = np.array([height, element.inputs])[:, None, None]
        copies = corner + shape * np.arange(count)[:, None] + element.nonzeros[name][:, None]
        parts.append(copies.reshape(2, -1))
        corner = corner + count * shape
    return np.concatenate(parts, axis=1)


def _join(keys: Integers, among: Integers) -> tuple[Integers, Integers]:
    """All pairs (i, j) with keys[i] == among[j]."""
    counts = np.bincount(among, minlength=keys.max(initial=0) + 1)
    matches = counts[keys]
    i = np.repeat(np.arange(len(keys)), matches)
    shift = np.cumsum(counts)[keys] - np.cumsum(matches)
    return i, np.argsort(among, kind="stable")[shift[i] + np.arange(len(i))]
